"""What the compiled transforms must know of a grid: its rings, and how to make the harmonics there.

The structures here mirror those of compiled/transforms.c. A plan is small, since it holds the
recurrence of the harmonics and not their values. The threads of a process share it.
"""

import ctypes
import math
from functools import lru_cache

import numpy as np

from dasksparse.kernels.transforms import healpix, quadrature, sht
from dasksparse.kernels.transforms.sht import Geometry

# The rings of a block, as in compiled/legendre.h.
_BLOCK = 32
_RING = np.dtype(
    [(name, "i8") for name in ("length", "shifted", "north", "south", "roots")]
    + [("weight", "f8"), ("direct_weight", "f8")]
)
_ARRAYS = "rings", "roots", "cosines", "lowest", "recurrences", "orders", "first_degrees"
# From this nside on, the virtual rings of `quadrature` are fewer than the real ones.
_VIRTUAL_NSIDE = 128


class Plan(ctypes.Structure):
    """Northern rings, each with its mirror image, from the pole to the equator."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in ("spin", "lmax", "count", "padded", "longest")),
        *((name, ctypes.c_void_p) for name in _ARRAYS),
        ("identity", ctypes.c_double),
    )


@lru_cache(maxsize=8)
def of_grid(geometry: Geometry, single: bool) -> Plan:
    """Return the plan of the HEALPix rings."""
    return _plan(*_real_rings(geometry.nside), geometry, single, identity=-1)


@lru_cache(maxsize=8)
def of_error(geometry: Geometry, single: bool) -> Plan:
    """Return a plan for the quadrature's error, on as few rings as `quadrature` knows how to."""
    if not has_virtual_rings(geometry):
        return of_grid(geometry, single)
    theta, short = (each[: quadrature.SHORT_RINGS] for each in _real_rings(geometry.nside))
    short["direct_weight"] = -short["weight"] * short["length"]  # That leaves their aliases.
    places, weights = (np.split(each, 2)[0] for each in quadrature.virtual_rings(*geometry[:2]))
    virtual = np.zeros(places.size, _RING)
    virtual["direct_weight"] = weights
    theta, rings = np.concatenate([theta, places]), np.concatenate([short, virtual])
    order = np.argsort(theta)
    return _plan(theta[order], rings[order], geometry, single, identity=0)


def has_virtual_rings(geometry: Geometry) -> bool:
    return geometry.nside >= _VIRTUAL_NSIDE and quadrature.is_local(*geometry)


def _real_rings(nside: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the colatitudes and the descriptions of the northern rings."""
    grid, north = healpix.rings(nside), slice(2 * nside)
    rings = np.zeros(2 * nside, _RING)
    rings["length"], rings["shifted"] = grid.nphi[north], grid.phi0[north] > 0
    rings["north"], rings["south"] = grid.edges[north], grid.edges[-2::-1][north]
    rings["weight"] = np.pi / (3 * nside**2)
    rings["weight"][-1] /= 2  # The equator is its own mirror image.
    return grid.theta[north], rings


def _plan(
    theta: np.ndarray, rings: np.ndarray, geometry: Geometry, single: bool, identity: float
) -> Plan:
    (_, lmax, spin), count = geometry, theta.size
    theta = np.pad(theta, (0, -count % _BLOCK), "edge")
    rings = np.concatenate([rings, np.zeros(theta.size - count, _RING)])
    roots, rings["roots"] = _roots(rings["length"])
    degrees = np.arange(lmax + 1)
    reach = sht.reach(degrees + spin, theta[:, None]) + spin
    reach = np.maximum.accumulate(reach, 0)  # A tile goes by its last ring.
    arrays = {
        "rings": rings,
        "roots": roots.astype(np.complex64 if single else np.complex128),
        "cosines": np.cos(theta),
        "lowest": _lowest_harmonics(theta, lmax, spin),
        "recurrences": _recurrences(lmax, spin),
        "orders": np.minimum(reach[:, -1] + 1, lmax + 1).astype(np.int32),
        "first_degrees": np.array([np.searchsorted(each, degrees) for each in reach], np.int32),
    }
    addresses = {name: each.ctypes.data for name, each in arrays.items()}
    plan = Plan(
        spin, lmax, count, theta.size, rings["length"].max(), identity=identity, **addresses
    )
    plan.arrays = arrays  # It keeps them alive.
    return plan


def _roots(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return e^{iπk/n} for k < 2n and each length n, end to end, and where each ring's start."""
    distinct, which = np.unique(lengths, return_inverse=True)
    starts = np.cumsum(2 * distinct) - 2 * distinct
    k = np.arange(2 * distinct.sum()) - np.repeat(starts, 2 * distinct)
    return np.exp(1j * np.pi * k / np.repeat(distinct, 2 * distinct)), starts[which]


def _lowest_harmonics(theta: np.ndarray, lmax: int, spin: int) -> np.ndarray:
    """Return Y_ℓm(θ, 0) at ℓ = max(m, spin), as (sign of the spin, m, ring).

    It is ±√((2ℓ + 1)/4π · C(2ℓ, a)) · sin^a(θ/2) · cos^b(θ/2), with a = |m + s| and b = |m − s|.
    The signs make the fields of ducc0 and healpy.
    """
    m = np.arange(lmax + 1)[:, None]
    ell, shared, excess = np.maximum(m, spin), abs(m - spin), np.minimum(m, spin)
    pairs = zip(ell.ravel().tolist(), shared.ravel().tolist(), strict=True)
    binomial = np.array([[math.comb(2 * degree, a) / 4**degree] for degree, a in pairs])
    size = np.sqrt((2 * ell + 1) / (4 * np.pi) * binomial) * np.sin(theta) ** shared
    positive = (-1.0) ** m * size * (2 * np.sin(theta / 2) ** 2) ** excess
    negative = (-1.0) ** (ell + spin) * size * (2 * np.cos(theta / 2) ** 2) ** excess
    return np.stack([positive, negative] if spin else [positive])


@lru_cache(maxsize=4)
def _recurrences(lmax: int, spin: int) -> np.ndarray:
    """Return the three factors of each step in ℓ, in healpy's order of the coefficients.

    They come from cos θ·Y_ℓ = c_{ℓ+1}·Y_{ℓ+1} − ms/(ℓ(ℓ + 1))·Y_ℓ + c_ℓ·Y_{ℓ−1}.
    """
    m, ell = np.triu_indices(lmax + 1)
    ell = np.maximum(ell, spin).astype(float)

    def c(ell: np.ndarray) -> np.ndarray:
        return np.sqrt((ell**2 - m**2) * (ell**2 - spin**2) / np.maximum(4 * ell**4 - ell**2, 1))

    shift = m * spin / np.maximum(ell * (ell + 1), 1)
    return np.column_stack([np.ones(m.size), shift, c(ell)]) / c(ell + 1)[:, None]
