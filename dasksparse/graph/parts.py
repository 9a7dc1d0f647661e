"""The tasks of a fold: a part folds a run of batches, and a merge folds the results of parts.

Both follow one binary tree over the batches. So the digits depend on neither the length of the
parts nor the scheduler, and the record of any node serves a job that resumes with other workers.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from dasksparse.graph import batches, input_files
from dasksparse.graph.layers import Graph
from dasksparse.graph.nodes import FoldRecords, Node, Span, State, contains, span_of
from dasksparse.graph.steps import Cuts
from dasksparse.kernels.statistics import witness
from dasksparse.runtime import files, records
from dasksparse.runtime.execute import Packed

# A part records its progress after this long, or after 100 times as long as that took last time.
_RECORD_SECONDS, _WORK_PER_RECORD = 0.2, 100


@dataclass(frozen=True)
class Work:
    """What a worker needs to run any task of a fold."""

    batches: Cuts
    batches_in_group: int  # so many share a transform, and are computed together
    graph: Graph | None  # None if the scheduler computes the batches
    leaves: Sequence[str]  # for each reduction, the layer whose blocks are its batches' states
    combines: Sequence[Callable[[State, State], State]]
    kept: Mapping[str, int]  # the length of the blocks of each kept value, by "reduction.name"
    witnesses: str | None  # a layer of the batches' witnesses, unless their states give them
    levels: Sequence[Cuts]  # the spans of the parts, and then of each level of merges
    records: FoldRecords | None

    def keys(self, batch: int) -> list[Any]:
        return [(name, batch) for name in self.leaves]

    def leaf(self, batch: int, results: Sequence[State], read: np.ndarray) -> Node:
        states = {str(number): dict(state) for number, state in enumerate(results)}
        paths = {path: path.split(".", 1) for path in self.kept}
        rows = {path: states[number].pop(name) for path, (number, name) in paths.items()}
        return self._with_whole_blocks(Node(span_of(self.batches, batch), states, rows, read))

    def joined(self, left: Node, right: Node) -> Node:
        states = {
            str(number): combine(left.states[str(number)], right.states[str(number)])
            for number, combine in enumerate(self.combines)
        }
        rows = {name: np.concatenate([left.rows[name], right.rows[name]]) for name in left.rows}
        read = np.concatenate([left.files, right.files])
        blocks, below = left.blocks | right.blocks, left.records + right.records
        span = left.span[0], right.span[1]
        return self._with_whole_blocks(Node(span, states, rows, read, blocks, below))

    def _with_whole_blocks(self, node: Node) -> Node:
        for name in list(node.rows):
            if is_block(node.span, self.kept[name], self.batches.size):
                node.blocks[name, node.span[0]] = node.rows.pop(name)
        return node


def is_block(span: Span, length: int, size: int) -> bool:
    """Return whether the span is one of the blocks of this length, the last of which is short."""
    return not span[0] % length and span[1] == min(span[0] + length, size)


@dataclass(frozen=True)
class Ready:
    """The work, with the results of its set-up. It goes to each worker once."""

    work: Packed
    setup: Mapping[Any, Any]


def ready(work: Packed, keys: Sequence[Any], *values: Any) -> Ready:
    return Ready(work, dict(zip(keys, values, strict=True)))


def run_part(number: int, given: Ready, *states: State) -> Node | None:
    """Fold the batches of a part. `states` are its one batch's, if the scheduler made them."""
    work: Work = given.work.value
    if states:
        _record_witness(work, number, number, states)
        return _run(work, 0, number, lambda _: [work.leaf(number, states, input_files.ids_of([]))])
    return _run(work, 0, number, lambda done: _nodes_of_part(work, number, given.setup, done))


def run_merge(level: int, number: int, given: Ready, *children: Node | None) -> Node | None:
    """Fold the results of neighbouring tasks. Their whole blocks stay with them."""
    nodes = [replace(child, blocks={}) for child in children if child]
    return _run(given.work.value, level, number, lambda _: nodes)


def _run(
    work: Work, level: int, number: int, nodes: Callable[[list[Span]], Iterable[Node]]
) -> Node | None:
    """Return a task's node. `nodes` gets the spans inside it that have been recorded.

    Of the tasks inside one record, the first returns it and the others return None.
    """
    if not work.records:
        return _folded(work, nodes([]), None)
    work.records.workspace.check()
    span = span_of(work.levels[level], number)
    recorded = _recorded(work, work.records, level, span)
    if outer := next((each for each in recorded if contains(each, span)), None):
        return work.records.load(outer) if outer[0] == span[0] else None
    inside = [each for each in recorded if contains(span, each)]
    node = _folded(work, nodes(inside), None if level else _Recorder(work.records))
    work.records.store(node)
    return node


def _recorded(work: Work, fold_records: FoldRecords, level: int, span: Span) -> list[Span]:
    """Return the records that bear on a task.

    A new job may have some too: Dask runs a task again if the worker with its result has died.
    """
    if fold_records.workspace.resumed:
        return fold_records.spans()
    above = (span_of(cuts, cuts.covering(slice(*span))[0]) for cuts in work.levels[level:])
    return [each for each in above if files.exists(fold_records.of_node(each))][::-1]


class _Recorder:
    """Records the nodes of a part now and then, in about a hundredth of its time."""

    def __init__(self, fold_records: FoldRecords) -> None:
        self._records, self._due = fold_records, time.monotonic() + _RECORD_SECONDS

    def now(self, nodes: list[Node]) -> None:
        for node in nodes:
            self._records.store(node)

    def if_due(self, nodes: list[Node]) -> None:
        if (start := time.monotonic()) >= self._due:
            self.now(nodes)
            end = time.monotonic()
            self._due = end + max(_RECORD_SECONDS, _WORK_PER_RECORD * (end - start))


def _folded(work: Work, nodes: Iterable[Node], recorder: _Recorder | None) -> Node:
    """Join neighbours of equal length as they arrive, and the rest from the right."""
    stack: list[Node] = []
    try:
        for node in nodes:
            stack.append(node)
            while len(stack) > 1 and _length(stack[-2]) == _length(stack[-1]):
                stack[-2:] = [work.joined(*stack[-2:])]
            if recorder:
                recorder.if_due(stack)
    except Exception:
        if recorder:
            with suppress(OSError):
                recorder.now(stack)
        raise
    while len(stack) > 1:
        stack[-2:] = [work.joined(*stack[-2:])]
    return stack[0]


def _length(node: Node) -> int:
    return node.span[1] - node.span[0]


def _nodes_of_part(
    work: Work, number: int, setup: Mapping[Any, Any], recorded: list[Span]
) -> Iterator[Node]:
    """Yield in order the part's recorded nodes, and a leaf for each of its other batches."""
    done = {batch for span in recorded for batch in work.batches.covering(slice(*span))}
    todo = [n for n in work.batches.covering(work.levels[0].span(number)) if n not in done]
    leaves = _leaves(work, number, todo, setup)
    for span in sorted([*recorded, *(span_of(work.batches, batch) for batch in todo)]):
        yield work.records.load(span) if work.records and span in recorded else next(leaves)


def _leaves(work: Work, part: int, todo: list[int], setup: Mapping[Any, Any]) -> Iterator[Node]:
    assert work.graph
    groups = [list(own) for _, own in groupby(todo, lambda batch: batch // work.batches_in_group)]
    wanted = [[key for batch in group for key in work.keys(batch)] for group in groups]
    if work.witnesses and _lacks_witness(work, part):
        wanted[0].append((work.witnesses, todo[0]))
    made, count = batches.computed(work.graph, wanted, setup), len(work.leaves)
    for group, (results, tasks) in zip(groups, made, strict=True):
        if group is groups[0]:
            _record_witness(work, part, todo[0], results if work.witnesses else results[:count])
        read = input_files.read_by(work.graph, tasks)
        for place, batch in enumerate(group):
            yield work.leaf(batch, results[place * count : (place + 1) * count], read)


def _lacks_witness(work: Work, part: int) -> bool:
    return bool(work.records and not files.exists(work.records.of_witness(part)))


def _record_witness(work: Work, part: int, batch: int, results: Sequence[Any]) -> None:
    """The first parts to finish a batch leave its witness, before they record anything else."""
    if work.records and _lacks_witness(work, part):
        seen = results[-1] if work.witnesses else witness.of(list(results))
        with work.records.workspace.writing():
            records.write(work.records.of_witness(part), {"batch": batch, "witness": seen})


def kept_block(fold_records: FoldRecords | None, name: str, start: int, node: Node) -> np.ndarray:
    """Return a block of kept values, once the task that completes it has given its node."""
    if fold_records:
        return records.read(fold_records.of_block(name, start))["block"]
    return node.blocks[name, start]
