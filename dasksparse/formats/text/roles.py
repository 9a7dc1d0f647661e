"""Which column of a table holds ℓ, which only label its rows, and which hold values."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np

from dasksparse.errors import DasksparseError, Option, brief
from dasksparse.formats import conventions as names
from dasksparse.formats import geodesy
from dasksparse.formats.conventions import COLUMN, ELL_COLUMN, key
from dasksparse.formats.text.cells import FEW_COLUMNS, is_word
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
_FIRST_ROW = re.compile(r"from:\s*([0-9]{1,5})")


class Roles(NamedTuple):
    """Columns by position. The user's `column` counts along `values`."""

    degrees: tuple[int, ...]  # The column of ℓ, the two edges that ℓ lies halfway between, or none.
    values: list[int]
    edges: tuple[int, ...] = ()  # Of bins. Those that only their numbers reveal stay in `values`.
    is_given: bool = False  # The user said where ℓ is. Then `values` has every column.
    first: int | None = None  # ℓ in the first row, if the user said that the rows count from it.

    @property
    def candidates(self) -> list[int]:
        """The columns that may be read by default."""
        return [i for i in self.values if i not in (*self.degrees, *self.edges)]


def find_roles(table: Table, ell_column: object = None) -> Roles:
    """Return the roles that `ell_column` gives, or else those that the names and numbers show."""
    roles = _guessed_roles(table) if ell_column is None else _given_roles(table, ell_column)
    if not roles.candidates:
        raise DasksparseError(f"{table.path} has degrees, but no column of values. Add one.")
    return roles


def _given_roles(table: Table, choice: object) -> Roles:
    every = list(range(len(table.names)))
    if isinstance(choice, str) and (start := _FIRST_ROW.fullmatch(choice)):
        return Roles((), every, is_given=True, first=int(start[1]))
    choices = list(cast(Iterable[object], choice)) if names.is_list(choice) else [choice]
    try:
        degrees = tuple(names.find_column(table.path, table.names, each) for each in choices)
    except DasksparseError:
        degrees = ()
    if len(degrees) not in (1, 2):
        raise degrees_error(table, f"{brief(choice)} does not pick ℓ from {table.path}")
    centre, edges = _bins(table, degrees[:1])
    return Roles(degrees, every, edges if centre == degrees[0] else (), is_given=True)


def _guessed_roles(table: Table) -> Roles:
    titles, every = table.names, range(len(table.names))
    _check_by_degree(table)
    named_edges = [i for i in every if _BIN_EDGE.fullmatch(key(titles[i]))]
    named = [i for i in every if names.is_degree(titles[i])]
    centre, edges = _bins(table, named)
    if (named_edges or edges) and not named and centre is None:
        raise degrees_error(table, f"{table.path} is binned, and gives only the edges of its bins")
    degrees = named[0] if named else centre
    if degrees is None:
        degrees = _unnamed_degrees(table)
    if not named and not degrees:
        _check_axis(table)
    if degrees is None:
        _check_no_degrees(table)
    elif centre is None:
        _check_no_rival(table, degrees, named)
    # A column to the left of ℓ numbers the rows, unless it has a name of its own.
    left = [i for i in range(degrees or 0) if not named or is_row_label(titles[i])]
    values = [i for i in every if i not in (degrees, *named_edges, *named, *left)]
    while len(values) > 1 and _is_label(table, values[0]):
        del values[0]
    return Roles(() if degrees is None else (degrees,), values, edges)


def choose_column(table: Table, roles: Roles, choice: object, *, weights: bool) -> int:
    """The column that the user names, or else the spectrum or the weights."""
    if choice is not None:
        titles = [table.names[i] for i in roles.values]
        column = roles.values[names.find_column(table.path, titles, choice, spectrum_of)]
        if column in roles.degrees:
            raise _column_error(table, roles, column, "is taken as ℓ")
        if column in roles.edges and not roles.is_given:
            raise _column_error(table, roles, column, "holds edges of bins")
        return column
    rest = roles.candidates
    column = min(rest, key=lambda i: rank(table.names[i], weights=weights))
    if len(rest) > 1 and (doubt := _doubt(table, roles, column)):
        raise _column_error(table, roles, column, doubt)
    return column


def degrees_error(table: Table, cause: str) -> DasksparseError:
    """Return the refusal of a table whose ℓ is in doubt. It shows the columns to choose from."""
    return DasksparseError(
        f"{cause}. Its columns are {table.preview(range(len(table.names)))}. Give ",
        ELL_COLUMN,
        " that of ℓ, or both edges of the bins. With it, ",
        COLUMN,
        " takes these numbers too. If no column holds ℓ, say where the rows start, as with ",
        Option("ell_column", "from:2"),
        ".",
    )


def _column_error(table: Table, roles: Roles, column: int, cause: str) -> DasksparseError:
    error = (
        f"In {table.path}, {table.title(column)} {cause}. Choose the values from "
        f"{table.preview(roles.values)} with "
    )
    if roles.is_given:
        return DasksparseError(error, COLUMN, ".")
    ell = table.title(roles.degrees[0]) if roles.degrees else "the number of the row"
    return DasksparseError(
        error,
        COLUMN,
        f". If ℓ is not {ell}, give ",
        ELL_COLUMN,
        " too: then both count all the columns, from 0.",
    )


def degrees_in(table: Table, roles: Roles) -> np.ndarray:
    """Return the ℓ of each row, for a table that has a column of them or of their bins' edges."""
    return np.mean([table.numbers(i) for i in roles.degrees], axis=0)


def _doubt(table: Table, roles: Roles, column: int) -> str | None:
    """Why the default among several columns may not hold what is wanted."""
    name, rest, values = table.names[column], roles.candidates, table.numbers(column)
    if is_cross_spectrum(name):
        return "is a cross-spectrum"
    if is_companion(name) and not all(is_companion(table.names[i]) for i in rest):
        return "may be the noise, a residual or a bound of another column"
    if not roles.degrees:
        rises = column == 0 and values.size > 4 and (np.diff(values) > 0).all()
        unsure = rises and not names_values(name)
        return "only rises, as an angle or a wavenumber does" if unsure else None
    heading = table.names[roles.degrees[0]]
    is_sure = roles.is_given or names.is_degree(heading)
    if column != rest[0] and not (is_sure or is_row_label(heading)):
        sure = all(names_values(table.names[i]) for i in rest)
        return None if sure else "may owe its name to a title, since no column is named ell"
    ell = degrees_in(table, roles)
    if names_values(name) or ell.size < 3 or not np.isfinite([ell, values]).all():
        return None
    ell, values = np.sort(ell), values[np.argsort(ell)]
    numbered = _counts(ell) and not is_sure
    if _follows(values, ell) or (_rises(values) and (numbered or _whole(2 * values))):
        return "rises as degrees, edges of bins or counts of modes do"
    spacing = (values[1:] + values[:-1]) / np.diff(ell).clip(1)
    widths = any(np.isclose(spacing, ratio, rtol=0.2).mean() >= 0.75 for ratio in (1, 2))
    return "may hold the widths of the bins" if widths and np.ptp(ell) > 2 * ell.size else None


def _check_no_rival(table: Table, degrees: int, named: Sequence[int]) -> None:
    """Raise if another column could as well be ℓ. The choice of the values does not settle that."""
    ell = table.numbers(degrees)
    if len(table.names) < 3 or ell.size < 2 or not np.isfinite(ell).all():
        return
    order, counts = np.argsort(ell), _counts(ell)
    if named:
        others = list(named[1:]) if counts else []
    elif counts:
        others = [degrees + 1]
    else:
        others = list(range(degrees + 1, len(table.names))) if np.ptp(ell) >= ell.size else []
    for i in others:
        if i == len(table.names) or names_values(table.names[i]):
            continue
        values = table.numbers(i)[order]
        if counts:  # These may number the bins, unless the other counts their modes.
            is_ell = not any(np.array_equal(values, each) for each in (ell, 2 * ell + 1))
            is_rival = is_ell and ell.size > 2 and _rises(values) and values[-1] <= MAX_LMAX
        else:
            is_rival = _follows(values, ell[order])
        if is_rival:
            raise degrees_error(
                table,
                f"In {table.path}, ℓ may be {table.title(degrees)} or {table.title(i)}, or lie "
                "between them",
            )


def _follows(values: np.ndarray, ell: np.ndarray) -> bool:
    """Whether these rise with ℓ and stay near it, as the edges or the centres of its bins do."""
    reach = np.maximum(3 * np.gradient(ell), ell / 2)
    return bool((np.diff(values) > 0).all() and (np.abs(values - ell) <= reach).all())


def _check_by_degree(table: Table) -> None:
    if sum(map(geodesy.is_angle, table.names)) > 1:
        raise geodesy.grid_error(f"{table.path} holds points or")
    if geodesy.names_degree_and_order(table.names) and len(table.names) > 2:
        raise geodesy.coefficients_error(table.path, "as SHTOOLS and geodesy's programs write them")


def _check_axis(table: Table) -> None:
    """The first column, which would serve as ℓ or as the values, must not be named as neither."""
    if len(table.names) > 1 and _OTHER_AXIS.fullmatch(key(table.names[0])):
        raise degrees_error(
            table, f"{table.path} has no column named ell, and runs along its {table.title(0)}"
        )


def _bins(table: Table, named: Sequence[int]) -> tuple[int | None, tuple[int, ...]]:
    """The column of the bins' centres and those of their edges, as their numbers show them."""
    first = range(min(_BIN_COLUMNS, len(table.names) - 1))
    columns = {i: table.numbers(i) for i in (*first, *named) if not names_values(table.names[i])}
    if columns and (np.diff(next(iter(columns.values()))) < 0).all():
        columns = {i: numbers[::-1] for i, numbers in columns.items()}
    rising = {i: numbers for i, numbers in columns.items() if _rises(numbers)}
    edges_alone: tuple[int, ...] = ()
    for edges in itertools.combinations([i for i in rising if i not in named], 2):
        low, high = rising[edges[0]], rising[edges[1]]
        overlap = high[:-1] - low[1:]  # A bin may reach into the next one, but not through it.
        if not ((low <= high).all() and (overlap <= np.diff(low) - 1).all()):
            continue
        for i in named[:1] or [i for i in rising if i not in edges]:
            if i in rising and ((low <= rising[i]) & (rising[i] <= high)).all():
                return i, edges
        # Row numbers beside ℓ also look like bins, of one or two degrees.
        if (overlap >= -1).all() and (high - low > 1).any():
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
        raise degrees_error(table, f"{table.path} starts with what may be ℓ or row numbers")
    return 0 if _looks_like_degrees(first) else None


def _check_no_degrees(table: Table) -> None:
    """Rows count from ℓ = 0 only if no column can be ℓ."""
    if len(table.names) < 2:
        return
    if len(table.names) > max(FEW_COLUMNS, len(table.columns[0])) and not any(table.names):
        raise DasksparseError(
            f"{table.path} has more columns than rows and no column of ℓ, so degrees may run along "
            "either axis. Save it with one row for each degree and a column named ell, or with ℓ "
            "as its first line."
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
        elif unnamed and _is_a_grid(first):
            cause = f"{table.title(0)} only rises, as an angle or a wavenumber does"
            raise degrees_error(table, f"{table.path} may not be by degree: {cause}")
        elif unnamed and not np.ptp(first):  # A label, such as a frequency, may precede bins.
            suspects += [i for i, values in enumerate(columns) if _rises(values)]
    if suspects and first.size > 2:
        raise degrees_error(
            table,
            f"{table.path} has no column named ell, and {table.title(suspects[0])} may hold either "
            "degrees or values",
        )


def _is_a_grid(values: np.ndarray) -> bool:
    """Whether these rise in equal steps or in equal ratios."""
    steps = np.diff(values)
    if values.size < 5 or (steps <= 0).any():
        return False
    ratios = [steps / values[1:]] if values[0] > 0 else []
    return any(np.allclose(each, each[0], rtol=0.01, atol=0) for each in (steps, *ratios))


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
