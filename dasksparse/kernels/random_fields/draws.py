"""Gaussian isotropic fields, drawn as a norm and a direction for each degree.

A_ℓ² is C_ℓ times a χ² with 2ℓ + 1 degrees of freedom, and the direction is uniform and independent
of it. Every random number has a fixed place in its stream, in order of ℓ. So a sky depends on its
seed and its number alone: not on lmax, the chunks or its neighbours. Changing a constant here,
or in compiled/draws.c, changes every simulated sky.
"""

import sys
from functools import cache
from typing import NamedTuple

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.kernels.compiled import library
from dasksparse.kernels.shrinkage.shrink import modes
from dasksparse.kernels.transforms import real
from dasksparse.kernels.transforms.tiles import zeros

# What a stream is for. Its key is the number of a field, and then one of these.
NORMS, DIRECTIONS, PIXELS, CONSTRAINED, PROBE = range(5)
# Realizations that share a stream of norms, which spares the set-up of generators.
_NORM_GROUP = 16
# What `_sample` gave with the NumPy that defined the skies.
_RECORDED = (3.722641991882283e18, 0.5006555737260265, 1.5017800132855639, 4000.0972160754154)


class Gaussian(NamedTuple):
    """An ensemble. `part` tells apart independent fields of one seed, such as signal and noise."""

    cl: np.ndarray
    seed: int
    part: int = 0

    def norms(self, realizations: np.ndarray) -> np.ndarray:
        """A_ℓ, with shape (realization, ell)."""
        shapes = np.repeat(modes(self.cl.size) / 2, _NORM_GROUP)  # NumPy is slow to broadcast.
        drawn, norms = np.empty_like(shapes), np.empty((realizations.size, self.cl.size))
        groups, columns = np.divmod(realizations, _NORM_GROUP)
        for group in np.unique(groups).tolist():
            generator = np.random.Generator(_stream(self.seed, self.part, NORMS, group))
            generator.standard_gamma(shapes, out=drawn)
            power = drawn.reshape(-1, _NORM_GROUP).T[columns[groups == group]]
            power *= 2 * self.cl
            norms[groups == group] = np.sqrt(power, out=power)
        return norms

    def coefficients(self, realizations: np.ndarray) -> np.ndarray:
        """The fields in the real basis, with shape (realization, index)."""
        count = self.cl.size * (self.cl.size + 1) // 2
        values = Words(self.seed, self.part, DIRECTIONS).normals(realizations, 0, count)
        values[:, real.edges(values)[:-1] + 1] = 0
        return real.scale(values, self.norms(realizations) / np.sqrt(real.power(values)))

    def alm(self, realizations: np.ndarray) -> np.ndarray:
        """The fields as (realization, ell, m)."""
        return Directions(self.seed, self.part).rows(realizations, self.norms(realizations), 0)


@cache
def check_generator() -> None:
    """Refuse a NumPy that would give a seed other skies. Each process that draws checks once."""
    if not np.allclose(_sample(), _RECORDED, rtol=1e-12, atol=0):
        raise DasksparseError(
            f"NumPy {np.__version__} draws other random numbers than those that define a seed's "
            "skies. Install NumPy 2.4, on the workers too, or the version that a store of those "
            "skies names in its attribute numpy_version."
        )


def _sample() -> list[float]:
    """Return a word after a jump, and means of enough variates to take the rare branches too."""
    stream = np.random.PCG64DXSM(np.random.SeedSequence(1, spawn_key=(2, 3)))
    word = stream.advance(0x9E3779B97F4A7C15F39CC0605CEDC835).random_raw()
    shapes = np.repeat([[0.5], [1.5], [4000.5]], 4096, axis=1)
    return [float(word), *np.random.Generator(stream).standard_gamma(shapes).mean(1).tolist()]


def _stream(seed: int, *key: int) -> np.random.PCG64DXSM:
    check_generator()
    return np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=key))


class Words:
    """A stream of 64-bit words. Each has a fixed place, so a task can jump to its own part."""

    def __init__(self, seed: int, part: int, purpose: int) -> None:
        state = _stream(seed, part, purpose).state["state"]
        self.origin = b"".join(state[name].to_bytes(16, sys.byteorder) for name in ("state", "inc"))

    def normals(self, realizations: np.ndarray, start: int, end: int) -> np.ndarray:
        """Return two deviates of variance ½ for each word from `start` up to `end`.

        They are (realization, deviate), and independent.
        """
        numbers = np.ascontiguousarray(realizations, np.int64)
        out = np.empty((numbers.size, 2 * (end - start)))
        stream = self.origin, numbers.ctypes.data, numbers.size
        library.load().normal_pairs(*stream, start, end - start, out.ctypes.data)
        return out


class Directions:
    """The stream of directions of one ensemble, with a word for each coefficient."""

    def __init__(self, seed: int, part: int = 0) -> None:
        self._words = Words(seed, part, DIRECTIONS)

    def rows(self, realizations: np.ndarray, norms: np.ndarray, first: int) -> np.ndarray:
        """Degrees from `first` on with these norms, as (realization, ell, m) up to the diagonal."""
        shape = *norms.shape, first + norms.shape[1]
        if not norms.any():
            return zeros(shape)
        alm = np.zeros(shape, np.complex128)
        self.add_to(alm[:, None], realizations, norms[:, None])
        return alm

    def add_to(self, alm: np.ndarray, realizations: np.ndarray, sizes: np.ndarray) -> None:
        """Add each degree's direction, times its sizes (realization, field, ell), to the fields.

        alm: contiguous (realization, field, ell, m), whose last degree reaches the diagonal.
        """
        skies, fields, degrees, orders = alm.shape
        assert alm.flags.c_contiguous
        assert sizes.shape == (len(realizations), fields, degrees)
        numbers, scratch = np.ascontiguousarray(realizations, np.int64), np.empty(2 * orders)
        sizes = np.ascontiguousarray(sizes, np.float64)
        stream = self._words.origin, numbers.ctypes.data, skies
        arrays = (each.ctypes.data for each in (sizes, alm, scratch))
        library.load().add_directions(*stream, fields, orders - degrees, degrees, *arrays)
