"""Match the columns of a table by degree with the fields that it is read for, by their names."""

import re
from collections.abc import Callable, Sequence

import xarray as xr

from dasksparse.errors import DasksparseError, brief
from dasksparse.formats.conventions import COLUMN, key
from dasksparse.formats.text.titles import spectrum_of
from dasksparse.io.series import Sheet

Column = str | int | None  # None is the reader's default.

# As in N_l_EE, beam_E and Bl_B.
_TITLE = re.compile(r"(?:(?:noise|beam|[nbw])(?:ell|l)?)??([tebqu])\1?")
_POLARISED = ("EE", "BB", "QQ", "UU", "TE", "TB", "EB")
# A field that is known just by its number in another file is named "column 3". No title is its own.
UNNAMED = "column "


def for_fields(
    sheet: Sheet,
    read: Callable[[Column], xr.DataArray],
    fields: str | Sequence[str] | None,
    column: Column | Sequence[Column],
    *,
    strict: bool,
) -> xr.DataArray:
    """Read each field's column. One that serves them all gets no `field` dimension.

    strict: a lone column serves no field but its own. A temperature beam may serve E too.
    """
    if fields is None:
        return read(_chosen(column, 1)[0])
    names = [fields] if isinstance(fields, str) else [str(name) for name in fields]
    if not names:
        raise DasksparseError("fields is empty. Name a field, or leave it out.")
    if column is not None:
        columns = _chosen(column, len(names))
    elif _serves_all(sheet.value_titles, strict=strict, stacked=not isinstance(fields, str)):
        columns = [None]
    else:
        columns = [_column_of(name, sheet) for name in names]
    tables = {each: read(each) for each in dict.fromkeys(columns)}
    if len(tables) == 1:
        return tables[columns[0]]
    stack = xr.concat([tables[each] for each in columns], "field", join="inner")
    source = "\n".join(table.attrs["source"] for table in tables.values())
    return stack.assign_coords(field=list(fields)).assign_attrs(source=source)


def _chosen(column: Column | Sequence[Column], count: int) -> list[Column]:
    columns: list[Column] = (
        [column] if isinstance(column, str) or not isinstance(column, Sequence) else list(column)
    )
    if len(columns) not in (1, count):
        raise DasksparseError(COLUMN, f" takes one column, or one for each field: {brief(column)}.")
    return columns


def _serves_all(titles: list[str], *, strict: bool, stacked: bool) -> bool:
    return len(titles) == 1 and not (strict and (spectrum_of(titles[0]) or stacked))


def _column_of(field: str, sheet: Sheet) -> int | None:
    wanted, have = subject(field), [subject(title) for title in sheet.titles]
    if wanted in ("EE", "BB") and "POLARIZATION" in have:  # as in HEALPix's pixel windows
        wanted = "POLARIZATION"
    if wanted in have:
        return have.index(wanted)
    is_for_others = wanted in ("TT", "I") and are_polarised(sheet.value_titles)
    if wanted in _POLARISED or is_for_others or field.startswith(UNNAMED):
        raise DasksparseError(
            f"{sheet.table.path} has no column that is named for {field}. Choose from "
            f"{sheet.table.preview(sheet.roles.values)} with ",
            COLUMN,
            ".",
        )
    return None


def are_polarised(titles: Sequence[str]) -> bool:
    return all(subject(title) in _POLARISED for title in titles)


def subject(title: str) -> str:
    """Return what a column or a field is of: "EE" for E, Cl_EE, GRADIENT and Nl_EE."""
    match = _TITLE.fullmatch(key(title))
    return (spectrum_of(title) or (2 * match[1] if match else key(title))).upper()
