"""The variance of a map in discs, and the dipole of that variance (Akrami et al. 2014).

In RING order a disc is a few dozen runs of pixels, and the sum over a run is the difference of two
running sums. These restart every few pixels, so that single precision loses nothing to them.
"""

from typing import NamedTuple

import ducc0
import numpy as np
from scipy import sparse

from dasksparse.errors import DasksparseError
from dasksparse.kernels.transforms import healpix

_RADIUS = np.radians(8)
CENTRES_NSIDE = 16
COUNT = 12 * CENTRES_NSIDE**2
# A disc counts if more than this share of it is seen.
_LEAST_SEEN = 0.1
_FEWEST = 12
_STRETCH = 48
# A mean of this many standard deviations would cost the variance digits, so it is taken out.
_FAR_OFFSET = 2


class Discs(NamedTuple):
    """The discs that are seen well enough."""

    kept: np.ndarray  # which of the COUNT they are
    centres: np.ndarray  # (disc, 3)
    differences: sparse.csr_array  # (disc, pixel): it turns running sums into sums over discs
    seen: np.ndarray  # the sum of the weights in each
    sample: np.ndarray  # a few seen pixels

    @classmethod
    def behind(cls, weights: np.ndarray, nside: int) -> "Discs":
        centres = healpix.unit_vectors(CENTRES_NSIDE, "RING", 0, COUNT)
        differences = _differences(centres, nside)
        both = np.column_stack([weights, np.ones(weights.size)])
        seen, size = (differences @ _accumulate(both)).T
        kept = seen > _LEAST_SEEN * size
        if kept.sum() < _FEWEST:
            raise DasksparseError(
                f"variance_dipole needs {_FEWEST} discs of radius 8° that are more than a tenth "
                f"seen, and the mask leaves {kept.sum()}. Leave it out of the statistics."
            )
        sample = np.flatnonzero(weights)[:: np.count_nonzero(weights) // 256 + 1]
        return cls(kept, centres[kept], differences[kept], seen[kept], sample)

    def variances(self, maps: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted variance (sky, disc) of maps (pixel, sky). It overwrites the maps."""
        sample = maps[self.sample]
        offsets = sample.mean(0)
        if (far := np.abs(offsets) > _FAR_OFFSET * sample.std(0)).any():
            maps -= np.where(far, offsets, 0)
        weighted = maps * weights[:, None]
        squares = np.multiply(maps, weighted, out=maps)
        first, second = (self.differences @ _accumulate(each) for each in (weighted, squares))
        return second.T / self.seen - (first.T / self.seen) ** 2


def _stretch(npix: int) -> int:
    return int(np.gcd(npix, _STRETCH))


def _accumulate(values: np.ndarray) -> np.ndarray:
    """Turn (pixel, sky) into running sums within each stretch, in place."""
    stretches = values.reshape(-1, _stretch(len(values)), values.shape[1])
    for step in range(1, stretches.shape[1]):  # Several times quicker than np.cumsum.
        stretches[:, step] += stretches[:, step - 1]
    return values


def _differences(centres: np.ndarray, nside: int) -> sparse.csr_array:
    grid, npix = ducc0.healpix.Healpix_Base(nside, "RING"), 12 * nside**2
    runs = [grid.query_disc(centre, _RADIUS) for centre in ducc0.healpix.vec2ang(centres)]
    disc = np.repeat(np.arange(len(runs)), [len(each) for each in runs])
    (start, stop), size = np.concatenate(runs).astype(np.int64).T, _stretch(npix)
    # A run adds the running sum at its last pixel, and at the end of each stretch that it leaves.
    left = (stop - 1) // size - start // size
    steps = np.arange(left.sum()) - np.repeat(left.cumsum() - left, left)
    ends = (np.repeat(start // size, left) + steps + 1) * size - 1
    # It takes away that of the pixel before it, unless it starts a stretch.
    inside = start % size > 0
    rows = np.concatenate([disc, np.repeat(disc, left), disc[inside]]).astype(np.int32)
    columns = np.concatenate([stop - 1, ends, start[inside] - 1]).astype(np.int32)
    signs = np.repeat(np.array([1, -1], np.float32), [disc.size + ends.size, inside.sum()])
    return sparse.csr_array((signs, (rows, columns)), (len(runs), npix))


def on_all(variances: np.ndarray, kept: np.ndarray, unit: float) -> np.ndarray:
    """Variances (sky, disc) in the square of `unit`, as plain values on all COUNT discs."""
    values = np.full((len(variances), COUNT), np.nan)
    values[:, kept] = variances
    return values * unit**2


class Reference(NamedTuple):
    """The mean and the variance of each disc's variance, over skies of the null."""

    mean: np.ndarray
    variance: np.ndarray

    def without(self, variances: np.ndarray, count: int) -> "Reference":
        """For each of these skies (sky, disc) among its `count`, the reference of the others.

        A sky that was compared with itself would look less unusual than the observed one.
        """
        others, excess = count - 1, variances - self.mean
        squares = count * (self.variance - excess**2 / others)
        return Reference(self.mean - excess / others, squares / others)


def dipoles(variances: np.ndarray, centres: np.ndarray, reference: Reference) -> np.ndarray:
    """The dipole (sky, 3) of variance/mean − 1, fitted with a monopole at inverse variance."""
    basis = np.column_stack([np.ones(len(centres)), centres])
    products = (basis[:, :, None] * basis[:, None]).reshape(-1, 16)
    weights = reference.mean**2 / reference.variance
    matrix = (weights @ products).reshape(-1, 4, 4)
    right = (weights * (variances / reference.mean - 1)) @ basis
    return np.linalg.solve(matrix, right[..., None])[:, 1:, 0]
