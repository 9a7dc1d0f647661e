"""Opening and checking finished stores."""

import json
import os
import warnings
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from dasksparse.graph import layers
from dasksparse.graph.steps import Cuts, Index
from dasksparse.model import AS_MADE, ORDERING_MARKS, Grid
from dasksparse.runtime import files
from dasksparse.runtime.execute import execute_each
from dasksparse.runtime.worker_checks import check_visible
from dasksparse.store import layout
from dasksparse.store.chunks import ZEROS, DamageError, StoredArray, load
from dasksparse.store.layout import Manifest


def is_store(path: Any) -> bool:
    """Whether dasksparse wrote, or is writing, a store at this path or URL."""
    if not isinstance(path, str | os.PathLike):
        return False
    location = files.resolve(path)
    return layout.has_manifest(location) or layout.is_unfinished(location)


def read_layer(location: str) -> str:
    """How the name of every layer that reads this store begins."""
    return f"read-{tokenize(location)}"


def open_store(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a store lazily.

    Unlike `xarray.open_zarr`, this raises on reading a chunk that is missing or was replaced.

    Parameters
    ----------
    path : str or Path
        The path or URL of a store that `save` or a command wrote.

    Returns
    -------
    Dataset
        Its variables, of which only the chunks that are used get read.

    Examples
    --------
    >>> alm = dsp.simulate(np.ones(9), seed=0)
    >>> dsp.save(dsp.regularize(alm, degrees=3), "fit.zarr")
    >>> fit = dsp.open_store("fit.zarr")
    >>> fit.attrs["rule"], fit.degrees_kept.values
    ('degrees', array([3]))
    """
    location = files.resolve(path)
    manifest = Manifest.read(location)
    for key, checksum in manifest.objects.items():
        load(f"{location}/{key}", checksum)
    dataset = _described(location, manifest)
    for name, variable in dict(dataset.variables).items():
        if name == "cell_ids" and manifest.whole_sky:
            dataset[name] = Grid.from_npix(
                variable.size, variable.attrs["indexing_scheme"]
            ).cell_ids()
        elif name in manifest.arrays:
            data = _lazy(*manifest.arrays[str(name)], variable.dims, f"{read_layer(location)}-")
            # xarray before 2026.9 writes booleans as int8, and decodes them by an attribute.
            data = data.astype(bool) if variable.dtype == bool else data
            dataset[name] = (variable.dims, data, variable.attrs)
        elif name in dataset.coords:
            variable.load()
    dataset = dataset.drop_encoding()
    if manifest.whole_sky and "cell_ids" in dataset.coords:
        dataset = _without_stale_marks(dataset)
    if dataset.attrs.keys() >= layout.ORIGIN:
        for each in dataset.data_vars.values():
            each.encoding[AS_MADE] = True
    return dataset


def _without_stale_marks(dataset: xr.Dataset) -> xr.Dataset:
    """Drop the marks of the old ordering, if a user has corrected that of `cell_ids` by hand."""
    ids = dataset["cell_ids"]
    own = Grid.from_npix(ids.size, ids.attrs["indexing_scheme"]).marks()
    if own.keys() & dataset.coords.keys():
        return dataset
    return dataset.drop_vars(ORDERING_MARKS, errors="ignore")


def _described(location: str, manifest: Manifest) -> xr.Dataset:
    """The store as xarray sees it, but with no CF decoding of the arrays that we read ourselves."""
    from zarr.storage import FsspecStore, LocalStore

    # As text, a location with "::" in it would be taken for a chain of URLs.
    store: Any
    if files.is_url(location):
        mapper = files.filesystem(location).get_mapper(location)
        store = FsspecStore.from_mapper(mapper, read_only=True)
    else:
        store = LocalStore(location, read_only=True)
    raw: Any = dict.fromkeys(manifest.arrays, False)
    # xarray warns as it turns to cftime for dates after 2262, which is all that can be done.
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        return xr.open_zarr(
            store, consolidated=True, chunks=None, mask_and_scale=raw, decode_times=raw
        )


def _lazy(array: StoredArray, checksums: np.ndarray, dims: Any, prefix: str) -> da.Array:
    name = prefix + tokenize(array, checksums)
    blocks = {d: Cuts.every(c, n) for d, c, n in zip(dims, array.chunk, array.shape, strict=True)}
    return layers.generated(name, blocks, array.dtype, partial(_read, array, checksums))


def _read(array: StoredArray, checksums: np.ndarray, index: Index) -> layers.Call:
    return array.read, index, int(checksums[index])


def verify(path: str | os.PathLike[str]) -> list[str]:
    """Read every object of a store, and compare it with the checksum that was recorded for it.

    Parameters
    ----------
    path : str or Path
        A path or a URL.

    Returns
    -------
    list of str
        A line for each damaged object, and so none for a sound store.

    Examples
    --------
    >>> import os
    >>> dsp.save(dsp.as_map(np.ones(12), ordering="RING"), "sky.zarr")
    >>> dsp.verify("sky.zarr")
    []
    >>> os.remove("sky.zarr/map/c/0")
    >>> dsp.verify("sky.zarr")
    ['map/c/0: missing']
    """
    location = files.resolve(path)
    try:
        manifest = Manifest.read(location)
    except DamageError as error:
        return [f"{error.location.removeprefix(location + '/')}: {error.problem}"]
    check_visible([location])
    expected, present = dict(manifest.objects), files.listing(location)
    damage = {}
    for array, checksums in manifest.arrays.values():
        for index, checksum in np.ndenumerate(checksums):
            key = array.object(index).removeprefix(f"{location}/")
            if checksum != ZEROS:
                expected[key] = int(checksum)
            elif key in present:
                damage[key] = "present, where the store has only zeros"
    arguments = [(f"{location}/{key}", checksum) for key, checksum in expected.items()]
    damage |= zip(expected, execute_each(_problem, arguments), strict=True)
    for name, node in manifest.nodes.items():
        damage[f"{name}/{layout.ROOT}"] = _metadata_problem(f"{location}/{name}", node)
    return [f"{key}: {problem}" for key, problem in sorted(damage.items()) if problem]


def _problem(expected: tuple[str, int]) -> str:
    try:
        load(*expected)
    except DamageError as error:
        return error.problem
    return ""


def _metadata_problem(location: str, node: dict[str, Any]) -> str:
    found = layout.read_root(location)
    if found is None:
        return "missing or corrupt"
    keys = ("shape", "data_type", "chunk_grid", "codecs", "fill_value", "attributes")
    same = all(json.dumps(found.get(key)) == json.dumps(node.get(key)) for key in keys)
    return "" if same else "differs from the consolidated metadata"
