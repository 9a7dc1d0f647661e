"""An experiment as one table, with a row for each element of each value."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.errors import DasksparseError
from dasksparse.measured import TABULATED, Measured, measured_in

_ROW = "value"
# The attrs of a value that get a column.
_STATED = ("kind", "units")


def is_whole_experiment(result: xr.Dataset) -> bool:
    """Return whether it is a result of `monte_carlo`, and not a few variables picked from one."""
    return result.attrs.get("kind") == "experiment" and "witness" in result


def summary_table(experiment: xr.Dataset) -> xr.Dataset:
    """Return the results of all the real values but maps. What a value lacks is blank."""
    tables = [_rows(value) for value in measured_in(experiment) if _fits(value.mean)]
    if not tables:
        raise DasksparseError(
            "This experiment has maps or complex values alone, which a CSV file does not take. "
            "In Python, export one such as study['sky_std'] as FITS."
        )
    titles = dict.fromkeys(title for table in tables for title in table)
    order = [t for t in titles if t not in TABULATED] + [t for t in TABULATED if t in titles]
    columns = {
        title: xr.Variable.concat([_column(table, title) for table in tables], _ROW)
        for title in order
    }
    return xr.Dataset(columns)


def _fits(mean: xr.DataArray) -> bool:
    return "cells" not in mean.dims and mean.dtype.kind != "c"


def _rows(value: Measured) -> dict[Hashable, xr.Variable]:
    """Return the columns of one value: its name, labels and units as text, and its results."""
    shaped = value.mean if value.observed is None else value.observed
    labels = {dim: shaped[dim].variable for dim in shaped.dims}
    labels |= {name: coord for name, coord in shaped.coords.variables.items() if coord.ndim == 1}
    stated = model.attrs_of(value.mean, *_STATED)
    columns: dict[Hashable, xr.Variable] = {_ROW: xr.Variable((), np.array(value.name, object))}
    for name, each in labels.items():
        title = f"{name}_label" if name in (_ROW, *_STATED, *TABULATED) else name
        columns[title] = xr.Variable(each.dims, np.array(list(map(str, each.values)), object))
    columns |= {key: xr.Variable((), np.array(str(text), object)) for key, text in stated.items()}
    columns |= {suffix: each.variable for suffix, each in value.tabulated.items()}
    sizes = dict(shaped.sizes)
    return {k: xr.Variable(_ROW, v.set_dims(sizes).data.reshape(-1)) for k, v in columns.items()}


def _column(table: dict[Hashable, xr.Variable], title: Hashable) -> xr.Variable:
    blank = np.array(np.nan) if title in TABULATED else np.array("", object)
    return table.get(title, xr.Variable(_ROW, np.full(table[_ROW].size, blank)))
