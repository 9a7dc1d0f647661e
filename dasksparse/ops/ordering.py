"""RING and NESTED."""

from functools import lru_cache

import numpy as np
import xarray as xr

from dasksparse.graph import out_of_core, sizing
from dasksparse.graph.arguments import map_blocks
from dasksparse.graph.blocks import apply, spans_of
from dasksparse.graph.chunking import chunked
from dasksparse.kernels.transforms import healpix
from dasksparse.model import Grid


def reorder(map: xr.DataArray, ordering: str) -> xr.DataArray:
    """The same map in another ordering of its pixels, as `healpy.reorder` gives it.

    Parameters
    ----------
    map : DataArray
    ordering : {"RING", "NESTED"}
        NESTED needs an nside that is a power of two.

    Returns
    -------
    DataArray
        The map, labelled with its new ordering.

    Examples
    --------
    The RING numbers of the four pixels that make up the first base pixel:

    >>> sky = dsp.as_map(np.arange(48.0), ordering="RING")
    >>> dsp.reorder(sky, "NESTED").values[:4]
    array([13.,  5.,  4.,  0.])
    """
    pixels, grid, labels = map_blocks(map)
    target = Grid(grid.nside, ordering)
    return labels.map(in_ordering(pixels, grid, target.ordering).data, target)


def in_ordering(pixels: xr.Variable, grid: Grid, ordering: str) -> xr.Variable:
    if grid.ordering == ordering:
        return pixels
    chunks = pixels.chunksizes["cells"]
    # Ample room is asked for, since a transform in blocks may be running alongside.
    if not sizing.can_hold(pixels, 6):
        return out_of_core.reorder(pixels, grid)
    whole = chunked(pixels, {"cells": -1})
    target = Grid(grid.nside, ordering)
    gathered = apply(
        _gather,
        whole,
        spans_of(chunks, "piece"),
        core={"piece": chunks},
        dtype=pixels.dtype,
        target=target,
    )
    return xr.Variable(pixels.dims, gathered.data)


def _gather(whole: np.ndarray, span: np.ndarray, target: Grid) -> np.ndarray:
    cells = span.item()
    small = cells.stop - cells.start == target.npix
    renumber = _renumber_small if small else healpix.renumber
    return whole.take(renumber(target.nside, target.ordering, cells.start, cells.stop), axis=-1)


# The maps of an ensemble share one permutation.
_renumber_small = lru_cache(maxsize=2)(healpix.renumber)
