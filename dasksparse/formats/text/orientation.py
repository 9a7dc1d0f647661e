"""Recognise a table whose degrees run along its lines, as `np.savetxt(path, (ell, cl))` writes."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from dasksparse.formats.text.cells import (
    FEW_COLUMNS,
    MAX_COLUMNS,
    is_word,
    looks_numeric,
    split_cells,
    to_number,
)
from dasksparse.model import MAX_LMAX

_MAX_CELLS = 2**21
_MAX_LINE_LENGTH = 40 * MAX_LMAX


def transposed(lines: Sequence[str], delimiter: str | None) -> tuple[int, list[list[str]]] | None:
    """Return the number of title lines and a row for each degree, if degrees run along the lines.

    lines: those that are neither blank nor comments.
    """
    if not 0 < len(lines) <= MAX_COLUMNS or max(map(len, lines)) > _MAX_LINE_LENGTH:
        return None
    rows: list[list[str]] = []
    titles = named = 0
    for line in lines:
        cells = split_cells(line, delimiter)
        while cells and not cells[-1]:
            cells.pop()
        if sum(map(looks_numeric, cells)) > sum(map(is_word, cells)) and len(cells) > 4:
            if rows and (len(cells) > len(rows[0]) or len(cells) * len(rows) > _MAX_CELLS):
                return None
            rows.append(cells)
        elif not rows:
            titles, named = titles + 1, len(cells)
        elif any(map(looks_numeric, cells)):
            return None
    if not rows or named >= len(rows[0]) - 1 or not _runs_across(rows):
        return None  # The line above may name the columns.
    return titles, list(map(list, zip_longest(*rows, fillvalue="")))


def _runs_across(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first line is ℓ, or else the lines are too long to be anything but spectra."""
    labelled = not looks_numeric(rows[0][0])
    across = _numbers(rows[0][labelled:])
    across = across[np.isfinite(across)]
    if across.size <= max(len(rows), 4):
        return False
    steps = np.diff(across)
    down = np.diff(_numbers([row[0] for row in rows]))
    if across[0] == 0 and (steps == 1).all():  # pandas numbers its columns so.
        return not (down.size > 1 and (down[1:] >= 1).all() and across.size <= MAX_COLUMNS)
    if (steps == 1).all() or (across.size > FEW_COLUMNS and (steps >= 1).all()):
        return not (down.size and (down == 1).all())
    if len(rows) == 1:
        return across.size > FEW_COLUMNS
    rises = down.size > 1 and (down >= 1).all()
    return across.size > MAX_COLUMNS and len(rows) <= FEW_COLUMNS and not rises


def _numbers(cells: Sequence[str]) -> np.ndarray:
    return np.array([to_number(cell.replace(",", ".")) for cell in cells])
