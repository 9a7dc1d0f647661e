"""Independent Gaussian noise in each pixel.

Each field has a stream of its own, in which a realization has one word for every two RING pixels.
So the noise of a pixel depends on the seed, the realization, the field and the pixel alone.
"""

import zlib

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.kernels.compiled import library
from dasksparse.kernels.random_fields import draws
from dasksparse.kernels.transforms import healpix


def added(
    maps: np.ndarray,
    sigma: np.ndarray,
    realizations: np.ndarray,
    fields: np.ndarray,
    span: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Return a block (…, cells) of RING maps, whose place is `span`, plus their noise."""
    maps, sigma = (np.require(each, np.float64, ["C", "A"]) for each in (maps, sigma))
    sigma, noisy = np.broadcast_to(sigma, maps.shape), np.empty(maps.shape)
    first, count, step = span.item().start, maps.shape[-1], sigma.strides[-1] // sigma.itemsize
    origins = {int(each): draws.Words(seed, int(each), draws.PIXELS).origin for each in fields.flat}
    rows = (library.addresses(each, maps.ndim - 1) for each in (maps, sigma, noisy))
    for field, number, *places in np.broadcast(fields, realizations, *rows):
        sky, levels, out = map(int, places)
        library.load().add_noise(origins[field], int(number), first, count, sky, levels, step, out)
    return noisy


def checked_sigma(sigma: np.ndarray) -> np.ndarray:
    """Return standard deviations in double precision, with NaN for blanks."""
    return _not_negative("The pixel noise is a standard deviation", sigma)


def _not_negative(rule: str, values: np.ndarray) -> np.ndarray:
    if healpix.count_blanks(values) or values.dtype != np.float64:
        values = np.where(healpix.is_blank(values), np.float64(np.nan), values)
    if (values < 0).any():
        raise DasksparseError(
            f"{rule}, so it is 0 or more, but its map holds {np.nanmin(values):g}. Check the "
            "column. For pixels that are not observed, give NaN or UNSEEN."
        )
    return values


def checksums(sigma: np.ndarray) -> np.ndarray:
    """Return a number (…, 1) for each map of a block. It is blind to the last digits."""
    rows = np.nan_to_num(sigma, nan=-1).astype("<f4").reshape(-1, sigma.shape[-1])
    return np.reshape([float(zlib.crc32(row.tobytes())) for row in rows], (*sigma.shape[:-1], 1))


def hit_sums(hits: np.ndarray) -> np.ndarray:
    """Return the sum of the hits and the number of pixels that have any, as (…, 2)."""
    hits = _not_negative("A hit count is a number of samples", hits)
    return np.stack([np.nansum(hits, -1), np.sum(hits > 0, -1)], -1)


def mean_hits(sums: np.ndarray) -> np.ndarray:
    """Return the mean over the pixels with hits, from the `hit_sums` of all blocks end to end."""
    total, count = sums[..., ::2].sum(-1), sums[..., 1::2].sum(-1)
    if not count.all():
        raise DasksparseError("The map of hits is 0 or blank everywhere. Check the column.")
    return np.asarray(total / count)


def from_hits(hits: np.ndarray, mean: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return level · √(mean/hits), with NaN where there are no hits."""
    seen = np.where((hits > 0) & ~healpix.is_blank(hits), hits, np.float64(np.nan))
    return np.asarray(level * np.sqrt(mean))[..., None] / np.sqrt(seen)
