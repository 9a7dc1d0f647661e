"""The coupling of degrees by a mask, against Racah's formula for the 3j symbols."""

from fractions import Fraction
from functools import cache
from math import factorial, prod, sqrt

import numpy as np
import pytest

from dasksparse.kernels.bandpowers import coupling
from dasksparse.kernels.bandpowers.bands import Bands

pytestmark = pytest.mark.quick

LMAX = 7
MASK_CL = np.random.default_rng(0).uniform(size=12)
DEGREES = Bands(tuple(range(LMAX + 2)))


@cache
def three_j(a, b, c, x, y, z):
    if not abs(a - b) <= c <= a + b or abs(x) > a or abs(y) > b or abs(z) > c:
        return 0.0
    total = Fraction(0)
    for k in range(a + b - c + 1):
        terms = k, a + b - c - k, a - x - k, b + y - k, c - b + x + k, c - a - y + k
        if min(terms) >= 0:
            total += Fraction((-1) ** k, prod(map(factorial, terms)))
    above = a + b - c, a - b + c, b + c - a, a + x, a - x, b + y, b - y, c + z, c - z
    size = sqrt(prod(map(factorial, above)) / factorial(a + b + c + 1))
    return (-1) ** (a - b - z) * float(total) * size


def plain(spin):
    return lambda a, b, c: (-1) ** spin * three_j(a, b, c, spin, -spin, 0)


def pure(a, b, c):
    """The three terms of Grain et al. (2009)."""
    if a < 2:
        return 0.0
    first = sqrt(c * (c + 1) / ((a + 2) * (a - 1)))
    second = first * sqrt(abs((c + 2) * (c - 1)) / (a * (a + 1)))
    terms = (three_j(a, b, c, m - 2, 2, -m) for m in range(3))
    return sum(factor * term for factor, term in zip((1, 2 * first, second), terms, strict=True))


def matrix(left, right, parity=1):
    def element(a, b):
        return sum(
            (2 * c + 1) * w * left(a, b, c) * right(a, b, c) * parity ** (a + b + c)
            for c, w in enumerate(MASK_CL)
        )

    ell = range(LMAX + 1)
    return np.array([[(2 * b + 1) / (4 * np.pi) * element(a, b) for b in ell] for a in ell])


@pytest.mark.parametrize(("s", "t"), [(0, 0), (0, 1), (2, 0), (1, 1), (1, -1), (2, 2), (2, -2)])
def test_the_integral_equals_the_sum_over_3j_symbols(s, t, monkeypatch):
    monkeypatch.setattr(coupling, "TABLE_VALUES", 40)  # Several runs of nodes.
    right = matrix(plain(s), plain(abs(t)), -1 if t < 0 else 1)
    np.testing.assert_allclose(coupling.binned(MASK_CL, DEGREES, s, t), right, atol=1e-13)


@pytest.mark.lowest
@pytest.mark.parametrize("spin", [0, 2])
def test_the_matrices_of_ducc0_equal_the_sum_over_3j_symbols(spin):
    ours = coupling.from_3j_symbols(MASK_CL, LMAX, spin, 1)
    np.testing.assert_allclose(ours, matrix(plain(0), plain(spin)), atol=1e-13)


@pytest.mark.parametrize(
    ("spin", "purified", "other"), [(0, 1, plain(0)), (2, 1, plain(2)), (0, 2, pure)]
)
def test_a_pure_b_couples_as_its_three_terms_do(spin, purified, other):
    ours = coupling.binned_pure(MASK_CL, DEGREES, spin, purified, 1)
    np.testing.assert_allclose(ours, matrix(pure, other), atol=1e-11)


@pytest.mark.parametrize(
    ("width", "edges"), [(4, (2, 6, 10, 12)), (3, (2, 5, 8, 12)), (5, (2, 7, 12)), (99, (2, 12))]
)
def test_a_short_rest_joins_the_last_band(width, edges):
    assert Bands.of_width(width, 2, 11).edges == edges
