"""What a job may write to, and what it may delete. Anything else there is somebody's data."""

import os
import re
from collections.abc import Sequence
from typing import Any

from dasksparse.errors import DasksparseError, OutputExistsError
from dasksparse.jobs.job import DRAFT, PARTIAL, SYSTEM_FILE
from dasksparse.runtime import files
from dasksparse.store import layout

_STORE_OBJECT = re.compile(rf"(?P<node>.+?)/(zarr\.json|c(/\d+)*){DRAFT}")


def check_place(output: str, inputs: Sequence[str]) -> None:
    """Refuse a place where no store can be, or where it would touch an input."""
    if files.is_url(output) and re.search(r"[*?[]", output):
        raise DasksparseError(f"{output} would be read as a pattern. Name it without *, ? or [.")
    if files.is_url(output) and "//" in output.partition("://")[2].lstrip("/"):
        raise DasksparseError(f"{output} has an empty name between two slashes. Remove one.")
    in_bucket = "/" in output.partition("://")[2] or output.startswith("memory://")
    if not in_bucket if files.is_url(output) else os.path.ismount(output):
        raise DasksparseError(
            f"{output} is a whole bucket or file system. Name a store in it, as in "
            f"{output.rstrip('/')}/result.zarr."
        )
    place = _canonical(output)
    taken = f"{place}/", f"{place}{PARTIAL}/"
    for source in map(_canonical, inputs) if files.is_url(output) else inputs:
        if (source := f"{source}/").startswith(taken):
            raise OutputExistsError(
                f"The output {output} would replace the input. Choose another output."
            )
        if place.startswith(source):
            raise OutputExistsError(
                f"The output {output} is inside the input. Choose another output."
            )


def check_not_input(path: str, inputs: Sequence[str]) -> None:
    """Refuse to write a file over an input, or into an input store."""
    check_none_is_input([path], inputs)


def check_none_is_input(paths: Sequence[str], inputs: Sequence[str]) -> None:
    taken = {_canonical(files.resolve(each)) for each in inputs}
    for path in paths:
        parts = _canonical(files.resolve(path)).split("/")
        if any("/".join(parts[: n + 1]) in taken for n in range(len(parts))):
            raise OutputExistsError(
                f"The output {path} would change the input. Choose another output."
            )


def _canonical(location: str) -> str:
    """One spelling for all the names of a protocol, such as s3:// and s3a://."""
    if not files.is_url(location):
        return location
    return f"{type(files.filesystem(location)).__name__}://{location.partition('://')[2]}"


def check_free(output: str, *, overwrite: bool) -> None:
    """Refuse an output that exists, unless it may be replaced and is our store and no more."""
    if not files.entries(output) and not files.is_file(output):
        return
    if not layout.has_manifest(output):
        raise OutputExistsError(
            f"{output} exists and is not a dasksparse store. Not even --overwrite replaces it: "
            "choose another output, or remove it yourself."
        )
    if not overwrite:
        raise _exists(output)
    check_only_store(output)


def check_file_free(path: Any, *, overwrite: bool) -> None:
    """Refuse to write a single file where something is, unless that is a file and may go."""
    location = files.resolve(path)
    if files.exists(location) and not files.filesystem(location).isfile(location):
        raise OutputExistsError(f"{path} exists, and is not a regular file. Choose another name.")
    if files.exists(location) and not overwrite:
        raise _exists(path)


def _exists(output: Any) -> OutputExistsError:
    return OutputExistsError(
        f"{output} exists. Choose another output, or replace it with --overwrite "
        "(overwrite=True in Python)."
    )


def check_only_store(output: str) -> None:
    """Refuse if anything below `output` is not one of its arrays' chunks or metadata."""
    nodes = layout.nodes_of(layout.read_root(output))
    for name in sorted(files.listing(output) - {layout.ROOT}):
        node = match["node"] if (match := _STORE_OBJECT.fullmatch(name)) else None
        if nodes:
            ours = node in nodes
        else:  # Without a root to ask, the shape of the name decides.
            ours = node is not None and "/" not in node.removeprefix(f"{layout.MANIFEST}/")
        if not ours and not SYSTEM_FILE.fullmatch(name):
            raise OutputExistsError(
                f"{output} holds {name}, which is not part of the store and would be lost with "
                "it. Move it out, or choose another output."
            )
