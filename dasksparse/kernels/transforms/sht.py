"""The two halves of a spherical-harmonic transform, through ducc0.

    pixels (comp, pixel) ⇄ leg (comp, ring, m) ⇄ block (comp, m, ell)

The first half treats each ring by itself, and the second each order m. `comp` has length 1 for
a scalar field, and 2 for a spin-2 field: Q and U, or E and B.
"""

from typing import Any, NamedTuple

import ducc0
import numpy as np

from dasksparse.kernels.threads import claim_threads
from dasksparse.kernels.transforms.healpix import Rings

# Aliasing on the polar rings mixes the orders below this one, so they share a block.
ORDERS_PER_BLOCK = 256
# Over more degrees than these, ducc0 gains by working on fewer rings and resampling them.
RESAMPLE_SYNTHESIS, _RESAMPLE_ADJOINT = 500, 1500


class Orders(NamedTuple):
    """The orders start ≤ m < stop. Their block holds the degrees start ≤ ℓ ≤ lmax."""

    start: int
    stop: int
    lmax: int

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
            "spin": 2 * (components - 1),
            "mval": np.arange(self.start, self.stop, dtype=np.uint64),
            "mstart": (np.arange(count) * length - self.start).astype(np.uint64),
        }

    def spans(self, degrees: int) -> bool:
        """Whether the block has more degrees than this, and over half of all."""
        return self.lmax - self.start > max(self.lmax / 2, degrees)


def order_blocks(lmax: int) -> list[Orders]:
    starts = range(0, lmax + 1, ORDERS_PER_BLOCK)
    return [Orders(start, min(start + ORDERS_PER_BLOCK, lmax + 1), lmax) for start in starts]


def reach(lmax: int, theta: np.ndarray) -> np.ndarray:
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


def squares_to_pixels(alm: np.ndarray, rings: Rings, threads: int) -> np.ndarray:
    """Both halves of the synthesis of small fields (field, comp, ell, m), in one call for each.

    Trailing degrees that are all zero cost nothing, so a sparse field is quicker.
    """
    count, components, size, _ = alm.shape
    flat, spin = np.ascontiguousarray(alm).reshape(count, components, -1), 2 * (components - 1)
    pixels, orders = (
        np.empty((count, components, rings.edges[-1])),
        np.arange(size, dtype=np.uint64),
    )
    how = {"theta": rings.theta, "nthreads": claim_threads(threads), **_geometry(rings)}
    for field, square, out in zip(flat, alm, pixels, strict=True):
        lmax = (
            size - 1 if square[:, -1].any() else np.flatnonzero(square.any((0, 2))).max(initial=0)
        )
        lmax = min(max(int(lmax), spin), size - 1)
        layout = {"lmax": lmax, "mstart": orders[: lmax + 1], "lstride": size}
        ducc0.sht.synthesis(alm=field, map=out, spin=spin, **layout, **how)
    return pixels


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
