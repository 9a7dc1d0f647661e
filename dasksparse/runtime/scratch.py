"""An all-to-all between tasks that goes through files, so it holds nothing in memory.

Each producer writes its pieces to one file, a parcel. Each consumer then reads one piece from
every parcel. A parcel that exists is never made again, so it outlives a worker and, in a job's own
scratch directory, the job's process.
"""

import itertools
import os
import shutil
import socket
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
from dask.task_spec import List, Task, TaskRef

from dasksparse.errors import DasksparseError
from dasksparse.runtime import files
from dasksparse.runtime.budget import current_client
from dasksparse.runtime.graphs import SPILL, with_layer

# The Dask setting through which a resumable job lends its scratch directory.
JOB_SCRATCH = "dasksparse.job-scratch"

Index = tuple[int, ...]
Call = tuple[Any, ...]  # a function and its arguments


@dataclass(frozen=True)
class Parcel:
    """A file of pieces. It starts with their number, then each one's length and checksum."""

    location: str
    edges: np.ndarray
    checksums: np.ndarray

    @classmethod
    def write(cls, location: str, pieces: Sequence[np.ndarray]) -> "Parcel":
        raw = [np.ascontiguousarray(piece).reshape(-1).view(np.uint8) for piece in pieces]
        header = np.array([len(raw), *map(len, raw), *map(files.checksum, raw)], "<i8")
        files.put(location, [header.view(np.uint8), *raw])
        return cls._from_header(location, header[1:])

    @classmethod
    def open(cls, location: str) -> "Parcel":
        count = int.from_bytes(files.get(location, 0, 8), "little")
        size = files.filesystem(location).size(location)
        if not 0 < 16 * count < size:
            raise _damaged(location)
        header = files.get(location, 8, 8 + 16 * count)
        return cls._from_header(location, np.frombuffer(header, "<i8"))

    @classmethod
    def _from_header(cls, location: str, header: np.ndarray) -> "Parcel":
        lengths, checksums = header.reshape(2, -1)
        return cls(location, np.cumsum([8 + header.nbytes, *lengths]), checksums)

    def read(self, index: int, dtype: Any) -> np.ndarray:
        """One piece, flat and read-only."""
        index %= len(self.checksums)
        start, stop = map(int, self.edges[index : index + 2])
        try:
            raw = files.get(self.location, start, stop) if stop > start else b""
        except FileNotFoundError:
            raise DasksparseError(
                f"The scratch file {self.location} is missing. Every worker must see the same "
                "scratch directory: set one with configure(scratch=...)."
            ) from None
        if len(raw) != stop - start or files.checksum(raw) != self.checksums[index]:
            raise _damaged(self.location)
        return np.frombuffer(raw, dtype)


def _damaged(location: str) -> DasksparseError:
    return DasksparseError(f"The scratch file {location} is damaged. Delete it and run again.")


class _Directory:
    """Where the parcels of one exchange go. Tasks hold it, which keeps a temporary one alive."""

    _until_exit: list["_Directory"] = []  # noqa: RUF012

    def __init__(self, name: str) -> None:
        if root := dask.config.get(JOB_SCRATCH, None):
            self.location = f"{root}/{name}"
            return
        if not is_shared():
            raise DasksparseError(
                "This field is transformed in blocks, through a scratch directory that all "
                "workers share. Name one with configure(scratch=...)."
            )
        root = (
            dask.config.get("dasksparse.scratch", None)
            or dask.config.get("temporary-directory", None)
            or tempfile.gettempdir()
        )
        self.location = f"{files.resolve(root)}/dasksparse-{uuid.uuid4().hex}"
        weakref.finalize(self, _clean_up, self.location, os.getpid())
        if current_client():  # A cluster may still be at work when the graph is gone.
            self._until_exit.append(self)


def _clean_up(location: str, owner: int) -> None:
    """The collector may call this in the middle of an import, so a path needs no library."""
    if os.getpid() != owner:
        return
    if files.is_url(location):
        files.remove(location)
    else:
        shutil.rmtree(location, ignore_errors=True)


def is_shared() -> bool:
    """Whether the workers can be expected to see the scratch directory."""
    client = current_client()
    named = any(dask.config.get(key, None) for key in (JOB_SCRATCH, "dasksparse.scratch"))
    if client is None or named:
        return True
    here = {address.address for each in psutil.net_if_addrs().values() for address in each}
    hosts = {worker["host"] for worker in client.scheduler_info(n_workers=-1)["workers"].values()}
    return bool(hosts) and hosts <= {*here, "localhost", socket.gethostname()}


def _spill(directory: _Directory, label: str, function: Callable[..., Any], *args: Any) -> Parcel:
    location = f"{directory.location}/{label}"
    if files.exists(location):
        return Parcel.open(location)
    return Parcel.write(location, function(*args))


def _gather(check: Callable[[list[Parcel]], None] | None, parcels: list[Parcel]) -> list[Parcel]:
    if check:
        check(parcels)
    return parcels


class Exchange:
    """The producers of one all-to-all for each field. Like a Dask collection, it has a graph."""

    def __init__(
        self,
        name: str,
        source: "da.Array | Exchange",
        producers: Callable[[Index], Sequence[Call]],
        fields: Iterable[Index],
        check: Callable[[list[Parcel]], None] | None = None,
    ) -> None:
        """Each call returns a list of arrays. `check` sees a field's parcels before consumers."""
        self.name = name = SPILL + name
        directory = _Directory(name)
        finished = files.listing(directory.location) if dask.config.get(JOB_SCRATCH, None) else ()
        tasks = []
        for field in fields:
            calls = producers(field)
            keys: list[Any] = [(name, *field, number) for number in range(len(calls))]
            for key, call in zip(keys, calls, strict=True):
                label = ".".join(map(str, key[1:]))
                if label in finished:
                    tasks.append(Task(key, Parcel.open, f"{directory.location}/{label}"))
                else:
                    tasks.append(Task(key, _spill, directory, label, *call))
            tasks.append(Task(self.parcels(field).key, _gather, check, List(*map(TaskRef, keys))))
        self.dask = with_layer(source, name, tasks)

    def parcels(self, field: Index) -> TaskRef:
        """An argument for a consumer: the list of the field's parcels."""
        return TaskRef((self.name, *field, -1))

    def array(
        self,
        name: str,
        chunks: tuple[tuple[int, ...], ...],
        dtype: Any,
        consumer: Callable[[Index], Call],
    ) -> da.Array:
        """The array whose block at each index is the result of the call `consumer(index)`."""
        indices = itertools.product(*(range(len(sizes)) for sizes in chunks))
        tasks = [Task((name, *index), *consumer(index)) for index in indices]
        meta = np.empty((0,) * len(chunks), dtype)
        return da.Array(with_layer(self, name, tasks), name, chunks, meta=meta)
