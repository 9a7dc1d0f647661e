"""What a job writes: lazy arrays, each with the place for its chunks."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple, Protocol

import xarray as xr

from dasksparse.graph.steps import Index, Layout
from dasksparse.runtime.records import Workspace


class Target(Protocol):
    """The place for the chunks of one array, in a store or in FITS files. Workers get a copy."""

    @property
    def blocks(self) -> Layout:
        """The chunks. Along a dimension of an ensemble they are whole, or a power of two long."""

    def stored(self, indices: Iterable[Index]) -> list[Index]:
        """Return those of these chunks that have to be written."""

    def write(self, workspace: Workspace, index: Index, block: Any) -> int:
        """Write a chunk, and return the checksum of what is there now."""

    def holds(self, index: Index, checksum: int) -> bool:
        """Return whether a chunk is still as it was written."""

    def clear(self, keep: Collection[Index]) -> None:
        """Make way for all the chunks but these, which a resumed job will not write again."""


class Output(NamedTuple):
    values: xr.Variable
    target: Target
