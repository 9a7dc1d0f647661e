"""Records: results that a job keeps to resume from. They are nested dicts, never pickles."""

import io
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dasksparse.runtime import files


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
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **dict(_flattened(results, [])))
    files.put(location, [buffer.getbuffer()])


def _flattened(results: Any, path: list[str | None]) -> Iterator[tuple[str, Any]]:
    """Yield each array under its path as JSON. A path that ends in None is an empty dict."""
    if not isinstance(results, Mapping):
        yield json.dumps(path), results
        return
    for name, item in (results or {None: 0}).items():
        yield from _flattened(item, [*path, name])


def read(location: str) -> dict[str, Any]:
    archive = np.load(io.BytesIO(files.get(location)))
    results: dict[str, Any] = {}
    for entry in archive:
        *folders, name = json.loads(entry)
        parent = results
        for folder in folders:
            parent = parent.setdefault(folder, {})
        if name is not None:
            with files.NPY_PARSER:
                parent[name] = archive[entry]
    return results


def read_if_sound(location: str) -> dict[str, Any] | None:
    """Return the record, or None if it is absent or damaged."""
    try:
        return read(location)
    except (FileNotFoundError, zipfile.BadZipFile, EOFError, ValueError):
        return None
