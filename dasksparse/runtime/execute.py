"""Running tasks on the scheduler that is current. When a run ends, none of its tasks goes on."""

import itertools
import threading
import time
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import cloudpickle
import dask
import dask.local
import dask.threaded
from dask.callbacks import Callback
from dask.context import thread_state
from dask.task_spec import List, Task, TaskRef

from dasksparse.runtime import progress, task_graphs
from dasksparse.runtime.budget import Budget, current_client
from dasksparse.runtime.task_graphs import Tasks

_DRAIN_SECONDS = 60
# The parts that a scheduler is sent at once. It starts none until it has read them all.
_BATCH = 512
_STOP: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


def execute(tasks: Tasks, keys: Sequence[Any]) -> Sequence[Any]:
    """The results of `keys`."""
    if not keys:
        return []
    tasks = task_graphs.joined(task_graphs.culled(tasks, keys), keys)
    with progress.bar(len(tasks), "tasks") as show:
        if client := current_client():
            return _on_cluster(client, tasks, keys, show)
        counter = itertools.count(1)
        return _on_threads(tasks, keys, lambda *_: show(next(counter)))


def execute_here(tasks: Tasks, keys: Sequence[Any]) -> Sequence[Any]:
    """The results of `keys`, from inside a task and on its thread. It stops when the job does."""
    tasks = task_graphs.joined(task_graphs.culled(tasks, keys), keys)
    callbacks = [(None, None, _stop_if_cancelled, None, None)]
    return dask.local.get_sync(tasks, list(keys), callbacks=callbacks)


def execute_as_one(tasks: Tasks, keys: Sequence[Any]) -> Sequence[Any]:
    """The results of `keys`, from a graph so light that a scheduler would only slow it."""
    if not current_client():
        return execute(tasks, keys)
    return execute({"finish": Task("finish", execute_here, tasks, keys)}, ["finish"])[0]


def execute_each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`function(item)` for each of `items`, which take milliseconds, up to 64 to a task."""
    budget = Budget.current()
    size = min(max(len(items) // (8 * budget.slots * (budget.workers or 1)), 1), 64)
    starts, name = range(0, len(items), size), function.__name__.strip("_")
    tasks = [Task((name, i), _each, function, items[i : i + size]) for i in starts]
    results = execute({task.key: task for task in tasks}, [task.key for task in tasks])
    return list(itertools.chain.from_iterable(results))


def _each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


def execute_parts(
    function: Callable[[dict[Any, Any], int], Any],
    count: int,
    common: tuple[Tasks, Sequence[Any]],
    done: Callable[[int, Any], None],
    *,
    light: bool,
) -> None:
    """Call `function(given, number)` as one task for each number, and `done` with each result.

    `function` goes to each worker once. `given` has the results of the keys in `common`,
    whose tasks run as one if they are `light`.
    """
    tasks, keys = common
    if client := current_client():
        values = Task(None, execute_here, tasks, keys) if light else List(*map(TaskRef, keys))
        plan = Task("plan", _Packed, _Packed.pack(function), keys, values)
        return _parts_on_cluster(
            client, task_graphs.culled(tasks | {"plan": plan}, ["plan"]), count, done
        )
    given = dict(zip(keys, execute(tasks, keys), strict=True))
    for start in range(0, count, _BATCH):
        numbers = range(count)[start : start + _BATCH]
        tasks = {("part", n): Task(("part", n), function, given, n) for n in numbers}
        told: set[int] = set()
        tell = partial(_tell_once, done, told)
        for key, result in zip(tasks, _on_threads(tasks, list(tasks), tell), strict=True):
            tell(key, result)  # A user's own scheduler may know nothing of callbacks.
    return None


def _tell_once(done: Callable[..., None], told: set[int], key: Any, result: Any, *_: Any) -> None:
    if key[1] not in told:
        told.add(key[1])
        done(key[1], result)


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


def _stop_if_cancelled(*_: Any) -> None:
    stop, task = _STOP.get(), _task_on_worker()
    if (stop and stop.is_set()) or (task and task.state == "cancelled"):
        raise CancelledError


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
        self.kept: list[Any] = []

    def start(self, tasks: Tasks, keys: Sequence[Any]) -> list[Any]:
        tagged = [task_graphs.tagged(key, self.tag) for key in keys]
        return self.client.get(task_graphs.renamed(tasks, self.tag), tagged, sync=False)

    def submit(self, tasks: Tasks, keys: Sequence[Any]) -> None:
        self.pending |= zip(self.start(tasks, keys), keys, strict=True)

    def results(self) -> list[tuple[Any, Any]]:
        """The keys that have finished since the last call, with their results."""
        time.sleep(max(0.01, len(self.pending) * 1e-5))
        done = [future for future in self.pending if future.done()]
        results = self.client.gather(done) if done else []
        for future in done:
            future.release()
        return [(self.pending.pop(f), result) for f, result in zip(done, results, strict=True)]

    def stop(self) -> None:
        """A cancelled task may run to its end, and would write into a folder that we clean up."""
        self.client.cancel([*self.pending, *self.kept])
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
        for future in (*run.pending, *run.kept):
            future.release()
        if in_task:
            rejoin()


def _on_cluster(
    client: Any, tasks: Tasks, keys: Sequence[Any], show: Callable[[int], None]
) -> Sequence[Any]:
    results: dict[Any, Any] = {}
    with _running(client) as run:
        run.submit(tasks, keys)
        while run.pending:
            results.update(run.results())
            if progress.is_shown():
                with suppress(OSError):  # The futures report a lost scheduler.
                    if left := client.run_on_scheduler(_tasks_left, run.tag):
                        show(max(len(tasks) - left, 0))
                time.sleep(0.1)
    return [results[key] for key in keys]


def _tasks_left(tag: str, dask_scheduler: Any) -> int:
    groups = [group for name, group in dask_scheduler.task_groups.items() if tag in name]
    states = ("waiting", "queued", "no-worker", "processing")
    return sum(group.states[state] for group in groups for state in states)


def _parts_on_cluster(
    client: Any, tasks: Tasks, count: int, done: Callable[[int, Any], None]
) -> None:
    """`tasks` make the key "plan", which is a `_Packed`."""
    numbers, most = iter(range(count)), 0
    with _running(client) as run:
        run.kept = run.start(tasks, ["plan"])
        plan = TaskRef(run.kept[0].key)
        while True:
            if len(run.pending) <= most - _BATCH or not run.pending:
                most = 2 * (_BATCH + sum(client.nthreads().values()))
                # As producers of data they wait on the scheduler, and not on the plan's worker.
                batch = [
                    Task(("part", n), _Packed.run, plan, n, _data_producer=True)
                    for n in itertools.islice(numbers, _BATCH)
                ]
                if batch:
                    run.submit({task.key: task for task in batch}, [task.key for task in batch])
                elif run.pending:
                    most = 0
                else:
                    return
            for key, result in run.results():
                done(key[1], cloudpickle.loads(result))


class _Packed:
    """A function that goes from worker to worker as bytes, and is unpacked once on each."""

    def __init__(self, function: bytes, keys: Sequence[Any], values: Sequence[Any]) -> None:
        self._arguments, self._function = (function, keys, values), None
        self._lock = threading.Lock()  # All the threads of a worker start at the same moment.

    @staticmethod
    def pack(function: Callable[..., Any]) -> bytes:
        """Compressed, since it may hold the paths of half a million files."""
        return zlib.compress(cloudpickle.dumps(function), 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Packed, self._arguments

    def run(self, number: int) -> bytes:
        """The result as bytes too, since Dask would send each item of a dict on its own."""
        packed, keys, values = self._arguments
        with self._lock:
            function = self._function = self._function or cloudpickle.loads(zlib.decompress(packed))
        return cloudpickle.dumps(function(dict(zip(keys, values, strict=True)), number))
