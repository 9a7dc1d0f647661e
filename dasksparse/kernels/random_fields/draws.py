"""Gaussian isotropic fields, drawn as a norm and a direction for each degree.

A_ℓ² is C_ℓ times a χ² with 2ℓ + 1 degrees of freedom, and the direction is uniform and independent
of it. Every random number has a fixed place in its stream, in order of ℓ. So a sky depends on its
seed and its number alone: not on lmax, the chunks or its neighbours. Changing a constant here,
or in compiled/normals.c, changes every simulated sky.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.kernels.compiled import library
from dasksparse.kernels.shrinkage.shrink import modes
from dasksparse.kernels.transforms import real
from dasksparse.kernels.transforms.tiles import zeros

# What a stream is for. Its key is the number of a field, and then one of these.
NORMS, DIRECTIONS, PIXELS = range(3)
# Realizations that share a stream of norms, which spares the set-up of generators.
_NORM_GROUP = 16
# The distance between two realizations in a stream of words: that of NumPy's `jumped`.
_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835
# Numbers to work on at a time, so that they stay in cache.
_RUN = 2**17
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
        values = Directions(self.seed, self.part).normals(realizations, self.cl.size)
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
    word = stream.advance(_JUMP).random_raw()
    shapes = np.repeat([[0.5], [1.5], [4000.5]], 4096, axis=1)
    return [float(word), *np.random.Generator(stream).standard_gamma(shapes).mean(1).tolist()]


def _stream(seed: int, *key: int) -> np.random.PCG64DXSM:
    check_generator()
    return np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=key))


class Words:
    """A stream of 64-bit words. Each has a fixed place, so a task can jump to its own part."""

    def __init__(self, seed: int, part: int, purpose: int) -> None:
        self._stream, self._position = _stream(seed, part, purpose), 0

    def between(self, realizations: np.ndarray, start: int, end: int) -> np.ndarray:
        """Return the words from `start` up to `end` of each realization, as (realization, word)."""
        words = []
        for number in realizations.tolist():
            self._stream.advance((number * _JUMP + start - self._position) % 2**128)
            words.append(self._stream.random_raw(end - start))
            self._position = number * _JUMP + end
        return np.stack(words) if len(words) > 1 else words[0][None]


def normal_pairs(words: np.ndarray) -> np.ndarray:
    """Return two independent normal deviates of variance ½ for each word of a flat array."""
    words, pairs = np.ascontiguousarray(words, np.uint64), np.empty(2 * words.size)
    library.load().normal_pairs(words.ctypes.data, words.size, pairs.ctypes.data)
    return pairs


class Directions:
    """The stream of directions of one ensemble."""

    def __init__(self, seed: int, part: int = 0) -> None:
        self._stream = Words(seed, part, DIRECTIONS)

    def _words(self, realizations: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Return one word for each coefficient of the degrees first ≤ ℓ < stop."""
        return self._stream.between(realizations, first * (first + 1) // 2, stop * (stop + 1) // 2)

    def normals(self, realizations: np.ndarray, stop: int) -> np.ndarray:
        """Independent normal deviates in the real basis, for the degrees ℓ < stop."""
        words = self._words(realizations, 0, stop).ravel()
        values = normal_pairs(words).reshape(realizations.size, -1)
        values[:, real.edges(values)[:-1] + 1] = 0
        return values

    def rows(self, realizations: np.ndarray, norms: np.ndarray, first: int) -> np.ndarray:
        """Degrees from `first` on with these norms, as (realization, ell, m) up to the diagonal."""
        stop = first + norms.shape[1]
        if not norms.any():
            return zeros((*norms.shape, stop))
        alm, height = np.zeros((*norms.shape, stop), np.complex128), max(_RUN // stop, 1)
        norms = np.ascontiguousarray(norms, np.float64)
        for start in range(0, stop - first, height):
            if (alive := start + np.flatnonzero(norms[:, start : start + height].any(0))).size:
                rows = slice(int(alive[0]), int(alive[-1]) + 1)
                words = self._words(realizations, first + rows.start, first + rows.stop)
                _write_degrees(words, first + rows.start, norms[:, rows], alm[:, rows])
        return alm


def _write_degrees(words: np.ndarray, first: int, norms: np.ndarray, out: np.ndarray) -> None:
    """Fill in (realization, ell, m) from degree `first` on: `normals`, scaled to these norms."""
    arrays = (words, norms, out)
    addresses, strides = [a.ctypes.data for a in arrays], np.array([a.strides[0] for a in arrays])
    library.load().random_degrees(*addresses, strides.ctypes.data, first, *out.shape)
