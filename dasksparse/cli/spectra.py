"""Reading a command's tables by degree: its spectrum, and the noise, beam and weights for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import applicable, sources
from dasksparse.cli.flags import TABLE_PICKS, table_picks
from dasksparse.cli.given import Given
from dasksparse.cli.output import have_read
from dasksparse.errors import DasksparseError, Option, options_of, warn
from dasksparse.formats.conventions import listed
from dasksparse.formats.stored_spectra import stored_spectra
from dasksparse.io import field_columns
from dasksparse.io.kinds import format_of
from dasksparse.io.paths import input_files
from dasksparse.io.series import Series, Sheet, series_of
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
    if given.get("ordering") or all(given.get(x) is None for x in ("kind", "hdu", "ell_column")):
        return False
    try:
        if format_of(input_files(sources.source_of(given))[0]) not in ("fits", "npy"):
            return False
        source_series(given, 0)
    except DasksparseError:
        return False
    return True


def source_series(given: Given, lmax: int | None, *, weights: bool = False) -> Series:
    """Return the column of the input table that the options choose."""
    chosen = table_picks(given)
    sheet = Sheet.read(sources.source_of(given), chosen["hdu"], chosen["ell_column"])
    return series_of(sheet, chosen["column"], lmax, weights=weights)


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
    return _spectrum(path, given, lmax, **table_picks(given), units=given.get("units"))


def _covariance(stored: xr.DataArray, path: str, given: Given) -> xr.DataArray:
    """The spectra of every pair of fields, as `spectrum --pairs` stores them."""
    if stored.name == "dl":
        raise DasksparseError(
            f"{path} holds D_ℓ by its name, and a covariance is of C_ℓ. Make it with --kind cl or, "
            "for T, E and B, read it with ",
            Option("column", "TEB"),
            " --kind dl.",
        )
    applicable.refuse(given, applicable.STORE, "hdu", "units", "ell_column")
    if not sources.other_spectra(given):
        applicable.refuse(given, applicable.STORE, "kind")
    have_read(f"{stored.name} of {path}")
    return stored.compute()


def source_target(given: Given, lmax: int, cl: xr.DataArray | None = None) -> Target:
    """The field or fields that the input spectrum is of."""
    if cl is not None and cl.ndim > 1:
        return replace(Target.of(cl), lmax=lmax)
    chosen, series = table_picks(given), source_series(given, lmax)
    title = series.table.names[series.column]
    is_default = not chosen["column"] or series.column == series.roles.candidates[0]
    unnamed = [] if is_default else [f"{field_columns.UNNAMED}{chosen['column']}"]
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
    with options_of("noise", *(["kind"] if given.get("noise_kind") else [])):
        read = for_fields(path, given, target, "noise")
    if given.get("noise_column") is None and not target.fields:
        _warn_if_polarised(path, given)
    return read


def _warn_if_polarised(path: str, given: Given) -> None:
    chosen = table_picks(given, "noise")
    titles = Sheet.read(path, chosen["hdu"], chosen["ell_column"]).value_titles
    if field_columns.are_polarised(titles):
        warn(
            f"{path} holds {listed(titles)}, and the input is not labelled as polarisation. If "
            "that noise is meant, name its column with --noise-column."
        )


def for_fields(path: str, given: Given, target: Target, owner: str) -> xr.DataArray:
    """Return the spectrum of --`owner` for the target: for T, E and B, its TT, EE and BB."""
    kind = given.get("noise_kind") if owner == "noise" else None
    with options_of(owner, *TABLE_PICKS):
        chosen = table_picks(given, owner)
        return _spectrum(path, given, target.lmax, kind, **chosen, fields=target.names)


def covariance(path: str, given: Given, lmax: int, owner: str) -> xr.DataArray:
    """Return the covariance of --`owner`: that of a store, or the TT, EE, BB and TE of a table."""
    chosen = table_picks(given, owner)
    if is_store(path) and chosen["column"] is None and (stored := stored_spectra(path)).ndim == 3:
        return _covariance(stored, path, {"kind": given.get("kind")})
    return _spectrum(path, given, lmax, **chosen | {"column": chosen["column"] or "TEB"})


def weights(path: str, given: Given, target: Target, owner: str, **how: Any) -> xr.DataArray:
    """Return the beam or the table of β that --`owner` names, for the target."""
    how |= {**table_picks(given, owner), "interpolate": bool(given.get("interpolate"))}
    with options_of(owner, *TABLE_PICKS):
        return announced(dsp.read_weights(path, fields=target.names, lmax=target.lmax, **how))


def _spectrum(
    path: str, given: Given, lmax: int | None, kind: str | None = None, **chosen: Any
) -> xr.DataArray:
    """Return a spectrum. `kind` is for this file alone, and goes before --kind."""
    how: dict[str, Any] = {**chosen, "interpolate": bool(given.get("interpolate")), "lmax": lmax}
    try:
        cl = dsp.read_spectrum(path, kind or given.get("kind"), **how)
    except DasksparseError:
        # This file may say what it holds, while --kind is for another that does not.
        if kind or not (
            given.get("kind") and _reads(path, None, **how) and _needs_kind(given, lmax)
        ):
            raise
        cl = dsp.read_spectrum(path, **how)
    if cl.attrs["lmin"] > 2:
        warn(f"{path} starts at ℓ = {cl.attrs['lmin']}, and is taken as zero below that.")
    return announced(cl)


def _needs_kind(given: Given, lmax: int | None) -> bool:
    """Whether one of the command's spectra can be read only with --kind."""
    files = [(given["source"][0], table_picks(given))]
    for path in sources.other_spectra(given):
        chosen = table_picks(given, "noise" if path == given.get("noise") else "beta")
        if chosen["column"] is None and chosen["ell_column"] is None:
            chosen["column"] = 0
        files.append((path, chosen))
    return any(
        _reads(path, given["kind"], **chosen, interpolate=True, lmax=lmax)
        and not _reads(path, None, **chosen, interpolate=True, lmax=lmax)
        for path, chosen in files
    )


def _reads(path: str, kind: str | None, **how: Any) -> bool:
    try:
        dsp.read_spectrum(path, kind, **how)
    except DasksparseError:
        return False
    return True
