"""Variables of NetCDF files that hold nothing open between reads.

A program may rewrite a file at any time. SciPy's memory map then kills the process with SIGBUS, and
an open HDF5 file lends its old layout to whoever opens the new one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # as xarray's guide to writing a backend has it

from dasksparse.formats.binary import File, read_strided


def detach(raw: xr.Dataset, file: File, engine: str) -> None:
    """Make the variables of `raw`, which `engine` opened, open `file` anew for each read."""
    if file.compressed:
        return  # SciPy has read it whole.
    arrays = _classic_arrays(file) if engine == "scipy" else _hdf5_arrays(file, raw)
    for name, array in arrays.items():
        if array.size:
            raw.variables[name].data = indexing.LazilyIndexedArray(array)


@dataclass
class _Array(BackendArray):
    file: File
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        raise NotImplementedError


@dataclass
class _Hdf5Array(_Array):
    name: str

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        import h5netcdf

        with h5netcdf.File(self.file.path, "r", phony_dims="access") as opened:
            return np.asarray(opened.variables[self.name][key])


def _hdf5_arrays(file: File, raw: xr.Dataset) -> dict[str, _Array]:
    """Return the variables that hold numbers. Text is for labels, which are read at once."""
    return {
        str(name): _Hdf5Array(file, variable.shape, variable.dtype, str(name))
        for name, variable in raw.variables.items()
        if variable.dtype.kind in "fiubc"
    }


@dataclass
class _ClassicArray(_Array):
    offset: int
    strides: tuple[int, ...]

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        offset, shape, strides = self.offset, [], []
        for pick, size, stride in zip(key, self.shape, self.strides, strict=True):
            chosen = range(size)[pick]
            if isinstance(chosen, range):
                shape.append(len(chosen))
                strides.append(chosen.step * stride)
            offset += stride * (chosen.start if isinstance(chosen, range) else chosen)
        values = np.empty(shape, self.dtype)
        with self.file.open() as stream:
            read_strided(stream, offset, strides, self.dtype.newbyteorder(">"), values)
        return values


def _classic_arrays(file: File) -> dict[str, _Array]:
    from scipy.io import netcdf_file

    with netcdf_file(file.path, mmap=True) as header:
        return {name: _located(file, each.data) for name, each in header.variables.items()}


def _located(file: File, view: np.ndarray) -> _Array:
    """Return the place in the file of a view into its memory map, without touching the data."""
    whole = view
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    offset = view.ctypes.data - whole.ctypes.data
    return _ClassicArray(file, view.shape, view.dtype.newbyteorder("="), offset, view.strides)
