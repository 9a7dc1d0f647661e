"""Transforms of an ensemble, which take several of its blocks at a time.

The compiled kernel wants 8 or 16 skies, and a block of larger skies has fewer. So one task takes a
group of neighbouring blocks, and gives a block for each. No other step sees the groups: chunks stay
as they are, and small enough for the cache.
"""

import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import List, Task, TaskRef

from dasksparse import model
from dasksparse.errors import warn
from dasksparse.graph import layers, sizing
from dasksparse.graph.chunking import chunked, layout_of
from dasksparse.graph.steps import Cuts, Index, Role, Step, power_of_two
from dasksparse.kernels.transforms import batches
from dasksparse.kernels.transforms.sht import Geometry
from dasksparse.runtime import heap, precision
from dasksparse.runtime.budget import Budget, format_size
from dasksparse.runtime.task_graphs import Tasks

# From blocks (sky, comp, …), the geometry, `single` and the threads, to as many other blocks.
Kernel = Callable[..., Sequence[np.ndarray]]


def skies_together(npix: int) -> int:
    """Return how many maps of this size a transform wants. Larger ones go one by one."""
    return batches.length(precision.is_single()) if 0 < 8 * npix <= model.CHUNK_BYTES else 1


class Grouping(NamedTuple):
    """How the compiled kernel takes the fields of an array."""

    geometry: Geometry
    dim: Hashable
    blocks: int  # in a group, along `dim`
    single: bool
    threads: int

    @classmethod
    def of(
        cls, variable: xr.Variable, geometry: Geometry, iterations: int = 0
    ) -> "Grouping | None":
        """Return None for one sky, for a few and for large ones, which ducc0 takes one by one.

        Where a group does not fit in the budget it has one block, which may go to ducc0 too.
        """
        single, (tasks, fields) = precision.is_single(), sizing.blocks_of(variable)
        along = {d: c for d, c in layout_of(variable).items() if d not in model.OF_ONE_SKY}
        wanted = skies_together(12 * geometry.nside**2)
        if not along or wanted == 1 or sizing.is_forced():
            return None
        dim, skies = max(along, key=lambda each: len(along[each])), fields // geometry.components
        blocks = min(power_of_two(wanted // skies), len(along[dim]))
        if not batches.gains(geometry, blocks * skies, single, iterations):
            return None
        budget, workspace = Budget.current(), batches.workspace_bytes(geometry, iterations)
        for size in (blocks, 1):
            groups = -(-tasks // size)
            # A group's results are still in use while the next group is made.
            held = sizing.whole_bytes(geometry, fields * size) * (1.5 if size > 1 else 1)
            if budget.fits(held + workspace, groups):
                return cls(geometry, dim, size, single, budget.threads(groups))
            if single and size > 1:
                warn(
                    f"Single precision takes {size * skies} skies of nside {geometry.nside} at a "
                    f"time, and the budget has no room for {format_size(held + workspace)} in each "
                    "thread. So the transforms are slower. Allow more memory, or use fewer threads."
                )
        return None

    def apply(
        self, kernel: Kernel, variable: xr.Variable, core: Mapping[str, int], **options: Any
    ) -> xr.Variable:
        """Transform whole fields into ones with the sizes `core`, by a kernel of `batches`."""
        variable = chunked(variable, dict.fromkeys(model.CORE_DIMS, -1))
        lead = {d: cuts for d, cuts in layout_of(variable).items() if d not in model.CORE_DIMS}
        blocks = lead | {dim: Cuts.every(size, size) for dim, size in core.items()}
        recipe = kernel.__name__, tuple(self.geometry), self.single, options
        name = f"{kernel.__name__}-{tokenize(variable.data.name, recipe, self.dim, self.blocks)}"
        transform = partial(kernel, single=self.single, threads=self.threads, **options)
        groups = _Groups(
            name,
            variable.data.name,
            variable.ndim - len(lead),
            list(lead).index(self.dim),
            len(lead[self.dim]),
            self.blocks,
            len(core),
            partial(_transformed, transform, self.geometry, len(lead)),
        )
        counts = tuple(map(len, lead.values()))
        step = Step(blocks, Role.COSTLY)
        layer = layers.Selective(name, step, counts, groups.tasks, make_only=groups.tasks_of_only)
        data = layers.as_array(layer, float if "cells" in core else complex, [variable.data])
        # A job may resume under a budget that gives it other groups.
        layers.note(data, loose_recipe=layers.Origin(of=recipe), single=self.single or None)
        layers.note(data, source_of=groups.source_of)
        if self.blocks > 1:
            layers.note(data, group_length=self.blocks * lead[self.dim].longest)
        precision.note_use(name)
        return xr.Variable(tuple(blocks), data)


@dataclass(frozen=True)
class _Groups:
    """The tasks of a layer whose blocks are made a group at a time."""

    name: str
    source: str
    source_core_axes: int
    axis: int  # along which the groups run
    block_count: int  # along that axis
    blocks_in_group: int
    core_axes: int
    transform: Callable[[list[np.ndarray]], list[np.ndarray]]

    def tasks(self, index: Index) -> Tasks:
        """Return the task of the block at these leading indices, and that of its group."""
        return self._tasks(self._members(index), [index])

    def tasks_of_only(self, indices: set[Index]) -> Tasks:
        """Return the tasks of these blocks, in groups that leave out all others."""
        groups = {tuple(each for each in self._members(i) if each in indices) for i in indices}
        return {key: task for group in groups for key, task in self._tasks(group, group).items()}

    def source_of(self, key: Any) -> Any:
        """Return the key of the one block that a block of this layer is the transform of."""
        return self.source, *key[1 : -self.core_axes], *[0] * self.source_core_axes

    def _members(self, index: Index) -> list[Index]:
        first = index[self.axis] - index[self.axis] % self.blocks_in_group
        numbers = range(first, min(first + self.blocks_in_group, self.block_count))
        return [(*index[: self.axis], n, *index[self.axis + 1 :]) for n in numbers]

    def _tasks(self, members: Sequence[Index], wanted: Sequence[Index]) -> Tasks:
        which = sum(1 << each[self.axis] % self.blocks_in_group for each in members)
        group: Any = (self.name, *members[0], -1, which)
        inputs = (TaskRef((self.source, *each, *[0] * self.source_core_axes)) for each in members)
        tasks = {group: Task(group, self.transform, List(*inputs))}
        for index in wanted:
            block: Any = (self.name, *index, *[0] * self.core_axes)
            tasks[block] = Task(block, operator.getitem, TaskRef(group), members.index(index))
        return tasks


def _transformed(
    kernel: Kernel, geometry: Geometry, lead_axes: int, blocks: list[np.ndarray]
) -> list[np.ndarray]:
    heap.trim()
    skies = [each.reshape(-1, geometry.components, *each.shape[lead_axes:]) for each in blocks]
    made = zip(blocks, kernel(skies, geometry), strict=True)
    return [new.reshape(*old.shape[:lead_axes], *new.shape[2:]) for old, new in made]
