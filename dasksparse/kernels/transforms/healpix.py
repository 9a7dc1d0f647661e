"""HEALPix geometry: rings, the two pixel orderings and blank pixels."""

import itertools
from functools import lru_cache
from typing import NamedTuple

import ducc0
import numpy as np

UNSEEN = -1.6375e30
# A kernel sees a block, and does not know which realization it is.
FINDING_BLANKS = "In an ensemble, open_map(…).isnull().sum('cells') counts each map's blanks."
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

    def paired(self) -> "Rings":
        """The same pixels, with the rings listed first, last, second, last but one and so on.

        A ring and its mirror image have one length, so ducc0 then plans one FFT for both.
        """
        count = np.arange(self.theta.size)
        order = np.where(count % 2, count.size - 1 - count // 2, count // 2)
        starts = np.append(self.edges[order], self.edges[-1])
        return Rings(self.theta[order], self.nphi[order], self.phi0[order], starts)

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
    offsets = (edges[band.start : band.stop + 1] - edges[band.start]).tolist()
    numbers = np.empty(offsets[-1], np.int64)
    for ring, (first, end) in enumerate(itertools.pairwise(offsets), band.start + 1):
        _nested_ring(nside, ring, numbers[first:end])
    return numbers[start - edges[band.start] : stop - edges[band.start]]


def _nested_ring(nside: int, ring: int, out: np.ndarray) -> None:
    """The NESTED numbers along a ring, counted from 1. This is faster than pixel by pixel.

    The ring crosses each face that it meets on a diagonal x + y = const, and within a face a
    pixel's number interleaves the bits of x and y.
    """
    x_bits, y_bits = _interleaving(nside)

    def diagonal(row: int) -> tuple[np.ndarray, np.ndarray]:
        total = (row + 2) * nside - 1 - ring
        run = slice(max(total - nside + 1, 0), max(total + 1, 0))
        return x_bits[row, :, run], y_bits[run][::-1]

    # Each quadrant starts in the middle of an equatorial face, and ends in the next one.
    (x, y), (polar_x, polar_y) = diagonal(1), diagonal(0 if ring < 2 * nside else 2)
    quadrants, half = out.reshape(4, -1), y.size // 2
    first, second = y.size - half, y.size - half + polar_y.size
    np.add(x[:4, half:], y[half:], out=quadrants[:, :first])
    np.add(polar_x[:4], polar_y, out=quadrants[:, first:second])
    np.add(x[1:, :half], y[:half], out=quadrants[:, second:])


@lru_cache(maxsize=8)
def _interleaving(nside: int) -> tuple[np.ndarray, np.ndarray]:
    """The shares of x and y in a NESTED number. That of x includes the face: (row, face, x).

    Each row's first face comes again as its fifth.
    """
    spread = np.array([int(f"{number:b}", 4) for number in range(nside)])
    faces = 4 * np.arange(3)[:, None] + np.arange(5) % 4
    return faces[..., None] * nside**2 + spread, 2 * spread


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


def count_blank_places(values: np.ndarray) -> int:
    """The number of pixels of a field (comp, pixel) where any component is blank."""
    return count_blanks(values) and int(np.count_nonzero(is_blank(values).any(0)))
