"""The report's tables as lines for a terminal."""

import textwrap
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import xarray as xr

import dasksparse as dsp
from dasksparse import model
from dasksparse.cli import output
from dasksparse.plot import tables
from dasksparse.plot.tables import Table

_NARROWEST = 12  # A column's title is wrapped to its values' width, but not below this.


def scalars(result: xr.Dataset) -> xr.Dataset:
    """The variables that have one value for each field."""
    result = result.drop_vars(model.ORDERING_MARKS, errors="ignore")
    return result.drop_dims(model.CORE_DIMS, errors="ignore")


def fit_table(fit: xr.Dataset) -> list[str]:
    return _lines(tables.fit_tables(fit, most=None))


def solver_table(mean: xr.Dataset) -> list[str]:
    return _lines([tables.solver_table(mean)])


def frontier_table(curve: xr.Dataset) -> list[str]:
    table = tables.frontier_table(curve)
    is_thinned = not table.named_rows and len(table.rows) < curve["discrepancy"].size
    return _lines([table]) + (["OUTPUT or --json gives all."] if is_thinned else [])


def band_table(cl: xr.DataArray) -> list[str]:
    return _lines([tables.band_table(cl)])


def size_line(study: xr.Dataset) -> str:
    return f"The study has {study.attrs['realizations']:,} realizations{_seed(study)}."


def error_table(study: xr.Dataset) -> list[str]:
    lines = [size_line(study)]
    for heading, part in _each_entry(study, [d for d in study["gamma_mean"].dims if d != "lam"]):
        lines += [*heading, *_lines(tables.error_tables(part, most=None))]
    return lines


def isotropy_table(study: xr.Dataset) -> list[str]:
    lines = [f"Method {study.attrs['method']}{_seed(study)}."]
    for heading, part in _each_entry(study, study["p_value"].dims):
        shown = [_latitude_table(part), *tables.isotropy_tables(part)]
        lines += [*heading, *_lines(shown), dsp.verdict(part)]
    return lines


def _latitude_table(study: xr.Dataset) -> Table:
    """What the report draws as curves."""
    names = ("latitude", "variance_by_latitude", "kurtosis_by_latitude")
    columns = ([f"{value:.4g}" for value in study[name].values[::-2]] for name in names)
    rows = list(zip(*columns, strict=True))
    return Table("", ["latitude", "variance", "kurtosis"], rows, named_rows=False)


def anomaly_table(study: xr.Dataset) -> list[str]:
    method = study.attrs["method"]
    after = "" if method == "none" else f" Every sky went through the method {method}."
    lines = [f"The null has {study.attrs['realizations']:,} skies{_seed(study)}.{after}"]
    for heading, part in _each_entry(study, study["p_global"].dims):
        lines += [*heading, *_lines([tables.anomaly_table(part)]), *tables.anomaly_notes(part)]
    return lines


def _seed(study: xr.Dataset) -> str:
    return f", seed {study.attrs['seed']}" if "seed" in study.attrs else ""


def _each_entry(study: xr.Dataset, dims: Sequence) -> Iterator[tuple[list[str], xr.Dataset]]:
    """A study of several fields as one study for each, with a heading."""
    for place in np.ndindex(*(study.sizes[dim] for dim in dims)):
        part = study.isel(dict(zip(dims, place, strict=True)))
        yield [_heading(study, part, dim) for dim in dims], part


def _heading(study: xr.Dataset, part: xr.Dataset, dim: Hashable) -> str:
    heading = f"{dim} {tables.number(dim, part[dim])}"
    from_files = "file" in study.coords and study["file"].dims == (dim,)
    return f"{heading}: {part['file'].values}" if from_files else heading


def _lines(several: Sequence[Table]) -> list[str]:
    """Return the lines of the tables, each under its caption, with empty lines between."""
    lines = []
    for table in several:
        lines += ["", table.caption] if table.caption else [""]
        lines += output.table([*_header(table), *table.rows], left=int(table.named_rows))
    return lines[1:]


def _header(table: Table) -> list[Sequence[str]]:
    """The rows of the header. Titles over columns of numbers wrap, to keep the table narrow."""
    if table.named_rows:
        return [table.header] if table.header else []
    titles = [
        textwrap.wrap(title, max(_NARROWEST, *map(len, column)))
        for title, *column in zip(table.header, *table.rows, strict=True)
    ]
    height = max(map(len, titles))
    return list(zip(*([""] * (height - len(lines)) + lines for lines in titles), strict=True))
