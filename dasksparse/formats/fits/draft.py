"""A FITS file while tasks write its rows, and how it gets its headers and its name."""

import errno
import fcntl
import gzip
import os
import shutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from dasksparse.errors import DasksparseError
from dasksparse.formats.fits.skeletons import Skeleton
from dasksparse.runtime import files


def local(path: Any) -> str:
    target = files.resolve(path)
    if files.is_url(target):
        raise DasksparseError(
            f"FITS is written to a local path, not to {path}. Copy it afterwards."
        )
    return target


def path_of(folder: str, number: int) -> Path:
    return Path(folder, f"{number}.draft")


@contextmanager
def locked(draft: Path, host: str) -> Iterator[BinaryIO]:
    """Open a draft for one task's writes. `host` is that of the job's own process.

    An NFS client may write back a whole page, with a stale copy of another host's bytes in it.
    A lock makes it drop its cached pages first, and flush them afterwards.
    """
    with open(
        draft, "r+b", opener=lambda path, flags: os.open(path, flags | os.O_CREAT, 0o666)
    ) as stream:
        try:
            fcntl.flock(stream, fcntl.LOCK_EX)
        except OSError as error:
            # Lustre without locks keeps its clients coherent itself, and one host always is.
            coherent = error.errno in (errno.ENOSYS, errno.EOPNOTSUPP)
            if not coherent and socket.gethostname() != host:
                raise
        yield stream


def finished(draft: Path, skeleton: Skeleton, output: str) -> Path | None:
    """Return the file to be named `output`, from a draft with all its rows. None if it is named."""
    whole = draft.with_suffix(".gz") if output.lower().endswith(".gz") else draft
    if draft.exists():
        skeleton.complete(draft)
        if whole != draft:
            _compress(draft, whole)
            draft.unlink()
    return whole if whole.exists() else None


def _compress(path: Path, packed: Path) -> None:
    with open(path, "rb") as plain, open(packed, "wb") as raw:  # noqa: SIM117
        with gzip.GzipFile("", "wb", 1, raw, mtime=0) as stream:
            shutil.copyfileobj(plain, stream)
