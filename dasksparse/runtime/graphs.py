"""Graphs that make two passes over an array without holding it in between.

The start of a task's name says how its result is treated:

SPILL       it is on disk, in a scratch file.
WHOLE       it is a transform of a whole field, which fits in memory and costs too much to repeat.
CHECKPOINT  it is small and took a pass over the data. A job records it, so as to resume from it.

Any other task counts as cheap, and `reread` repeats it.
"""

import weakref
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, Generic, TypeVar

import dask
import dask.array as da
import numpy as np
import xarray as xr
import xxhash
from dask.base import tokenize
from dask.core import flatten, get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, GraphNode, Task, TaskRef

from dasksparse.errors import DasksparseError

SPILL = "spill-"
WHOLE = "whole-"
CHECKPOINT = "checkpoint-"

T = TypeVar("T")


class Origins(Generic[T]):
    """What lazy arrays were made from, kept for as long as their graphs live.

    An array is known by its top layer. Any edit gives it a new one, so an entry cannot be stale.
    """

    def __init__(self) -> None:
        self._known: dict[int, T] = {}

    def note(self, array: da.Array, origin: T) -> None:
        layer = array.dask.layers[array.name]
        self._known[id(layer)] = origin
        weakref.finalize(layer, self._known.pop, id(layer), None)

    def of(self, array: da.Array) -> T | None:
        return self._known.get(id(array.dask.layers.get(array.name)))


def keys_named(graph: HighLevelGraph, *prefixes: str) -> set[Any]:
    """The keys of the layers whose names start with one of `prefixes`."""
    layers = (layer for name, layer in graph.layers.items() if name.startswith(prefixes))
    return {key for layer in layers for key in layer.get_output_keys()}


def with_layer(source: Any, name: str, tasks: Iterable[Task]) -> HighLevelGraph:
    """The graph of `source`, and a layer of tasks that depend on it."""
    return HighLevelGraph(
        {**source.dask.layers, name: {task.key: task for task in tasks}},
        {**source.dask.dependencies, name: {source.name}},
    )


def borrowed(array: np.ndarray, chunk: tuple[int, ...]) -> da.Array:
    """As `da.from_array`, without its copy. A chunk that has changed by its turn is refused."""
    chunks = da.core.normalize_chunks(chunk, array.shape)
    views = [array[place] for place in da.core.slices_from_chunks(chunks)]
    digests = [_digest(view) for view in views]
    name = f"borrowed-{tokenize(digests, chunks, array.dtype)}"
    keys = [(name, *index) for index in np.ndindex(*map(len, chunks))]
    tasks = {k: Task(k, _unchanged, v, d) for k, v, d in zip(keys, views, digests, strict=True)}
    return da.Array(tasks, name, chunks, dtype=array.dtype)


def _digest(view: np.ndarray) -> bytes:
    return xxhash.xxh3_128_digest(np.ascontiguousarray(view).reshape(-1).view(np.uint8).data)


def _unchanged(view: np.ndarray, digest: bytes) -> np.ndarray:
    if _digest(view) != digest:
        raise DasksparseError(
            "An array was changed after a lazy result was made from it. Compute the result first, "
            "or pass a copy."
        )
    return view


def optimized(graph: HighLevelGraph, keys: Iterable[Any]) -> dict[Any, Any]:
    """The fused tasks that `keys` need. Each of `keys` stays a task of its own."""
    with dask.config.set({"optimization.fuse.active": True}):
        return dict(da.optimize(graph, list(keys)))


def joined(tasks: Mapping[Any, Any], keys: Iterable[Any]) -> dict[Any, Any]:
    """The same work with each chain of tasks as one, which `keys` may end but are never inside.

    Dask's own fusion leaves an alias after each chain, and on a cluster that costs a round trip.
    """
    nodes = {k: task for k, task in tasks.items() if isinstance(task, GraphNode) and task.key == k}
    uses = Counter(chain(keys, *(get_dependencies(tasks, key) for key in tasks)))
    before = {
        key: source
        for key, task in nodes.items()
        if len(task.dependencies) == 1
        for source in task.dependencies
        if uses[source] == 1 and source in nodes
    }
    result = dict(tasks)
    for last in before.keys() - before.values():
        links, key = [nodes[last]], last
        while key in before:
            key = before[key]
            links.append(result.pop(key))
        result[last] = Task.fuse(*links, key=last)
    return result


def reread(variable: xr.Variable, after: xr.Variable) -> xr.Variable:
    """The same values from tasks of their own, which wait for the matching block of `after`.

    Blocks match along the dimensions that the two have in common. Where `after` has a further one
    in several blocks, such as λ, the result has it too, with a copy of the values for each block.
    """
    array = variable.data
    name = f"reread-{tokenize(array, after)}"
    costly = keys_named(array.dask, SPILL, WHOLE, CHECKPOINT)
    old = optimized(array.dask, [*flatten(array.__dask_keys__()), *costly])
    counts = {dim: len(sizes) for dim, sizes in after.chunksizes.items()}
    extra = {dim: count for dim, count in counts.items() if count > 1 and dim not in variable.dims}
    shared = [dim for dim in counts if after.chunksizes[dim] == variable.chunksizes.get(dim)]
    new: dict[Any, Any] = {}

    def copy(key: Any, gate: Any, renamed: dict[Any, Any]) -> Any:
        task = old.get(key)
        if key in costly or not isinstance(task, Task | Alias) or key in task.dependencies:
            return key
        if key not in renamed:
            inputs = {each: copy(each, gate, renamed) for each in task.dependencies}
            renamed[key] = twin = (f"again-{name}", len(new))
            task = task.substitute(inputs, key=twin)
            if not any(each in renamed for each in inputs):
                task = Task(twin, _first, task, TaskRef(gate))
            new[twin] = task
        return renamed[key]

    dims, axes = (*extra, *variable.dims), tuple(range(len(extra)))
    for outer in np.ndindex(*extra.values()):
        renamed: dict[Any, Any] = {}
        for index in np.ndindex(array.numblocks):
            place = dict(zip(dims, (*outer, *index), strict=True))
            gate = [place[dim] if dim in (*extra, *shared) else 0 for dim in after.dims]
            twin = copy((array.name, *index), (after.data.name, *gate), renamed)
            key = (name, *outer, *index)
            new[key] = Task(key, np.expand_dims, TaskRef(twin), axes)
    graph = HighLevelGraph.from_collections(name, new, [array, after.data])
    graph.dependencies[name] |= set(array.dask.layers)
    chunks = (*((1,) * count for count in extra.values()), *array.chunks)
    return xr.Variable(dims, da.Array(graph, name, chunks, dtype=array.dtype))


def _first(value: Any, _gate: Any) -> Any:
    return value
