"""The chunks of a new store: which to write, and which an earlier attempt has written."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dasksparse.graph.steps import Index
from dasksparse.runtime import files, heap
from dasksparse.store.chunks import ZEROS, DamageError, StoredArray, load


@dataclass(frozen=True)
class Target:
    """One variable's array in the store."""

    array: StoredArray
    # Of coefficients: whether each tile reaches the diagonal. Those above it are never stored.
    tiles: np.ndarray | None = None

    @classmethod
    def of(cls, variable: xr.DataArray, array: StoredArray) -> "Target":
        if variable.name != "alm" or variable.dims[-2:] != ("ell", "m"):
            return cls(array)
        rows, columns = (np.arange(0, array.shape[i], array.chunk[i]) for i in (-2, -1))
        highest_ell = np.maximum.reduceat(variable["ell"].values, rows)
        lowest_m = np.minimum.reduceat(variable["m"].values, columns)
        return cls(array, lowest_m <= highest_ell[:, None])

    @property
    def share(self) -> float:
        """The fraction of the chunks that may be stored."""
        return 1.0 if self.tiles is None else float(self.tiles.mean())

    def stored(self, indices: Iterable[Index]) -> list[Index]:
        return [index for index in indices if self.tiles is None or self.tiles[index[-2:]]]

    def write(self, index: Index, block: Any, marker: str | None = None) -> int:
        """Store a block, and return its checksum. A block of zeros leaves only its `marker`."""
        heap.trim()
        checksum = self.array.write(index, block)
        if checksum == ZEROS and marker:
            files.put(marker, [])
        return checksum


def sound_checksum(location: str) -> int | None:
    """That of a chunk which is there and undamaged."""
    try:
        return load(location)[1]
    except DamageError:
        return None
