"""Independent Gaussian noise in each pixel.

Each field has a stream of its own, in which a realization has one word for every two RING pixels.
So the noise of a pixel depends on the seed, the realization, the field and the pixel alone.
"""

import zlib

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.kernels.random_fields import draws
from dasksparse.kernels.transforms import healpix


def normals(seed: int, field: int, realization: int, cells: slice) -> np.ndarray:
    """Return the standard normal deviates of these RING pixels."""
    stream, first = draws.Words(seed, field, draws.PIXELS), cells.start // 2
    (values,) = stream.normals(np.array([realization]), first, (cells.stop + 1) // 2)
    values *= np.sqrt(2)
    return values[cells.start % 2 :][: cells.stop - cells.start]


def added(
    maps: np.ndarray,
    sigma: np.ndarray,
    realizations: np.ndarray,
    fields: np.ndarray,
    span: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Return a block (…, cells) of RING maps, whose place is `span`, plus their noise."""
    lead, noisy = maps.shape[:-1], np.empty(maps.shape)
    sigma = np.broadcast_to(sigma, maps.shape)
    realizations, fields = np.broadcast_to(realizations, lead), np.broadcast_to(fields, lead)
    for index in np.ndindex(lead):
        noise = normals(seed, int(fields[index]), int(realizations[index]), span.item())
        noise *= sigma[index]
        np.add(maps[index], noise, out=noisy[index])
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
