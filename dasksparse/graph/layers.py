"""Dask's graph layers. No other module uses a name that Dask keeps to itself.

The layers of an ensemble make a task only when it is asked for. So the size of a graph does not
depend on the number of realizations, and a worker can pick out the tasks of just a few.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.blockwise import Blockwise, blockwise, optimize_blockwise
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import DataNode, Task

from dasksparse import checks
from dasksparse.graph.steps import Index, Layout, Step, block_count, indices
from dasksparse.runtime.task_graphs import Tasks

Call = tuple[Any, ...]  # a function and its arguments


class Generated(Layer):
    """A task for each block, which is the call `call(index)`."""

    has_legacy_tasks = False

    def __init__(self, name: str, step: Step, call: Callable[[Index], Call]) -> None:
        super().__init__()
        self.output, self.step, self.call = name, step, call

    def tasks(self, keys: Iterable[Any]) -> Tasks:
        """The tasks of these keys, and any others of this layer that they need."""
        return {key: Task(key, *self.call(key[1:])) for key in keys}

    def __iter__(self) -> Iterator[Any]:
        return ((self.output, *index) for index in indices(self.step.blocks))

    def __len__(self) -> int:
        return block_count(self.step.blocks)

    def __getitem__(self, key: Any) -> Any:
        counts = [len(cuts) for cuts in self.step.blocks.values()]
        ours = name_of(key) == self.output and len(key) == 1 + len(counts)
        if not ours or not all(0 <= i < n for i, n in zip(key[1:], counts, strict=True)):
            raise KeyError(key)
        return self.tasks([key])[key]

    def get_output_keys(self) -> set[Any]:
        return set(self)

    def is_materialized(self) -> bool:
        return False

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> tuple[Layer, Any]:
        own = [key for key in keys if name_of(key) == self.output]
        return MaterializedLayer(self.tasks(own), self.annotations).cull(set(own), ())


class Grouped(Generated):
    """Tasks that are made a group at a time. A key's first indices name its group."""

    def __init__(
        self, name: str, step: Step, groups: Index, make: Callable[[Index], Tasks]
    ) -> None:
        Layer.__init__(self)
        self.output, self.step, self.groups, self.make = name, step, groups, make

    def tasks(self, keys: Iterable[Any]) -> Tasks:
        groups = {key[1 : 1 + len(self.groups)] for key in keys}
        return {key: task for group in groups for key, task in self.make(group).items()}

    @cached_property
    def _all(self) -> Tasks:
        return self.tasks((self.output, *group) for group in np.ndindex(self.groups))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    def __getitem__(self, key: Any) -> Any:
        return self._all[key]


def name_of(key: Any) -> Any:
    return key[0] if isinstance(key, tuple) and key else key


def stacked(layer: Generated, sources: Iterable[Any], *, all_layers: bool = False) -> Any:
    """The graph of `sources`, and on top a layer that uses their results, or any of their steps."""
    sources = list(sources)
    below: dict[str, Layer] = {}
    dependencies: dict[str, set[str]] = {}
    for source in sources:
        below |= source.dask.layers
        dependencies |= source.dask.dependencies
    used = set(below) if all_layers else {source.name for source in sources}
    return HighLevelGraph({**below, layer.output: layer}, {**dependencies, layer.output: used})


def as_array(layer: Generated, dtype: Any, sources: Iterable[Any] = (), **how: bool) -> da.Array:
    checks.no_query_planning()
    chunks = tuple(cuts.chunks for cuts in layer.step.blocks.values())
    meta = np.empty((0,) * len(chunks), dtype)
    return da.Array(stacked(layer, sources, **how), layer.output, chunks, meta=meta)


def generated(
    name: str, blocks: Layout, dtype: Any, call: Callable[[Index], Call], *sources: Any
) -> da.Array:
    """The array whose block at each index is the result of the call `call(index)`."""
    return as_array(Generated(name, Step(blocks), call), dtype, sources)


def mapped(
    name: str,
    step: Step,
    call: Callable[..., Any],
    inputs: Sequence[tuple[da.Array, tuple[Any, ...]]],
    dtype: Any,
    concatenate: bool | None,
) -> da.Array:
    """As `da.blockwise`, for arrays with their dimensions, whose blocks are known to match."""
    given = {dim for _, dims in inputs for dim in dims}
    layer = blockwise(
        call,
        name,
        tuple(step.blocks),
        *(each for array, dims in inputs for each in (array.name, dims)),
        numblocks={array.name: array.numblocks for array, _ in inputs},
        new_axes={dim: cuts.chunks for dim, cuts in step.blocks.items() if dim not in given},
        concatenate=concatenate,
    )
    layer.step = step
    return as_array(layer, dtype, [array for array, _ in inputs])


def note(array: da.Array, **facts: Any) -> None:
    """Keep facts with an array's top layer. Any edit gives it a new one, so none goes stale."""
    vars(array.dask.layers[array.name]).update(facts)


def noted(array: da.Array, fact: str) -> Any:
    return getattr(array.dask.layers.get(array.name), fact, None)


class Origin(dict[str, Any]):
    """Notes on the arrays that another was made from. Workers have no use for them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Origin, ()


class Graph:
    """The layers of some arrays, from which a few tasks can be taken without making the rest."""

    def __init__(self, graph: HighLevelGraph, steps: Mapping[str, Step] | None = None) -> None:
        self._graph = graph
        self._lazy = {
            layer.output: layer
            for layer in graph.layers.values()
            if isinstance(layer, Blockwise | Generated)
        }
        own = {name: layer.step for name, layer in self._lazy.items() if hasattr(layer, "step")}
        self.steps = {**(steps or {}), **own}

    @classmethod
    def of(cls, *collections: Any) -> "Graph":
        return cls(HighLevelGraph.merge(*(each.dask for each in collections)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_listed"}

    @cached_property
    def _listed(self) -> Tasks:
        """The tasks of all the layers that others have written out in full."""
        layers = self._graph.layers.values()
        listed = (layer for layer in layers if not isinstance(layer, Blockwise | Generated))
        return dict(itertools.chain.from_iterable(layer.items() for layer in listed))

    def __contains__(self, key: Any) -> bool:
        return key in self._listed or (isinstance(key, tuple) and name_of(key) in self._lazy)

    @property
    def names(self) -> Collection[str]:
        return self._graph.layers.keys()

    def depth(self, name: str) -> int:
        """How many layers this one rests on."""
        return len(self._graph.cull_layers([name]).layers)

    def role(self, key: Any) -> Any:
        step = self.steps.get(name_of(key))
        return step and step.role

    def fused(self, keep: Iterable[str]) -> "Graph":
        """Just what these arrays need, with Blockwise layers joined unless they have a role."""
        graph = self._graph.cull_layers(keep := set(keep))
        keep |= {name for name, step in self.steps.items() if step.role}
        return Graph(optimize_blockwise(graph, [(name,) for name in keep]), self.steps)

    def replaced(self, layer: Generated, *sources: str) -> "Graph":
        """With this layer, which uses those of `sources`, in place of any of the same name."""
        layers = {**self._graph.layers, layer.output: layer}
        dependencies = {**self._graph.dependencies, layer.output: set(sources)}
        return Graph(HighLevelGraph(layers, dependencies))

    def needed(self, keys: Iterable[Any], known: Callable[[Any], Any] | None = None) -> Tasks:
        """The tasks that `keys` need, but for what is `known` and what a cluster holds."""
        found: Tasks = {}
        made: Tasks = {}
        seen = wave = set(keys)
        while wave := {key for key in wave if not (known and known(key))}:
            made |= self._make(wave - made.keys())
            tasks = {key: made[key] for key in wave if key in made}
            found |= tasks
            wave = {each for task in tasks.values() for each in task.dependencies} - seen
            seen |= wave
        return found

    def _make(self, keys: set[Any]) -> Tasks:
        listed = {key: self._listed[key] for key in keys if key in self._listed}
        tasks = convert_legacy_graph(listed, self) if listed else {}
        by_name = defaultdict(set)
        for key in keys - listed.keys():
            by_name[name_of(key)].add(key)
        for name, own in by_name.items():
            if isinstance(layer := self._lazy.get(name), Generated):
                tasks |= layer.tasks(own)
            elif layer is not None:
                tasks |= layer.cull(own, ())[0].items()
        return tasks

    def used_whole(self, name: str) -> list[str]:
        """The layers below this one that it uses all of, and does not merely select from."""
        checks.no_query_planning()
        layer, below = self._graph.layers[name], sorted(self._graph.dependencies[name])
        if isinstance(layer, Blockwise | Generated) or not below:
            return below
        tasks = convert_legacy_graph(dict(layer), self).values()
        used = {each for task in tasks for each in task.dependencies}
        counts = {each: sum(name_of(key) == each for key in used) for each in below}
        return [each for each in below if counts[each] >= self._blocks_in(each)]

    def _blocks_in(self, name: str) -> float:
        if name in self.steps:
            return block_count(self.steps[name].blocks)
        layer = self._graph.layers[name]
        if isinstance(layer, Blockwise):
            return len(layer)
        return sum(name_of(key) == name for key in layer) or math.inf

    def others_arrays(self) -> list[np.ndarray]:
        """The arrays in memory that others have put into the graph."""
        values = (v.value if isinstance(v, DataNode) else v for v in self._listed.values())
        return [each for each in values if isinstance(each, np.ndarray)]

    @property
    def nbytes(self) -> int:
        """The size of all the arrays that the graph holds."""
        ours = sum(getattr(layer, "nbytes", 0) for layer in self._lazy.values())
        return ours + sum(each.nbytes for each in self.others_arrays())
