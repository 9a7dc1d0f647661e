"""From the labelled arrays that users give to checked Dask blocks."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dasksparse import model, orderings
from dasksparse.errors import DasksparseError, warn
from dasksparse.graph.blocks import apply, lazy, spans_of
from dasksparse.graph.chunking import chunked, layout_of
from dasksparse.model import Grid, Labels


def pick(obj: Any, name: str) -> Any:
    """The variable `name` of a Dataset that has it, or else `obj` itself."""
    obj = obj[name] if isinstance(obj, xr.Dataset) and name in obj else obj
    # Beside coefficients, whose `field` is T, E, B, a stored map runs along `stokes`.
    if not isinstance(obj, xr.DataArray) or "stokes" not in obj.coords:
        return obj
    # A selection from such a Dataset leaves its label on both, though it belongs to just one.
    other = "field" if "cells" in obj.dims else "stokes"
    if {"field", "stokes"} <= set(obj.coords) and other not in obj.dims:
        obj = obj.drop_vars(other)
    return obj if "field" in obj.coords else obj.rename(stokes="field")


def _from_zero(obj: xr.DataArray, dim: str, size: int | None = None) -> xr.DataArray:
    """Run `dim` over 0, 1, 2, …, with zeros for the entries that a selection left out."""
    if dim not in obj.coords:
        obj = obj.assign_coords({dim: np.arange(obj.sizes[dim])})
    index = obj.coords.variables[dim].values
    whole = (
        index.dtype.kind in "iuf" and index.size and (index >= 0).all() and not (index % 1).any()
    )
    if not whole or np.unique(index).size < index.size:
        raise DasksparseError(
            f"The {dim} coordinate must hold distinct whole numbers from 0 up, not {index}."
        )
    wanted = np.arange(model.check_lmax(index.max()) + 1 if size is None else size)
    if np.array_equal(index, wanted):
        return obj
    return obj.reindex({dim: wanted}, fill_value=0)


def _restore(obj: xr.DataArray, dims: Sequence[str]) -> xr.DataArray:
    """Give back the dimensions that `sel(ell=200)` and the like turned into scalars."""
    lost = [dim for dim in dims if dim not in obj.dims and dim in obj.coords and not obj[dim].ndim]
    return obj.expand_dims(lost) if lost else obj


def _ending_in(variable: xr.Variable, *dims: str) -> xr.Variable:
    return variable if variable.dims[-len(dims) :] == dims else variable.transpose(..., *dims)


def check_not_empty(obj: xr.DataArray | xr.Dataset) -> None:
    for dim, size in obj.sizes.items():
        if not size:
            raise DasksparseError(f"The dimension {dim!r} is empty. Check the selection.")


def tiled(alm: Any) -> da.Array:
    """Coefficients as a square (…, ell, m) array in tiles. Degrees that are absent are zeros."""
    alm = pick(alm, "alm")
    if isinstance(alm, xr.DataArray):
        alm = _restore(alm, ["ell", "m"])
    if not isinstance(alm, xr.DataArray) or not {"ell", "m"} <= set(alm.dims):
        raise DasksparseError(
            "Expected coefficients, a DataArray with 'ell' and 'm' dimensions, but got "
            f"{model.describe(alm)}. Make them with analyze(map), open_alm(path) or "
            "from_healpy(array)."
        )
    check_not_empty(alm)
    alm = _from_zero(alm, "ell")
    variable = _ending_in(_from_zero(alm, "m", alm.sizes["ell"]).variable, "ell", "m")
    return lazy(variable if variable.dtype == np.complex128 else variable.astype(np.complex128))


def alm_blocks(alm: Any) -> tuple[xr.Variable, Labels]:
    """The tiles of coefficients, and their labels."""
    data, labels = tiled(alm), Labels.of(pick(alm, "alm"))
    return xr.Variable((*labels.dims, "ell", "m"), data), labels


def degree_blocks(values: xr.DataArray) -> tuple[xr.Variable, Labels]:
    """Values (…, ell) with all degrees in each block, and their labels."""
    check_not_empty(values)
    variable = _from_zero(values, "ell").variable.transpose(..., "ell").astype(np.float64)
    return xr.Variable(variable.dims, lazy(variable)), Labels.of(values)


def map_blocks(sky: Any) -> tuple[xr.Variable, Grid, Labels]:
    """The chunks of a map, its grid and its labels."""
    sky = pick(sky, "map")
    grid = model.grid_of(sky)
    check_not_empty(sky)
    if dim := next((dim for dim in ("ell", "m") if dim in sky.dims), None):
        raise DasksparseError(f"Maps cannot run along {dim!r}, which coefficients do. Rename it.")
    variable = _ending_in(sky.variable, "cells")
    pixels = xr.Variable(variable.dims, lazy(variable))
    name = next((name for name in ("cell_ids", "cells") if name in sky.coords), None)
    if not name and (mark := orderings.cell_mark(sky)):
        warn(
            "The map has lost its cell_ids, as when xarray combines two maps whose cells are in "
            "different orders. Their pixels then do not match: sortby('cell_ids') first. If it "
            f"went for another reason, drop {mark} too."
        )
    if name and not model.has_own_cell_ids(sky):
        ids = chunked(sky[name].variable.to_base_variable(), layout_of(pixels))
        pixels = apply(
            _check_ids,
            pixels,
            ids,
            spans_of(pixels.chunksizes["cells"], "cells"),
            core=["cells"],
            dtype=pixels.dtype,
        )
    return pixels, grid, Labels.of(sky)


def _check_ids(pixels: np.ndarray, ids: np.ndarray, span: np.ndarray) -> np.ndarray:
    if not np.array_equal(ids, np.arange(span.item().start, span.item().stop)):
        raise DasksparseError(
            "The map's cells are not in the order 0, 1, 2, … Sort them with sortby('cell_ids')."
        )
    return pixels
