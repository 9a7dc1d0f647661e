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
from dasksparse.kernels.tiles import zeros

# Realizations that share a stream of norms, which spares the set-up of generators.
_NORM_GROUP = 16
# The distance between two realizations in the stream of directions: that of NumPy's `jumped`.
_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835
_HALF_ANGLE_BITS = 12
# Numbers to work on at a time, so that they stay in cache.
_RUN = 2**16


class Gaussian(NamedTuple):
    """An ensemble. `part` tells apart independent fields of one seed, such as signal and noise."""

    cl: np.ndarray
    seed: int
    part: int = 0

    def norms(self, realizations: np.ndarray) -> np.ndarray:
        """A_ℓ, with shape (realization, ell)."""
        shapes = modes(self.cl.size)[:, None] / 2
        power = np.empty((realizations.size, self.cl.size))
        groups, columns = np.divmod(realizations, _NORM_GROUP)
        for group in np.unique(groups).tolist():
            generator = np.random.Generator(_stream(self.seed, self.part, 0, group))
            drawn = generator.standard_gamma(shapes, (self.cl.size, _NORM_GROUP))
            power[groups == group] = drawn.T[columns[groups == group]]
        power *= 2 * self.cl
        return np.sqrt(power, out=power)

    def coefficients(self, realizations: np.ndarray) -> np.ndarray:
        """The fields in the real basis, with shape (realization, index)."""
        values = Directions(self.seed, self.part).normals(realizations, 0, self.cl.size)
        return real.scale(values, self.norms(realizations) / np.sqrt(real.power(values)))

    def alm(self, realizations: np.ndarray) -> np.ndarray:
        """The fields as (realization, ell, m)."""
        return Directions(self.seed, self.part).rows(realizations, self.norms(realizations), 0)


def _stream(seed: int, *key: int) -> np.random.PCG64DXSM:
    return np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=key))


class Directions:
    """The stream of directions of one ensemble."""

    def __init__(self, seed: int, part: int = 0) -> None:
        self._stream, self._position = _stream(seed, part, 1), 0

    def normals(self, realizations: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Independent normal deviates in the real basis, for the degrees first ≤ ℓ < stop."""
        start, end = first * (first + 1) // 2, stop * (stop + 1) // 2
        words = []
        for number in realizations.tolist():
            self._stream.advance((number * _JUMP + start - self._position) % 2**128)
            words.append(self._stream.random_raw(end - start))
            self._position = number * _JUMP + end
        pairs = _box_muller(np.concatenate(words) if len(words) > 1 else words[0])
        values = pairs.view(np.float64).reshape(realizations.size, -1)
        values[:, real.edges(values, first)[:-1] + 1] = 0
        return values

    def rows(self, realizations: np.ndarray, norms: np.ndarray, first: int) -> np.ndarray:
        """Degrees from `first` on with these norms, as (realization, ell, m) up to the diagonal."""
        stop = first + norms.shape[1]
        if not norms.any():
            return zeros((*norms.shape, stop))
        alm, height = np.zeros((*norms.shape, stop), np.complex128), max(2 * _RUN // stop, 1)
        for top in range(0, norms.shape[1], height):
            if (alive := np.flatnonzero(norms[:, top : top + height].any(0))).size:
                run = slice(top + int(alive[0]), top + int(alive[-1]) + 1)
                values = self.normals(realizations, first + run.start, first + run.stop)
                factor = norms[:, run] / np.sqrt(real.power(values, first + run.start))
                real.to_complex(values, first + run.start, factor, out=alm[:, run])
                alm[:, run][factor == 0] = 0  # −0.0 would compress worse.
        return alm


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
