"""Keeping what a user's function computes inside the task that calls the function.

Otherwise `.values` in that function would send a graph to the scheduler for every batch, and wait
for it on a worker's thread. Dask has no setting for one thread alone. So while any such function
runs, the scheduler is one that asks which thread has called it.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask
import dask.local
import dask.threaded

from dasksparse.runtime.budget import TASK_BUDGET, Budget


class _ByThread:
    """A scheduler that works on the calling thread inside a task, and otherwise as before."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._before: Any = None

    def __call__(self, graph: Any, keys: Any, **options: Any) -> Any:
        if TASK_BUDGET.get():
            return dask.local.get_sync(graph, keys, callbacks=[])
        return self._usual()(graph, keys, **options)

    @property
    def __self__(self) -> Any:
        """The client of the usual scheduler, which is how `current_client` finds it."""
        return getattr(self._usual(), "__self__", None)

    def _usual(self) -> Callable[..., Any]:
        if self._before:
            return dask.base.get_scheduler(scheduler=self._before)
        with suppress(KeyError, ValueError):
            return sys.modules["distributed"].get_client().get
        return dask.threaded.get

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if (current := dask.config.get("scheduler", None)) is not self:
                self._before = current
                dask.config.set(scheduler=self)

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and dask.config.get("scheduler", None) is self:
                dask.config.set(scheduler=self._before)


_SCHEDULER = _ByThread()


@contextmanager
def on_this_thread(budget: Budget) -> Iterator[None]:
    """Build graphs for `budget`, and compute them on this thread, whatever the scheduler is."""
    token = TASK_BUDGET.set(budget)
    try:
        with _SCHEDULER:
            yield
    finally:
        TASK_BUDGET.reset(token)
