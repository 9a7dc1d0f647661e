"""Whole objects and byte ranges, at paths or at object-storage URLs."""

import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from dasksparse.errors import DasksparseError


def is_url(location: str) -> bool:
    return "://" in location


def resolve(location: Any) -> str:
    """An absolute path or a URL, which means the same on every worker."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise DasksparseError(f"Expected a path or a URL, not {location!r}.")
    text = str(os.fspath(location)).removeprefix("file://")
    return text.rstrip("/") if is_url(text) else os.path.realpath(os.path.expanduser(text))


def filesystem(location: str) -> Any:
    import fsspec

    protocol = location.partition("://")[0] if is_url(location) else "file"
    try:
        return fsspec.filesystem(protocol, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise DasksparseError(
            f"Cannot reach {location}: {error}. S3 needs the package's extra, dasksparse[s3]."
        ) from None


def exists(location: str) -> bool:
    return filesystem(location).exists(location) if is_url(location) else os.path.exists(location)


def get(location: str, start: int = 0, stop: int | None = None) -> bytes:
    if is_url(location):
        return filesystem(location).cat_file(location, start or None, stop)
    with open(location, "rb") as file:
        file.seek(start)
        return file.read(-1 if stop is None else stop - start)


def put(location: str, buffers: Iterable[Any]) -> None:
    """Write an object that appears whole or not at all, however many tasks try at once."""
    if is_url(location):
        filesystem(location).pipe_file(location, b"".join(buffers))
        return
    draft = Path(f"{location}.{uuid.uuid4().hex}.tmp")
    draft.parent.mkdir(parents=True, exist_ok=True)
    try:
        with draft.open("wb") as file:
            file.writelines(buffers)
        draft.replace(location)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def listing(location: str) -> set[str]:
    """Every object below a directory, by its relative name."""
    if not is_url(location):
        walk = os.walk(location)
        return {f"{top}/{name}"[len(location) + 1 :] for top, _, names in walk for name in names}
    root = location.partition("://")[2].strip("/") + "/"
    found = (name.lstrip("/") for name in filesystem(location).find(location))
    return {name.removeprefix(root) for name in found if name.startswith(root)}


def remove(location: str) -> None:
    """Delete an object, or a directory and all below it, if it is there."""
    with suppress(FileNotFoundError):
        filesystem(location).rm(location, recursive=True)


def checksum(buffer: Any) -> int:
    """CRC32C, as Zarr's codec of that name computes it."""
    return google_crc32c.value(np.frombuffer(buffer, np.uint8))
