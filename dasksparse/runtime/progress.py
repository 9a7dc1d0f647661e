"""Progress bars on standard error, where they were asked for."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import dask

_PROGRESS = "dasksparse.progress"


def progress_bars() -> dask.config.set:
    """Show the progress of every job, in a `with` block."""
    return dask.config.set({_PROGRESS: True})


def is_shown() -> bool:
    return dask.config.get(_PROGRESS, False)


@dataclass(frozen=True)
class Gauge:
    """What a bar counts."""

    total: int
    unit: str
    # How many units a task of each name does. By default every task is one.
    weights: Mapping[str, float] | None = None

    def done(self, left: Mapping[str, int]) -> int:
        """Return the units that are done, from the number of unfinished tasks of each name."""
        weights = self.weights or dict.fromkeys(left, 1)
        return max(round(self.total - sum(left.get(k, 0) * each for k, each in weights.items())), 0)


@contextmanager
def bar(gauge: Gauge) -> Iterator[Callable[[Mapping[str, int]], None]]:
    """Yield the function that is told how many tasks of each name are left."""
    if not is_shown():
        yield lambda left: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(),
        progress.TextColumn(
            "{task.completed:,} of {task.total:,} {task.description}", markup=False
        ),
        progress.TimeElapsedColumn(),
        "gone,",
        progress.TimeRemainingColumn(),
        "left",
    )
    with progress.Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        speed_estimate_period=3600,
    ) as shown:
        task = shown.add_task(gauge.unit, total=gauge.total)
        yield lambda left: shown.update(task, completed=gauge.done(left))
