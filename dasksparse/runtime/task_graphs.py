"""Plain graphs of tasks, as a scheduler gets them."""

from collections import Counter
from collections.abc import Iterable
from itertools import chain
from typing import Any

from dask.task_spec import Task

Tasks = dict[Any, Any]


def name_of(key: Any) -> Any:
    """Return the name of the layer that a key belongs to."""
    return key[0] if isinstance(key, tuple) and key else key


def inputs_of(tasks: Tasks) -> set[Any]:
    """Return the keys that these tasks need and do not make."""
    return {key for task in tasks.values() for key in task.dependencies} - tasks.keys()


def joined(tasks: Tasks, keys: Iterable[Any]) -> Tasks:
    """The same work with each chain of tasks as one, which `keys` may end but are never inside.

    Dask's own fusion leaves an alias after each chain, and on a cluster that costs a round trip.
    """
    nodes = {key: task for key, task in tasks.items() if task.key == key}
    uses = Counter(chain(keys, *(task.dependencies for task in tasks.values())))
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


def culled(tasks: Tasks, keys: Iterable[Any]) -> Tasks:
    """The tasks that `keys` need. A key that has no task is a result that a cluster holds."""
    found: Tasks = {}
    wanted = list(keys)
    while wanted:
        if (key := wanted.pop()) in tasks and key not in found:
            found[key] = tasks[key]
            wanted += tasks[key].dependencies
    return found


def tagged(key: Any, tag: str) -> Any:
    return (f"{key[0]}-{tag}", *key[1:]) if isinstance(key, tuple) else f"{key}-{tag}"


def renamed(tasks: Tasks, tag: str) -> Tasks:
    """The same tasks under keys that no other job on the same scheduler has."""
    return {
        tagged(key, tag): task.substitute(
            {each: tagged(each, tag) for each in task.dependencies if each in tasks},
            key=tagged(key, tag),
        )
        for key, task in tasks.items()
    }
