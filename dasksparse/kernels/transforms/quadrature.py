"""healpy's iteration without the map.

With S the synthesis and w = 4π/npix, healpy starts from a₀ = w Sᵀ·map and repeats a ← a₀ − E a,
where E = w SᵀS − I is the error of the HEALPix quadrature. E is local, so it can be applied on
226 rings whatever the nside. docs/transforms.md has the derivation.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dasksparse.kernels.transforms import healpix, sht
from dasksparse.kernels.transforms.sht import Orders

# Virtual rings at each pole and on either side of each seam z = ±2/3, and how many span π/lmax.
_VIRTUAL = 16, 4
_VIRTUAL_ABOVE_2_NSIDE = 40, 3
SHORT_RINGS = 64  # real, at each pole: those that alias
_MIN_NSIDE = 64
# Near a pole, spin s shifts the orders by s. Up to this one, the short rings hold the aliases.
MAX_SPIN = 3
# An update this small, relative to the coefficients, is rounding.
_NEGLIGIBLE = 1e-15
# These orders converge slowly. Past them ‖E‖ is at most about 1/(16·nside).
SLOW_ORDERS = 64
# There an update that would be smaller than this is skipped.
_SETTLED = 1e-12
# A residual with only this share of its power on the pixels is rounding, which no step removes.
_INVISIBLE = 1e-11


def is_local(nside: int, lmax: int, spin: int) -> bool:
    """Whether `quadrature_error` is all of E. Above 2·nside the longer rings alias too."""
    return nside >= _MIN_NSIDE and lmax <= 2 * nside and spin <= MAX_SPIN


@lru_cache(maxsize=8)
def virtual_rings(nside: int, lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Colatitudes and weights whose sum is the quadrature's error for polynomials of degree 2L."""
    count, density = _VIRTUAL if lmax <= 2 * nside else _VIRTUAL_ABOVE_2_NSIDE
    lmax = max(lmax, 2 * _MIN_NSIDE)  # Rings for a higher degree serve a lower one.
    spacing = np.pi / (density * lmax)
    pole = (np.arange(count) + 0.5) * spacing
    seam = np.arccos(2 / 3) + np.arange(-count, count + 1) * spacing
    north = np.concatenate([pole, seam])

    def moments(theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ_j weight_j Y_ℓ0(θ_j) for even ℓ ≤ 2L. Odd degrees cancel by symmetry."""
        leg = weights.astype(np.complex128)[None, :, None]
        return sht.leg_to_block(leg, theta, Orders(0, 1, 2 * lmax), 1)[0, 0, ::2].real

    rings = healpix.rings(nside)
    error = moments(rings.theta, rings.nphi * (np.pi / (3 * nside**2)))
    error[0] -= np.sqrt(4 * np.pi)
    columns = np.stack([moments(theta, np.array([2.0])) for theta in north[:, None]], axis=1)
    lengths = np.linalg.norm(columns, axis=0)
    weights = np.linalg.lstsq(columns / lengths, error, rcond=1e-12)[0] / lengths
    return np.concatenate([north, np.pi - north]), np.tile(weights, 2)


@lru_cache(maxsize=8)
def _short_rings(nside: int, orders: Orders) -> tuple[np.ndarray, sparse.csr_array]:
    """Their colatitudes, and what aliasing adds to their spectra f (ring, m, real and imaginary).

    That is w·nphi Σ_{k≠0} (−1)^k f_{m+k·nphi}, where f_{−m} = f*_m.
    """
    rings = healpix.rings(nside).take(np.r_[:SHORT_RINGS, -SHORT_RINGS:0])
    reach = np.minimum(sht.reach(orders.lmax, rings.theta), orders.stop - 1)
    terms = []
    for ring, (nphi, last) in enumerate(zip(rings.nphi.tolist(), reach.tolist(), strict=True)):
        most = 2 * last // nphi
        m, k = np.meshgrid(np.arange(last + 1), np.r_[-most:0, 1 : most + 1])
        alive = abs(m + k * nphi) <= last
        m, k, start = m[alive], k[alive], ring * orders.stop
        alias, weight = m + k * nphi, (-1.0) ** k * nphi * (np.pi / (3 * nside**2))
        row, column = 2 * (start + m), 2 * (start + abs(alias))
        terms += [(weight, row, column), (weight * np.sign(alias), row + 1, column + 1)]
    weights, *places = map(np.concatenate, zip(*terms, strict=True))
    size = 2 * rings.theta.size * orders.stop
    return rings.theta, sparse.csr_array((weights, tuple(places)), (size, size))


def quadrature_error(block: np.ndarray, nside: int, orders: Orders, threads: int) -> np.ndarray:
    """E·block: end effects in latitude and, for the lowest orders, aliasing near the poles."""
    theta, weights = virtual_rings(nside, orders.lmax)
    virtual = theta.size
    if orders.start == 0:
        short, aliases = _short_rings(nside, orders)
        theta = np.concatenate([theta, short])
    leg = sht.block_to_leg(block, theta, orders, threads)
    parts = leg.view(np.float64)
    parts[:, :virtual] *= weights[:, None]
    if orders.start == 0:
        for spectra in parts[:, virtual:]:
            spectra[...] = (aliases @ spectra.ravel()).reshape(spectra.shape)
    return sht.leg_to_block(leg, theta, orders, threads)


class Stopping(NamedTuple):
    """Iterate this often, or until an update is below `tol` relative to the coefficients."""

    iterations: int
    tol: float = 0.0


def iterate(
    alm: np.ndarray, error: Callable[[np.ndarray], np.ndarray], stopping: Stopping
) -> np.ndarray:
    """Turn a₀ into Σ_k (−E)^k a₀ in place.

    Returns the number of iterations, and the squared norms of the last update and of a₀.
    """
    size = change = _squared_norm(alm)
    step, done = alm, 0
    while done < stopping.iterations and change > max(stopping.tol, _NEGLIGIBLE) ** 2 * size:
        step, done = error(step), done + 1
        (np.subtract if done % 2 else np.add)(alm, step, out=alm)
        change = _squared_norm(step)
    return np.array([done, change, size])


def solve(
    first: np.ndarray, gram: Callable[[np.ndarray], np.ndarray], stopping: Stopping
) -> np.ndarray:
    """Turn a₀ into the least-squares solution of (I + E) a = a₀ in place, and report as `iterate`.

    This is the method of conjugate residuals, for (comp, ell, m) and `gram` = I + E. Its residual
    is the update that `iterate` would make next, and is the smallest that so many steps can give.
    """
    size = change = _inner(first, first)
    residual, solution = first.copy(), first
    direction, image = np.zeros_like(first), np.zeros_like(first)  # image = gram(direction)
    solution[...], energy, done = 0, np.inf, 0
    while done < stopping.iterations and change > max(stopping.tol, _NEGLIGIBLE) ** 2 * size:
        seen, done = gram(residual), done + 1
        previous, energy = energy, _inner(residual, seen)
        if energy <= _INVISIBLE * change:
            break
        for old, new in ((direction, residual), (image, seen)):
            old *= energy / previous
            old += new
        step = energy / _inner(image, image)
        solution += np.multiply(step, direction, out=seen)
        residual -= np.multiply(step, image, out=seen)
        change = _inner(residual, residual)
        del seen, new  # Room for the next transform.
    return np.array([done, change, size])


def _inner(a: np.ndarray, b: np.ndarray) -> float:
    """∫ a·b over the sphere, for (comp, ell, m). Each m > 0 stands for −m too."""
    return 2 * _dot(a, b) - _dot(a[..., 0], b[..., 0])


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    parts = (each.ravel().view(np.float64) for each in (a, b))
    return float(np.einsum("i,i->", *parts))  # np.dot would wake BLAS's own threads.


def _squared_norm(values: np.ndarray) -> float:
    flat = values.ravel()
    return _dot(flat, flat)


def first_estimate(
    leg: np.ndarray, theta: np.ndarray, nside: int, orders: Orders, threads: int
) -> np.ndarray:
    """a₀ for these orders, from their spectra on every ring."""
    block = sht.leg_to_block(leg, theta, orders, threads)
    block *= np.pi / (3 * nside**2)
    return block


def refine(
    block: np.ndarray, nside: int, orders: Orders, stopping: Stopping, threads: int
) -> np.ndarray:
    """`iterate` on one block of orders, which needs no other block."""
    # An update of this relative size, in all but the lowest orders, is the last that matters.
    settled = 0 if stopping.tol else 16 * nside * _SETTLED
    if orders.start:
        stopping = stopping._replace(tol=stopping.tol or settled)
    low = orders._replace(start=0, stop=SLOW_ORDERS)
    floor = settled**2 * _squared_norm(block[:, low.stop :]) if not orders.start else 0

    def error(step: np.ndarray) -> np.ndarray:
        if not floor or _squared_norm(step[:, low.stop :]) > floor:
            return quadrature_error(step, nside, orders, threads)
        part = quadrature_error(step[:, low.m].copy(), nside, low, threads)
        return np.pad(part, [(0, 0), (0, orders.stop - low.stop), (0, 0)])

    return iterate(block, error, stopping)
