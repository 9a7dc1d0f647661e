"""Refusing a NetCDF file, or another program's Zarr store, that changes after it is opened."""

import itertools
import os
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from dasksparse.formats.binary import File, changed, refusing_change
from dasksparse.runtime import files

Window = tuple[slice | int, ...]

_ROOT_METADATA = ("zarr.json", ".zmetadata", ".zgroup", ".zattrs")
# What kinds of storage call an object's version, the most telling first.
_VERSIONS = ("ETag", "etag", "mtime", "updated", "LastModified", "last_modified", "created")


def while_opening(path: str, form: str) -> AbstractContextManager[Any]:
    """Return a context that raises if the dataset's description changes inside it."""
    if form != "zarr":
        return File.at(path).open()
    return _unchanged(path, {name: _stamp(f"{path}/{name}") for name in _ROOT_METADATA})


def as_opened(path: str, name: Hashable) -> "Version":
    """Return the present version of the data of the variable `name`."""
    return FileVersion(File.at(path)) if os.path.isfile(path) else ChunkVersions.of(path, name)


@dataclass(frozen=True)
class FileVersion:
    """A NetCDF file as it was when it was opened."""

    file: File

    def while_reading(self, window: Window) -> AbstractContextManager[Any]:
        """Return a context that raises if the file is no longer this version."""
        return self.file.open()


@dataclass(frozen=True)
class ChunkVersions:
    """The objects of one array of a Zarr store, as they were when it was opened."""

    path: str
    name: str
    stamps: Mapping[str, str]  # by the object's name below the array
    array: Any  # Zarr's own, which knows the names of its chunks

    @classmethod
    def of(cls, path: str, name: Hashable) -> "ChunkVersions":
        import zarr

        stamps = _stamps_below(f"{path}/{name}")
        with warnings.catch_warnings(action="ignore"):
            return cls(path, str(name), stamps, zarr.open_group(path, mode="r")[str(name)])

    def __dask_tokenize__(self) -> Any:
        return sorted(self.stamps.items())

    def while_reading(self, window: Window) -> AbstractContextManager[Any]:
        """Return a context that raises if a chunk in `window` was written, added or deleted."""
        keys = self._keys(window) if self.stamps else ()
        return _unchanged(self.path, {f"{self.name}/{key}": self.stamps.get(key) for key in keys})

    def _keys(self, window: Window) -> Iterator[str]:
        steps, spans = self.array.shards or self.array.chunks, []
        for pick, size, step in zip(window, self.array.shape, steps, strict=True):
            chosen = range(size)[pick if isinstance(pick, slice) else slice(pick, pick + 1 or None)]
            ends = sorted([chosen[0] // step, chosen[-1] // step]) if chosen else (0, -1)
            spans.append(range(ends[0], ends[1] + 1))
        return map(self.array.metadata.encode_chunk_key, itertools.product(*spans))


Version = FileVersion | ChunkVersions


def _unchanged(path: str, stamps: Mapping[str, str | None]) -> AbstractContextManager[None]:
    """Return a context that raises at its end unless these objects of a store have these stamps."""

    def check() -> None:
        if any(_stamp(f"{path}/{name}") != stamp for name, stamp in stamps.items()):
            raise changed(path)

    return refusing_change(check)


def _stamp(location: str) -> str | None:
    """Return the size and version of an object, or None if it is absent or cannot be asked."""
    try:
        if not files.is_url(location):
            stat = os.stat(location)
            return f"{stat.st_size} {stat.st_mtime_ns}"
        if _is_web(location):
            return None
        return _stamp_of(files.filesystem(location).info(location))
    except (FileNotFoundError, NotADirectoryError):
        return None


def _stamps_below(folder: str) -> dict[str, Any]:
    if not files.is_url(folder):
        walk = os.walk(folder, followlinks=True)
        found = (f"{top}/{name}" for top, _, names in walk for name in names)
        return {each[len(folder) + 1 :]: _stamp(each) for each in found}
    if _is_web(folder):
        return {}
    storage = files.filesystem(folder)
    root = f"{storage.info(folder)['name'].rstrip('/')}/"
    objects = storage.find(folder, detail=True)
    return {name.removeprefix(root): _stamp_of(info) for name, info in objects.items()}


def _stamp_of(info: Mapping[str, Any]) -> str:
    version: Any = next((info[key] for key in _VERSIONS if info.get(key)), None)
    # fsspec's memory gives a time as a number in a listing, and as a date for one object.
    return f"{info['size']} {version.timestamp() if hasattr(version, 'timestamp') else version}"


def _is_web(location: str) -> bool:
    """Return whether this is on a web server, which does not list the versions of its files."""
    return location.startswith(("http://", "https://"))
