"""The plan of a job on an ensemble: rounds of independent parts, and then what is left.

A part is a run of realizations. It writes the chunks that lie wholly inside it, and records the
small results that the other outputs need from it. The graph then reads those from the records,
and may go round again in longer parts. What is left runs as an ordinary graph.

A part takes from the graph whatever it needs, so a result is right under any plan. The checks
here only keep parts from repeating each other's work.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from dasksparse import model
from dasksparse.graph import steps
from dasksparse.graph.chunking import regrouping
from dasksparse.graph.layers import Call, Generated, Graph, name_of
from dasksparse.graph.steps import Cuts, Index, Layout, Role, Step
from dasksparse.runtime import records
from dasksparse.runtime.budget import Budget

# With this many parts for each thread, little time is lost in waiting for the last one.
_PARTS_PER_SLOT = 8
# A part is some seconds of work at most: 64 maps at nside 256, or one at 2048.
_MOST_VALUES, _MOST_BLOCKS = 2**26, 64
# The threads that a scheduler can keep busy with parts of that length.
_MOST_SLOTS = 4000
# Every worker gets the whole graph, with any arrays that it holds.
_MOST_BYTES_SENT = 2**26
# A field this many times smaller than its source costs little to write twice.
_SHRINKING = 16


class Output(NamedTuple):
    """An array of the graph, in the chunks in which it is stored."""

    source: str
    blocks: Layout


@dataclass(frozen=True)
class Round:
    dim: Hashable
    parts: Cuts
    graph: Graph
    written: Mapping[str, Output]
    recorded: list[str]  # the steps whose blocks a part records
    folder: str
    common: tuple[Any, ...] = ()  # keys that every part needs, to be computed once

    def indices(self, blocks: Layout, part: int) -> Iterator[Index]:
        return steps.indices(blocks, {self.dim: self.parts.span(part)})

    def keys_recorded(self, part: int) -> list[Any]:
        blocks = {name: self.graph.steps[name].blocks for name in self.recorded}
        return [(name, *i) for name, each in blocks.items() for i in self.indices(each, part)]

    def keys(self, part: int) -> list[Any]:
        outputs = self.written.values()
        written = [(each.source, *i) for each in outputs for i in self.indices(each.blocks, part)]
        return written + self.keys_recorded(part)

    def record(self, part: int) -> str:
        return _record(self.folder, self.parts, part)


@dataclass(frozen=True)
class Plan:
    rounds: list[Round]
    graph: Graph  # of what is left
    left: Mapping[str, Output]


def plan(
    graph: Graph, outputs: Mapping[str, Output], folder: str, lengths: Mapping[int, int]
) -> Plan:
    """`folder` is for the records. `lengths` has any part length that an earlier run chose.

    A graph may hold several ensembles, which are told apart by their sizes.
    """
    rounds: list[Round] = []
    too_large = graph.nbytes > _MOST_BYTES_SENT and Budget.current().workers is not None
    for dim, finest in [] if too_large else _ensembles(graph, outputs):
        length = lengths.get(finest.size) or _part_length(graph, outputs, dim, finest)
        parts = Cuts.every(length, finest.size) if 0 < length < finest.size else None
        while parts and (found := _round(graph, outputs, dim, parts, folder)):
            this, graph = found
            rounds.append(this)
            outputs = {name: each for name, each in outputs.items() if name not in this.written}
            stored = [each.blocks[dim] for each in outputs.values() if dim in each.blocks]
            longer = [c for c in stored if c.size == parts.size and 1 < len(c) < len(parts)]
            parts = max(longer, key=len, default=None)
    return Plan(rounds, graph.fused(each.source for each in outputs.values()), outputs)


def _below(graph: Graph, outputs: Mapping[str, Output], stop: Any = None) -> dict[str, Step]:
    """The steps that the outputs use all of, as far down as those for which `stop` holds."""
    seen, wanted = set(), [each.source for each in outputs.values()]
    while wanted:
        if (name := wanted.pop()) not in seen:
            seen.add(name)
            if not (stop and name in graph.steps and stop(graph.steps[name])):
                wanted += graph.used_whole(name)
    return {name: graph.steps[name] for name in sorted(seen) if name in graph.steps}


def _holds_fields(blocks: Layout) -> bool:
    return "cells" in blocks or {"ell", "m"} <= set(blocks)


def _is_heavy(step: Step) -> bool:
    return step.role in (Role.COSTLY, Role.SPILLED)


def _shrunken(graph: Graph, outputs: Mapping[str, Output]) -> dict[str, Layout]:
    """The stored fields that are far smaller than their sources, with the blocks that make them.

    One of their chunks takes too much work for a part, so parts record them as they do summaries.
    """
    used, found = _below(graph, outputs), {}
    for name in {each.source for each in outputs.values()} & used.keys():
        step = used[name]
        if step.regroups and _holds_fields(step.blocks) and (along := _along([step.regroups[1]])):
            dim, made = along[-1]
            shrinks = _most_values(used.values(), dim) >= _SHRINKING * _most_values([step], dim)
            if shrinks and step.blocks[dim].longest > made.longest:
                found[name] = step.regroups[1]
    return found


def _stored_fields(graph: Graph, outputs: Mapping[str, Output]) -> list[Layout]:
    """Their blocks, which a part must not cut."""
    shrunken = _shrunken(graph, outputs)
    stored = (each for each in outputs.values() if _holds_fields(each.blocks))
    return [shrunken.get(each.source, each.blocks) for each in stored]


def _ensembles(graph: Graph, outputs: Mapping[str, Output]) -> list[tuple[Hashable, Cuts]]:
    """That of the stored fields, or else those of the steps with a role, the earliest first."""
    if stored := _along(_stored_fields(graph, outputs)):
        return stored[-1:]
    used = {name: step for name, step in _below(graph, outputs).items() if step.role}
    along = _along(step.blocks for step in used.values())
    finest = {cuts.size: (dim, cuts) for dim, cuts in along if dim == along[-1][0]}
    depths = {
        cuts.size: graph.depth(name)
        for name in sorted(used, key=graph.depth)
        for _, cuts in _along([used[name].blocks])
    }
    return [finest[size] for size in sorted(finest, key=depths.__getitem__)]


def _along(layouts: Iterable[Layout]) -> list[tuple[Hashable, Cuts]]:
    """The dimensions that an ensemble may run along: last `realization`, with the most blocks."""
    others = {*model.CORE_DIMS, *model.CHOICES, *model.FIELDS, "band", "parcel"}
    along = [(dim, cuts) for each in layouts for dim, cuts in each.items() if dim not in others]
    return sorted(along, key=lambda each: (each[0] == "realization", len(each[1])))


def _part_length(graph: Graph, outputs: Mapping[str, Output], dim: Hashable, finest: Cuts) -> int:
    used = list(_below(graph, outputs).values())
    fields = _stored_fields(graph, outputs)
    unit = _shortest_part(dim, finest, fields, used)
    values = _most_values([*map(Step, fields), *used], dim)
    spilled = any(step.role is Role.SPILLED for step in used)
    return unit * _blocks_in_part(-(-finest.size // unit), unit * values, spilled)


def _shortest_part(dim: Hashable, finest: Cuts, fields: list[Layout], used: list[Step]) -> int:
    """A part should not end inside a stored chunk, a transform's block or a block that is split."""
    uncut = [*fields, *(step.blocks for step in used if _is_heavy(step))]
    uncut += [step.regroups[1] for step in used if step.regroups and _holds_fields(step.blocks)]
    along = [finest, *(each[dim] for each in uncut if dim in each)]
    lengths = {cuts.longest for cuts in along if cuts.size == finest.size}
    return math.lcm(*lengths) if math.lcm(*lengths) <= 4 * max(lengths) else max(lengths)


def _most_values(used: Iterable[Step], dim: Hashable) -> int:
    """The size of one realization, in the step where it is largest."""
    along = (step.blocks for step in used if dim in step.blocks)
    sizes = (math.prod(c.size for name, c in blocks.items() if name != dim) for blocks in along)
    return max(sizes, default=1)


def _blocks_in_part(blocks: int, values: int, spilled: bool) -> int:
    """A power of two, or 0 if there are so few blocks that the workers should share each one."""
    budget = Budget.current()
    slots = budget.slots * max(budget.workers or 1, 1)
    if blocks < (4 * slots if budget.workers is None else slots if spilled else budget.workers):
        return 0
    most = max(min(_MOST_VALUES // values, _MOST_BLOCKS), 1)
    least = max(min(most * slots // _MOST_SLOTS, blocks // slots), 1)
    wanted = min(max(blocks // (_PARTS_PER_SLOT * slots), least), most)
    return 1 << (wanted.bit_length() - 1)


def _round(
    graph: Graph, outputs: Mapping[str, Output], dim: Hashable, parts: Cuts, folder: str
) -> tuple[Round, Graph] | None:
    """The round with these parts, and the graph after it. None if they need each other."""
    shrunken = [graph.steps[name] for name in _shrunken(graph, outputs)]

    def inside(blocks: Layout) -> bool:
        return dim in blocks and blocks[dim].divides(parts)

    def is_recorded(step: Step) -> bool:
        if step.role is Role.SUMMARY:
            return inside(step.blocks)
        is_small = step in shrunken or not _holds_fields(step.blocks)
        if not (step.regroups and dim in step.blocks and is_small):
            return False
        source = step.regroups[1][dim]
        fits = source.size == parts.size and source.longest <= parts.longest
        return fits and not inside(step.blocks)

    written = {name: each for name, each in outputs.items() if inside(each.blocks)}
    others = _below(graph, {k: v for k, v in outputs.items() if k not in written}, is_recorded)
    heavy = [step.blocks[dim] for step in others.values() if _is_heavy(step) and dim in step.blocks]
    if any(cuts.size == parts.size for cuts in heavy):  # The rest would make every field again.
        return None
    recorded, after = [], graph
    for name, step in others.items():
        if not is_recorded(step):
            continue
        if step.regroups:  # One array from each part, in place of one from each field.
            (source, old), collected = step.regroups, f"collect-{len(parts)}-{name}"
            blocks: Layout = {**step.blocks, dim: parts}
            graph = graph.replaced(regrouping(collected, source, old, blocks), source)
            after = after.replaced(regrouping(name, collected, blocks, step.blocks), collected)
            name = collected
        blocks = graph.steps[name].blocks
        recall = partial(_recall, folder, dim, parts, name, blocks)
        after = after.replaced(Generated(name, Step(blocks), recall))
        recorded.append(name)
    if not written and not recorded:
        return None
    fused = graph.fused([*recorded, *(each.source for each in written.values())])
    this = Round(dim, parts, fused, written, recorded, folder)
    common = _common_keys(this)
    return None if common is None else (replace(this, common=common), after)


def _record(folder: str, parts: Cuts, part: int) -> str:
    span = parts.span(part)
    return f"{folder}/{parts.longest}-of-{parts.size}/{span.start}-{span.stop}"


def _recall(
    folder: str, dim: Hashable, parts: Cuts, name: str, blocks: Layout, index: Index
) -> Call:
    part = parts.covering(blocks[dim].span(index[list(blocks).index(dim)]))[0]
    return records.read, _record(folder, parts, part), records.label((name, *index))


def _common_keys(this: Round) -> tuple[Any, ...] | None:
    """What is worth computing once for all the parts, or None if they are not independent."""
    graph, ends = this.graph, (0, len(this.parts) - 1)
    first, last = (graph.needed(this.keys(part)) for part in ends)
    if _reaches_beyond(this, first):
        return None
    both = first.keys() & last.keys()
    used = [
        {each for key in tasks.keys() - both for each in tasks[key].dependencies if each in both}
        for tasks in (first, last)
    ]
    held = any(each not in first for task in first.values() for each in task.dependencies)
    if held or used[0] != used[1]:  # As in `sims - sims.mean()`, where each needs all the others.
        return None
    cheap = len(both) <= 8 * len(used[0]) and not any(map(graph.role, both))
    return () if cheap else tuple(sorted(used[0], key=str))


def _reaches_beyond(this: Round, tasks: Mapping[Any, Any]) -> bool:
    """Whether the first part's tasks hold well over its share of a step that is not cheap."""
    for name, needed in Counter(map(name_of, tasks)).items():
        step = this.graph.steps.get(name)
        if step and step.role and this.dim in step.blocks:
            cuts = step.blocks[this.dim]
            share = steps.block_count(step.blocks) / len(cuts) * this.parts.longest / cuts.longest
            if needed > 2 * share:
                return True
    return False
