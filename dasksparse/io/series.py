"""Pick one column of a table by degree, in any format, and find the ℓ of its rows."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from dasksparse.errors import DasksparseError, warn
from dasksparse.formats import conventions as names
from dasksparse.formats.binary import File
from dasksparse.formats.conventions import shown
from dasksparse.formats.degrees import check_unbroken, first_degree, row_order
from dasksparse.formats.fits.hdus import Hdu, choose_hdu, read_hdus
from dasksparse.formats.kinds import wrong_kind
from dasksparse.formats.numeric_table import binary_table, npy_table
from dasksparse.formats.stored_spectra import store_table
from dasksparse.formats.text.roles import Roles, choose_column, degrees_in, find_roles, is_row_label
from dasksparse.formats.text.table import Table, read_text
from dasksparse.formats.text.titles import spectrum_of
from dasksparse.io.kinds import format_of, input_kind, refuse_option
from dasksparse.io.paths import input_files
from dasksparse.model import MAX_LMAX, check_lmax

_HEALPIX_COLUMNS = {"temperature", "gradient", "grad", "curl"}


@dataclass(frozen=True)
class Series:
    """One column of a table, at increasing ℓ."""

    table: Table
    roles: Roles
    column: int
    ell: np.ndarray
    values: np.ndarray
    has_ell: bool
    healpix: bool  # Written by HEALPix or healpy, and so C_ℓ.
    source: str


@dataclass(frozen=True)
class Sheet:
    """A table that has been read, for one or more of its columns to be taken."""

    table: Table
    roles: Roles
    words: str
    fits: Hdu | None

    @classmethod
    def read(cls, path: Any, hdu: Any = None, ell_column: Any = None) -> "Sheet":
        table, words, fits = _read_table(path, hdu, guess=ell_column is None)
        return cls(
            table, find_roles(table, ell_column), words + ", along its lines" * table.across, fits
        )

    @property
    def titles(self) -> list[str]:
        """Those of the columns that `column` counts."""
        return [self.table.names[i] for i in self.roles.values]

    @property
    def value_titles(self) -> list[str]:
        """Those of the columns that hold neither ℓ nor edges of bins."""
        return [self.table.names[i] for i in self.roles.candidates]


def series_of(sheet: Sheet, choice: Any, lmax: Any = None, *, weights: bool = False) -> Series:
    lmax = MAX_LMAX if lmax is None else check_lmax(lmax)
    table, roles = sheet.table, sheet.roles
    column = choose_column(table, roles, choice, weights=weights)
    _warn_if_swapped(sheet, column, choice)
    source = f"{sheet.words}, column {shown(table.names[column]) or roles.values.index(column)}"
    if choice is None and (count := len(set(roles.values) - set(roles.degrees))) > 1:
        source += f" [default, of {count}]"
    counted = not roles.degrees
    ell, has_ell, note = _counted_degrees(sheet, column) if counted else _own_degrees(sheet, column)
    order = row_order(table, ell)
    order = order[: np.searchsorted(ell[order], lmax) + 1]  # To the first row at or past lmax.
    healpix = counted and sheet.fits is not None and _is_healpix(sheet.fits)
    # Without a column of ℓ, removing a row would shift every degree below it.
    way_out = "Correct it" if counted else "Correct it, remove the row"
    values = _finite(table, column, order, f"{way_out}, or use an lmax below it.")
    return Series(table, roles, column, ell[order], values, has_ell, healpix, source + note)


def _warn_if_swapped(sheet: Sheet, column: int, choice: Any) -> None:
    """healpy names its last two columns as Fortran's TB and EB, but computes EB and then TB."""
    title = sheet.table.names[column]
    by_healpy = sheet.fits is not None and sheet.fits.cards.get("CREATOR") == "healpy"
    if by_healpy and title in ("C-T", "C-G") and spectrum_of(choice) and choice.upper() != title:
        warn(
            f"In {sheet.table.path}, C-T is read as TB and C-G as EB. If the spectra come from "
            "healpy's anafast or alm2cl, they are the reverse. Then choose by those names with ",
            names.COLUMN,
            ", or write the file with column_names=.",
        )


def _counted_degrees(sheet: Sheet, column: int) -> tuple[np.ndarray, bool, str]:
    """ℓ where no column holds it, whether the file vouches for it, and words for the user."""
    check_unbroken(sheet.table)
    given = sheet.roles.first
    first = first_degree(sheet.table, column, sheet.fits) if given is None else given
    ell = first + np.arange(len(sheet.table.columns[column]), dtype=np.float64)
    return ell, first > 0 or given is not None, f", rows from ℓ = {first}"


def _own_degrees(sheet: Sheet, column: int) -> tuple[np.ndarray, bool, str]:
    """As `_counted_degrees`, from a column. Row numbers do not vouch for ℓ."""
    table, roles = sheet.table, sheet.roles
    for degrees in roles.degrees:
        _finite(table, degrees, slice(None), "Correct it, or remove the row.")
    ell = degrees_in(table, roles)
    if roles.is_given:
        place = "halfway between" if len(roles.degrees) > 1 else "from"
        return ell, True, f", ℓ {place} {' and '.join(map(table.title, roles.degrees))}"
    heading = table.names[degrees]
    are_row_numbers = ell[0] == 0 and bool(table.names[column]) and is_row_label(heading)
    guessed = degrees > 0 and not names.is_degree(heading)
    return ell, not are_row_numbers, f", ℓ from {table.title(degrees)}" if guessed else ""


def _is_healpix(hdu: Hdu) -> bool:
    named = any(names.key(column.name) in _HEALPIX_COLUMNS for column in hdu.columns)
    return named or "MAX-LPOL" in hdu.cards or "powerspectrum" in names.key(hdu.name)


def _read_table(source: Any, choice: Any, *, guess: bool) -> tuple[Table, str, Hdu | None]:
    paths = input_files(source)
    if len(paths) > 1:
        raise DasksparseError(
            f"One table is needed, and {len(paths):,} files were given. Pick one."
        )
    form = format_of(paths[0])
    if form == "store":
        refuse_option(paths[0], choice, names.HDU)
        return store_table(paths[0]), os.path.basename(paths[0]), None
    if form not in ("fits", "npy", "text"):
        raise wrong_kind(paths[0], input_kind(paths[0]), "spectrum")
    file = File.at(paths[0])
    if form == "fits":
        hdu, words = choose_hdu(read_hdus(file), "spectrum", choice)
        return binary_table(hdu.file, list(hdu.columns)), f"{file.name}, {words}", hdu
    refuse_option(file.path, choice, names.HDU)
    return read_text(file) if form == "text" else npy_table(file, guess=guess), file.name, None


def _finite(table: Table, column: int, rows: Any, way_out: str) -> np.ndarray:
    values = table.numbers(column)[rows]
    if (bad := ~np.isfinite(values)).any():
        row = int(np.arange(len(table.columns[column]))[rows][bad].min())
        title = table.title(column)
        raise DasksparseError(
            f"{title[0].upper()}{title[1:]} has "
            f"'{shown(table.columns[column][row])}' on {table.place(row)}, which is not a finite "
            f"number. {way_out}"
        )
    return values
