"""Carrying out a job's plan: the parts of each round, and then the rest."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dasksparse.graph import exchange, steps
from dasksparse.graph.layers import Graph, Tasks
from dasksparse.graph.steps import Index, Role
from dasksparse.jobs.parts import Output, Plan, Round
from dasksparse.runtime import files, progress, records, task_graphs
from dasksparse.runtime.execute import (
    execute,
    execute_as_one,
    execute_each,
    execute_here,
    execute_parts,
)
from dasksparse.runtime.worker_checks import check_visible_here
from dasksparse.store.chunks import ZEROS
from dasksparse.store.job import Job
from dasksparse.store.targets import Target, sound_checksum

Chunk = tuple[str, Index]  # a variable's name and a chunk's index
Checksums = dict[Chunk, int]


def run(plan: Plan, targets: Mapping[str, Target], job: Job) -> dict[str, np.ndarray]:
    """Write what the job has not written yet, and return the checksums of each variable."""
    checksums = {name: np.full(each.array.grid, ZEROS) for name, each in targets.items()}

    def enter(written: Checksums) -> None:
        for (name, index), checksum in written.items():
            checksums[name][index] = checksum

    for each in plan.rounds:
        _run_round(Parts(each, targets, job.resumed, job.description), enter)
    enter(run_rest(plan, targets, job))
    return checksums


def _run_round(parts: "Parts", enter: Callable[[Checksums], None]) -> None:
    this, count = parts.round, 0
    unit = "realizations" if this.dim == "realization" else f"along {this.dim}"
    with progress.bar(this.parts.size, unit) as show:

        def done(number: int, written: Checksums) -> None:
            nonlocal count
            enter(written)
            span = this.parts.span(number)
            count += span.stop - span.start
            show(count)

        tasks = this.graph.needed(this.common)
        light = _is_light(this.graph, tasks)
        execute_parts(parts.run, len(this.parts), (tasks, this.common), done, light=light)


def _tasks(
    graph: Graph,
    outputs: Mapping[str, Output],
    targets: Mapping[str, Target],
    chunks: list[Chunk],
    done: Checksums,
    known: Tasks,
    also: list[Any],
    markers: str | None = None,
) -> tuple[Tasks, dict[Chunk, Any]]:
    """The tasks that write the chunks not yet `done` and make the keys `also`; and the writers."""
    tasks, writers, wanted = dict(known), {}, list(also)
    for name, index in chunks:
        key: Any = (outputs[name].source, *index)
        target = targets[name]
        if (name, index) in done:  # Whatever else needs this chunk reads it back.
            tasks[key] = Task(key, target.array.read, index, done[name, index])
        else:
            writer = writers[name, index] = (f"write-{name}", 0, *index)
            marker = markers and f"{markers}/{records.label((name, *index))}"
            tasks[writer] = Task(writer, target.write, index, TaskRef(key), marker)
            wanted.append(key)
    return tasks | graph.needed(wanted, tasks.__contains__), writers


@dataclass(frozen=True)
class Parts:
    """What a worker needs to run any part of a round."""

    round: Round
    targets: Mapping[str, Target]
    resumed: bool
    description: str

    def chunks(self, number: int) -> list[Chunk]:
        return [
            (name, index)
            for name, output in self.round.written.items()
            for index in self.targets[name].stored(self.round.indices(output.blocks, number))
        ]

    def run(self, given: Mapping[Any, Any], number: int) -> Checksums:
        check_visible_here(self.description)  # This worker may have joined after the job began.
        this, record = self.round, self.round.record(number)
        chunks, keys = self.chunks(number), this.keys_recorded(number)
        have = records.sound_names(record) if self.resumed else set()
        done = self._written_before(chunks, record if "zeros" in have else None)
        if len(done) == len(chunks) and have >= {*map(records.label, keys)}:
            return done
        known = {key: DataNode(key, value) for key, value in given.items()}
        tasks, writers = _tasks(this.graph, this.written, self.targets, chunks, done, known, keys)
        with exchange.own_parcels():
            results = execute_here(tasks, [*keys, *writers.values()])
        done |= zip(writers, results[len(keys) :], strict=True)
        files.remove_drafts(_objects(done, self.targets))
        zeros = [records.label((name, *i)) for name, i in chunks if done[name, i] == ZEROS]
        kept = dict(zip(map(records.label, keys), results, strict=False))
        records.write(record, kept | {"zeros": np.array(zeros, str)})
        return done

    def _written_before(self, chunks: list[Chunk], record: str | None) -> Checksums:
        if not self.resumed:
            return {}
        zeros = set(records.read(record, "zeros")) if record else set()
        found = {
            (name, index): ZEROS
            if records.label((name, *index)) in zeros
            else sound_checksum(self.targets[name].array.object(index))
            for name, index in chunks
        }
        return {chunk: checksum for chunk, checksum in found.items() if checksum is not None}


def run_rest(plan: Plan, targets: Mapping[str, Target], job: Job) -> Checksums:
    """The ordinary graph, which records each summary and each chunk of zeros as it is made."""
    chunks = [
        (name, index)
        for name, output in plan.left.items()
        for index in targets[name].stored(steps.indices(output.blocks))
    ]
    markers = f"{job.workspace}/zeros"
    done = _written_before(chunks, targets, markers) if job.resumed else {}
    tasks, writers = _tasks(plan.graph, plan.left, targets, chunks, done, {}, [], markers)
    summaries = [key for key in tasks if plan.graph.role(key) is Role.SUMMARY]
    tasks |= _recording({key: tasks[key] for key in summaries}, job)
    how = execute_as_one if plan.rounds and _is_light(plan.graph, tasks) else execute
    # A record is read in less time than a scheduler spends on a task.
    reads = [key for key, task in tasks.items() if getattr(task, "func", None) is records.read]
    tasks = task_graphs.absorbed(tasks, reads)
    done |= zip(writers, how(tasks, list(writers.values())), strict=True)
    _check_arrived(done, targets)
    return done


def _check_arrived(done: Checksums, targets: Mapping[str, Target]) -> None:
    """See that the chunks are there for this process too, and tidy up after killed writers."""
    stored = _objects(done, targets)
    if missing := stored - _present(done, targets):
        raise OSError(
            f"A worker wrote {min(missing)}, but it is not there. Every worker must see the "
            "output's file system."
        )
    files.remove_drafts(stored)


def _objects(done: Checksums, targets: Mapping[str, Target]) -> set[str]:
    return {targets[name].array.object(i) for (name, i), each in done.items() if each != ZEROS}


def _present(chunks: Iterable[Chunk], targets: Mapping[str, Target]) -> set[str]:
    """All the objects of the arrays that these chunks belong to."""
    folders = {targets[name].array.location for name, _ in chunks}
    return {f"{folder}/{key}" for folder in folders for key in files.listing(folder)}


def _is_light(graph: Graph, tasks: Tasks) -> bool:
    """Whether one thread does these in about the time of a part."""
    roles = Counter(map(graph.role, tasks))
    whole = roles[Role.COSTLY] + roles[Role.SUMMARY]
    # One transform in blocks, at nside 2048, has 67 tasks that spill.
    return len(tasks) <= 2000 and whole <= 16 and roles[Role.SPILLED] <= 100


def _written_before(chunks: list[Chunk], targets: Mapping[str, Target], markers: str) -> Checksums:
    """The chunks that an earlier attempt finished and that are sound."""
    zeros = files.listing(markers)
    present = _present(chunks, targets)
    places = {(name, index): targets[name].array.object(index) for name, index in chunks}
    found = {chunk: location for chunk, location in places.items() if location in present}
    checksums = execute_each(sound_checksum, list(found.values()))
    sound = {c: each for c, each in zip(found, checksums, strict=True) if each is not None}
    return {(name, i): ZEROS for name, i in chunks if records.label((name, *i)) in zeros} | sound


def _recording(tasks: Tasks, job: Job) -> Tasks:
    """Tasks that record their results, or load the results that they recorded before."""
    places = {key: f"{job.records}/{records.label(key)}" for key in tasks}
    present = {f"{job.records}/{name}" for name in files.entries(job.records)}
    found = sorted(present.intersection(places.values()))
    names = execute_each(records.sound_names, found)
    sound = {location for location, each in zip(found, names, strict=True) if each}
    return {
        key: Task(key, records.read, place, "result")
        if place in sound
        else Task(key, _record, place, tasks[key])
        for key, place in places.items()
    }


def _record(location: str, result: Any) -> Any:
    records.write(location, {"result": result})
    return result
