"""Running tasks on the scheduler that is current, with a progress bar where one was asked for."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, redirect_stdout
from typing import Any

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.optimization import cull
from dask.task_spec import Task

from dasksparse.errors import DasksparseError
from dasksparse.runtime import files
from dasksparse.runtime.budget import Budget, current_client

_PROGRESS = "dasksparse.progress"


def execute(tasks: Mapping[Any, Any], keys: Sequence[Any]) -> Sequence[Any]:
    """The results of `keys`. When this returns or raises, no task of it is running here."""
    if not keys:
        return []
    keys = list(keys)
    tasks = cull(tasks, keys)[0]
    if client := current_client():
        return _on_cluster(client, tasks, keys)
    chosen = dask.config.get("scheduler", None) or dask.config.get("pool", None)
    get = dask.base.get_scheduler() if chosen else None
    if get and (get is not dask.threaded.get or dask.config.get("pool", None)):
        return get(tasks, keys)
    with ThreadPoolExecutor(Budget.current().slots, "dasksparse") as pool:
        return dask.threaded.get(tasks, keys, pool=pool)


def execute_each(function: Callable[..., Any], arguments: Sequence[tuple]) -> Sequence[Any]:
    """`function(*each)` as one task for each of `arguments`, never taken from a cluster's cache."""
    name = dask.delayed(function, pure=False)().key
    tasks = {(name, i): Task((name, i), function, *each) for i, each in enumerate(arguments)}
    return execute(tasks, list(tasks))


def _on_cluster(client: Any, tasks: Mapping[Any, Any], keys: list[Any]) -> Sequence[Any]:
    futures = client.get(tasks, keys, sync=False)
    try:
        if dask.config.get(_PROGRESS, False):
            from distributed import progress

            with redirect_stdout(sys.stderr):
                progress(futures, notebook=False)
                print()
        return client.gather(futures)
    finally:
        for future in futures:
            future.release()


def check_visible(locations: Sequence[str]) -> None:
    """Refuse to start if a worker cannot see one of these existing paths or URLs."""
    client = current_client()
    if client is None:
        return
    for worker, missing in client.run(_missing, list(locations)).items():
        if missing:
            raise DasksparseError(
                f"The worker {worker} cannot see {missing[0]}. Workers read and write the data "
                "themselves, so use a shared file system or an object-storage URL."
            )


def _missing(locations: list[str]) -> list[str]:
    return [location for location in locations if not files.exists(location)]


@contextmanager
def progress_bars() -> Iterator[None]:
    """Show the progress of every computation on standard error."""
    with dask.config.set({_PROGRESS: True}), _Bar():
        yield


class _Bar(Callback):
    def _start_state(self, _graph: Any, state: dict[str, Any]) -> None:
        from rich.console import Console
        from rich.progress import Progress, TimeElapsedColumn

        columns = (*Progress.get_default_columns()[:-1], TimeElapsedColumn())
        self.bar = Progress(*columns, console=Console(stderr=True), transient=True)
        self.task = self.bar.add_task(
            "computing", total=len(state["ready"]) + len(state["waiting"])
        )
        self.bar.start()

    def _posttask(self, *_: Any) -> None:
        self.bar.advance(self.task)

    def _finish(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.stop()
