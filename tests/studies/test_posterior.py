"""The Wiener filter and constrained realizations, against dense solutions made with healpy."""

from functools import cache
from types import SimpleNamespace

import dask
import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import xarray as xr
from interruptions import calls_of, interrupt
from threadpoolctl import threadpool_limits

import dasksparse as dsp
from dasksparse.kernels.posterior import preconditioner, solver

pytestmark = pytest.mark.usefixtures("small_dense_block")


@pytest.fixture
def small_dense_block(monkeypatch):
    """So that small skies need the iteration and all of its preconditioner, as large ones do."""
    monkeypatch.setattr(preconditioner, "DENSE_ROWS", 100)


def covariance(lmax):
    ell = np.arange(lmax + 1)
    matrix = np.array([[1, 0.1, 0], [0.1, 0.04, 0], [0, 0, 0.002]])
    values = ((ell > 1) * 100 / (1 + ell) ** 2)[:, None, None] * matrix
    names = list("TEB")
    return xr.DataArray(values, {"ell": ell, "field": names, "field2": names})


def spectrum(lmax):
    return covariance(lmax).values[:, 0, 0]


def mask_of(name, nside):
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    seen = {
        "band": (abs(z) > 0.25) & (x < 0.9),
        "holes": np.sin(9 * x) * np.sin(9 * y) * np.sin(9 * z) < 0.5,
        "cap": x > 0.7,
        "none": z < 2,
    }
    return 1.0 * seen[name]


def as_map(values):
    if values.ndim == 1 or len(values) == 1:
        return dsp.as_map(values.ravel(), ordering="RING")
    return dsp.as_map(values, ordering="RING", dims="field").assign_coords(field=list("IQU"))


@cache
def synthesis(nside, lmax, count):
    """The maps (pixel of each field, mode) of white modes, without the beam and with it."""
    ell, m = hp.Alm.getlm(lmax)
    units = np.r_[np.diag(np.where(m, 0.5**0.5, 1)), 1j * np.eye(m.size)[m > 0] * 0.5**0.5]
    ell = np.r_[ell, ell[m > 0]]
    units, ell = units[ell > 1], ell[ell > 1]
    roots = np.linalg.cholesky(covariance(lmax).values[ell, :count, :count])
    sharp = np.array(
        [
            np.ravel(hp.alm2map(np.outer(root[:, j], unit).squeeze(), nside))
            for j in range(count)
            for root, unit in zip(roots, units, strict=True)
        ]
    ).T
    return sharp, sharp * np.tile(beam(lmax)[ell], count)


def beam(lmax):
    return np.exp(-((np.arange(lmax + 1) / lmax) ** 2))


@pytest.fixture(autouse=True)
def one_thread():
    """Threads only slow down thousands of tiny transforms."""
    with threadpool_limits(1):
        yield


@cache
def dense(nside, lmax, count=1, mask="band", noise=0.3, remove=None):
    """A map with uneven noise, the arguments for it, and the exact posterior in every pixel."""
    sharp, smooth = synthesis(nside, lmax, count)
    rng, vectors = np.random.default_rng(0), np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))
    sigma = noise * np.exp(0.7 * vectors[1]) * np.array([[1], [0.3], [0.4]])[:count]
    data = smooth @ rng.normal(size=smooth.shape[1]) + rng.normal(size=sigma.size) * sigma.ravel()
    templates = np.zeros((data.size, {None: 0, "monopole": 1, "dipole": 4}[remove]))
    templates[: vectors.shape[1]] = np.c_[vectors[0] ** 0, vectors.T][:, : templates.shape[1]]
    data += 50 * templates.sum(1)
    root = np.ravel(mask_of(mask, nside) / sigma)
    design, modes = np.c_[smooth, templates] * root[:, None], smooth.shape[1]
    lower = np.linalg.cholesky(design.T @ design + np.diag(np.arange(design.shape[1]) < modes))
    solution = scipy.linalg.cho_solve((lower, True), design.T @ (root * data))
    spread = scipy.linalg.solve_triangular(lower, np.c_[sharp, 0 * templates].T, lower=True)
    misfit = np.sum((root * data - design @ solution) ** 2) + np.sum(solution[:modes] ** 2)
    return SimpleNamespace(
        given=(as_map(data.reshape(count, -1)), covariance(lmax) if count > 1 else spectrum(lmax)),
        options={
            "mask": as_map(mask_of(mask, nside)),
            "pixel_noise": as_map(sigma),
            "beam": beam(lmax),
            "remove": remove,
        },
        mean=(sharp @ solution[:modes]).reshape(count, -1),
        variance=np.sum(spread**2, 0).reshape(count, -1),
        chi2=misfit / (np.count_nonzero(root) - templates.shape[1]),
    )


def errors(alm, truth):
    """The relative rms error of I, and of Q with U."""
    found = dsp.synthesize(alm, hp.npix2nside(truth.shape[1])).values.reshape(truth.shape)
    parts = [slice(1), slice(1, 3)][: min(len(truth), 2)]
    return np.array([np.linalg.norm((found - truth)[p]) / np.linalg.norm(truth[p]) for p in parts])


def assert_close(found, expected, tol=2e-3):
    assert np.linalg.norm(np.ravel(found) - np.ravel(expected)) <= tol * np.linalg.norm(expected)


@pytest.mark.parametrize(("count", "lmax"), [(1, 24), (3, 12)])
def test_the_mean_and_the_skies_are_those_of_the_dense_posterior(count, lmax):
    case, number = dense(16, lmax, count, noise=1.0), 64
    mean = dsp.wiener_filter(*case.given, **case.options).compute()
    assert mean["converged"]
    assert mean["iterations"] > 10
    assert errors(mean["alm"], case.mean).max() <= mean["error_bound"] <= 1e-3
    assert mean["chi2"] == pytest.approx(case.chi2, rel=1e-4)
    skies = dsp.constrained_realizations(*case.given, **case.options, realizations=number, seed=1)
    z = (
        dsp.synthesize(skies, 16).values.reshape(number, count, -1) - case.mean
    ) / case.variance**0.5
    assert abs(z.mean(0)).max() < 5 / number**0.5
    low, high = scipy.stats.chi2.ppf([1e-7, 1 - 1e-7], number)
    assert low < np.sum(z**2, 0).min() < np.sum(z**2, 0).max() < high
    for part in (True, False):
        variances = np.mean(z[..., mask_of("band", 16) == part] ** 2, (0, 2))
        np.testing.assert_allclose(variances, 1, atol=0.04 if part else 0.12)


@pytest.mark.parametrize(
    ("count", "mask", "noise", "remove", "tol"),
    [
        (1, "holes", 0.01, None, 1e-3),
        (1, "cap", 0.1, "monopole", 1e-2),
        (1, "none", 3.0, None, 1e-8),
        (1, "band", 0.1, "dipole", 1e-6),
        (3, "cap", 0.5, "dipole", 1e-3),
        (3, "holes", 0.03, None, 0.1),
    ],
)
def test_tol_bounds_the_error_of_the_map(count, mask, noise, remove, tol):
    case = dense(8, 16, count, mask, noise, remove)
    mean = dsp.wiener_filter(*case.given, **case.options, tol=tol).compute()
    assert errors(mean["alm"], case.mean).max() <= mean["error_bound"] <= tol


def test_tol_holds_where_the_preconditioner_is_poor():
    """On a tiny patch with little noise, it has eigenvalues far below those that show at first."""
    cl, seen = spectrum(16), hp.pix2vec(8, np.arange(768))[0] > 0.97
    sky = dsp.simulate(cl, nside=8, pixel_noise=1e-4, seed=2)[0].compute()
    mean = dsp.wiener_filter(sky, cl, mask=as_map(1.0 * seen), pixel_noise=1e-4).compute()
    points = np.transpose(hp.pix2vec(8, np.arange(768)))
    prior = np.polynomial.legendre.legval(points @ points[seen].T, cl * np.arange(1, 34, 2))
    noise = 4 * np.pi * 1e-4**2 * np.eye(seen.sum())
    exact = prior @ np.linalg.solve(prior[seen] + noise, sky.values[seen])
    assert errors(mean["alm"], exact[None]).max() <= mean["error_bound"] <= 1e-3


def test_the_dense_block_is_exact(monkeypatch):
    monkeypatch.setattr(preconditioner, "DENSE_ROWS", 2000)
    case = dense(8, 16, 1, "band", 0.1, "dipole")
    assert dsp.wiener_filter(*case.given, **case.options)["iterations"] <= 2
    sky, cl = dense(8, 16, 3, "cap", 0.5, "dipole").given
    mean = dsp.wiener_filter(
        sky.sel(field=["U", "Q"]), cl, mask=as_map(mask_of("cap", 8)), pixel_noise=0.1
    )
    assert mean["iterations"] <= 2
    assert list(mean["field"]) == ["E", "B"]


def test_skies_of_the_model_are_covered_and_keep_its_spectrum():
    cl, seen, how = spectrum(16), mask_of("band", 8), {"beam": beam(16), "pixel_noise": 0.3}
    truth = dsp.simulate(cl, realizations=200, seed=5, nside=8).values
    maps = dsp.simulate(cl, realizations=200, seed=5, nside=8, **how)
    mean = dsp.wiener_filter(maps, cl, mask=as_map(seen), **how).compute()
    assert mean["chi2"].mean() == pytest.approx(1, abs=0.02)
    # The same seed as the truth's: the draws must not repeat it.
    skies = dsp.constrained_realizations(
        maps[0], cl, mask=as_map(seen), **how, realizations=200, seed=5
    ).compute()
    errors = truth - dsp.synthesize(mean["alm"], 8).values
    drawn = dsp.synthesize(skies - mean["alm"][0].values, 8).values
    assert np.mean((abs(errors) < drawn.std(0))[:, seen == 0]) == pytest.approx(0.683, abs=0.02)
    assert abs(np.corrcoef(errors.ravel(), drawn.ravel())[0, 1]) < 0.05
    # The scatter about the mean is the same for all data.
    completed = mean["alm"] + (skies.values - mean["alm"][0].values)
    ratio = dsp.power_spectrum(completed).mean("realization").values[2:] / cl[2:]
    assert (abs(ratio - 1) < 4 * np.sqrt(2 / (200 * (2 * np.arange(2, 17) + 1)))).all()


def test_a_seed_and_a_number_fix_a_sky_in_any_order_of_pixels_and_fields():
    case = dense(8, 16, 3, "holes", 0.03)
    sky, cl = case.given
    skies = dsp.constrained_realizations(sky, cl, **case.options, realizations=4, seed=3)
    other = dsp.reorder(sky, "NESTED").sel(field=["U", "I", "Q"])
    again = dsp.constrained_realizations(other, cl, **case.options, realizations=[3], seed=3)
    assert again.dims == ("realization", "field", "ell", "m")
    assert list(again["field"]) == list("TEB")
    assert again.attrs["seed"] == 3
    assert_close(again[0].values, skies[3].values)


def test_blank_pixels_are_hidden_even_if_the_maps_differ_in_them():
    cl, how = spectrum(8), {"pixel_noise": 0.3}
    maps = dsp.simulate(cl, realizations=3, seed=1, nside=4, **how).compute()
    seen = np.array([mask_of(name, 4) for name in ("band", "cap", "band")])
    holed = maps.copy(data=np.where(seen, maps, hp.UNSEEN))
    with pytest.warns(dsp.DasksparseWarning, match="differ in their blank"):
        means = dsp.wiener_filter(holed, cl, **how)["alm"].values
    with pytest.warns(dsp.DasksparseWarning, match="differ in their blank"):
        skies = dsp.constrained_realizations(
            holed.rename(realization="map"), cl, **how, seed=1
        ).values
    for index in (1, 2):
        noise = as_map(np.where(seen[index], 0.3, np.nan))
        assert_close(
            means[index], dsp.wiener_filter(maps[index], cl, pixel_noise=noise)["alm"].values
        )
        alone = dsp.constrained_realizations(
            maps[index], cl, mask=as_map(seen[index]), **how, seed=1
        )
        assert_close(skies[:, index], alone.values)


@pytest.fixture
def small():
    cl = spectrum(8)
    sky = dsp.simulate(cl, seed=1, nside=4, pixel_noise=0.3)[0].compute()
    return {"map": sky, "cl": cl, "mask": as_map(mask_of("band", 4)), "pixel_noise": 0.3}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"pixel_noise": 0}, "is 0 in seen pixels"),
        ({"pixel_noise": as_map(np.arange(192.0))}, "is 0 in seen pixels"),
        ({"pixel_noise": 1e-8}, "as good as zero"),
        ({"mask": as_map(np.zeros(192))}, "No pixel"),
        ({"mask": as_map(1.0 * (np.arange(192) < 2)), "remove": "dipole"}, "do not determine"),
        ({"mask": as_map(np.ones(192)).expand_dims(cut=2)}, "by `field` alone"),
        ({"cl": covariance(8)}, "select its spectrum"),
        ({"cl": np.zeros(9)}, "is 0 up to"),
        ({"map": as_map(np.ones((3, 192)))}, "needs their covariance"),
        ({"map": as_map(np.ones((3, 192))), "cl": covariance(8), "lmax": 1}, "starts at ℓ = 2"),
        ({"tol": 1e-12}, "at least"),
        (
            {
                "map": as_map(np.ones(192)).assign_attrs(units="K"),
                "cl": xr.DataArray(spectrum(8), {"ell": range(9)}, attrs={"units": "uK^2"}),
            },
            "convert_units",
        ),
    ],
)
def test_refusals(small, change, words):
    with pytest.raises(dsp.DasksparseError, match=words):
        dsp.wiener_filter(**small | change).compute()


@pytest.mark.parametrize("function", [dsp.wiener_filter, dsp.constrained_realizations])
def test_warnings(small, function):
    sky = small["map"]
    rough = dsp.simulate(np.ones(12), seed=2, nside=4, lmax=11)[0]
    for change, words in [
        ({"map": sky * 1000}, "far more power"),
        ({"map": sky + 100}, "far more power"),
        ({"map": sky + rough}, "degrees above 8"),
        ({"beam": beam(8) ** 8}, "far more power"),
        ({"map": sky / 1000}, "far less power"),
        ({"iterations": 1, "tol": 1e-8}, "cap of 1 "),
    ]:
        with pytest.warns(dsp.DasksparseWarning, match=words):
            function(**small | change).compute()


def test_excess_power_is_found_though_the_noise_is_overstated():
    sky = dsp.simulate(spectrum(32), seed=1, nside=16)[0]
    with pytest.warns(dsp.DasksparseWarning, match="far more power"):
        dsp.wiener_filter(4 * sky, spectrum(32), pixel_noise=8).compute()


def test_stored_skies_say_if_they_stopped_at_the_cap(small, tmp_path):
    with pytest.warns(dsp.DasksparseWarning, match="cap of 1 "):
        dsp.save(dsp.constrained_realizations(**small, iterations=1, tol=1e-8), tmp_path / "s.zarr")
    assert not dsp.open_store(tmp_path / "s.zarr")["converged"].any()
    assert dsp.constrained_realizations(**small, realizations=2)["converged"].all()


def test_a_map_of_zeros_has_a_mean_of_zero(small):
    mean = dsp.wiener_filter(**small | {"map": 0 * small["map"]}).compute()
    assert mean["converged"]
    assert not mean["alm"].any()


def test_it_is_lazy_and_keeps_to_the_budget(small):
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        dsp.wiener_filter(**small)
        assert len(dsp.constrained_realizations(**small, realizations=10**6)) == 10**6
    large = dsp.simulate(np.ones(9), nside=512, seed=0)[0]
    with dsp.configure(memory="600MB"), pytest.raises(dsp.DasksparseError, match="The posterior"):
        dsp.constrained_realizations(large, np.ones(1025), pixel_noise=1, realizations=16)


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks of 16 skies from the solver, and chunks of 4."""
    monkeypatch.setattr("dasksparse.model.CHUNK_BYTES", 2**13)
    monkeypatch.setattr("dasksparse.kernels.posterior.tasks._BATCH_PIXELS", 1)


@pytest.mark.usefixtures("small_blocks")
def test_save_sets_up_once_solves_each_sky_once_and_resumes(small, tmp_path):
    skies = dsp.constrained_realizations(**small, realizations=96, seed=1)
    with calls_of(solver.Solver, "of") as set_ups, calls_of(solver.Solver, "skies") as blocks:
        dsp.save(skies, tmp_path / "whole.zarr")
    assert (len(set_ups), len(blocks)) == (1, 6)
    interrupt(lambda: dsp.save(skies, tmp_path / "broken.zarr"), solver.Solver, "skies", 6)
    with calls_of(solver.Solver, "skies") as blocks:
        dsp.save(skies, tmp_path / "broken.zarr")
    assert len(blocks) < 6
    whole, resumed = (dsp.open_store(tmp_path / f"{each}.zarr") for each in ("whole", "broken"))
    np.testing.assert_array_equal(whole["alm"], resumed["alm"])


def test_an_experiment_is_extended(small):
    def experiment(count, **more):
        skies = dsp.constrained_realizations(**small, realizations=count, seed=1)
        return dsp.monte_carlo(dsp.power_spectrum, skies, **more).compute()

    assert_close(experiment(20, extend=experiment(3))["cl"], experiment(20)["cl"])


@pytest.mark.usefixtures("small_blocks", "client")
def test_experiments_and_studies_take_the_skies_on_a_cluster(small):
    skies = dsp.constrained_realizations(**small, realizations=40, seed=1)
    spread = dsp.monte_carlo(lambda batch: dsp.synthesize(batch, 4), skies)["map_std"]
    np.testing.assert_allclose(spread, dsp.synthesize(skies, 4).values.std(0, ddof=1), rtol=1e-6)
    assert dsp.error_study(skies, lam=0.1)["sample_size"] == 40


def test_the_figure():
    plt.switch_backend("agg")
    case = dense(8, 16, 3, "holes", 0.03)
    skies = dsp.constrained_realizations(
        *case.given, **case.options, realizations=4, seed=3
    ).compute()
    panels = dsp.plot.posterior(case.given[0].sel(field="Q"), skies, width=40)
    assert [ax.get_title() for ax in panels] == ["data", "mean", "one sky", "standard deviation"]
    maps = dsp.synthesize(skies, 8).sel(field="Q").values
    for ax, values in zip(panels[1:], [maps.mean(0), maps[0], maps.std(0, ddof=1)], strict=True):
        shown = ax.images[0].get_array().compressed()
        assert abs(shown[:, None] - values).min(1).max() < 1e-6
    plt.close("all")
