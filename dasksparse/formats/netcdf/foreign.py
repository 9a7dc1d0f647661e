"""Open Zarr stores and NetCDF files that other programs wrote, through xarray."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.base import tokenize

from dasksparse import model
from dasksparse.errors import DasksparseError, MissingInputError
from dasksparse.formats import conventions as names
from dasksparse.formats.binary import File
from dasksparse.formats.netcdf import changes, readers
from dasksparse.runtime import files
from dasksparse.runtime.budget import Budget

# The first that can hold the dates is used: nanoseconds end in 2262, and NumPy has one calendar.
_DATE_CODERS = (
    xr.coders.CFDatetimeCoder(use_cftime=False),
    xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="us"),
    xr.coders.CFDatetimeCoder(use_cftime=True),
)


@contextmanager
def open_foreign(path: str, form: str) -> Iterator[xr.Dataset]:
    """Yield a dataset with nothing loaded, not even the index of its cells."""
    if not files.exists(path):
        raise MissingInputError(f"{path} does not exist. Check the path.")
    with changes.while_opening(path, form), _open(path, form) as dataset:
        yield dataset


def _open(path: str, form: str) -> xr.Dataset:
    engine = "zarr" if form == "zarr" else "h5netcdf" if _is_hdf5(path) else "scipy"
    try:
        with warnings.catch_warnings(action="ignore"):
            raw = xr.open_dataset(
                path, engine=engine, decode_cf=False, cache=False, create_default_indexes=False
            )
            if form == "zarr" and files.exists(f"{path}/.zgroup"):
                _keep_zeros(raw)
            if form != "zarr":
                readers.detach(raw, File.at(path), engine)
            dataset = _decoded(raw)
    except (OSError, ValueError, KeyError, TypeError, IndexError, ImportError) as error:
        what = "a Zarr group" if form == "zarr" else "a NetCDF file"
        hint = "For the files in a directory, give a glob. A file at a URL must be downloaded."
        raise DasksparseError(
            f"{path} is not {what} that xarray can read ({names.shown(error, 120)}). "
            f"{hint if form == 'zarr' else 'Copy it again, or save the map as FITS or .npy.'}"
        ) from error
    dataset.set_close(raw.close)  # Tasks open the file again.
    return dataset


def _is_hdf5(path: str) -> bool:
    with open(path, "rb") as stream:
        return stream.read(4) == b"\x89HDF"


def _keep_zeros(raw: xr.Dataset) -> None:
    """Zarr format 2 fills with 0 by default, which xarray would take to mean that 0 is missing."""
    for variable in raw.variables.values():
        if np.array_equal(variable.attrs.get("_FillValue", 1), 0):
            del variable.attrs["_FillValue"]


def _decoded(raw: xr.Dataset) -> xr.Dataset:
    """Apply fill values and packing, and decode the labels."""
    holders = [raw.attrs, *(variable.attrs for variable in raw.variables.values())]
    listed = (attrs.get("coordinates", "") for attrs in holders)
    labels = {*raw.coords, *" ".join(map(str, listed)).split()}
    coords = {k: _decoded_label(v) for k, v in raw.variables.items() if k in labels}
    values = {k: _decode(v, False, False) for k, v in raw.variables.items() if k not in labels}
    return xr.Dataset(values, xr.Coordinates(coords, indexes={}), raw.attrs)


def _decoded_label(variable: xr.Variable) -> xr.Variable:
    """Return a coordinate as text, durations or dates, where it is such and can be decoded."""
    is_duration = str(variable.attrs.get("dtype")).startswith("timedelta64")
    is_duration |= variable.attrs.get("standard_name") == "forecast_period"
    label = _decode(variable, False, False)
    for coder in _DATE_CODERS:
        with suppress(ValueError, OverflowError, ImportError):
            label = _decode(variable, coder, is_duration)
            break
    if label.dtype.kind != "S":
        return label
    text = np.char.strip(np.char.decode(label.values, errors="replace"))
    return xr.Variable(label.dims, text, label.attrs)


def _decode(variable: xr.Variable, dates: Any, durations: bool) -> xr.Variable:
    alone = xr.Dataset({"_values": variable})
    how: dict[str, Any] = {"decode_times": dates, "decode_timedelta": durations}
    return xr.decode_cf(alone, decode_coords=False, **how)["_values"].variable


def read_lazily(path: str, array: xr.DataArray) -> da.Array:
    """An array read in whole stored chunks, under a name that changes when the files do."""
    stored = tuple(array.encoding.get("preferred_chunks", {}).get(dim, 1) for dim in array.dims)
    if not array.size:
        raise DasksparseError(f"The variable {array.name} of {path} is empty. Choose another.")
    if (size := math.prod(stored) * array.dtype.itemsize) > model.CHUNK_BYTES:
        tasks = array.size // math.prod(stored)
        Budget.current().require(f"Reading the chunks of {path}", 3 * size, tasks)
        chunks = normalize_chunks(stored, array.shape)
    else:
        sizes = dict(zip(array.dims, array.shape, strict=True))
        wanted = _whole_chunks(sizes, stored, model.CHUNK_BYTES // size)
        chunks = normalize_chunks(wanted, array.shape)
    version = changes.as_opened(path, array.name)
    name = f"open-{tokenize(path, array.name, chunks, version)}"
    meta = np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(_Guarded(path, array.variable, version), chunks, name=name, meta=meta)


def _whole_chunks(sizes: dict[Any, int], stored: tuple[int, ...], room: int) -> tuple[int, ...]:
    """Return the shape of a block of up to `room` stored chunks, longest axes first."""
    chunks = dict(zip(sizes, stored, strict=True))
    for dim in sorted(sizes, key=lambda dim: -sizes[dim]):
        count = min(room, math.ceil(sizes[dim] / chunks[dim]))
        chunks[dim], room = chunks[dim] * count, room // count
    return tuple(chunks.values())


class _Guarded:
    """A variable that is still on disk, whose damage or change shows as our own error."""

    def __init__(self, path: str, variable: xr.Variable, version: changes.Version) -> None:
        self.path, self.variable, self.version = path, variable, version
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, window: Any) -> np.ndarray:
        with self.version.while_reading(window):
            return self._read(window)

    def _read(self, window: Any) -> np.ndarray:
        try:
            return self.variable[window].values
        except (OSError, RuntimeError, ValueError, EOFError) as error:
            raise DasksparseError(
                f"Cannot read the data of {self.path} ({error}). Copy it again."
            ) from error
