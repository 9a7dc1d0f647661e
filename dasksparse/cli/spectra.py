"""Reading a command's tables by degree: its spectrum, and the noise, beam and weights for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import applicable, sources
from dasksparse.cli.flags import picks, selection
from dasksparse.cli.given import Given
from dasksparse.cli.output import have_read
from dasksparse.errors import DasksparseError, Option, options_of, warn
from dasksparse.formats.conventions import listed
from dasksparse.formats.stored_spectra import stored_spectra
from dasksparse.io import field_columns
from dasksparse.io.kinds import format_of
from dasksparse.io.paths import input_files
from dasksparse.io.series import Sheet, read_series
from dasksparse.store.reader import is_store


@dataclass(frozen=True)
class Target:
    """What a table is read for."""

    lmax: int
    fields: Sequence[str]  # their names, if they have any
    stacked: bool = False  # whether they lie along `field`

    @classmethod
    def of(cls, field: xr.DataArray, name: str | None = None) -> "Target":
        """For coefficients or degree norms. `name` serves if they have no label."""
        names = np.ravel(field.coords.get("field", [name] if name else [])).tolist()
        return cls(int(field["ell"].max()), names, "field" in field.dims)

    @property
    def names(self) -> str | Sequence[str] | None:
        """The fields, as the readers take them."""
        if self.stacked and self.fields:
            return self.fields
        return next(map(str, self.fields), None)


def announced(read: xr.DataArray) -> xr.DataArray:
    if "source" in read.attrs:
        source = read.attrs["source"]
        # A table that is read for several fields has a line for each column.
        for line in source.split("\n") if read.dims == ("field", "ell") else [source]:
            have_read(line)
    return read


def is_meant(given: Given) -> bool:
    """Whether the options say that an input which could be a map is a spectrum."""
    if given.get("ordering") or (given.get("kind") is None and given.get("hdu") is None):
        return False
    try:
        paths, chosen = input_files(sources.source_of(given)), picks(given)
        if format_of(paths[0]) not in ("fits", "npy"):
            return False
        read_series(paths, chosen["column"], chosen["hdu"], lmax=0)
    except DasksparseError:
        return False
    return True


def source_spectrum(given: Given, lmax: int | None = None) -> xr.DataArray:
    """The input, when it is a spectrum. No degree above `lmax` will be used."""
    if len(given["source"]) > 1:
        raise DasksparseError(f"Give one spectrum, not {len(given['source'])} files.")
    applicable.check(given, applicable.SPECTRUM)
    path = given["source"][0]
    if is_store(path) and given.get("column") is None:
        stored = stored_spectra(path)
        if stored.ndim == 3:
            return _covariance(stored, path, given)
    return _spectrum(path, given, lmax, **picks(given), units=given.get("units"))


def _covariance(stored: xr.DataArray, path: str, given: Given) -> xr.DataArray:
    """The spectra of every pair of fields, as `spectrum --pairs` stores them."""
    if stored.name == "dl":
        raise DasksparseError(
            f"{path} holds D_ℓ by its name, and a covariance is of C_ℓ. Make it with --kind cl or, "
            "for T, E and B, read it with ",
            Option("column", "TEB"),
            " --kind dl.",
        )
    applicable.refuse(given, applicable.STORE, "hdu", "units")
    if not sources.other_spectra(given):
        applicable.refuse(given, applicable.STORE, "kind")
    have_read(f"{stored.name} of {path}")
    return stored.compute()


def source_target(given: Given, lmax: int, cl: xr.DataArray | None = None) -> Target:
    """The field or fields that the input spectrum is of."""
    if cl is not None and cl.ndim > 1:
        return replace(Target.of(cl), lmax=lmax)
    chosen = picks(given)
    series = read_series(given["source"][0], chosen["column"], chosen["hdu"], lmax)
    title = series.table.names[series.column]
    unnamed = [f"{field_columns.UNNAMED}{chosen['column']}"] if chosen["column"] else []
    return Target(lmax, [title] if title else unnamed)


def mode_of(target: Target) -> dict[str, str]:
    """The label of a lone E or B, as coordinates, if the target is the spectrum of one."""
    subject = (
        field_columns.subject(target.fields[0])
        if len(target.fields) == 1 and not target.stacked
        else ""
    )
    return {"field": subject[0]} if subject in ("EE", "BB") else {}


def noise(given: Given, target: Target) -> xr.DataArray | None:
    if not (path := given.get("noise")):
        return None
    column = selection(given.get("noise_column"))
    if column is None and not target.fields:
        _warn_if_polarised(path)
    with options_of("noise", "column"):
        return for_fields(path, given, target, column)


def _warn_if_polarised(path: str) -> None:
    if field_columns.are_polarised(titles := Sheet.read(path, None).titles):
        warn(
            f"{path} holds {listed(titles)}, and the input is not labelled as polarisation. If "
            "that noise is meant, name its column with --noise-column."
        )


def for_fields(path: str, given: Given, target: Target, column: Any = None) -> xr.DataArray:
    """Return a spectrum for the target: for T, E and B, the file's columns TT, EE and BB."""
    return _spectrum(path, given, target.lmax, column=column, fields=target.names)


def weights(path: str, given: Given, target: Target, column: Any = None) -> xr.DataArray:
    """Return a beam, or a table of β, for the target."""
    fill = bool(given.get("interpolate"))
    return announced(
        dsp.read_weights(
            path, column=column, fields=target.names, interpolate=fill, lmax=target.lmax
        )
    )


def _spectrum(path: str, given: Given, lmax: int | None, **chosen: Any) -> xr.DataArray:
    how: dict[str, Any] = {**chosen, "interpolate": bool(given.get("interpolate")), "lmax": lmax}
    try:
        cl = dsp.read_spectrum(path, given.get("kind"), **how)
    except DasksparseError:
        # This file may say what it holds, while --kind is for another that does not.
        if not (given.get("kind") and _reads(path, None, **how) and _needs_kind(given, lmax)):
            raise
        cl = dsp.read_spectrum(path, **how)
    if cl.attrs["lmin"] > 2:
        warn(f"{path} starts at ℓ = {cl.attrs['lmin']}, and is taken as zero below that.")
    return announced(cl)


def _needs_kind(given: Given, lmax: int | None) -> bool:
    """Whether one of the command's spectra can be read only with --kind."""
    files = [(path, {"column": 0}) for path in sources.other_spectra(given)]
    return any(
        _reads(path, given["kind"], **chosen, interpolate=True, lmax=lmax)
        and not _reads(path, None, **chosen, interpolate=True, lmax=lmax)
        for path, chosen in [*files, (given["source"][0], picks(given))]
    )


def _reads(path: str, kind: str | None, **how: Any) -> bool:
    try:
        dsp.read_spectrum(path, kind, **how)
    except DasksparseError:
        return False
    return True
