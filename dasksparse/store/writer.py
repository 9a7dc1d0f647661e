"""Writing a lazy Dataset as a store: with one writer for each chunk."""

import os
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from dasksparse import checks, model, orderings
from dasksparse.errors import DasksparseError, Option, OutputExistsError
from dasksparse.graph import blocks
from dasksparse.graph.layers import Graph
from dasksparse.graph.powers import with_units_of_square
from dasksparse.graph.recipes import Recipes
from dasksparse.jobs import runner
from dasksparse.jobs.outputs import Output
from dasksparse.runtime import files, precision
from dasksparse.runtime.budget import STREAM_BYTES, Budget
from dasksparse.store import layout
from dasksparse.store.chunks import ZEROS
from dasksparse.store.job import StoreJob
from dasksparse.store.reader import read_layer
from dasksparse.store.targets import ArrayTarget


def save(
    obj: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    dtype: DTypeLike | None = None,
) -> None:
    """Compute `obj` and write it as a Zarr store.

    The store appears only when it is complete. After an interruption, saving the same object to
    the same place resumes the work.

    Parameters
    ----------
    obj : Dataset or DataArray
        A map is stored as the variable `map`, and coefficients as `alm`.
    path : str or Path
        A path or a URL.
    overwrite : bool
        Replace a dasksparse store. Nothing else is ever replaced.
    dtype : {"float32", "float64"}, optional
        The precision of the maps. All else is computed and stored in full.

    Examples
    --------
    >>> skies = dsp.simulate(np.ones(9), nside=4, realizations=3, seed=0)
    >>> dsp.save(skies, "skies.zarr", dtype="float32")
    >>> stored = dsp.open_store("skies.zarr")["map"]
    >>> stored.shape, stored.dtype
    ((3, 192), dtype('float32'))
    """
    dataset = with_precision(_without_stale_origin(as_dataset(obj)), dtype)
    dataset = dataset.assign_attrs(precision.as_attrs(_may_be_single(dataset)))
    if overwrite:
        _check_not_read(dataset, files.resolve(path))
    identity, contents = identity_of(dataset)
    with StoreJob(path, identity, contents, overwrite=overwrite) as job:
        if not job.finished:
            job.complete(lambda: write(dataset, job))


def _may_be_single(dataset: xr.Dataset) -> bool:
    """Return whether single precision is chosen now, or was when a variable was made."""
    said = any(each.attrs.get("precision") == "single" for each in dataset.values())
    return said or precision.is_single() or bool(_graph_of(dataset).noted("single"))


def _graph_of(dataset: xr.Dataset) -> Graph:
    """Return all the layers of the lazy variables, with those that folds hide."""
    lazy = (each.data for each in dataset.variables.values() if each.chunks is not None)
    return Recipes(Graph.of(*lazy)).graph


def _without_stale_origin(dataset: xr.Dataset) -> xr.Dataset:
    """xarray keeps attrs through arithmetic, but the command did not make the new values."""
    if not dataset.attrs.keys() >= layout.ORIGIN:
        return dataset
    if all(each.encoding.get(model.AS_MADE) for each in dataset.data_vars.values()):
        return dataset
    kept = {key: value for key, value in dataset.attrs.items() if key not in layout.ORIGIN}
    return dataset.drop_attrs(deep=False).assign_attrs(kept)


def identity_of(dataset: xr.Dataset) -> tuple[dict[str, str], str]:
    """Return the identity and the contents by which a job on this dataset knows its own work.

    A study's witness is left out: it is measured afresh each time, and its last digits may differ.
    """
    afresh = "witness" in dataset.data_vars and dataset["witness"].chunks is None
    recipe, contents = runner.recipe_of(dataset.drop_vars(["witness"] if afresh else []).variables)
    chosen = precision.as_attrs(dataset.attrs.get("precision") == "single")
    return {"its data, parameters or code": recipe, **chosen}, contents


def with_precision(dataset: xr.Dataset, dtype: Any) -> xr.Dataset:
    """Return the dataset with its maps as `dtype`, if that is given."""
    if dtype is None:
        return dataset
    maps = {
        name: each.variable
        for name, each in dataset.data_vars.items()
        if "cells" in each.dims and each.dtype.kind == "f"
    }
    real = checks.precision(dtype)
    if not maps:
        raise DasksparseError(
            Option("dtype"),
            " is the precision of stored maps, and this result has none. Leave it out, or store a "
            "map too.",
        )
    return dataset.assign({name: _narrowed(each, real) for name, each in maps.items()})


def _narrowed(pixels: xr.Variable, dtype: np.dtype) -> xr.Variable:
    lazy = xr.Variable(pixels.dims, blocks.lazy(pixels)).transpose(..., "cells")
    narrow = blocks.apply(_cast, lazy, core=["cells"], dtype=dtype, to=dtype)
    return pixels.copy(data=narrow.transpose(*pixels.dims).data, deep=False)


def _cast(block: np.ndarray, to: np.dtype) -> np.ndarray:
    try:
        with np.errstate(over="raise"):
            return block.astype(to, copy=False)
    except FloatingPointError:
        raise DasksparseError(
            f"The map has values beyond the range of {to}. Store it as float64."
        ) from None


def _check_not_read(dataset: xr.Dataset, location: str) -> None:
    """Refuse to replace a store that the dataset is made from."""
    if any(name.startswith(read_layer(location)) for name in _graph_of(dataset).names):
        raise OutputExistsError(f"The output {location} would replace the input. Choose another.")


def as_dataset(obj: Any) -> xr.Dataset:
    model.check_unmixed(obj)
    for dim, index in getattr(obj, "xindexes", {}).items():
        if grid := orderings.decoded_grid(index):
            ids = obj[dim].variable
            obj = obj.drop_vars(dim).assign_coords({dim: (ids.dims, ids.data, ids.attrs | grid)})
        elif isinstance(index, xr.indexes.PandasMultiIndex):
            raise DasksparseError(
                f"Zarr has no stacked index. Use unstack or reset_index({dim!r})."
            )
    for name, coord in getattr(obj, "coords", {}).items():
        if not isinstance(coord.dtype, np.dtype) and coord.dtype.type is not str:
            raise DasksparseError(
                f"Zarr has no type for the {coord.dtype} of {name!r}. Give it numbers or text, "
                "with assign_coords."
            )
    if isinstance(obj, xr.Dataset):
        return obj
    if not isinstance(obj, xr.DataArray):
        raise DasksparseError(f"save takes a Dataset or a DataArray, not {model.describe(obj)}.")
    obj = with_units_of_square(obj) if "cells" in obj.dims else obj
    name = "map" if "cells" in obj.dims else "alm" if {"ell", "m"} <= set(obj.dims) else obj.name
    return obj.to_dataset(name=name or "values")


def outputs_of(dataset: xr.Dataset, store: str) -> dict[str, Output]:
    """Return the variables that tasks write, each with its array in the store."""
    Budget.current().require("Writing a store", STREAM_BYTES / 2)
    return {
        name: Output(dataset.variables[name], ArrayTarget.of(dataset[name], array))
        for name, array in layout.streamed_arrays(dataset, store).items()
    }


def write(dataset: xr.Dataset, job: StoreJob) -> None:
    """Write what the job has not written yet, and finish it."""
    arrays = layout.streamed_arrays(dataset, job.store)
    metadata = layout.Metadata(dataset, arrays)
    job.make_room()
    checksums = {name: np.full(array.grid, ZEROS) for name, array in arrays.items()}
    for (name, index), checksum in runner.run(outputs_of(dataset, job.store), job).items():
        checksums[name][index] = checksum
    job.check_lock()
    metadata.write(job.store, checksums, job.run)
    job.commit()
