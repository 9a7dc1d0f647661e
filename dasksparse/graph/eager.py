"""Computing small lazy results at once: while a study is built, or inside one of its tasks."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from dasksparse.errors import DasksparseError
from dasksparse.graph import exchange
from dasksparse.graph.batches import worth_sharing
from dasksparse.graph.chunking import chunked
from dasksparse.graph.layers import Graph
from dasksparse.graph.steps import Role
from dasksparse.runtime.budget import Budget
from dasksparse.runtime.execute import execute, execute_here
from dasksparse.runtime.task_graphs import inputs_of

# More tasks than these go to the scheduler.
_MOST_TASKS_HERE = 1000


def values_of(variables: Sequence[xr.Variable]) -> list[Any]:
    """Return the first block of each of these lazy variables."""
    graph, keys = _first_blocks(variables)
    tasks = graph.needed(keys)
    is_small = len(tasks) <= _MOST_TASKS_HERE and not graph.holds_futures
    return list((execute_here if is_small else execute)(tasks, keys)) if keys else []


def _first_blocks(variables: Sequence[xr.Variable]) -> tuple[Graph, list[Any]]:
    arrays = [each.data for each in variables]
    return Graph.of(*arrays), [(array.name, *[0] * array.ndim) for array in arrays]


class Evaluator:
    """Computes what a function returns for one batch after another, on the calling thread.

    What the first batch's graph has in common with a later one's is set-up, such as the spectrum
    of a mask. Each worker computes that once, and keeps it.
    """

    def __init__(self) -> None:
        self._first_keys: set[Any] | None = None
        self._setup: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (), {"_first_keys": self._first_keys}

    def computed(self, variables: Mapping[Any, xr.Variable]) -> dict[Any, xr.Variable]:
        """Return those of the variables that are lazy, in memory."""
        lazy = {name: each for name, each in variables.items() if each.chunks is not None}
        if not lazy:
            return {}
        graph, keys = _first_blocks([chunked(v, dict.fromkeys(v.dims, -1)) for v in lazy.values()])
        if graph.holds_futures:
            raise DasksparseError(
                "The function uses an array that was persisted on the cluster, which a task cannot "
                "reach from inside. Use compute() on it in place of persist()."
            )
        given = self._setup
        tasks = graph.needed(keys, given.__contains__)
        self._first_keys = first = self._first_keys or set(tasks)
        own = {key: task for key, task in tasks.items() if key not in first}
        shared = set() if given else inputs_of(own) & tasks.keys()
        new = worth_sharing(graph, tasks, shared, Budget.current().memory / 4)
        new = [key for key in new if graph.role(key) is not Role.SPILLED]
        with exchange.own_parcels():
            results = execute_here(tasks, [*keys, *new], given)
        self._setup = given or dict(zip(new, results[len(keys) :], strict=True))
        pairs = zip(lazy.items(), results, strict=False)
        return {name: each.copy(deep=False, data=values) for (name, each), values in pairs}
