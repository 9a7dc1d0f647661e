"""Experiments of the user's own, against NumPy on the whole ensemble, healpy and closed forms."""

import os
import threading
import time
import traceback

import dask
import healpy as hp
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from plans import parts_of
from processes import snapshot
from truth import assert_close

import dasksparse as dsp
from dasksparse import DasksparseError, DasksparseWarning, model
from dasksparse.graph import parts
from dasksparse.kernels.transforms import correlations

CL = xr.DataArray(1 / (1 + np.arange(9.0)) ** 2, dims="ell", attrs={"units": "uK^2"})
SKIES = dsp.simulate(CL, nside=4, realizations=150, seed=1)
MAPS = SKIES.values
OBSERVED = dsp.simulate(CL, nside=4, realizations=2, seed=2).compute()
MASK = dsp.as_map(1.0 * (np.arange(192) % 7 > 0), ordering="RING")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with dask.config.set(num_workers=2):
        yield


def spectra_and_sky(batch):
    return {"cl": dsp.power_spectrum(batch), "sky": batch}


def pixels(batch):
    return {"x": batch.values[:, [0, 50, 100]], "sky": batch}


def numbers(values):
    return xr.DataArray(values, dims=("realization", "x")[: values.ndim], name="v")


def same(batch):
    return batch


@pytest.mark.quick
def test_every_variable_is_numpys_of_healpys_spectra():
    study = dsp.monte_carlo(spectra_and_sky, SKIES, covariance="cl", observed=OBSERVED[0]).compute()
    cl = np.array([hp.anafast(each, lmax=8) for each in MAPS])
    seen = hp.anafast(OBSERVED.values[0], lmax=8)
    assert_close(study["cl"], cl, 1e-10)
    assert_close(study["cl_covariance"], np.cov(cl.T), 1e-10)
    assert study["cl_covariance"].dims == ("ell", "ell2")
    for name, values, one in [("cl", cl, seen), ("sky", MAPS, OBSERVED.values[0])]:
        assert_close(study[f"{name}_mean"], values.mean(0), 1e-10)
        assert_close(study[f"{name}_std"], values.std(0, ddof=1), 1e-10)
        assert_close(study[f"{name}_observed"], one, 1e-10)
        fewer = np.minimum((values <= one).sum(0), (values >= one).sum(0))
        assert_close(study[f"{name}_p_value"], np.minimum(2 * (fewer + 1) / 151, 1))
    gap = seen - cl.mean(0)
    assert_close(study["cl_chi2"], gap @ np.linalg.solve(np.cov(cl.T), gap), 1e-8)
    assert "sky" not in study
    units = [study[f"cl_{each}"].attrs.get("units") for each in ("std", "covariance", "p_value")]
    assert units == ["uK^2", "(uK^2)^2", None]


def test_a_variance_map_is_a_map():
    study = dsp.monte_carlo(pixels, dsp.reorder(SKIES, "NESTED"))
    dsp.export(study["sky_std"] ** 2, "variance.fits")
    assert_close(hp.read_map("variance.fits"), MAPS.var(0, ddof=1))


def test_the_chi2_is_ranked_among_those_that_leave_each_sky_out():
    values = np.random.default_rng(0).lognormal(size=(33, 4))
    how = {"covariance": "v", "observed": numbers(values[30:])}
    study = dsp.monte_carlo(same, numbers(values[:30]), keep=(), **how).compute()
    for place, seen in enumerate(values[30:]):
        pool, chi2 = np.vstack([seen, values[:30]]), []
        for left_out in range(31):
            rest = np.delete(pool, left_out, 0)
            gap = pool[left_out] - rest.mean(0)
            chi2.append(gap @ np.linalg.solve(np.cov(rest.T), gap))
        assert_close(study["v_chi2"][place], chi2[0])
        assert_close(study["v_chi2_p_value"][place], np.mean(np.array(chi2) >= chi2[0]))
    assert study["v_chi2"].dims == ("observation",)


def test_the_chi2_p_value_is_uniform_even_with_few_skies_and_idle_elements():
    rng, found = np.random.default_rng(1), []
    for _ in range(60):
        values = rng.lognormal(size=(20, 8))
        values = np.c_[values, 0 * values[:, 0], values[:, 0] + values[:, 1]]
        how = {"covariance": "v", "observed": numbers(values)[0]}
        found.append(dsp.monte_carlo(same, numbers(values[1:]), **how)["v_chi2_p_value"])
    found = np.array(dask.compute(*found))
    assert scipy.stats.kstest(found - rng.random(60) / 20, "uniform").pvalue > 0.01


def test_too_few_skies_for_a_chi2_are_mentioned():
    values = numbers(np.random.default_rng(0).random((6, 8)))
    with pytest.warns(DasksparseWarning, match="too few"):
        study = dsp.monte_carlo(same, values[1:], covariance="v", observed=values[0]).compute()
    assert study["v_chi2"].isnull()
    assert study["v_chi2_p_value"].isnull()


@settings(max_examples=12)
@given(st.integers(2, 200), st.integers(1, 40), st.sampled_from([1, 3, 16]), st.booleans())
def test_moments_are_right_for_any_size_and_the_same_for_any_threads(count, chunk, threads, single):
    values = 1e4 + np.random.default_rng(count).standard_normal((count, 3))
    values = values.astype(np.float32) if single else values
    found = []
    for workers, length in [(threads, chunk), (2, count)]:
        with dask.config.set(num_workers=workers):
            skies = numbers(values).chunk(realization=length)
            found.append(dsp.monte_carlo(same, skies, covariance="v").compute())
    xr.testing.assert_equal(*found)
    exact = values.astype(np.longdouble)
    assert np.array_equal(found[0]["v"], values)
    assert_close(found[0]["v_std"], exact.std(0, ddof=1).astype(float), 1e-11)
    assert_close(found[0]["v_covariance"], np.cov((exact - 1e4).astype(float).T), 1e-11)


def test_every_scheduler_gives_the_same_bits_from_few_tasks(client, monkeypatch):
    def measure(batch):  # It computes on its own, which must stay inside its task.
        return {"cl": dsp.power_spectrum(batch).values, "sky": batch}

    skies = dsp.as_map(np.tile(MAPS, (10, 1)) * np.c_[1:1501], ordering="RING")
    found = []
    for run in (xr.Dataset.compute, lambda s: dsp.save(s, "a.zarr") or dsp.open_store("a.zarr")):
        scheduler = client.cluster.scheduler
        earlier = set(scheduler.tasks)  # The keys of other jobs may still be being released.
        scheduler.transition_log.clear()
        study = run(dsp.monte_carlo(measure, skies, covariance="cl"))
        seen = {each[0] for each in list(scheduler.transition_log)} - earlier
        assert len(seen) < 0.05 * 1500
        found.append(study.compute())
    found.append(dsp.monte_carlo(measure, skies.chunk().persist(), covariance="cl").compute())
    with dask.config.set(scheduler="sync"):
        expected = dsp.monte_carlo(measure, skies, covariance="cl").compute()
    for each in found:
        xr.testing.assert_equal(each, expected)


def test_save_plans_for_the_workers_that_it_finds():
    study = dsp.monte_carlo(pixels, SKIES)
    with dask.config.set(num_workers=1):
        assert parts_of(study) < parts_of(dsp.monte_carlo(pixels, SKIES)) + 1 < 12
        dsp.save(study, "a.zarr")
    xr.testing.assert_equal(dsp.open_store("a.zarr").compute(), study.compute())


def test_functions_of_one_sky_get_ring_maps_and_may_change_them():
    def spoil(sky):
        sky *= 0
        return 1

    functions = {"spoil": spoil, "first": lambda sky: sky[:2], "square": np.square, "top": np.max}
    study = dsp.monte_carlo(functions, dsp.reorder(SKIES, "NESTED"), observed=OBSERVED).compute()
    assert_close(study["first"], MAPS[:, :2])
    assert_close(study["top_observed"], OBSERVED.max("cells"))
    assert_close(dsp.reorder(study["square_mean"], "RING"), np.mean(MAPS**2, 0))
    assert "square" not in study


def test_a_batch_may_be_changed_in_place():
    def measure(batch):
        batch *= 2
        return batch.max("cells").rename("top")

    skies = SKIES[:4].compute()
    study = dsp.monte_carlo(measure, skies, observed=OBSERVED[0])
    for _ in range(2):
        assert_close(study["top"], 2 * MAPS[:4].max(1))
    assert np.array_equal(skies, MAPS[:4])


def test_a_dataset_along_another_dimension_with_kept_maps_and_coefficients(monkeypatch):
    monkeypatch.setattr(model, "CHUNK_BYTES", 8 * 192 * 8)
    days = np.datetime64("2020-01-01") + np.arange(150)
    skies = xr.Dataset({"a": SKIES, "b": 2 * SKIES, "mask": MASK}).rename(realization="time")

    def measure(batch):
        both = (batch["a"] + batch["b"]) * batch["mask"]
        return xr.Dataset({"both": both, "alm": dsp.analyze(both)}).sortby("time", ascending=False)

    study = dsp.monte_carlo(measure, skies.assign_coords(time=days), dim="time", keep="both")
    dsp.save(study, "a.zarr")
    study = dsp.open_store("a.zarr")
    alm = dsp.analyze(3 * SKIES * MASK).values
    assert_close(study["both"], 3 * MAPS * MASK.values)
    assert np.array_equal(study["time"], days)
    assert_close(study["alm_mean"], alm.mean(0))
    assert_close(study["alm_std"], alm.std(0, ddof=1))


def test_observed_skies_are_matched_by_label_and_get_numbers_of_their_own():
    skies = xr.concat([SKIES, 10 * SKIES], "field").assign_coords(field=["a", "b"])
    seen = dsp.reorder(OBSERVED.rename(realization="field"), "NESTED").assign_coords(
        field=["b", "a"]
    )

    def measure(batch):
        return {"first": batch.isel(cells=0, drop=True), "number": batch["realization"]}

    study = dsp.monte_carlo(measure, skies, observed=seen)
    assert_close(study["first_observed"], OBSERVED.values[::-1, 0])
    assert study["number_observed"] > 150


def test_the_set_up_of_measure_is_made_once_and_not_for_each_batch(monkeypatch):
    calls, pairs = [], correlations.pairs
    monkeypatch.setattr(correlations, "pairs", lambda cl: calls.append(1) or pairs(cl))
    study = dsp.monte_carlo(lambda batch: dsp.power_spectrum(batch, mask=MASK), SKIES).compute()
    assert len(calls) <= 2
    assert_close(study["cl"], dsp.power_spectrum(SKIES, mask=MASK))


def drawn(numbers):
    return dsp.simulate(CL, nside=4, realizations=numbers, seed=1)


def test_a_function_as_the_source_gives_the_skies_of_its_numbers():
    study = dsp.monte_carlo(pixels, drawn, realizations=range(100, 150)).compute()
    assert_close(study["x"], MAPS[100:, [0, 50, 100]])
    assert study["realization"][0] == 100


def white(rng, count):
    return dsp.as_map(rng.standard_normal((count, 12)), ordering="RING")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda n: drawn(len(n)), "same skies for different numbers"),
        (lambda n: drawn([7] * len(n)), "same skies for different numbers"),
        (lambda n: white(np.random.default_rng(0), len(n)), "same skies for different numbers"),
        (lambda n: white(np.random.default_rng(), len(n)), "given the same numbers again"),
        (lambda n: drawn(5), "given 2 numbers, and returned 5"),
        (lambda n: np.ones((len(n), 12)), "return as_map"),
    ],
)
def test_a_source_that_does_not_follow_its_numbers_is_refused(source, message):
    with pytest.raises(DasksparseError, match=message):
        dsp.monte_carlo(same, source, realizations=10)


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        (lambda b: b.mean("realization"), {}, "a value for each of the 2 skies"),
        (lambda b: {"a": float(b.sum())}, {}, "a value for each"),
        (lambda b: None, {}, "not nothing"),
        (lambda b: {"a": ["x"] * len(b)}, {}, "must return numbers"),
        (lambda b: {"a": b, "a_mean": b}, {"keep": "a_mean"}, "named 'a_mean'"),
        (lambda b: {"a": b, "b": dsp.resample(b, 2)}, {}, "one grid"),
        (lambda b: {"a": b, "b": dsp.reorder(b, "NESTED")}, {}, "one grid"),
        (pixels, {"keep": "cl"}, "which are x, sky"),
        (pixels, {"covariance": True}, "not True"),
        (dsp.analyze, {"covariance": "alm"}, "complex"),
        (pixels, {"dim": "time"}, "Give dim='realization'"),
        (pixels, {"realizations": 151}, "from 1 to 150"),
        (pixels, {"realizations": 1}, "2 or more"),
        (pixels, {"observed": dsp.resample(OBSERVED, 2)}, "nside 2 and the skies 4"),
        (pixels, {"observed": OBSERVED.assign_attrs(units="K")}, "is in K"),
        (pixels, {"observed": dsp.analyze(OBSERVED)}, "same form"),
        (SKIES, {}, "It comes first"),
    ],
)
def test_refusals_come_before_the_run(measure, options, message):
    with pytest.raises(DasksparseError, match=message):
        dsp.monte_carlo(measure, SKIES, **options)


def test_a_result_that_changes_its_shape_is_refused_with_its_realizations():
    def measure(batch):
        return batch.values[:, : 3 if 70 in batch["realization"] else 2]

    with pytest.raises(DasksparseError, match=r"(?s)fixed bins.*realization 64 to 71"):
        dsp.monte_carlo(measure, SKIES).compute()


def test_nan_in_some_skies_is_counted_and_a_masked_pixel_is_not():
    def measure(batch):
        top = batch.max("cells").where(batch["realization"] % 50 != 7)
        return {"top": top, "sky": batch.where(MASK > 0)}

    with pytest.warns(DasksparseWarning) as said:
        study = dsp.monte_carlo(measure, SKIES, observed=OBSERVED[0]).compute()
    (only,) = said
    assert "'top' is NaN or infinite for 3 of the 150" in str(only.message)
    assert study["top_mean"].isnull()
    assert study["top_p_value"].isnull()
    assert np.array_equal(study["sky_p_value"].isnull(), MASK == 0)


def counted(batch):
    """It logs its skies, fails if told to by a file, and reads a factor from another."""
    if os.path.exists("broken") and 120 in batch["realization"]:
        raise ZeroDivisionError("mine")
    with open("log", "a") as log:
        log.write("." * len(batch))
    return pixels(batch * (np.loadtxt("factor") if os.path.exists("factor") else 1))


def interrupt(**options):
    open("broken", "w").close()
    with pytest.raises(ZeroDivisionError) as caught, dask.config.set(num_workers=1):
        dsp.save(dsp.monte_carlo(counted, SKIES, **options), "a.zarr")
    os.remove("broken")
    return "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("threads", [1, 3, 64])
def test_an_error_shows_the_users_traceback_and_loses_nothing(threads, monkeypatch):
    monkeypatch.setattr(model, "CHUNK_BYTES", 8 * 3 * 16)  # Several blocks of kept values.
    options = {"covariance": "x", "observed": OBSERVED[0]}
    shown = interrupt(**options)
    assert 'raise ZeroDivisionError("mine")' in shown
    assert "realization 120 to 123" in shown
    assert os.path.getsize("log") > 20
    with dask.config.set(num_workers=threads):
        dsp.save(dsp.monte_carlo(counted, SKIES, **options), "a.zarr")
    # Each attempt first looks at nine skies, and resuming checks two batches of four, after two.
    # One more batch may have been under way.
    assert os.path.getsize("log") <= 150 + 2 * 9 + 2 * (4 + 2) + 4
    expected = dsp.monte_carlo(pixels, SKIES, **options).compute()
    xr.testing.assert_equal(dsp.open_store("a.zarr").compute(), expected)


def test_old_work_that_gives_other_values_is_refused_or_done_again():
    interrupt()
    np.savetxt("factor", [1.001])
    with pytest.raises(FileExistsError, match="unfinished job that differs"):
        dsp.save(dsp.monte_carlo(counted, SKIES), "a.zarr")
    dsp.save(dsp.monte_carlo(counted, SKIES), "a.zarr", overwrite=True)
    assert_close(dsp.open_store("a.zarr")["sky_mean"], 1.001 * MAPS.mean(0))


def test_the_scratch_space_does_not_grow_with_the_skies(monkeypatch):
    monkeypatch.setattr(parts, "_RECORD_SECONDS", 0)
    monkeypatch.setattr(parts, "_WORK_PER_RECORD", 0)
    most = []

    def measure(batch):
        most.append(len(snapshot("a.zarr.partial")))
        return batch

    with dask.config.set(num_workers=1):
        values = numbers(np.random.default_rng(0).random((100_000, 2)))
        dsp.save(dsp.monte_carlo(measure, values, keep=()), "a.zarr")
    assert len(most) > 300
    assert 5 < max(most) < 30


@pytest.mark.parametrize("keep", [None, ()])
def test_an_extended_experiment_is_the_larger_one(keep):
    options = {"covariance": "x", "observed": OBSERVED, "keep": keep}
    dsp.save(dsp.monte_carlo(counted, SKIES, realizations=37, **options), "a.zarr")
    small = dsp.open_store("a.zarr").sortby("observation", ascending=False)
    larger = dsp.monte_carlo(counted, SKIES, extend=small, **options)
    os.remove("log")
    larger = larger.compute()
    # The χ² of each sky needs its values.
    assert os.path.getsize("log") == 2 + (150 - 37 if keep is None else 150)
    xr.testing.assert_allclose(larger, dsp.monte_carlo(pixels, SKIES, **options), rtol=1e-10)


def clipped_at(limit):
    return lambda batch: {"top": batch.max("cells").clip(max=limit)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"measure": clipped_at(101)}, "other options or functions"),
        ({"skies": 2 * SKIES}, "other values for its first or its last"),
        ({"skies": SKIES.where(SKIES["realization"] != 49, 0)}, "other values for its first"),
        ({"skies": SKIES[1:]}, "other realizations"),
        ({"observed": OBSERVED[1]}, "another observed"),
        ({"realizations": 50}, "50 realizations already"),
        ({"extend": OBSERVED}, "earlier result"),
    ],
)
def test_an_extension_must_be_of_the_same_experiment(change, message):
    same = {"measure": clipped_at(100), "skies": SKIES, "observed": OBSERVED[0]}
    small = dsp.monte_carlo(**same, realizations=50).compute()
    with pytest.raises(DasksparseError, match=message):
        dsp.monte_carlo(**same | {"extend": small} | change)


def test_one_experiment_may_rest_on_another():
    first = dsp.monte_carlo(pixels, SKIES, keep="sky")
    whitened = (SKIES - first["sky_mean"]) / first["sky_std"]
    dsp.save(dsp.monte_carlo(pixels, whitened), "a.zarr")
    assert_close(dsp.open_store("a.zarr")["sky_std"], np.ones(192))
    dsp.save(dsp.monte_carlo(pixels, first["sky"]), "b.zarr")
    assert_close(dsp.open_store("b.zarr")["sky_mean"], MAPS.mean(0))


def test_a_name_that_changes_after_the_call_is_refused():
    studies = [dsp.monte_carlo(lambda b: n * b.max("cells"), SKIES) for n in (1, 2)]  # noqa: B023
    with pytest.raises(DasksparseError, match="variable of a loop"):
        studies[0].compute()
    assert_close(studies[1]["map"], 2 * MAPS.max(1))


def test_threads_take_turns_at_the_global_generator():
    def sky(number):
        np.random.seed(number)  # noqa: NPY002
        time.sleep(1e-4)  # Another thread would come in here.
        return np.random.standard_normal(12)  # noqa: NPY002

    def source(numbers):
        return dsp.as_map(np.array([sky(each) for each in numbers]), ordering="RING")

    with pytest.warns(DasksparseWarning, match="global generator"):
        study = dsp.monte_carlo(same, source, realizations=100, keep="map")
    assert np.array_equal(study["map"], source(range(100)))


@pytest.mark.parametrize(
    ("measure", "skies"),
    [
        (lambda b: b - b.mean("realization"), SKIES),
        (lambda b: b + np.random.default_rng(0).random(b.shape), SKIES),
        (same, lambda n: white(np.random.default_rng(n[0]), len(n))),
    ],
)
def test_values_that_depend_on_the_batch_get_a_warning(measure, skies):
    with pytest.warns(DasksparseWarning, match="other skies of its batch"):
        dsp.monte_carlo(measure, skies, realizations=10)


def test_an_observed_sky_keeps_its_own_coordinates():
    skies = SKIES.rename(realization="year").assign_coords(year=1900 + np.arange(150))
    skies = skies.assign_coords(gain=("year", np.arange(150.0)))

    def measure(batch):
        return {"g": batch["gain"], "y": batch["year"]}

    for place in (40, [40, 7]):
        study = dsp.monte_carlo(measure, skies, dim="year", observed=skies.isel(year=place))
        assert np.array_equal(study["g_observed"], place)
        assert np.array_equal(study["y_observed"], np.add(1900, place))
    with pytest.raises(KeyError, match="gain"):
        dsp.monte_carlo(measure, skies, dim="year", observed=OBSERVED[0])


def test_a_function_may_return_the_same_buffer_each_time():
    buffer = np.empty(192)
    with dask.config.set(scheduler="sync"):
        study = dsp.monte_carlo({"a": lambda sky: np.abs(sky, out=buffer)[:3]}, SKIES)
        assert_close(study["a"], abs(MAPS[:, :3]))


def test_a_departure_that_the_chi2_cannot_show_is_mentioned():
    values = np.c_[np.random.default_rng(0).random(20), np.arange(20) == 0]
    with pytest.warns(DasksparseWarning, match="In 1 of the elements"):
        dsp.monte_carlo(
            same, numbers(values)[1:], covariance="v", observed=numbers(values)[0]
        ).load()


def test_polarised_maps_lie_beside_their_spectra_and_a_degree_beside_the_rest():
    values = np.random.default_rng(0).random((4, 3, 192))
    skies = dsp.as_map(values, ordering="RING", dims=["realization", "field"])

    def measure(batch):
        cl = dsp.power_spectrum(batch)
        return {"quadrupole": cl.sel(ell=2), "cl": cl, "sky": batch}

    study = dsp.monte_carlo(measure, skies.assign_coords(field=list("IQU")))
    assert_close(study["sky_mean"].sel(stokes="Q"), values[:, 1].mean(0))
    assert_close(study["quadrupole_mean"], study["cl_mean"].sel(ell=2))


def test_an_extension_measures_again_what_may_have_changed_in_the_middle():
    def skies(count):
        for number in range(count):
            if not os.path.exists(f"{number}.npy"):
                np.save(f"{number}.npy", MAPS[number])
        return dsp.open_map("*.npy", ordering="RING")

    np.save("5.npy", 1e6 * MAPS[5])
    dsp.save(dsp.monte_carlo(pixels, skies(10)), "a.zarr")
    os.remove("5.npy")
    with pytest.warns(DasksparseWarning, match="measured again"):
        larger = dsp.monte_carlo(pixels, skies(12), extend=dsp.open_store("a.zarr"))
    dsp.save(larger, "a.zarr", overwrite=True)
    dsp.save(
        dsp.monte_carlo(pixels, skies(14), extend=dsp.open_store("a.zarr")),
        "a.zarr",
        overwrite=True,
    )
    assert_close(dsp.open_store("a.zarr")["sky_mean"], MAPS[:14].mean(0))
    small = dsp.monte_carlo(pixels, SKIES[:10].clip(max=50)).compute()
    dsp.monte_carlo(pixels, SKIES.clip(max=50), extend=small)
    with pytest.warns(DasksparseWarning, match="computed otherwise"):
        dsp.monte_carlo(pixels, SKIES.clip(max=51), extend=small)


def test_what_cannot_reach_the_workers_is_refused_at_the_call(client):
    lock, mask = threading.Lock(), dsp.fill_blanks(MASK).persist()
    with pytest.raises(DasksparseError, match="cannot be sent"):
        dsp.monte_carlo(lambda batch: lock and batch, SKIES)
    with pytest.raises(DasksparseError, match="in place of persist"):
        dsp.monte_carlo(lambda batch: batch * mask, SKIES)


def test_the_mean_of_a_scaled_spectrum_is_not_taken_for_a_spectrum():
    study = dsp.monte_carlo(lambda batch: dsp.power_spectrum(batch, "dl"), SKIES[:4])
    with pytest.warns(DasksparseWarning, match="D_ℓ"):
        dsp.simulate(study["dl_mean"])


def test_the_spread_of_a_map_is_right_beside_a_large_mean():
    values = 1e4 + np.random.default_rng(0).standard_normal((40, 12 * 32**2))
    study = dsp.monte_carlo(same, dsp.as_map(values, ordering="RING"))
    assert_close(study["map_std"], (values - 1e4).std(0, ddof=1), 1e-11)
