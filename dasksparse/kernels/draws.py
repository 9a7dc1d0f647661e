"""Gaussian isotropic fields, drawn as a norm and a direction for each degree.

A_ℓ² is C_ℓ times a χ² with 2ℓ + 1 degrees of freedom, and the direction is uniform and independent
of it. Every random number has a fixed place in its stream, in order of ℓ. So a sky depends on its
seed and its number alone: not on lmax, the chunks or its neighbours. Changing a constant here
changes every simulated sky.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dasksparse.kernels import real
from dasksparse.kernels.shrink import modes

# Realizations that share a stream of norms, which spares the set-up of generators.
_NORM_GROUP = 16
# The distance between two realizations in the stream of directions: that of NumPy's `jumped`.
_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835
_HALF_ANGLE_BITS = 12
# Numbers to work on at a time, so that they stay in cache.
_RUN = 2**14


class Gaussian(NamedTuple):
    """An ensemble. `part` tells apart independent fields of one seed, such as signal and noise."""

    cl: np.ndarray
    seed: int
    part: int = 0

    def norms(self, realizations: np.ndarray, stop: int | None = None) -> np.ndarray:
        """A_ℓ for ℓ < stop, with shape (realization, ell)."""
        cl = self.cl[:stop]
        shapes = modes(cl.size)[:, None] / 2
        power = np.empty((realizations.size, cl.size))
        groups, columns = np.divmod(realizations, _NORM_GROUP)
        for group in np.unique(groups).tolist():
            generator = np.random.Generator(self._stream(0, group))
            drawn = generator.standard_gamma(shapes, (cl.size, _NORM_GROUP))
            power[groups == group] = drawn.T[columns[groups == group]]
        power *= 2 * cl
        return np.sqrt(power, out=power)

    def coefficients(self, realizations: np.ndarray) -> np.ndarray:
        """The fields in the real basis, with shape (realization, index)."""
        values = self._directions(self._stream(1), realizations, 0, self.cl.size)
        return real.scale(values, self.norms(realizations) / np.sqrt(real.power(values)))

    def rows(self, realizations: np.ndarray, degrees: slice) -> np.ndarray:
        """These degrees of the fields as (realization, ell, m), with m up to the last of them."""
        shape = (realizations.size, degrees.stop - degrees.start, degrees.stop)
        alm, stream = np.zeros(shape, np.complex128), self._stream(1)
        norms, height = self.norms(realizations, degrees.stop), max(8 * _RUN // degrees.stop, 1)
        for first in range(degrees.start, degrees.stop, height):
            stop = min(first + height, degrees.stop)
            values = self._directions(stream, realizations, first, stop)
            factor = norms[:, first:stop] / np.sqrt(real.power(values, first))
            rows = slice(first - degrees.start, stop - degrees.start)
            real.to_complex(values, first, factor, out=alm[:, rows])
        return alm

    def _stream(self, *key: int) -> np.random.PCG64DXSM:
        return np.random.PCG64DXSM(np.random.SeedSequence(self.seed, spawn_key=(self.part, *key)))

    @staticmethod
    def _directions(
        stream: np.random.PCG64DXSM, realizations: np.ndarray, first: int, stop: int
    ) -> np.ndarray:
        """Independent normal deviates in the real basis. The stream is left where it was."""
        start, end = first * (first + 1) // 2, stop * (stop + 1) // 2
        words, position = np.empty((realizations.size, end - start), np.uint64), 0
        for row, number in zip(words, realizations.tolist(), strict=True):
            stream.advance((number * _JUMP + start - position) % 2**128)
            row[:], position = stream.random_raw(row.size), number * _JUMP + end
        stream.advance(-position % 2**128)
        values = _box_muller(words.ravel()).view(np.float64).reshape(realizations.size, -1)
        values[:, real.edges(values, first)[:-1] + 1] = 0
        return values


def _box_muller(words: np.ndarray) -> np.ndarray:
    """A complex normal deviate from each 64-bit word: 40 bits for its size and 24 for its angle.

    One word for each coefficient is what lets a task jump to its own part of the stream.
    """
    coarse, fine = _angles()
    mask = (1 << _HALF_ANGLE_BITS) - 1
    out = np.empty(words.size, np.complex128)
    for start in range(0, words.size, _RUN):
        run, pairs = words[start : start + _RUN], out[start : start + _RUN]
        signed = run.view(np.int64)
        coarse.take((signed >> _HALF_ANGLE_BITS) & mask, out=pairs, mode="clip")
        pairs *= fine.take(signed & mask, mode="clip")
        size = (run >> 2 * _HALF_ANGLE_BITS).view(np.int64) + 0.5
        size *= 2.0 ** (2 * _HALF_ANGLE_BITS - 64)
        np.sqrt(np.negative(np.log(size, out=size), out=size), out=size)
        pairs.real *= size
        pairs.imag *= size
    return out


@cache
def _angles() -> tuple[np.ndarray, np.ndarray]:
    """Two tables of e^{iφ} whose products are 2²⁴ evenly spaced angles, none on an axis."""
    count = 1 << _HALF_ANGLE_BITS
    turns = np.arange(count) / count
    return np.exp(2j * np.pi * turns), np.exp(2j * np.pi * (turns + 0.5 / count) / count)
