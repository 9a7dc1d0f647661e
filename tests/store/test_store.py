"""Stores: what plain xarray reads, what damage does, and what a job may replace."""

import errno
import fcntl
import json
import os
import shutil
from pathlib import Path

import dask
import dask.array as da
import google_crc32c
import numpy as np
import pytest
import truth
import xarray as xr
import zarr
from interruptions import STALLS, save_with_a_stalled_writer
from processes import refusal, snapshot, succeed, write_spectrum

import dasksparse as dsp
from dasksparse.store.job import StoreJob

pytestmark = pytest.mark.quick

SMALL = xr.Dataset({"x": ("n", [1.0, 2.0])})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def edit_json(path, change):
    content = json.loads(Path(path).read_text())
    change(content)
    Path(path).write_text(json.dumps(content))


def assorted():
    return xr.Dataset(
        {
            "floats": (("name", "time"), [[np.nan, 0.0, -np.inf], [1e-300, 0.0, 2.0]]),
            "all_nan": ("time", np.full(3, np.nan, np.float32)),
            "zeros": ("time", np.zeros(3)),
            "complex": ("name", [1j, np.nan]),
            "big_endian": ("name", np.array([1.5, 2], ">f8")),
            "counts": ("time", np.array([0, 2**63, 7], np.uint64), {"units": "counts"}),
            "seconds": ("time", [1.0, 2.0, 3.5], {"units": "seconds"}),
            "flags": ("name", [True, False]),
            "scalar": ((), 2.5),
            "zero": ((), 0),
            "empty": ("none", np.zeros(0)),
            "words": ("time", ["", "ℓ", "=1+1"]),
        },
        {
            "name": ["T", "µK²"],
            "time": np.array(["2020-01-01", "2021-06-01T12:00:00.5", "2030-01-01"], "M8[ns]"),
            "good": [False, True],
            "masked": ("name", [False, False]),
            "label": "one",
            "when": np.datetime64("2020-01-01", "ns"),
            "wait": ("name", np.array([1, 2], "m8[ns]")),
        },
        {"note": "µ", "number": np.float32(0.5)},
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("opener", [xr.open_zarr, dsp.open_store])
@pytest.mark.lowest
def test_everything_comes_back_as_it_was(opener, lazy):
    dsp.save(assorted().chunk(time=2) if lazy else assorted(), "a.zarr")
    found = opener("a.zarr").compute()
    xr.testing.assert_equal(found, assorted())
    for name, variable in assorted().variables.items():
        assert found[name].attrs == variable.attrs
        if variable.dtype.kind != "U":
            assert found[name].dtype == variable.dtype.newbyteorder("=")
    assert (found.note, found.number, found.dasksparse_format) == ("µ", 0.5, 1)
    assert dsp.verify("a.zarr") == []
    dsp.save(opener("a.zarr"), "b.zarr")
    xr.testing.assert_equal(opener("b.zarr").compute(), assorted())


@pytest.mark.parametrize("name", ["a b/µ.zarr", "a[1]*.zarr", "a::b.zarr", "a?b#c%20.zarr"])
def test_any_file_name_will_do(name):
    for each in ("a1.zarr", name, name):
        dsp.save(SMALL, each, overwrite=True)
    assert dsp.verify("a1.zarr") == dsp.verify(name) == []
    xr.testing.assert_equal(dsp.open_store(name).compute(), SMALL)


@pytest.mark.parametrize(
    "attrs", [{"scale_factor": 2.0}, {"missing_value": 1.0}, {"units": "days since 2000-01-01"}]
)
def test_values_are_not_reinterpreted_by_their_attributes(attrs):
    dataset = xr.Dataset({"x": ("n", [1.0, 2.0], attrs)})
    dsp.save(dataset, "a.zarr")
    xr.testing.assert_identical(dsp.open_store("a.zarr").x.compute(), dataset.x)


def test_a_store_shrinks_with_sparsity():
    alm, sizes = truth.random_alm(700), []
    for sparsity in (0.0, 0.75):
        fit = dsp.regularize(alm, sparsity=sparsity)
        dsp.save(fit, "fit.zarr", overwrite=True)
        np.testing.assert_array_equal(xr.open_zarr("fit.zarr").alm, fit.alm)
        sizes.append(sum(p.stat().st_size for p in Path("fit.zarr").rglob("*") if p.is_file()))
    assert sizes[0] < 1.1 * 16 * 701 * 702 / 2
    assert sizes[1] < 0.3 * sizes[0]


@pytest.fixture
def store():
    """Coefficients in the three tiles alm/c/0/0, 1/0 and 1/1, and a coordinate of strings."""
    dsp.save(truth.random_alm(700).assign_coords(label="sky"), "a.zarr")
    return Path("a.zarr")


def test_the_manifest_is_as_the_format_specifies(store):
    manifest = zarr.open_group(store / "_manifest", mode="r")
    assert manifest.attrs["streamed"] == {"alm": 4}
    tiles = [store / "alm/c" / tile for tile in ("0/0", "0/1", "1/0", "1/1")]
    sums = [google_crc32c.value(p.read_bytes()[:-4]) if p.exists() else -1 for p in tiles]
    assert manifest["checksums"][:].tolist() == [0, *sums]
    assert sums[1] == -1
    assert set(manifest.attrs["objects"]) == {"ell/c/0", "m/c/0", "label/c"}


def flip(path):
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2] ^= 1
    path.write_bytes(raw)


DAMAGE = {
    "flipped": (flip, "corrupt"),
    "truncated": (lambda path: os.truncate(path, path.stat().st_size - 5), "truncated"),
    "emptied": (lambda path: os.truncate(path, 0), "truncated"),
    "zeroed": (lambda path: path.write_bytes(bytes(path.stat().st_size)), "corrupt"),
    "missing": (os.remove, "missing"),
    "swapped": (lambda path: shutil.copy("a.zarr/alm/c/0/0", path), "not the one"),
}


@pytest.mark.parametrize("key", ["alm/c/1/0", "ell/c/0", "label/c", "_manifest/checksums/c/0"])
@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_an_error_and_verify_names_it(store, key, kind):
    harm, word = DAMAGE[kind]
    harm(store / key)
    with pytest.raises(dsp.DasksparseError, match=f"{key} is .*{word}"):
        dsp.open_alm(store).compute()
    (line,) = dsp.verify(store)
    assert line.startswith(f"{key}: ")
    assert word in line


@pytest.mark.parametrize("kind", ["flipped", "truncated", "emptied"])
def test_plain_xarray_notices_corruption_too(store, kind):
    DAMAGE[kind][0](store / "alm/c/1/0")
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(store).compute()


@pytest.mark.lowest
def test_verify_lists_all_the_damage(store, capsys):
    succeed("verify a.zarr")
    (store / "alm/c/1/1").rename(store / "alm/c/0/1")
    (store / "m/zarr.json").unlink()
    edit_json(store / "alm/zarr.json", lambda node: node["attributes"].update(units="K"))
    named = [line.partition(":")[0] for line in dsp.verify(store)]
    assert named == ["alm/c/0/1", "alm/c/1/1", "alm/zarr.json", "m/zarr.json"]
    assert "in 4 of its objects" in refusal("verify a.zarr", capsys)
    assert "alm/c/1/1 is missing" in refusal("regularize a.zarr b.zarr --lam 1", capsys)


def described(root):
    return root["consolidated_metadata"]["metadata"]


@pytest.mark.parametrize(
    "change",
    [
        lambda root: described(root)["alm"].update(data_type="complex64"),
        lambda root: described(root)["alm"].update(dimension_names=["m", "ell"]),
        lambda root: described(root)["ell"].update(shape=[700]),
        lambda root: described(root).pop("label"),
        lambda root: root.pop("consolidated_metadata"),
    ],
)
def test_changed_metadata_is_never_misread(store, change):
    edit_json(store / "zarr.json", change)
    for call in (dsp.open_store, dsp.verify):
        with pytest.raises(dsp.DasksparseError, match="does not match its manifest"):
            call(store)


def test_attributes_may_be_edited_with_zarr(store):
    zarr.open_array(store / "alm").attrs["units"] = "K"
    with pytest.warns(UserWarning, match="Consolidated"):
        zarr.consolidate_metadata(store)
    assert dsp.open_alm(store).units == "K"
    assert dsp.verify(store) == []


@pytest.mark.parametrize("harm", [os.remove, lambda path: os.truncate(path, 100)])
def test_a_store_without_its_root_is_refused_and_can_be_replaced(store, harm):
    harm(store / "zarr.json")
    with pytest.raises(dsp.DasksparseError, match=r"zarr\.json is missing or corrupt"):
        dsp.open_alm(store)
    dsp.save(SMALL, store, overwrite=True)


def test_a_newer_format_is_refused(store, capsys):
    edit_json(store / "zarr.json", lambda root: root["attributes"].update(dasksparse_format=2))
    for line in ("info a.zarr", "verify a.zarr", "regularize a.zarr b.zarr --lam 1"):
        assert "has store format 2" in refusal(line, capsys)
    assert os.listdir() == ["a.zarr"]


def touch(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("precious")


def store_with(path):
    dsp.save(SMALL, "out")
    touch(f"out/{path}")


def copy_by_xarray():
    dsp.save(SMALL, "ours")
    xr.open_zarr("ours").to_zarr("out", consolidated=False)


FOREIGN = {
    "a file": lambda: touch("out"),
    "a directory": lambda: touch("out/thesis.tex"),
    "a link to one": lambda: (touch("real/thesis.tex"), os.symlink("real", "out")),
    "a copy by xarray": copy_by_xarray,
    "a file in a store": lambda: store_with("notes.txt"),
    "a file deep in a store": lambda: store_with("x/c/notes.txt"),
    "a store in a store": lambda: (dsp.save(SMALL, "out"), dsp.save(SMALL, "out/inner")),
    "a file as workspace": lambda: touch("out.partial"),
    "a look-alike workspace": lambda: (touch("out.partial/lock"), touch("out.partial/run-7/a")),
    "an old in a workspace": lambda: (touch("out.partial/lock"), touch("out.partial/old/a")),
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_overwrite_never_deletes_foreign_data(kind):
    FOREIGN[kind]()
    before = snapshot("."), os.listdir()
    with pytest.raises(FileExistsError):
        dsp.save(SMALL, "out", overwrite=True)
    assert (snapshot("."), os.listdir()) == before


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("regularize a.zarr a.zarr --lam 1 --overwrite", "replace the input"),
        ("regularize link a.zarr/ --lam 1 --overwrite", "replace the input"),
        ("regularize a.zarr link --lam 1 --overwrite", "replace the input"),
        ("regularize a.zarr a.zarr/alm --lam 1 --overwrite", "inside the input"),
        ("simulate cl.txt . --overwrite", "replace the input"),
        ("simulate cl.txt a.zarr", "--overwrite"),
        ("simulate cl.txt a.zarr --overwrite --lmax 99", "99"),
        ("simulate cl.txt new/folder/b.zarr --lmax 99", "99"),
        ("simulate cl.txt b.zarr --memory 100MB", "needs"),
        ("regularize a.zarr cl.txt/b.zarr --lam 1", "Cannot write"),
        ("regularize blank.zarr b.zarr --lam 1", "blank"),
        ("simulate cl.txt nonsense://bucket/b.zarr", "Cannot reach"),
    ],
)
def test_a_refusal_changes_nothing(line, words, capsys):
    write_spectrum("cl.txt", 8)
    dsp.save(truth.random_alm(4), "a.zarr")
    dsp.save(dsp.as_map(np.full(48, np.nan), ordering="RING"), "blank.zarr")
    os.symlink("a.zarr", "link")
    before = snapshot("."), os.listdir()
    assert words in refusal(line, capsys)
    assert (snapshot("."), os.listdir()) == before


def test_save_does_not_replace_what_it_reads(store):
    before = snapshot(".")
    with pytest.raises(FileExistsError, match="replace the input"):
        dsp.save(dsp.regularize(dsp.open_alm(store), lam=1), store, overwrite=True)
    assert snapshot(".") == before


def fail_on_first_row(block, block_id=None):
    if block_id[0] == 0 and os.path.exists("broken"):
        raise OSError("the input went away")
    return block


def test_save_resumes_the_same_object_and_no_other():
    def dataset(value):
        ones = da.full((4, 2**20), value, chunks=(1, -1))
        return xr.Dataset({"x": (("a", "b"), ones.map_blocks(fail_on_first_row, dtype=float))})

    touch("broken")
    with dask.config.set(scheduler="sync"), pytest.raises(OSError, match="went away"):
        dsp.save(dataset(1.0), "a.zarr")
    os.remove("broken")
    (partial,) = Path("a.zarr.partial").glob("*/store")
    written = snapshot(partial)
    with pytest.raises(FileExistsError, match="unfinished job"):
        dsp.save(dataset(2.0), "a.zarr")
    dsp.save(dataset(1.0), "a.zarr")
    assert written
    assert written.items() <= snapshot("a.zarr").items()
    assert (xr.open_zarr("a.zarr").x == 1).all()


def test_a_file_system_without_locks_gets_a_lease(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "no locks")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with StoreJob("a.zarr", {}), pytest.raises(dsp.DasksparseError, match="Another job"):
        dsp.save(SMALL, "a.zarr", overwrite=True)
    dsp.save(SMALL, "a.zarr")
    assert os.listdir() == ["a.zarr"]


@STALLS
def test_a_writer_that_wakes_late_does_no_harm(stalls_in, wakes, monkeypatch):
    save_with_a_stalled_writer("a.zarr", monkeypatch, stalls_in, wakes)
    assert dsp.verify("a.zarr") == []
    assert os.listdir() == ["a.zarr"]


def test_a_failed_swap_puts_the_old_store_back(monkeypatch):
    def rename(source, target, real=os.rename):
        if str(source).endswith("/store"):
            raise OSError(errno.EIO, "Input/output error")
        real(source, target)

    dsp.save(SMALL, "a.zarr")
    before = snapshot("a.zarr")
    with monkeypatch.context() as patch:
        patch.setattr(os, "rename", rename)
        with pytest.raises(OSError, match="Input/output"):
            dsp.save(2 * SMALL, "a.zarr", overwrite=True)
    assert snapshot("a.zarr") == before


def test_a_commands_store_is_trusted_until_its_values_change(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dsp.save(dsp.simulate(np.ones(5), seed=1).isel(realization=0, drop=True), "alm.zarr")
    succeed("spectrum alm.zarr dl.zarr --kind dl")
    made = dsp.open_store("dl.zarr")
    with pytest.raises(dsp.DasksparseError, match="is D_ℓ"):
        dsp.simulate(made["dl"])
    dsp.save(made, "copy.zarr")
    dsp.save(made / 2, "changed.zarr")
    assert dsp.open_store("copy.zarr").attrs["command"] == "spectrum"
    assert "command" not in dsp.open_store("changed.zarr").attrs


@pytest.mark.parametrize("name", ["a::b", "a#b", "a%20b", "a b"])
def test_a_name_that_can_be_saved_can_be_opened_and_leaves_its_neighbours(name, tmp_path):
    sky = dsp.simulate(np.ones(5), seed=1)
    for folder in (f"memory://bucket/{tmp_path.name}", tmp_path):
        dsp.save(2 * sky, f"{folder}/a1.zarr")
        for _ in range(2):
            dsp.save(sky, f"{folder}/{name}.zarr", overwrite=True)
        store = dsp.open_store(f"{folder}/{name}.zarr")
        np.testing.assert_array_equal(store.alm, sky)
        assert store.attrs["numpy_version"] == np.__version__
        assert dsp.verify(f"{folder}/a1.zarr") == []
