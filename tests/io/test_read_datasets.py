import pickle

import dask
import numpy as np
import pytest
import xarray as xr
import xdggs
import zarr
from fits_files import never, write_map
from numpy.testing import assert_allclose, assert_array_equal

from dasksparse import model
from dasksparse.errors import DasksparseError, MissingInputError
from dasksparse.formats.netcdf import grids
from dasksparse.io.alms import open_alm
from dasksparse.io.arrays import as_map, from_healpy
from dasksparse.io.kinds import input_kind
from dasksparse.io.maps import open_map
from dasksparse.store.writer import save

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

RAMP = np.arange(192.0)
XDGGS = {"grid_name": "healpix", "level": 2, "indexing_scheme": "nested"}


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(model, "CHUNK_BYTES", 8 * 50)


@pytest.fixture(params=["zarr3", "zarr2", "netcdf4", "netcdf3"])
def stored(request, tmp_path):
    def store(dataset, **options):
        path = tmp_path / "foreign"
        if request.param.startswith("zarr"):
            dataset.to_zarr(path, mode="w", zarr_format=int(request.param[-1]), **options)
        else:
            dataset.to_netcdf(
                path, engine="scipy" if "3" in request.param else "h5netcdf", **options
            )
        return path

    return store


def dggs(values=RAMP, ids=RAMP, **attrs):
    coords = {"cell_ids": ("cells", np.asarray(ids, "i4"), {**XDGGS, **attrs})}
    return xr.Dataset({"height": ("cells", values, {"units": "m"})}, coords)


def test_xdggs_metadata(stored):
    path = stored(dggs(RAMP.astype("f4")).assign_attrs(frame="Galactic"))
    with dask.config.set(scheduler=never):
        sky = open_map(path)
    assert_array_equal(sky, RAMP)
    assert (sky.nside, sky.ordering, sky.units, sky.frame) == (4, "NESTED", "m", "galactic")
    assert (sky.dtype, sky.data.chunksize) == (np.float32, (50,))
    assert sky.data.name == open_map(path).data.name
    assert_array_equal(pickle.loads(pickle.dumps(sky)), RAMP)
    assert input_kind(path) == "map"


@pytest.mark.parametrize("convention", ["xdggs", "cf", "zarr"])
def test_what_xdggs_itself_writes(tmp_path, convention):
    xdggs.decode(dggs(indexing_scheme="ring")).dggs.encode(convention).to_zarr(tmp_path / "a")
    sky = open_map(tmp_path / "a")
    assert_array_equal(sky, RAMP)
    assert sky.ordering == "RING"


@pytest.mark.parametrize(
    "mapping",
    [
        {"refinement_level": 2, "indexing_scheme": "nested"},
        {"healpix_nside": 4, "healpix_order": "nest"},
    ],
)
def test_cf_grid_mapping_with_time(stored, mapping):
    values, time = np.add.outer(RAMP, [0, 1000]), np.array(["2020-01-01", "2020-01-02"], "M8[ns]")
    dataset = xr.Dataset(
        {name: (("value", "time"), sign * values) for name, sign in (("q", 1), ("u", -1))},
        {"time": time, "crs": ((), 0, {"grid_mapping_name": "healpix", **mapping})},
    )
    path = stored(dataset)
    sky = open_map(path, column=["u", "q"])
    assert (sky.dims, list(sky.field), sky.ordering) == (
        ("field", "time", "cells"),
        ["u", "q"],
        "NESTED",
    )
    assert_array_equal(sky, [-values.T, values.T])
    assert_array_equal(sky.time, time)
    assert "default: the first of 2" in open_map(path).source
    assert "field" not in open_map(path, column="q").coords


def test_packing_and_fill_values(stored):
    truth = np.where(RAMP == 5, np.nan, RAMP / 4)
    encoding = {"height": {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -1}}
    assert_allclose(open_map(stored(dggs(truth), encoding=encoding)), truth)


def test_zeros_in_zarr_format_2_are_not_blanks(tmp_path):
    group = zarr.create_group(tmp_path / "a", zarr_format=2)
    values = np.where(RAMP < 100, 0, RAMP)
    for name, array, attrs in ("t", values, {}), ("cell_ids", np.arange(192), XDGGS):
        attrs = {"_ARRAY_DIMENSIONS": ["cells"], **attrs}
        group.create_array(name, data=array, chunks=(48,), fill_value=0, attributes=attrs)
    assert_array_equal(open_map(tmp_path / "a"), values)


@pytest.mark.parametrize("count", [192, 31])
def test_cells_in_any_order_and_number(stored, count):
    ids = np.random.default_rng(0).permutation(192)[:count]
    dataset = dggs(1.0 * ids, ids).expand_dims(band=2)
    assert_array_equal(open_map(stored(dataset)), [np.where(np.isin(RAMP, ids), RAMP, np.nan)] * 2)


def test_disorder_that_the_probe_misses_is_caught(stored, monkeypatch):
    monkeypatch.setattr(grids, "_PROBE", 4)
    sky = open_map(stored(dggs(ids=np.r_[0:90, 91, 90, 92:192])))
    with pytest.raises(DasksparseError, match="cell 90 is out of place"):
        sky.compute()


def test_stokes_variables(stored):
    dataset = dggs().assign(Q=("cells", RAMP), U=("cells", RAMP)).assign_attrs(POLCCONV="IAU")
    sky = open_map(stored(dataset), column="U")
    assert sky.field == "U"
    assert_array_equal(sky, -RAMP)


def test_without_metadata_the_user_gives_the_ordering(stored):
    path = stored(xr.Dataset({"t": ("pix", RAMP)}))
    with pytest.raises(DasksparseError, match="ordering="):
        open_map(path)
    assert_array_equal(open_map(path, ordering="RING"), RAMP)


@pytest.mark.parametrize(
    ("dataset", "options", "message"),
    [
        (dggs(), {"ordering": "RING"}, "says that it is NESTED"),
        (dggs(), {"column": "depth"}, "no column 'depth'.*height"),
        (dggs(), {"hdu": 1}, "hdu="),
        (dggs(indexing_scheme="zuniq"), {}, "multi-order"),
        (dggs(grid_name="h3"), {}, "grid 'h3'"),
        (dggs(level=1), {}, "lists pixel 48"),
        (dggs(level=29), {}, "level in .* from 0 to 15"),
        (dggs(RAMP[:2], [7, 7]), {}, "pixel 7 more than once"),
        (dggs().drop_vars("height"), {}, "no real variable"),
        (xr.Dataset({"t": (("lat", "lon"), np.ones((96, 192)))}), {"ordering": "RING"}, "lat, lon"),
    ],
)
def test_refusals(stored, dataset, options, message):
    with pytest.raises(DasksparseError, match=message):
        open_map(stored(dataset), **options).compute()


def test_names_change_with_the_data(stored):
    assert open_map(stored(dggs())).data.name != open_map(stored(dggs(-RAMP))).data.name


def test_damage(tmp_path):
    dggs().to_zarr(tmp_path / "a")
    (tmp_path / "a/height/c/0").write_bytes(b"junk")
    dggs().to_netcdf(tmp_path / "b", engine="h5netcdf")
    (tmp_path / "b").write_bytes((tmp_path / "b").read_bytes()[:900])
    for name in "ab":
        with pytest.raises(DasksparseError, match="Copy it again"):
            open_map(tmp_path / name).compute()


def test_url():
    dggs().to_zarr("memory://foreign.zarr", mode="w")
    assert_array_equal(open_map("memory://foreign.zarr"), RAMP)
    with pytest.raises(MissingInputError):
        open_map("memory://absent.zarr")


def test_our_own_stores(tmp_path):
    sky = as_map([RAMP, 2 * RAMP, 3 * RAMP], ordering="NESTED", units="K", frame="G", dims="field")
    alm = from_healpy(np.arange(6.0), units="K")
    for name, obj in ("map", sky), ("alm", alm):
        save(obj, tmp_path / name)
        assert input_kind(tmp_path / name) == name
    xr.testing.assert_equal(open_map(tmp_path / "map"), sky)
    xr.testing.assert_equal(open_map(tmp_path / "map", column="Q"), sky.sel(field="Q"))
    xr.testing.assert_equal(open_alm(tmp_path / "alm"), alm)
    assert (open_map(tmp_path / "map").frame, open_alm(tmp_path / "alm").units) == ("galactic", "K")
    assert_array_equal(open_alm([tmp_path / "alm"] * 2), [alm, alm])
    with pytest.raises(DasksparseError, match=r"holds no map.*synthesize"):
        open_map(tmp_path / "alm")
    with pytest.raises(DasksparseError, match=r"holds no coefficients.*analyze"):
        open_alm(tmp_path / "map")
    with pytest.raises(DasksparseError, match="says that it is NESTED"):
        open_map(tmp_path / "map", ordering="RING")


def test_copies_of_our_stores_that_xarray_made(tmp_path):
    sky, alm = as_map(RAMP[:108], ordering="RING", units="K"), from_healpy(np.arange(6.0))
    xr.Dataset({"map": sky, "alm": alm}).to_zarr(tmp_path / "copy")
    xr.testing.assert_equal(open_map(tmp_path / "copy"), sky)
    xr.testing.assert_equal(open_alm(tmp_path / "copy"), alm)


def test_unfinished_store_says_so(tmp_path):
    def fail(block):
        raise RuntimeError("interrupted")

    sky = as_map(RAMP, ordering="RING").chunk()
    with pytest.raises(RuntimeError, match="interrupted"):
        save(sky.copy(data=sky.data.map_blocks(fail, meta=RAMP[:0])), tmp_path / "a.zarr")
    with pytest.raises(DasksparseError, match="unfinished"):
        open_map(tmp_path / "a.zarr")


def test_ensemble_of_mixed_formats(tmp_path):
    dggs().to_zarr(tmp_path / "a")
    write_map(tmp_path / "b", -RAMP, ORDERING="NESTED", units="m")
    assert_array_equal(open_map(tmp_path / "[ab]"), [RAMP, -RAMP])
    save(open_map(tmp_path / "[ab]"), tmp_path / "both")
    assert list(open_map(tmp_path / "both").file) == [str(tmp_path / name) for name in "ab"]
    with pytest.raises(DasksparseError, match="an ensemble itself"):
        open_map([tmp_path / "both"] * 2)


def test_an_ensemble_keeps_labels_that_its_files_do_not_share(tmp_path):
    for name, day in ("a", 1), ("b", 2):
        dggs().assign_coords(day=day, ghz=30).to_zarr(tmp_path / name)
    sky = open_map(tmp_path / "*")
    assert sky.ghz == 30
    assert (sky.day.dims, sky.day.values.tolist()) == (("realization",), [1, 2])
