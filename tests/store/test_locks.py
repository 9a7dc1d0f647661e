"""Jobs keep each other out, whatever `flock` does on their hosts."""

import errno
import fcntl
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import pytest

from dasksparse.errors import DasksparseError
from dasksparse.jobs import lock

pytestmark = pytest.mark.quick

FLOCKS = {
    "working": fcntl.flock,
    "failing": mock.Mock(side_effect=OSError(errno.ENOLCK, "No locks available")),
    "local to the host": lambda *_: None,
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def process():
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as child:
        yield child
        child.kill()


@contextmanager
def host(name, flock="working"):
    with (
        mock.patch.object(socket, "gethostname", return_value=name),
        mock.patch.object(fcntl, "flock", FLOCKS[flock]),
    ):
        yield


def acquire():
    return lock.acquire(os.path.abspath("lock"), "out.zarr")


def leave_lease(age=0, **changes):
    """Leave what a job on this host would, with other values for some of its fields."""
    held = acquire()
    stamp = json.loads(Path("lock").read_text())
    held.release()
    Path("lock").write_text(json.dumps({**stamp, "time": time.time() - age, **changes}))


def assert_refused(words="Another job is writing out.zarr"):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(DasksparseError, match=words):
        acquire()
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def assert_free():
    held = acquire()
    held.check()
    held.release()
    assert os.listdir() == []


@pytest.mark.parametrize("first", FLOCKS)
@pytest.mark.parametrize("second", FLOCKS)
def test_any_two_hosts_exclude_each_other(first, second):
    with host("a", first):
        held = acquire()
    with host("b", second):
        assert_refused()
        held.check()
        held.release()
        assert_free()


@pytest.mark.parametrize("reaped", [True, False])
def test_a_job_killed_on_this_host_is_replaced_at_once(process, reaped):
    leave_lease(pid=process.pid)
    assert_refused()
    Path(f"lock.{'0' * 32}.tmp").touch()
    process.kill()
    process.wait() if reaped else os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
    assert_free()


def test_a_suspended_job_on_this_host_keeps_its_lease(process):
    leave_lease(age=3600, pid=process.pid)
    process.send_signal(signal.SIGSTOP)
    os.waitpid(process.pid, os.WUNTRACED)
    assert_refused(f"suspended: continue or end process {process.pid}")


@pytest.mark.parametrize("place", ["host", "pid_namespace"])
def test_a_process_id_from_elsewhere_says_nothing(process, place):
    if place == "pid_namespace" and sys.platform != "linux":
        pytest.skip("Only Linux has these")
    process.kill()
    process.wait()
    leave_lease(pid=process.pid, **{place: "elsewhere"})
    assert_refused("try again in 60 s")


def test_a_job_that_lost_its_lease_is_told_and_leaves_the_new_one(monkeypatch):
    with host("a"):
        stalled = acquire()
    later = time.time() + 61
    monkeypatch.setattr(time, "time", lambda: later)
    held = acquire()
    with pytest.raises(DasksparseError, match=r"took out\.zarr over"):
        stalled.check()
    stalled.release()
    held.check()
    held.release()


@pytest.mark.parametrize("stale", [False, True])
def test_one_of_many_jobs_that_start_together_wins(stale):
    if stale:
        leave_lease(age=61, host="elsewhere")
    start = threading.Barrier(6)

    def attempt(_):
        start.wait()
        with suppress(DasksparseError):
            return acquire()

    with ThreadPoolExecutor(6) as pool:
        (winner,) = filter(None, pool.map(attempt, range(6)))
    winner.check()
    winner.release()


def test_a_lease_that_is_still_being_written_is_respected(monkeypatch):
    Path("lock").touch()
    stamp = json.dumps({"id": "other", "time": time.time()})
    monkeypatch.setattr(time, "sleep", lambda _: Path("lock").write_text(stamp))
    with pytest.raises(DasksparseError, match="Another job"):
        acquire()


def test_the_flock_of_an_earlier_version_holds_until_its_job_ends():
    with open("lock", "a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert_refused()
    assert_free()


def test_the_lease_of_an_earlier_version_holds_until_it_runs_out():
    stamp = {"id": "other", "host": "elsewhere", "pid": 1}
    Path("lock-lease").write_text(json.dumps({**stamp, "time": time.time()}))
    assert_refused()
    Path("lock-lease").write_text(json.dumps({**stamp, "time": time.time() - 61}))
    assert_free()
