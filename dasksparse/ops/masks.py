"""Masks: maps of weights, from 0 (hidden) to 1 (seen)."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError
from dasksparse.formats.conventions import frame_of
from dasksparse.graph.arguments import map_blocks
from dasksparse.graph.blocks import apply
from dasksparse.kernels.shrinkage import inpainting
from dasksparse.kernels.transforms import healpix
from dasksparse.model import Grid, Labels
from dasksparse.ops import matching, regridding


def on_grid(
    mask: Any, grid: Grid, sky: Labels, check: Any = inpainting.checked_weights
) -> xr.DataArray:
    """The weights of the pixels of `grid`. One that covers several takes their least weight."""
    try:
        values, own, labels = map_blocks(mask)
    except DasksparseError as error:
        raise DasksparseError("The mask is not a whole-sky map. ", *error.parts) from None
    if sky.frame and labels.frame and frame_of(sky.frame) != frame_of(labels.frame):
        raise DasksparseError(
            f"The map is in the {sky.frame} frame and the mask in the {labels.frame} frame. "
            f"Use rotate(mask, frame={sky.frame!r}, method='pixel')."
        )
    if not regridding.can_convert(own, grid):
        raise DasksparseError(
            f"The mask has nside {own.nside} and the map {grid.nside}, and only powers of two "
            f"convert. Give a mask of nside {grid.nside}."
        )
    weights = apply(check, values, core=["cells"])
    least = partial(regridding.reduced, how=np.min)
    return labels.map(regridding.regridded(weights, own, grid, least).data, grid)


def hidden(sky: xr.DataArray, mask: xr.DataArray | None) -> xr.DataArray:
    """The map, blank where the mask, if any, is 0."""
    return sky if mask is None else _combined(_hide, sky, mask)


def weighted(sky: xr.DataArray, mask: xr.DataArray | None) -> xr.DataArray:
    """The map times the mask, if any. A blank pixel becomes 0 where the mask is 0."""
    return sky if mask is None else _combined(_weigh, sky, mask)


def without_blanks(sky: xr.DataArray, mask: Any) -> xr.DataArray:
    """For each field of the map, the mask, if any, with that field's blank pixels hidden too."""
    if mask is None:
        pixels, grid, labels = map_blocks(sky)
        seen = apply(inpainting.without_blanks, pixels, core=["cells"], weights=1.0)
        return labels.map(seen.data, grid)
    return _combined(inpainting.without_blanks, sky, mask)


def _combined(kernel: Any, sky: xr.DataArray, mask: Any) -> xr.DataArray:
    pixels, grid, labels = map_blocks(sky)
    weights = on_grid(mask, grid, labels)
    matched, labels = matching.matched_to_map("The mask", weights, pixels, labels)
    result = apply(kernel, pixels, matched, core=["cells"])
    return labels.map(result.transpose(*labels.dims, ...).data, grid)


def _hide(pixels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.where(weights > 0, pixels, np.float64(np.nan))


def _weigh(pixels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if not healpix.count_blanks(pixels):
        return pixels * weights
    known = np.where(healpix.is_blank(pixels), np.nan, pixels)
    return np.where(weights > 0, known * weights, 0)
