"""Read spectra, beams and weights: tables with one row for each degree."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import lookalikes
from dasksparse.errors import DasksparseError, Option, warn
from dasksparse.formats.conventions import INTERPOLATE
from dasksparse.formats.text import dialects
from dasksparse.formats.text.roles import degrees_error
from dasksparse.formats.text.titles import is_weight, symbols_in
from dasksparse.io import covariances, labels
from dasksparse.io.field_columns import Column, for_fields
from dasksparse.io.series import Series, Sheet, series_of
from dasksparse.model import MAX_LMAX, Labels


def read_spectrum(
    path: str | os.PathLike[str],
    kind: str | None = None,
    *,
    column: str | int | Sequence[str | int] | None = None,
    ell_column: str | int | Sequence[str | int] | None = None,
    fields: str | Sequence[str] | None = None,
    hdu: str | int | None = None,
    interpolate: bool = False,
    units: str | None = None,
    lmax: int | None = None,
) -> xr.DataArray:
    """Read a power spectrum as C_ℓ, from text, FITS, .npy or a store.

    Parameters
    ----------
    path : path
    kind : {"cl", "dl"}, optional
        Whether the file holds C_ℓ or D_ℓ = ℓ(ℓ+1)C_ℓ/2π. It is needed unless the header or the
        format settles it, and it is refused if it contradicts them.
    column : str or int, optional
        A name such as "EE", or a number from 0 that does not count the column of ℓ. By default TT,
        or else the first. "TEB" gives the covariance of T, E and B along `field` and `field2`, for
        `simulate`. It needs TT and EE, and takes any other that is absent as 0.
    ell_column : str, int or pair of them, optional
        The column of ℓ, for a table that does not settle it. A pair is the edges of bins, with ℓ
        halfway. "from:2" says that no column holds ℓ, and that the rows start at 2. With this
        option, its numbers and those of `column` count all the columns from 0, as NumPy does.
    fields : str or list of str, optional
        What the spectrum is for, such as "E" or ["T", "E", "B"]. Each gets the column that is named
        for it, such as EE or Nl_EE, and a list gives a `field` dimension. Polarisation that has no
        such column is refused, and any other field gets the default. `column` overrides this, with
        one for all or one for each. A column that serves all gives no dimension.
    hdu : int or str, optional
        A number or an EXTNAME. By default the first table by degree.
    interpolate : bool
        Fill gaps in ℓ, as in a binned spectrum, linearly in the file's own quantity.
    units : str, optional
        Such as "uK^2", for a header that is silent or wrong. The field's "uK" means the same. It
        relabels, and never converts.
    lmax : int, optional
        The highest degree that is needed. Gaps and missing values above it do not matter.

    Returns
    -------
    DataArray
        C_ℓ from ℓ = 0, and zero below the file's first degree, which is ``attrs["lmin"]``.
        ``attrs["source"]`` says which column was read, and whether it held C_ℓ or D_ℓ.

    Examples
    --------
    >>> np.savetxt("tt.txt", [[2, 1000], [3, 1000], [4, 1000]], header="ell Dl")
    >>> cl = dsp.read_spectrum("tt.txt")
    >>> cl.values.round(1)
    array([   0. ,    0. , 1047.2,  523.6,  314.2])
    >>> cl.attrs["source"]
    'tt.txt, column Dl, read as D_ℓ by its name and converted to C_ℓ'
    """
    sheet = Sheet.read(path, hdu, ell_column)

    def read_one(name: Column) -> xr.DataArray:
        return _spectrum(series_of(sheet, name, lmax), kind, interpolate, units, lmax)

    def read(name: Column) -> xr.DataArray:
        if covariances.is_asked(sheet, name):
            return covariances.read_covariance(sheet, read_one)
        return read_one(name)

    return for_fields(sheet, read, fields, column, strict=True)


def _spectrum(
    series: Series, kind: str | None, interpolate: bool, units: str | None, lmax: int | None
) -> xr.DataArray:
    reading = dialects.interpret(series.table, series.column, kind=kind, healpix=series.healpix)
    if reading.power and not series.has_ell and series.values[0] != 0:
        raise degrees_error(
            series.table,
            f"{series.table.path} has no column of ℓ, and cannot start at ℓ = 0, where D_ℓ is 0",
        )
    ell, values, note = _every_degree(series, interpolate, lmax)
    if not kind and series.healpix and _is_a_window(series):
        warn(
            f"{series.table.path} starts at 1 and falls as a beam or a pixel window does, but is "
            "read as a spectrum. If it is one, say so with ",
            Option("kind", "cl"),
            ".",
        )
    cl, lmin = np.zeros(ell[-1] + 1), int(ell[0])
    if lmin > 2:
        note += f", zero below ℓ = {lmin}, where it starts"
    if reading.power:
        ell, values = ell[ell > 0], values[ell > 0]
        values = values * (2 * np.pi / (ell * (ell + 1.0)) ** reading.power)
    cl[ell] = values
    source = f"{series.source}, {reading.words}{note}"
    units = labels.spectrum_units(units)
    source += labels.note("units", units, reading.units)
    attrs: dict[str, Any] = {"long_name": "C_ℓ", "source": source, "lmin": lmin}
    return Labels(units=units or reading.units).per_degree(cl, "cl", **attrs)


def _is_a_window(series: Series) -> bool:
    values = series.table.numbers(series.column)
    return abs(values.max() - 1) < 1e-3 and lookalikes.has_the_shape_of_a_beam(values)


def read_weights(
    path: str | os.PathLike[str],
    *,
    column: str | int | Sequence[str | int] | None = None,
    ell_column: str | int | Sequence[str | int] | None = None,
    fields: str | Sequence[str] | None = None,
    hdu: str | int | None = None,
    interpolate: bool = False,
    lmax: int | None = None,
    normalize: bool = False,
) -> xr.DataArray:
    """Read a table of β_ℓ or of a beam, as it stands.

    Parameters
    ----------
    path : path
        In any format that `read_spectrum` takes.
    column : str or int, optional
        A name, or a number from 0 that does not count the column of ℓ. By default the one that is
        named as a beam or a weight.
    fields : str or list of str, optional
        As in `read_spectrum`, but a file of one column serves any field.
    ell_column, hdu, interpolate, lmax
        As in `read_spectrum`.
    normalize : bool
        Divide by the first value that is not zero, as for a beam in steradians.

    Returns
    -------
    DataArray
        Along `ell`, which starts where the file does.

    Examples
    --------
    >>> np.savetxt("beam.txt", [[2, 1.0], [4, 0.8]], header="ell beam")
    >>> beam = dsp.read_weights("beam.txt", interpolate=True)
    >>> beam["ell"].values, beam.values
    (array([2, 3, 4]), array([1. , 0.9, 0.8]))
    """
    sheet = Sheet.read(path, hdu, ell_column)

    def read(name: Column) -> xr.DataArray:
        series = series_of(sheet, name, lmax, weights=True)
        weights = _weights(series, interpolate, lmax, normalize)
        if column is None and symbols_in(sheet.table.names[series.column]):
            weights.encoding[lookalikes.TITLED_AS_SPECTRUM] = True
        if name is None:
            _warn_if_squared(series)
        return weights

    return for_fields(sheet, read, fields, column, strict=False)


def _warn_if_squared(series: Series) -> None:
    """Beam files often hold the window W_ℓ = B_ℓ² too, and either may come first."""
    table = series.table
    taken = table.numbers(series.column)
    for other in series.roles.candidates:
        if other == series.column or not is_weight(table.names[other]):
            continue
        root = table.numbers(other)
        if np.allclose(taken, root**2, atol=1e-4) and not np.allclose(taken, root, atol=1e-4):
            warn(
                f"In {table.path}, {table.title(series.column)} is read, which is the square of "
                f"{table.title(other)}. A beam is the root. Choose one with ",
                Option("column"),
                ".",
            )


def _weights(series: Series, interpolate: bool, lmax: int | None, normalize: bool) -> xr.DataArray:
    ell, values, note = _every_degree(series, interpolate, lmax)
    if normalize:
        if not values.any():
            raise DasksparseError(f"{series.source} is all zeros. Choose another column.")
        first = values[np.flatnonzero(values)[0]]
        values, note = values / first, f"{note}, divided by {first:.6g}"
    coords = {"ell": ("ell", ell, {"long_name": "degree ℓ"})}
    return xr.DataArray(values, coords, ("ell",), "weights", {"source": series.source + note})


def _every_degree(
    series: Series, interpolate: bool, lmax: int | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """Whole degrees from the first to the last, their values, and a note if any were filled in."""
    if not series.has_ell and lmax is not None:
        table, counted = series.table, Option("ell_column", "from:0")
        pixels = table.numbers(series.column)
        lookalikes.check_not_a_map(table.path, pixels, lmax, "say so with ", counted)
    given = series.ell
    ell = np.arange(np.ceil(given[0]), np.floor(given[-1]) + 1).astype(np.int64)
    if lmax is not None and given[0] > lmax:
        raise DasksparseError(
            f"{series.table.path} starts at ℓ = {given[0]:g}, above lmax = {lmax}. Raise lmax."
        )
    ell = ell if lmax is None else ell[ell <= lmax]
    if ell.size and np.array_equal(ell, given[given <= (MAX_LMAX if lmax is None else lmax)]):
        return ell, series.values[: ell.size], ""
    if not ell.size:
        raise DasksparseError(
            f"{series.table.path} starts at ℓ = {given[0]:g}, and its rows span no whole degree. "
            "Give a table with more rows."
        )
    if not interpolate:
        raise DasksparseError(
            f"{series.table.path} {_gap(given)}. Give a table with every degree up to lmax, or ask "
            f"for linear interpolation with ",
            INTERPOLATE,
            ".",
        )
    note = f", interpolated from {given.size:,} rows to ℓ = {ell[0]}…{ell[-1]}"
    return ell, np.interp(ell, given, series.values), note


def _gap(ell: np.ndarray) -> str:
    """The first sign that these are not all the degrees."""
    if (fractional := ell % 1 != 0).any():
        return f"is binned: it has ℓ = {ell[fractional][0]:g}"
    at = np.argmax(np.diff(ell) > 1)
    return f"is binned or has a gap: ℓ jumps from {ell[at]:g} to {ell[at + 1]:g}"
