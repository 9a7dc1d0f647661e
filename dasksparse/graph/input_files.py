"""The files behind an ensemble: which of them some tasks read, and which one a task refused."""

from collections.abc import Iterable, Sequence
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
    """Return the tasks, of which those that work on one block of files name them in a refusal."""
    if not (readers := graph.noted("input_files")):
        return tasks
    # For each key, the blocks of files behind it. Two stand for any greater number.
    behind: dict[Any, set[Any]] = {}
    for key in _dependencies_first(tasks):
        blocks = {block for each in tasks[key].dependencies for block in behind.get(each, ())}
        behind[key] = {key[:2]} if name_of(key) in readers else set(sorted(blocks)[:2])
        if graph.role(key) is Role.FOLD:  # A part reads files that are none of its dependencies.
            behind[key] = {("any", 0), ("any", 1)}
    named = {}
    for key, blocks in behind.items():
        if len(blocks) == 1 and isinstance(task := tasks[key], Task) and task.dependencies:
            (block,), inputs = blocks, list(task.dependencies)
            call = partial(_run_naming, task, inputs, readers[block[0]].of_key(block))
            named[key] = Task(key, call, *map(TaskRef, inputs))
    return tasks | named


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


def _run_naming(task: Task, inputs: list[Any], paths: Sequence[str], *values: Any) -> Any:
    given = dict(zip(inputs, values, strict=True))
    try:
        return task(given)
    except DasksparseError as error:
        if not any(path in str(error) for path in paths):
            error.append(came_from(_refused(task, given, paths, type(error)) or paths))
        raise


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
