"""Folds: the one way in which work on an ensemble becomes a graph.

A fold is declared as lazy states, one for each batch, and a function of two states. Its graph has a
task for each part and a tree of merges. The tasks of the batches are not in it: each worker gets
their layers once, and takes from them the tasks of one batch at a time.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef

from dasksparse import model
from dasksparse.graph import batches, layers, parts
from dasksparse.graph.chunking import layout_of
from dasksparse.graph.layers import Call, Generated, Graph
from dasksparse.graph.nodes import FoldRecords, State, contains, span_of
from dasksparse.graph.steps import Cuts, Index, Layout, Role, Step, power_of_two
from dasksparse.runtime.budget import Budget
from dasksparse.runtime.execute import Packed
from dasksparse.runtime.task_graphs import name_of

# With this many parts for each thread, little time is lost in waiting for the last one.
_PARTS_PER_SLOT = 8
# A part is some seconds of work, so that workers who join late find some: this many batches, and
# blocks of this many bytes in all. It is longer if the scheduler would have more than _MOST_PARTS.
_MOST_BATCHES, _MOST_BYTES, _MOST_PARTS = 64, 2**33, 2048
# A merge waits for this many results, which together take at most these bytes.
_MOST_MERGED, _MERGED_BYTES = 16, 2**25
# With this many batches, parts beat an ordinary graph even if some workers get none.
_PLENTY_OF_BATCHES = 64
_MOST_BYTES_SENT = 2**26


@dataclass(frozen=True)
class Reduction:
    """What a fold does with an ensemble: a function of a batch, of two states, and of the last."""

    states: xr.Variable  # lazy, along the ensemble. Each block is the dict for one batch
    combine: Callable[[State, State], State]
    finish: Callable[[State], Any] = dict
    # Entries of those dicts that have a row for each realization and are kept: a row's bytes.
    kept: Mapping[str, int] = field(default_factory=dict)
    state_bytes: int = 0


@dataclass(frozen=True)
class Fold:
    """Reductions of one ensemble that share their batches."""

    name: str
    dim: Hashable
    batches: Cuts
    graph: Graph
    reductions: Sequence[Reduction]
    witnesses: str | None = None

    @classmethod
    def of(cls, reductions: Sequence[Reduction], witnesses: xr.Variable | None = None) -> "Fold":
        """`witnesses` has one for each batch, if making its state has side effects."""
        ((dim, cuts),) = layout_of(reductions[0].states).items()
        arrays = [each.states.data for each in reductions]
        name = tokenize([(a.name, each.kept) for a, each in zip(arrays, reductions, strict=True)])
        graph = Graph.of(*arrays, *([] if witnesses is None else [witnesses.data]))
        return cls(
            name, dim, cuts, graph, reductions, None if witnesses is None else witnesses.data.name
        )

    @property
    def leaves(self) -> list[str]:
        return [each.states.data.name for each in self.reductions]

    @property
    def kept(self) -> dict[str, int]:
        """The length of the blocks of each kept value, by "reduction.name"."""
        batch = power_of_two(2 * self.batches.longest - 1)
        share = model.CHUNK_BYTES // max(sum(len(each.kept) for each in self.reductions), 1)
        return {
            f"{number}.{name}": max(power_of_two(share // max(size, 1)), batch)
            for number, each in enumerate(self.reductions)
            for name, size in each.kept.items()
        }

    @property
    def batches_in_group(self) -> int:
        """How many batches share a transform (see groups.py). A part holds whole groups."""
        longest = max(self.graph.noted("group_length").values(), default=1)
        return power_of_two(2 * longest // self.batches.longest - 1)

    @property
    def groups(self) -> Cuts:
        return Cuts(self.batches.starts[:: self.batches_in_group], self.batches.size)

    def keys(self, batch: int) -> list[Any]:
        return [(name, batch) for name in self.leaves]

    def keys_of_group(self, group: int) -> list[Any]:
        return [key for n in self.batches.covering(self.groups.span(group)) for key in self.keys(n)]


@dataclass(frozen=True)
class Tree:
    """A fold, cut into parts for the workers at hand."""

    fold: Fold
    budget: Budget
    levels: Sequence[Cuts]  # the spans of the parts, and then of each level of merges
    # The layers that workers take their batches from. If None, the scheduler computes the batches.
    graph: Graph | None = None
    setup: Sequence[Any] = ()
    batch_tasks: Mapping[Any, Any] = field(default_factory=dict)  # those of one group, as a sample

    @classmethod
    def of(cls, fold: Fold, in_parts: bool | None = None) -> "Tree":
        """`in_parts` decides for a few batches what the number of workers otherwise would."""
        budget, count = Budget.current(), len(fold.groups)
        fewest = {None: _fewest_batches(fold.graph, budget), True: 2, False: _PLENTY_OF_BATCHES}
        are_few = count < 2 or len(fold.batches) < fewest[in_parts]
        if are_few or not _can_be_sent(fold.graph, budget):
            return cls(fold, budget, _levels(fold, 1))
        graph = fold.graph.fused([*fold.leaves, *filter(None, [fold.witnesses])])
        first, second, last = map(fold.keys_of_group, (0, 1, count - 1))
        setup = batches.setup_keys(graph, first, last, budget.memory / 4)
        _, sample = batches.in_turn(graph, [first, second], set(setup))
        if graph.noted("tree").keys() & set(map(name_of, sample.tasks)):
            return cls(fold, budget, _levels(fold, 1))  # Its batches are kept values of another.
        length = _batches_in_part(count, sum(map(graph.block_bytes, sample.tasks)), budget)
        return cls(
            fold, budget, _levels(fold, length * fold.batches_in_group), graph, setup, sample.tasks
        )

    def replanned(self) -> "Tree":
        """Return the tree for the workers of now, who may not be those of when it was made."""
        return self if self.budget == Budget.current() else Tree.of(self.fold)

    def name(self, kind: str) -> str:
        """Return the name of one of the layers that depend on the workers."""
        return f"{kind}-{tokenize(self.fold.name, self.levels, self.graph is None)}"

    @property
    def root(self) -> str:
        return f"fold-{self.fold.name}"

    def kept_name(self, path: str) -> str:
        return f"kept-{tokenize(self.fold.name, path)}"

    @property
    def results(self) -> list[str]:
        """The names of the layers that others may use. They do not depend on the workers."""
        return [self.root, *map(self.kept_name, self.fold.kept)]

    @property
    def own_layers(self) -> list[str]:
        return [self.name("plan"), *map(self._level, range(len(self.levels))), *self.results]

    def layers(self, records: FoldRecords | None = None) -> Graph:
        """Return the fold's graph. With `records`, its tasks record their work and resume it."""
        sources = self.fold.graph.layers_of(self.setup) if self.graph else self.fold.leaves
        graph = self.fold.graph.only(sources).dask
        for layer, below in [
            (self._plan(records), sources if self.graph else ()),
            (self._parts(records), [self.name("plan"), *(() if self.graph else sources)]),
            *self._merges(),
            *self._kept(records),
        ]:
            graph = layers.on_top(graph, layer, *below)
        for name in self.results:
            vars(graph.layers[name])["tree"] = layers.Origin(of=self)
        return Graph(graph)

    def _plan(self, records: FoldRecords | None) -> Generated:
        fold, name = self.fold, self.name("plan")
        work = parts.Work(
            batches=fold.batches,
            batches_in_group=fold.batches_in_group,
            graph=self.graph,
            leaves=fold.leaves,
            combines=[each.combine for each in fold.reductions],
            kept=fold.kept,
            witnesses=fold.witnesses,
            levels=self.levels,
            records=records,
        )
        return Generated(name, Step({}), partial(_plan_call, Packed(name, work), self.setup))

    def _parts(self, records: FoldRecords | None) -> Generated:
        leaves = [] if self.graph else self.fold.leaves
        recorded = records.spans() if records and leaves else []
        call = partial(_part_call, self.name("plan"), self.levels[0], leaves, recorded)
        layer = Generated(self._level(0), Step({self.fold.dim: self.levels[0]}, Role.FOLD), call)
        layer.queued = not leaves  # Or they would all go to the worker that made the plan.
        return layer

    def _level(self, level: int) -> str:
        if level == len(self.levels) - 1:
            return self.root
        return self.name(f"merge{level}" if level else "part")

    def _merges(self) -> Iterator[tuple[Generated, list[str]]]:
        for level, cuts in enumerate(self.levels[1:], 1):
            name, below = self._level(level), [self.name("plan"), self._level(level - 1)]
            call = partial(_merge_call, below[0], below[1], self.levels, level)
            role = None if name == self.root else Role.FOLD
            yield Generated(name, Step({self.fold.dim: cuts}, role), call), below

    def _kept(self, records: FoldRecords | None) -> Iterator[tuple[Generated, list[str]]]:
        names = [self._level(level) for level in range(len(self.levels))]
        for path, length in self.fold.kept.items():
            blocks = Cuts.every(length, self.fold.batches.size)
            call = partial(_kept_call, records, path, blocks, names, self.levels)
            step = Step({self.fold.dim: blocks}, Role.COSTLY)
            yield Generated(self.kept_name(path), step, call), names


def _can_be_sent(graph: Graph, budget: Budget) -> bool:
    """Return whether every worker can have a copy of the graph, with the arrays that it holds."""
    is_small = budget.workers is None or graph.nbytes <= _MOST_BYTES_SENT
    return is_small and not graph.holds_futures


def _fewest_batches(graph: Graph, budget: Budget) -> int:
    """With fewer batches than this, the workers do better to share the tasks of each."""
    if budget.workers is None:
        return min(4 * budget.slots, _PLENTY_OF_BATCHES)
    spilled = any(step.role is Role.SPILLED for step in graph.steps.values())
    return min(max(budget.total_slots if spilled else budget.workers, 2), _PLENTY_OF_BATCHES)


def _batches_in_part(count: int, batch_bytes: float, budget: Budget) -> int:
    wanted = _PARTS_PER_SLOT * budget.total_slots
    most = min(int(_MOST_BYTES // max(batch_bytes, 1)), _MOST_BATCHES)
    least = -(-2 * count // max(_MOST_PARTS, 2 * wanted))
    return power_of_two(max(min(-(-count // wanted), most), least))


def _levels(fold: Fold, batches_in_part: int) -> list[Cuts]:
    state_bytes = sum(each.state_bytes for each in fold.reductions)
    merged = max(min(power_of_two(_MERGED_BYTES // max(state_bytes, 1)), _MOST_MERGED), 2)
    levels = [Cuts(fold.batches.starts[::batches_in_part], fold.batches.size)]
    while len(levels) < 2 or len(levels[-1]) > 1:
        levels.append(Cuts(levels[-1].starts[::merged], fold.batches.size))
    return levels


def _plan_call(work: Packed, setup: Sequence[Any], _index: Index) -> Call:
    return partial(parts.ready, work, setup), *map(TaskRef, setup)


def _part_call(
    plan: str, cuts: Cuts, leaves: Sequence[str], recorded: list[Any], index: Index
) -> Call:
    is_done = any(contains(span, span_of(cuts, *index)) for span in recorded)
    states = [] if is_done else [TaskRef((name, *index)) for name in leaves]
    return parts.run_part, *index, TaskRef((plan,)), *states


def _merge_call(plan: str, below: str, levels: Sequence[Cuts], level: int, index: Index) -> Call:
    children = levels[level - 1].covering(levels[level].span(*index))
    nodes = (TaskRef((below, child)) for child in children)
    return parts.run_merge, level, *index, TaskRef((plan,)), *nodes


def _kept_call(
    records: FoldRecords | None,
    path: str,
    blocks: Cuts,
    names: Sequence[str],
    levels: Sequence[Cuts],
    index: Index,
) -> Call:
    """A block is completed by the lowest task that covers it."""
    span = blocks.span(*index)
    covering = ((name, cuts.covering(span)) for name, cuts in zip(names, levels, strict=True))
    key = next((name, tasks[0]) for name, tasks in covering if len(tasks) == 1)
    return partial(parts.kept_block, records, path, span.start), TaskRef(key)


def trees_in(graph: Graph) -> dict[str, Tree]:
    """Return the folds whose results are in the graph, by their names."""
    return {each["of"].fold.name: each["of"] for each in graph.noted("tree").values() if each}


class Folded:
    """The lazy results of one reduction of a fold."""

    def __init__(self, tree: Tree, graph: Graph, number: int) -> None:
        self._tree, self._graph, self._number = tree, graph, number

    @property
    def result(self) -> xr.Variable:
        """What `finish` returns: one block without dimensions, for `blocks.entry` to pick from."""
        root, finish = self._tree.root, self._tree.fold.reductions[self._number].finish
        call = partial(_finish_call, root, str(self._number), finish)
        result = self._array(
            f"finish-{tokenize(root, self._number, finish)}", {}, object, call, root
        )
        layers.note(result.data, recipe=layers.Origin(of=(self._number, finish)))
        return result

    def kept(self, name: str, sizes: Mapping[Any, int], dtype: Any) -> xr.Variable:
        """Return a kept value, along the ensemble and then along dimensions of these sizes."""
        source = self._tree.kept_name(f"{self._number}.{name}")
        whole = {dim: Cuts.every(size, size) for dim, size in sizes.items()}
        blocks = {**self._graph.steps[source].blocks, **whole}
        return self._array(
            f"rows-{tokenize(source)}", blocks, dtype, partial(_rows, source), source
        )

    def _array(self, name: str, blocks: Layout, dtype: Any, call: Any, source: str) -> xr.Variable:
        graph = layers.on_top(self._graph.dask, Generated(name, Step(blocks), call), source)
        return xr.Variable(tuple(blocks), layers.array_of(graph, name, dtype))


def _finish_call(root: str, number: str, finish: Callable[[State], Any], _index: Index) -> Call:
    return partial(_finished, number, finish), TaskRef((root, 0))


def _finished(number: str, finish: Callable[[State], Any], node: Any) -> Any:
    return finish(node.states[number])


def _rows(source: str, index: Index) -> Call:
    return np.asarray, TaskRef((source, index[0]))


def fold(*reductions: Reduction) -> list[Folded]:
    """Return the lazy results of these reductions. Those with the same batches share one fold."""
    groups: dict[Any, list[int]] = {}
    for place, reduction in enumerate(reductions):
        groups.setdefault(tuple(layout_of(reduction.states).items()), []).append(place)
    found: dict[int, Folded] = {}
    for places in groups.values():
        tree = Tree.of(Fold.of([reductions[place] for place in places]))
        graph = tree.layers()
        found |= {place: Folded(tree, graph, number) for number, place in enumerate(places)}
    return [found[place] for place in range(len(reductions))]
