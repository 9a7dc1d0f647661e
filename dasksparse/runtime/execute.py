"""Running tasks on the scheduler that is current, with a progress bar where one was asked for."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.optimization import cull
from dask.task_spec import Task

from dasksparse._version import __version__
from dasksparse.errors import DasksparseError
from dasksparse.runtime import files, graphs
from dasksparse.runtime.budget import Budget, current_client

_PROGRESS = "dasksparse.progress"
_DRAIN_SECONDS = 60


def execute(tasks: Mapping[Any, Any], keys: Sequence[Any]) -> Sequence[Any]:
    """The results of `keys`. When this returns or fails, none of its tasks is still running."""
    if not keys:
        return []
    keys = list(keys)
    tasks = graphs.joined(cull(tasks, keys)[0], keys)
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
    """Take each result as it arrives, so that a worker's death does not undo finished work."""
    from distributed.comm import CommClosedError

    pending = dict(zip(keys, client.get(tasks, keys, sync=False), strict=True))
    results: dict[Any, Any] = {}
    try:
        with _cluster_progress(client, tasks) as update:
            while pending:
                time.sleep(max(0.02, len(pending) * 1e-5))
                done = {key: future for key, future in pending.items() if future.done()}
                results.update(zip(done, client.gather(list(done.values())), strict=True))
                for key in done:
                    pending.pop(key).release()
                update()
    except Exception as error:
        lost = isinstance(error, CommClosedError) or client.status != "running"
        if lost and isinstance(error, OSError):
            raise ConnectionError("The scheduler went away") from error
        with suppress(Exception):  # The cluster may be what failed.
            client.cancel(list(pending.values()))
            _wait_for_running(client, tasks)
        raise
    finally:
        for future in pending.values():
            future.release()
    return [results[key] for key in keys]


def _wait_for_running(client: Any, tasks: Mapping[Any, Any]) -> None:
    """A cancelled task runs to its end, and would write into a directory that we clean up."""
    quiet, deadline = 0, time.monotonic() + _DRAIN_SECONDS
    while quiet < 2 and time.monotonic() < deadline:
        time.sleep(0.1)
        running = client.run(_running_keys, on_error="ignore").values()
        quiet = 0 if any(key in tasks for keys in running for key in keys) else quiet + 1


def _running_keys(dask_worker: Any) -> list[Any]:
    return [task.key for task in dask_worker.state.executing]


def check_visible(locations: Sequence[str]) -> None:
    """Refuse to start on a cluster that lacks this version, or cannot see these paths or URLs.

    A cluster without workers is asked for one, and that one is checked.
    """
    client = current_client()
    if client is None:
        return
    try:
        _refuse("scheduler", client.run_on_scheduler(_problem, [], __version__))
    except ImportError as error:
        _refuse("scheduler", error)
    while not (answers := client.run(_problem, list(locations), __version__, on_error="return")):
        client.submit(int, pure=False).result()  # A task that any worker can load.
    for worker, answer in answers.items():
        # A worker that has just died gives a broken connection, and is no reason to refuse.
        if not isinstance(answer, OSError):
            _refuse(f"worker {worker}", answer)


def _refuse(who: str, problem: str | Exception) -> None:
    if isinstance(problem, Exception):
        problem = f"cannot run dasksparse ({problem}). Give it the same environment."
    if problem:
        raise DasksparseError(f"The {who} {problem}") from None


def _problem(locations: list[str], version: str) -> str:
    if version != __version__:
        return f"has dasksparse {__version__}, not {version}. Give it the same environment."
    for location in locations:
        try:
            reason = None if files.exists(location) else ""
        except (OSError, DasksparseError) as error:
            reason = f" ({error})"
        if reason is not None:
            return (
                f"cannot see {location}{reason}. Workers read and write the data themselves, so "
                "use a shared file system or an object-storage URL."
            )
    return ""


@contextmanager
def progress_bars() -> Iterator[None]:
    """Show the progress of every computation on standard error."""
    with dask.config.set({_PROGRESS: True}), _Bar():
        yield


def _new_bar(total: int) -> tuple[Any, Any]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns()[:-1], TimeElapsedColumn())
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    return bar, bar.add_task("computing", total=total)


class _Bar(Callback):
    def _start_state(self, _graph: Any, state: dict[str, Any]) -> None:
        self.bar, self.task = _new_bar(len(state["ready"]) + len(state["waiting"]))
        self.bar.start()

    def _posttask(self, *_: Any) -> None:
        self.bar.advance(self.task)

    def _finish(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.stop()


@contextmanager
def _cluster_progress(client: Any, tasks: Mapping[Any, Any]) -> Iterator[Callable[[], None]]:
    """Yields the function that brings the bar up to date, if there is to be a bar."""
    if not dask.config.get(_PROGRESS, False):
        yield lambda: None
        return
    from distributed.utils import key_split_group

    groups = set(map(key_split_group, tasks))
    bar, task = _new_bar(len(tasks))

    def update() -> None:
        with suppress(OSError):  # The futures report a lost scheduler.
            if left := client.run_on_scheduler(_tasks_left, groups):
                bar.update(task, completed=max(len(tasks) - left, 0))
        time.sleep(0.1)

    with bar:
        yield update


def _tasks_left(groups: set[str], dask_scheduler: Any) -> int:
    known = dask_scheduler.task_groups
    states = ("waiting", "queued", "no-worker", "processing")
    return sum(known[name].states[state] for name in groups if name in known for state in states)
