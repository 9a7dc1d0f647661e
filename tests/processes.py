"""Jobs as real processes, and what the tests of faults and clusters ask about them."""

import json
import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
import numpy as np
import psutil
import xarray as xr

from dasksparse.cli.main import run

CHUNK = r"to .*/store/(alm|map)/c/"
PATIENCE = 120
TESTS = Path(__file__).parent
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["dasksparse.cli.main", "pytest", "zarr"])

# A shell's background job ignores Ctrl-C, and the commands would inherit that. A handler that does
# nothing is the same to this process, and is not inherited.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, lambda *_: None)


def write_spectrum(path, lmax):
    ell = np.arange(lmax + 1)
    np.savetxt(path, np.c_[ell, 1 / (1 + ell) ** 2], header="ell C_ell")


def succeed(line):
    """Run a command in this process."""
    assert run(line.split()) == 0


def refusal(line, capsys):
    """The message of a command, run in this process, that must be refused."""
    capsys.readouterr()
    assert run(line.split()) == 2
    return capsys.readouterr().err.splitlines()[-1]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def members(leader):
    """The living processes in the session of `leader`."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if os.getsid(process.pid) == leader and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def _tripwire(counter, at, count, send, whom):
    wire = {"pattern": at, "count": count, "signal": send, "whom": whom, "counter": counter.name}
    return {"TRIPWIRE": json.dumps(wire)}


@contextmanager
def start(line, *, at=None, count=1, send=signal.SIGKILL, whom="group", module="dasksparse", **how):
    """A command in a session of its own. It gets `send` at the `count`-th action matching `at`."""
    with tempfile.NamedTemporaryFile() as counter:
        env = dict(os.environ) | how.pop("env", {})
        folders = [str(TESTS.parent)]
        if at:
            env |= _tripwire(counter, at, count, send, whom)
            folders.append(str(TESTS / "tripwire"))
        env["PYTHONPATH"] = os.pathsep.join(filter(None, [*folders, env.get("PYTHONPATH")]))
        how = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **how}
        command = [*how.pop("prefix", ()), sys.executable, "-m", module, *line.split()]
        with subprocess.Popen(command, env=env, text=True, start_new_session=True, **how) as job:
            job.tripped = lambda: os.path.getsize(counter.name) >= count
            try:
                yield job
            finally:
                for process in members(job.pid):
                    with suppress(psutil.Error):
                        process.kill()


def finish(job):
    """The exit status, and standard error but for the usual notes. No process may stay behind."""
    job.output, errors = job.communicate(timeout=PATIENCE)
    wait_until(lambda: not members(job.pid))
    notes = ("Read ", "Cluster of ", "Resuming ")
    print(errors)
    return job.returncode, [line for line in errors.splitlines() if not line.startswith(notes)]


def kill(line, at, count=1, env=None):
    """Kill a command that has no workers, at the `count`-th action matching `at`.

    Its process is forked from one that has done the imports, which take longer than most jobs.
    """
    with tempfile.NamedTemporaryFile() as counter:
        env = os.environ | (env or {}) | _tripwire(counter, at, count, signal.SIGKILL, "self")
        job = _FORKS.Process(target=_run_with_tripwire, args=(line, env), daemon=True)
        job.start()
        job.join(PATIENCE)
        assert job.exitcode == -signal.SIGKILL


def _run_with_tripwire(line, env):
    os.environ.clear()
    os.environ.update(env)
    dask.config.refresh()
    runpy.run_path(str(TESTS / "tripwire" / "sitecustomize.py"))
    sys.exit(run(line.split()))


def snapshot(folder):
    """Every file below a folder, with what would show that it was written again."""
    stats = {path: path.stat() for path in Path(folder).rglob("*") if path.is_file()}
    return {str(p.relative_to(folder)): (s.st_ino, s.st_mtime_ns) for p, s in stats.items()}


def assert_same(store, expected, rtol=0.0):
    """Compare two stores as plain xarray reads them: bit for bit, unless `rtol` is given."""
    found, wanted = (xr.open_zarr(each, chunks=None).load() for each in (store, expected))
    if not rtol:
        xr.testing.assert_equal(found, wanted)
        return
    assert set(found.variables) == set(wanted.variables)
    for name, values in wanted.data_vars.items():
        scale = float(abs(values.astype(complex)).max())
        xr.testing.assert_allclose(found[name], values, rtol=0, atol=rtol * scale)
