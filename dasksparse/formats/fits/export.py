"""Write maps and coefficients as HEALPix FITS files, a chunk at a time."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, model
from dasksparse.errors import DasksparseError, warn
from dasksparse.formats.fits.draft import Draft, explaining_errors, local, workspace
from dasksparse.formats.fits.names import paths_for, warn_of_braces
from dasksparse.formats.fits.rows import Output, alm_writes, map_writes
from dasksparse.formats.fits.skeletons import skeletons_for
from dasksparse.graph import arguments
from dasksparse.graph.layers import Graph
from dasksparse.model import Labels
from dasksparse.runtime.budget import Budget, configure
from dasksparse.runtime.execute import execute
from dasksparse.runtime.worker_checks import check_visible
from dasksparse.store import outputs

_MAX_FIELDS = 999
# The dimension of the files, where there is just one.
_ONE_FILE = "_file"
# For each thread. The files of a batch get their names together, when all of them are complete.
_BLOCKS_IN_BATCH = 16


def build_and_export(
    build: Callable[[], Any],
    path: Any,
    *,
    overwrite: bool = False,
    dtype: Any = None,
    inputs: Sequence[str] = (),
) -> Any:
    """Export what `build` returns, with its scratch files among the export's own, and return it.

    No file takes the place of one of `inputs`.
    """
    with workspace(path, overwrite=overwrite) as folder:
        with configure(scratch=folder):
            obj = build()
        array, paths = _exportable(obj, path)
        _check_free(paths, overwrite, inputs)
        real = _precision(dtype, array)
        files = _outputs(array, paths, folder, real)
        writes = (map_writes if "cells" in array.dims else alm_writes)(array, files, real)
        graph = Graph.of(writes.data).fused([writes.data.name])
        check_visible([str(folder)])
        for batch, keys in _batches(writes, files):
            with explaining_errors(path):
                for file in batch:
                    file.skeleton.create(file.draft.path)
                execute(graph.needed(keys), keys)
            for file in batch:
                file.draft.publish(overwrite=overwrite)
    return obj


def estimate(
    obj: Any, path: Any, *, overwrite: bool, dtype: Any, inputs: Sequence[str]
) -> dict[str, Any]:
    """The files and bytes that an export would write, or its refusal."""
    outputs.check_file_free(local(path), overwrite=overwrite)
    array, paths = _exportable(obj, path)
    _check_free(paths, overwrite, inputs)
    size = sum(each.size for each in skeletons_for(array, paths, _precision(dtype, array)).flat)
    return {"parts": 1, "along": None, "part_size": None, "files": paths.size, "bytes": size}


def _check_free(paths: xr.Variable, overwrite: bool, inputs: Sequence[str]) -> None:
    outputs.check_none_is_input(paths.values.ravel().tolist(), inputs)
    for each in paths.values.flat:
        outputs.check_file_free(each, overwrite=overwrite)


def _exportable(obj: Any, path: Any) -> tuple[xr.DataArray, xr.Variable]:
    """The map or coefficients along the dimensions of their paths and `field`, and those paths."""
    obj = _map_or_coefficients(obj)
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


def _map_or_coefficients(obj: Any) -> xr.DataArray:
    if isinstance(obj, xr.Dataset) and ("map" in obj) != ("alm" in obj):
        obj = obj["map" if "map" in obj else "alm"]
    if isinstance(obj, xr.DataArray) and ("cells" in obj.dims or "m" in (*obj.coords, *obj.dims)):
        return arguments.pick(obj, "map")
    raise DasksparseError(f"export writes a map or coefficients, not {model.describe(obj)}.")


def _precision(dtype: Any, array: xr.DataArray) -> str:
    if dtype is None:
        return ">f4" if array.dtype.char == "f" else ">f8"
    return f">f{checks.precision(dtype).itemsize}"


def _outputs(array: xr.DataArray, paths: xr.Variable, folder: Path, real: str) -> xr.Variable:
    """An `Output` for each path."""
    pairs = zip(paths.values.flat, skeletons_for(array, paths, real).flat, strict=True)
    files = [
        Output(Draft.of(folder, i, path), skeleton) for i, (path, skeleton) in enumerate(pairs)
    ]
    return xr.Variable(paths.dims, np.array(files, object).reshape(paths.shape))


def _batches(writes: xr.Variable, files: xr.Variable) -> Iterator[tuple[list[Output], list[Any]]]:
    """Runs of files along the first dimension, each with the keys of the tasks that fill it."""
    budget, (first, *others) = Budget.current(), writes.data.numblocks
    step = _BLOCKS_IN_BATCH * budget.slots * (budget.workers or 1)
    edges = np.cumsum([0, *writes.data.chunks[0]])
    for start in range(0, first, step):
        stop = min(start + step, first)
        keys = [(writes.data.name, start + i, *at) for i, *at in np.ndindex(stop - start, *others)]
        yield files.values[edges[start] : edges[stop]].ravel().tolist(), keys
