"""The memory and the cores that a task may count on."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from dasksparse.errors import DasksparseError, brief
from dasksparse.runtime import precision as precisions
from dasksparse.runtime.machine import machine_memory

# An idle process that has imported the libraries, with room for a graph.
PROCESS_BYTES = 260_000_000
# What one thread holds while it streams chunks: a few chunks, and their encoded copies.
STREAM_BYTES = 64_000_000
# A worker pauses at 80% of its limit.
WORKER_SHARE = 0.8
# The Dask setting that says that the workers share this machine's budget, as under --workers.
LOCAL_WORKERS = "dasksparse.local-workers"
# The thread count that a budget chose, which the next budget may change, unlike a user's own.
_OUR_THREADS = "dasksparse.budget-threads"
_GRANTED: ContextVar[list[float] | None] = ContextVar("granted", default=None)
# Set while a task builds and computes graphs of its own, as a user's function does.
TASK_BUDGET: ContextVar["Budget | None"] = ContextVar("task budget", default=None)


def configure(
    *,
    memory: int | str | None = None,
    scratch: str | os.PathLike[str] | None = None,
    precision: str | None = None,
) -> dask.config.set:
    """Set the memory budget, the scratch directory or the precision, for good or in a `with` block.

    All are read when a graph is built. They are the Dask settings `dasksparse.memory`,
    `dasksparse.scratch` and `dasksparse.precision`, so Dask's configuration files and environment
    variables work too.

    Parameters
    ----------
    memory : int or str, optional
        The resident memory of this process, such as "2GB". By default, the machine's.
        On a cluster, the workers' own limits apply instead.
    scratch : str or Path, optional
        A directory or URL, visible to every worker, for fields that do not fit in memory.
        By default, Dask's temporary directory.
    precision : {"double", "single"}, optional
        "single" makes the transforms of an ensemble faster, up to nside 256, and good to 1e-5 of
        the largest value beside the monopole. A seed gives the same skies. Arrays and sums stay in
        double precision, and so does the transform of one sky or a few. A store records "single"
        in its attribute `precision`, and no job resumes in the other precision.

    Returns
    -------
    dask.config.set
        In a `with` block, it restores the earlier settings at the end.

    Examples
    --------
    A job that cannot fit is refused before anything is computed.

    >>> with dsp.configure(memory="100MB"):
    ...     dsp.simulate(np.ones(1001), seed=0)
    Traceback (most recent call last):
        ...
    dasksparse.errors.DasksparseError: Simulation at lmax 1000 needs ... the budget is 100 MB...
    """
    settings: dict[str, Any] = {}
    if memory is not None:
        settings["dasksparse.memory"] = size = parse_memory(memory)
        if dask.config.get("num_workers", None) in (None, dask.config.get(_OUR_THREADS, None)):
            settings["num_workers"] = settings[_OUR_THREADS] = affordable_threads(size, CPU_COUNT)
    if scratch is not None:
        settings["dasksparse.scratch"] = str(scratch)
    if precision is not None:
        settings[precisions.SETTING] = precisions.checked(precision)
    return dask.config.set(settings)


def parse_memory(memory: int | str) -> int:
    try:
        size = parse_bytes(memory)
    except (ValueError, TypeError, OverflowError):
        size = 0
    if size <= 0:
        raise DasksparseError(f"memory must be a size such as 500MB or 4GB, not {brief(memory)}.")
    return size


def affordable_threads(memory: int, cores: int) -> int:
    """As many threads as there are cores, if each can have a useful share of `memory`."""
    return max(1, min(cores, (memory - PROCESS_BYTES) // (4 * STREAM_BYTES)))


def format_size(size: float) -> str:
    """Decimal units, as `--memory` reads them, rounded up."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9)):
        if size >= scale:
            return f"{-(-size // (scale / 10)) / 10:g} {unit}"
    return f"{-(-size // 1e6):.0f} MB"


@contextmanager
def granted() -> Iterator[list[float]]:
    """Collects the amounts of memory that were asked for inside the block, and found to fit."""
    needs: list[float] = []
    token = _GRANTED.set(needs)
    try:
        yield needs
    finally:
        _GRANTED.reset(token)


def current_client() -> Any:
    """The distributed client that Dask would compute on, or None."""
    if "distributed" not in sys.modules or TASK_BUDGET.get():
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


@dataclass(frozen=True)
class Budget:
    """The smallest of the processes that run tasks, and how many of them there are."""

    memory: int
    slots: int  # tasks that it runs at once
    cores: int
    workers: int | None = None  # None without a cluster

    @classmethod
    def current(cls) -> "Budget":
        if own := TASK_BUDGET.get():
            return own
        memory = parse_memory(dask.config.get("dasksparse.memory", None) or machine_memory())
        if client := current_client():
            return cls._of_cluster(client, memory)
        cores = dask.config.get("num_workers", None) or CPU_COUNT
        serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
        return cls(memory, 1 if serial else cores, cores)

    @classmethod
    def _of_cluster(cls, client: Any, default: int) -> "Budget":
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        if not workers:  # An adaptive cluster starts its workers when there is work.
            return cls(default, 1, 1, 0)
        memory = min(int((w["memory_limit"] or default) * WORKER_SHARE) for w in workers)
        threads = [w["nthreads"] for w in workers]
        return cls(memory, max(threads), min(threads), len(workers))

    @property
    def total_slots(self) -> int:
        """The tasks that all the processes run at once."""
        return self.slots * (self.workers or 1)

    def of_one_task(self) -> "Budget":
        """Return the share of one of the tasks that run at once."""
        return Budget(PROCESS_BYTES + (self.memory - PROCESS_BYTES) // self.slots, 1, 1)

    def threads(self, tasks: int) -> int:
        """The threads for each of `tasks` transforms, so that all cores work and none is shared."""
        return max(1, self.cores // self._at_once(tasks))

    def fits(self, task_bytes: float, tasks: int = sys.maxsize) -> bool:
        needed = self._needed(task_bytes, tasks)
        if needed <= self.memory and (needs := _GRANTED.get()) is not None:
            needs.append(needed)
        return needed <= self.memory

    def require(self, what: str, task_bytes: float, tasks: int = sys.maxsize) -> None:
        """Refuse `what` if `tasks` tasks, each of `task_bytes`, cannot run within the budget."""
        if self.fits(task_bytes, tasks):
            return
        needed, at_once = self._needed(task_bytes, tasks), self._at_once(tasks)
        if self.workers and dask.config.get(LOCAL_WORKERS, False):
            needed, have = (
                PROCESS_BYTES + self.workers * n / WORKER_SHARE for n in (needed, self.memory)
            )
            message = (
                f"{what} needs {format_size(needed)} of memory for {self.workers} workers, and the "
                f"budget is {format_size(have - 1000)}. Raise --memory, or use fewer workers"
            )
        elif self.workers:
            message = (
                f"{what} needs {format_size(needed / WORKER_SHARE)} on each worker, and the "
                f"smallest has {format_size(self.memory / WORKER_SHARE)}. Give the workers more"
            )
        else:
            message = (
                f"{what} needs {format_size(needed)} of memory, and the budget is "
                f"{format_size(self.memory)}. Raise --memory (in Python, configure(memory=...))"
            )
        fewer = f", or use fewer than {at_once} threads." if at_once > 1 else "."
        raise DasksparseError(message + fewer)

    def _at_once(self, tasks: int) -> int:
        return max(1, min(self.slots, tasks))

    def _needed(self, task_bytes: float, tasks: int) -> float:
        return PROCESS_BYTES + self._at_once(tasks) * task_bytes + self.slots * STREAM_BYTES / 2
