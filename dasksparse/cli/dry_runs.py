"""`--dry-run`: the plan of a job, in place of its result."""

from collections.abc import Callable
from typing import Any, NoReturn

import click
import dask

from dasksparse.cli import output
from dasksparse.graph.exchange import JOB_SCRATCH
from dasksparse.jobs.job import PARTIAL
from dasksparse.runtime import budget, files
from dasksparse.runtime.budget import format_size


def show(path: str, estimate: Callable[[], dict[str, Any]], as_json: bool) -> NoReturn:
    """Print the estimate with the memory that its graph counted on, and end the command."""
    scratch = dask.config.set({JOB_SCRATCH: files.resolve(path) + PARTIAL})
    with scratch, budget.granted() as needs:
        plan = estimate()
    current = budget.Budget.current()
    plan |= {"memory": round(max(needs, default=budget.PROCESS_BYTES)), "budget": current.memory}
    if as_json:
        output.say_json({"output": path, "dry_run": True, **plan})
    else:
        output.say(f"Plan for {path}. Nothing was written.", *_lines(plan, current.workers))
    raise click.exceptions.Exit


def _lines(plan: dict[str, Any], workers: int | None) -> list[str]:
    parts = "none: one graph, whose tasks the workers share"
    if size := plan["part_size"]:
        parts = f"{plan['parts']:,}, each of up to {size:,} along {plan['along']}"
    where = "in this process" if workers is None else "on each worker"
    memory = f"about {format_size(plan['memory'])} {where}, of {format_size(plan['budget'])}"
    rows = [
        ("Parts", parts),
        ("Memory", memory),
        ("Files", f"up to {plan['files']:,}"),
        ("Size", f"{format_size(plan['bytes'])} before compression"),
    ]
    return output.table(rows, left=2)
