"""What a job may write to, and what it may delete. Anything else there is somebody's data."""

import os
import re
from collections.abc import Sequence

from dasksparse.errors import DasksparseError, Option, OutputExistsError
from dasksparse.jobs.job import DRAFT, PARTIAL, SYSTEM_FILE
from dasksparse.jobs.overwriting import canonical, exists_error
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
    place = canonical(output)
    taken = f"{place}/", f"{place}{PARTIAL}/"
    for source in map(canonical, inputs) if files.is_url(output) else inputs:
        if (source := f"{source}/").startswith(taken):
            raise OutputExistsError(
                f"The output {output} would replace the input. Choose another output."
            )
        if place.startswith(source):
            raise OutputExistsError(
                f"The output {output} is inside the input. Choose another output."
            )


def check_free(output: str, *, overwrite: bool) -> None:
    """Refuse an output that exists, unless it may be replaced and is our store and no more."""
    if not files.entries(output) and not files.is_file(output):
        return
    if not layout.has_manifest(output):
        raise OutputExistsError(
            f"{output} exists and is not a dasksparse store. Not even ",
            Option("overwrite", True),
            " replaces it: choose another output, or remove it yourself.",
        )
    if not overwrite:
        raise exists_error(output)
    check_only_store(output)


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
