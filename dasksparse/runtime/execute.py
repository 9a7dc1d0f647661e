"""Running tasks on the scheduler that is current. When a run ends, none of its tasks goes on."""

import itertools
import threading
import time
import uuid
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import cloudpickle
import dask
import dask.order
import dask.threaded
from dask.callbacks import Callback
from dask.context import thread_state
from dask.task_spec import DataNode, Task, TaskRef
from dask.utils import funcname

from dasksparse.runtime import progress, task_graphs
from dasksparse.runtime.budget import Budget, current_client
from dasksparse.runtime.progress import Gauge
from dasksparse.runtime.task_graphs import Tasks, name_of

_DRAIN_SECONDS = 60
_STOP: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


def execute(tasks: Tasks, keys: Sequence[Any], gauge: Gauge | None = None) -> Sequence[Any]:
    """Return the results of `keys`. Progress is shown by `gauge`, or else by counting tasks."""
    if not keys:
        return []
    tasks = task_graphs.joined(task_graphs.culled(tasks, keys), keys)
    gauge = gauge or Gauge(len(tasks), "tasks")
    left = Counter(map(name_of, tasks))
    with progress.bar(gauge) as show:
        if client := current_client():
            return _on_cluster(client, tasks, keys, show)

        def finished(key: Any, *_: Any) -> None:
            left[name_of(key)] -= 1
            show(left)

        return _on_threads(tasks, keys, finished)


def execute_here(
    tasks: Tasks, keys: Sequence[Any], given: Mapping[Any, Any] | None = None
) -> Sequence[Any]:
    """Return the results of `keys`, computed on this thread. It stops when the job does.

    `given` holds results that the tasks need.
    """
    tasks = tasks | {key: DataNode(key, value) for key, value in (given or {}).items()}
    tasks, is_cancelled = task_graphs.culled(tasks, keys), _cancellation()
    users = Counter(itertools.chain(keys, *(task.dependencies for task in tasks.values())))
    results: dict[Any, Any] = {}
    # Dask's own synchronous scheduler would cost as much as a batch's small tasks do.
    for key in sorted(tasks, key=dask.order.order(tasks).__getitem__):
        if is_cancelled():
            raise CancelledError
        results[key] = tasks[key](results)
        for used in tasks[key].dependencies:
            users[used] -= 1
            if not users[used]:
                del results[used]
    return [results[key] for key in keys]


def as_one_task(key: Any, tasks: Tasks) -> Task:
    """Return a task that runs `tasks` on its own thread, and so makes the result of `key`."""
    inputs = list(task_graphs.inputs_of(tasks))
    return Task(key, partial(_run_bundle, tasks, key, inputs), *map(TaskRef, inputs))


def _run_bundle(tasks: Tasks, key: Any, inputs: list[Any], *values: Any) -> Any:
    return execute_here(tasks, [key], dict(zip(inputs, values, strict=True)))[0]


def execute_each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`function(item)` for each of `items`, which take milliseconds, up to 64 to a task."""
    budget = Budget.current()
    size = min(max(len(items) // (8 * budget.total_slots), 1), 64)
    starts, name = range(0, len(items), size), funcname(function).strip("_")
    tasks = [Task((name, i), _each, function, items[i : i + size]) for i in starts]
    results = execute({task.key: task for task in tasks}, [task.key for task in tasks])
    return list(itertools.chain.from_iterable(results))


def _each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


def _on_threads(tasks: Tasks, keys: Sequence[Any], each: Callable[..., None]) -> Sequence[Any]:
    """`each` is called with every key and its result."""
    chosen = dask.config.get("scheduler", None) or dask.config.get("pool", None)
    get = dask.base.get_scheduler() if chosen else None
    callbacks = [*Callback.active, (None, None, None, each, None)]
    if get and (get is not dask.threaded.get or dask.config.get("pool", None)):
        return get(tasks, list(keys), callbacks=callbacks)
    stop = threading.Event()
    with ThreadPoolExecutor(Budget.current().slots, "dasksparse", _STOP.set, (stop,)) as pool:
        try:
            return dask.threaded.get(tasks, list(keys), pool=pool, callbacks=callbacks)
        finally:
            stop.set()


def _cancellation() -> Callable[[], bool]:
    """Return the function that tells whether the task on this thread has been called off."""
    stop, task = _STOP.get(), _task_on_worker()
    return lambda: bool((stop and stop.is_set()) or (task and task.state == "cancelled"))


def _task_on_worker() -> Any:
    """The state of the task that this thread runs for a Dask worker, if it does."""
    key = getattr(thread_state, "key", None)
    if key is None:
        return None
    from distributed import get_worker

    with suppress(ValueError):
        return get_worker().state.tasks.get(key)
    return None


class _Run:
    """Tasks on a cluster, under keys of their own. A result is taken as soon as it arrives, so
    that a worker's death does not undo finished work."""

    def __init__(self, client: Any) -> None:
        self.client, self.tag = client, uuid.uuid4().hex
        self.pending: dict[Any, Any] = {}  # the key that was asked for, by its future

    def submit(self, tasks: Tasks, keys: Sequence[Any]) -> None:
        tagged = [task_graphs.tagged(key, self.tag) for key in keys]
        futures = self.client.get(task_graphs.renamed(tasks, self.tag), tagged, sync=False)
        self.pending |= zip(futures, keys, strict=True)

    def results(self) -> list[tuple[Any, Any]]:
        """The keys that have finished since the last call, with their results."""
        time.sleep(max(0.01, len(self.pending) * 1e-5))
        done = [future for future in self.pending if future.done()]
        for future in done:
            if future.status == "error":  # gather would drop a traceback of over 10 kB.
                raise future.exception()
        results = self.client.gather(done) if done else []
        for future in done:
            future.release()
        return [(self.pending.pop(f), result) for f, result in zip(done, results, strict=True)]

    def stop(self) -> None:
        """A cancelled task may run to its end, and would write into a folder that we clean up."""
        self.client.cancel(list(self.pending))
        quiet, deadline = 0, time.monotonic() + _DRAIN_SECONDS
        while quiet < 2 and time.monotonic() < deadline:
            time.sleep(0.1)
            running = self.client.run(_is_running, self.tag, on_error="ignore").values()
            quiet = 0 if any(running) else quiet + 1


def _is_running(tag: str, dask_worker: Any) -> bool:
    return any(tag in str(task.key) for task in dask_worker.state.executing)


@contextmanager
def _running(client: Any) -> Iterator[_Run]:
    from distributed import rejoin, secede
    from distributed.comm import CommClosedError

    run, in_task = _Run(client), _task_on_worker() is not None
    if in_task:  # It would wait for tasks that need its own thread.
        secede()
    try:
        yield run
    except Exception as error:
        lost = isinstance(error, CommClosedError) or client.status != "running"
        if lost and isinstance(error, OSError):
            raise ConnectionError("The scheduler went away") from error
        with suppress(Exception):  # The cluster may be what failed.
            run.stop()
        raise
    finally:
        for future in run.pending:
            future.release()
        if in_task:
            rejoin()


def _on_cluster(
    client: Any, tasks: Tasks, keys: Sequence[Any], show: Callable[[Mapping[str, int]], None]
) -> Sequence[Any]:
    results: dict[Any, Any] = {}
    with _running(client) as run:
        run.submit(tasks, keys)
        while run.pending:
            results.update(run.results())
            if progress.is_shown():
                with suppress(OSError):  # The futures report a lost scheduler.
                    if left := client.run_on_scheduler(_tasks_left, run.tag):
                        show(left)
                time.sleep(0.1)
    return [results[key] for key in keys]


def _tasks_left(tag: str, dask_scheduler: Any) -> dict[str, int]:
    """Return how many tasks of each name have yet to finish."""
    states = ("waiting", "queued", "no-worker", "processing")
    return {
        name.removesuffix(f"-{tag}"): sum(group.states[state] for state in states)
        for name, group in dask_scheduler.task_groups.items()
        if tag in name
    }


class Packed:
    """An object that goes from worker to worker as compressed bytes, and is unpacked once on each.

    So a scheduler never imports the code inside it.
    """

    def __init__(self, name: str, value: Any = None, packed: bytes | None = None) -> None:
        self._name, self._value, self._packed = name, value, packed
        self._lock = threading.Lock()  # All the threads of a worker start at the same moment.

    def __dask_tokenize__(self) -> str:
        return self._name

    def __reduce__(self) -> tuple[Any, ...]:
        self._packed = self._packed or zlib.compress(cloudpickle.dumps(self._value), 1)
        return Packed, (self._name, None, self._packed)

    @property
    def value(self) -> Any:
        with self._lock:
            if self._value is None and self._packed:
                self._value = cloudpickle.loads(zlib.decompress(self._packed))
        return self._value
