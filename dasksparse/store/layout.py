"""The store format: Zarr metadata and the manifest. docs/store-format.md specifies it."""

import json
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse._version import __version__
from dasksparse.errors import DasksparseError, MissingInputError
from dasksparse.jobs.job import PARTIAL
from dasksparse.runtime import files
from dasksparse.store.chunks import StoredArray, shuffles

FORMAT = 1
MANIFEST = "_manifest"
ROOT = "zarr.json"
# The attrs by which a command says that it made a store, and from what.
ORIGIN = {"command", "parameters", "input_fingerprint"}


def streamed_arrays(dataset: xr.Dataset, location: str) -> dict[str, StoredArray]:
    """The variables that tasks write chunk by chunk: all numeric ones but the indexes."""
    arrays = {}
    for name, variable in dataset.variables.items():
        if (
            not isinstance(name, str)
            or name in (MANIFEST, ROOT)
            or "/" in name
            or not name.strip(".")
        ):
            raise DasksparseError(f"A stored variable cannot be named {name!r}. Rename it.")
        if variable.dtype.kind in "biufc" and name not in dataset.dims and variable.size:
            chunk = model.chunk_shape(variable.sizes, variable.dtype.itemsize)
            dtype = variable.dtype.newbyteorder("<")
            arrays[name] = StoredArray(f"{location}/{name}", variable.shape, chunk, dtype)
    _check_count(sum(math.prod(array.grid) for array in arrays.values()))
    return arrays


def check_size(sizes: Mapping[str, int], itemsize: int) -> None:
    """Refuse an array that no store can hold, before a graph is made for it."""
    sides = zip(sizes.values(), model.chunk_shape(sizes, itemsize), strict=True)
    _check_count(math.prod(-(-size // side) for size, side in sides))


def _check_count(chunks: int) -> None:
    if chunks > model.MAX_CHUNKS:
        raise DasksparseError(
            f"This store would have {chunks:,} chunks, and the limit is {model.MAX_CHUNKS:,}. "
            "Split the job, for instance by realization."
        )


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Hide Zarr's notice that consolidated metadata is an extension of format 3."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        yield


class Metadata:
    """All of a store but its streamed chunks, prepared in memory by xarray and Zarr."""

    def __init__(self, dataset: xr.Dataset, arrays: Mapping[str, StoredArray]) -> None:
        from zarr.storage import MemoryStore

        self._objects: dict[str, Any] = {}
        self._store = MemoryStore(self._objects)
        self._whole_sky = model.has_own_cell_ids(dataset)
        template = dataset.drop_indexes(set(dataset.xindexes) - set(dataset.dims)).drop_encoding()
        template.attrs |= {"dasksparse_format": FORMAT, "dasksparse_version": __version__}
        template.attrs["numpy_version"] = np.__version__
        encoding: dict[Any, dict[str, Any]] = {}
        for name, variable in dict(template.variables).items():
            encoding[name] = {"compressors": _codecs(variable.dtype)}
            if array := arrays.get(str(name)):
                # Without a name, Dask takes milliseconds to derive one.
                data: Any = da.empty(array.shape, chunks=-1, dtype=array.dtype, name=f"no-{name}")
                encoding[name] |= {"chunks": array.chunk, "fill_value": 0, "_FillValue": None}
            else:  # NumPy's fixed-width strings have no Zarr format 3 type.
                data = variable.values
                data = data.astype(object if data.dtype.kind == "U" else data.dtype)
            template[name] = (variable.dims, data, variable.attrs)
        try:
            template.to_zarr(
                self._store,
                zarr_format=3,
                encoding=encoding,
                compute=False,
                consolidated=False,
                safe_chunks=False,
                write_empty_chunks=True,
            )
        except (TypeError, ValueError) as error:
            raise DasksparseError(f"This object cannot be stored as Zarr: {error}") from None

    def write(self, location: str, checksums: Mapping[str, np.ndarray], run: str) -> None:
        """Write it all with the manifest. The root goes last: without it there is no store."""
        import zarr

        entries = np.concatenate([[0], *(each.ravel() for each in checksums.values())]).astype(
            "<i8"
        )
        table = _checksum_table(location, entries.size)
        attrs = {
            "format": FORMAT,
            "run": run,
            "whole_sky": self._whole_sky,
            "arrays": {
                key.removesuffix(f"/{ROOT}"): _structure(json.loads(value.to_bytes()))
                for key, value in self._objects.items()
                if key.endswith(f"/{ROOT}")
            },
            "streamed": {name: each.size for name, each in checksums.items()},
            "objects": {
                key: int.from_bytes(value.to_bytes()[-4:], "little")
                for key, value in self._objects.items()
                if not key.endswith(ROOT)
            },
            "checksum": table.write((0,), entries),
        }
        zarr.create_group(self._store, path=MANIFEST, attributes=attrs).create_array(
            "checksums",
            shape=table.shape,
            chunks=table.chunk,
            dtype=table.dtype,
            compressors=_codecs(table.dtype),
            dimension_names=["chunk"],
        )
        with quiet_zarr():
            zarr.consolidate_metadata(self._store)
        small = {f"{location}/{key}": value.to_bytes() for key, value in self._objects.items()}
        root = small.pop(f"{location}/{ROOT}")
        for place, content in small.items():
            files.put(place, [content])
        files.remove_drafts({*small, f"{location}/{ROOT}", table.object((0,))})
        files.put(f"{location}/{ROOT}", [root])


def _structure(node: Mapping[str, Any]) -> list[Any]:
    """The part of an array's metadata that says what its bytes mean."""
    chunk = node["chunk_grid"]["configuration"]["chunk_shape"]
    return [node["data_type"], node["shape"], chunk, node.get("dimension_names") or []]


def _codecs(dtype: np.dtype) -> list[Any]:
    from zarr.codecs import BloscCodec, Crc32cCodec

    shuffle: Any = "shuffle" if shuffles(dtype) else "noshuffle"
    return [BloscCodec(cname="lz4", clevel=1, shuffle=shuffle), Crc32cCodec()]


def _checksum_table(location: str, size: int) -> StoredArray:
    return StoredArray(f"{location}/{MANIFEST}/checksums", (size,), (size,), np.dtype("<i8"))


def read_root(location: str) -> dict[str, Any] | None:
    """The root metadata of a Zarr format 3 group, or None if there is none to read."""
    try:
        root = json.loads(files.get(f"{location}/{ROOT}"))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    return root if isinstance(root, dict) else None


def has_manifest(location: str) -> bool:
    """Whether dasksparse wrote this store. A copy made by xarray keeps our attrs, but not this."""
    return MANIFEST in nodes_of(read_root(location)) or files.exists(
        f"{location}/{MANIFEST}/{ROOT}"
    )


def nodes_of(root: dict[str, Any] | None) -> dict[str, Any]:
    return ((root or {}).get("consolidated_metadata") or {}).get("metadata", {})


def is_unfinished(location: str) -> bool:
    started = any(files.exists(f"{location}{suffix}/job.json") for suffix in (PARTIAL, ""))
    return started and read_root(location) is None


@dataclass(frozen=True)
class Manifest:
    """What a finished store must hold."""

    run: str
    whole_sky: bool
    nodes: Mapping[str, Any]  # the metadata of each array and group
    objects: Mapping[str, int]  # the checksums of the small chunks that xarray reads
    arrays: Mapping[str, tuple[StoredArray, np.ndarray]]  # with a checksum for each chunk

    @classmethod
    def read(cls, location: str) -> "Manifest":
        nodes = _checked_nodes(location)
        try:
            attrs = nodes[MANIFEST]["attributes"]
            if any(_structure(nodes[n]) != each for n, each in attrs.get("arrays", {}).items()):
                raise ValueError
            table = _checksum_table(location, 1 + sum(attrs["streamed"].values()))
            entries, arrays = table.read((0,), attrs["checksum"])[1:], {}
            for name, count in attrs["streamed"].items():
                dtype, shape, chunk, _ = _structure(nodes[name])
                array = StoredArray(f"{location}/{name}", (*shape,), (*chunk,), np.dtype(dtype))
                arrays[name], entries = (
                    (array, entries[:count].reshape(array.grid)),
                    entries[count:],
                )
            return cls(attrs["run"], attrs["whole_sky"], nodes, attrs["objects"], arrays)
        except DasksparseError:
            raise
        except (KeyError, TypeError, ValueError):
            raise DasksparseError(
                f"The metadata of {location} does not match its manifest: another program has "
                "changed or damaged it. Restore it from a copy, or make it again."
            ) from None


def _checked_nodes(location: str) -> dict[str, Any]:
    root = read_root(location)
    if root is None:
        if is_unfinished(location):
            raise DasksparseError(
                f"{location} is unfinished. Run the command that started it again, to resume."
            )
        if not files.exists(location):
            raise MissingInputError(f"{location} does not exist. Check the path.")
        if has_manifest(location):
            raise DasksparseError(
                f"{location}/{ROOT} is missing or corrupt. Restore the store from a copy, or "
                "make it again."
            )
    version = (root or {}).get("attributes", {}).get("dasksparse_format")
    if isinstance(version, int) and version > FORMAT:
        raise DasksparseError(
            f"{location} has store format {version}, and dasksparse {__version__} reads formats "
            f"up to {FORMAT}. Upgrade dasksparse."
        )
    if not has_manifest(location):
        raise DasksparseError(
            f"{location} is not a store that dasksparse wrote. Open a map or coefficient file "
            "with open_map or open_alm, and another program's Zarr with xarray.open_zarr."
        )
    return nodes_of(root)
