"""HEALPix maps in FITS tables: the whole sky, or a part of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.formats import conventions as names
from dasksparse.formats.binary import Column, File
from dasksparse.formats.columns import choose_columns, grid_for
from dasksparse.formats.conventions import key, shown
from dasksparse.formats.fits.hdus import Hdu, choose_hdu, read_hdus
from dasksparse.formats.fits.healsparse import healsparse_map
from dasksparse.formats.lazy import Fields
from dasksparse.formats.pixels import PixelReader
from dasksparse.kernels.transforms.healpix import UNSEEN
from dasksparse.model import Grid, is_npix


def fits_map(file: File, column: Any, choice: Any, ordering: Any) -> Fields:
    hdus = read_hdus(file)
    hdu, hdu_words = choose_hdu(hdus, "map", choice)
    if hdu.is_healsparse:
        return healsparse_map(hdus, hdu, column, ordering)
    ordering = names.settle_ordering(hdu.where, _ordering(hdu), ordering)
    index = _index_column(hdu)
    values = [c for c in hdu.columns if c is not index]
    if hdu.is_text or not values:
        raise DasksparseError(
            f"{hdu.where} has no binary column of pixel values. Write the map as a binary table, "
            "as healpy.write_map does."
        )
    chosen = choose_columns(hdu.where, [c.name for c in values], column, _stokes(hdu, values))
    columns = [values[i] for i in chosen.positions]
    grid = _grid(hdu, columns[0], index, ordering)
    turns = [
        stokes == "U" or names.turns_with_u(c.name)
        for c, stokes in zip(columns, chosen.stokes, strict=True)
    ]
    iau = any(turns) and names.is_iau(hdu.where, hdu.card("POLCCONV", "POLCONV"))
    readers = [
        PixelReader(
            hdu.file,
            c,
            grid.npix,
            _first_pixel(hdu, c, index, grid),
            index,
            _bad_data(hdu),
            iau and negate,
        )
        for c, negate in zip(columns, turns, strict=True)
    ]
    labels = chosen.labels([_units(hdu, c, values) for c in columns], hdu.frame)
    labels = labels.as_scalars() if hdu.cards.get("SCALARS") is True else labels
    notes = ["partial sky"] * bool(index) + ["U negated from IAU"] * iau
    source = ", ".join([file.name, hdu_words, chosen.words, *notes])
    taken = names.Default(names.HDU, hdu.name, tuple(h.name for h in hdus if "map" in h.kinds))
    defaults = (taken, *chosen.defaults) if choice is None else chosen.defaults
    return Fields(file.path, source, labels, (*chosen.shape, grid.npix), readers, grid, defaults)


def _units(hdu: Hdu, column: Column, columns: Sequence[Column]) -> str | None:
    """Return a column's units. BUNIT is that of the map, and not of a variance beside it."""
    is_beside = names.is_variance(column.name) and not names.is_variance(columns[0].name)
    return column.units or (None if is_beside else names.units_of(hdu.card("BUNIT")))


def _ordering(hdu: Hdu) -> Any:
    if any(key(column.name) in ("uniq", "nuniq") for column in hdu.columns[:1]):
        return "NUNIQ"
    spelled = hdu.card("ORDERING") or names.ordering_of(hdu.card("ORDER", "SCHEME"))
    return spelled or names.ordering_if_nest(hdu.card("NEST", "NESTED"))


def _stokes(hdu: Hdu, columns: Sequence[Column]) -> list[str | None]:
    """Which columns are I, Q and U: by their names, or else as Fortran HEALPix decides it."""
    if hdu.cards.get("SCALARS") is True:
        return [None] * len(columns)
    stokes = [names.stokes_of(column.name) for column in columns]
    if key(columns[0].name) == "signal" and names.stokes_of(hdu.name):  # A cut sky: an HDU each.
        stokes[0] = names.stokes_of(hdu.name)
    elif hdu.cards.get("POLAR") is True and len(stokes) >= 3 and not {"Q", "U"} & set(stokes):
        are_variances = any(names.is_variance(column.name) for column in columns[:3])
        stokes[:3] = stokes[:3] if are_variances else "IQU"
    return stokes


def _index_column(hdu: Hdu) -> Column | None:
    """The column of pixel numbers in a partial-sky table."""
    scheme = key(hdu.card("INDXSCHM") or "")
    if scheme not in ("", "implicit", "explicit"):
        raise DasksparseError(
            f"{hdu.where} has INDXSCHM = '{shown(hdu.card('INDXSCHM'))}'. Write the map with "
            "IMPLICIT or EXPLICIT indexing."
        )
    named = [c for c in hdu.columns if _numbers_pixels(c, hdu, scheme)]
    if named and len(hdu.columns) > 1 and (scheme != "implicit" or named[0] is hdu.columns[0]):
        return named[0]
    partial = key(hdu.card("OBJECT")) == "partial" or names.as_integer(hdu.card("GRAIN")) == 1
    first = hdu.columns[0]
    if scheme == "explicit" or (partial and not scheme and np.dtype(first.dtype).kind == "i"):
        if np.dtype(first.dtype).kind not in "iu":
            raise DasksparseError(
                f"{hdu.where} has INDXSCHM = 'EXPLICIT' but no column of pixel numbers. Add one "
                "named PIXEL, or set INDXSCHM to IMPLICIT."
            )
        return first
    return None


def _numbers_pixels(column: Column, hdu: Hdu, scheme: str) -> bool:
    """A map of spectral indices may be called INDEX, so that name counts for integers alone."""
    whole = np.dtype(column.dtype).kind in "iu"
    if names.is_pixel_number(column.name):
        return whole or scheme != "implicit"
    if key(column.name) in ("id", "idx"):
        return whole and column is hdu.columns[0] and not scheme
    return key(column.name) == "index" and (whole or scheme == "explicit")


def _grid(hdu: Hdu, column: Column, index: Column | None, ordering: str) -> Grid:
    nside = hdu.card("NSIDE")
    if nside is None and index:
        raise DasksparseError(f"{hdu.where} is a partial-sky map without NSIDE. Add that card.")
    number = names.as_integer(nside)
    one_pixel_a_row = column.rows == 12 * number**2 if number else column.repeat != 1024
    if column.repeat > 1 and is_npix(column.rows) and one_pixel_a_row and not index:
        raise DasksparseError(
            f"{hdu.where} has {column.repeat} values in each of {column.rows:,} rows, and so may "
            "hold several maps, as GALPROP's cubes do. Give each a column of its own or, if it is "
            "one map, the right NSIDE."
        )
    return grid_for(
        hdu.where, ordering, nside=nside if number is None else number, npix=column.size
    )


def _first_pixel(hdu: Hdu, column: Column, index: Column | None, grid: Grid) -> int:
    """The pixel of the column's first entry, once the column is known to fit the grid."""
    if index:
        if (index.rows, index.repeat) == (column.rows, column.repeat):
            return 0
        raise DasksparseError(
            f"{hdu.where} has {index.size:,} pixel numbers for the {column.size:,} values of "
            f"{column.name}. Choose another column with ",
            names.COLUMN,
            ".",
        )
    padding = column.size - grid.npix
    if padding == 0 or (0 < padding < column.repeat == 1024):
        return 0
    first, last = (names.as_integer(hdu.card(word)) for word in ("FIRSTPIX", "LASTPIX"))
    if first is not None and last is not None and 0 <= first <= last < grid.npix:
        whole = key(hdu.card("OBJECT")) == "fullsky"
        if last - first + 1 == column.size and not whole:
            return first
    raise DasksparseError(
        f"{hdu.where} has {column.size:,} pixels, but NSIDE = {grid.nside} needs {grid.npix:,}. "
        "The table was cut or its header is wrong: get the whole file, or correct NSIDE."
    )


def _bad_data(hdu: Hdu) -> float | None:
    """The file's own mark for a blank pixel, if it is not the usual one."""
    card = hdu.card("BAD_DATA", "BAD-DATA", "BADDATA")
    if isinstance(card, bool):  # HealSparse marks a boolean mask so. False is a value there.
        return None
    try:
        bad = UNSEEN if card is None else float(str(card).upper().replace("D", "E"))
    except ValueError:
        raise DasksparseError(
            f"{hdu.where} has BAD_DATA = '{shown(card)}'. Make it a number, or remove the card."
        ) from None
    return None if abs(bad / UNSEEN - 1) < 1e-5 else bad
