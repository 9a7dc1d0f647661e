"""The chunks of one array of a new store, as a job writes them.

The first writer of a chunk wins. A task may run twice, as when a worker stalls and later wakes, and
a transform does not give the same bytes each time. So a later writer takes the chunk as it is.
"""

import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dasksparse.graph.steps import Cuts, Index, Layout
from dasksparse.runtime import files, heap
from dasksparse.runtime.records import Workspace
from dasksparse.store.chunks import ZEROS, DamageError, StoredArray, load


@dataclass(frozen=True)
class ArrayTarget:
    """One variable's array in the store."""

    array: StoredArray
    blocks: Layout
    # Of coefficients: whether each tile reaches the diagonal. Those above it are never stored.
    tiles: np.ndarray | None = None

    @classmethod
    def of(cls, variable: xr.DataArray, array: StoredArray) -> "ArrayTarget":
        blocks = dict(zip(variable.dims, map(Cuts.every, array.chunk, array.shape), strict=True))
        if variable.name != "alm" or variable.dims[-2:] != ("ell", "m"):
            return cls(array, blocks)
        rows, columns = (np.arange(0, array.shape[i], array.chunk[i]) for i in (-2, -1))
        highest_ell = np.maximum.reduceat(variable["ell"].values, rows)
        lowest_m = np.minimum.reduceat(variable["m"].values, columns)
        return cls(array, blocks, lowest_m <= highest_ell[:, None])

    @property
    def share(self) -> float:
        """The fraction of the chunks that may be stored."""
        return 1.0 if self.tiles is None else float(self.tiles.mean())

    def stored(self, indices: Iterable[Index]) -> list[Index]:
        return [index for index in indices if self.tiles is None or self.tiles[index[-2:]]]

    def write(self, workspace: Workspace, index: Index, block: Any) -> int:
        heap.trim()
        buffers, checksum = self.array.encode(block)
        if checksum == ZEROS:
            return ZEROS
        location = self.array.object(index)
        with workspace.writing():
            if signature := self._signature(workspace, index, checksum):
                files.put(signature, [])
            try:
                files.put_new(location, buffers, f"{workspace.folder}/drafts/{os.getpid() % 256}")
            except FileExistsError:
                if (earlier := self._earlier(workspace, index)) is not None:
                    return earlier
                workspace.check()
                files.put(location, buffers)
        return checksum

    def _earlier(self, workspace: Workspace, index: Index) -> int | None:
        """Return the checksum of the chunk that is there, if it is sound and of this job."""
        if (checksum := sound_checksum(self.array.object(index))) is None:
            return None
        signature = self._signature(workspace, index, checksum)
        return checksum if signature is None or files.exists(signature) else None

    def _signature(self, workspace: Workspace, index: Index, checksum: int) -> str | None:
        """Return the empty object that shows a chunk outside the workspace to be this job's.

        A store that is written in place may get one from a paused job that this one took over.
        """
        if self.array.location.startswith(workspace.folder):
            return None
        name = self.array.location.rpartition("/")[2]
        return f"{workspace.folder}/signed/{'.'.join(map(str, (name, *index, checksum)))}"

    def holds(self, index: Index, checksum: int) -> bool:
        return checksum == ZEROS or sound_checksum(self.array.object(index)) == checksum

    def clear(self, keep: Collection[Index]) -> None:
        folder = self.array.location
        present = {
            f"{folder}/{name}" for name in files.listing(folder) if name.split("/")[0] == "c"
        }
        for location in present - set(map(self.array.object, keep)):
            files.remove(location)


def sound_checksum(location: str) -> int | None:
    """Return the checksum of a chunk, or None if it is absent or damaged."""
    try:
        return load(location)[1]
    except DamageError:
        return None
