"""Gaussian isotropic fields, drawn as a norm and a direction for each degree.

A_ℓ² is C_ℓ times a χ² with 2ℓ + 1 degrees of freedom, and the direction is uniform and independent
of it. Each stream of random numbers serves a fixed group of realizations and a fixed band of
degrees, in order of ℓ. So a sky depends on its seed and its number alone: not on lmax, the chunks
or its neighbours. Changing a constant here changes every simulated sky.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dasksparse.kernels import real
from dasksparse.kernels.shrink import modes

_NORM_GROUP = 16
# First degree, end, and realizations that share a stream. Sharing spares the set-up of generators.
_LOW_BANDS = ((0, 16, 64), (16, 80, 8))
_BAND_WIDTH = 32


class Gaussian(NamedTuple):
    """An ensemble. `part` tells apart independent fields of one seed, such as signal and noise."""

    cl: np.ndarray
    seed: int
    part: int = 0

    def norms(self, realizations: np.ndarray, stop: int | None = None) -> np.ndarray:
        """A_ℓ for ℓ < stop, with shape (realization, ell)."""
        cl = self.cl[:stop]
        shapes = modes(cl.size)[:, None] / 2

        def draw(generator: np.random.Generator) -> np.ndarray:
            return generator.standard_gamma(shapes, (cl.size, _NORM_GROUP))

        power = self._streams((0, 0), realizations, _NORM_GROUP, draw)
        power *= 2 * cl
        return np.sqrt(power, out=power)

    def coefficients(self, realizations: np.ndarray) -> np.ndarray:
        """The fields in the real basis, with shape (realization, (L + 1)²)."""
        bands = self._bands(realizations, slice(0, self.cl.size))
        return np.concatenate(
            [real.scale(values, factor, ell.start) for ell, values, factor in bands], -1
        )

    def rows(self, realizations: np.ndarray, degrees: slice) -> np.ndarray:
        """These degrees of the fields as (realization, ell, m), with m up to the last of them."""
        shape = (realizations.size, degrees.stop - degrees.start, degrees.stop)
        alm = np.zeros(shape, np.complex128)
        for ell, values, factor in self._bands(realizations, degrees):
            rows = slice(ell.start - degrees.start, ell.stop - degrees.start)
            real.to_complex(values, ell.start, factor, out=alm[:, rows])
        return alm

    def _bands(
        self, realizations: np.ndarray, degrees: slice
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Each band's degrees, its normal deviates, and the factors that give them their norms."""
        norms = self.norms(realizations, degrees.stop)
        starts = range(_LOW_BANDS[-1][1], degrees.stop, _BAND_WIDTH)
        for first, end, group in (*_LOW_BANDS, *((s, s + _BAND_WIDTH, 1) for s in starts)):
            ell = slice(max(first, degrees.start), min(end, degrees.stop))
            if ell.start < ell.stop:
                shape = (ell.stop**2 - first**2, group)
                values = self._streams((1, first), realizations, group, _normals(shape))
                values = values[:, ell.start**2 - first**2 :]
                yield ell, values, norms[:, ell] / np.sqrt(real.power(values, ell.start))

    def _streams(
        self,
        key: tuple[int, int],
        realizations: np.ndarray,
        group: int,
        draw: Callable[[np.random.Generator], np.ndarray],
    ) -> np.ndarray:
        """One row for each realization: its column of what `draw` takes from its group's stream."""
        groups, which = np.unique(realizations // group, return_inverse=True)
        seeds = (
            np.random.SeedSequence(self.seed, spawn_key=(self.part, *key, g))
            for g in groups.tolist()
        )
        drawn = [draw(np.random.Generator(np.random.SFC64(seed))).T for seed in seeds]
        rows = np.concatenate(drawn) if len(drawn) > 1 else drawn[0]
        wanted = which * group + realizations % group
        return np.ascontiguousarray(
            rows if np.array_equal(wanted, np.arange(len(rows))) else rows[wanted]
        )


def _normals(shape: tuple[int, int]) -> Callable[[np.random.Generator], np.ndarray]:
    return lambda generator: generator.standard_normal(shape)
