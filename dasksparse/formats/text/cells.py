"""From the bytes of a text table to its lines, their cells, and the numbers in those."""

import codecs
import csv
import math
import re
from collections.abc import Sequence

from dasksparse.errors import DasksparseError
from dasksparse.formats.binary import File
from dasksparse.formats.conventions import shown
from dasksparse.model import MAX_LMAX

_MAX_BYTES = 32_000_000
MAX_COLUMNS = 256
# With more columns than this, rows are as likely to be spectra as degrees.
FEW_COLUMNS = 12
_MAX_LINES = 4 * MAX_LMAX
COMMENT = re.compile(r"""\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|!|//)""")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TIDY = {
    **dict.fromkeys((0x2212, 0x2013), "-"),
    **dict.fromkeys((0x201C, 0x201D), '"'),
    **dict.fromkeys((0xA0, 0x2009, 0x202F, 0x3000), " "),
    **dict.fromkeys((0x1A, 0x200B, 0xFEFF), ""),
    **{code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)},  # Full-width forms.
}
_NUMERIC = re.compile(r"'?[-+]?[.,]?[0-9][0-9.,' ]*+([ed]?[-+]?[0-9]+)?", re.I)
_NUMBER = re.compile(
    r"([-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++))(?:[ed]([-+]?[0-9]+)|([-+][0-9]{3}))?", re.I
)
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|#?n/?a|null|none|\*+|-*|#[a-z/0]+[!?]", re.I)


def looks_numeric(cell: str) -> bool:
    """Whether a cell is meant as a number, whatever its decimal mark."""
    return _NUMERIC.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor the mark of a missing one."""
    return not (looks_numeric(cell) or _MISSING.fullmatch(cell))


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


def decimal_mark(
    file: File, lines: Sequence[int], rows: Sequence[Sequence[str]], delimiter: str | None
) -> str:
    """A point or a comma, from the cells in which it cannot be a thousands separator."""
    if not any("," in cell for row in rows for cell in row):
        return "."
    sure: dict[str, str] = {}
    for line, row in zip(lines, rows, strict=True):
        for cell in filter(looks_numeric, row):
            marks = re.findall("[.,]", cell)
            if marks and not re.fullmatch(
                rf"[-+]?[1-9][0-9]{{0,2}}([{marks[0]}][0-9]{{3}})+", cell
            ):
                sure.setdefault(marks[-1], f"'{shown(cell)}' on line {line}")
    if len(sure) == 1:
        return next(iter(sure))
    cells = [cell for row in rows for cell in row if looks_numeric(cell)]
    doubtful = next((cell for cell in cells if "," in cell), None)
    if doubtful is None or (not sure and delimiter == ";" and not any("." in c for c in cells)):
        return "," if doubtful else "."
    raise DasksparseError(
        f"In {file.path} a comma may be a decimal mark or a thousands separator: see "
        f"{' and '.join(sure.values()) or repr(shown(doubtful))}. Save the numbers with one "
        "decimal mark, and without separators."
    )


def _decode(file: File) -> str:
    with file.open() as stream:
        raw = stream.read(_MAX_BYTES + 1)
    if len(raw) > _MAX_BYTES:
        raise DasksparseError(
            f"{file.path} is not a FITS, .npy or NetCDF file, and it "
            f"{'inflates' if file.compressed else 'runs'} past the limit of "
            f"{_MAX_BYTES // 10**6} MB for a text table. Keep only the columns that you need."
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


def read_lines(file: File) -> list[str]:
    """The lines of a file. The last is empty if the file ends with a line break."""
    text = _decode(file)
    if max(text.count("\n"), text.count("\r")) > _MAX_LINES:
        raise DasksparseError(
            f"{file.path} has more than {_MAX_LINES:,} lines, too many for a table by degree. "
            "If it is a map, save it as FITS or .npy."
        )
    return re.split(r"\r?\r?\n|\r", text)


def split_cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None and '"' not in line:
        return line.split()
    if delimiter is None:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True), [])
    except csv.Error:  # A cell is far too long for a number.
        return [line]
    return [cell.strip().removeprefix("=").strip('"').strip() for cell in cells]
