"""The ordering that a map's coordinates state, and the refusal of a map that mixes two.

xarray adds a RING map to a NESTED one without a word. So each of our maps has coordinates that mark
its ordering, and the sum gives itself away by having the marks of both.
"""

from typing import Any

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError, warn

# These are zeros along `cells`, so that a map's mean has none.
CELL_MARKS = {"RING": "in_ring_order", "NESTED": "in_nested_order"}
# Scalars of 1, for users to read. Maps stored by 0.1.0 have just these, and there they are int8.
SCALAR_MARKS = {"RING": "healpix_ring", "NESTED": "healpix_nested"}
SPELLINGS = {"RING": "RING", "NEST": "NESTED", "NESTED": "NESTED"}
# What programs call the dimension of pixels, in lower case and without punctuation.
CELL_DIMS = ("cell", "cells", "cellids", "ncells", "pix", "pixel", "pixels", "ipix", "healpixindex")


def marked_ordering(sky: xr.DataArray) -> str | None:
    """Return the ordering that the map's coordinates tell of, and refuse a mixture of two."""
    _check_one_cell_dim(sky)
    coords = sky.coords.variables
    # What `isel(cells=0)` leaves of a mark says nothing of the other pixels.
    found = {key for key, name in CELL_MARKS.items() if name in coords and coords[name].ndim}
    scalars = {key: coords[name] for key, name in SCALAR_MARKS.items() if name in coords}
    found |= {key for key, mark in scalars.items() if mark.dtype != np.uint8}
    found |= _stated_orderings(sky)
    # The attr may have come with a mere number, which leaves its scalar mark too.
    attr = SPELLINGS.get(str(sky.attrs.get("ordering")).upper())
    if len(found) > 1 or (cell_mark(sky) and found and attr not in (None, *found, *scalars)):
        raise DasksparseError(
            "This mixes RING and NESTED maps, whose pixels do not match. Bring them to one "
            "ordering with reorder, or with synthesize(alm, like=...), before you combine them. "
            "If one is just a number, such as a mean, use float() of it."
        )
    ordering = next(iter(found), None)
    if ordering and len(scalars) == 1 and "nside" in sky.attrs and "ordering" not in sky.attrs:
        warn(
            f"This {ordering} map has lost its attr `ordering`, as when xarray combines it with an "
            "array that states another. If that mixes RING and NESTED pixels, use as_map and "
            f"reorder first. If not, assign_attrs(ordering={ordering!r}) ends this warning."
        )
    return ordering


def cell_mark(sky: xr.DataArray) -> str | None:
    """Return the name of the mark that we put beside `cell_ids`, if the map has just one."""
    names = [name for name in CELL_MARKS.values() if name in sky.coords]
    return names[0] if len(names) == 1 else None


def decoded_grid(index: Any) -> dict[str, Any]:
    """Return the attrs that xdggs moves from the cell ids into their index, if it is one of its."""
    return index.grid_info.to_dict() if hasattr(index, "grid_info") else {}


def _stated_orderings(sky: xr.DataArray) -> set[str]:
    """Return the orderings that the map's coordinates state in the terms of CF, ICON or xdggs."""
    holders = [decoded_grid(index) for index in sky.xindexes.values()]
    for coord in sky.coords.variables.values():
        if coord.ndim or "grid_mapping_name" in coord.attrs:
            holders.append(coord.attrs)
    stated = (
        str(attrs.get("indexing_scheme", attrs.get("healpix_order"))).upper()
        for attrs in holders
        if attrs.get("grid_mapping_name", attrs.get("grid_name")) == "healpix"
    )
    return {SPELLINGS[each] for each in stated if each in SPELLINGS}


def _check_one_cell_dim(sky: xr.DataArray) -> None:
    """Refuse what xarray makes of our map and one whose pixels run along another dimension."""
    has_crs = has_grid_mapping(sky)
    for dim in set(sky.dims) - {"cells"} if "cells" in sky.dims else ():
        is_named = str(dim).lower().replace("_", "") in CELL_DIMS
        is_as_long = sky.sizes[dim] == sky.sizes["cells"]
        if dim == "cell" or (is_named and is_as_long) or (has_crs and (is_named or is_as_long)):
            raise DasksparseError(
                f"This runs along both {dim!r} and 'cells', as when another program's map is "
                "combined with ours and every pixel meets every other. Use as_map on that map "
                f"first, or make ours with synthesize(alm, like=...). If {dim!r} is not of "
                "pixels, rename it."
            )


def has_grid_mapping(sky: xr.DataArray) -> bool:
    """Return whether the map has a coordinate such as CF's `crs`."""
    return any("grid_mapping_name" in coord.attrs for coord in sky.coords.variables.values())
