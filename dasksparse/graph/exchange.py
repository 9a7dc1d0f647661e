"""An all-to-all between tasks that goes through files, so it holds nothing in memory.

Each producer writes its pieces to one file, a parcel. Each consumer then reads one piece from
every parcel. A parcel that exists is never made again, so it outlives a worker and, in a job's own
scratch directory, the job's process.
"""

import os
import shutil
import socket
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
from dask.base import tokenize
from dask.task_spec import List, TaskRef

from dasksparse.errors import DasksparseError
from dasksparse.graph import layers
from dasksparse.graph.layers import Call, Generated
from dasksparse.graph.steps import Cuts, Index, Layout, Role, Step
from dasksparse.runtime import files
from dasksparse.runtime.budget import current_client

# The Dask setting through which a resumable job lends its scratch directory.
JOB_SCRATCH = "dasksparse.job-scratch"
_OWN_FOLDERS: ContextVar[dict[str, str] | None] = ContextVar("own folders", default=None)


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

    def __init__(self, root: str, name: str) -> None:
        if dask.config.get(JOB_SCRATCH, None):
            self.location = f"{root}/{name}"
            return
        # Clients of one scheduler share the tasks that have one key, and so this directory.
        client = current_client()
        owner = tokenize(client.scheduler_info()["id"], name) if client else uuid.uuid4().hex
        self.location, user = f"{root}/dasksparse-{owner}", f"users/{uuid.uuid4().hex}"
        weakref.finalize(self, _clean_up, self.location, user, os.getpid())
        if client:  # A cluster may still be at work when the graph is gone.
            files.put(f"{self.location}/{user}", [])
            self._until_exit.append(self)


def _root() -> str:
    if root := dask.config.get(JOB_SCRATCH, None):
        return root
    if not is_shared():
        raise DasksparseError(
            "This field is transformed in blocks, through a scratch directory that all "
            "workers share. Name one with configure(scratch=...)."
        )
    return files.resolve(
        dask.config.get("dasksparse.scratch", None)
        or dask.config.get("temporary-directory", None)
        or tempfile.gettempdir()
    )


def _clean_up(location: str, user: str, process: int) -> None:
    """The collector may call this in the middle of an import, so a path needs no library."""
    if os.getpid() != process:
        return
    remove = files.remove if files.is_url(location) else _remove_path
    remove(f"{location}/{user}")
    if not files.listing(f"{location}/users"):
        remove(location)


def _remove_path(path: str) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        os.remove(path)


@contextmanager
def own_parcels() -> Iterator[None]:
    """Keep apart the parcels that this thread makes, and delete them afterwards."""
    folders: dict[str, str] = {}
    token = _OWN_FOLDERS.set(folders)
    try:
        yield
    finally:
        _OWN_FOLDERS.reset(token)
        for folder in folders.values():
            files.remove(folder)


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
    folder = directory.location
    if (own := _OWN_FOLDERS.get()) is not None:
        folder = own.setdefault(folder, f"{folder}/{uuid.uuid4().hex}")
    location = f"{folder}/{label}"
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
        fields: Layout,
        count: int,
        producer: Callable[[Index, int], Call],
        check: Callable[[list[Parcel]], None] | None = None,
    ) -> None:
        """`producer(field, number)` is a call that returns a list of arrays, for `count` numbers.

        `check` sees a field's parcels before the consumers do.
        """
        root = _root()
        spill = f"spill-{name}-{tokenize(source.name, root)}"
        directory = _Directory(root, spill)
        finished = files.listing(directory.location) if dask.config.get(JOB_SCRATCH, None) else ()

        def produce(index: Index) -> Call:
            if (label := ".".join(map(str, index))) in finished:
                return Parcel.open, f"{directory.location}/{label}"
            return _spill, directory, label, *producer(index[:-1], index[-1])

        def gather(field: Index) -> Call:
            return _gather, check, List(*(TaskRef((spill, *field, i)) for i in range(count)))

        numbered = {**fields, "parcel": Cuts.every(1, count)}
        self.name: str = spill
        self.dask = layers.stacked(
            Generated(spill, Step(numbered, Role.SPILLED), produce), [source]
        )
        gathered = Generated(f"gather-{spill}", Step(fields, Role.SPILLED), gather)
        self.name, self.dask = gathered.output, layers.stacked(gathered, [self])
