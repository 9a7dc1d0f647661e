"""Maps and coefficients in Zarr stores and NetCDF files: our own, and those that others wrote."""

import os
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from dasksparse import model
from dasksparse.errors import DasksparseError, MissingInputError
from dasksparse.io import conventions as names
from dasksparse.io.cells import Cells, find_cells, on_whole_sky
from dasksparse.io.columns import choose_columns
from dasksparse.io.fields import Fields
from dasksparse.io.files import File
from dasksparse.io.store import open_store
from dasksparse.model import Labels
from dasksparse.runtime import blocks, files
from dasksparse.runtime.budget import Budget

# What NetCDF leaves in a float that was never written, if the variable sets no fill value.
_NETCDF_FILL = 9.969209968386869e36


def dataset_kind(path: str, form: str) -> str:
    """Coefficients come before a map, since a store that has both made the map from them."""
    dataset = open_store(path) if form == "store" else _open_foreign(path, form)
    if "alm" in dataset.data_vars:
        return "alm"
    if form == "store" and "map" not in dataset:
        raise _lacks(path, dataset, "a map nor coefficients", "neither")
    return "map"


def dataset_alm(path: str, form: str) -> Fields:
    dataset = open_store(path) if form == "store" else _open_foreign(path, form)
    if "alm" not in dataset.data_vars:
        raise _lacks(path, dataset, "coefficients", "no")
    alm = dataset["alm"]
    if form != "store":
        alm = alm.copy(data=_lazy(path, alm, alm.dims))
    tiles, labels = blocks.alm_blocks(alm)
    return Fields(path, f"{os.path.basename(path)}, variable alm", labels, tiles.shape, tiles.data)


def store_map(path: str, column: Any, ordering: Any) -> Fields:
    """The map as it was saved. `column` picks along its `field` dimension."""
    dataset = open_store(path)
    if "map" not in dataset:
        raise _lacks(path, dataset, "map", "no")
    sky, words = dataset["map"], "variable map"
    if column is not None and not (isinstance(column, str) and column == "map"):
        labelled = "field" in sky.dims or "field" in sky.coords
        titles = np.atleast_1d(sky["field"]).astype(str).tolist() if labelled else ["map"]
        chosen = choose_columns(path, titles, column)
        sky = sky if "field" in sky.dims else sky.expand_dims("field")
        sky = sky.isel(field=chosen.positions if chosen.many else chosen.positions[0])
        words += f", {chosen.words}"
    pixels, grid, labels = blocks.map_blocks(sky)
    names.settle_ordering(path, grid.ordering, ordering)
    source = f"{os.path.basename(path)}, {words}"
    return Fields(path, source, labels, pixels.shape, pixels.data, grid)


def _lacks(path: str, dataset: xr.Dataset, what: str, none: str) -> DasksparseError:
    way_out = "Give another input."
    if "alm" in dataset:
        way_out = "It has coefficients: make a map of them with synthesize."
    elif "map" in dataset:
        way_out = "It has a map: find its coefficients with analyze."
    held = names.listed(list(dataset.data_vars)) or "none"
    return DasksparseError(f"{path} holds {none} {what} (its variables: {held}). {way_out}")


def foreign_map(path: str, form: str, column: Any, ordering: Any) -> Fields:
    """Variables along a HEALPix dimension. `column` picks among the variables."""
    dataset = _open_foreign(path, form)
    cells = find_cells(path, dataset, ordering)
    arrays = [
        array
        for name, array in dataset.data_vars.items()
        if cells.dim in array.dims and name != cells.ids and array.dtype.kind in "fiub"
    ]
    if not arrays:
        raise _lacks(path, dataset, f"real variable along {cells.dim!r}", "no")
    titles = [str(array.name) for array in arrays]
    # In weather data, q and u are humidity and wind.
    stokes = [None if len(t) == 1 and t.islower() else names.stokes_of(t) for t in titles]
    chosen = choose_columns(path, titles, column, stokes, noun="variable")
    arrays = [arrays[i].transpose(..., cells.dim) for i in chosen.positions]
    dims = arrays[0].dims[:-1]
    taken = {*model.CORE_DIMS, *["field"] * chosen.many}
    if any(array.dims[:-1] != dims for array in arrays) or taken & set(dims):
        raise DasksparseError(
            f"In {path}, the dimensions of {chosen.words} do not fit together as maps. Choose "
            f"one variable with {names.COLUMN}, or rename the dimensions."
        )
    ids = _lazy(path, dataset[cells.ids], [cells.dim]) if cells.ids else None
    fields = [
        _pixels(path, form, dataset, array, cells, ids, is_u=label == "U")
        for array, label in zip(arrays, chosen.stokes, strict=True)
    ]
    attrs = {**dataset.attrs, **arrays[0].attrs}
    frame = names.frame_of(_first(attrs, "frame", "coordsys", "coord"))
    own = chosen.labels([names.units_of(array.attrs.get("units")) for array in arrays], frame)
    coords = {**_leading_coords(arrays[0], cells), **(own.coords or {})}
    labels: Labels = replace(own, dims=(*own.dims, *dims), coords=coords)
    data = da.stack(fields) if chosen.many else fields[0]
    source = f"{os.path.basename(path)}, {chosen.words}"
    return Fields(path, source, labels, data.shape, data, cells.grid)


def _first(attrs: Mapping[Any, Any], *wanted: str) -> Any:
    return next((value for name, value in attrs.items() if names.key(name) in wanted), None)


def _leading_coords(array: xr.DataArray, cells: Cells) -> dict[Hashable, xr.Variable]:
    return {
        name: xr.Variable(coord.dims, coord.values, coord.attrs)
        for name, coord in array.coords.items()
        if cells.dim not in coord.dims and "grid_mapping_name" not in coord.attrs
    }


def _pixels(
    path: str,
    form: str,
    dataset: xr.Dataset,
    array: xr.DataArray,
    cells: Cells,
    ids: da.Array | None,
    *,
    is_u: bool,
) -> da.Array:
    data = _lazy(path, dataset[array.name], array.dims)
    meta = np.empty((0,) * data.ndim, names.pixel_type(data.dtype))
    data = data.map_blocks(names.as_pixels, _NETCDF_FILL if form == "netcdf" else None, meta=meta)
    if is_u and names.is_iau(path, _first({**dataset.attrs, **array.attrs}, "polcconv")):
        data = -data
    return data if ids is None else on_whole_sky(path, data, ids, cells)


def _lazy(path: str, array: xr.DataArray, dims: Any) -> da.Array:
    """An array read in whole stored chunks, under a name that changes when the files do."""
    stored = [array.encoding.get("preferred_chunks", {}).get(dim, 1) for dim in array.dims]
    chunks = da.core.normalize_chunks(
        "auto", array.shape, model.CHUNK_BYTES, array.dtype, previous_chunks=stored
    )
    if (size := np.prod(stored, dtype=float) * array.dtype.itemsize) > model.CHUNK_BYTES:
        chunks = da.core.normalize_chunks(tuple(stored), array.shape)
        Budget.current().require(
            f"Reading the chunks of {path}",
            3 * size,
            int(array.size * array.dtype.itemsize // size),
        )
    name = f"open-{tokenize(path, array.name, chunks, _fingerprint(path, array))}"
    data = da.from_array(
        _Guarded(path, array.variable),
        chunks,
        name=name,
        meta=np.empty((0,) * array.ndim, array.dtype),
    )
    return data.transpose([array.dims.index(dim) for dim in dims])


class _Guarded:
    """A variable that is still on disk, whose damage shows as our own error."""

    def __init__(self, path: str, variable: xr.Variable) -> None:
        self.path, self.variable = path, variable
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, window: Any) -> np.ndarray:
        try:
            return self.variable[window].values
        except (OSError, RuntimeError, ValueError, EOFError) as error:
            raise DasksparseError(
                f"Cannot read the data of {self.path} ({error}). Copy it again."
            ) from error


def _fingerprint(path: str, array: xr.DataArray) -> Any:
    if os.path.isfile(path):
        return repr(File.at(path))
    objects = files.filesystem(path).find(f"{path}/{array.name}", detail=True)
    facts = ("size", "mtime", "ETag", "LastModified", "updated")
    return sorted((name, [str(info.get(f)) for f in facts]) for name, info in objects.items())


def _open_foreign(path: str, form: str) -> xr.Dataset:
    """A dataset with nothing loaded, not even the index of its cells."""
    if not files.exists(path):
        raise MissingInputError(f"{path} does not exist. Check the path.")
    engine = "zarr" if form == "zarr" else "h5netcdf" if _is_hdf5(path) else "scipy"
    try:
        with warnings.catch_warnings(action="ignore"):
            raw = xr.open_dataset(
                path, engine=engine, decode_cf=False, cache=False, create_default_indexes=False
            )
            if form == "zarr" and files.exists(f"{path}/.zgroup"):
                _keep_zeros(raw)
            return _decoded(raw)
    except (OSError, ValueError, KeyError, TypeError, IndexError, ImportError) as error:
        what = "a Zarr group" if form == "zarr" else "a NetCDF file"
        hint = "For the files in a directory, give a glob. A file at a URL must be downloaded."
        raise DasksparseError(
            f"{path} is not {what} that xarray can read ({names.shown(error, 120)}). "
            f"{hint if form == 'zarr' else 'Copy it again, or save the map as FITS or .npy.'}"
        ) from error


def _is_hdf5(path: str) -> bool:
    with open(path, "rb") as stream:
        return stream.read(4) == b"\x89HDF"


def _keep_zeros(raw: xr.Dataset) -> None:
    """Zarr format 2 fills with 0 by default, which xarray would take to mean that 0 is missing."""
    for variable in raw.variables.values():
        if np.array_equal(variable.attrs.get("_FillValue", 1), 0):
            del variable.attrs["_FillValue"]


def _decoded(raw: xr.Dataset) -> xr.Dataset:
    """Apply fill values and packing, and decode the dates that NumPy can hold."""
    decoded = {}
    for name, variable in raw.variables.items():
        alone = xr.Dataset({"values": variable})
        try:
            dates = name in raw.coords
            decoded[name] = xr.decode_cf(
                alone, decode_times=dates, decode_timedelta=False, decode_coords=False
            )
        except (ValueError, ImportError):
            decoded[name] = xr.decode_cf(alone, decode_times=False, decode_coords=False)
    holders = [raw.attrs, *(variable.attrs for variable in raw.variables.values())]
    listed = (attrs.get("coordinates", "") for attrs in holders)
    labels = {*raw.coords, *" ".join(map(str, listed)).split()}
    variables = {name: alone["values"].variable for name, alone in decoded.items()}
    coords = xr.Coordinates({k: v for k, v in variables.items() if k in labels}, indexes={})
    return xr.Dataset({k: v for k, v in variables.items() if k not in labels}, coords, raw.attrs)
