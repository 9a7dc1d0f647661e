"""Dask's graph layers. No other module imports their classes, or looks inside one.

The layers of an ensemble make a task only when it is asked for. So the size of a graph does not
depend on the number of realizations, and a worker can pick out the tasks of just a few.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.blockwise import Blockwise, blockwise, optimize_blockwise
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Alias, DataNode, Task, TaskRef

from dasksparse import checks
from dasksparse.graph.steps import Index, Layout, Step, block_count, indices
from dasksparse.runtime.task_graphs import Tasks, name_of

Call = tuple[Any, ...]  # a function and its arguments
# The tasks of one layer are alike, so these many tell what it does.
_TASKS_LOOKED_AT = 1000


class Generated(Layer):
    """A task for each block, which is the call `call(index)`."""

    has_legacy_tasks = False
    # Whether a scheduler should hold these tasks back until a worker is free, as it does roots.
    queued = False

    def __init__(self, name: str, step: Step, call: Callable[[Index], Call]) -> None:
        super().__init__()
        self.output, self.step, self.call = name, step, call

    def tasks(self, keys: Iterable[Any]) -> Tasks:
        """The tasks of these keys, and any others of this layer that they need."""
        return {key: Task(key, *self.call(key[1:]), _data_producer=self.queued) for key in keys}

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


class Selective(Grouped):
    """As `Grouped`, where a few blocks can be made with less work than their groups take.

    `make_only` gets the leading indices of all the blocks that one of Dask's computations needs.
    """

    def __init__(self, *arguments: Any, make_only: Callable[[set[Index]], Tasks]) -> None:
        super().__init__(*arguments)
        self.make_only = make_only

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> tuple[Layer, Any]:
        own = {key for key in keys if name_of(key) == self.output}
        tasks = self.make_only({key[1 : 1 + len(self.groups)] for key in own})
        return MaterializedLayer(tasks, self.annotations).cull(own, ())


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


def on_top(graph: HighLevelGraph, layer: Generated, *sources: str) -> HighLevelGraph:
    """Return the graph with one more layer, which uses those named `sources`."""
    dependencies = {**graph.dependencies, layer.output: set(sources)}
    return HighLevelGraph({**graph.layers, layer.output: layer}, dependencies)


def array_of(graph: HighLevelGraph, name: str, dtype: Any) -> da.Array:
    """Return the array whose blocks one of our layers makes."""
    checks.no_query_planning()
    chunks = tuple(cuts.chunks for cuts in vars(graph.layers[name])["step"].blocks.values())
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def as_array(layer: Generated, dtype: Any, sources: Iterable[Any] = (), **how: bool) -> da.Array:
    return array_of(stacked(layer, sources, **how), layer.output, dtype)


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

    def __init__(self, graph: HighLevelGraph, before: "Graph | None" = None) -> None:
        """`before` is the graph that this one was fused from, which knows more of its layers."""
        self.dask = graph
        self._lazy = {
            layer.output: layer
            for layer in graph.layers.values()
            if isinstance(layer, Blockwise | Generated)
        }
        self.steps: dict[str, Step] = {**(before.steps if before else {}), **self.noted("step")}
        self._block_bytes: dict[str, float] = dict(before._block_bytes) if before else {}
        for name, array in self.noted("collection_annotations").items():
            if "chunksize" in array:
                self._block_bytes[name] = math.prod(array["chunksize"]) * array["dtype"].itemsize

    @classmethod
    def of(cls, *collections: Any) -> "Graph":
        checks.no_query_planning()
        return cls(HighLevelGraph.merge(*(each.dask for each in collections)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_listed"}

    @cached_property
    def _listed(self) -> Tasks:
        """The tasks of all the layers that others have written out in full."""
        layers = self.dask.layers.values()
        listed = (layer for layer in layers if not isinstance(layer, Blockwise | Generated))
        return dict(itertools.chain.from_iterable(layer.items() for layer in listed))

    def __contains__(self, key: Any) -> bool:
        return key in self._listed or (isinstance(key, tuple) and name_of(key) in self._lazy)

    @property
    def names(self) -> Collection[str]:
        return self.dask.layers.keys()

    def below(self, name: str) -> Collection[str]:
        """Return the names of the layers that this one uses."""
        return self.dask.dependencies[name]

    def noted(self, fact: str) -> dict[str, Any]:
        """Return this fact of each layer that has it, by the layer's name."""
        facts = ((name, getattr(layer, fact, None)) for name, layer in self.dask.layers.items())
        return {name: value for name, value in facts if value is not None}

    def role(self, key: Any) -> Any:
        step = self.steps.get(name_of(key))
        return step and step.role

    def block_bytes(self, key: Any) -> float:
        """Return about the size of a key's result, or 0 if it is no block of an array."""
        return self._block_bytes.get(name_of(key), 0)

    def block_counts(self, keys: Iterable[Any]) -> Counter[str]:
        """Return how many of these keys are blocks of each step. A step's own helpers are not."""
        return Counter(key[0] for key in keys if name_of(key) in self.steps and -1 not in key[1:])

    def only(self, names: Iterable[str]) -> "Graph":
        """Return the graph of these layers and of all that they use."""
        return Graph(self.dask.cull_layers(set(names)), self)

    def fused(self, keep: Iterable[str]) -> "Graph":
        """Return the graph of these arrays, with Blockwise layers that have no role joined."""
        graph = self.dask.cull_layers(keep := set(keep))
        keep |= {name for name, step in self.steps.items() if step.role}
        return Graph(optimize_blockwise(graph, [(name,) for name in keep]), self)

    def updated(self, other: HighLevelGraph, names: Collection[str]) -> "Graph":
        """Return the graph with the layers of `other` that it lacks, or that have these names."""
        new = [name for name in other.layers if name in names or name not in self.names]
        layers = {**self.dask.layers, **{name: other.layers[name] for name in new}}
        below = {**self.dask.dependencies, **{name: other.dependencies[name] for name in new}}
        return Graph(HighLevelGraph(layers, below), self)

    def layers_of(self, keys: Collection[Any]) -> set[str]:
        """Return the names of the layers that make these keys."""
        names = set(map(name_of, keys))
        if names.issubset(self.names):
            return names
        listed = (
            (name, layer) for name, layer in self.dask.layers.items() if name not in self._lazy
        )
        return (names & set(self.names)) | {
            n for n, layer in listed if any(k in layer for k in keys)
        }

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

    def others_tasks(self, name: str) -> list[Any]:
        """Return what a layer calls, if it is none of ours, as nested lists of plain objects."""
        layer = self.dask.layers[name]
        if hasattr(layer, "step"):
            return []
        if isinstance(layer, Blockwise):
            return _plain([layer.task, layer.indices])
        values = list(layer.values())
        return _plain([*values[:_TASKS_LOOKED_AT], *_arrays_in(values[_TASKS_LOOKED_AT:])])

    @property
    def others_blockwise(self) -> list[str]:
        """The layers in which others map a function over blocks, as xarray's arithmetic does."""
        layers = self._lazy.items()
        return [name for name, layer in layers if not hasattr(layer, "step")]

    @property
    def holds_futures(self) -> bool:
        """Whether it holds results that live on a cluster, as after `persist`."""
        return any(hasattr(_value_of(each), "client") for each in self._listed.values())

    @property
    def nbytes(self) -> int:
        """The size of all the arrays in memory that the graph holds."""
        others = sum(array.nbytes for array in _arrays_in(self._listed.values()))
        return others + sum(self.noted("nbytes").values())


def _value_of(node: Any) -> Any:
    return node.value if isinstance(node, DataNode) else node


def _arrays_in(nodes: Iterable[Any]) -> list[np.ndarray]:
    return [value for value in map(_value_of, nodes) if isinstance(value, np.ndarray)]


def _plain(node: Any) -> Any:
    if isinstance(node, Task):
        return [node.func, _plain(node.args), _plain(node.kwargs)]
    if isinstance(node, TaskRef | Alias):
        return node.target if isinstance(node, Alias) else node.key
    if isinstance(node, dict):
        return {key: _plain(value) for key, value in node.items()}
    return [_plain(item) for item in node] if isinstance(node, list | tuple) else _value_of(node)
