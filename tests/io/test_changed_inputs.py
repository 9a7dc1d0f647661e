"""An input that changes after it was opened is refused, in every format, and never mixed."""

import gzip
import os
import shutil
from pathlib import Path

import dask
import fsspec
import healpy as hp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dasksparse as dsp
from dasksparse import model
from dasksparse.formats import binary
from dasksparse.formats.netcdf import datasets, foreign

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

OLD = 1 + np.arange(4 * 48.0).reshape(4, 48)
CHANGED = "changed after it was opened"


def dataset(values):
    return xr.Dataset({"map": (("time", "cells"), values)})


def zarr(zarr_format, **encoding):
    options = {"zarr_format": zarr_format, "encoding": {"map": {"chunks": (1, 24), **encoding}}}
    return lambda path, values: dataset(values).to_zarr(path, mode="w", **options)


def gzipped(write):
    def write_and_pack(path, values):
        write(plain := path.removesuffix(".gz"), values)
        Path(path).write_bytes(gzip.compress(Path(plain).read_bytes()))

    return write_and_pack


WRITERS = {
    "a.fits": lambda path, values: hp.write_map(path, values[0], dtype="f8", overwrite=True),
    "a.npy": np.save,
    "classic.nc": lambda path, values: dataset(values).to_netcdf(path, engine="scipy"),
    "hdf5.nc": lambda path, values: dataset(values).to_netcdf(path, engine="h5netcdf"),
    "v2.zarr": zarr(2),
    "v3.zarr": zarr(3),
    "shards.zarr": zarr(3, shards=(2, 48)),
}
WRITERS |= {f"{name}.gz": gzipped(WRITERS[name]) for name in ("a.fits", "a.npy", "classic.nc")}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(model, "CHUNK_BYTES", 8 * 48)
    with dask.config.set(scheduler="sync"):
        yield


def written(name):
    """Write the old values, and date them so that any clock tells them from new ones."""
    WRITERS[name](name, OLD)
    for path in (Path(name), *Path(name).rglob("*")):
        os.utime(path, (1e9, 1e9))
    return name


def rewrite(name, values=-OLD, move=shutil.copyfile):
    if name.endswith(".zarr"):
        WRITERS[name](name, values)
    else:
        WRITERS[name](f"new-{name}", values)
        move(f"new-{name}", name)


def opened(name):
    return dsp.open_map(name, ordering="RING")


@pytest.mark.parametrize("move", [shutil.copyfile, os.replace])
@pytest.mark.parametrize("name", WRITERS)
def test_an_input_changed_between_reads_is_refused_until_it_is_opened_again(name, move):
    maps = opened(written(name))
    old = maps.values
    rewrite(name, move=move)
    with pytest.raises(dsp.DasksparseError, match=f"{name} {CHANGED}"):
        maps.compute()
    assert opened(name).data.name != maps.data.name
    assert_array_equal(opened(name), -old)


def test_an_hdf5_file_with_another_layout_is_read_afresh():
    maps = opened(written("hdf5.nc"))
    assert_array_equal(maps, OLD)
    rewrite("hdf5.nc", longer := np.tile(-OLD, (2, 4)))
    assert_array_equal(opened("hdf5.nc"), longer)


@pytest.mark.parametrize("name", WRITERS)
def test_an_input_changed_during_its_last_read_is_refused(name, monkeypatch):
    monkeypatch.setattr(model, "CHUNK_BYTES", 2**20)
    maps = opened(written(name))
    maps = maps if maps.ndim == 1 else maps[-1]
    owner, step = (binary, "_fill") if name.startswith("a.") else (foreign._Guarded, "_read")
    read = getattr(owner, step)
    monkeypatch.setattr(owner, step, lambda *given: (rewrite(name), read(*given))[1])
    with pytest.raises(dsp.DasksparseError, match=CHANGED):
        maps.compute()


@pytest.mark.parametrize("name", ["a.fits", "a.npy", "classic.nc"])
def test_a_file_emptied_during_a_read_is_called_changed_and_kills_no_process(name, monkeypatch):
    maps, fill = opened(written(name)), binary._fill
    monkeypatch.setattr(binary, "_fill", lambda *given: (os.truncate(name, 0), fill(*given))[1])
    with pytest.raises(dsp.DasksparseError, match=CHANGED):
        maps.compute()


@pytest.mark.parametrize("name", ["classic.nc", "hdf5.nc", "v2.zarr", "v3.zarr"])
def test_new_data_do_not_get_the_old_description(name, monkeypatch):
    find = datasets.find_cells
    monkeypatch.setattr(datasets, "find_cells", lambda *given: (rewrite(name), find(*given))[1])
    with pytest.raises(dsp.DasksparseError, match=CHANGED):
        opened(written(name))


@pytest.mark.parametrize("path", ["v3.zarr", "memory://changed-inputs/v3.zarr"])
def test_a_chunk_that_goes_or_comes_is_not_taken_for_the_fill_value(path):
    WRITERS["v3.zarr"](path, OLD)
    storage, chunk = fsspec.url_to_fs(f"{path}/map/c/3/1")
    whole, content = opened(path), storage.cat_file(chunk)
    assert_array_equal(whole, OLD)
    storage.rm(chunk)
    assert_array_equal(whole[:3], OLD[:3])
    with pytest.raises(dsp.DasksparseError, match=CHANGED):
        whole.compute()
    holed = opened(path)
    assert int(holed.isnull().sum().compute()) == 24
    storage.pipe_file(chunk, content)
    with pytest.raises(dsp.DasksparseError, match=CHANGED):
        holed.compute()


@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("slab", [16, 2**22])
def test_classic_netcdf_is_read_as_scipy_reads_it(unlimited, slab, monkeypatch):
    monkeypatch.setattr(binary, "SLAB_BYTES", slab)
    cube = np.random.default_rng(0).normal(size=(3, 12, 5))
    dims = ("time", "cells", "level")
    source = xr.Dataset(
        {"a": (dims, cube), "b": (dims, cube.astype("f4")), "packed": (dims, cube), "crs": 7},
        {"time": np.arange(3).astype("M8[D]"), "level": list("vwxyz")},
    )
    packing = {"packed": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}}
    source.to_netcdf("a.nc", engine="scipy", unlimited_dims=unlimited, encoding=packing)
    theirs = xr.load_dataset("a.nc", engine="scipy")
    with foreign.open_foreign("a.nc", "netcdf") as ours:
        for name, variable in theirs.variables.items():
            assert_array_equal(ours[name], variable)
        for window in np.s_[1], np.s_[::-1, 2:9:3, -1], np.s_[:, :0], np.s_[[2, 0], 5]:
            assert_array_equal(ours["b"].variable[window], theirs["b"].variable[window])
