"""What kind of thing an input holds, judged by its content."""

import os
from typing import Any

import numpy as np

from dasksparse.errors import DasksparseError, Option
from dasksparse.formats.binary import File
from dasksparse.formats.fits.hdus import file_kind, read_hdus
from dasksparse.formats.netcdf.datasets import dataset_kind
from dasksparse.formats.npy import read_npy
from dasksparse.formats.text.table import read_text
from dasksparse.io.paths import Source, input_files
from dasksparse.model import MAX_LMAX, is_npix
from dasksparse.runtime.files import is_url
from dasksparse.store.reader import is_store

# The formats that open as an xarray Dataset.
DATASETS = ("store", "zarr", "netcdf")


def input_kind(source: Source) -> str:
    """ "map", "alm" or "spectrum". The first file speaks for a list or a glob.

    A .npy array of 12·nside² real numbers counts as a map, though `read_spectrum` takes it too.
    """
    path = input_files(source)[0]
    form = format_of(path)
    if form in DATASETS:
        return dataset_kind(path, form)
    file = File.at(path)
    if form == "fits":
        return file_kind(read_hdus(file))
    if form == "npy":
        file, shape, columns = read_npy(file)
        if np.dtype(columns[0].dtype).kind == "c":
            return "alm"
        return "map" if is_npix(shape[-1]) or max(shape) > MAX_LMAX + 1 else "spectrum"
    read_text(file)
    return "spectrum"


def format_of(path: str) -> str:
    """ "store" (our own), "zarr", "netcdf", "fits", "npy" or "text"."""
    if is_url(path) or os.path.isdir(path) or not os.path.exists(path):
        return "store" if is_store(path) else "zarr"
    return File.at(path).format()


def refuse_option(path: str, value: Any, option: Option) -> None:
    if value is not None:
        raise DasksparseError(option, f" does not apply to {path}. Leave it out.")
