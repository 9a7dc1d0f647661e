"""Old work is never mixed with new: files that are mended, code that is edited, records lost."""

import os
import subprocess
import sys
from pathlib import Path

import dask
import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from interruptions import calls_of, interrupt
from processes import TESTS, assert_same, refusal, succeed

import dasksparse as dsp
from dasksparse import model
from dasksparse.graph import parts
from dasksparse.store import layout

SKIES = truth.noise_map(8, lead=(52,))
NAMES = [f"sky{number:02}.fits" for number in range(len(SKIES))]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    """A chunk holds two maps."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(model, "CHUNK_BYTES", SKIES[:2].nbytes)


def write_sky(number, factor=1.0):
    hp.write_map(NAMES[number], factor * SKIES[number], dtype=float, overwrite=True)


def truncate(number):
    os.truncate(NAMES[number], os.path.getsize(NAMES[number]) - 4000)


def blank(number):
    write_sky(number, np.where(np.arange(768) == 5, np.nan, 1))


@pytest.fixture
def _files():
    for number in range(len(SKIES)):
        write_sky(number)


def study(maps):
    return dsp.monte_carlo(dsp.power_spectrum, maps)


JOBS = {
    "save": lambda out: dsp.save(dsp.analyze(dsp.open_map("sky*.fits")), out),
    "experiment": lambda out: dsp.save(study(dsp.open_map("sky*.fits")), out),
    "command": "regularize sky*.fits {} --lam 0.1",
    "study": "study isotropy sky*.fits {} --lam 0.1",
}


def finish(job, out):
    return succeed(job.format(out)) if isinstance(job, str) else job(out)


def refused(job, capsys):
    if isinstance(job, str):
        return refusal(job.format("out.zarr --threads 1"), capsys)
    with dask.config.set(num_workers=1), pytest.raises(dsp.DasksparseError) as error:
        job("out.zarr")
    return str(error.value)


def recorded():
    """The realizations of the nodes on record."""
    spans = (path.name.split("-") for path in Path("out.zarr.partial").glob("*/checkpoints/*/*-*"))
    return {number for span in spans for number in range(*map(int, span))}


@pytest.mark.usefixtures("_files")
@pytest.mark.parametrize("harm", [truncate, blank])
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_mending_a_refused_file_loses_no_recorded_work(job, harm, capsys):
    harm(21)
    message = refused(job, capsys)
    assert [name for name in NAMES if name in message] == [NAMES[21]], message
    done = recorded()
    assert done or harm is truncate  # Its size shows that before any work is done.
    write_sky(21)
    with calls_of(parts.Work, "leaf") as measured:
        finish(job, "out.zarr")
    spans = (work.batches.span(batch) for work, batch, *_ in measured)
    assert {n for span in spans for n in range(span.start, span.stop)} == set(
        range(len(SKIES))
    ) - done
    finish(job, "whole.zarr")
    assert_same("out.zarr", "whole.zarr", 1e-12)


@pytest.mark.usefixtures("_files")
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_changing_a_file_that_recorded_work_has_read_is_refused(job, capsys):
    blank(21)
    refused(job, capsys)
    write_sky(21)
    write_sky(max(recorded()), 2.0)
    assert "differs in the input's contents" in refused(job, capsys)


MODULE = """
import numpy as np
SCALE = 1.0
def helper(x):
    return x + 0
def mine(x):
    return SCALE * helper(x) * np.loadtxt("gain.txt") - 0
"""
EDITS = {
    "function": ("mine.py", "- 0", "- 1e-9"),
    "helper": ("mine.py", "+ 0", "+ 1e-9"),
    "global": ("mine.py", "1.0", "1.000000001"),
    "data": ("gain.txt", "1", "2"),
}
USES = {
    "map_blocks": lambda skies, f: skies.copy(data=skies.data.map_blocks(f, dtype=float)),
    "apply_ufunc": lambda skies, f: xr.apply_ufunc(f, skies, dask="parallelized"),
    "experiment": lambda skies, f: dsp.monte_carlo({"x": lambda sky: f(sky)[:3]}, skies),
}


def edit(path, old, new):
    Path(path).write_text(Path(path).read_text().replace(old, new))


@pytest.fixture
def save(monkeypatch):
    """Return a function that imports the user's module afresh, and saves a use of it."""
    Path("mine.py").write_text(MODULE)
    Path("gain.txt").write_text("1")
    monkeypatch.syspath_prepend(os.getcwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    dsp.save(dsp.as_map(SKIES, ordering="RING"), "skies.zarr")

    def save(use, out="out.zarr", **how):
        sys.modules.pop("mine", None)
        dsp.save(USES[use](dsp.open_map("skies.zarr"), __import__("mine").mine), out, **how)

    yield save
    sys.modules.pop("mine", None)


@pytest.mark.parametrize("what", EDITS)
@pytest.mark.parametrize("use", USES)
def test_work_of_code_that_was_changed_is_not_resumed(use, what, save):
    """The edits of the code are too slight for a witness to show."""
    interrupt(lambda: save(use), parts.Work, "leaf", 7)
    edit(*EDITS[what])
    with pytest.raises(FileExistsError, match="unfinished job that differs"):
        save(use)
    save(use, overwrite=True)
    save(use, "whole.zarr")
    assert_same("out.zarr", "whole.zarr")


def test_a_changed_data_file_is_noticed_without_parts_too(save):
    def job():
        sky = dsp.as_map(truth.noise_map(16), ordering="RING")
        dsp.save(USES["map_blocks"](sky.chunk(cells=1536), __import__("mine").mine), "out.zarr")

    interrupt(job, os, "link", 2)
    edit(*EDITS["data"])
    with pytest.raises(FileExistsError, match="the values that it gives"):
        job()


def test_a_study_resumes_though_its_witness_has_other_last_digits():
    first = study(dsp.simulate(np.ones(9), nside=8, realizations=32, seed=1))
    interrupt(lambda: dsp.save(first, "out.zarr"), layout.Metadata, "write", 1)
    again = first.assign(witness=first["witness"] * (1 + 1e-15))
    with calls_of(parts.Work, "leaf") as measured:
        dsp.save(again, "out.zarr")
    assert not measured
    np.testing.assert_array_equal(dsp.open_store("out.zarr")["witness"], again["witness"])


@pytest.mark.parametrize("threads", [(1, 8), (8, 1)])
def test_a_few_batches_resume_with_any_number_of_threads(threads):
    def job():
        dsp.save(dsp.simulate(np.ones(9), nside=8, realizations=12, seed=1), "out.zarr")

    with (
        dask.config.set(num_workers=threads[0]),
        calls_of(layout.Metadata, "write", stop_at=1),
        pytest.raises(KeyboardInterrupt),
    ):
        job()
    with dask.config.set(num_workers=threads[1]), calls_of(os, "link") as written:
        job()
    assert not written


def test_without_a_witness_the_work_of_a_users_code_is_done_again(save):
    interrupt(lambda: save("map_blocks"), parts.Work, "leaf", 7)
    for witness in Path("out.zarr.partial").rglob("witness.*"):
        os.truncate(witness, 0)
    edit(*EDITS["data"])
    save("map_blocks")
    np.testing.assert_array_equal(dsp.open_map("out.zarr"), 2 * SKIES)


def test_a_witness_without_work_is_not_held_against_later_work(save):
    interrupt(lambda: save("map_blocks"), parts.Work, "leaf", 1)
    edit(*EDITS["data"])
    interrupt(lambda: save("map_blocks"), parts.Work, "leaf", 7)
    save("map_blocks")
    np.testing.assert_array_equal(dsp.open_map("out.zarr"), 2 * SKIES)


@pytest.mark.parametrize("harm", ["cut", "emptied", "zeroed", "flipped", "lost"])
def test_a_power_cut_may_damage_any_record_block_or_chunk(harm, monkeypatch):
    def job(out="out.zarr"):
        skies = dsp.simulate(np.ones(9), nside=8, realizations=32, seed=1)
        dsp.save(dsp.monte_carlo(lambda batch: {"sky": batch}, skies, keep="sky"), out)

    job("whole.zarr")
    interrupt(job, os, "link", 9)
    kinds = {}
    for path in sorted(Path("out.zarr.partial").glob("run-*/**/*")):
        if path.is_file():
            kinds.setdefault("".join(c for c in str(path) if not c.isdigit()), path)
    assert any("/kept/" in kind for kind in kinds)
    for path in kinds.values():
        raw = path.read_bytes()
        half = len(raw) // 2
        flipped = raw[:half] + bytes([raw[half] ^ 1]) + raw[half + 1 :]
        harmed = {"cut": raw[:half], "emptied": b"", "zeroed": bytes(len(raw)), "flipped": flipped}
        path.unlink() if harm == "lost" else path.write_bytes(harmed[harm])
    job()
    assert dsp.verify("out.zarr") == []
    assert_same("out.zarr", "whole.zarr", 1e-12)


SCRIPT = """
import os, sys, dask, numpy as np, xarray as xr, dasksparse as dsp, mine
from dasksparse.graph import parts

def own(x):
    return mine.mine(x) + ("a" in {"a", "b", "c", "d"})

def leaf(*arguments, real=parts.Work.leaf):
    print("batch", flush=True)
    if next(left, None) is None:
        os._exit(9)
    return real(*arguments)

dsp.model.CHUNK_BYTES = 2 * 768 * 8
parts.Work.leaf, left = leaf, iter(range(int(sys.argv[2])))
dask.config.set(num_workers=int(sys.argv[1]))
skies = dsp.simulate(np.ones(9), nside=8, realizations=32, seed=1)
skies = xr.apply_ufunc(own, skies.copy(data=skies.data.map_blocks(own)), dask="parallelized")
dsp.save(dsp.monte_carlo({"x": lambda sky: own(sky[:3])}, skies), "out.zarr")
"""


@pytest.mark.usefixtures("save")
def test_an_unchanged_script_resumes_with_another_hash_seed_and_more_threads():
    def script(seed, threads, batches):
        env = os.environ | {"PYTHONHASHSEED": seed, "PYTHONPATH": str(TESTS.parent)}
        line = [sys.executable, "-c", SCRIPT, threads, batches]
        return subprocess.run(line, env=env, capture_output=True, text=True)

    assert script("1", "1", "6").returncode == 9
    done = len(recorded())
    resumed = script("2", "2", "1000")
    assert resumed.returncode == 0, resumed.stderr
    assert done
    assert resumed.stdout.count("batch") == 8 - done // 4
