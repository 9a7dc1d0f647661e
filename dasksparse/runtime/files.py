"""Whole objects and byte ranges, at paths or at object-storage URLs."""

import errno
import os
import threading
import uuid
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from dasksparse.errors import DasksparseError, brief

# Held while NumPy parses a .npy header, which it does with `ast`. In Python 3.11.7 that fails at
# random if two threads do it at once: github.com/python/cpython/issues/106905.
NPY_PARSER = threading.Lock()

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_NO_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.EXDEV)
_LOST_THE_RACE = (HTTPStatus.PRECONDITION_FAILED, HTTPStatus.CONFLICT)


def is_url(location: str) -> bool:
    return "://" in location


def resolve(location: Any) -> str:
    """An absolute path or a URL, which means the same on every worker."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise DasksparseError(f"Expected a path or a URL, not {brief(location)}.")
    text = str(os.fspath(location)).removeprefix("file://").removeprefix("local://")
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


@contextmanager
def _reaching(location: str) -> Iterator[Any]:
    """The file system of `location`. A storage client's own exceptions become OSError."""
    storage = filesystem(location)
    try:
        yield storage
    except PermissionError as error:
        if is_url(location) and "://" not in str(error):  # The storage says just "Forbidden".
            message = f"Cannot reach {location}: {error}. Check the credentials"
            raise PermissionError(message) from None
        raise
    except (OSError, NotImplementedError, MemoryError):
        raise
    except Exception as error:
        raise OSError(
            f"Cannot reach {location}: {error}. Check the endpoint and the credentials"
        ) from None


def unwritable(location: str, error: Exception) -> DasksparseError:
    reason = getattr(error, "strerror", None) or str(error) or "the storage is read-only"
    return DasksparseError(f"Cannot write {location}: {reason}. Choose another output.")


def exists(location: str) -> bool:
    if not is_url(location):
        return os.path.exists(location)
    with _reaching(location) as storage:
        return storage.exists(location)


def is_file(location: str) -> bool:
    return exists(location) and not filesystem(location).isdir(location)


def get(location: str, start: int = 0, stop: int | None = None) -> bytes:
    if is_url(location):
        with _reaching(location) as storage:
            return storage.cat_file(location, start=start or None, end=stop)
    with open(location, "rb") as file:
        file.seek(start)
        return file.read(-1 if stop is None else stop - start)


def put(location: str, buffers: Iterable[Any]) -> None:
    """Write an object that appears whole or not at all, however many tasks try at once."""
    if is_url(location):
        whole = b"".join(buffers)
        with _reaching(location) as storage:
            storage.pipe_file(location, whole)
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


def put_new(location: str, buffers: Sequence[Any], drafts: str) -> None:
    """As `put`, but raise FileExistsError if the object is there. `drafts` is a folder nearby."""
    if is_url(location):
        return create(location, b"".join(buffers))
    draft = Path(drafts, uuid.uuid4().hex)
    for folder in (draft.parent, Path(location).parent):
        folder.mkdir(parents=True, exist_ok=True)
    try:
        with draft.open("wb") as file:
            file.writelines(buffers)
        os.link(draft, location)
    except OSError as error:
        if error.errno not in _NO_LINKS:
            raise
        create(location, b"".join(buffers))  # A kill may cut it short, which its checksum shows.
    finally:
        draft.unlink(missing_ok=True)
    return None


def copy(pair: tuple[str, str]) -> None:
    """Copy the object at the first URL to the second, inside the storage."""
    with _reaching(pair[1]) as storage:
        storage.cp_file(*pair)


def remove_drafts(locations: Collection[str]) -> None:
    """Delete what `put` left of these files when it was killed. It leaves nothing at a URL."""
    for folder in {os.path.dirname(each) for each in locations if not is_url(each)}:
        for name in os.listdir(folder):
            if name.endswith(".tmp") and f"{folder}/{name.rsplit('.', 2)[0]}" in locations:
                remove(f"{folder}/{name}")


def create(location: str, content: bytes) -> None:
    """Write a small object, or raise FileExistsError if there is one."""
    if is_url(location):
        with _reaching(location) as storage:
            try:
                storage.pipe_file(location, content, mode="create")
            except OSError as error:
                if _http_status(error) in _LOST_THE_RACE:
                    raise FileExistsError(location) from None
                raise
        return
    with open(location, "xb") as file:
        file.write(content)


def _http_status(error: OSError) -> int | None:
    """s3fs knows a failed condition only by an element of the reply that Amazon alone sends."""
    response = getattr(error.__cause__, "response", None)
    if not isinstance(response, dict):
        return None
    return response.get("ResponseMetadata", {}).get("HTTPStatusCode")


@contextmanager
def directory(path: str) -> Iterator[None]:
    """Make a directory and its parents. Afterwards it goes if it is empty, as do new parents."""
    made = [Path(path), *(each for each in Path(path).parents if not os.path.exists(each))]
    try:
        try:
            os.makedirs(path, exist_ok=True)
        except OSError as error:
            raise error if error.errno in _NO_ROOM else unwritable(path, error) from None
        yield
    finally:
        for each in made:
            with suppress(OSError):
                each.rmdir()


def entries(location: str) -> set[str]:
    """The names directly inside a directory, if there is one."""
    with _reaching(location) as storage, suppress(FileNotFoundError):
        if not storage.isdir(location):
            return set()
        if not is_url(location):
            return set(os.listdir(location))
        names = {name.strip("/") for name in storage.ls(location, detail=False)}
        # A console's "create folder" makes an empty object, which is listed inside itself.
        return {name.rpartition("/")[2] for name in names - {_key(location)}}
    return set()


def listing(location: str) -> set[str]:
    """Every object below a directory, by its relative name."""
    if not is_url(location):
        walk = os.walk(location)
        return {f"{top}/{name}"[len(location) + 1 :] for top, _, names in walk for name in names}
    root = f"{_key(location)}/"
    with _reaching(location) as storage:
        found = [name.lstrip("/") for name in storage.find(location) if not name.endswith("/")]
    return {name.removeprefix(root) for name in found if name.startswith(root)}


def _key(url: str) -> str:
    return url.partition("://")[2].strip("/")


def remove(location: str) -> None:
    """Delete an object, or a directory and all below it, if it is there. Raise if any stays."""
    if not is_url(location) and os.path.isfile(location):  # A job deletes a record for each part.
        Path(location).unlink(missing_ok=True)
        return
    with _reaching(location) as storage, suppress(FileNotFoundError):
        if is_url(location) and storage.isfile(location) and not storage.isdir(location):
            try:
                storage.rm_file(location)
            except PermissionError:
                raise _undeletable(location) from None
            return
        storage.rm(location, recursive=True)
        # S3 answers a request to delete many objects with success, even if it denies each one.
        if is_url(location) and (left := listing(location)):
            raise _undeletable(f"{location}/{min(left)}")


def _undeletable(url: str) -> PermissionError:
    return PermissionError(
        f"The storage refused to delete {url}. A job needs the right to delete objects in its "
        "output and beside it"
    )


def checksum(buffer: Any) -> int:
    """CRC32C, as Zarr's codec of that name computes it."""
    return google_crc32c.value(np.frombuffer(buffer, np.uint8))
