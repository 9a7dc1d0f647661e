"""Read a table of numbers from text, as programs, spreadsheets and people write it."""

import codecs
import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.io.conventions import is_degree, shown
from dasksparse.io.files import File
from dasksparse.model import MAX_LMAX

MAX_BYTES = 32_000_000
MAX_COLUMNS = 256
_MAX_LINES = 4 * MAX_LMAX
_MAX_LINE_LENGTH = 100 * MAX_COLUMNS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TIDY = {0x2212: "-", 0x2013: "-", 0xFEFF: None, 0x200B: None, 0x1A: None, 0x201C: '"', 0x201D: '"'}
_TIDY.update(dict.fromkeys((0xA0, 0x202F, 0x2009), " "))
_COMMENT = re.compile(r"""\s*"?(#|%|!|//)""")
_NUMERIC = re.compile(r"'?[-+]?[.,]?[0-9][0-9.,' ]*([ed]?[-+]?[0-9]+)?", re.I)
_NUMBER = re.compile(
    r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[ed]([-+]?[0-9]+)|([-+][0-9]{3}))?", re.I
)
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|#?n/?a|null|none|\*+|-*|#[a-z/0]+[!?]", re.I)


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

    def place(self, row: int) -> str:
        what = f"line {self.lines[row]}" if self.lines else f"row {row + 1}"
        return f"{what} of {self.path}"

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


def to_number(cell: str, decimal: str = ".") -> float:
    """A number in any spelling, Fortran's 1.0D+3 and 1.0-100 included, or else NaN."""
    cell = cell.removeprefix("'")
    group = "," if decimal == "." else r"\."
    if grouped := re.match(rf"[-+]?[1-9][0-9]{{0,2}}([{group}' ][0-9]{{3}})+(?![0-9])", cell):
        cell = re.sub("[.,' ]", "", grouped[0]) + cell[grouped.end() :]
    if decimal == "," and "." in cell:
        return math.nan
    match = _NUMBER.fullmatch(cell.replace(decimal, "."))
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan


def _looks_cut(cells: Sequence[str]) -> bool:
    """Whether the last cell is only the start of the fixed format of those above it."""
    *above, last = (re.sub("[0-9]", "0", re.sub("[-+]", "", cell)) for cell in cells[-12:])
    fixed = len(above) >= 2 and len(set(above)) == 1 and (len(above) > 8 or "e" in above[0].lower())
    return fixed and last != above[0] and above[0].startswith(last)


def read_text(file: File) -> Table:
    """The table in a text file. Cells stay text until their column is asked for."""
    text = _decode(file)
    lines = _lines(file, text)
    content = [(n, line) for n, line in enumerate(lines, 1) if not _is_blank(line)]
    live = [(n, re.sub(r"\s#\s.*", "", line)) for n, line in content if not _COMMENT.match(line)]
    delimiter = _delimiter([line for _, line in live])
    rows = [(n, _split(line, delimiter)) for n, line in live]
    first = next((i for i in range(len(rows)) if _starts_data(rows, i)), None)
    if first is None:
        raise DasksparseError(
            f"{file.path} is not a FITS, .npy or NetCDF file, and has no rows of numbers as text. "
            "Check that it is the right file, and complete."
        )
    numbers, cells = zip(*_body(file, rows[first:], delimiter), strict=True)
    above = [line for n, line in content if n < numbers[0]]
    columns = list(zip(*cells, strict=True))
    names, units = _header(above, delimiter, len(columns))
    used = [i for i, column in enumerate(columns) if any(column)]
    return Table(
        file.path,
        [names[i] for i in used],
        [columns[i] for i in used],
        [units[i] for i in used],
        unicodedata.normalize("NFKC", "\n".join(above)),
        numbers,
        _decimal_mark(file, numbers, cells, delimiter),
        numbers[-1] == len(lines) and not text[-1].isspace(),
    )


def _decode(file: File) -> str:
    with file.open() as stream:
        raw = stream.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise DasksparseError(
            f"{file.path} is not a FITS, .npy or NetCDF file, and it "
            f"{'inflates' if file.compressed else 'runs'} past the limit of "
            f"{MAX_BYTES // 10**6} MB for a text table. Keep only the columns that you need."
        )
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:8]:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page. Only a title can come out wrong.
        text = raw.decode("cp1252", "replace") if encoding == "utf-8" else "\0"
    if "\0" in text:
        raise DasksparseError(
            f"{file.path} is not a FITS, .npy or NetCDF file, nor intact text. Check that it is "
            "the right file, and complete."
        )
    return text.translate(_TIDY)


def _lines(file: File, text: str) -> list[str]:
    if max(text.count("\n"), text.count("\r")) > _MAX_LINES:
        raise DasksparseError(
            f"{file.path} has more than {_MAX_LINES:,} lines, too many for a table by degree. "
            "If it is a map, save it as FITS or .npy."
        )
    lines = re.split(r"\r*\n|\r", text) if "\r\r\r" not in text else text.splitlines()
    if max(map(len, lines), default=0) > _MAX_LINE_LENGTH:
        raise _too_wide(file)
    return lines


def _too_wide(file: File) -> DasksparseError:
    return DasksparseError(
        f"{file.path} has very long lines, and the limit is {MAX_COLUMNS} columns. A table needs "
        "one row for each degree: transpose it."
    )


def _is_blank(line: str) -> bool:
    """Empty, a row of empty cells, a ruler, or Excel's sep= line."""
    return not line.strip(' \t,;|"-=:+\f') or re.fullmatch(r'"?sep=."?\s*', line) is not None


def _delimiter(lines: Sequence[str]) -> str | None:
    """What separates the cells in most rows of numbers. None stands for blanks."""
    numeric = [line for line in lines[-200:] if re.search("[0-9]", line)]
    numeric = [line for line in numeric if not re.search(r"[^\W\d_]{4}", line)] or numeric
    bare = [re.sub(r'"[^"]*"', "0", line) for line in numeric]
    for mark in ";|\t,":
        if 2 * sum(mark in (line.strip() if mark == "\t" else line) for line in bare) > len(bare):
            # Blanks between numbers outrank a tab that only aligns, and a decimal comma.
            spaced = sum(
                bool(re.search(r"[0-9] +[-+]?(?![0-9]{3}\b(?!,))[0-9]", line)) for line in bare
            )
            return None if mark in "\t," and 2 * spaced > len(bare) else mark
    return None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None and '"' not in line:
        return line.split()
    if delimiter is None:
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True), [])
    return [cell.strip().removeprefix("=").strip('"').strip() for cell in cells]


def _is_numeric(cells: Sequence[str]) -> bool:
    """Whether a row holds data. Words may fill a few cells, as a row's name or a remark."""
    numbers = sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells)
    words = sum(not _MISSING.fullmatch(cell) for cell in cells) - numbers
    return numbers > words or (numbers == words > 0 and bool(_NUMERIC.fullmatch(cells[0])))


def _starts_data(rows: Sequence[tuple[int, list[str]]], at: int) -> bool:
    cells = rows[at][1]
    after = rows[at + 1][1] if at + 1 < len(rows) else cells
    if not _is_numeric(cells) or any(map(is_degree, cells)):
        return False
    labels = cells[1:] if cells[0] == "" else cells
    if labels == [str(i) for i in range(len(labels))] and after is not cells:
        # pandas names columns 0, 1, … But "0 1" can also be the first row of a beam.
        return cells[0] != "" and (len(cells) == 1 or to_number(after[0]) == 1)
    wordy = not all(_NUMERIC.fullmatch(c) or _MISSING.fullmatch(c) for c in cells)
    return not wordy or (len(cells) == len(after) and _is_numeric(after))


def _body(
    file: File, rows: Sequence[tuple[int, list[str]]], delimiter: str | None
) -> list[tuple[int, list[str]]]:
    """Rows of one width. Empty cells at the end of a delimited row may be left out."""
    if len(rows) > MAX_LMAX + 1:
        raise DasksparseError(
            f"{file.path} has {len(rows):,} rows, and degrees stop at {MAX_LMAX:,}. Cut the table."
        )
    while (
        not any(map(_NUMERIC.fullmatch, rows[-1][1]))
        and any(not _MISSING.fullmatch(cell) for cell in rows[-1][1])
        and len(rows[0][1]) > 1
    ):
        rows = rows[:-1]  # A remark under the table.
    width = len(rows[0][1])
    if width > MAX_COLUMNS:
        raise _too_wide(file)
    filled = max(i for i, cell in enumerate(rows[0][1]) if cell) + 1
    for number, cells in rows:
        if any(cells[width:]) or len(cells) < (filled if delimiter else width):
            raise DasksparseError(
                f"Line {number} of {file.path} has {len(cells)} cells, but line {rows[0][0]} has "
                f"{width}: '{shown(' '.join(cells))}'. If the file is truncated, copy it again; "
                "otherwise correct the line, or start it with #."
            )
    return [(number, (cells + [""] * width)[:width]) for number, cells in rows]


def _decimal_mark(
    file: File, lines: Sequence[int], rows: Sequence[Sequence[str]], delimiter: str | None
) -> str:
    """A point or a comma, from the cells in which it cannot be a thousands separator."""
    if not any("," in cell for row in rows for cell in row):
        return "."
    sure: dict[str, str] = {}
    for line, row in zip(lines, rows, strict=True):
        for cell in filter(_NUMERIC.fullmatch, row):
            marks = re.findall("[.,]", cell)
            if marks and not re.fullmatch(
                rf"[-+]?[1-9][0-9]{{0,2}}([{marks[0]}][0-9]{{3}})+", cell
            ):
                sure.setdefault(marks[-1], f"'{shown(cell)}' on line {line}")
    if len(sure) == 1:
        return next(iter(sure))
    cells = [cell for row in rows for cell in row if _NUMERIC.fullmatch(cell)]
    doubtful = next((cell for cell in cells if "," in cell), None)
    if doubtful is None or (not sure and delimiter == ";" and not any("." in c for c in cells)):
        return "," if doubtful else "."
    raise DasksparseError(
        f"In {file.path} a comma may be a decimal mark or a thousands separator: see "
        f"{' and '.join(sure.values()) or repr(shown(doubtful))}. Save the numbers with one "
        "decimal mark, and without separators."
    )


def _header(
    above: Sequence[str], delimiter: str | None, width: int
) -> tuple[list[str], list[str | None]]:
    """Column names, from the lowest line that names ℓ or else the last line, and their units."""
    fitting = [(line, _names(line, delimiter, width)) for line in above[-50:]]
    fitting = [(line, names) for line, names in fitting if names]
    keyed = [i for i, (_, names) in enumerate(fitting) if any(map(is_degree, names[:3]))]
    if not keyed and not (fitting and fitting[-1][0] is above[-1]):
        return [""] * width, [None] * width
    at = keyed[-1] if keyed else -1
    names = fitting[at][1]
    below = fitting[at + 1][1] if 0 <= at < len(fitting) - 1 else [""] * width
    return names, [cell or None for cell in below]


def _names(line: str, delimiter: str | None, width: int) -> list[str]:
    """The line as `width` names, if some way of splitting it gives that many."""
    line = re.sub(r"^\s*(#|%|!|//)+ ?(\s*(columns?|cols|fields)\s*:)?", "", line, flags=re.I)
    blank_split = re.findall(r"""(?:"[^"]*"|\S)+(?:\s+(?:\[[^]]*\]|\([^)]*\))(?!\S))?""", line)
    splits = [_split(line, delimiter)] if delimiter else []
    splits += [_split(line, mark) for mark in ",;\t" if mark in line.strip()]
    splits += [[cell.strip('"') for cell in blank_split], re.split(r"\s{2,}", line.strip())]
    for names in splits:
        if len(names) > width and names[0] in ("", "#") and delimiter in (None, "\t"):
            names = names[1:]
        if len(names) >= width and not any(names[width:]):
            return [_tidy_name(name) for name in names[:width]]
    short = splits[0]  # R leaves out the name of its column of row names.
    if len(short) == width - 1 and ('"' in line or is_degree(short[0] if short else "")):
        return ["", *map(_tidy_name, short)]
    return []


def _tidy_name(name: str) -> str:
    name = re.sub(r"^(#\s*|[0-9]+:\s*|\([0-9]+\)\s*)", "", name.strip("' "))
    return shown(unicodedata.normalize("NFKC", name.replace("²", "^2")), 100)
