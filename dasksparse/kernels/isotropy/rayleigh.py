"""A test of strong isotropy that sees the whole sky, and is the same in any axes.

If T is isotropic, so is any field g made from it by a rule that commutes with rotation. For each
multipole K ≥ 1 the unit vector u = b_K/‖b_K‖ of g's coefficients then has mean zero and equal
variances, Gaussian field or not. So Rayleigh's Q = (2K + 1) ‖Σu‖²/N, over N skies, is close to χ²
with 2K + 1 degrees of freedom. With W for T whitened degree by degree, the fields g are

    mean                T
    variance            T², without T's monopole
    whitened variance   W²
    stretch, twist      the E and B parts of the square of W's gradient, a spin-2 field
    kurtosis            W⁴ − 6W², in which a change of variance cancels to first order

Each is a polynomial in a band-limited field, so a Gauss–Legendre grid gives its b_K exactly.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from dasksparse.kernels.shrinkage.shrink import divide, modes
from dasksparse.kernels.transforms import real
from dasksparse.kernels.transforms.gauss_legendre import Grid, packing

QUANTITIES = ("mean", "variance", "whitened variance", "stretch", "twist", "kurtosis")
KMAX = 16
MULTIPOLES = np.arange(1, KMAX + 1)
HARMONICS = (KMAX + 1) * (KMAX + 2)

# What is this much weaker than its neighbours, in power, may be the error of a map's analysis.
# That error follows the pixels, and whitening would raise it to a departure from isotropy.
_FAINT_DEGREE = 1e-6
_FAINT_PATTERN = 1e-9
# Grid points to work on at a time, so that they stay in cache.
_RUN = 2**18


def kurtosis_lmax(lmax: int) -> int:
    """A fourth power of half the degrees needs no finer grid than a square of them all."""
    return max(lmax // 2, min(lmax, 16))


def _grid_points(lmax: int) -> int:
    return math.prod(Grid.shape_for(max(2 * lmax, 4 * kurtosis_lmax(lmax)), KMAX))


def working_bytes(lmax: int) -> int:
    return 8 * 8 * max(_grid_points(lmax), _RUN)


@lru_cache(maxsize=4)
def _grid(degree: int) -> Grid:
    return Grid(degree, KMAX)


def _resolved_power(values: np.ndarray) -> np.ndarray:
    """A_ℓ² for ℓ ≥ 1, with zero for the monopole and for degrees too faint to trust."""
    power = real.power(values)
    cl = power / modes(power.shape[1])
    power[cl <= _FAINT_DEGREE * cl[:, 2:].max(1, initial=0, keepdims=True)] = 0
    power[:, 0] = 0
    return power


def _unit_variance(factor: np.ndarray, power: np.ndarray) -> np.ndarray:
    """A factor for each degree, scaled so that it leaves a field of variance 1."""
    variance = np.sum(factor**2 * power, 1, keepdims=True) / (4 * np.pi)
    return divide(factor, np.sqrt(variance))


def _factors(values: np.ndarray, lmax: int) -> tuple[np.ndarray, ...]:
    """What turns each degree of the skies into that of T, of W, and of W for the kurtosis."""
    power = _resolved_power(values)
    whitening = np.sqrt(divide(np.broadcast_to(modes(lmax + 1), power.shape), power))
    whitening[:, :2] = 0
    lower = whitening * (np.arange(lmax + 1) <= kurtosis_lmax(lmax))
    return tuple(_unit_variance(each, power) for each in (np.sign(power), whitening, lower))


def _square(maps: np.ndarray) -> np.ndarray:
    return np.square(maps, out=maps)


def _spin_square(gradient: np.ndarray) -> np.ndarray:
    """(x + iy)², in place."""
    x, y = gradient
    product = x * y
    _square(gradient)
    x -= y
    np.add(product, product, out=y)
    return gradient


def _hermite(maps: np.ndarray) -> np.ndarray:
    """W⁴ − 6W², but for a constant."""
    _square(maps)
    maps -= 3
    return _square(maps)


def _nonlinear(values: np.ndarray, factors: Any, lmax: int) -> np.ndarray:
    """The coefficients (sky, quantity, harmonic) of every field g but the first."""
    lower = kurtosis_lmax(lmax)
    grid, finer = _grid(2 * lmax), _grid(4 * lower)
    plain, white = (packing(lmax).pack(values, each) for each in factors[:2])
    low = packing(lower).pack(values, factors[2])
    parts = [
        grid.analyze(_square(grid.synthesize(plain, lmax))),
        grid.analyze(_square(grid.synthesize(white, lmax))),
        grid.analyze(_spin_square(grid.synthesize(white, lmax, spin=1))),
        finer.analyze(_hermite(finer.synthesize(low, lower))),
    ]
    return np.concatenate(parts, 1)


def patterns(values: np.ndarray, lmax: int) -> np.ndarray:
    """b_KM as (sky, quantity, harmonic), from the degrees up to lmax of skies in the real basis."""
    values = values[:, : (lmax + 1) * (lmax + 2)]
    factors = _factors(values, lmax)
    found = np.zeros((len(values), len(QUANTITIES), HARMONICS))
    mean = real.scale(values[:, :HARMONICS], factors[0][:, : KMAX + 1])
    found[:, 0, : mean.shape[1]] = mean
    step = max(_RUN // _grid_points(lmax), 1)
    for start in range(0, len(values), step):
        run = slice(start, start + step)
        found[run, 1:] = _nonlinear(values[run], [each[run] for each in factors], lmax)
    found[..., 0] = 0
    return found


def sums(values: np.ndarray, lmax: int) -> dict[str, np.ndarray]:
    """What the test adds up over skies. A multipole that vanishes has no direction."""
    found = patterns(values, lmax)
    power = real.power(found)
    present = power > _FAINT_PATTERN
    return {
        "pattern": found.sum(0),
        "pattern_direction": real.scale(found, divide(present, np.sqrt(power))).sum(0),
        "pattern_present": present[..., 1:].sum(0, np.float64),
    }


def conclusions(means: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """The test, from the means of what `sums` adds up."""
    freedom, present = 2 * MULTIPOLES + 1, means["pattern_present"]
    rayleigh = count * freedom * divide(real.power(means["pattern_direction"])[:, 1:], present)
    return tested(rayleigh, present)


def tested(rayleigh: np.ndarray, present: np.ndarray) -> dict[str, np.ndarray]:
    """Return Rayleigh's statistics (quantity, multipole) with their p-values, and that of all."""
    from scipy.special import chdtrc

    p = chdtrc(2 * MULTIPOLES + 1, rayleigh)
    return {
        "rayleigh": rayleigh,
        "p_value_by_multipole": p,
        "p_value_sky": np.array(least_of(p.min(), np.count_nonzero(present))),
    }


def least_of(p: Any, tests: Any) -> float:
    """The chance that the least of so many p-values is as small as p, by Šidák's bound.

    It holds for any correlation between tests that accept symmetric convex sets of Gaussian sums.
    """
    return float(-np.expm1(tests * np.log1p(-p))) if p < 1 else 1.0
