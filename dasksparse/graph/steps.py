"""What the runtime knows of a step in a graph: where its blocks lie, and what they are worth."""

import enum
import itertools
import math
from bisect import bisect_right
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

Index = tuple[int, ...]


class Role(enum.Enum):
    """Why a step is never repeated. A step without a role is cheap, and may be."""

    COSTLY = "a transform of whole fields, which fit in memory"
    SUMMARY = "small, and took a pass over the data. A job records it, to resume from"
    SPILLED = "on disk, in scratch files"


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

    def divides(self, coarser: "Cuts") -> bool:
        """Whether each of these blocks lies inside one of `coarser`."""
        if self.size != coarser.size:
            return False
        own = self.starts if isinstance(self.starts, range) else set(self.starts)
        return all(start in own for start in coarser.starts)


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
    # If the step only moves the edges of blocks: the array that it cuts anew, and its blocks.
    regroups: tuple[str, Layout] | None = None
