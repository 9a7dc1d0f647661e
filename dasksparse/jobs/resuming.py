"""What an earlier attempt at a job has left, and whether it is still this job's work.

Only a record vouches for work: a fold's node, or the record of one task of the ordinary graph. Old
work is reused if the job's recipe is the same, if it has read no file that has changed since, and
if some of it, done again, gives the same values. Otherwise the job is stale.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
from dask.task_spec import List, Task, TaskRef

from dasksparse.graph import input_files
from dasksparse.graph.folds import Tree
from dasksparse.graph.nodes import WITNESSES, FoldRecords, Node, Span, contains, span_of
from dasksparse.graph.recipes import Recipes, digest
from dasksparse.graph.steps import Cuts, Index
from dasksparse.jobs import ensembles
from dasksparse.jobs.job import Job, StaleError
from dasksparse.jobs.plan import Chunk, Plan
from dasksparse.kernels.statistics import witness
from dasksparse.runtime import files, records, task_graphs
from dasksparse.runtime.execute import execute, execute_each
from dasksparse.runtime.task_graphs import Tasks, name_of

_OTHER_VALUES = "the values that it gives, as if its code or its input had been changed"


@dataclass(frozen=True)
class Places:
    """Where a job's tasks leave their records."""

    plan: Plan
    recipes: Recipes
    job: Job

    def of_fold(self, tree: Tree) -> FoldRecords:
        """The chunks of an output are the same under any budget, though its graph may not be."""
        if tree is self.plan.writing:
            name = digest([tree.fold.dim, tree.fold.batches, sorted(self.plan.sources)])
        else:
            name = self.recipes.of(tree.root)
        return FoldRecords(self.job.workspace, name)

    def of_chunk(self, chunk: Chunk) -> str:
        """The record of values that were in memory serves those very values alone."""
        name, index = chunk
        source = self.plan.sources[name]
        known_by = digest([name, source if source in self._in_memory else None])
        return self._of_task(f"chunks/{known_by}", index)

    @cached_property
    def _in_memory(self) -> set[str]:
        return set(self.plan.graph.noted("nbytes"))

    def of_summary(self, key: Any) -> str:
        return self._of_task(f"summaries/{self.recipes.of(key[0])}", key[1:])

    def _of_task(self, name: str, index: Index) -> str:
        return f"{self.job.workspace.records}/{'.'.join(map(str, (name, *index)))}"


def check_inputs(places: Places, recipe: str) -> np.ndarray:
    """Return the ids of the files that have changed since the job began.

    Raise StaleError if anything else about its inputs has changed.
    """
    job, location = places.job, f"{places.job.workspace.folder}/inputs"
    readers = places.recipes.graph.noted("input_files")
    readers = {places.recipes.of(name): reader for name, reader in readers.items()}
    stamps = {name: reader.stamps for name, reader in readers.items()}
    if job.remember("recipe", recipe) != recipe and job.has_other_contents:
        raise StaleError(job.CONTENTS)
    before = records.read_if_sound(location) if job.resumed else None
    if before is None or before.keys() != stamps.keys():
        if job.has_other_contents:
            raise StaleError(job.CONTENTS)
        return input_files.ids_of([])
    changed = (compress(readers[k].paths, (before[k] != stamps[k]).any(1)) for k in readers)
    return input_files.ids_of(path for paths in changed for path in paths)


def note_inputs(places: Places) -> None:
    """Record the inputs as they are, once no record rests on their earlier contents."""
    if readers := places.recipes.graph.noted("input_files"):
        stamps = {places.recipes.of(name): reader.stamps for name, reader in readers.items()}
        records.write(f"{places.job.workspace.folder}/inputs", stamps)
    places.job.accept_contents()


def recorded_work(
    places: Places, tasks: Tasks, summaries: Iterable[Any], changed: np.ndarray
) -> tuple[dict[Chunk, int], set[Any]]:
    """Return the chunks of the ordinary graph that are written, and the summaries on record.

    Whatever is damaged, or has no record, is cleared away. Raise StaleError if any is stale.
    """
    plan, chunks = places.plan, places.plan.chunks
    locations = {chunk: places.of_chunk(chunk) for chunk in chunks}
    written = _sound_records(locations)
    summarised = _sound_records({key: places.of_summary(key) for key in summaries})
    for tree in plan.trees.values():
        _drop_unwitnessed(places.of_fold(tree), places.recipes.has_users_code)
    nodes = {name: _sound_nodes(places.of_fold(tree), tree) for name, tree in plan.trees.items()}
    seen = {chunks[chunk]: each["witness"] for chunk, each in written.items()}
    seen |= {key: each["witness"] for key, each in summarised.items()}
    _check_files(plan, task_graphs.culled(tasks, seen), nodes, changed)
    if places.recipes.has_users_code:
        _check_tasks(tasks, seen)
    for name, tree in plan.trees.items():
        if nodes[name]:
            _check_batches(tree, places.of_fold(tree))
        else:  # Its witnesses would be held against the work to come.
            files.remove(places.of_fold(tree).folder)
    done = _intact(plan, {chunk: int(each["checksum"]) for chunk, each in written.items()})
    in_parts = _intact_in_parts(places, nodes[plan.writing.fold.name]) if plan.writing else {}
    for name, target in plan.targets.items():
        target.clear({index for output, index in (*done, *in_parts) if output == name})
    return done, set(summarised)


def check_values(places: Places, tasks: Tasks) -> None:
    """Raise StaleError if some of a complete output, made again, has other values."""
    written = _sound_records({key: places.of_chunk(at) for at, key in places.plan.chunks.items()})
    if places.recipes.has_users_code:
        _check_tasks(tasks, {key: each["witness"] for key, each in written.items()})
    for tree in places.plan.trees.values():
        _check_batches(tree, places.of_fold(tree))


def _sound_records(locations: Mapping[Any, str]) -> dict[Any, dict[str, Any]]:
    folders = {location.rpartition("/")[0] for location in locations.values()}
    present = {f"{folder}/{name}" for folder in folders for name in files.entries(folder)}
    found = {key: location for key, location in locations.items() if location in present}
    read = execute_each(_without_result, list(found.values()))
    return {key: record for key, record in zip(found, read, strict=True) if record}


def _without_result(location: str) -> dict[str, Any]:
    record = records.read_if_sound(location) or {}
    return {name: value for name, value in record.items() if name != "result"}


def _drop_unwitnessed(fold_records: FoldRecords, has_users_code: bool) -> None:
    """Delete damaged witnesses. Without any, nothing vouches for the work of a user's code."""
    locations = [fold_records.of_witness(slot) for slot in range(WITNESSES)]
    lost = list(filter(_is_lost, locations))
    for location in [fold_records.folder] if has_users_code and lost == locations else lost:
        files.remove(location)


def _sound_nodes(fold_records: FoldRecords, tree: Tree) -> list[Node]:
    """Return the recorded nodes without their values, and delete those that are damaged."""
    while True:
        spans = fold_records.spans()
        nodes = execute_each(partial(_outline, fold_records), spans)
        lost = _lost_blocks(fold_records, tree, spans)
        damaged = [
            span
            for span, node in zip(spans, nodes, strict=True)
            if node is None or any(contains(span, block) for block in lost)
        ]
        if not damaged:
            return nodes
        for span in damaged:  # There may be older records below it.
            files.remove(fold_records.of_node(span))


def _outline(fold_records: FoldRecords, span: Span) -> Node | None:
    if (record := records.read_if_sound(fold_records.of_node(span))) is None:
        return None
    checksums = record["states"]["0"].get("checksums", {})
    return Node(span, {"0": {"checksums": checksums}}, {}, record["files"])


def _lost_blocks(fold_records: FoldRecords, tree: Tree, spans: list[Span]) -> list[Span]:
    """Return the spans of the blocks of kept values that these nodes should have left, and lack."""
    blocks: dict[str, Span] = {}
    for name, length in tree.fold.kept.items():
        cuts = Cuts.every(length, tree.fold.batches.size)
        for span in spans:
            own = (span_of(cuts, block) for block in cuts.covering(slice(*span)))
            blocks |= {fold_records.of_block(name, b[0]): b for b in own if contains(span, b)}
    return list(compress(blocks.values(), execute_each(_is_lost, list(blocks))))


def _is_lost(location: str) -> bool:
    return records.read_if_sound(location) is None


def _check_files(
    plan: Plan, behind_records: Tasks, nodes: Mapping[str, list[Node]], changed: np.ndarray
) -> None:
    if not changed.size:
        return
    read = [input_files.read_by(plan.graph, behind_records)]
    for name, tree in plan.trees.items():
        graph, batches = tree.fold.graph, tree.fold.batches
        keys = list(tree.setup) if nodes[name] else []
        for node in nodes[name]:
            read.append(node.files)
            if not node.files.size:  # The scheduler made its batches, or they read no file.
                keys += [k for n in batches.covering(slice(*node.span)) for k in tree.fold.keys(n)]
        read.append(input_files.read_by(graph, graph.needed(keys)))
    if np.isin(changed, np.concatenate(read)).any():
        raise StaleError(Job.CONTENTS)


def _check_tasks(tasks: Tasks, witnesses: Mapping[Any, np.ndarray]) -> None:
    """Do one recorded task of each layer again."""
    for key in {name_of(key): key for key in witnesses}.values():
        if not witness.confirms(witnesses[key], partial(_witness_of, tasks, [key])):
            raise StaleError(_OTHER_VALUES)


def _check_batches(tree: Tree, fold_records: FoldRecords) -> None:
    """Do the batches again that left a witness."""
    fold = tree.fold
    for slot in range(WITNESSES):
        if (record := records.read_if_sound(fold_records.of_witness(slot))) is None:
            continue
        batch = int(record["batch"])
        keys = [(fold.witnesses, batch)] if fold.witnesses else fold.keys(batch)
        measure = partial(_witness_of, fold.graph.needed(keys), keys, ready=bool(fold.witnesses))
        if not witness.confirms(record["witness"], measure):
            raise StaleError(_OTHER_VALUES)


def _witness_of(tasks: Tasks, keys: list[Any], *, ready: bool = False) -> np.ndarray:
    """Compute the witness of these keys where their results are, unless they are `ready` ones."""
    task = Task("witness", np.concatenate if ready else witness.of, List(*map(TaskRef, keys)))
    return execute(tasks | {task.key: task}, [task.key])[0]


def _intact(plan: Plan, checksums: Mapping[Chunk, int]) -> dict[Chunk, int]:
    """Return those of these chunks that are as they were written. A power cut may damage some."""
    intact: dict[Chunk, int] = {}
    for name, target in plan.targets.items():
        own = [(index, each) for (output, index), each in checksums.items() if output == name]
        holds = execute_each(partial(_holds, target), own)
        intact |= {(name, index): each for index, each in compress(own, holds)}
    return intact


def _holds(target: Any, chunk: tuple[Index, int]) -> bool:
    return target.holds(*chunk)


def _intact_in_parts(places: Places, nodes: list[Node]) -> dict[Chunk, int]:
    """Return the intact chunks of these nodes, and delete each node that has a damaged one."""
    assert places.plan.writing
    fold_records = places.of_fold(places.plan.writing)
    by_node = {node.span: chunks_of(node) for node in nodes}
    intact = _intact(places.plan, {k: v for own in by_node.values() for k, v in own.items()})
    damaged = [span for span, own in by_node.items() if not own.keys() <= intact.keys()]
    for span in damaged:
        files.remove(fold_records.of_node(span))
    if damaged:
        return _intact_in_parts(places, _sound_nodes(fold_records, places.plan.writing))
    return intact


def chunks_of(node: Node) -> dict[Chunk, int]:
    """Return the checksums of the chunks that a node of the writing fold has written."""
    by_output = ensembles.checksums_in(node.states["0"])
    return {(name, index): each for name, own in by_output.items() for index, each in own.items()}
