"""Telling whether a job's inputs have changed, without reading their data."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from dasksparse.io.paths import Listing
from dasksparse.runtime import files
from dasksparse.store import layout


def fingerprint(inputs: Listing) -> str:
    """A digest of the inputs' contents, and then one of the metadata of the stores among them.

    A store's attributes say what its values mean, and may be edited without a new manifest.
    """
    metadata: list[Any] = []

    def contents() -> Iterator[Any]:
        for location, size, time in zip(inputs.targets, *inputs.stamps.T.tolist(), strict=True):
            if size >= 0:  # What `_file_marks` would find, without asking again.
                yield [location, size, time // 10**9 + time % 10**9 * 1e-9, None, None]
                continue
            root = layout.read_root(location) or {}
            nodes = layout.nodes_of(root)
            if manifest := nodes.get(layout.MANIFEST):
                yield manifest["attributes"]
                attributes = {name: node.get("attributes", {}) for name, node in nodes.items()}
                metadata.append([root.get("attributes", {}), attributes])
            else:
                yield from _file_marks(location)

    return _digest(contents()) + (_digest(metadata, sort_keys=True) if metadata else "")


def unchanged(inputs: Listing, recorded: str) -> bool:
    """Whether the inputs have this fingerprint. A store may record only the first digest."""
    current = fingerprint(inputs)
    return recorded in (current, current[:32])


def _file_marks(location: str) -> list[Any]:
    found = files.filesystem(location).find(location, detail=True)
    keys = ("size", "mtime", "ETag", "LastModified")
    return [[name, *map(found[name].get, keys)] for name in sorted(found)]


def _digest(marks: Iterable[Any], *, sort_keys: bool = False) -> str:
    """Return the hash of the list of marks as JSON, without holding all of its text."""
    state, rest, separator = hashlib.sha256(b"["), iter(marks), ""
    while piece := list(islice(rest, 256)):
        text = json.dumps(piece, default=str, sort_keys=sort_keys)
        state.update(f"{separator}{text[1:-1]}".encode())
        separator = ", "
    state.update(b"]")
    return state.hexdigest()[:32]
