"""The tasks that write chunks of maps and coefficients into the rows of FITS tables."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError
from dasksparse.formats.fits.draft import Draft
from dasksparse.formats.fits.skeletons import Skeleton, alm_row, pixels_per_row
from dasksparse.formats.packing import Packing, checked, fits_index
from dasksparse.graph import arguments
from dasksparse.graph.blocks import PART, apply, spans_of
from dasksparse.graph.chunking import chunked
from dasksparse.kernels.transforms.healpix import UNSEEN

# A task takes a whole chunk of each of up to this many fields.
_FIELDS_IN_CHUNK = 4


@dataclass(frozen=True)
class Output:
    """A file that tasks fill."""

    draft: Draft
    skeleton: Skeleton


def map_writes(sky: xr.DataArray, files: xr.Variable, real: str) -> xr.Variable:
    """A row holds every field of its file, so a task takes them all, and fewer cells if many."""
    pixels, grid, _ = arguments.map_blocks(sky)
    data = pixels.data[..., None, :] if "field" in files.dims else pixels.data
    repeat = pixels_per_row(grid.npix)
    pieces = math.ceil(data.shape[-2] / _FIELDS_IN_CHUNK)
    step = max(data.chunksize[-1] // pieces // repeat, 1) * repeat
    pixels = chunked(xr.Variable((*files.dims, PART, "cells"), data), {PART: -1, "cells": step})
    spans = spans_of(pixels.chunksizes["cells"], "cells")
    each = {"cells": (1,) * spans.size}
    return apply(_write_pixels, pixels, files, spans, core=each, real=real, repeat=repeat)


def _write_pixels(
    block: np.ndarray, files: np.ndarray, span: np.ndarray, real: str, repeat: int
) -> None:
    for index, file in np.ndenumerate(files):
        rows = block[index].reshape(block.shape[-2], -1, repeat).swapaxes(0, 1)
        stored = _narrowed(rows, real)
        stored[~np.isfinite(rows)] = UNSEEN
        with file.draft.locked() as stream:
            stream.seek(
                file.skeleton.starts[0] + span.item().start * rows.shape[1] * stored.itemsize
            )
            stream.write(stored.data)


def alm_writes(alm: xr.DataArray, files: xr.Variable, real: str) -> xr.Variable:
    tiles, _ = arguments.alm_blocks(alm)
    count = tiles.sizes["field"]
    tables = xr.Variable(
        "field", np.zeros(count, int) if "field" in files.dims else np.arange(count)
    )
    spans = {dim: spans_of(tiles.chunksizes[dim], dim) for dim in ("ell", "m")}
    each = {dim: (1,) * span.size for dim, span in spans.items()}
    inputs = (tiles, files, tables, *spans.values())
    return apply(_write_tiles, *inputs, core=each, real=real, lmax=tiles.sizes["ell"] - 1)


def _write_tiles(
    block: np.ndarray,
    files: np.ndarray,
    tables: np.ndarray,
    ell: np.ndarray,
    m: np.ndarray,
    real: str,
    lmax: int,
) -> None:
    window = ell.item(), m.item()
    if window[1].start >= window[0].stop:
        return
    files, tables = np.broadcast_arrays(files, tables)
    for index, file in np.ndenumerate(files):
        table = _tile_rows(block[index], window, np.dtype(alm_row(lmax, real)))
        with file.draft.locked() as stream:
            for rows, place in Packing(lmax, lmax).runs(*window):
                stream.seek(file.skeleton.starts[tables[index]] + rows.start * table.itemsize)
                stream.write(table[place].tobytes())


def _tile_rows(tile: np.ndarray, window: tuple[slice, slice], row: np.dtype) -> np.ndarray:
    ell0, m0 = window[0].start, window[1].start
    tile = checked("The array to export", np.tril(tile, ell0 - m0), ell0, m0, single=True)
    table = np.empty(tile.shape, row, order="F")
    table["INDEX"] = fits_index(*np.ogrid[window])
    table["REAL"], table["IMAG"] = (_narrowed(part, row["REAL"]) for part in (tile.real, tile.imag))
    return table


def _narrowed(values: np.ndarray, real: Any) -> np.ndarray:
    """A big-endian copy, if the values fit."""
    with np.errstate(over="raise"):
        try:
            return values.astype(real, order="C")
        except FloatingPointError:
            raise DasksparseError("Some values are too large for float32. Use float64.") from None
