"""Taking the tasks of one batch after another from the graph of an ensemble.

A batch takes whatever it needs, so its result is right for any graph. Two things keep batches from
repeating each other's work: the set-up that all of them need is computed once beforehand, and a
batch hands on to the next what they both need, such as a block that lies across their border.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from dasksparse.graph import exchange, input_files
from dasksparse.graph.layers import Graph
from dasksparse.graph.steps import Cuts, Role, block_count
from dasksparse.model import CORE_DIMS
from dasksparse.runtime.execute import execute_here
from dasksparse.runtime.task_graphs import Tasks, culled, inputs_of

# Work of this many tasks, none with a role, is cheaper to repeat than to send.
_CHEAP_TASKS = 8
# What a batch may hand on, beside the largest block.
_HANDED_ON_BYTES = 2**26
# A layer with fewer blocks of fields, such as a mask for I, Q and U, is no ensemble.
_ENSEMBLE_BLOCKS = 8


class Batch(NamedTuple):
    keys: Sequence[Any]
    tasks: Tasks
    handed_on: list[Any]  # the keys whose results the next batch needs


def setup_keys(
    graph: Graph, first: Sequence[Any], last: Sequence[Any], most_bytes: float
) -> list[Any]:
    """Return the keys that two batches both use and that are worth computing once for all."""
    ends = [graph.needed(keys) for keys in (first, last)]
    both = {key: task for key, task in ends[0].items() if key in ends[1]}
    own = [{key: task for key, task in tasks.items() if key not in both} for tasks in ends]
    return worth_sharing(
        graph, both, inputs_of(own[0]) & inputs_of(own[1]) & both.keys(), most_bytes
    )


def worth_sharing(graph: Graph, tasks: Tasks, shared: set[Any], most_bytes: float) -> list[Any]:
    """Return those of these keys that are neither cheap to make again nor too large to hold."""
    while sum(map(graph.block_bytes, shared)) > most_bytes:  # Share what they are made from.
        largest = max(map(graph.block_bytes, shared))
        large = {key for key in shared if graph.block_bytes(key) == largest}
        shared = (shared - large) | {each for key in large for each in tasks[key].dependencies}
        shared &= tasks.keys()
    return sorted((key for key in shared if not _is_cheap(graph, culled(tasks, [key]))), key=str)


def _is_cheap(graph: Graph, tasks: Tasks) -> bool:
    return len(tasks) <= _CHEAP_TASKS and not any(map(graph.role, tasks))


def in_turn(
    graph: Graph, wanted: Sequence[Sequence[Any]], setup: Collection[Any]
) -> Iterator[Batch]:
    """Yield the batches that make each list of keys, to be run in this order."""
    tasks = graph.needed(wanted[0], setup.__contains__) if wanted else {}
    held: list[Any] = []
    for keys, following in pairwise([*wanted, []]):
        at_hand = {*tasks, *held, *setup}
        later = graph.needed(following, at_hand.__contains__)
        held = [key for key in inputs_of(later) if key not in setup]
        if not _can_hand_on(graph, held):
            later, held = graph.needed(following, setup.__contains__), []
        yield Batch(keys, tasks, held)
        tasks = later


def _can_hand_on(graph: Graph, keys: list[Any]) -> bool:
    """Return whether the next batch can have these results: small, and not in scratch files."""
    small = sum(sorted(map(graph.block_bytes, keys))[:-1]) <= _HANDED_ON_BYTES
    return small and Role.SPILLED not in map(graph.role, keys)


def computed(
    graph: Graph, wanted: Sequence[Sequence[Any]], setup: Mapping[Any, Any]
) -> Iterator[tuple[Sequence[Any], Tasks]]:
    """Yield the results of each list of keys, computed on this thread, with their tasks."""
    held: dict[Any, Any] = {}
    for batch in in_turn(graph, wanted, setup):
        tasks = input_files.naming_files(graph, batch.tasks)
        with exchange.own_parcels():
            results = execute_here(tasks, [*batch.keys, *batch.handed_on], {**setup, **held})
        held = dict(zip(batch.handed_on, results[len(batch.keys) :], strict=True))
        yield results[: len(batch.keys)], batch.tasks


def repeats(graph: Graph, keys: Iterable[Any], batches: Cuts) -> float:
    """Return how often each field is read or made, if every batch has tasks like these."""
    in_memory, counts = graph.noted("nbytes"), [1.0]
    for name, count in graph.block_counts(keys).items():
        step = graph.steps[name]
        if step.field_blocks >= _ENSEMBLE_BLOCKS and name not in in_memory:
            share = count / block_count(step.blocks)
            along = max((c for dim, c in step.blocks.items() if dim not in CORE_DIMS), key=len)
            # A batch may take a large share of a short source, or many rows for each of its own.
            rows = share * along.size / max(batches.longest, along.longest)
            counts.append(min(share * len(batches), rows))
    return max(counts)
