"""Jobs that stop at a chosen call, in this process, and counts of the work that they do."""

import threading
from contextlib import contextmanager, suppress
from unittest import mock

import dask
import pytest
import xarray as xr
from processes import PATIENCE

import dasksparse as dsp
from dasksparse.cli.main import run
from dasksparse.jobs import runner
from dasksparse.runtime import files


@contextmanager
def calls_of(owner, name, *, stop_at=None, only=lambda *_: True):
    """Yield the arguments of each call so far. From the `stop_at`-th on, they are interrupted."""
    real, calls, lock = getattr(owner, name), [], threading.Lock()

    def watched(*arguments, **options):
        with lock:
            if only(*arguments):
                if stop_at and len(calls) + 1 >= stop_at:
                    raise KeyboardInterrupt
                calls.append(arguments)
        return real(*arguments, **options)

    with mock.patch.object(owner, name, watched):
        yield calls


def interrupt(job, owner, name, count, **how):
    """Run `job` on one thread up to the `count`-th such call. Nothing cleans up, as in a kill."""
    with (
        calls_of(owner, name, stop_at=count, **how),
        dask.config.set(num_workers=1),
        pytest.raises(KeyboardInterrupt),
    ):
        job()


def command(line):
    """Return a function that runs a command, and is interrupted as Python code would be."""

    def job():
        if (status := run(line.split())) == 130:
            raise KeyboardInterrupt
        assert status == 0

    return job


class Stall:
    """Holds up the first thread that makes a matching call, until `wake`."""

    def __init__(self, monkeypatch, owner, name, only):
        self.reached, self._woken, real = threading.Event(), threading.Event(), getattr(owner, name)

        def stalling(*arguments):
            if threading.current_thread() is self._thread and only(*arguments):
                self.reached.set()
                assert self._woken.wait(PATIENCE)
            return real(*arguments)

        self._thread = None
        monkeypatch.setattr(owner, name, stalling)

    def start(self, work):
        """Run `work` in that thread, up to the call. Nobody waits for its result or its error."""

        def late():
            with suppress(OSError, dsp.DasksparseError):
                work()

        self._thread = threading.Thread(target=late, daemon=True)
        self._thread.start()
        assert self.reached.wait(PATIENCE)

    def wake(self):
        self._woken.set()
        self._thread.join()


def save_with_a_stalled_writer(path, monkeypatch, stalls_in, wakes):
    """Save a chunk whose task has a twin with other values, which stalls as it writes."""
    stall, real = Stall(monkeypatch, files, stalls_in, lambda *_: True), runner._write

    def write(*arguments):
        *where, block = arguments
        stall.start(lambda: real(*where, block + 1))
        if wakes == "before":
            stall.wake()
        checksum = real(*arguments)
        if wakes == "during":
            stall.wake()
        return checksum

    monkeypatch.setattr(runner, "_write", write)
    with dask.config.set(scheduler="sync"):
        dsp.save(xr.Dataset({"x": ("n", [1.0, 2.0])}).chunk(), path)
    stall.wake()


STALLS = pytest.mark.parametrize(
    ("stalls_in", "wakes"),
    [(call, time) for call in ("put_new", "put") for time in ("before", "during", "after")],
)
