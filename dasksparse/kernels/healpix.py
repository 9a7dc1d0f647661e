"""HEALPix geometry: rings, the two pixel orderings and blank pixels."""

from functools import lru_cache
from typing import NamedTuple

import ducc0
import numpy as np

UNSEEN = -1.6375e30
# A float32 UNSEEN that was cast to float64 no longer equals the float64 one.
_UNSEEN_FLOAT32 = float(np.float32(UNSEEN))


class Rings(NamedTuple):
    """Rings of pixels that lie one after another in an array."""

    theta: np.ndarray
    nphi: np.ndarray
    phi0: np.ndarray
    edges: np.ndarray  # the index of each ring's first pixel, and then the pixel count

    @classmethod
    def of(cls, theta: np.ndarray, nphi: np.ndarray, phi0: np.ndarray) -> "Rings":
        return cls(theta, nphi, phi0, np.concatenate([[0], np.cumsum(nphi, dtype=np.int64)]))

    def holding(self, cells: slice) -> slice:
        """The rings that hold these pixels."""
        first, last = np.searchsorted(self.edges, [cells.start, cells.stop - 1], side="right")
        return slice(int(first) - 1, int(last))

    def take(self, which: slice | np.ndarray) -> "Rings":
        return Rings.of(self.theta[which], self.nphi[which], self.phi0[which])


@lru_cache(maxsize=8)
def rings(nside: int) -> Rings:
    """The 4·nside − 1 rings of a map, from north to south."""
    info = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    return Rings.of(info["theta"], info["nphi"], info["phi0"])


def renumber(nside: int, ordering: str, start: int, stop: int) -> np.ndarray:
    """The numbers that the pixels start…stop of `ordering` have in the other ordering."""
    if ordering == "NESTED":
        return ducc0.healpix.Healpix_Base(nside, "NEST").nest2ring(np.arange(start, stop))
    edges, band = rings(nside).edges, rings(nside).holding(slice(start, stop))
    numbers = np.concatenate(
        [_nested_ring(nside, ring + 1) for ring in range(band.start, band.stop)]
    )
    return numbers[start - edges[band.start] : stop - edges[band.start]]


def _nested_ring(nside: int, ring: int) -> np.ndarray:
    """The NESTED numbers along a ring, counted from 1, five times faster than pixel by pixel.

    The ring crosses each row of four faces that it meets on a diagonal x + y = const, and within a
    face a pixel's number interleaves the bits of x and y.
    """
    bits, face = _spread_bits(nside), nside**2

    def diagonal(row: int) -> np.ndarray:
        total = (row + 2) * nside - 1 - ring
        run = bits[max(total - nside + 1, 0) : max(total + 1, 0)]
        return run + 2 * run[::-1] + 4 * row * face

    equatorial, polar = diagonal(1), diagonal(0 if ring < 2 * nside else 2)
    numbers = np.concatenate([equatorial, polar]) + face * np.arange(4)[:, None]
    return np.roll(numbers.ravel(), -(equatorial.size // 2))  # Face 4 straddles φ = 0.


@lru_cache(maxsize=8)
def _spread_bits(nside: int) -> np.ndarray:
    """Each number below nside, with a zero between its binary digits."""
    return np.array([int(f"{number:b}", 4) for number in range(nside)])


def unit_vectors(nside: int, ordering: str, start: int, stop: int) -> np.ndarray:
    """The centres of the pixels start…stop, with shape (pixels, 3)."""
    return ducc0.healpix.Healpix_Base(nside, ordering[:4]).pix2vec(np.arange(start, stop))


def is_blank(values: np.ndarray) -> np.ndarray:
    """Where a map holds no value: NaN, an infinity or UNSEEN.

    The match with UNSEEN is exact. A tolerance would catch real values in large units.
    """
    if values.dtype.kind != "f":
        return np.zeros(values.shape, bool)
    return ~np.isfinite(values) | (values == UNSEEN) | (values == _UNSEEN_FLOAT32)


def count_blanks(values: np.ndarray) -> int:
    """The number of blank pixels, found quickly when there are none."""
    if float(values.min()) > UNSEEN / 2 and float(values.max()) < np.inf:
        return 0
    return int(np.count_nonzero(is_blank(values)))
