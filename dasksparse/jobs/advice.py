"""What a job says before it starts, if it is going to be slow or to outgrow its memory."""

from collections import Counter

import dask.order

from dasksparse.errors import warn
from dasksparse.graph.layers import Graph
from dasksparse.graph.steps import block_count
from dasksparse.jobs.plan import Plan, repeats
from dasksparse.runtime.budget import PROCESS_BYTES, Budget, format_size
from dasksparse.runtime.task_graphs import Tasks

# An ordinary graph over this many blocks of fields has thousands of tasks.
_MANY_BLOCKS = 500
_USE_MONTE_CARLO = "For means, variances and covariances over an ensemble, use monte_carlo."


def before_start(plan: Plan, tasks: Tasks) -> None:
    """Warn of what the plan cannot do well. `tasks` are those that the scheduler will get."""
    for tree in plan.in_parts:
        if (count := repeats(tree)) > 1:
            warn(
                f"Each block of the result along {tree.fold.dim!r} takes from many blocks of its "
                f"source, as after a shuffle. To keep to the memory budget, each source is read or "
                f"made about {count:.0f} times. Reorder the small results instead, or give "
                "simulate(realizations=) or open_map their order."
            )
    blocks = _field_blocks(plan.graph, tasks)
    budget = Budget.current()
    room = (budget.memory - PROCESS_BYTES) * (budget.workers or 1)
    could_hold = max((n * plan.graph.block_bytes(name) for name, n in blocks.items()), default=0)
    if could_hold > room and (held := _most_held(plan.graph, tasks)) > room:
        warn(
            f"This job cannot keep to its memory budget. It holds about {format_size(held)} of "
            "fields that wait for a result over all of them. Save that result first, and then use "
            f"it from its store. {_USE_MONTE_CARLO}"
        )
    elif max(blocks.values(), default=0) >= _MANY_BLOCKS:
        warn(
            "Some of this job does not split into parts along its ensemble. It runs as one graph "
            f"of {len(tasks):,} tasks, which scales less well and may resume from the start. "
            f"{_USE_MONTE_CARLO}"
        )


def _field_blocks(graph: Graph, tasks: Tasks) -> dict[str, float]:
    """Return for each layer of an ensemble how many of its blocks of fields the tasks make."""
    return {
        name: count * step.field_blocks / block_count(step.blocks)
        for name, count in graph.block_counts(tasks).items()
        if (step := graph.steps[name]).field_blocks > 1
    }


def _most_held(graph: Graph, tasks: Tasks) -> float:
    """Return the most bytes that are held at once if the tasks run one by one, in Dask's order."""
    users = Counter(each for task in tasks.values() for each in task.dependencies)
    order, held, most = dask.order.order(tasks), 0.0, 0.0
    for key in sorted(tasks, key=order.__getitem__):
        held += graph.block_bytes(key) if users[key] else 0
        most = max(most, held)
        users.subtract(inputs := tasks[key].dependencies)
        held -= sum(graph.block_bytes(each) for each in inputs if not users[each])
    return most
