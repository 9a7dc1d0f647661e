"""An export that meets another, or shares its file between hosts."""

import errno
import fcntl
import os
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import truth
from interruptions import interrupt
from processes import snapshot

import dasksparse as dsp
from dasksparse.formats.fits import draft

RAMP = np.arange(3072.0)
SKY = dsp.as_map(RAMP, ordering="RING")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_running_export_is_left_alone():
    def meet_another(block):
        with pytest.raises(dsp.DasksparseError, match="Another job"):
            dsp.export(2 * SKY, "out.fits", overwrite=True)
        return block

    lazy = SKY.chunk().data
    dsp.export(SKY.copy(data=lazy.map_blocks(meet_another, meta=np.empty(0))), "out.fits")
    np.testing.assert_array_equal(hp.read_map("out.fits"), RAMP)


@pytest.mark.parametrize("name", ["notes.txt", "run-1"])
def test_other_files_in_its_way_are_kept(name):
    Path("out.fits.partial").mkdir()
    Path("out.fits.partial", name).touch()
    with pytest.raises(FileExistsError, match="another output"):
        dsp.export(SKY, "out.fits", overwrite=True)
    assert os.listdir("out.fits.partial") == [name]


def test_an_unfinished_store_in_its_way_is_kept():
    interrupt(lambda: dsp.save(SKY, "out.fits"), os, "link", 1)
    before = snapshot(".")
    with pytest.raises(FileExistsError, match="unfinished store"):
        dsp.export(SKY, "out.fits", overwrite=True)
    assert snapshot(".") == before


def test_the_longest_name():
    dsp.export(SKY, name := "é" * 125 + ".fits")
    assert os.listdir() == [name]


@pytest.mark.parametrize("obj", [SKY, truth.random_alm(4)], ids=["map", "alm"])
def test_no_task_writes_before_it_has_the_lock(obj, monkeypatch):
    flock, before = fcntl.flock, []

    def watch(file, operation):
        if str(file.name).endswith("draft"):
            before.append((operation, Path(file.name).read_bytes()[5760:].strip(b"\0")))
        flock(file, operation)

    monkeypatch.setattr(fcntl, "flock", watch)
    dsp.export(obj, "out.fits")
    assert before == [(fcntl.LOCK_EX, b"")]


def test_with_broken_locks_only_one_host_may_write(monkeypatch):
    def broken(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", broken)
    dsp.export(SKY, "out.fits")
    np.testing.assert_array_equal(hp.read_map("out.fits"), RAMP)
    monkeypatch.setattr(draft, "socket", type("Hosts", (), {"gethostname": lambda: "elsewhere"}))
    with pytest.raises(dsp.DasksparseError, match="No locks available"):
        dsp.export(SKY, "other.fits")
    assert os.listdir() == ["out.fits"]
