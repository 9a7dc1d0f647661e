"""A table by degree from the columns of a FITS or .npy file."""

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.formats.binary import Column, File, read_columns
from dasksparse.formats.conventions import is_degree
from dasksparse.formats.kinds import wrong_kind
from dasksparse.formats.npy import read_npy
from dasksparse.formats.text.cells import FEW_COLUMNS, MAX_COLUMNS, to_number
from dasksparse.formats.text.roles import find_roles
from dasksparse.formats.text.table import Table
from dasksparse.formats.text.titles import names_values
from dasksparse.model import MAX_LMAX


def npy_table(file: File, *, guess: bool = True) -> Table:
    """Degrees run along the longer axis. With `guess`, the user has not said where ℓ is."""
    file, shape, columns = read_npy(file)
    if np.dtype(columns[0].dtype).kind == "c":
        raise wrong_kind(file.path, "alm", "spectrum")
    if max(shape) > MAX_LMAX + 1:
        raise wrong_kind(file.path, "map", "spectrum")
    if min(shape) > MAX_COLUMNS and len(shape) == 2:
        raise DasksparseError(
            f"{file.path} has shape {shape}, and a table has at most {MAX_COLUMNS} columns. "
            "Save only the spectrum that you need."
        )
    if len(shape) == 2 and shape[0] >= shape[1]:
        row = columns[0]
        stride = columns[1].offset - row.offset if shape[0] > 1 else row.stride
        offsets = range(row.offset, row.offset + shape[1] * row.stride, row.stride)
        columns = [Column("", row.dtype, offset, stride, shape[0]) for offset in offsets]
    table = binary_table(file, columns)
    is_wide = len(shape) == 2 and shape[0] >= shape[1] > FEW_COLUMNS
    if guess and is_wide and not find_roles(table).degrees:
        raise DasksparseError(
            f"{file.path} has shape {shape} and no column of ℓ, so degrees may run along either "
            "axis. Save only the spectrum that you need."
        )
    return table


def binary_table(file: File, columns: list[Column]) -> Table:
    _check_one_axis(file, columns)
    columns = [column for column in columns if column.size == columns[0].size]
    if columns[0].size > MAX_LMAX + 1 or len(columns) > MAX_COLUMNS:
        raise DasksparseError(
            f"{file.path} has {columns[0].size:,} rows in {len(columns)} columns, and a table by "
            f"degree has at most {MAX_LMAX + 1:,} in {MAX_COLUMNS}. If it is a map, it needs "
            "the cards PIXTYPE, ORDERING and NSIDE."
        )
    with file.open() as stream:
        values = [_numbers(c, *read_columns(stream, [c], 0, c.size)) for c in columns]
        file.verify(stream)
    return Table(file.path, [c.name for c in columns], values, [c.units for c in columns])


def _check_one_axis(file: File, columns: list[Column]) -> None:
    """Cells of several numbers continue each other only beside ℓ, or in HEALPix's rows of 1024."""
    first = columns[0]
    for column in columns:
        if column.rows == 1 or column.repeat in (1, 1024):
            continue
        if names_values(column.name) if column.size != first.size else not is_degree(first.name):
            raise DasksparseError(
                f"Column {column.name} of {file.path} has {column.repeat} numbers in each of its "
                f"{column.rows:,} rows, and so holds several spectra. Save the one that you need."
            )


def _numbers(column: Column, stored: np.ndarray) -> np.ndarray:
    if stored.dtype.kind == "S":
        stored = np.array([to_number(cell.decode("latin-1").strip()) for cell in stored])
    return column.physical(stored)
