"""Masks as weights of 0 or more, and their tapering towards the pixels that they hide."""

import ducc0
import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.kernels.transforms import healpix

# How far below 0 the rounding of another program may have left a weight.
_SLACK = 1e-6
_PIXELS_AT_ONCE = 2**17


def checked(mask: np.ndarray) -> np.ndarray:
    """Return a mask as float64, with its blank pixels as zeros."""
    weights = np.where(healpix.is_blank(mask) & ~np.isinf(mask), 0, mask).astype(np.float64)
    if (wrong := (weights < -_SLACK) | np.isinf(weights)).any():
        raise DasksparseError(
            f"A mask holds finite weights of 0 or more, but this one holds {weights[wrong][0]:g}. "
            "Clip it, or set such pixels to 0."
        )
    return np.maximum(weights, 0, out=weights)


def shared(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the one mask of the two components of a field."""
    if not np.array_equal(first, second):
        raise DasksparseError(
            "The two parts of a field with spin, such as Q and U, need the same mask, and theirs "
            "differ. Give both the lesser of the two, or their mean."
        )
    return first


def weighted(*blocks: np.ndarray) -> np.ndarray:
    """Return a scalar (…, pixel), or two components as (…, 2, pixel), times the last of `blocks`.

    A blank pixel becomes 0 where its weight is 0, and otherwise NaN.
    """
    *components, weights = np.broadcast_arrays(*blocks)
    out = np.empty((*weights.shape[:-1], len(components), weights.shape[-1]))
    for pixels, product in zip(components, np.moveaxis(out, -2, 0), strict=True):
        if healpix.count_blanks(pixels):
            pixels = np.where(healpix.is_blank(pixels), np.where(weights > 0, np.nan, 0), pixels)
        np.multiply(pixels, weights, out=product)
    return out if len(components) == 2 else out[..., 0, :]


def seen_bits(weights: np.ndarray, length: int) -> np.ndarray:
    """Return where a chunk is above 0, as one row of this many bytes."""
    bits = np.zeros((*weights.shape[:-1], 1, length), np.uint8)
    packed = np.packbits(weights > 0, axis=-1, bitorder="little")
    bits[..., 0, : packed.shape[-1]] = packed
    return bits


def rim(bits: np.ndarray, cells: slice, chunk: int, nside: int, ordering: str) -> np.ndarray:
    """Return the hidden pixels among `cells` that touch a seen one.

    bits: the `seen_bits` of the whole mask, with a row for each `chunk` pixels.
    """

    def is_seen(pixels: np.ndarray) -> np.ndarray:
        row, place = np.divmod(pixels, chunk)
        return (bits[row, place >> 3] >> (place & 7) & 1).astype(bool)

    base, found = ducc0.healpix.Healpix_Base(nside, ordering[:4]), []
    for start in range(cells.start, cells.stop, _PIXELS_AT_ONCE):
        pixels = np.arange(start, min(start + _PIXELS_AT_ONCE, cells.stop))
        hidden = pixels[~is_seen(pixels)]
        around = base.neighbors(hidden) if hidden.size else np.empty((0, 8), np.int64)
        found.append(hidden[(is_seen(around) & (around >= 0)).any(-1)])
    return np.concatenate(found)


def tapered(
    weights: np.ndarray, rim: np.ndarray, cells: slice, radius: float, nside: int, ordering: str
) -> np.ndarray:
    """Return the weights of `cells` times x − sin(2πx)/2π.

    x is the chord to the nearest pixel of the rim, over that of `radius`, and at most 1.
    """
    from scipy.spatial import KDTree

    seen = np.flatnonzero(weights)
    if not seen.size or not rim.size:
        return weights
    base, chord = ducc0.healpix.Healpix_Base(nside, ordering[:4]), 2 * np.sin(radius / 2)
    # Boxes that are not shrunk to the points are much quicker to search from far off a curve.
    tree = KDTree(base.pix2vec(rim), 64, compact_nodes=False, balanced_tree=False)
    distance, _ = tree.query(base.pix2vec(cells.start + seen), distance_upper_bound=chord)
    near = distance < chord
    x, out = distance[near] / chord, weights.copy()
    out[seen[near]] *= x - np.sin(2 * np.pi * x) / (2 * np.pi)
    return out
