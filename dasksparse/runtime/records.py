"""Records: results that a job keeps to resume from. They are nested dicts, never pickles.

A record's file has a line of JSON that lists its arrays, then their bytes, and then a checksum of
all that. An .npz file would take a part several times as long, since it has dozens of small arrays.
"""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

import google_crc32c
import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from dasksparse.runtime import files

_CHECKSUM_BYTES = 4


@dataclass(frozen=True)
class Workspace:
    """The folder of one attempt at a job, as its tasks know it."""

    folder: str
    description: str  # the job's file, which names the attempt that may write
    attempt: str
    resumed: bool = False

    @property
    def records(self) -> str:
        return f"{self.folder}/checkpoints"

    def check(self) -> None:
        """Raise unless this process sees the job, and the job is still this attempt."""
        try:
            current = json.loads(files.get(self.description))["attempt"]
        except FileNotFoundError:
            raise OSError(
                f"A worker cannot see {self.description}. Workers read and write the data "
                "themselves, so use a shared file system or an object-storage URL"
            ) from None
        if current != self.attempt:
            raise OSError(f"Another job has taken {self.description} over")

    @contextmanager
    def writing(self, record: str | None = None) -> Iterator[None]:
        """Guard a task's writes. It may stall among them, and wake after its attempt has ended.

        Then it takes back the folder that it has made again or, if that is in use, its `record`.
        """
        self.check()
        try:
            yield
        finally:
            self._take_back_if_late(record)

    def _take_back_if_late(self, record: str | None) -> None:
        job = {}
        with suppress(FileNotFoundError):
            job = json.loads(files.get(self.description))
        if job.get("attempt") == self.attempt:
            return
        parent, _, run = self.folder.rpartition("/")
        if job.get("run") != run:
            files.remove(self.folder)
            with suppress(OSError):
                os.rmdir(parent)
        elif record:
            files.remove(record)
        self.check()


def write(location: str, results: Mapping[str, Any]) -> None:
    entries, contents = [], []
    for path, array in _flattened(results, []):
        if array.dtype.hasobject:
            raise ValueError(f"A record holds no Python objects, but {path} has some")
        # The last digits of a sum may depend on the order in memory.
        order: Literal["C", "F"] = "F" if array.flags.fnc else "C"
        entries.append([path, dtype_to_descr(array.dtype), array.shape, order])
        contents.append(array.ravel(order).view(np.uint8))
    buffers = [f"{json.dumps(entries)}\n".encode(), *contents]
    files.put(location, [*buffers, _checksum(buffers)])


def _flattened(results: Any, path: list[str | None]) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield each array with its path. A path that ends in None is an empty dict."""
    if not isinstance(results, Mapping):
        yield path, np.asarray(results)
        return
    for name, item in (results or {None: 0}).items():
        yield from _flattened(item, [*path, name])


def _checksum(buffers: list[Any]) -> bytes:
    return reduce(google_crc32c.extend, buffers, 0).to_bytes(_CHECKSUM_BYTES, "little")


def read(location: str) -> dict[str, Any]:
    """Return the results in a record. Raise ValueError if it is damaged."""
    content = files.get(location)
    body = np.frombuffer(content, np.uint8)[:-_CHECKSUM_BYTES]
    if not body.size or _checksum([body]) != content[-_CHECKSUM_BYTES:]:
        raise ValueError(f"The record {location} is damaged")
    start = content.index(b"\n") + 1
    results: dict[str, Any] = {}
    for (*folders, name), dtype, shape, order in json.loads(content[:start]):
        values = np.frombuffer(body, descr_to_dtype(dtype), math.prod(shape), start)
        start += values.nbytes
        parent = results
        for folder in folders:
            parent = parent.setdefault(folder, {})
        if name is not None:
            parent[name] = values.copy().reshape(shape, order=order)
    return results


def read_if_sound(location: str) -> dict[str, Any] | None:
    """Return the record, or None if it is absent or damaged."""
    try:
        return read(location)
    except (FileNotFoundError, ValueError):
        return None
