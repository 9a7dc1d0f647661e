"""Maps and coefficients in Zarr stores and NetCDF files: our own, and those that others wrote."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.errors import DasksparseError
from dasksparse.formats import conventions as names
from dasksparse.formats import geodesy
from dasksparse.formats.blanks import as_lazy_pixels
from dasksparse.formats.columns import choose_columns
from dasksparse.formats.lazy import Fields
from dasksparse.formats.netcdf.foreign import open_foreign, read_lazily
from dasksparse.formats.netcdf.grids import Cells, find_cells, on_whole_sky
from dasksparse.formats.stored_spectra import is_spectrum
from dasksparse.graph import arguments
from dasksparse.model import Labels
from dasksparse.store.reader import open_store

# What NetCDF leaves in a float that was never written, if the variable sets no fill value.
_NETCDF_FILL = 9.969209968386869e36


def dataset_kind(path: str, form: str) -> str:
    """Coefficients come before a map, since a store that has both made the map from them."""
    with _open(path, form) as dataset:
        if form == "store" and is_spectrum(dataset):
            return "spectrum"
        if form == "store" and "alm" not in dataset and not maps_in(dataset):
            raise _lacks(path, dataset, "map or coefficients")
        return "alm" if "alm" in dataset.data_vars else "map"


def dataset_alm(path: str, form: str) -> Fields:
    with _open(path, form) as dataset:
        if "alm" not in dataset.data_vars:
            raise _lacks(path, dataset, "coefficients")
        alm = dataset["alm"]
        if form != "store":
            alm = alm.copy(data=read_lazily(path, alm))
        tiles, labels = arguments.alm_blocks(alm)
    return Fields(path, f"{os.path.basename(path)}, variable alm", labels, tiles.shape, tiles.data)


def dataset_map(path: str, form: str, column: Any, ordering: Any) -> Fields:
    with _open(path, form) as dataset:
        return (_store_map if form == "store" else _foreign_map)(path, dataset, column, ordering)


@contextmanager
def _open(path: str, form: str) -> Iterator[xr.Dataset]:
    with open_store(path) if form == "store" else open_foreign(path, form) as dataset:
        foreign_without_alm = form != "store" and "alm" not in dataset
        if foreign_without_alm and geodesy.names_degree_and_order(dataset.dims):
            raise geodesy.coefficients_error(path, "as SHTOOLS and geodesy's programs write them")
        yield dataset


def maps_in(dataset: xr.Dataset) -> list[str]:
    """Return the names of the maps in one of our stores."""
    return sorted(str(name) for name, each in dataset.data_vars.items() if "cells" in each.dims)


def _store_map(path: str, dataset: xr.Dataset, column: Any, ordering: Any) -> Fields:
    """A map as it was saved. `column` picks among the variables, or the fields of the one map."""
    if not (held := maps_in(dataset)):
        raise _lacks(path, dataset, "map")
    # Earlier releases kept the `crs` of an input, also on a new grid.
    dataset = dataset.drop_vars(
        [k for k, c in dataset.coords.items() if "grid_mapping_name" in c.attrs]
    )
    main = "map" if "map" in held else held[0] if len(held) == 1 else None
    choices = list(column) if names.is_list(column) else [column]
    if main is None and column is None:
        raise DasksparseError(
            f"{path} holds several maps. Choose from {names.listed(held)} with ", names.COLUMN, "."
        )
    is_named = all(isinstance(choice, str) and choice in held for choice in choices)
    if main is None or is_named:
        sky, words = _store_variables(path, dataset, held, column)
    else:
        sky, words = _store_fields(path, arguments.pick(dataset, main), column)
    pixels, grid, labels = arguments.map_blocks(sky)
    names.settle_ordering(path, grid.ordering, ordering)
    source, attrs = f"{os.path.basename(path)}, {words}", model.attrs_of(sky, *model.NAMES)
    return Fields(path, source, labels, pixels.shape, pixels.data, grid, attrs=attrs)


def _store_variables(
    path: str, dataset: xr.Dataset, held: list[str], column: Any
) -> tuple[xr.DataArray, str]:
    """Return the chosen variables, along `field` if they are a list, and words for them."""
    chosen = choose_columns(path, held, column, [None] * len(held), noun="variable")
    skies = [arguments.pick(dataset, held[i]) for i in chosen.positions]
    if not chosen.many:
        return skies[0], chosen.words
    if any(sky.dims != skies[0].dims or "field" in sky.coords for sky in skies):
        raise _misfit(path, chosen.words)
    stacked = xr.concat(skies, "field", coords="minimal", compat="override", combine_attrs="drop")
    attrs = {key: names.shared([sky.attrs.get(key) for sky in skies]) for key in ("units", "frame")}
    return stacked.assign_coords(field=chosen.fields).assign_attrs(attrs), chosen.words


def _store_fields(path: str, sky: xr.DataArray, column: Any) -> tuple[xr.DataArray, str]:
    """Return the chosen fields of a map, and words for them."""
    words = f"variable {sky.name}"
    if column is None:
        return sky, words
    labelled = "field" in sky.dims or "field" in sky.coords
    titles = list(map(str, np.atleast_1d(sky["field"]))) if labelled else [str(sky.name)]
    chosen = choose_columns(path, titles, column)
    sky = sky if "field" in sky.dims else sky.expand_dims("field")
    sky = sky.isel(field=chosen.positions if chosen.many else chosen.positions[0])
    return sky, f"{words}, {chosen.words}"


def _misfit(path: str, words: str) -> DasksparseError:
    return DasksparseError(
        f"In {path}, the dimensions of {words} do not fit together as maps. Choose one variable "
        "with ",
        names.COLUMN,
        ", or rename the dimensions.",
    )


def _lacks(path: str, dataset: xr.Dataset, what: str) -> DasksparseError:
    way_out = "Give another input."
    if "alm" in dataset:
        way_out = "It has coefficients: make a map of them with synthesize."
    elif maps_in(dataset):
        way_out = "It has a map: find its coefficients with analyze."
    held = names.listed(list(dataset.data_vars)) or "none"
    return DasksparseError(f"{path} holds no {what} (its variables: {held}). {way_out}")


def _foreign_map(path: str, dataset: xr.Dataset, column: Any, ordering: Any) -> Fields:
    """Variables along a HEALPix dimension. `column` picks among the variables."""
    cells = find_cells(path, dataset, ordering)
    arrays = [
        array
        for name, array in dataset.data_vars.items()
        if cells.dim in array.dims and name != cells.ids and array.dtype.kind in "fiub"
    ]
    if not arrays:
        raise _lacks(path, dataset, f"real variable along {cells.dim!r}")
    titles, stokes = _titles(arrays)
    chosen = choose_columns(path, titles, column, stokes, noun="variable")
    arrays = [arrays[i].transpose(..., cells.dim) for i in chosen.positions]
    dims = arrays[0].dims[:-1]
    taken = {*model.CORE_DIMS, *["field"] * chosen.many}
    if any(set(array.dims[:-1]) != set(dims) for array in arrays) or taken & set(dims):
        raise _misfit(path, chosen.words)
    arrays = [array.transpose(*dims, cells.dim) for array in arrays]
    ids = read_lazily(path, dataset[cells.ids]) if cells.ids else None
    fields = [_pixels(path, dataset, array, cells, ids) for array in arrays]
    attrs = {**dataset.attrs, **arrays[0].attrs}
    frame = names.frame_of(_first(attrs, "frame", "coordsys", "coord"))
    own = chosen.labels([names.units_of(array.attrs.get("units")) for array in arrays], frame)
    leading = model.leading_coords(arrays[0], cells.dim)
    coords = {
        name: xr.Variable(each.dims, each.values, each.attrs) for name, each in leading.items()
    }
    coords |= own.coords or {}
    labels: Labels = replace(own, dims=(*own.dims, *dims), coords=coords)
    data = da.stack(fields) if chosen.many else fields[0]
    source = f"{os.path.basename(path)}, {chosen.words}"
    said = {} if chosen.many else model.attrs_of(arrays[0], *model.NAMES)
    return Fields(path, source, labels, data.shape, data, cells.grid, chosen.defaults, attrs=said)


def _titles(arrays: list[xr.DataArray]) -> tuple[list[str], list[str | None]]:
    """Return the names of the variables, and which of them are I, Q and U.

    Models call humidity and wind Q and U too. Those get lower case, which no transform takes for
    polarisation, and their temperature is not I.
    """
    titles = [str(a.name).lower() if _is_humidity_or_wind(a) else str(a.name) for a in arrays]
    stokes = [None if len(t) == 1 and t.islower() else names.stokes_of(t) for t in titles]
    return titles, stokes if {"Q", "U"} & set(stokes) else [None] * len(titles)


def _is_humidity_or_wind(array: xr.DataArray) -> bool:
    return array.name in ("Q", "U") and model.is_humidity_or_wind(array)


def _first(attrs: Mapping[Any, Any], *wanted: str) -> Any:
    return next((value for name, value in attrs.items() if names.key(name) in wanted), None)


def _pixels(
    path: str,
    dataset: xr.Dataset,
    array: xr.DataArray,
    cells: Cells,
    ids: da.Array | None,
) -> da.Array:
    stored = dataset[array.name]
    data = read_lazily(path, stored).transpose(stored.get_axis_num(array.dims))
    data = as_lazy_pixels(data, _NETCDF_FILL)
    convention = _first({**dataset.attrs, **array.attrs}, "polcconv")
    if names.turns_with_u(array.name) and names.is_iau(path, convention):
        data = -data
    return data if ids is None else on_whole_sky(path, data, ids, cells)
