"""What kind of thing an input holds, judged by its content."""

import os
from typing import Any

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.io.datasets import dataset_kind
from dasksparse.io.files import File
from dasksparse.io.fits import file_kind, is_npix, read_hdus
from dasksparse.io.npy import read_npy
from dasksparse.io.paths import Source, input_files
from dasksparse.io.store import is_store
from dasksparse.io.tables import read_text
from dasksparse.model import MAX_LMAX
from dasksparse.runtime.files import is_url


def input_kind(source: Source) -> str:
    """ "map", "alm" or "spectrum". The first file speaks for a list or a glob.

    A .npy array of 12·nside² real numbers counts as a map, though `read_spectrum` takes it too.
    """
    path = input_files(source)[0]
    form = format_of(path)
    if form in ("store", "zarr", "netcdf"):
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


def refuse_option(path: str, value: Any, option: str) -> None:
    if value is not None:
        raise DasksparseError(f"{option} does not apply to {path}. Leave it out.")
