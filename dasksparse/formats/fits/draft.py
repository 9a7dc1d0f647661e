"""A file while tasks write it: in OUTPUT.partial, which one export at a time holds."""

import atexit
import errno
import fcntl
import gzip
import os
import shutil
import socket
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from dasksparse.errors import DasksparseError, OutputExistsError
from dasksparse.jobs import lock
from dasksparse.runtime import files
from dasksparse.store import layout, outputs

_MAX_NAME_BYTES = 255


@dataclass(frozen=True)
class Draft:
    """The unfinished file, the host that made it, and the path that it is for."""

    path: Path
    host: str
    output: str

    @classmethod
    def of(cls, folder: Path, number: int, output: str) -> "Draft":
        """One of those in a `workspace`."""
        return cls(folder / f"{number}.draft", socket.gethostname(), output)

    def publish(self, *, overwrite: bool) -> None:
        """Give the complete file its name."""
        with explaining_errors(self.output):
            whole = _gzipped(self.path) if self.output.lower().endswith(".gz") else self.path
            outputs.check_file_free(self.output, overwrite=overwrite)
            os.replace(whole, files.resolve(self.output))
            self.path.unlink(missing_ok=True)

    @contextmanager
    def locked(self) -> Iterator[BinaryIO]:
        """Open it for one task's writes.

        An NFS client may write back a whole page, with a stale copy of another host's bytes in it.
        A lock makes it drop its cached pages first, and flush them afterwards.
        """
        with open(self.path, "r+b") as stream:
            try:
                fcntl.flock(stream, fcntl.LOCK_EX)
            except OSError as error:
                # Lustre without locks keeps its clients coherent itself, and one host always is.
                coherent = error.errno in (errno.ENOSYS, errno.EOPNOTSUPP)
                if not coherent and socket.gethostname() != self.host:
                    raise
            yield stream


def local(path: Any) -> str:
    target = files.resolve(path)
    if files.is_url(target):
        raise DasksparseError(
            f"FITS is written to a local path, not to {path}. Copy it afterwards."
        )
    return target


@contextmanager
def workspace(path: Any, *, overwrite: bool) -> Iterator[Path]:
    """A directory for drafts and scratch files, for one export to `path`."""
    target = local(path)
    with ExitStack() as stack:
        with explaining_errors(path):
            folder = stack.enter_context(_workspace(target, overwrite))
        yield folder


@contextmanager
def explaining_errors(path: Any) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, DasksparseError):
            raise
        raise DasksparseError(
            f"Cannot write {files.resolve(path)}: {error.strerror or error}. Choose a directory "
            "that has room, and that you and every worker can write to."
        ) from error


@contextmanager
def _workspace(target: str, overwrite: bool) -> Iterator[Path]:
    """A new directory, whose name no task of a killed export knows. What that one left goes."""
    partial = _partial_name(target)
    outputs.check_workspace(partial)
    if files.exists(f"{partial}/job.json"):
        raise OutputExistsError(f"{partial} holds an unfinished store. Choose another output.")
    if not files.entries(partial):
        outputs.check_file_free(target, overwrite=overwrite)
    with files.directory(partial), ExitStack() as stack:
        stack.callback(lock.acquire(f"{partial}/lock", target).release)
        _clear(partial)
        stack.callback(_clear, partial)
        outputs.check_file_free(target, overwrite=overwrite)
        folder = Path(partial, f"run-{uuid.uuid4().hex}")
        folder.mkdir()
        try:
            yield folder
        except BaseException:
            atexit.register(_sweep, folder)
            raise


def _sweep(folder: Path) -> None:
    """Workers outlive an interruption, and their scratch files make the directory anew."""
    if folder.exists():
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            folder.parent.rmdir()


def _partial_name(target: str) -> str:
    folder, name = os.path.split(target)
    while len(os.fsencode(name + layout.PARTIAL)) > _MAX_NAME_BYTES:
        name = name[:-1]
    return os.path.join(folder, name + layout.PARTIAL)


def _clear(partial: str) -> None:
    for folder in Path(partial).glob("run-*"):
        shutil.rmtree(folder, ignore_errors=True)


def _gzipped(path: Path) -> Path:
    packed = path.with_suffix(".gz")
    with open(path, "rb") as plain, open(packed, "xb") as raw:  # noqa: SIM117
        with gzip.GzipFile("", "wb", 1, raw, mtime=0) as stream:
            shutil.copyfileobj(plain, stream)
    return packed
