"""Graphs that make two passes over an array without holding it in between.

The start of a task's name says how its result is treated:

SPILL       it is on disk, in a scratch file.
WHOLE       it is a transform of a whole field, which fits in memory and costs too much to repeat.
CHECKPOINT  it is small and took a pass over the data. A job records it, so as to resume from it.

Any other task counts as cheap, and `reread` repeats it.
"""

from collections.abc import Iterable
from typing import Any

import dask
import dask.array as da
import xarray as xr
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, Task, TaskRef

SPILL = "spill-"
WHOLE = "whole-"
CHECKPOINT = "checkpoint-"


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


def optimized(graph: HighLevelGraph, keys: Iterable[Any]) -> dict[Any, Any]:
    """The fused tasks that `keys` need. Each of `keys` stays a task of its own."""
    with dask.config.set({"optimization.fuse.active": True}):
        return dict(da.optimize(graph, list(keys)))


def reread(variable: xr.Variable, after: xr.Variable) -> xr.Variable:
    """The same values from tasks of their own, which wait for the matching block of `after`.

    Blocks match along the dimensions that the two have in common.
    """
    array = variable.data
    name = f"reread-{tokenize(array, after)}"
    costly = keys_named(array.dask, SPILL, WHOLE, CHECKPOINT)
    outputs = list(flatten(array.__dask_keys__()))
    old = optimized(array.dask, [*outputs, *costly])
    new: dict[Any, Any] = {}
    renamed: dict[Any, Any] = {}

    def copy(key: Any, gate: Any) -> Any:
        task = old.get(key)
        if key in costly or not isinstance(task, Task | Alias) or key in task.dependencies:
            return key
        if key not in renamed:
            inputs = {dependency: copy(dependency, gate) for dependency in task.dependencies}
            renamed[key] = twin = (f"again-{name}", len(renamed))
            task = task.substitute(inputs, key=twin)
            if not any(dependency in renamed for dependency in inputs):
                task = Task(twin, _first, task, TaskRef(gate))
            new[twin] = task
        return renamed[key]

    for key in outputs:
        gate = _matching_key(after, variable, key[1:])
        new[name, *key[1:]] = Alias((name, *key[1:]), copy(key, gate))
    graph = HighLevelGraph.from_collections(name, new, [array, after.data])
    graph.dependencies[name] |= set(array.dask.layers)
    return xr.Variable(variable.dims, da.Array(graph, name, array.chunks, meta=array))


def _first(value: Any, _gate: Any) -> Any:
    return value


def _matching_key(after: xr.Variable, variable: xr.Variable, index: tuple[int, ...]) -> Any:
    place = dict(zip(variable.dims, index, strict=True))
    shared = {dim for dim in place if after.chunksizes.get(dim) == variable.chunksizes[dim]}
    return (after.data.name, *(place[dim] if dim in shared else 0 for dim in after.dims))
