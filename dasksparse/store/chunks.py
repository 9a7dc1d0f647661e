"""One chunk of a store, as bytes: Blosc LZ4 and then CRC32C, the codecs that the metadata names.

Zarr reads an absent chunk as zeros, and cannot tell that from a lost one. Reading and writing
chunks here lets a store's manifest hold each one's checksum, or ZEROS for one that is left out.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.runtime import files

ZEROS = -1


def shuffles(dtype: np.dtype) -> bool:
    """Byte shuffling pays for integers, such as cell ids, and only slows noisy floats."""
    return dtype.kind in "iu"


@dataclass(frozen=True)
class StoredArray:
    """A numeric Zarr array."""

    location: str
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    dtype: np.dtype

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(math.ceil(n / side) for n, side in zip(self.shape, self.chunk, strict=True))

    def object(self, index: tuple[int, ...]) -> str:
        return "/".join([self.location, "c", *map(str, index)])

    def write(self, index: tuple[int, ...], block: Any) -> int:
        """Store a block, unless it is all zeros, and return its entry for the manifest."""
        buffers, checksum = self.encode(block)
        if buffers:
            files.put(self.object(index), buffers)
        return checksum

    def encode(self, block: Any) -> tuple[list[Any], int]:
        """Return the bytes of a chunk and its checksum, or nothing and ZEROS."""
        from numcodecs import Blosc

        block = np.asarray(block, self.dtype)
        # A look at one corner nearly always spares a pass over the block.
        corner = block[(-1,) * (block.ndim - 1)] if block.ndim else block
        if not corner.any() and not (any(block.strides) and block.any()):
            return [], ZEROS
        if block.shape != self.chunk:
            padded = np.zeros(self.chunk, self.dtype)
            padded[tuple(map(slice, block.shape))] = block
            block = padded
        codec = Blosc("lz4", 1, Blosc.SHUFFLE if shuffles(self.dtype) else Blosc.NOSHUFFLE)
        packed = codec.encode(np.ascontiguousarray(block))
        checksum = files.checksum(packed)
        return [packed, checksum.to_bytes(4, "little")], checksum

    def read(self, index: tuple[int, ...], checksum: int) -> np.ndarray:
        from numcodecs import Blosc

        places = zip(index, self.shape, self.chunk, strict=True)
        shape = tuple(min(side, n - i * side) for i, n, side in places)
        if checksum == ZEROS:
            return np.broadcast_to(np.zeros((), self.dtype), shape)
        block = np.empty(self.chunk, self.dtype)
        Blosc().decode(load(self.object(index), checksum)[0], out=block.reshape(-1))
        return block if shape == self.chunk else block[tuple(map(slice, shape))]


class DamageError(DasksparseError):
    """A stored object is not what was written."""

    def __init__(self, location: str, problem: str) -> None:
        super().__init__(
            f"The chunk {location} is {problem}. `dasksparse verify` lists all the damage to a "
            "store. Restore it from a copy, or make it again."
        )
        self.location, self.problem = location, problem

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.location, self.problem), vars(self)


def load(location: str, expected: int | None = None) -> tuple[memoryview, int]:
    """A chunk's compressed bytes and their checksum, once they have passed it."""
    try:
        raw = memoryview(files.get(location))
    except FileNotFoundError:
        raise DamageError(location, "missing") from None
    checksum = int.from_bytes(raw[-4:], "little")
    if len(raw) <= 4 or files.checksum(raw[:-4]) != checksum:
        raise DamageError(location, "corrupt or truncated")
    if expected is not None and checksum != expected:
        raise DamageError(location, "not the one that was written there")
    return raw[:-4], checksum
