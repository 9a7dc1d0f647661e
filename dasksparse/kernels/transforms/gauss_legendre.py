"""Transforms of many small fields at once, on a Gauss–Legendre grid.

Maps have the shape (comp, sky, ring, point), and coefficients (sky, index) in healpy's layout. Few
degrees go through two matrix products, since each call of ducc0 costs more than they do.
"""

from functools import lru_cache

import ducc0
import numpy as np

# Up to this degree, matrices synthesize faster than ducc0.
_MATRIX_LMAX = 48
# By (real or imaginary part, E or B).
_TIMES_I = np.array([[1, -1], [-1, 1]])[..., None, None]


class Packing:
    """Between the real basis and healpy's layout."""

    def __init__(self, lmax: int) -> None:
        self.m, self.ell = np.triu_indices(lmax + 1)
        self._place = self.ell * (self.ell + 1) // 2 + self.m
        self._factor = np.where(self.m == 0, 1, np.sqrt(0.5))

    def pack(self, values: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
        """The degrees up to lmax of runs that may be longer, each times its `scale`."""
        alm = values.view(np.complex128).take(self._place, -1)
        alm *= self._factor if scale is None else self._factor * scale.take(self.ell, -1)
        return alm


packing = lru_cache(maxsize=4)(Packing)


class Grid:
    """The smallest grid that gives the multipoles up to kmax of a field of this degree exactly."""

    def __init__(self, degree: int, kmax: int) -> None:
        self.shape = self.shape_for(degree, kmax)
        self._kmax, self._theta = kmax, ducc0.misc.GL_thetas(self.shape[0])
        self._triangle = np.flatnonzero(np.tri(kmax + 1).repeat(2))
        self._projections = lru_cache(self._new_projections)
        self._legendre, self._waves = lru_cache(self._new_legendre), lru_cache(self._new_waves)

    @staticmethod
    def shape_for(degree: int, kmax: int) -> tuple[int, int]:
        return (degree + kmax) // 2 + 1, ducc0.fft.good_size(degree + kmax + 1, True)

    def _new_legendre(self, lmax: int, spin: int) -> np.ndarray:
        """(comp, m, ell, ring): each harmonic at φ = 0. The second component is i times this."""
        order = packing(lmax)
        table = np.zeros((1 + bool(spin), lmax + 1, lmax + 1, self._theta.size))
        for ell in range(spin, lmax + 1):
            alm = np.zeros((len(table), order.ell.size), np.complex128)
            alm[0, order.ell == ell] = 1
            leg = ducc0.sht.alm2leg(alm=alm, lmax=lmax, spin=spin, theta=self._theta)
            table[:, :, ell] = (leg.real + leg.imag).transpose(0, 2, 1)
        return table

    def _new_waves(self, mmax: int) -> np.ndarray:
        """(comp, m and part, point): what each real and imaginary part adds to a ring."""
        m, points = np.arange(mmax + 1)[:, None], self.shape[1]
        waves = np.where(m == 0, 1, 2) * np.exp(2j * np.pi * m * np.arange(points) / points)
        parts = [np.stack([each.real, -each.imag], 1) for each in (waves, 1j * waves)]
        return np.reshape(parts, (2, -1, points))

    def synthesize(self, alm: np.ndarray, lmax: int, spin: int = 0) -> np.ndarray:
        """A scalar field or, with spin 1, the two components of a gradient."""
        route = self._by_matrices if lmax <= _MATRIX_LMAX else self._by_ducc0
        return route(alm, lmax, spin)

    def _by_ducc0(self, alm: np.ndarray, lmax: int, spin: int) -> np.ndarray:
        """One FFT for all the rings takes a third of the time of one for each."""
        rings, points = self.shape
        legs = np.zeros((1 + spin, len(alm), rings, points // 2 + 1), np.complex128)
        mode = "GRAD_ONLY" if spin else "STANDARD"
        for i, each in enumerate(alm[:, None]):
            leg = legs[:, i, :, : lmax + 1]
            ducc0.sht.alm2leg(alm=each, leg=leg, lmax=lmax, spin=spin, theta=self._theta, mode=mode)
        return ducc0.fft.c2r(legs, axes=(3,), lastsize=points, forward=False)

    def _by_matrices(self, alm: np.ndarray, lmax: int, spin: int) -> np.ndarray:
        order, size = packing(lmax), lmax + 1
        parts = np.zeros((size, 2, len(alm), size))
        parts[order.m, 0, :, order.ell], parts[order.m, 1, :, order.ell] = alm.real.T, alm.imag.T
        legs = parts.reshape(size, -1, size) @ self._legendre(lmax, spin)
        maps = legs.reshape(1 + spin, 2 * size, -1).swapaxes(1, 2) @ self._waves(lmax)[: 1 + spin]
        return maps.reshape(1 + spin, len(alm), *self.shape)

    def _new_projections(self, spin: int) -> np.ndarray:
        """(comp, m, ring, ell): the quadrature that takes each order's rings to its degrees."""
        weights = ducc0.misc.GL_weights(*self.shape)
        to_real_basis = np.where(np.arange(self._kmax + 1) == 0, 1, np.sqrt(0.5))[:, None, None]
        table = self._legendre(self._kmax, spin) * weights * to_real_basis
        return np.ascontiguousarray(table.swapaxes(-1, -2))

    def analyze(self, maps: np.ndarray) -> np.ndarray:
        """(sky, comp, index) in the real basis. Two components are Q and U, and give E and B."""
        components, count, rings, points = maps.shape
        size = self._kmax + 1
        legs = (self._waves(self._kmax)[0] @ maps.reshape(-1, points).T).reshape(size, -1, rings)
        found = legs @ self._projections(2 * (components - 1))
        direct, *crossed = found.reshape(-1, size, 2, components, count, size)
        if crossed:  # E takes −i times U's share, and B takes i times Q's.
            direct += crossed[0][:, ::-1, ::-1] * _TIMES_I
        square = direct.transpose(3, 2, 4, 0, 1).reshape(count, components, -1)
        return square.take(self._triangle, -1)
