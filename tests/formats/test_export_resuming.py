"""FITS and CSV exports that were killed go on from what they have recorded."""

import os
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np
import pandas as pd
import pytest
import truth
from interruptions import calls_of, command, interrupt
from processes import kill, refusal, snapshot, succeed

import dasksparse as dsp
from dasksparse import model
from dasksparse.formats.fits import rows
from dasksparse.graph import parts
from dasksparse.jobs.job import Job

MANY, LARGE = truth.noise_map(8, lead=(16,)), truth.noise_map(32)


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    """A chunk holds one of the many maps, or a twelfth of the large one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(model, "CHUNK_BYTES", MANY[0].nbytes)
    dsp.save(dsp.as_map(MANY, ordering="RING"), "many.zarr")
    dsp.save(dsp.as_map(LARGE, ordering="RING"), "large.zarr")


def exporting(front, source, output):
    if front == "command":
        return command(f"export {source} {output}")
    return lambda: dsp.export(dsp.open_map(source), output)


def assert_many(suffix="", pixels=MANY):
    names = [f"{number:02}.fits{suffix}" for number in range(len(pixels))]
    assert sorted(os.listdir("out")) == names
    np.testing.assert_array_equal([hp.read_map(f"out/{name}") for name in names], pixels)


FRONTS = pytest.mark.parametrize("front", ["python", "command"])
EACH = "out/{realization:02}.fits"


@FRONTS
def test_many_files(front):
    job = exporting(front, "many.zarr", EACH)
    interrupt(job, rows._Rows, "write", 13)
    assert not list(Path("out").glob("*.fits"))
    with calls_of(rows._Rows, "write") as written:
        job()
    assert len(written) == 4
    assert_many()


@FRONTS
def test_one_large_file_of_which_a_power_cut_lost_some(front):
    job = exporting(front, "large.zarr", "out.fits")
    interrupt(job, rows._Rows, "write", 9)
    (draft,) = Path("out.fits.partial").rglob("*.draft")
    os.truncate(draft, draft.stat().st_size - 8)
    with calls_of(rows._Rows, "write") as written:
        job()
    assert len(written) == 4 + 1
    np.testing.assert_array_equal(hp.read_map("out.fits"), LARGE)
    assert not os.path.exists("out.fits.partial")


@FRONTS
def test_a_table_of_spectra(front):
    job = command("spectrum many.zarr out.csv")
    if front == "python":
        job = lambda: dsp.export(dsp.power_spectrum(dsp.open_map("many.zarr")), "out.csv")  # noqa: E731
    interrupt(job, parts.Work, "leaf", 13)
    with calls_of(parts.Work, "leaf") as measured:
        job()
    assert len(measured) == 8  # The second of two groups.
    spectra = pd.read_csv("out.csv").iloc[:, -1].to_numpy().reshape(16, -1)
    truth.assert_close(spectra, [hp.anafast(sky, lmax=16) for sky in MANY])
    assert not os.path.exists("out.csv.partial")


@FRONTS
@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_a_kill_while_the_files_get_their_names(front, suffix):
    job = exporting(front, "many.zarr", EACH + suffix)
    interrupt(job, os, "replace", 6, only=lambda _, to: ".partial" not in str(to))
    with calls_of(rows._Rows, "write") as written:
        job()
    assert not written
    assert_many(suffix)


@pytest.mark.parametrize("line", ["export large.zarr out.fits.gz", "spectrum many.zarr out.csv"])
def test_a_kill_after_the_last_name(line):
    interrupt(command(line), Job, "_leave", 1)
    succeed(line)
    assert sorted(os.listdir()) == ["large.zarr", "many.zarr", line.split()[-1]]


@pytest.mark.parametrize("line", ["export large.zarr out.fits", "spectrum large.zarr out.csv"])
def test_a_real_kill_leaves_nothing_behind_once_resumed(line):
    kill(line, r"to .*/out\.(fits|csv)$")
    succeed(line)
    assert sorted(os.listdir()) == ["large.zarr", "many.zarr", line.split()[-1]]


@pytest.mark.parametrize("naming", [False, True], ids=["writing", "naming"])
def test_another_job_is_refused_or_starts_afresh(naming, capsys):
    job = exporting("command" if naming else "python", "many.zarr", EACH)
    if naming:
        interrupt(job, os, "replace", 6, only=lambda _, to: ".partial" not in str(to))
        assert "differs in --dtype" in refusal(f"export many.zarr {EACH} --dtype float32", capsys)
    else:
        interrupt(job, rows._Rows, "write", 13)
    other, before = partial(dsp.export, 2 * dsp.open_map("many.zarr"), EACH), snapshot("out")
    with pytest.raises(FileExistsError, match=r"unfinished job.*overwrite=True"):
        other()
    assert snapshot("out") == before
    other(overwrite=True)
    assert_many(pixels=2 * MANY)


@pytest.mark.parametrize("source", ["many.zarr", "large.zarr"])
def test_complete_files_are_not_named_once_a_function_gives_other_values(source):
    def job():
        maps = dsp.open_map(source)
        scaled = maps.data.map_blocks(lambda block: block * np.loadtxt("gain.txt"), dtype=float)
        dsp.export(maps.copy(data=scaled), EACH if maps.ndim > 1 else "out.fits")

    Path("gain.txt").write_text("1")
    interrupt(job, os, "replace", 1, only=lambda _, to: ".partial" not in str(to))
    Path("gain.txt").write_text("2")
    with pytest.raises(FileExistsError, match="the values that it gives"):
        job()
    Path("gain.txt").write_text("1")
    job()


def test_another_table_is_refused_or_starts_afresh(capsys):
    interrupt(command("spectrum many.zarr out.csv"), parts.Work, "leaf", 13)
    assert "differs in --lmax" in refusal("spectrum many.zarr out.csv --lmax 4", capsys)
    succeed("spectrum many.zarr out.csv --lmax 4 --overwrite")
    assert len(pd.read_csv("out.csv")) == 16 * 5
