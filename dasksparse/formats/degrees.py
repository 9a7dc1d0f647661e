"""The degree of each row of a table: where the rows start, and in what order they come."""

import re

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.formats import conventions as names
from dasksparse.formats.conventions import shown
from dasksparse.formats.fits.hdus import Hdu
from dasksparse.formats.text.roles import degrees_error
from dasksparse.formats.text.table import Table
from dasksparse.model import MAX_LMAX

_FIRST_DEGREE = re.compile(
    r"\b(?:(?:l|ell)_?min\s*[=:]?"
    r"|(?:from|(?:start|begin)[a-z]* (?:at|with))\s+(?:l|ell|ℓ|multipole)\s*=?"
    r"|(?:l|ell|ℓ|multipoles?|degrees?)\s+(?:from|start[a-z]* (?:at|from|with))"
    r"|(?:l|ell|ℓ)\s*=(?=\s*[0-9]+\s*(?:\.\.|…|-|to\b|,\s*[0-9])))\s*([0-9]{1,5})\b"
    r"|\b([0-9]{1,5})\s*(?:<=|≤)\s*(?:l|ell|ℓ)\b",
    re.I,
)
_RANGE = re.compile(r"(?<![\d.])([1-9][0-9]{0,4}) *(?:\.\.+|…|[-–:,]|to|through) *([0-9]{1,5})\b")
_LAST_DEGREE = re.compile(r"\b(?:l|ell)_?max\s*[=:]?\s*([0-9]{1,5})\b", re.I)
# A line just above the numbers, and no comment, that ends in one: perhaps a row that is spoilt.
_SPOILT_ROW = re.compile(r"^[^#%!/\n]{0,12}(?<![\w.])[0-9]+[.,][0-9]+(?:e[-+]?[0-9]+)?\W*\Z", re.M)
_LMAX_CARDS = ("LMAX", "MAX-LPOL")
# After these words the rows may lack the first degrees, or hold what is left of them.
_LOW_DEGREES = re.compile(
    r"\b(?:l|ell|ℓ)\s*(?:>=?|≥)\s*[1-9][0-9]*"
    r"|\b(?:from|at|with|first \w+(?: is|:| =)?)(?: the)? (?:di|quadru)pole"
    r"|\b(?:no|without|excl[a-z]*|omit[a-z]*|skip[a-z]*)\.?(?: the)? monopole"
    r"|\b(?:mono|di)pole (?:is |are )?(?:omitted|excluded|dropped|skipped|removed|left out|not )",
    re.I,
)


def first_degree(table: Table, column: int, hdu: Hdu | None) -> int:
    """ℓ in the first row of a table without such a column: 0, unless the header says otherwise."""
    rows = len(table.columns[0])
    if hdu:
        low, high = (names.as_integer(each) for each in (hdu.card("LMIN"), hdu.card(*_LMAX_CARDS)))
        if low and high == low + rows - 1:
            return low
        doubt = f"LMIN = {low}" if low else None
    else:
        top = _LAST_DEGREE.search(table.preamble)
        doubt, high = _words_on_a_later_start(table, column), int(top[1]) if top else None
    if high == rows - 1:
        return 0
    if not doubt and high in (rows, rows + 1):
        doubt = f"lmax = {high} for {rows:,} rows"
    if doubt:
        raise degrees_error(
            table,
            f"{table.path} has no column of ℓ, and its header says {doubt}, so its rows may not "
            "start at ℓ = 0",
        )
    return 0


def _words_on_a_later_start(table: Table, column: int) -> str | None:
    """What in the lines above a text table suggests that its rows start above ℓ = 0."""
    said = _FIRST_DEGREE.search(table.preamble)
    if not (said and int(said[1] or said[2])):
        rows, ranges = len(table.columns[0]), _RANGE.finditer(table.preamble)
        said = next((each for each in ranges if int(each[2]) - int(each[1]) == rows - 1), None)
    if not said:
        said = None if _starts_empty(table, column) else _LOW_DEGREES.search(table.preamble)
    said = said or _SPOILT_ROW.search(table.preamble)
    return f"'{shown(said[0].strip())}'" if said else None


def _starts_empty(table: Table, column: int) -> bool:
    """Whether the first row is next to nothing beside the third, as a removed monopole is."""
    values = np.abs(table.numbers(column)[:3])
    return bool(values[0] <= 1e-3 * values[-1])


def check_unbroken(table: Table) -> None:
    """Refuse a skipped line, which without a column of ℓ would shift every degree below it."""
    if (uneven := np.flatnonzero(np.diff(table.lines, 2))).size:
        raise DasksparseError(
            f"The table has no column of ℓ, and a gap near {table.place(uneven[0] + 1)}. "
            "Close the gap, or add a column named ell."
        )


def row_order(table: Table, ell: np.ndarray) -> np.ndarray:
    """The rows by increasing ℓ."""
    if (bad := (ell < 0) | (ell > MAX_LMAX)).any():
        raise DasksparseError(
            f"ℓ must be from 0 to {MAX_LMAX:,}, and it is {ell[bad][0]:g} on "
            f"{table.place(int(bad.argmax()))}. Correct it, or remove the row."
        )
    order = np.argsort(ell, kind="stable")
    if (twice := np.diff(ell[order]) == 0).any():
        row = int(order[twice.argmax() + 1])
        raise DasksparseError(
            f"ℓ = {ell[row]:g} comes a second time on {table.place(row)}. Keep one row for each "
            "degree, and one table or realization in the file. If that column is not ℓ, choose "
            f"from {table.preview(range(len(table.names)))} with ",
            names.ELL_COLUMN,
            ".",
        )
    return order
