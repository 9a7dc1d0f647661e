import gzip
import tracemalloc

import dask
import dask.array as da
import healpy as hp
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from distributed import Client
from fits_files import never
from numpy.testing import assert_array_equal

from dasksparse import model
from dasksparse.errors import DasksparseError, OutputExistsError
from dasksparse.io.alms import open_alm
from dasksparse.io.arrays import as_map, from_healpy
from dasksparse.io.exports import export
from dasksparse.io.maps import open_map

pytestmark = pytest.mark.quick

RAMP = np.arange(3072.0)
ELL, M = hp.Alm.getlm(12)
PACKED = ELL + 1 + 1j * M


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out.fits"


@pytest.fixture(params=["one chunk", "many chunks"])
def _chunks(request, monkeypatch):
    if request.param == "many chunks":
        monkeypatch.setattr(model, "CHUNK_BYTES", 8 * 700)
        monkeypatch.setattr(model, "_MAX_TILE", 5)


def header(path, hdu=1):
    """A header, from a file that astropy finds to be standard."""
    assert path.stat().st_size % 2880 == 0
    with fits.open(path) as hdus:
        hdus.verify("exception")
        return hdus[hdu].header


@pytest.mark.usefixtures("_chunks")
@pytest.mark.parametrize(
    ("nside", "ordering"), [(1, "RING"), (10, "RING"), (16, "RING"), (16, "NESTED")]
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_healpy_reads_a_map(path, nside, ordering, dtype):
    values = np.where(RAMP == 3, np.nan, RAMP / 3)[: 12 * nside**2].astype(dtype)
    export(as_map(values, ordering=ordering, units="uK", frame="C"), path)
    back = hp.read_map(path, nest=ordering == "NESTED", dtype=None)
    assert_array_equal(back, np.nan_to_num(values, nan=hp.UNSEEN))
    assert back.dtype.str[1:] == dtype
    cards = {
        "PIXTYPE": "HEALPIX",
        "ORDERING": ordering,
        "NSIDE": nside,
        "COORDSYS": "C",
        "TUNIT1": "uK",
    }
    assert {name: header(path)[name] for name in cards} == cards
    assert_array_equal(open_map(path), values)
    assert np.isnan(values[3])


@pytest.mark.usefixtures("_chunks")
def test_fields_are_columns(path):
    values = np.add.outer([0, 0.25, 0.5], RAMP)
    sky = as_map(values, ordering="RING", dims="field")
    export(sky.T, path, dtype="float32")
    assert_array_equal(hp.read_map(path, None), values)
    assert [header(path)[k] for k in ("POLCCONV", "POLAR", "TFORM3")] == ["COSMO", True, "1024E"]
    xr.testing.assert_equal(open_map(path, column="IQU"), sky)
    export(sky.sel(field="U"), path, overwrite=True)
    assert open_map(path).field == "U"
    export(
        as_map([RAMP + i for i in range(9)], ordering="RING", dims="field"), path, overwrite=True
    )
    assert_array_equal(hp.read_map(path, None), np.add.outer(range(9), RAMP))


@pytest.mark.usefixtures("_chunks")
@pytest.mark.parametrize("dtype", [None, "float32"])
def test_healpy_reads_coefficients(path, dtype):
    packed = np.multiply.outer([1, 2, 3], PACKED)
    alm = from_healpy(packed, dims="field", units="K", frame="ecliptic")
    export(alm.to_dataset(), path, dtype=dtype)
    assert_array_equal(hp.read_alm(path, (1, 2, 3)), packed)
    assert [header(path, 3)[k] for k in ("MAX-LPOL", "MAX-MPOL", "TFORM2")] == [
        12,
        12,
        "1E" if dtype else "1D",
    ]
    back = open_alm(path, hdu="TEB")
    xr.testing.assert_equal(back, alm)
    assert (back.units, back.frame) == ("K", "ecliptic")


def test_a_selection_of_degrees(path):
    export(from_healpy(PACKED).sel(ell=12), path)
    assert_array_equal(hp.read_alm(path), np.where(ELL == 12, PACKED, 0))


def test_gzip(tmp_path):
    export(as_map(RAMP, ordering="RING"), tmp_path / "a.fits.gz")
    assert gzip.decompress((tmp_path / "a.fits.gz").read_bytes()).startswith(b"SIMPLE")
    assert_array_equal(hp.read_map(tmp_path / "a.fits.gz"), RAMP)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    ("text", "stored"),
    [
        ("µK²", "uK^2"),
        ("a'\nEND", "a'?END"),
        ("é" * 200, "e" * 68),
        ("'" * 99, "'" * 34),
        ("x&", "x"),
    ],
)
def test_text_stays_on_its_card(path, text, stored):
    export(as_map(RAMP, ordering="RING").assign_attrs(units=text).assign_coords(field=text), path)
    assert (header(path)["TUNIT1"], header(path)["TTYPE1"]) == (stored, stored)
    assert_array_equal(open_map(path), RAMP)


def test_an_existing_file_is_kept_unless_it_is_replaced_whole(path):
    def fail(block):
        raise RuntimeError("interrupted")

    path.write_text("precious")
    sky = as_map(da.from_array(RAMP).map_blocks(fail, meta=RAMP[:0]), ordering="RING")
    with pytest.raises(OutputExistsError, match="overwrite=True"), dask.config.set(scheduler=never):
        export(sky, path)
    with pytest.raises(RuntimeError, match="interrupted"):
        export(sky, path, overwrite=True)
    assert [file.read_text() for file in path.parent.iterdir()] == ["precious"]


def test_a_file_can_replace_its_own_input(path):
    export(as_map(RAMP, ordering="RING"), path)
    sky = open_map(path)
    export(sky.copy(data=2 * sky.data), path, overwrite=True)
    assert_array_equal(hp.read_map(path), 2 * RAMP)


def sky_of(values, **options):
    return as_map(values, ordering="RING", **options)


@pytest.mark.parametrize(
    ("obj", "options", "message"),
    [
        (sky_of([RAMP, RAMP]), {}, r"'realization'.*isel\(realization=0\)"),
        (xr.Dataset({"map": sky_of(RAMP), "alm": from_healpy(PACKED)}), {}, "pick one of map, alm"),
        (RAMP, {}, "a map or coefficients"),
        (sky_of(RAMP), {"dtype": "int16"}, "float32 or float64"),
        (sky_of(1e300 * RAMP), {"dtype": "float32"}, "too large for float32"),
        (sky_of([RAMP] * 2, dims="field").assign_coords(field=["a", "A"]), {}, "distinct names"),
        (from_healpy(PACKED) * np.nan, {}, r"nan.*\(0, 0\)"),
        (from_healpy(PACKED) * 1j, {}, "m = 0"),
    ],
)
def test_refusals_leave_nothing(path, obj, options, message):
    with pytest.raises(DasksparseError, match=message):
        export(obj, path, **options)
    assert not list(path.parent.iterdir())


def test_bad_destinations(path):
    path.touch()
    for target, message in (
        (path / "a.fits", "Cannot write"),
        (path.parent, "not a regular file"),
        ("memory://a", "local"),
    ):
        with pytest.raises(DasksparseError, match=message):
            export(sky_of(RAMP), target, overwrite=True)


@pytest.mark.parametrize("kind", ["map", "alm"])
def test_the_input_graph_runs_once(path, monkeypatch, kind):
    monkeypatch.setattr(model, "CHUNK_BYTES", 8 * 700)
    monkeypatch.setattr(model, "_MAX_TILE", 5)
    calls, values = [], np.array([RAMP if kind == "map" else PACKED] * 3)
    source = da.from_delayed(
        dask.delayed(lambda: calls.append(1) or values)(), values.shape, values.dtype
    )
    export((sky_of if kind == "map" else from_healpy)(source, dims="field"), path)
    assert calls == [1]


def test_a_large_map_streams(path):
    sky = sky_of(da.arange(12 * 1024**2, chunks=2**20, dtype="f8"))
    export(sky_of(RAMP), path)  # Imports are not part of the measure.
    tracemalloc.start()
    with dask.config.set(scheduler="sync"):
        export(sky, path, overwrite=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sky.nbytes / 3
    assert_array_equal(hp.read_map(path), np.arange(sky.size))


def test_worker_processes_read_and_write(tmp_path):
    values = np.arange(12 * 512**2, dtype="f4")
    hp.write_map(tmp_path / "map.fits", values)
    hp.write_alm(str(tmp_path / "alm.fits"), PACKED)
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ):
        export(open_map(tmp_path / "map.fits"), tmp_path / "map2.fits")
        export(open_alm(tmp_path / "alm.fits"), tmp_path / "alm2.fits")
    assert_array_equal(hp.read_map(tmp_path / "map2.fits"), values)
    assert_array_equal(hp.read_alm(tmp_path / "alm2.fits"), PACKED)
