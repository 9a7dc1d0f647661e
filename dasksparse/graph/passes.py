"""Two passes over an array, without holding it in between unless there is room."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import Alias, Task, TaskRef

from dasksparse.graph import layers, sizing, steps
from dasksparse.graph.chunking import layout_of
from dasksparse.graph.layers import Graph, Grouped
from dasksparse.graph.steps import Cuts, Index, Layout, Role, Step
from dasksparse.model import CORE_DIMS
from dasksparse.runtime.task_graphs import Tasks


def second_pass(variable: xr.Variable, after: xr.Variable, copies: float = 3) -> xr.Variable:
    """`variable`, for a step that also needs `after`, which took a first pass over it.

    copies: how many arrays of a field's size are alive at once if it is held.
    """
    return variable if sizing.can_hold(variable, copies) else _reread(variable, after)


def in_step(
    made: xr.Variable, other: xr.Variable, factor: xr.Variable
) -> tuple[xr.Variable, xr.Variable]:
    """Two arrays whose blocks will be combined, with `factor`, so that neither piles up."""
    graph = Graph.of(made.data)
    spilled = any(step.role is Role.SPILLED for step in graph.steps.values())
    if not spilled and sizing.can_hold(other, 3):
        return made, other
    if factor.chunks is not None and factor.data.name not in graph.names:
        made = _reread(made, after=factor)
    return made, _reread(other, after=made)


def _reread(variable: xr.Variable, after: xr.Variable) -> xr.Variable:
    """The same values from tasks of their own, which wait for the matching block of `after`.

    Only the cheap steps are repeated. Where `after` has a further dimension in several blocks,
    such as λ, the result has it too, with a copy of the values for each block.
    """
    array, own, theirs = variable.data, layout_of(variable), layout_of(after)
    extra = {
        dim: Cuts.every(1, len(c)) for dim, c in theirs.items() if len(c) > 1 and dim not in own
    }
    blocks = {**extra, **own}
    copies = _Copies(
        name=f"reread-{tokenize(array, after.data, after.dims, variable.dims)}",
        blocks=blocks,
        extra=len(extra),
        source=array.name,
        graph=Graph.of(array).fused([array.name]),
        gate=after.data.name,
        gate_dims=[dim if dim in extra or c == own.get(dim) else None for dim, c in theirs.items()],
    )
    layer = Grouped(copies.name, Step(blocks), copies.groups, copies.tasks)
    data = layers.as_array(layer, array.dtype, [array, after.data], all_layers=True)
    return xr.Variable(tuple(blocks), data)


@dataclass(frozen=True)
class _Copies:
    """The tasks of a second reading, for one block of the leading dimensions at a time."""

    name: str
    blocks: Layout
    extra: int  # how many of the first dimensions the source lacks
    source: str
    graph: Graph
    gate: str
    gate_dims: list[Hashable | None]  # None where the gate's first block will do

    @property
    def groups(self) -> Index:
        return tuple(len(cuts) for dim, cuts in self.blocks.items() if dim not in CORE_DIMS)

    def _indices(self, group: Index) -> list[Index]:
        spans = {d: c.span(i) for (d, c), i in zip(self.blocks.items(), group, strict=False)}
        return list(steps.indices(self.blocks, spans))

    def _originals(self, group: Index, known: Any) -> Tasks:
        keys = [(self.source, *index[self.extra :]) for index in self._indices(group)]
        return self.graph.needed(keys, known)

    @cached_property
    def _common(self) -> set[Any]:
        """What all the fields need, such as their mean. Each would repeat it for itself."""
        first = (0,) * len(self.groups)
        last = first[: self.extra] + tuple(count - 1 for count in self.groups[self.extra :])
        if first == last:
            return set()
        return set(self._originals(first, self.graph.role)) & set(
            self._originals(last, self.graph.role)
        )

    def tasks(self, group: Index) -> Tasks:
        old = self._originals(group, lambda key: self.graph.role(key) or key in self._common)
        new: Tasks = {}
        twins: dict[Any, Any] = {}

        def copy(key: Any, gate: TaskRef) -> Any:
            if isinstance(task := old.get(key), Task | Alias) and key not in twins:
                inputs = {each: copy(each, gate) for each in sorted(task.dependencies, key=str)}
                twin: Any = (self.name, *group, -1, len(new))
                twins[key] = twin
                task = task.substitute(inputs, key=twin)
                is_root = not any(each in twins for each in inputs)
                new[twin] = Task(twin, _first, task, gate) if is_root else task
            return twins.get(key, key)

        for index in self._indices(group):
            place = dict(zip(self.blocks, index, strict=True))
            gate = TaskRef((self.gate, *(place.get(dim, 0) for dim in self.gate_dims)))
            twin = TaskRef(copy((self.source, *index[self.extra :]), gate))
            key = (self.name, *index)
            new[key] = Task(key, np.expand_dims, twin, tuple(range(self.extra)))
        return new


def _first(value: Any, _gate: Any) -> Any:
    return value
