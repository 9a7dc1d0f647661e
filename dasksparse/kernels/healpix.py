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

    def take(self, which: slice | np.ndarray) -> "Rings":
        return Rings(self.theta[which], self.nphi[which], self.phi0[which])

    @property
    def edges(self) -> np.ndarray:
        """The index of each ring's first pixel, and then the pixel count."""
        return np.concatenate([[0], np.cumsum(self.nphi, dtype=np.int64)])


@lru_cache(maxsize=8)
def rings(nside: int) -> Rings:
    """The 4·nside − 1 rings of a map, from north to south."""
    info = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    return Rings(info["theta"], info["nphi"], info["phi0"])


def renumber(nside: int, ordering: str, start: int, stop: int) -> np.ndarray:
    """The numbers that the pixels start…stop of `ordering` have in the other ordering."""
    base = ducc0.healpix.Healpix_Base(nside, "NEST")
    convert = base.ring2nest if ordering == "RING" else base.nest2ring
    return convert(np.arange(start, stop))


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
