"""Which column of a table holds ℓ, which only label its rows, and which hold values."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.formats import conventions as names
from dasksparse.formats import geodesy
from dasksparse.formats.conventions import COLUMN, INTERPOLATE, key
from dasksparse.formats.text.cells import is_word
from dasksparse.formats.text.table import Table
from dasksparse.formats.text.titles import (
    is_companion,
    is_cross_spectrum,
    names_values,
    rank,
    spectrum_of,
)
from dasksparse.model import MAX_LMAX

_BIN_EDGE = re.compile(r"(l|ell)(min|max|lo|hi|low|high|left|right)")
_ROW_LABEL = re.compile("|index|idx|unnamed[0-9]*|row(s|names?|id|number)?|id|x")
# What else a table may run along.
_OTHER_AXIS = re.compile(
    r"(k|kh|z|redshift|r|radius|theta|angle|ang|freq|frequency|nu|wavelength|wavenumber|energy"
    r"|scale|separation|(log|ln|lg|sqrt)(10|2)?(l|ell|k)"
    r"|(bin|band)(id|idx|index|no|num|number)?)(deg|degrees|arcmin|rad|ghz|hmpc|1mpc)?"
)
# Bins are described before their values: a number, two edges and a centre at most.
_BIN_COLUMNS = 4
# With more columns than this, rows are as likely to be spectra as degrees.
FEW_COLUMNS = 12


class Roles(NamedTuple):
    """Columns by position. The user's `column` counts along `values`."""

    degrees: int | None
    values: list[int]
    edges: tuple[int, ...] = ()  # Of bins. Those that only their numbers reveal stay in `values`.


def find_roles(table: Table) -> Roles:
    titles, every = table.names, range(len(table.names))
    _check_by_degree(table)
    named_edges = [i for i in every if _BIN_EDGE.fullmatch(key(titles[i]))]
    named = [i for i in every if names.is_degree(titles[i])]
    centre, edges = _bins(table, named)
    if (named_edges or edges) and not named and centre is None:
        raise DasksparseError(
            f"{table.path} is binned, and gives only the edges of its bins. Add a column named ell "
            f"with their centres, and give ",
            INTERPOLATE,
            ".",
        )
    degrees = named[0] if named else centre
    if degrees is None:
        degrees = _unnamed_degrees(table)
    if not named and not degrees:
        _check_axis(table)
    if degrees is None:
        _check_no_degrees(table)
    # A column to the left of ℓ numbers the rows, unless it has a name of its own.
    left = [i for i in range(degrees or 0) if not named or is_row_label(titles[i])]
    values = [i for i in every if i not in (degrees, *named_edges, *named, *left)]
    while len(values) > 1 and _is_label(table, values[0]):
        del values[0]
    if not set(values) - set(edges):
        raise DasksparseError(f"{table.path} has degrees, but no column of values. Add one.")
    return Roles(degrees, values, edges)


def choose_column(table: Table, roles: Roles, choice: object, *, weights: bool) -> int:
    """The column that the user names, or else the spectrum or the weights."""
    if choice is not None:
        titles = [table.names[i] for i in roles.values]
        return roles.values[names.find_column(table.path, titles, choice, spectrum_of)]
    rest = [i for i in roles.values if i not in roles.edges]
    column = min(rest, key=lambda i: rank(table.names[i], weights=weights))
    if len(rest) > 1 and (doubt := _doubt(table, roles.degrees, column, rest)):
        raise column_error(table, roles, column, doubt)
    return column


def column_error(table: Table, roles: Roles, column: int, cause: str) -> DasksparseError:
    have = names.numbered([table.names[i] for i in roles.values])
    return DasksparseError(
        f"In {table.path}, {table.title(column)} {cause}. Choose the values from {have} with ",
        COLUMN,
        ", which does not count ℓ, or name the columns in a header such as 'ell Cl'.",
    )


def _doubt(table: Table, degrees: int | None, column: int, rest: Sequence[int]) -> str | None:
    """Why the default among several columns may not hold what is wanted."""
    name = table.names[column]
    if is_cross_spectrum(name):
        return "is a cross-spectrum"
    if is_companion(name) and not all(is_companion(table.names[i]) for i in rest):
        return "may be the noise, a residual or a bound of another column"
    if degrees is None:
        values = table.numbers(column)
        rises = column == 0 and values.size > 4 and (np.diff(values) > 0).all()
        unsure = rises and not names_values(name)
        return "only rises, as an angle or a wavenumber does" if unsure else None
    heading = table.names[degrees]
    if column != rest[0] and not (names.is_degree(heading) or is_row_label(heading)):
        sure = all(names_values(table.names[i]) for i in rest)
        return None if sure else "may owe its name to a title, since no column is named ell"
    ell, values = table.numbers(degrees), table.numbers(column)
    if names_values(name) or ell.size < 3 or not np.isfinite([ell, values]).all():
        return None
    numbered = _counts(ell) and not names.is_degree(heading)
    if _rises(values) and (numbered or _whole(2 * values)):
        return "rises as degrees, edges of bins or counts of modes do"
    spacing = (values[1:] + values[:-1]) / np.abs(np.diff(ell)).clip(1)
    widths = any(np.allclose(spacing, ratio, rtol=0.15) for ratio in (1, 2))
    return "may hold the widths of the bins" if widths and np.ptp(ell) > 2 * ell.size else None


def _check_by_degree(table: Table) -> None:
    if sum(map(geodesy.is_angle, table.names)) > 1:
        raise geodesy.grid_error(f"{table.path} holds points or")
    if geodesy.names_degree_and_order(table.names) and len(table.names) > 2:
        raise geodesy.coefficients_error(table.path, "as SHTOOLS and geodesy's programs write them")


def _check_axis(table: Table) -> None:
    """The first column, which would serve as ℓ or as the values, must not be named as neither."""
    if len(table.names) > 1 and _OTHER_AXIS.fullmatch(key(table.names[0])):
        raise DasksparseError(
            f"{table.path} has no column named ell, and runs along its {table.title(0)}. A table "
            "by degree is needed. If that column holds ℓ, name it ell."
        )


def _bins(table: Table, named: Sequence[int]) -> tuple[int | None, tuple[int, ...]]:
    """The column of the bins' centres and those of their edges, as their numbers show them."""
    first = range(min(_BIN_COLUMNS, len(table.names) - 1))
    rising = {
        i: numbers
        for i in (*first, *named)
        if not names_values(table.names[i]) and _rises(numbers := table.numbers(i))
    }
    edges_alone: tuple[int, ...] = ()
    for edges in itertools.combinations([i for i in rising if i not in named], 2):
        low, high = rising[edges[0]], rising[edges[1]]
        if not ((low <= high).all() and (high[:-1] <= low[1:]).all()):
            continue
        for i in named[:1] or [i for i in rising if i not in edges]:
            if i in rising and ((low <= rising[i]) & (rising[i] <= high)).all():
                return i, edges
        # Row numbers beside ℓ also look like bins, of one or two degrees.
        if (low[1:] - high[:-1] <= 1).all() and (high - low > 1).any():
            edges_alone = edges
    return None, edges_alone


def _is_label(table: Table, column: int) -> bool:
    """Whether a column holds words or nothing, and is not named as values."""
    cells = table.columns[column]
    if isinstance(cells, np.ndarray) or names_values(table.names[column]):
        return False
    return all(is_word(cell) or not cell for cell in cells)


def _unnamed_degrees(table: Table) -> int | None:
    """The first column, or the second after row numbers, if it rises as degrees do."""
    if len(table.names) < 2 or names_values(table.names[0]):
        return None
    first = table.numbers(0)
    counts = _counts(first)
    labels = counts or _is_label(table, 0)
    if labels and len(table.names) > 2 and not names_values(table.names[1]):
        second = table.numbers(1)
        steps = np.diff(second) if _whole(second) else None
        sure = not counts or (is_row_label(table.names[0]) and table.names[1])
        if steps is not None and steps.size and ((steps >= 1) if sure else (steps == 1)).all():
            return 1
    if counts and first[0] == 1 and is_row_label(table.names[0]) and table.names[1]:
        raise DasksparseError(
            f"The first column of {table.path} counts from 1, and may be row numbers. "
            "Name it ell, or add a column of that name."
        )
    return 0 if _looks_like_degrees(first) else None


def _check_no_degrees(table: Table) -> None:
    """Rows count from ℓ = 0 only if no column can be ℓ."""
    if len(table.names) < 2:
        return
    if len(table.names) > max(FEW_COLUMNS, len(table.columns[0])) and not any(table.names):
        raise DasksparseError(
            f"{table.path} has more columns than rows and no column of ℓ, so degrees may run along "
            "either axis. Give it one row for each degree, and a column named ell."
        )
    columns = [table.numbers(i) for i in range(len(table.names))]
    first = columns[0]
    suspects = [i for i, values in enumerate(columns) if _whole(values) and _rises(values)]
    if np.isfinite(first).all():
        unnamed = not names_values(table.names[0])
        repeats = _whole(first) and np.unique(first).size > 2
        fine_steps = _whole(first[:1].round(6)) and (np.diff(first) > 0).all()
        if _rises(first) or (unnamed and (repeats or fine_steps)):
            suspects.insert(0, 0)
    if suspects and first.size > 2:
        raise DasksparseError(
            f"{table.path} has no column named ell, and {table.title(suspects[0])} may hold either "
            "degrees or values. Name it ell, or add a column of that name."
        )


def _looks_like_degrees(values: np.ndarray) -> bool:
    """Whole numbers in any order, or the centres of bins."""
    values = values[np.isfinite(values)]
    if not values.size or np.abs(values).max() > 100 * MAX_LMAX:
        return False
    return (_whole(values) and 2 * np.unique(values).size > values.size) or _rises(values)


def _whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and not (values % 1).any())


def _rises(values: np.ndarray) -> bool:
    """Whether each number is at least 1 above the last."""
    return bool(values.size > 1 and np.isfinite(values).all() and (np.diff(values) >= 1).all())


def _counts(values: np.ndarray) -> bool:
    """Whether these could be row numbers."""
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(values.size))


def is_row_label(name: str) -> bool:
    """Whether this is what pandas or R call a column of row numbers."""
    return _ROW_LABEL.fullmatch(key(name)) is not None
