"""What the runtime knows of a step in a graph: where its blocks lie, and what they are worth."""

import enum
import itertools
import math
from bisect import bisect_right
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from dasksparse.model import CORE_DIMS

Index = tuple[int, ...]


class Role(enum.Enum):
    """Why a step is never repeated. A step without a role is cheap, and may be."""

    COSTLY = "a transform of whole fields, which fit in memory"
    SUMMARY = "small, and took a pass over the data. A job records it, to resume from"
    SPILLED = "on disk, in scratch files"
    FOLD = "a task of a fold, which keeps its own records"


@dataclass(frozen=True)
class Cuts:
    """The blocks along one dimension. Equal ones take no room, however many there are."""

    starts: Sequence[int]
    size: int

    @classmethod
    def every(cls, step: int, size: int) -> "Cuts":
        return cls(range(0, max(size, 1), max(min(step, size), 1)), size)

    @classmethod
    def of(cls, chunks: tuple[int, ...]) -> "Cuts":
        first, last, others = chunks[0], chunks[-1], len(chunks) - 1
        if 0 < last <= first and chunks.count(first) == others + (last == first):
            return cls.every(first, first * others + last)
        return cls(tuple(itertools.accumulate(chunks[:-1], initial=0)), sum(chunks))

    @property
    def chunks(self) -> tuple[int, ...]:
        if isinstance(self.starts, range):
            return _equal_chunks(self.starts, self.size)
        return tuple(b - a for a, b in itertools.pairwise([*self.starts, self.size]))

    @property
    def longest(self) -> int:
        if isinstance(self.starts, range):
            return min(self.starts.step, self.size)
        return max(self.chunks)

    def __len__(self) -> int:
        return len(self.starts)

    def __dask_tokenize__(self) -> str:
        return repr(self)

    def span(self, block: int) -> slice:
        stop = self.starts[block + 1] if block + 1 < len(self) else self.size
        return slice(self.starts[block], stop)

    def covering(self, span: slice) -> range:
        """The blocks that hold any of `span`."""
        first = bisect_right(self.starts, span.start) - 1
        return range(first, max(bisect_right(self.starts, span.stop - 1), first + 1))


@lru_cache(maxsize=16)
def _equal_chunks(starts: range, size: int) -> tuple[int, ...]:
    """Always the same object, since Dask keeps the running sum of each one that it meets."""
    return (starts.step,) * (len(starts) - 1) + (size - starts[-1],)


Layout = Mapping[Any, Cuts]  # by dimension, in order


def layout(dims: Sequence[Hashable], chunks: Sequence[tuple[int, ...]]) -> Layout:
    return {dim: Cuts.of(sizes) for dim, sizes in zip(dims, chunks, strict=True)}


def indices(blocks: Layout, within: Mapping[Hashable, slice] | None = None) -> Iterator[Index]:
    """The index of every block, or of those that meet these spans."""
    within = within or {}
    ranges = (
        cuts.covering(within[dim]) if dim in within else range(len(cuts))
        for dim, cuts in blocks.items()
    )
    return itertools.product(*ranges)


def window(blocks: Layout, index: Index) -> tuple[slice, ...]:
    return tuple(cuts.span(i) for cuts, i in zip(blocks.values(), index, strict=True))


def block_count(blocks: Layout) -> int:
    return math.prod(map(len, blocks.values()))


@dataclass(frozen=True)
class Step:
    blocks: Layout
    role: Role | None = None

    @property
    def field_blocks(self) -> int:
        """How many blocks of different maps or coefficients it has, or 0 if it holds neither."""
        if "cells" not in self.blocks and not {"ell", "m"} <= set(self.blocks):
            return 0
        return math.prod(len(cuts) for dim, cuts in self.blocks.items() if dim not in CORE_DIMS)


def power_of_two(most: int) -> int:
    """Return the largest power of two up to `most`, and at least 1."""
    return 1 << (max(most, 1).bit_length() - 1)
