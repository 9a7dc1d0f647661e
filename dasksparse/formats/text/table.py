"""Read a table of numbers from text, as programs, spreadsheets and people write it."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.formats import geodesy
from dasksparse.formats.binary import File
from dasksparse.formats.conventions import is_degree, listed, shown
from dasksparse.formats.text.cells import (
    COMMENT,
    MAX_COLUMNS,
    decimal_mark,
    is_word,
    looks_numeric,
    read_lines,
    split_cells,
    to_number,
)
from dasksparse.formats.text.header import MAX_TITLE_LINES, read_header
from dasksparse.formats.text.orientation import transposed
from dasksparse.model import MAX_LMAX

_MAX_LINE_LENGTH = 50 * MAX_COLUMNS


@dataclass(frozen=True)
class Table:
    """Columns of text or numbers. `names` are empty where the file gives none."""

    path: str
    names: Sequence[str]
    columns: Sequence[Sequence[str] | np.ndarray]
    units: Sequence[str | None]
    preamble: str = ""
    lines: Sequence[int] = ()  # The line of each row, in a text file.
    decimal: str = "."
    open_ended: bool = False  # The last line has no line break, so it may have been cut.
    across: bool = False  # In the file, the degrees run along the lines.

    def place(self, row: int) -> str:
        if self.across:
            return f"entry {row + 1} along the lines of {self.path}"
        what = f"line {self.lines[row]}" if self.lines else f"row {row + 1}"
        return f"{what} of {self.path}"

    def title(self, column: int) -> str:
        """Return words for a column. They have no plain number, since options count from 0."""
        if self.names[column]:
            return f"column {shown(self.names[column])}"
        place = column + 1
        ending = (
            "th" if place // 10 % 10 == 1 else {1: "st", 2: "nd", 3: "rd"}.get(place % 10, "th")
        )
        return f"the {place}{ending} column"

    def preview(self, columns: Sequence[int]) -> str:
        """Return these columns as a message shows them: numbered, with their first values."""
        entries = []
        for number, column in enumerate(columns):
            cells = self.columns[column][:2]
            values = (to_number(x, self.decimal) if isinstance(x, str) else x for x in cells)
            name = f"{number} {shown(self.names[column], 24)}".strip()
            entries.append(f"{name} ({', '.join(f'{x:.5g}' for x in values)}, …)")
        return listed(entries, 16)

    def numbers(self, column: int) -> np.ndarray:
        """A column as float64, with NaN for each cell that is not a number."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            return cells.astype(np.float64)
        if self.open_ended and column == len(self.columns) - 1 and _looks_cut(cells):
            raise DasksparseError(
                f"The number '{shown(cells[-1])}' that ends {self.path} is shorter than those "
                "above it, so the file looks truncated. Copy it again, or end it with a line break."
            )
        return np.array([to_number(cell, self.decimal) for cell in cells])


def _looks_cut(cells: Sequence[str]) -> bool:
    """Whether the last cell is only the start of the fixed format of those above it."""
    *above, last = (re.sub("[0-9]", "0", re.sub("[-+]", "", cell)) for cell in cells[-12:])
    fixed = len(above) >= 2 and len(set(above)) == 1 and (len(above) > 8 or "e" in above[0].lower())
    return fixed and last != above[0] and above[0].startswith(last)


def read_text(file: File) -> Table:
    """The table in a text file. Cells stay text until their column is asked for."""
    geodesy.check_not_coefficients(file)
    lines = read_lines(file)
    content = [(n, line) for n, line in enumerate(lines, 1) if not _is_blank(line)]
    live = _without_comments(content)
    delimiter = _delimiter([line[:_MAX_LINE_LENGTH] for _, line in live[-100:]])
    ends_open = bool(live) and live[-1][0] == len(lines) and not lines[-1][-1].isspace()
    if not (turned := transposed([line for _, line in live], delimiter)):
        return _table(file, content, delimiter, len(lines) if ends_open else None)
    start, delimiter = live[turned[0]][0], ";" if delimiter == ";" else "\t"
    content = [(n, line) for n, line in content if n < start]
    content += enumerate(map(delimiter.join, turned[1]), start)
    table = _table(file, content, delimiter, content[-1][0] if ends_open else None)
    return replace(table, across=True)


def _without_comments(content: Sequence[tuple[int, str]]) -> list[tuple[int, str]]:
    return [(n, re.sub(r"\s#\s.*", "", line)) for n, line in content if not COMMENT.match(line)]


def _table(
    file: File, content: Sequence[tuple[int, str]], delimiter: str | None, open_line: int | None
) -> Table:
    """Return the table in these numbered lines. No line break follows `open_line`."""
    if any(len(line) > _MAX_LINE_LENGTH for _, line in content):
        raise _too_wide(file)
    live = _without_comments(content)
    first = _first_row(file, [line for _, line in live[:MAX_TITLE_LINES]], delimiter)
    numbers, cells = zip(*_body(file, live[first:], delimiter), strict=True)
    above = [line for n, line in content if n < numbers[0]]
    columns = list(zip(*cells, strict=True))
    names, units = read_header(file.path, above, delimiter, cells[0])
    if delimiter == "," and len(columns) == 2 and not all(names):
        _check_not_decimal_commas(file, columns)
    used = [i for i, column in enumerate(columns) if names[i] or any(column)]
    return Table(
        file.path,
        [names[i] for i in used],
        [columns[i] for i in used],
        [units[i] for i in used],
        unicodedata.normalize("NFKC", "\n".join(above)),
        numbers,
        decimal_mark(file, numbers, cells, delimiter),
        numbers[-1] == open_line,
    )


def _too_wide(file: File) -> DasksparseError:
    return DasksparseError(
        f"{file.path} has very long lines, and the limit is {MAX_COLUMNS} columns. Save only ℓ and "
        "the values that you need, as columns or as lines of equal length. If it is a map, save it "
        "as FITS or .npy."
    )


def _first_row(file: File, lines: Sequence[str], delimiter: str | None) -> int:
    """Which of these lines is the first of the data."""
    rows = [split_cells(line, delimiter) for line in lines]
    for at, (row, after) in enumerate(zip_longest(rows, rows[1:])):
        if row and _starts_data(row, after):
            return at
    raise DasksparseError(
        f"{file.path} is not a FITS, .npy or NetCDF file, and has no rows of numbers as text. "
        "Check that it is the right file, and complete."
    )


def _is_blank(line: str) -> bool:
    """Empty, a row of empty cells, a ruler, or Excel's sep= line. A lone "" is a missing value."""
    if line.strip() in ('""', "-"):
        return False
    return not line.strip(' \t,;|"-=:+\f') or re.fullmatch(r'"?sep=."?\s*', line) is not None


def _delimiter(lines: Sequence[str]) -> str | None:
    """What separates the cells in most rows of numbers. None stands for blanks."""
    numeric = [line for line in lines[-100:] if re.search("[0-9]", line)]
    numeric = [line for line in numeric if not re.search(r"[^\W\d_]{2}", line)] or numeric
    bare = [re.sub(r'"[^"]*"', "0", line) for line in numeric]

    def most(pattern: str) -> bool:
        return 2 * sum(re.search(pattern, line) is not None for line in bare) > len(bare)

    mark = next((mark for mark in ";|\t," if most(re.escape(mark))), None)
    if mark == "\t":  # Tabs may only align the columns. A blank may only group thousands.
        uneven = len({line.count("\t") for line in bare}) > len({len(x.split()) for x in bare})
        return None if uneven or most(r"[0-9] +[-+]?(?![0-9]{3}\b)[0-9]") else mark
    return None if mark == "," and most(r"[0-9] +[-+]?[0-9]") else mark


def _check_not_decimal_commas(file: File, columns: Sequence[Sequence[str]]) -> None:
    """Two unnamed columns of digits may be one column, cut at its decimal commas."""
    rows = [",".join(row) for row in zip(*columns, strict=True)]
    split = all(re.fullmatch(r"-?[0-9]{1,20},[0-9]+([eE][-+]?[0-9]+)?", row) for row in rows)
    if split and not (np.diff([float(cell) for cell in columns[0]]) > 0).all():
        raise DasksparseError(
            f"In {file.path}, '{shown(rows[0])}' may be two numbers, or one with a decimal comma. "
            "Use decimal points, or add a header that names both columns."
        )


def _is_numeric(cells: Sequence[str]) -> bool:
    """Whether a row holds data. Words may fill a few cells, as a row's name or a remark."""
    numbers, words = sum(map(looks_numeric, cells)), sum(map(is_word, cells))
    return not words or numbers > words or (numbers == words and looks_numeric(cells[0]))


def _starts_data(cells: Sequence[str], after: Sequence[str] | None) -> bool:
    """Whether a row is the first of the data, and not a title or a header, given the next."""
    if any(map(is_degree, cells[:MAX_COLUMNS])):
        return False
    if after is None:
        return _is_numeric(cells)
    labels = cells[1:] if cells[0] == "" else cells
    if labels and list(labels) == [str(i) for i in range(len(labels))]:
        # pandas names columns 0, 1, … But "0 1" can also be the first row of a beam.
        goes_on = len(after) == 2 and 0.9 < to_number(after[1]) <= 1
        return cells[0] != "" and (len(cells) == 1 or to_number(after[0]) == 1 or goes_on)
    if not any(map(is_word, cells)):
        return True
    counts_on = to_number(cells[0]) + 1 == to_number(after[0])
    return len(cells) == len(after) and _is_numeric(after) and (_is_numeric(cells) or counts_on)


def _is_remark(cells: Sequence[str]) -> bool:
    """Whether a line under the table is words alone."""
    return any(map(is_word, cells)) and not any(map(looks_numeric, cells))


def _body(
    file: File, lines: Sequence[tuple[int, str]], delimiter: str | None
) -> list[tuple[int, list[str]]]:
    """Rows of one width. Empty cells at the end of a delimited row may be left out."""
    if len(lines) > MAX_LMAX + 1:
        raise DasksparseError(
            f"{file.path} has {len(lines):,} rows, and degrees stop at {MAX_LMAX:,}. Cut the table."
        )
    rows = [(number, split_cells(line, delimiter)) for number, line in lines]
    end = len(rows)
    while end > 1 and len(rows[0][1]) > 1 and _is_remark(rows[end - 1][1]):
        end -= 1
    rows = rows[:end]
    width = len(rows[0][1])
    if width > MAX_COLUMNS:
        raise _too_wide(file)
    filled = max((i + 1 for i, cell in enumerate(rows[0][1]) if cell), default=0)
    for number, cells in rows:
        if any(cells[width:]) or len(cells) < (filled if delimiter else width):
            raise DasksparseError(
                f"Line {number} of {file.path} has {len(cells)} cells, but line {rows[0][0]} has "
                f"{width}: '{shown(' '.join(cells))}'. If the file is truncated, copy it again; "
                "otherwise correct the line, or start it with #."
            )
    return [(number, (cells + [""] * width)[:width]) for number, cells in rows]
