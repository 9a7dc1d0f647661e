"""The quadrature's error E for 2·nside < lmax ≤ 3·nside, where all rings alias.

A ring of nphi pixels cannot tell the order m from m − nphi, so its spectrum f_m gains
e^{i·nphi·φ₀} f*_{nphi−m}. That couples the blocks of orders, but only on the few rings where
neither order has died off. docs/transforms.md has the derivation.
"""

import math

import numpy as np

from dasksparse.kernels.transforms import healpix, quadrature, sht
from dasksparse.kernels.transforms.sht import Orders

# Below this nside, full transforms are as quick.
_MIN_NSIDE = 256


def is_sparse(nside: int, lmax: int, spin: int) -> bool:
    """Whether `Error` holds."""
    return nside >= _MIN_NSIDE and 2 * nside < lmax <= 3 * nside and spin <= quadrature.MAX_SPIN


def _cancels(nside: int, lmax: int) -> bool:
    """Whether every product of two harmonics varies more slowly than the belt's signs alternate.

    That ends at lmax = √(3π)·nside, and the margin keeps the harmonics' tails below 1e-14.
    """
    return lmax <= np.sqrt(3 * np.pi) * nside - 5.5 * np.cbrt(nside)


def _aliasing_rings(nside: int, lmax: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ, nphi and the sign e^{i·nphi·φ₀} of the rings that alias, but for the shortest.

    In the belt between the seams that sign alternates. If the belt went on to the poles, its
    aliases would cancel. So that continuation can stand in for it, with its signs reversed.
    """
    caps = healpix.rings(nside).take(np.r_[quadrature.SHORT_RINGS : nside - 1])
    if _cancels(nside, lmax):  # The belt's rings are counted from the northern seam.
        belt, first = np.r_[1 - nside // 2 : 0, 2 * nside + 1 : 2 * nside + nside // 2], 1
    else:
        belt, first = np.arange(2 * nside + 1), -1
    return (
        np.r_[caps.theta, np.pi - caps.theta, np.arccos(2 / 3 * (1 - belt / nside))],
        np.r_[caps.nphi, caps.nphi, np.full(belt.size, 4 * nside)].astype(np.int64),
        np.r_[np.full(2 * caps.theta.size, -1), first * (-1.0) ** belt],
    )


class Error:
    """E, on a flat array that holds the blocks of all orders."""

    def __init__(self, nside: int, lmax: int, components: int, threads: int, spin: int) -> None:
        self._nside, self._components, self._threads = nside, components, threads
        self._orders = sht.order_blocks(lmax, spin)
        self._theta, self._nphi, signs = _aliasing_rings(nside, lmax)
        self._weights = signs * self._nphi * (np.pi / (3 * nside**2))
        self._reach = sht.reach(lmax, self._theta)
        # The last column stands for all the orders above lmax.
        self._leg = np.zeros((components, self._theta.size, lmax + 2), np.complex128)

    def empty(self) -> np.ndarray:
        size = sum(math.prod(orders.shape) for orders in self._orders)
        return np.empty(self._components * size, np.complex128)

    def blocks(self, flat: np.ndarray) -> list[tuple[Orders, np.ndarray]]:
        """Each block, as a view."""
        shapes = [(self._components, *orders.shape) for orders in self._orders]
        parts = np.split(flat, np.cumsum(np.prod(shapes, 1))[:-1])
        return list(zip(self._orders, map(np.reshape, parts, shapes), strict=True))

    def __call__(self, step: np.ndarray) -> np.ndarray:
        for orders, block in self.blocks(step):
            self._keep_spectra(block, orders)
        error = self.empty()
        for (orders, block), (_, out) in zip(self.blocks(step), self.blocks(error), strict=True):
            local = quadrature.quadrature_error(block, self._nside, orders, self._threads)
            np.add(local, self._aliases(orders), out=out)
        return error

    def _rings(self, orders: Orders) -> np.ndarray:
        """Those on which one of these orders and its alias are both alive."""
        lowest = np.maximum(self._nphi - self._reach, orders.start)
        return np.flatnonzero(lowest <= np.minimum(self._reach, orders.stop - 1))

    def _keep_spectra(self, block: np.ndarray, orders: Orders) -> None:
        if (rings := self._rings(orders)).size:
            leg = sht.block_to_leg(block, self._theta[rings], orders, self._threads)
            self._leg[:, rings, orders.m] = leg

    def _aliases(self, orders: Orders) -> np.ndarray | float:
        """What the kept spectra of other orders add to these."""
        if not (rings := self._rings(orders)).size:
            return 0.0
        others = self._nphi[rings, None] - np.arange(orders.start, orders.stop)
        leg = self._leg[:, rings[:, None], others.clip(0, orders.lmax + 1)].conj()
        leg *= self._weights[rings, None]
        return sht.leg_to_block(leg, self._theta[rings], orders, self._threads)
