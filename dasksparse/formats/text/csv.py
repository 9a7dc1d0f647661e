"""Small results as CSV."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.errors import DasksparseError, warn
from dasksparse.formats.conventions import listed
from dasksparse.formats.file_job import FileJob
from dasksparse.formats.stored_spectra import by_field, is_spectrum
from dasksparse.formats.text.experiments import is_whole_experiment, summary_table
from dasksparse.graph import steps
from dasksparse.jobs import runner
from dasksparse.runtime.worker_checks import UnseenError
from dasksparse.store.writer import outputs_of

_INTERNAL = [*model.ORDERING_MARKS, "recipe_id", "witness"]
# Some readers end a cell or a row at these, yet pandas does not quote them.
_SEPARATOR = re.compile("[;\\x00-\\x1f\\x85\\u2028\\u2029]")


def is_csv(path: Any) -> bool:
    return str(path).lower().endswith(".csv")


def table_of(obj: Any) -> xr.Dataset:
    """What one table can hold of a result: the values for each field, or else those by degree."""
    result = obj.to_dataset(name=obj.name or "values") if isinstance(obj, xr.DataArray) else obj
    if isinstance(result, xr.Dataset) and is_whole_experiment(result):
        return summary_table(result)
    if isinstance(result, xr.Dataset) and "cl" in result.data_vars and "ell_eff" in result.coords:
        return _band_table(result["cl"])
    if isinstance(result, xr.Dataset):
        for table in (
            result.drop_dims(model.CORE_DIMS, errors="ignore"),
            result.drop_dims(["cells", "m"], errors="ignore"),
        ):
            if table.data_vars:
                return _on_main_dims(table.drop_vars(_INTERNAL, errors="ignore"))
    held = listed(list(result.data_vars)) if isinstance(result, xr.Dataset) else model.describe(obj)
    raise DasksparseError(
        "A CSV file takes a spectrum, or the values for each field of a fit or a study, and not "
        f"{held or 'nothing'}. Write maps and coefficients as FITS."
    )


def _band_table(cl: xr.DataArray) -> xr.Dataset:
    """Return bandpowers with columns that say their kind and their units."""
    labels = model.attrs_of(cl, "kind", "units")
    return cl.to_dataset().assign(labels).drop_vars(_INTERNAL, errors="ignore")


def _on_main_dims(result: xr.Dataset) -> xr.Dataset:
    """A study has several tables. That of its realizations comes first, and then the widest.

    The p-values are never left out.
    """
    shapes = Counter(frozenset(each.dims) - set(model.FIELDS) for each in result.data_vars.values())
    main = max(
        shapes, key=lambda dims: ("realization" in dims, bool(dims), shapes[dims], len(dims))
    )
    if "p_value" in result and not set(result["p_value"].dims) <= main | set(model.FIELDS):
        main = frozenset(result["p_value"].dims)
    return result.drop_dims(set(result.dims) - main - set(model.FIELDS))


def write_csv(build: Callable[[], xr.Dataset], job: FileJob) -> xr.Dataset:
    """Write a row for each entry of the table that `build` makes, and return it, computed."""
    try:
        with job:
            return job.complete(lambda: _written(_computed(build(), job), job))
    except UnseenError:
        warn(f"The workers cannot see the folder of {job.output}, so this job cannot be resumed.")
        return _written(build().compute(), job)


def _computed(table: xr.Dataset, job: FileJob) -> xr.Dataset:
    """Compute a table as a store is computed, into chunks in the job's workspace."""
    lazy = [
        n for n, v in table.variables.items() if v.chunks and v.size and v.dtype.kind in "biufc"
    ]
    arrays = xr.Dataset({str(i): table.variables[n].to_base_variable() for i, n in enumerate(lazy)})
    outputs = outputs_of(arrays, job.drafts)
    values = [np.empty(array.shape, array.dtype) for array in arrays.values()]
    for (name, index), checksum in runner.run(outputs, job).items():
        target: Any = outputs[name].target
        values[int(name)][steps.window(target.blocks, index)] = target.array.read(index, checksum)
    table = table.copy()
    for key, array in zip(lazy, values, strict=True):
        table.variables[key].data = array
    job.check_lock()
    return table.compute()


def _written(result: xr.Dataset, job: FileJob) -> xr.Dataset:
    frames = _frames(_side_by_side(result))
    titles = list(dict.fromkeys(title for frame in frames for title in frame))
    titles.sort(key=lambda title: title not in result.dims)
    texts = [_text(frame.reindex(columns=titles), frame is frames[0]) for frame in frames]
    job.put("".join(texts).encode(errors="replace"))
    return result


def _side_by_side(result: xr.Dataset) -> xr.Dataset:
    """The spectra of fields as named columns, which is how `read_spectrum` takes them."""
    if not (is_spectrum(result) and "field" in {*result.dims, *result.coords}):
        return result
    ((name, spectra),) = result.data_vars.items()
    columns = by_field(spectra, str(name))
    return xr.Dataset(dict(columns)) if len(dict(columns)) == len(columns) else result


def _frames(result: xr.Dataset) -> list[Any]:
    """pandas's tables. T, E, B and I, Q, U do not pair up, so each has rows of its own."""
    if set(model.FIELDS) <= set(result.dims):
        return [_frames(result.drop_dims(other))[0] for other in reversed(model.FIELDS)]
    if not result.dims:
        return [result.expand_dims("row").to_dataframe()]
    return [result.to_dataframe(sorted(result.dims, key=_nesting)).reset_index()]


def _nesting(dim: Hashable) -> int:
    """Return how far inside the others a dimension runs, down the rows."""
    return {"pair": 1, "band": 2, "ell": 3}.get(str(dim), 0)


def _text(frame: Any, header: bool) -> str:
    texts = list(frame.columns)
    for title in frame.select_dtypes(exclude=["number", "bool"]):
        frame[title] = frame[title].map(_as_text)
        texts += list(frame[title])
    splits = any(isinstance(text, str) and _SEPARATOR.search(text) for text in texts)
    quoting = csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
    return frame.rename(columns=_as_text).to_csv(index=False, header=header, quoting=quoting)


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from reading a label as a formula."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if not isinstance(value, str):
        return value
    visible = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", value)))
    return f"'{value}" if visible.lstrip().startswith(("=", "+", "-", "@")) else value
