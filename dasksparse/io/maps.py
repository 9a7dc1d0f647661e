"""Open HEALPix maps."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError
from dasksparse.formats import conventions as names
from dasksparse.formats import geodesy
from dasksparse.formats.binary import File
from dasksparse.formats.columns import choose_columns, grid_for
from dasksparse.formats.conventions import key
from dasksparse.formats.fits.maps import fits_map
from dasksparse.formats.kinds import wrong_kind
from dasksparse.formats.lazy import Fields
from dasksparse.formats.netcdf.datasets import dataset_map
from dasksparse.formats.npy import read_npy
from dasksparse.formats.pixels import PixelReader
from dasksparse.io.kinds import DATASETS, format_of, input_kind, refuse_option
from dasksparse.io.opening import opened
from dasksparse.io.paths import Source
from dasksparse.model import Labels, is_npix


def open_map(
    source: Source,
    *,
    column: str | int | Sequence[str | int] | None = None,
    hdu: str | int | None = None,
    ordering: str | None = None,
    units: str | None = None,
    frame: str | None = None,
) -> xr.DataArray:
    """Open a HEALPix map lazily, from a FITS, HealSparse, .npy or NetCDF file or a Zarr store.

    Parameters
    ----------
    source : path or list of paths
        A list or a glob gives a `realization` dimension, unless its files follow one another
        along a dimension such as time. Then they are joined along that.
    column : str, int or list, optional
        A name, or a number from 0 as healpy's `field`. By default the first. A list gives a
        `field` dimension, and "IQU" is short for the three Stokes columns. In NetCDF, Zarr and a
        store of several maps, it names a variable.
    hdu : int or str, optional
        A number or an EXTNAME. By default the first HDU that holds a map.
    ordering : {"RING", "NESTED"}, optional
        For a file that does not say. The map keeps the file's ordering.
    units : str, optional
        For a header that is silent or wrong. It relabels, and never converts.
    frame : {"galactic", "equatorial", "ecliptic"}, optional
        Or healpy's "G", "C" or "E". It relabels too, and never rotates.

    Returns
    -------
    DataArray
        Along (…, cells). Blank pixels are NaN, and U follows the COSMO convention. float32 stays
        float32, and every other type becomes float64. ``attrs["source"]`` says what was read.

    Examples
    --------
    >>> iqu = dsp.as_map(np.ones((3, 48)), ordering="NESTED", dims="field")
    >>> dsp.export(iqu, "sky.fits")
    >>> dsp.open_map("sky.fits").attrs["source"]
    'sky.fits, HDU 1 (MAP), column TEMPERATURE [default: the first of 3]'
    >>> dict(dsp.open_map("sky.fits", column="IQU").sizes)
    {'field': 3, 'cells': 48}
    """
    return opened(source, partial(_open, column=column, hdu=hdu, ordering=ordering), units, frame)


def _open(path: str, column: Any, hdu: Any, ordering: Any) -> Fields:
    form = format_of(path)
    if form == "fits":
        return fits_map(File.at(path), column, hdu, ordering)
    refuse_option(path, hdu, names.HDU)
    if form in DATASETS:
        return dataset_map(path, form, column, ordering)
    if form == "text":
        raise wrong_kind(path, input_kind(path), "map")
    return _open_npy(File.at(path), column, ordering)


def _open_npy(file: File, column: Any, ordering: Any) -> Fields:
    """The rows of an array are realizations, unless `column` picks among them."""
    file, shape, columns = read_npy(file)
    if (kind := input_kind(file.path)) == "alm":
        raise wrong_kind(file.path, kind, "map")
    if column is None:
        geodesy.check_not_grid_shaped(file.path, shape)
    if not is_npix(shape[-1]):
        raise DasksparseError(
            f"{file.path} has shape {shape}, and the last axis of a map has 12·nside² pixels. "
            "If it is a spectrum, give it as one; if its pixels come first, transpose it."
        )
    grid = grid_for(file.path, names.settle_ordering(file.path, None, ordering), npix=shape[-1])
    leading: tuple[int, ...]
    defaults: tuple[names.Default, ...] = ()
    if len(shape) == 2 and column is None:
        labels = Labels(("realization",), {"realization": np.arange(shape[0])})
        leading, words = shape[:1], f"{shape[0]:,} rows as realizations"
    else:
        stokes = list("IQU") if shape[:-1] == (3,) and _names_stokes(column) else None
        chosen = choose_columns(file.path, [c.name for c in columns], column, stokes)
        columns = [columns[i] for i in chosen.positions]
        labels, leading, words = chosen.labels([None], None), chosen.shape, chosen.words
        defaults = chosen.defaults
    readers = [PixelReader(file, c, grid.npix) for c in columns]
    source = f"{file.name}, {words}"
    return Fields(file.path, source, labels, (*leading, grid.npix), readers, grid, defaults)


def _names_stokes(column: Any) -> bool:
    choices = column if names.is_list(column) else [column]
    return any(key(choice) == "iqu" or names.stokes_of(choice) for choice in choices)
