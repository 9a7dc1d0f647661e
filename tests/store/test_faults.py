"""Jobs that are killed, interrupted or starved of disk, as real processes with real signals."""

import json
import os
import random
import resource
import shutil
import signal
import subprocess
from pathlib import Path
from unittest import mock

import healpy as hp
import psutil
import pytest
import truth
import xarray as xr
from processes import (
    CHUNK,
    assert_same,
    finish,
    kill,
    refusal,
    snapshot,
    start,
    succeed,
    wait_until,
    write_spectrum,
)

import dasksparse as dsp
from dasksparse.runtime import files, heap

CHECKPOINT = "to .*/checkpoints/"
SCRATCH = "to .*/scratch/"
# Twelve chunks, each of one realization.
SIMULATE = "simulate ../cl.txt out.zarr --lmax 600 --realizations 12 --seed 1"
ERROR = "study error ../cl.txt out.zarr --lmax 32 --lam 0.1,0.3 --seed 2"
ISOTROPY = "study isotropy ../cl.txt out.zarr --lmax 8 --lam 0.3 --seed 3"
BLOCKED = "regularize ../sky.fits out.zarr --lmax 256 --iterations 1 --sparsity 0.5 --save-map"

# For each job: its command, and the actions to kill it at, each with a range for the count.
JOBS = {
    "ensemble": (
        "regularize ../maps.zarr out.zarr --lmax 16 --iterations 0 --lam 0.3 --save-map",
        [(CHECKPOINT, 3, 4), (CHUNK, 2, 3)],
    ),
    "blocked": (BLOCKED, [(SCRATCH, 2, 3), (CHECKPOINT, 1, 1), (CHUNK, 2, 2)]),
    "error": (f"{ERROR} --realizations 256", [(CHECKPOINT, 3, 6), (CHECKPOINT, 3, 6)]),
    "isotropy": (f"{ISOTROPY} --realizations 256", [(CHECKPOINT, 3, 6), ("to .*/store/", 2, 4)]),
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults")
    write_spectrum(folder / "cl.txt", 600)
    hp.write_map(folder / "sky.fits", truth.noise_map(128), dtype=float)
    cl = dsp.read_spectrum(folder / "cl.txt")
    dsp.save(dsp.simulate(cl, realizations=6, seed=0, lmax=16, nside=256), folder / "maps.zarr")
    dsp.save(dsp.simulate(cl, realizations=12, seed=1), folder / "simulated.zarr")
    return folder


@pytest.fixture(autouse=True)
def folder(inputs, monkeypatch):
    """An empty working directory beside the inputs."""
    (inputs / "here").mkdir()
    monkeypatch.chdir(inputs / "here")
    yield
    shutil.rmtree(inputs / "here")


def assert_unfinished():
    with pytest.raises(dsp.DasksparseError, match="unfinished"):
        dsp.open_store("out.zarr")
    for place in ("out.zarr", "out.zarr.partial"):
        with pytest.raises(FileNotFoundError):
            xr.open_zarr(place)


def resume(line, monkeypatch):
    """Run a job to its end, and see that it makes no record or scratch file twice."""
    before = {
        str(Path("out.zarr.partial", name).resolve()) for name in snapshot("out.zarr.partial")
    }
    before = {name for name in before if not name.endswith((".json", ".tmp", "lock", "inputs"))}
    written, put = set(), files.put
    monkeypatch.setattr(files, "put", lambda where, what: (written.add(where), put(where, what)))
    succeed(line)
    assert before
    assert not before & written
    assert not os.path.exists("out.zarr.partial")
    assert dsp.verify("out.zarr") == []


def count_work(action):
    """How many blocks are computed or written. Each one looks after the heap."""
    with mock.patch.object(heap, "trim") as trim:
        action()
    return trim.call_count


@pytest.mark.parametrize("name", JOBS)
def test_a_job_killed_again_and_again_gives_the_unbroken_result(name, monkeypatch):
    (line, points), rng = JOBS[name], random.Random(name)
    path = "blocked" if name == "blocked" else "auto"
    for action, low, high in points:
        kill(line, action, rng.randint(low, high), env={"DASK_DASKSPARSE__TRANSFORMS": path})
        assert_unfinished()
    with truth.path(path):
        unbroken = count_work(lambda: succeed(line.replace("out.zarr", "whole.zarr")))
        assert count_work(lambda: resume(line, monkeypatch)) < unbroken
    assert_same("out.zarr", "whole.zarr")
    assert sorted(os.listdir()) == ["out.zarr", "whole.zarr"]


def test_a_simulation_without_a_seed_resumes_with_the_one_it_drew(monkeypatch):
    line = SIMULATE.removesuffix(" --seed 1")
    kill(line, CHUNK, random.Random(0).randint(4, 10))
    (store,) = Path("out.zarr.partial").glob("*/store")
    chunks = {name: mark for name, mark in snapshot(store).items() if not name.endswith(".tmp")}
    resume(line, monkeypatch)
    assert chunks.items() & snapshot("out.zarr").items()
    succeed(f"{line.replace('out.', 'whole.')} --seed {dsp.open_store('out.zarr').alm.seed}")
    assert_same("out.zarr", "whole.zarr")


def test_other_parameters_and_a_changed_input_are_refused(capsys):
    write_spectrum("cl.txt", 600)
    line = SIMULATE.replace("../", "")
    kill(line, CHUNK, 5)
    os.remove("out.zarr.partial/lock")  # As any job that comes and goes would.
    before = snapshot(".")
    assert "differs in --seed." in refusal(line.replace("--seed 1", "--seed 2"), capsys)
    assert "differs in --fwhm." in refusal(f"{line} --fwhm 5", capsys)
    assert "unfinished" in refusal("regularize out.zarr fit.zarr --lam 1", capsys)
    assert snapshot(".") == before
    Path("cl.txt").write_text(Path("cl.txt").read_text().replace("2.5", "3.5", 1))
    assert "differs in the input's contents." in refusal(line, capsys)
    succeed(f"{line} --overwrite")
    succeed(line.replace("out.", "whole."))
    assert_same("out.zarr", "whole.zarr")


def test_resuming_redoes_what_a_power_cut_left_damaged():
    line = JOBS["ensemble"][0]
    kill(line, "to .*/store/map/c/", 5)
    for pattern in ("*/checkpoints/*/*", "*/store/map/c/*/0"):
        victim = next(p for p in Path("out.zarr.partial").glob(pattern) if p.is_file())
        os.truncate(victim, victim.stat().st_size // 2)
    succeed(f"{line} --threads 1 --memory 1GB")
    succeed(line.replace("out.", "whole."))
    assert_same("out.zarr", "whole.zarr", 1e-12)


@pytest.mark.parametrize("study", [ERROR, ISOTROPY])
def test_a_study_is_extended_in_place_despite_a_kill(study, monkeypatch, capsys):
    succeed(f"{study} --realizations 128")
    before = snapshot("out.zarr")
    line = f"{study} --extend out.zarr --realizations"
    kill(f"{line} 384", CHECKPOINT, 6)
    assert snapshot("out.zarr") == before
    assert "differs in --realizations" in refusal(f"{line} 500", capsys)
    resume(f"{line} 384", monkeypatch)
    succeed(f"{study.replace('out.', 'whole.')} --realizations 384")
    assert_same("out.zarr", "whole.zarr", 1e-10)


@pytest.mark.parametrize(
    ("action", "holds"),
    [
        (CHUNK, "old"),
        (r"to .*/store/zarr\.json", "old"),
        ("to .*/old$", "old"),
        (r"to .*/out\.zarr$", "neither"),
        ("delete .*/old$", "new"),
    ],
)
def test_overwrite_loses_nothing_wherever_it_is_killed(action, holds, capsys):
    line = "simulate ../cl.txt out.zarr --lmax 8 --overwrite --seed"
    succeed(f"{line} 1")
    old = snapshot("out.zarr")
    kill(f"{line} 2", action)
    if holds == "neither":  # Between the two renames. Any job on this output undoes the first.
        assert_unfinished()
        assert "differs" in refusal("simulate ../cl.txt out.zarr", capsys)
    assert (snapshot("out.zarr") == old) == (holds != "new")
    assert dsp.verify("out.zarr") == []
    succeed(f"{line} 2")
    assert dsp.open_store("out.zarr").alm.seed == 2
    assert os.listdir() == ["out.zarr"]


def test_a_second_job_on_one_output_is_refused(capsys):
    with start(SIMULATE, at=CHUNK, count=4, send=signal.SIGSTOP) as job:
        wait_until(lambda: psutil.Process(job.pid).status() == psutil.STATUS_STOPPED)
        for line in (SIMULATE, f"{SIMULATE} --fwhm 5 --overwrite"):
            assert "Another job is writing" in refusal(line, capsys)
        job.send_signal(signal.SIGCONT)
        assert finish(job) == (0, [])
    assert_same("out.zarr", "../simulated.zarr")


@pytest.mark.parametrize(
    ("line", "action", "count"),
    [(SIMULATE, CHUNK, random.Random(1).randint(2, 10)), (BLOCKED, SCRATCH, 3)],
    ids=["simulate", "blocked"],
)
def test_a_killed_worker_changes_nothing(line, action, count):
    env = {"DASK_DASKSPARSE__TRANSFORMS": "blocked"}
    with start(f"{line} --workers 2 --json", at=action, count=count, whom="self", env=env) as job:
        assert finish(job) == (0, [])
        assert job.tripped()
    assert json.loads(job.output)["output"] == "out.zarr"
    assert not [name for name in snapshot(".") if name.endswith(".tmp") or ".partial" in name]
    with truth.path("blocked"):
        succeed(line.replace("out.", "whole."))
    assert_same("out.zarr", "whole.zarr")


def test_workers_do_not_outlive_a_killed_command(monkeypatch):
    with start(f"{SIMULATE} --workers 2", at=CHUNK, count=4, whom="leader") as job:
        assert finish(job)[0] == -signal.SIGKILL
    assert_unfinished()
    resume(SIMULATE, monkeypatch)
    assert_same("out.zarr", "../simulated.zarr")


@pytest.mark.parametrize("where", ["--threads 2", "--workers 2"])
@pytest.mark.parametrize("send", [signal.SIGINT, signal.SIGTERM], ids=lambda each: each.name)
def test_ctrl_c_and_a_batch_systems_signal_stop_the_job_cleanly(where, send, monkeypatch):
    with start(f"{SIMULATE} {where}", at=CHUNK, count=3, send=send) as job:
        status, errors = finish(job)
    assert (status, [line for line in errors if line]) == (
        130,
        ["error: Interrupted. The same command resumes an unfinished job."],
    )
    assert_unfinished()
    resume(SIMULATE, monkeypatch)
    assert_same("out.zarr", "../simulated.zarr")


def test_ctrl_c_while_workers_write_a_fits_file_leaves_only_a_job_to_resume():
    line = "analyze ../sky.fits out.fits --workers 2"
    env = {"DASK_DASKSPARSE__TRANSFORMS": "blocked"}
    with start(line, at=SCRATCH, send=signal.SIGINT, env=env) as job:
        status, errors = finish(job)
    assert (status, len([line for line in errors if line])) == (130, 1)
    assert os.listdir() == ["out.fits.partial"]
    succeed(line.removesuffix(" --workers 2"))
    assert os.listdir() == ["out.fits"]


@pytest.fixture
def small_disk(folder):
    """Make the working directory a file system of 12 MB. Yields a function that enlarges it."""
    here = os.getcwd()
    mount = ["mount", "-t", "tmpfs", "-o", "size=12m", "tmpfs", here]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("cannot mount a tmpfs")
    os.chdir(here)
    yield lambda: subprocess.run(["mount", "-o", "remount,size=200m", here], check=True)
    os.chdir("..")
    subprocess.run(["umount", "--lazy", here], check=True)


@pytest.mark.parametrize("where", ["--threads 2", "--workers 2"])
def test_a_full_disk_leaves_a_resumable_store(where, small_disk, monkeypatch):
    with start(f"{SIMULATE} {where}") as job:
        status, (message,) = finish(job)
    assert status == 1
    assert message.startswith("error: The disk is full")
    assert_unfinished()
    small_disk()
    resume(SIMULATE, monkeypatch)
    assert_same("out.zarr", "../simulated.zarr")


def test_a_mount_point_is_refused_before_the_work(small_disk, capsys):
    assert "whole bucket or file system" in refusal("simulate ../cl.txt .", capsys)


def test_a_job_that_can_write_nothing_keeps_the_old_result():
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    succeed("simulate ../cl.txt out.zarr --lmax 8")
    before = snapshot(".")
    with start(f"{SIMULATE} --overwrite", preexec_fn=limit) as job:
        status, (message,) = finish(job)
    assert status == 1
    assert message.startswith("error: The disk is full")
    assert snapshot(".") == before
