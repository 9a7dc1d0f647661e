"""The one way to run a job, whether it writes a store, FITS files or a table."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from dask.task_spec import Task, TaskRef

from dasksparse.graph import input_files
from dasksparse.graph.layers import Graph
from dasksparse.graph.recipes import Recipes, digest
from dasksparse.graph.steps import Index, Role
from dasksparse.jobs import advice, resuming
from dasksparse.jobs.job import Job, StaleError
from dasksparse.jobs.outputs import Output, Target
from dasksparse.jobs.plan import Chunk, Plan
from dasksparse.jobs.resuming import Places
from dasksparse.kernels.statistics import witness
from dasksparse.runtime import records, task_graphs
from dasksparse.runtime.budget import current_client
from dasksparse.runtime.execute import as_one_task, execute
from dasksparse.runtime.progress import Gauge
from dasksparse.runtime.records import Workspace
from dasksparse.runtime.task_graphs import Tasks


def run(outputs: Mapping[str, Output], job: Job) -> dict[Chunk, int]:
    """Write the chunks that the job has not written yet, and return the checksums of all."""
    plan = Plan.of(outputs, job.workspace, job.recall("in_parts"))
    job.remember("in_parts", plan.writing is not None)
    places = Places(plan, Recipes(plan.graph), job)
    tasks = _tasks(plan, _with_records(places))
    advice.before_start(plan, tasks)
    summaries = [key for key in tasks if plan.graph.role(key) is Role.SUMMARY]
    changed = resuming.check_inputs(places, recipe_of({k: v.values for k, v in outputs.items()})[0])
    done: dict[Chunk, int] = {}
    recorded: set[Any] = set()
    if job.resumed:
        done, recorded = resuming.recorded_work(places, tasks, summaries, changed)
        tasks = _tasks(plan, _with_records(places))  # Damaged records have gone.
    resuming.note_inputs(places)

    tasks = input_files.naming_files(plan.graph, tasks)
    tasks |= {
        key: _summary(places, tasks[key], key in recorded) for key in tasks.keys() & summaries
    }
    writers = {chunk: _writer(places, chunk, key) for chunk, key in plan.chunks.items()}
    writers = {chunk: task for chunk, task in writers.items() if chunk not in done}
    tasks |= {task.key: task for task in writers.values()}
    keys = [task.key for task in writers.values()]
    results = _execute(plan, tasks, [*keys, *([(plan.writing.root, 0)] if plan.writing else [])])
    done |= zip(writers, results, strict=False)
    return done | (resuming.chunks_of(results[-1]) if plan.writing else {})


def check_complete(outputs: Mapping[str, Output], job: Job) -> None:
    """Raise StaleError unless the outputs that an earlier attempt completed are still these."""
    if job.has_other_contents:
        raise StaleError(job.CONTENTS)
    plan = Plan.of(outputs, job.workspace, job.recall("in_parts"))
    places = Places(plan, Recipes(plan.graph), job)
    resuming.check_values(places, _tasks(plan, _with_records(places)))


def recipe_of(arrays: Mapping[Any, Any]) -> tuple[str, str]:
    """Return digests of how these variables are made, and of the stamps of their files."""
    lazy = [each.data for each in arrays.values() if each.chunks is not None]
    recipes = Recipes(Graph.of(*lazy))
    facts = [
        (name, each.dims, recipes.of(each.data.name) if each.chunks else recipes.of_values(each))
        for name, each in sorted(arrays.items(), key=lambda item: str(item[0]))
    ]
    readers = recipes.graph.noted("input_files").values()
    return digest(facts), digest(sorted(recipes.of_values(each.stamps) for each in readers))


def _tasks(plan: Plan, graph: Graph) -> Tasks:
    keys = plan.keys
    return graph.fused({key[0] for key in keys}).needed(keys)


def _with_records(places: Places) -> Graph:
    """Return the job's graph, with folds that record their work."""
    graph = places.plan.graph
    for tree in places.plan.trees.values():
        graph = graph.updated(tree.layers(places.of_fold(tree)).dask, tree.own_layers)
    return graph


def _summary(places: Places, task: Task, is_recorded: bool) -> Task:
    location = places.of_summary(task.key)
    if is_recorded:
        return Task(task.key, _recall, location)
    return Task(task.key, _record, places.job.workspace, location, task)


def _recall(location: str) -> Any:
    return records.read(location)["result"]


def _record(workspace: Workspace, location: str, result: Any) -> Any:
    with workspace.writing():
        records.write(location, {"result": result, "witness": witness.of(result)})
    return result


def _writer(places: Places, chunk: Chunk, key: Any) -> Task:
    name, index = chunk
    where = places.plan.targets[name], places.job.workspace, index, places.of_chunk(chunk)
    write = partial(_write, *where, places.recipes.has_users_code)
    return Task((f"write-{name}", 0, *index), write, TaskRef(key))


def _write(
    target: Target, workspace: Workspace, index: Index, location: str, witnessed: bool, block: Any
) -> int:
    checksum = target.write(workspace, index, block)
    seen = witness.of(block if witnessed else 0)
    with workspace.writing():
        records.write(location, {"checksum": checksum, "witness": seen})
    return checksum


def _execute(plan: Plan, tasks: Tasks, keys: list[Any]) -> Sequence[Any]:
    if not (trees := plan.in_parts):
        return execute(tasks, keys)
    weights = {t.name("part"): t.fold.batches.size / len(t.levels[0]) for t in trees}
    dim = trees[0].fold.dim
    unit = "realizations" if dim == "realization" else f"along {dim}"
    gauge = Gauge(sum(tree.fold.batches.size for tree in trees), unit, weights)
    if not current_client():
        return execute(tasks, keys, gauge)
    # What comes before and after the parts is mostly so light that a scheduler would only slow it.
    plans = {(tree.name("plan"),) for tree in plan.trees.values()} & tasks.keys()
    shared = plans | {key for key in tasks if plan.graph.role(key) is Role.FOLD}
    last = Task("finish", _listed, *map(TaskRef, keys))
    bundles = {
        key: _bundle(plan, tasks | {last.key: last}, key, shared) for key in (*plans, last.key)
    }
    tasks = tasks | {key: bundle for key, bundle in bundles.items() if bundle is not None}
    return (
        execute(tasks, [last.key], gauge)[0] if last.key in tasks else execute(tasks, keys, gauge)
    )


def _listed(*results: Any) -> list[Any]:
    return list(results)


def _bundle(plan: Plan, tasks: Tasks, key: Any, shared: set[Any]) -> Task | None:
    """Return one task for `key` and all that it needs but `shared`, if that is light."""
    own = task_graphs.culled({k: t for k, t in tasks.items() if k == key or k not in shared}, [key])
    roles = Counter(map(plan.graph.role, own))
    whole = roles[Role.COSTLY] + roles[Role.SUMMARY]
    # One transform in blocks, at nside 2048, has 67 tasks that spill.
    is_light = len(own) <= 2000 and whole <= 16 and roles[Role.SPILLED] <= 100
    return as_one_task(key, own) if is_light else None
