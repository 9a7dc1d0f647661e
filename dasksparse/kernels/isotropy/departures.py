"""What the whole-sky test found: which quantity, at which multipoles, and where.

This describes a departure and tests nothing. The place is that of the disc which best fits the mean
pattern: the one whose mean over the disc is largest, relative to what white noise would give it.
"""

from typing import NamedTuple

import ducc0
import numpy as np

from dasksparse.kernels.isotropy.rayleigh import KMAX, MULTIPOLES, QUANTITIES
from dasksparse.kernels.shrinkage.shrink import modes
from dasksparse.kernels.transforms import real
from dasksparse.kernels.transforms.gauss_legendre import packing

# In degrees. Multipoles up to KMAX cannot tell smaller discs apart.
_RADII = np.arange(10, 91, 5)
# A multipole with a smaller p-value of its own counts as part of a pattern.
_STANDS_OUT = 0.003
# A pattern whose χ² is this far above noise has a well-measured place.
_MAPPABLE = 50
_MEAN, _VARIANCE, _WHITENED = map(QUANTITIES.index, ("mean", "variance", "whitened variance"))


class Evidence(NamedTuple):
    """For each quantity: Q and its p-value by multipole, and the mean coefficients."""

    rayleigh: np.ndarray
    p: np.ndarray
    patterns: np.ndarray


class Disc(NamedTuple):
    """Angles in degrees, and the pattern's mean over the disc and over the one opposite."""

    lon: int
    lat: int
    radius: int
    mean: float
    opposite: float


def standing_out(p: np.ndarray) -> np.ndarray:
    """The multipoles that make up a pattern, from the p-value of each. At least the clearest."""
    return MULTIPOLES[p <= max(_STANDS_OUT, p.min())]


def leading(evidence: Evidence, candidates: np.ndarray) -> int:
    """The first of the candidate quantities that is at least half as clear as any.

    Earlier quantities cause later ones: a hole in the variance also shows in the kurtosis. And
    whitening can turn the edge of a hole into a peak, so its result gives way to a plainer one that
    tells another story.
    """
    rayleigh, p, patterns = evidence
    freedom = 2 * MULTIPOLES + 1
    excess = np.maximum(rayleigh - freedom - 2 * np.sqrt(2 * freedom), 0).sum(1)
    first = int(np.argmax(candidates & (excess >= excess[candidates].max() / 2)))
    mappable = candidates & (excess >= _MAPPABLE)
    if first == _WHITENED and mappable[_MEAN]:
        return _MEAN
    if first == _WHITENED and mappable[_VARIANCE]:
        pair = (restricted(patterns[i], standing_out(p[_VARIANCE])) for i in (_VARIANCE, _WHITENED))
        return _WHITENED if _alike(*pair) else _VARIANCE
    return first


def _alike(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(one @ other > 0.8 * np.linalg.norm(one) * np.linalg.norm(other))


def restricted(pattern: np.ndarray, multipoles: np.ndarray) -> np.ndarray:
    return real.scale(pattern, np.isin(np.arange(KMAX + 1), multipoles).astype(np.float64))


def _disc_window(radius: float) -> np.ndarray:
    """What averaging over a disc does to each multipole, with the monopole left out."""
    x = np.cos(np.radians(radius))
    legendre = np.polynomial.legendre.legvander(x, KMAX + 1)[0]
    return np.r_[0, (legendre[:-2] - legendre[2:]) / ((2 * MULTIPOLES + 1) * (1 - x))]


def _on_whole_degrees(pattern: np.ndarray) -> np.ndarray:
    """(colatitude, longitude)."""
    alm = packing(KMAX).pack(pattern)[None]
    maps = ducc0.sht.synthesis_2d(alm=alm, spin=0, lmax=KMAX, geometry="CC", ntheta=181, nphi=360)
    return maps[0]


def best_disc(pattern: np.ndarray) -> Disc:
    windows = np.array([_disc_window(radius) for radius in _RADII.tolist()])
    means = np.array([_on_whole_degrees(real.scale(pattern, each)) for each in windows])
    scores = means / np.sqrt(windows**2 @ modes(KMAX + 1))[:, None, None]
    # A symmetric pattern has ties, which rounding must not decide. An excess wins, then the north.
    fits = np.stack([scores, -scores]) >= (1 - 1e-9) * np.abs(scores).max()
    _, size, row, lon = (int(index) for index in np.argwhere(fits)[0])
    here, opposite = means[size, row, lon], means[size, 180 - row, (lon + 180) % 360]
    return Disc(lon, 90 - row, int(_RADII[size]), float(here), float(opposite))
