"""Write maps and coefficients as HEALPix FITS files, a chunk at a time."""

import os
from collections.abc import Sequence
from typing import Any

import xarray as xr

from dasksparse import checks, model
from dasksparse.errors import DasksparseError, warn
from dasksparse.formats.file_job import FileJob, explaining_errors
from dasksparse.formats.fits import draft, rows
from dasksparse.formats.fits.names import paths_for, warn_of_braces
from dasksparse.formats.fits.skeletons import skeletons_for
from dasksparse.graph import arguments
from dasksparse.graph.powers import with_units_of_square
from dasksparse.jobs import runner
from dasksparse.jobs.outputs import Output
from dasksparse.jobs.overwriting import check_none_is_input
from dasksparse.jobs.plan import outline
from dasksparse.model import Labels
from dasksparse.runtime import files

_MAX_FIELDS = 999
# The dimension of the files, where there is just one.
_ONE_FILE = "_file"


def write(obj: Any, path: Any, job: FileJob, dtype: Any = None, inputs: Sequence[str] = ()) -> None:
    """Write what the job has not written yet, and name the files. None replaces one of `inputs`."""
    output, paths, skeletons = _laid_out(obj, path, job, dtype, inputs, job.drafts)
    if job.is_publishing:
        runner.check_complete({"rows": output}, job)
    else:
        os.makedirs(job.drafts, exist_ok=True)
        runner.run({"rows": output}, job)
        job.start_publishing()
    for number, (name, skeleton) in enumerate(zip(paths, skeletons, strict=True)):
        with explaining_errors(name):
            if whole := draft.finished(draft.path_of(job.whole_drafts, number), skeleton, name):
                job.check_free(name)
                os.replace(whole, files.resolve(name))


def estimate(
    obj: Any, path: Any, job: FileJob, dtype: Any, inputs: Sequence[str]
) -> dict[str, Any]:
    """The parts, files and bytes that an export would write, or its refusal."""
    output, paths, skeletons = _laid_out(obj, path, job, dtype, inputs, "")
    size = sum(skeleton.size for skeleton in skeletons)
    return {**outline({"rows": output}), "files": len(paths), "bytes": size}


def _laid_out(
    obj: Any, path: Any, job: FileJob, dtype: Any, inputs: Sequence[str], drafts: str
) -> tuple[Output, list[str], list[Any]]:
    """Return the rows to write, and the path and the skeleton of each file."""
    array, paths = _exportable(obj, path)
    names = paths.values.ravel().tolist()
    check_none_is_input(names, inputs)
    for name in [] if job.is_publishing else names:
        job.check_free(name)
    real = _precision(dtype, array)
    skeletons = xr.Variable(paths.dims, skeletons_for(array, paths, real))
    return rows.output_of(array, skeletons, real, drafts), names, skeletons.values.ravel().tolist()


def _exportable(obj: Any, path: Any) -> tuple[xr.DataArray, xr.Variable]:
    """The map or coefficients along the dimensions of their paths and `field`, and those paths."""
    obj = map_or_coefficients(obj)
    arguments.check_not_empty(obj)
    paths = paths_for(obj, path)
    for dim in set(obj.dims) - {"field", *paths.dims, *model.CORE_DIMS}:
        if obj.sizes[dim] != 1:
            raise DasksparseError(
                f"A FITS file has no place for the dimension {dim!r}, of size {obj.sizes[dim]:,}. "
                f"Put {{{dim}}} in the file's name to have one for each, select one (in Python, "
                f".isel({dim}=0)), or keep them all in a Zarr store."
            )
        obj = obj.isel({dim: 0})
    warn_of_braces(path, {*paths.dims, *(Labels.of(obj).coords or {})})
    if not paths.dims:
        obj, paths = obj.expand_dims(_ONE_FILE), paths.set_dims(_ONE_FILE)
    obj = obj if "field" in obj.dims else obj.expand_dims("field")
    if obj.sizes["field"] > _MAX_FIELDS and "field" not in paths.dims:
        raise DasksparseError(f"A FITS file holds at most {_MAX_FIELDS} fields. Select fewer.")
    if "field" not in paths.dims:
        _doubt_order(obj["field"].values.tolist())
    return obj.transpose(*dict.fromkeys([*paths.dims, "field"]), ...), paths


def _doubt_order(fields: list[Any]) -> None:
    for usual in map(list, ("TEB", "IQU")):
        if fields != usual and sorted(map(str, fields)) == sorted(usual):
            warn(
                f"The fields are written as {', '.join(fields)}, and healpy takes them by position "
                f"for {', '.join(usual)}. For that order, use sel(field={usual})."
            )


def map_or_coefficients(obj: Any) -> xr.DataArray:
    if isinstance(obj, xr.Dataset) and ("map" in obj) != ("alm" in obj):
        obj = obj["map" if "map" in obj else "alm"]
    if isinstance(obj, xr.Dataset) and len(obj.data_vars) == 1:
        (obj,) = obj.data_vars.values()
    if isinstance(obj, xr.DataArray) and ("cells" in obj.dims or "m" in (*obj.coords, *obj.dims)):
        return with_units_of_square(arguments.pick(obj, "map"))
    raise DasksparseError(f"export writes a map or coefficients, not {model.describe(obj)}.")


def _precision(dtype: Any, array: xr.DataArray) -> str:
    if dtype is None:
        return ">f4" if array.dtype.char == "f" else ">f8"
    return f">f{checks.precision(dtype).itemsize}"
