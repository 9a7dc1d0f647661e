"""Ensembles go through the compiled kernel a group at a time, in either precision."""

import dask
import healpy as hp
import numpy as np
import pytest
from interruptions import calls_of, command, interrupt
from truth import assert_close

import dasksparse as dsp
from dasksparse import model
from dasksparse.kernels.transforms import lanes
from dasksparse.store import chunks

CL = 1 / (1 + np.arange(33.0)) ** 2
TOLERANCE = {"double": 1e-11, "single": 1e-5}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Two maps of nside 16 to a block, as for larger skies."""
    monkeypatch.setattr(model, "CHUNK_BYTES", 2 * 8 * 3072)


@pytest.fixture(params=["double", "single"])
def precision(request):
    with dsp.configure(precision=request.param):
        yield request.param


def skies(count=40):
    return dsp.simulate(CL, nside=16, realizations=count, seed=3)


def skies_in(calls):
    return sorted(sum(map(len, arguments[0])) for arguments in calls)


def in_groups(count, precision):
    length = {"double": 8, "single": 16}[precision]
    return sorted(min(length, count - start) for start in range(0, count, length))


def spectra(batch):
    return dsp.power_spectrum(batch)


@pytest.mark.quick
def test_an_ensemble_has_healpys_numbers_and_the_seeds_skies(precision):
    alm = dsp.to_healpy(dsp.simulate(CL, realizations=24, seed=3))
    with calls_of(lanes, "synthesize") as made, calls_of(lanes, "analyze") as analyzed:
        maps, back = dask.compute(skies(24), dsp.analyze(skies(24)))
    assert skies_in(made) == skies_in(analyzed) == in_groups(24, precision)
    assert (maps.dtype, back.dtype) == (np.float64, np.complex128)
    assert_close(maps.values, [hp.alm2map(each, 16) for each in alm], TOLERANCE[precision])
    expected = [hp.map2alm(each, 32) for each in maps.values]
    assert_close(dsp.to_healpy(back), expected, TOLERANCE[precision])
    exact = abs(maps.values[0] - hp.alm2map(alm[0], 16)).max() < 1e-10
    assert exact == (precision == "double")


@pytest.mark.parametrize("dims", [("time", "field"), ("field", "time")])
def test_polarised_nested_maps_have_healpys_numbers(precision, dims):
    pixels = np.random.default_rng(0).standard_normal((17, 3, 3072))
    maps = dsp.as_map(pixels[:, ::-1], ordering="RING", dims=["time", "field"])
    maps = dsp.reorder(maps.assign_coords(field=list("UQI")).transpose(*dims, ...), "NESTED")
    alm = dsp.analyze(maps).sel(field=list("TEB")).transpose("time", ...)
    expected = np.array([hp.map2alm(each, 32) for each in pixels])
    assert_close(dsp.to_healpy(alm), expected, TOLERANCE[precision])
    again = dsp.synthesize(alm, 16).values
    assert_close(again, [hp.alm2map(each, 16) for each in expected], TOLERANCE[precision])


def test_one_sky_and_a_few_stay_on_ducc0_in_double_precision(precision):
    alm = dsp.simulate(CL, realizations=3, seed=3)
    with calls_of(lanes, "synthesize") as made, calls_of(lanes, "analyze") as analyzed:
        maps, *_ = dask.compute(skies(3), dsp.analyze(skies(3)), dsp.analyze(skies(1)[0]))
    assert not made + analyzed
    assert_close(maps.values, [hp.alm2map(each, 16) for each in dsp.to_healpy(alm)], 1e-12)


def test_a_budget_without_room_for_a_group_leaves_the_skies_to_ducc0(monkeypatch):
    monkeypatch.setattr(model, "CHUNK_BYTES", 2**23)
    with dask.config.set(num_workers=1), dsp.configure(memory="400MB"):
        maps = dsp.simulate(CL, nside=256, realizations=16, seed=3)
        with (
            dsp.configure(precision="single"),
            pytest.warns(dsp.DasksparseWarning, match="no room"),
        ):
            dsp.simulate(CL, nside=256, realizations=16, seed=3)
    with calls_of(lanes, "synthesize") as made:
        tight = maps[:8].values
        assert not made
        assert_close(dsp.simulate(CL, nside=256, realizations=8, seed=3).values, tight)
        assert skies_in(made) == [8]


def test_a_selection_transforms_only_the_blocks_that_it_needs():
    whole = dsp.analyze(skies()).values
    with calls_of(lanes, "synthesize") as made:
        assert_close(dsp.analyze(skies())[5::16].values, whole[5::16])
        assert not made
        np.testing.assert_array_equal(dsp.analyze(skies())[8:16].values, whole[8:16])
        assert skies_in(made) == [8]


@pytest.mark.parametrize("count", [40, 200])
def test_a_job_transforms_each_sky_once(precision, count, tmp_path):
    fit = dsp.regularize(dsp.analyze(skies(count)), sparsity=0.5)
    with calls_of(lanes, "synthesize") as made, calls_of(lanes, "analyze") as analyzed:
        dsp.save(fit.assign(map=dsp.synthesize(fit.alm, 16)), tmp_path / "out.zarr")
    assert skies_in(analyzed) == in_groups(count, precision)
    assert skies_in(made) == sorted(2 * in_groups(count, precision))


def test_a_resumed_job_equals_an_unbroken_one(precision, tmp_path):
    def job():
        dsp.save(dsp.analyze(skies(72)), tmp_path / "out.zarr")

    interrupt(job, chunks.StoredArray, "encode", 21)
    with calls_of(lanes, "analyze") as analyzed:
        job()
    assert sum(skies_in(analyzed)) < 72
    stored = dsp.open_store(tmp_path / "out.zarr")
    np.testing.assert_array_equal(stored["alm"], dsp.analyze(skies(72)))
    assert stored.attrs.get("precision", "double") == precision


def test_a_store_records_the_precision_that_its_graph_was_built_in(tmp_path):
    with dsp.configure(precision="single"):
        maps = skies()
    dsp.save(dsp.power_spectrum(maps), tmp_path / "out.zarr")
    dsp.save(maps.compute(), tmp_path / "computed.zarr")
    for name in ("out.zarr", "computed.zarr"):
        assert dsp.open_store(tmp_path / name).attrs["precision"] == "single"


@pytest.mark.parametrize(("first", "second"), [("single", "double"), ("double", "single")])
def test_no_job_resumes_in_the_other_precision(first, second, tmp_path):
    def job(precision):
        with dsp.configure(precision=precision):
            dsp.save(skies(72), tmp_path / "out.zarr")

    interrupt(lambda: job(first), chunks.StoredArray, "encode", 21)
    with pytest.raises(dsp.DasksparseError, match="precision"):
        job(second)


def test_the_option_is_recorded_and_checked_on_resuming(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("cl.txt", np.c_[np.arange(33), CL], header="ell C_ell")
    line = "simulate cl.txt out.zarr --nside 16 --realizations 72 --seed 3"
    interrupt(command(f"{line} --precision single"), chunks.StoredArray, "encode", 21)
    with pytest.raises(AssertionError):
        command(line)()
    assert "differs in --precision" in capsys.readouterr().err
    command(f"{line} --precision single")()
    assert "changed nothing" not in capsys.readouterr().err
    command("simulate cl.txt one.zarr --nside 16 --precision single")()
    assert "--precision single changed nothing" in capsys.readouterr().err
    stored = dsp.open_store("out.zarr")
    assert stored.attrs["precision"] == "single"
    assert 1e-9 < abs(stored["map"].values - skies(72).values).max() < 1e-5


def test_workers_measure_in_the_precision_of_the_call(client):
    maps = skies(128).compute()
    with dsp.configure(precision="single"):
        study = dsp.monte_carlo(spectra, maps)
    with calls_of(lanes, "analyze", only=lambda *arguments: arguments[5]) as in_single:
        study = study.compute()
    assert skies_in(in_single) == [16] * 8
    assert study.attrs["precision"] == "single"
    assert_close(study["cl"].values, [hp.anafast(each, lmax=32) for each in maps.values], 1e-5)


@pytest.mark.parametrize("name", ["monte_carlo", "error_study"])
def test_a_study_extends_in_its_own_precision_alone(name):
    def study(count, **how):
        if name == "monte_carlo":
            return dsp.monte_carlo(spectra, skies(count), **how).compute()
        return dsp.error_study(skies(count), lam=0.1, **how).compute()

    with dsp.configure(precision="single"):
        earlier = study(3)
        longer, whole = study(20, extend=earlier), study(20)
    mean = "cl_mean" if name == "monte_carlo" else "discrepancy_scaled_mean"
    assert_close(longer[mean].values, whole[mean].values, 1e-5)
    with pytest.raises(dsp.DasksparseError, match="made in single precision"):
        study(20, extend=earlier)


@pytest.mark.parametrize("harm", ["blank", "huge"])
def test_a_refusal_in_a_group_or_after_it_names_its_file(harm, tmp_path):
    maps = np.random.default_rng(0).standard_normal((24, 3072))
    maps[11, 5] = {"blank": np.nan, "huge": 1e200}[harm]
    for number, sky in enumerate(maps):
        hp.write_map(tmp_path / f"sky{number:02}.fits", sky, dtype=float)
    spectra = dsp.power_spectrum(dsp.analyze(dsp.open_map(tmp_path / "sky*.fits")))
    with pytest.raises(dsp.DasksparseError, match=r"It came from \S*sky11.fits\.$"):
        dsp.save(spectra, tmp_path / "out.zarr")


def test_an_unknown_precision_is_refused():
    with pytest.raises(dsp.DasksparseError, match=r"double.*single"):
        dsp.configure(precision="float32")
    with dask.config.set({"dasksparse.precision": "half"}), pytest.raises(dsp.DasksparseError):
        skies()
