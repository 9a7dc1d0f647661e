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


def publish(draft: Path, skeleton: Skeleton, output: str) -> None:
    """Add the headers to a draft that has all its rows, and move it to `output`."""
    skeleton.complete(draft)
    whole = _gzipped(draft) if output.lower().endswith(".gz") else draft
    os.replace(whole, files.resolve(output))
    draft.unlink(missing_ok=True)


def _gzipped(path: Path) -> Path:
    packed = path.with_suffix(".gz")
    with open(path, "rb") as plain, open(packed, "wb") as raw:  # noqa: SIM117
        with gzip.GzipFile("", "wb", 1, raw, mtime=0) as stream:
            shutil.copyfileobj(plain, stream)
    return packed
