"""The files behind an ensemble: which of them some tasks read, and which one a task refused."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xxhash
from dask.task_spec import Task, TaskRef

from dasksparse.errors import DasksparseError
from dasksparse.graph.layers import Graph
from dasksparse.graph.steps import Cuts, Role
from dasksparse.runtime.task_graphs import Tasks, name_of

_MOST_NAMED = 8
_MANY_BLOCKS = {("any", 0), ("any", 1)}


@dataclass(frozen=True)
class InputFiles:
    """What a layer that reads files notes of itself, as `input_files`.

    There is a path for each entry of its first dimension, so a file of several comes as often.
    """

    paths: Sequence[str]
    stamps: np.ndarray  # each file's size, and its time in ns
    blocks: Cuts

    def of_key(self, key: Any) -> Sequence[str]:
        return self.paths[self.blocks.span(key[1])]


def ids_of(paths: Iterable[str]) -> np.ndarray:
    """Return a number for each path, by which a record lists it."""
    ids = [xxhash.xxh3_64_intdigest(path.encode(errors="replace")) for path in paths]
    return np.array(ids, np.uint64)


def read_by(graph: Graph, keys: Iterable[Any]) -> np.ndarray:
    """Return the ids of the files that the tasks with these keys read."""
    if not (readers := graph.noted("input_files")):
        return ids_of([])
    blocks = {key[:2] for key in keys if name_of(key) in readers}
    return np.unique(ids_of(path for key in blocks for path in readers[key[0]].of_key(key)))


def naming_files(graph: Graph, tasks: Tasks) -> Tasks:
    """Return the tasks. Those that work on a block or a group of files name them in a refusal."""
    if not (readers := graph.noted("input_files")):
        return tasks
    behind, groups = _blocks_behind(graph, tasks, readers), graph.noted("source_of")

    def paths_of(key: Any) -> Sequence[str]:
        (block,) = behind[key]
        return readers[block[0]].of_key(block)

    named = {}
    for key, task in tasks.items():
        if not isinstance(task, Task) or not (inputs := list(task.dependencies)):
            continue
        if len(behind[key]) == 1:
            culprits = partial(_refused_in_block, task, paths_of(key))
        elif name_of(key) in groups and all(len(behind.get(each, ())) == 1 for each in inputs):
            culprits = partial(_refused_in_group, task, {k: paths_of(k) for k in sorted(inputs)})
        else:
            continue
        named[key] = Task(key, partial(_run_naming, task, inputs, culprits), *map(TaskRef, inputs))
    return tasks | named


def _blocks_behind(graph: Graph, tasks: Tasks, readers: Container[str]) -> dict[Any, set[Any]]:
    """Return for each key the blocks of files that it rests on. Two stand for any more."""
    behind: dict[Any, set[Any]] = {}
    groups = graph.noted("source_of")
    for key in _dependencies_first(tasks):
        inputs = tasks[key].dependencies
        if name_of(key) in groups and -1 not in key[1:]:  # Not on all of its group.
            inputs = [groups[name_of(key)](key)]
        blocks = {block for each in inputs for block in behind.get(each, ())}
        behind[key] = {key[:2]} if name_of(key) in readers else set(sorted(blocks)[:2])
        if graph.role(key) is Role.FOLD:  # A part reads files that are none of its dependencies.
            behind[key] = _MANY_BLOCKS
    return behind


def _dependencies_first(tasks: Tasks) -> list[Any]:
    order, seen, stack = [], set(), [(key, False) for key in tasks]
    while stack:
        key, expanded = stack.pop()
        if expanded:
            order.append(key)
        elif key in tasks and key not in seen:
            seen.add(key)
            stack += [(key, True), *((each, False) for each in tasks[key].dependencies)]
    return order


def _run_naming(task: Task, inputs: list[Any], culprits: Callable[..., Any], *values: Any) -> Any:
    given = dict(zip(inputs, values, strict=True))
    try:
        return task(given)
    except DasksparseError as error:
        if paths := culprits(given, error):
            error.append(came_from(paths))
        raise


def _refused_in_block(
    task: Task, paths: Sequence[str], given: dict[Any, Any], error: Exception
) -> Sequence[str]:
    """Return the files to blame for a refusal, unless it names one already."""
    if any(path in str(error) for path in paths):
        return []
    return _refused(task, given, paths, type(error)) or paths


def _refused_in_group(
    task: Task, paths: Mapping[Any, Sequence[str]], given: dict[Any, Any], error: Exception
) -> Sequence[str]:
    """As `_refused_in_block`, for a transform of several blocks. Each is tried in place of all."""
    culprits: list[str] = []
    for key, own in paths.items():
        alone = dict.fromkeys(given, given[key])
        try:
            task(alone)
        except type(error):
            culprits += _refused_in_block(task, own, alone, error)
    return culprits


def _refused(task: Task, given: dict[Any, Any], paths: Sequence[str], kind: type) -> list[str]:
    """Return the files that a task refuses when it gets each by itself, if it can be given one."""

    def is_refused(row: int) -> bool:
        alone = {
            key: value[row : row + 1] if np.shape(value)[:1] == (len(paths),) else value
            for key, value in given.items()
        }
        try:
            task(alone)
        except kind:  # type: ignore[misc]
            return True
        return False

    if len(paths) > 1 and name_of(task.key).partition("-")[0] != "write":
        with suppress(Exception):
            return [path for row, path in enumerate(paths) if is_refused(row)]
    return []


def came_from(paths: Sequence[str]) -> str:
    """Return the sentence that names these files at the end of a refusal."""
    paths = list(dict.fromkeys(paths))
    more = f" and {len(paths) - _MOST_NAMED:,} more" if len(paths) > _MOST_NAMED else ""
    return f" It came from {', '.join(paths[:_MOST_NAMED])}{more}."
