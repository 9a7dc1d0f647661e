"""The two halves of a spherical-harmonic transform, through ducc0.

    pixels (comp, pixel) ⇄ leg (comp, ring, m) ⇄ block (comp, m, ell)

The first half treats each ring by itself, and the second each order m. `comp` has length 1 for
a scalar field, and 2 for a pair: Q and U, or E and B. `spin` is that of a pair, by default 2 as for
polarisation. One component is always a scalar.
"""

import math
from typing import Any, NamedTuple

import ducc0
import numpy as np

from dasksparse.kernels.threads import claim_threads
from dasksparse.kernels.transforms.healpix import Rings

# Aliasing on the polar rings mixes the orders below this one, so they share a block.
ORDERS_PER_BLOCK = 256
# Over more degrees than these, ducc0 gains by working on fewer rings and resampling them.
RESAMPLE_SYNTHESIS, _RESAMPLE_ADJOINT = 500, 1500
# The ring spectra of small fields that share their FFTs stay in the cache.
_CACHED_VALUES = 2**17


class Geometry(NamedTuple):
    """What a transform is between. `spin` is 0 for a scalar field."""

    nside: int
    lmax: int
    spin: int

    @property
    def components(self) -> int:
        return 2 if self.spin else 1


class Orders(NamedTuple):
    """The orders start ≤ m < stop. Their block holds the degrees start ≤ ℓ ≤ lmax."""

    start: int
    stop: int
    lmax: int
    spin: int = 2

    @property
    def shape(self) -> tuple[int, int]:
        return self.stop - self.start, self.lmax + 1 - self.start

    @property
    def m(self) -> slice:
        return slice(self.start, self.stop)

    def layout(self, components: int) -> dict[str, Any]:
        """How ducc0 addresses the flattened block. It reads the first offset as negative."""
        count, length = self.shape
        return {
            "lmax": self.lmax,
            "spin": spin_of(components, self.spin),
            "mval": np.arange(self.start, self.stop, dtype=np.uint64),
            "mstart": (np.arange(count) * length - self.start).astype(np.uint64),
        }

    def spans(self, degrees: int) -> bool:
        """Whether the block has more degrees than this, and over half of all."""
        return self.lmax - self.start > max(self.lmax / 2, degrees)


def spin_of(components: int, spin: int) -> int:
    """Return the spin of a field: that of a pair, or 0 for one component."""
    return spin if components > 1 else 0


def order_blocks(lmax: int, spin: int = 2) -> list[Orders]:
    starts = range(0, lmax + 1, ORDERS_PER_BLOCK)
    return [Orders(start, min(start + ORDERS_PER_BLOCK, lmax + 1), lmax, spin) for start in starts]


def reach(lmax: int | np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The highest order above 1e-14 on each ring. Past m = ℓ sin θ, Y_ℓm falls as Airy's Ai."""
    turn = lmax * np.sin(theta)
    return np.minimum(turn + 10 * np.cbrt(turn * np.cos(theta) ** 2) + 8, lmax).astype(np.int64)


def _geometry(rings: Rings) -> dict[str, np.ndarray]:
    return {"nphi": rings.nphi, "phi0": rings.phi0, "ringstart": rings.edges[:-1].astype(np.uint64)}


def pixels_to_leg(
    pixels: np.ndarray, rings: Rings, mmax: int, threads: int, out: np.ndarray | None = None
) -> np.ndarray:
    """Σ_p f_p e^{−imφ_p} on each ring."""
    pixels = np.asarray(pixels, np.float64)
    return ducc0.sht.map2leg(
        map=pixels, mmax=mmax, nthreads=claim_threads(threads), leg=out, **_geometry(rings)
    )


def leg_to_pixels(leg: np.ndarray, rings: Rings, threads: int) -> np.ndarray:
    pixels = np.empty((len(leg), rings.edges[-1]))
    return ducc0.sht.leg2map(
        leg=leg, map=pixels, nthreads=claim_threads(threads), **_geometry(rings)
    )


def squares_to_pixels(alm: np.ndarray, rings: Rings, threads: int, spin: int) -> np.ndarray:
    """Both halves of the synthesis of small fields (field, comp, ell, m), which share their FFTs.

    Trailing degrees that are all zero cost nothing, so a sparse field is quicker.
    """
    count, components, size, _ = alm.shape
    shape = components, rings.theta.size, size
    together = min(max(_CACHED_VALUES // math.prod(shape), 1), count)
    pixels = np.empty((count, components, rings.edges[-1]))
    spectra, alm = np.empty((together, *shape), np.complex128), np.ascontiguousarray(alm)
    how: dict[str, Any] = {"nthreads": claim_threads(threads), **_geometry(rings)}
    for start in range(0, count, together):
        squares, out = alm[start : start + together], pixels[start : start + together]
        for square, leg in zip(squares, spectra, strict=False):
            _square_to_leg(square, rings.theta, how["nthreads"], spin, leg)
        legs = spectra[: len(squares)].reshape(-1, *shape[1:])
        ducc0.sht.leg2map(leg=legs, map=out.reshape(len(legs), -1), **how)
    return pixels


def _square_to_leg(
    square: np.ndarray, theta: np.ndarray, threads: int, spin: int, out: np.ndarray
) -> None:
    components, size, _ = square.shape
    spin = spin_of(components, spin)
    used = min(max(_degrees_used(square), spin + 1), size)
    orders = np.arange(used, dtype=np.uint64)
    layout = {"lmax": used - 1, "mval": orders, "mstart": orders, "lstride": size, "spin": spin}
    flat = square.reshape(components, -1)
    ducc0.sht.alm2leg(alm=flat, leg=out[..., :used], theta=theta, nthreads=threads, **layout)
    out[..., used:] = 0


def _degrees_used(square: np.ndarray) -> int:
    if square[:, -1].any():
        return square.shape[1]
    return int(np.flatnonzero(square.any((0, 2))).max(initial=0)) + 1


def leg_to_block(leg: np.ndarray, theta: np.ndarray, orders: Orders, threads: int) -> np.ndarray:
    """The adjoint of `block_to_leg`."""
    block = np.zeros((len(leg), *orders.shape), np.complex128)
    ducc0.sht.leg2alm(
        leg=leg,
        alm=block.reshape(len(leg), -1),
        theta=theta,
        theta_interpol=orders.spans(_RESAMPLE_ADJOINT),
        nthreads=claim_threads(threads),
        **orders.layout(len(leg)),
    )
    return block


def block_to_leg(
    block: np.ndarray,
    theta: np.ndarray,
    orders: Orders,
    threads: int,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Σ_ℓ a_ℓm Y_ℓm(θ, 0) on each ring."""
    return ducc0.sht.alm2leg(
        alm=block.reshape(len(block), -1),
        leg=out,
        theta=theta,
        theta_interpol=orders.spans(RESAMPLE_SYNTHESIS),
        nthreads=claim_threads(threads),
        **orders.layout(len(block)),
    )
