"""Reading a command's tables by degree: its spectrum, and the noise, beam and weights for it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import applicable, sources
from dasksparse.cli.flags import Given, picks, selection
from dasksparse.cli.output import have_read
from dasksparse.errors import DasksparseError, Option, options_of, warn
from dasksparse.formats.conventions import key, listed, numbered
from dasksparse.formats.stored_spectra import stored_spectra
from dasksparse.formats.text.titles import spectrum_of
from dasksparse.io.kinds import format_of
from dasksparse.io.paths import input_files
from dasksparse.io.series import Sheet, read_series
from dasksparse.store.reader import is_store

# As in N_l_EE, beam_E and Bl_B.
_TITLE = re.compile(r"(?:(?:noise|beam|[nbw])(?:ell|l)?)??([tebqu])\1?")
_POLARISED = ("EE", "BB", "QQ", "UU", "TE", "TB", "EB")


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


def announced(read: xr.DataArray) -> xr.DataArray:
    if "source" in read.attrs:
        have_read(read.attrs["source"])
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
    unnamed = [f"column {chosen['column']}"] if chosen["column"] else []
    return Target(lmax, [title] if title else unnamed)


def mode_of(target: Target) -> dict[str, str]:
    """The label of a lone E or B, as coordinates, if the target is the spectrum of one."""
    subject = _subject(target.fields[0]) if len(target.fields) == 1 and not target.stacked else ""
    return {"field": subject[0]} if subject in ("EE", "BB") else {}


def noise(given: Given, target: Target) -> xr.DataArray | None:
    return for_fields(given["noise"], "noise", given, target) if given.get("noise") else None


def for_fields(path: str, option: str, given: Given, target: Target) -> xr.DataArray:
    """The spectrum that `option` names: for T, E and B, the file's columns TT, EE and BB."""
    with options_of(option, "column"):
        columns = _columns(path, option, given, target)
        return _by_field(columns, target, partial(_spectrum, path, given, target.lmax))


def weights(path: str, option: str, given: Given, target: Target) -> xr.DataArray:
    """The beam, or the table of β, that `option` names."""
    with options_of(option, "column"):
        columns = _columns(path, option, given, target, strict=False)
        return _by_field(columns, target, partial(_weights, path, given, target.lmax))


def _by_field(
    columns: Sequence[Any], target: Target, read: Callable[[Any], xr.DataArray]
) -> xr.DataArray:
    """Read each field's column. One that serves them all gets no `field` dimension."""
    tables = {column: read(column) for column in columns}
    if len(tables) == 1:
        return tables[columns[0]]
    stack = xr.concat([tables[column] for column in columns], "field", join="inner")
    return stack.assign_coords(field=list(target.fields))


def _columns(
    path: str, option: str, given: Given, target: Target, *, strict: bool = True
) -> list[Any]:
    """The column for each field, where None is the reader's default.

    strict: a lone column serves no field but its own. A temperature beam may serve E too.
    """
    if (choice := selection(given.get(f"{option}_column"))) is not None:
        choices = choice if isinstance(choice, list) else [choice]
        if len(choices) not in (1, len(target.fields)):
            raise DasksparseError(
                Option("column"), f" takes one column, or one for each field: {choice}."
            )
        return choices
    titles = Sheet.read(path, None).titles
    if option == "noise" and not target.fields and _are_polarised(titles):
        warn(
            f"{path} holds {listed(titles)}, and the input is not labelled as polarisation. If "
            "that noise is meant, name its column with --noise-column."
        )
    lone = len(titles) == 1 and not (strict and (spectrum_of(titles[0]) or target.stacked))
    if lone or not target.fields:
        return [None]
    return [_column(path, titles, field) for field in target.fields]


def _column(path: str, titles: list[str], field: str) -> int | None:
    wanted, have = _subject(field), [_subject(title) for title in titles]
    if wanted in ("EE", "BB") and "POLARIZATION" in have:  # as in HEALPix's pixel windows
        wanted = "POLARIZATION"
    if wanted in have:
        return have.index(wanted)
    is_for_others = wanted in ("TT", "I") and _are_polarised(titles)
    if wanted in _POLARISED or is_for_others or str(field).startswith("column "):
        raise DasksparseError(
            f"{path} has no column that is named for {field}. Choose from {numbered(titles)} with ",
            Option("column"),
            ".",
        )
    return None


def _are_polarised(titles: Sequence[str]) -> bool:
    return all(_subject(title) in _POLARISED for title in titles)


def _subject(title: Any) -> str:
    """What a column or a field is of: "EE" for E, Cl_EE, GRADIENT and Nl_EE."""
    match = _TITLE.fullmatch(key(title))
    return (spectrum_of(title) or (2 * match[1] if match else key(title))).upper()


def _weights(path: str, given: Given, lmax: int | None, column: Any) -> xr.DataArray:
    fill = bool(given.get("interpolate"))
    return announced(dsp.read_weights(path, column=column, interpolate=fill, lmax=lmax))


def _spectrum(
    path: str, given: Given, lmax: int | None, column: Any, hdu: Any = None, units: Any = None
) -> xr.DataArray:
    fill = bool(given.get("interpolate"))
    how = {"column": column, "hdu": hdu, "units": units, "interpolate": fill, "lmax": lmax}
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
