"""A map laid out and labelled as another array is, which may be another program's."""

from typing import Any

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.errors import DasksparseError, Option
from dasksparse.formats.netcdf.grids import Cells, cells_of_array
from dasksparse.formats.pixels import Scatter
from dasksparse.model import Labels


def cells_to_match(like: Any, nside: int | None, ordering: str | None) -> Cells:
    """Return the cells of `like`, which the other two arguments may not contradict."""
    if not isinstance(like, xr.DataArray):
        raise DasksparseError(f"like must be a map, as a DataArray, not {model.describe(like)}.")
    cells = cells_of_array("like", like, ordering)
    if nside not in (None, cells.grid.nside):
        raise DasksparseError(
            f"like has nside {cells.grid.nside}, not {nside}. Leave out ", Option("nside"), "."
        )
    return cells


def labelled_like(sky: xr.DataArray, like: xr.DataArray, cells: Cells) -> xr.DataArray:
    """Return a whole-sky map at the cells of `like`, with its name, attrs and grid's labels.

    The leading dimensions, the units and the frame are those of `sky`, which the values have.
    """
    labels, pixels = Labels.of(sky).without(*set(model.CONVERGENCE) - set(like.coords)), sky.data
    if cells.dim in labels.dims:
        raise DasksparseError(f"The coefficients run along {cells.dim!r} already. Rename that.")
    if cells.ids is not None:
        _, places = Scatter("like", cells.grid.npix, 0, cells.grid.npix).place(
            like[cells.ids].values
        )
        if not np.array_equal(places, np.arange(cells.grid.npix)):
            pixels = pixels[..., places]
    attrs = {key: value for key, value in like.attrs.items() if key != "frame" or labels.frame}
    attrs |= model.attrs_of(sky, "units", "frame")
    result = xr.DataArray(pixels, labels.coords, (*labels.dims, cells.dim), like.name, attrs)
    others = [
        name
        for name, coord in like.coords.items()
        if coord.dims != (cells.dim,) and (coord.ndim or not model.describes_grid(name, coord))
    ]
    result = result.assign_coords(like.drop_vars(others).coords)
    return result.transpose(..., *(dim for dim in like.dims if dim in result.dims))
