"""`--workers` and `--scheduler`, with real worker processes on loopback."""

import json
import os
import pickle
import pty
import re
import shutil
import signal
import socket
import subprocess
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import dask
import distributed
import healpy as hp
import numpy as np
import psutil
import pytest
import threadpoolctl
import truth
from dask.system import CPU_COUNT
from distributed import Client
from processes import (
    CHUNK,
    assert_same,
    finish,
    members,
    refusal,
    snapshot,
    start,
    succeed,
    wait_until,
    write_spectrum,
)

import dasksparse as dsp
from dasksparse.runtime import cluster, worker_checks
from dasksparse.runtime.budget import Budget

RECIPES = Path(__file__).parents[2] / "cluster"
LOOPBACK = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
SIMULATE = "simulate cl.txt out.zarr --realizations 12 --seed 1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_spectrum("cl.txt", 600)


def start_scheduler(file, protocol="tcp", **how):
    line = f"{LOOPBACK} --scheduler-file {file} --port 0"
    return start(
        f"{line} --protocol {protocol}",
        module="distributed.cli.dask_scheduler",
        **how,
        stderr=subprocess.DEVNULL,
    )


def start_worker(file, protocol="tcp", **how):
    line = f"{LOOPBACK} --scheduler-file {file} --protocol {protocol}"
    line += " --no-nanny --nthreads 1 --memory-limit 1GB"
    return start(line, module="distributed.cli.dask_worker", stderr=subprocess.DEVNULL, **how)


@contextmanager
def running(file, workers, protocol="tcp"):
    """A cluster started as by hand. Yields a client that is not Dask's default."""
    with ExitStack() as stack:
        stack.enter_context(start_scheduler(file, protocol))
        for _ in range(workers):
            stack.enter_context(start_worker(file, protocol, cwd="/"))
        wait_until(lambda: os.path.exists(file) and os.path.getsize(file))
        client = stack.enter_context(Client(scheduler_file=file, set_as_default=False))
        wait_until(lambda: len(client.nthreads()) == workers)
        yield client


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    """A cluster of two workers, which have another working directory."""
    with running(str(tmp_path_factory.mktemp("cluster") / "scheduler.json"), 2) as client:
        yield client


@pytest.mark.lowest
def test_a_local_cluster_is_on_loopback_with_a_dashboard_and_shares_the_cores():
    with cluster.scheduler(None, 2, None, "2GB") as client:
        pids = client.run(os.getpid).values()
        sockets = [c for pid in (os.getpid(), *pids) for c in psutil.Process(pid).net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert b"Dask" in direct.open(client.dashboard_link, timeout=60).read()

        workers = client.scheduler_info()["workers"].values()
        assert sum(each["memory_limit"] for each in workers) < 2e9
        budget = Budget.current()
        for tasks in (1, 100):
            assert 2 * min(tasks, budget.slots) * budget.threads(tasks) <= max(CPU_COUNT, 2)
        for pools in client.run(threadpoolctl.threadpool_info).values():
            assert {pool["num_threads"] for pool in pools} == {1}
    assert not any(map(psutil.pid_exists, pids))


def test_a_local_cluster_takes_another_port_quietly_if_its_own_goes_as_it_starts(
    monkeypatch, recwarn
):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    monkeypatch.setattr(cluster, "_DASHBOARD_PORT", port)
    start = distributed.LocalCluster

    def beaten_to_it(**options):
        with socket.create_server(("127.0.0.1", port)):
            return start(**options)

    monkeypatch.setattr(distributed, "LocalCluster", beaten_to_it)
    with cluster.scheduler(None, 1, None, "2GB") as client:
        assert f":{port}/" not in client.dashboard_link
    assert not [each for each in recwarn if "in use" in str(each.message)]


@pytest.mark.parametrize("where", ["--threads 2", "--workers 1"])
def test_a_terminal_shows_progress_and_standard_output_stays_json(where):
    screen, terminal = pty.openpty()
    with start(f"{SIMULATE} {where} --json", stderr=terminal, env={"TERM": "xterm"}) as job:
        os.close(terminal)
        shown = b""
        with suppress(OSError):
            while more := os.read(screen, 4096):
                shown += more
        os.close(screen)
        assert json.loads(job.stdout.read())["sizes"]["realization"] == 12
        assert job.wait() == 0
    assert re.search(rb"[1-9]\d* of 12 realizations.* gone, .*\d:\d\d:\d\d.* left", shown)
    assert shown.rfind(b"\x1b[?25h") > shown.rfind(b"\x1b[?25l"), "the cursor stays hidden"


@pytest.mark.parametrize(
    "line",
    [
        "study error cl.txt OUT --lmax 32 --lam 0.1,0.3 --epsilon 0.5 --realizations 200 --seed 2",
        "study isotropy cl.txt OUT --lmax 8 --lam 0.3 --method l1 --realizations 200 --seed 3",
    ],
    ids=["error", "isotropy"],
)
def test_a_study_gives_the_same_numbers_on_every_scheduler(line, two):
    with dask.config.set(scheduler="sync"):
        succeed(line.replace("OUT", "sync.zarr"))
    succeed(line.replace("OUT", "threads.zarr --threads 2"))
    succeed(line.replace("OUT", f"cluster.zarr --scheduler {two.scheduler.address}"))
    assert_same("threads.zarr", "sync.zarr")
    assert_same("cluster.zarr", "sync.zarr")


@pytest.mark.parametrize("path", ["whole", "blocked"])
def test_no_array_is_in_a_graph_or_passes_through_the_client(path, two, monkeypatch):
    traffic = []

    def weighed(method):
        def call(self, first, *args, **kwargs):
            result = method(self, first, *args, **kwargs)
            traffic.append(len(pickle.dumps(first if method.__name__ == "get" else result)))
            return result

        return call

    monkeypatch.setattr(Client, "get", weighed(Client.get))
    monkeypatch.setattr(Client, "gather", weighed(Client.gather))
    sky = truth.noise_map(128)
    hp.write_map("sky.fits", hp.reorder(sky, r2n=True), nest=True, dtype=float)
    where = f"--scheduler {two.scheduler_file}"
    with truth.path(path):
        succeed(f"regularize sky.fits fit.zarr --lam 0.1 --save-map {where}")
        succeed(f"export fit.zarr fit.fits {where}")
        succeed(f"verify fit.zarr {where}")
    assert 0 < max(traffic) < sky.nbytes / 8
    expected = hp.alm2map(truth.regularized(hp.map2alm(sky, 256), 0.1), 128)
    truth.assert_close(hp.read_map("fit.fits"), expected, 1e-10)
    assert sorted(os.listdir()) == ["cl.txt", "fit.fits", "fit.zarr", "sky.fits"]


def test_a_refusal_from_a_task_leaves_nothing(two):
    maps = truth.noise_map(256, lead=(6,))
    maps[:, 5] = np.nan  # A part that finished would be kept.
    dsp.save(dsp.as_map(maps, ordering="RING"), "maps.zarr")
    with start(f"analyze maps.zarr a.zarr --lmax 64 --scheduler {two.scheduler_file}") as job:
        status, (message,) = finish(job)
    assert (status, "blank" in message) == (2, True)
    wait_until(lambda: not any(two.run(lambda dask_worker: len(dask_worker.active_keys)).values()))
    assert sorted(os.listdir()) == ["cl.txt", "maps.zarr"]


def test_a_cluster_with_another_version_is_reported(two, monkeypatch, capsys):
    monkeypatch.setattr(worker_checks, "__version__", "0.0.1")
    assert "not 0.0.1" in refusal(f"{SIMULATE} --scheduler {two.scheduler_file}", capsys)


@pytest.mark.parametrize("who", ["scheduler", "worker"])
def test_a_cluster_without_the_package_is_reported(who, tmp_path, capsys):
    os.mkdir("bare")
    Path("bare/dasksparse.py").write_text("raise ModuleNotFoundError('no dasksparse here')")
    file, how = str(tmp_path / "scheduler.json"), {"scheduler": {}, "worker": {}}
    how[who] = {"cwd": "bare"}
    with start_scheduler(file, **how["scheduler"]), start_worker(file, **how["worker"]):
        wait_until(lambda: os.path.exists(file))
        message = refusal(f"{SIMULATE} --scheduler {file}", capsys)
    assert re.search(f"The {who} .*cannot run dasksparse", message)


def test_a_path_that_a_worker_cannot_see_is_reported_at_the_start(tmp_path, capsys):
    """The worker has a mount namespace of its own, where an empty file system hides `private`."""
    os.mkdir("private")
    hide = ["unshare", "-Urm", "sh", "-c", 'mount -t tmpfs none private && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*hide, "true"]).returncode:
        pytest.skip("cannot make a mount namespace")
    dsp.save(truth.random_alm(4), "private/a.zarr")
    write_spectrum("private/cl.txt", 4)
    file, before = str(tmp_path / "scheduler.json"), snapshot("private")
    with running(file, 0), start_worker(file, prefix=hide):  # The first job waits for it to join.
        for line in (
            "regularize private/a.zarr out.zarr --lam 1",
            "simulate cl.txt private/out.zarr",
            "frontier private/a.zarr",
            "verify private/a.zarr",
            "export private/a.zarr out.fits",
        ):
            assert f"cannot see {tmp_path}/private/" in refusal(
                f"{line} --scheduler {file}", capsys
            )
        assert sorted(os.listdir()) == ["cl.txt", "private", "scheduler.json"]
        assert snapshot("private") == before
        succeed(f"simulate private/cl.txt out.zarr --scheduler {file}")  # We read tables ourselves.
        succeed(f"spectrum out.zarr private/cl.csv --lmax 4 --scheduler {file}")  # And write them.
        assert "cannot be resumed" in capsys.readouterr().err
    assert sorted(os.listdir("private")) == ["a.zarr", "cl.csv", "cl.txt"]
    assert len(Path("private/cl.csv").read_text().splitlines()) == 1 + 5


def test_finished_chunks_are_not_redone_when_their_worker_dies(tmp_path):
    file = str(tmp_path / "scheduler.json")
    with (
        running(file, 0),
        start_worker(file, at=CHUNK, count=10, send=signal.SIGSTOP) as first,
        start(f"{SIMULATE} --scheduler {file}") as job,
    ):
        wait_until(first.tripped)
        (store,) = Path("out.zarr.partial").glob("*/store")
        written = snapshot(store)
        first.kill()
        with start_worker(file):
            assert finish(job) == (0, [])
    assert written.items() & snapshot("out.zarr").items()
    assert dsp.verify("out.zarr") == []


def test_the_loss_of_the_scheduler_gives_one_message_and_a_resumable_store(tmp_path):
    file = str(tmp_path / "scheduler.json")
    env = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "2s"}
    with start_scheduler(file) as scheduler, start_worker(file, at=CHUNK, count=4) as worker:
        wait_until(lambda: os.path.exists(file))
        with start(f"{SIMULATE} --scheduler {file}", env=env) as job:
            wait_until(lambda: not members(worker.pid))
            scheduler.kill()
            status, (message,) = finish(job)
    assert (status, "scheduler went away" in message) == (1, True)
    succeed(SIMULATE)


def test_tls_comes_from_dasks_settings(tmp_path, monkeypatch, capsys):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    subprocess.run(["bash", RECIPES / "make-tls.sh", "tls"], check=True)
    file = str(tmp_path / "scheduler.json")
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path / "tls"))
    settings = dask.config.collect([str(tmp_path / "tls")], {})
    with ExitStack() as stack:
        with dask.config.set(dask.config.merge(dask.config.config, settings)):
            address = stack.enter_context(running(file, 1, "tls")).scheduler.address
        assert address.startswith("tls://")
        with start(f"{SIMULATE} --lmax 8 --scheduler {address}") as job:
            assert finish(job) == (0, [])
        with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
            assert "TLS" in refusal(f"verify out.zarr --scheduler {file}", capsys)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--scheduler absent.json", "no file absent.json"),
        ("--scheduler cl.txt", "not a scheduler file"),
        ("--scheduler tcp://127.0.0.1:CLOSED", "Cannot join"),
        ("--scheduler absent.json --workers 2", "Leave out --workers"),
        ("--workers 0", "--workers must be"),
        ("--workers 4 --memory 1GB", "4 workers need"),
    ],
)
def test_a_cluster_that_cannot_be_had_is_refused(options, words, capsys):
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind(("127.0.0.1", 0))
        options = options.replace("CLOSED", str(closed.getsockname()[1]))
        assert words in refusal(f"{SIMULATE} {options}", capsys)
    assert os.listdir() == ["cl.txt"]
