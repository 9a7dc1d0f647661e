"""Labels that files and open arrays carry: grids, cell ids, times, levels and names."""

import math
import re
from pathlib import Path

import healpy as hp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xdggs
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import dasksparse as dsp
from dasksparse.cli.main import run
from dasksparse.formats import ensembles
from dasksparse.graph.layers import Graph
from dasksparse.plot import tables

VALUES = np.random.default_rng(1).standard_normal((3, 192))
ICON = {"grid_mapping_name": "healpix", "healpix_nside": 4, "healpix_order": "nest"}
CF = {"grid_mapping_name": "healpix", "refinement_level": 2, "indexing_scheme": "nested"}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def air(start="2020-01-01", crs=ICON, values=VALUES):
    coords = {"time": pd.date_range(start, periods=3), "cell": np.arange(192), "crs": ((), 0, crs)}
    return xr.DataArray(values, coords, ("time", "cell"), "ta", {"units": "K", "long_name": "air"})


def written(*arrays, engine="h5netcdf"):
    for number, array in enumerate(arrays):
        array.to_netcdf(f"part{number}.nc", engine=engine)
    return "part*.nc" if len(arrays) > 1 else "part0.nc"


def refused(words):
    return pytest.raises(dsp.DasksparseError, match=words)


@pytest.mark.parametrize("crs", [ICON, CF])
@pytest.mark.parametrize("cells", [np.arange(192), np.arange(192)[::-1], np.arange(48)])
def test_files_and_open_arrays_are_read_alike(crs, cells):
    array = air(crs=crs).isel(cell=cells)
    for sky in dsp.open_map(written(array)), *map(dsp.as_map, (array, array.T, array.chunk())):
        assert_array_equal(sky, np.where(np.isin(np.arange(192), cells), VALUES, np.nan))
        assert (sky.nside, sky.ordering, sky.long_name) == (4, "NESTED", "air")
        assert "crs" not in sky.coords


def test_an_array_may_not_contradict_its_grid():
    with refused("says that it is NESTED"):
        dsp.as_map(air(), ordering="RING")
    with refused("48 of the 192"):
        dsp.as_map(air().drop_vars("cell")[:, :48])
    with refused("left its grid mapping 'crs'"):
        dsp.as_map(air().drop_vars("crs").assign_attrs(grid_mapping="crs"))
    latitude = hp.pix2ang(4, np.arange(192), nest=True, lonlat=True)[1]
    array = (
        air().drop_vars("cell").assign_coords(lat=("cell", latitude, {"units": "degrees_north"}))
    )
    assert_array_equal(dsp.as_map(array), VALUES)
    with refused("latitudes in lat"):
        dsp.as_map(array.sortby("lat"))


@pytest.mark.parametrize("cells", [slice(None), [7, 3, 100]])
def test_a_synthesis_like_the_original(cells):
    alm, original = dsp.analyze(dsp.as_map(air())), air().isel(cell=cells).T
    right = [hp.reorder(hp.alm2map(each, 4), r2n=True)[cells] for each in dsp.to_healpy(alm)]
    result = dsp.synthesize(alm, like=original)
    assert_allclose(result.T, right, atol=1e-10)
    xr.testing.assert_identical(result.copy(data=original.data), original)
    with refused("nside 4, not 8"):
        dsp.synthesize(alm, 8, like=original)


@pytest.mark.parametrize("kind", ["ours", "crs", "xdggs", "decoded", "attr", "cell"])
def test_every_function_refuses_a_mixture(kind):
    nested = dsp.as_map(air())
    ring, bare = dsp.reorder(nested, "RING"), xr.DataArray(VALUES, dims=("time", "cells"))
    with_ids = bare.assign_coords(cell_ids=nested.cell_ids.variable.compute())
    mixed = {
        "ours": lambda: ring - nested,
        "crs": lambda: ring - bare.assign_coords(crs=air().crs),
        "xdggs": lambda: with_ids - ring,
        "decoded": lambda: ring - xdggs.decode(with_ids.to_dataset(name="a"))["a"],
        "attr": lambda: bare.assign_attrs(ordering="nest") - ring.drop_attrs(deep=False),
        "cell": lambda: air() - nested,
    }[kind]()
    for function in (
        dsp.analyze,
        dsp.as_map,
        lambda sky: dsp.save(sky, "a.zarr"),
        lambda sky: dsp.save(sky.to_dataset(name="a"), "a.zarr"),
        lambda sky: dsp.export(sky, "{time}.fits"),
        lambda sky: dsp.plot.mollweide(sky[0]),
        lambda sky: dsp.monte_carlo(lambda batch: batch.mean("cells"), sky, dim="time"),
        lambda sky: dsp.monte_carlo(lambda batch: sky, ring, dim="time"),
    ):
        with refused("both 'cell' and 'cells'.*like=" if kind == "cell" else "mixes RING.*like="):
            function(mixed)


def test_an_ordering_that_xarray_dropped_is_doubted():
    other = xr.DataArray(VALUES[0], dims="cells", attrs={"ordering": "NESTED"})
    with pytest.warns(dsp.DasksparseWarning, match="lost its attr `ordering`"):
        dsp.analyze(dsp.as_map(VALUES, ordering="RING") - other)


def test_maps_stack_and_reindex_as_any_array_does():
    maps = dsp.as_map(VALUES, ordering="NESTED")
    dsp.save(maps, "a.zarr")
    for sky in maps, dsp.open_store("a.zarr")["map"]:
        stacked = sky.stack(z=("realization", "cells"))
        assert stacked.z.values[:2].tolist() == [(0, 0), (0, 1)]
        assert_array_equal(stacked.unstack("z"), VALUES)
        indexed = sky.assign_coords(cells=np.arange(192))
        assert_array_equal(indexed.reindex(cells=[5, 2]), VALUES[:, [5, 2]])


def test_what_xdggs_decoded_is_a_map():
    decoded = xdggs.decode(dsp.as_map(air()).to_dataset())["map"]
    dsp.save(decoded, "a.zarr")
    for sky in dsp.as_map(decoded[:, ::-1]), dsp.open_map("a.zarr"):
        assert_array_equal(sky, VALUES)
        assert sky.ordering == "NESTED"


def test_files_join_along_time_and_each_entry_knows_its_file():
    late, early = air("2021", values=-VALUES)[:2].assign_coords(run=2), air().assign_coords(run=1)
    maps = dsp.open_map(written(late, early))
    assert_array_equal(maps, [*VALUES, *-VALUES[:2]])
    assert_array_equal(maps.time, [*early.time.values, *late.time.values])
    assert maps.run.values.tolist() == [1, 1, 1, 2, 2]
    (files,) = Graph.of(maps.data).noted("input_files").values()
    assert [Path(path).stem for path in files.paths] == ["part1"] * 3 + ["part0"] * 2
    assert files.paths == maps.file.values.tolist()
    result = dsp.monte_carlo(lambda batch: {"sky": batch}, maps, dim="time")
    assert_allclose(result["sky_mean"], VALUES[2] / 5, atol=1e-12)


def test_files_beyond_the_sample_are_joined_too(monkeypatch):
    monkeypatch.setattr(ensembles, "MOST_OPENED", 4)
    maps = dsp.open_map(written(*(air(str(year)) for year in range(2020, 2025))))
    assert_array_equal(maps.time.dt.year, np.repeat(range(2020, 2025), 3))


def test_a_job_on_joined_files_names_the_bad_one_and_goes_on_when_it_is_mended():
    pattern = written(air(), air("2021", values=np.nan * VALUES))
    with refused(r"It came from \S*part1.nc\.$"):
        dsp.save(dsp.analyze(dsp.open_map(pattern)), "alm.zarr")
    air("2021", values=-VALUES).to_netcdf("part1.nc", engine="h5netcdf")
    dsp.save(dsp.analyze(dsp.open_map(pattern)), "alm.zarr")
    right = dsp.analyze(dsp.as_map([*VALUES, *-VALUES], ordering="NESTED"))
    assert_allclose(dsp.open_alm("alm.zarr"), right, atol=1e-12)


def test_files_are_aligned_by_label():
    levels = air().rename(time="level").assign_coords(level=[850, 500, 200])
    assert_array_equal(dsp.open_map(written(levels, levels[[2, 0, 1]].T)), [VALUES] * 2)
    with refused("agree in level.*850, 500, 100 in .*part1"):
        dsp.open_map(written(levels, levels.assign_coords(level=[850, 500, 100])))
    with refused("no labels along level"):
        dsp.open_map(written(levels, levels.drop_vars("level")))
    hpa, pa = (
        levels.assign_coords(level=levels.level.assign_attrs(units=u)) for u in ("hPa", "Pa")
    )
    with refused("the units of level"):
        dsp.open_map(written(hpa, pa))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_names_durations_and_dates_survive(engine):
    steps = pd.to_timedelta([0, 90, 360], "min")
    labels = {"step": ("time", steps), "valid": ("time", air().time.values), "run": b"ctrl"}
    maps = dsp.open_map(written(air().assign_coords(labels), engine=engine))
    dsp.save(maps, "a.zarr")
    dsp.export(dsp.open_map("a.zarr"), "{run}_{valid:%Y%m%d}_{step}.fits")
    names = ["ctrl_20200101_0h", "ctrl_20200102_90min", "ctrl_20200103_6h"]
    assert sorted(path.stem for path in Path().glob("*.fits")) == names
    assert tables.number("time", maps.time[1]) == "2020-01-02"
    assert run(["export", "a.zarr", "day.fits", "--select", "time=2020-01-02"]) == 0
    assert_array_equal(dsp.open_map("day.fits"), VALUES[1])


@pytest.mark.parametrize("names", ["tqu", "TQU"])
def test_humidity_and_wind_are_scalars(names):
    each = zip(names, air(), ("K", "kg/kg", "m s-1"), strict=True)
    dataset = xr.Dataset({n: a.drop_vars("time").assign_attrs(units=u) for n, a, u in each})
    alm = dsp.analyze(dsp.open_map(written(dataset), column=list(names)), iterations=0)
    assert alm.field.values.tolist() == [names[0], "q", "u"]
    right = hp.map2alm(hp.reorder(VALUES, n2r=True), 8, iter=0, pol=False)
    assert_allclose(dsp.to_healpy(alm), right, atol=1e-10)
    stacked = dsp.as_map(dataset.to_array(), dims="field")
    assert stacked.field.values.tolist() == list(names)


def test_all_that_is_odd_in_u_turns_with_it():
    signs = {"I": 1, "Q": 1, "U": -1, "IU_COV": -1, "QU": -1, "UU_COV": 1, "U_RMS": 1, "U_DUST": -1}
    cards = [("POLCCONV", "IAU"), ("BUNIT", "K")]
    hp.write_map(
        "a.fits", [VALUES[0]] * 8, column_names=list(signs), extra_header=cards, dtype=float
    )
    for name, sign in signs.items():
        assert_array_equal(dsp.open_map("a.fits", column=name), sign * VALUES[0])
    assert "units" not in dsp.open_map("a.fits", column="UU_COV").attrs


def test_a_variance_is_exported_in_squared_units():
    maps = dsp.as_map(air().chunk())
    spread = maps.std("time")
    relabelled = (spread**2).assign_attrs(units="K2")
    for sky, units in (
        (maps.var("time"), "K^2"),
        (spread**2, "K^2"),
        (spread, "K"),
        (relabelled, "K2"),
    ):
        dsp.export(sky, "a.fits", overwrite=True)
        assert fits.getval("a.fits", "TUNIT1", 1) == units


def test_the_maps_of_an_experiment_are_read_by_name():
    dsp.save(dsp.monte_carlo(lambda batch: {"ta": batch}, dsp.as_map(air()), dim="time"), "a.zarr")
    both = dsp.open_map("a.zarr", column=["ta_mean", "ta_std"])
    assert_allclose(both, [VALUES.mean(0), VALUES.std(0, ddof=1)])
    with refused("Choose from ta_mean, ta_std"):
        dsp.open_map("a.zarr")
    assert run(["export", "a.zarr", "std.fits", "--column", "ta_std"]) == 0
    assert_array_equal(hp.read_map("std.fits", nest=True), both[1])
    assert run(["spectrum", "a.zarr", "cl.csv", "--column", "ta_mean"]) == 0
    assert_allclose(dsp.read_spectrum("cl.csv"), dsp.power_spectrum(both[0]))


def test_errors_along_a_stacked_dimension():
    maps = dsp.as_map(air()).expand_dims(member=["a"]).stack(case=("time", "member"))
    errors, plain = (
        dsp.map_errors(each, dsp.regularize(dsp.analyze(each), sparsity=0.5))
        for each in (maps, dsp.as_map(air()))
    )
    assert_allclose(errors.l2_error.unstack("case").squeeze(), plain.l2_error)


def test_the_recipe_for_latitude_longitude_grids_loses_no_power():
    with refused("analysis_2d.*from_healpy"):
        dsp.as_map(xr.DataArray(np.ones((64, 128)), dims=("lat", "lon")))
    page = (Path(__file__).parents[2] / "docs/model-output.md").read_text()
    scope = {"dsp": dsp, "np": np}
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[-1], scope)
    # The integrals of z² and of sin⁸⁰θ cos²40φ over the sphere, shared among 2ℓ + 1 orders.
    sectoral = math.pi**1.5 * math.gamma(41) / math.gamma(41.5) / 81
    assert_allclose(scope["cl"][[1, 40]], [4 * math.pi / 9, sectoral])


@pytest.mark.parametrize("names", ["tqu", "Tqu", "ebt", "QUT"])
def test_scalars_stay_scalars_through_transforms_and_files(names):
    sky = dsp.as_map(VALUES, ordering="RING", dims="field", units="kg/kg")
    sky = sky.assign_coords(field=list(names))
    right = hp.map2alm(VALUES, 8, iter=0, pol=False)
    dsp.export(sky, "map.fits")
    alm = dsp.analyze(dsp.open_map("map.fits", column=[0, 1, 2]), iterations=0)
    dsp.export(alm, "alm.fits")
    dsp.save(alm, "alm.zarr")
    stored = dsp.open_alm("alm.fits", hdu=[1, 2, 3]), dsp.open_alm("alm.zarr")
    for each in dsp.analyze(sky, iterations=0), *stored:
        back = dsp.synthesize(each, 4)
        assert back.field.values.tolist() == list(names)
        assert_allclose(back, hp.alm2map(right, 4, pol=False), atol=1e-10)


def test_files_of_different_variables_must_be_chosen():
    pattern = written(air().rename("tas"), air("2021").rename("ts"))
    with refused("different variables: tas in .*ts in .*column"):
        dsp.open_map(pattern)
    assert dsp.open_map(pattern, column=0).sizes["time"] == 6


def test_levels_are_not_realizations():
    def at(name, values, **attrs):
        return written(*((v * air()).assign_coords({name: ((), v, attrs)}) for v in values))

    for name, attrs in ("plev", {}), ("p", {"units": "hPa"}), ("k", {"axis": "Z"}):
        maps = dsp.open_map(at(name, [850, 500], **attrs))
        assert maps.dims == (name, "time", "cells")
        assert_array_equal(maps.sel({name: 500}), 500 * VALUES)
    assert "realization" in dsp.open_map(at("member", [1, 2], units="1")).dims
    with pytest.warns(dsp.DasksparseWarning, match="mix the levels"):
        dsp.open_map(at("plev", [850, 500, 850]))


def test_labels_match_across_precisions():
    levels = air().rename(time="s").assign_coords(s=[0.1, 1 / 3, 0.7])
    maps = dsp.open_map(written(levels.assign_coords(s=levels.s.astype("f4")), levels[::-1]))
    assert_array_equal(maps, [VALUES] * 2)
    assert_array_equal(maps.s, levels.s)


def test_interleaved_dates_are_sorted():
    maps = dsp.open_map(written(air()[[1]], air()[[0, 2]]))
    assert_array_equal(maps, VALUES)
    assert_array_equal(maps.time, air().time)
    assert [Path(path).stem for path in maps.file.values] == ["part1", "part0", "part1"]


def test_a_spectrum_along_a_dimension_without_labels():
    assert run(["spectrum", written(air().drop_vars("time")), "cl.csv"]) == 0
    assert pd.read_csv("cl.csv").time.unique().tolist() == [0, 1, 2]


def test_an_ordering_does_not_stand_in_for_a_grid_mapping():
    with pytest.warns(dsp.DasksparseWarning, match="assign_coords.crs=.*not checked"):
        dsp.as_map(air().drop_vars("crs").assign_attrs(grid_mapping="crs"), ordering="RING")


def test_a_coarsened_nested_map_is_a_map():
    right = hp.ud_grade(VALUES, 2, order_in="NESTED")
    for coarse in dsp.as_map(air()).coarsen(cells=4), air().coarsen(cell=4):
        assert_allclose(dsp.as_map(coarse.mean(), ordering="NESTED"), right)
    with refused("pixel 1.5"):
        dsp.as_map(dsp.as_map(VALUES, ordering="RING").coarsen(cells=4).mean()).compute()


def counted(units, calendar, values=VALUES):
    time = ("time", [0, 1, 59], {"units": units, "calendar": calendar})
    return air(values=values).assign_coords(time=time)


@pytest.mark.parametrize(
    ("calendar", "day"), [("noleap", "03-01"), ("360_day", "02-30"), ("standard", "02-29")]
)
def test_yearly_files_on_a_models_calendar(calendar, day):
    late = counted("days since 2400-01-01", calendar, -VALUES)
    pattern = written(late, counted("days since 2020-01-01", calendar))
    dsp.save(dsp.open_map(pattern), "a.zarr")
    assert_array_equal(dsp.open_map("a.zarr"), [*VALUES, *-VALUES])
    dsp.export(dsp.open_map("a.zarr"), "{time:%Y-%m-%d}.fits")
    assert run(["export", "a.zarr", "day.fits", "--select", f"time=2400-{day}"]) == 0
    for path in f"2400-{day}.fits", "day.fits":
        assert_array_equal(dsp.open_map(path), -VALUES[2])


def test_times_that_cannot_be_compared():
    with refused("the calendar of time"):
        dsp.open_map(written(counted("days since 2021-01-01", "noleap"), air()))
    pattern = written(*(counted(f"months since {year}-01-01", "standard") for year in (2020, 2021)))
    with pytest.warns(dsp.DasksparseWarning, match="cannot be read as dates"):
        assert_array_equal(dsp.open_map(pattern), [VALUES] * 2)


def test_a_variance_is_known_by_its_labels():
    variance = air().var("time")
    for array in variance.rename("ta_var"), variance.assign_attrs(cell_methods="time: variance"):
        with pytest.warns(dsp.DasksparseWarning, match="is a variance"):
            assert dsp.as_map(array).units == "K^2"
    assert dsp.as_map(air().chunk().var("time")).units == "K^2"
    assert dsp.as_map(air().chunk().std("time")).units == "K"
    dsp.export(dsp.as_map(air().chunk().var("time")) ** 0.5, "a.fits")
    assert fits.getval("a.fits", "TUNIT1", 1) == "K"
