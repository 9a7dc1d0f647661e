"""Noise in each pixel: its law, its stream, its arguments, and the studies that take it."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dasksparse as dsp
from dasksparse import model
from dasksparse.kernels.random_fields import white_noise

CL = xr.DataArray(1 / (1 + np.arange(17)) ** 2, {"ell": np.arange(17)}, attrs={"units": "uK^2"})
FIELDS = {"field": list("TEB"), "field2": list("TEB")}
TEB = (CL * xr.DataArray(np.eye(3), FIELDS)).assign_attrs(units="uK^2")
UNEVEN = np.linspace(0.5, 3, 768)
SIGMA = dsp.as_map(UNEVEN, ordering="RING", units="uK")


def noise_of(sigma, cl=CL, **how):
    how = {"nside": 8, "seed": 1, "realizations": 2, **how}
    return (dsp.simulate(cl, pixel_noise=sigma, **how) - dsp.simulate(cl, **how)).values


def test_the_stream_is_box_muller_on_raw_words():
    stream = np.random.PCG64DXSM(np.random.SeedSequence(1, spawn_key=(2, 2))).jumped(3)
    words = stream.random_raw(384)
    radius = np.sqrt(-2 * np.log(((words >> 24) + 0.5) / 2**40))
    expected = radius * np.exp(2j * np.pi * ((words % 2**24) + 0.5) / 2**24)
    found = noise_of(1, TEB, realizations=[3])[0, 2]
    np.testing.assert_allclose(found, expected.view(float), atol=1e-12)
    np.testing.assert_allclose(
        found[[0, 1, 767]], [0.761942272294, 1.12799433617, 0.155188120048], atol=1e-11
    )
    where = np.array(3), np.array(2), np.array([slice(5, 520)])
    part = white_noise.added(np.zeros(515), np.ones(1), *where, seed=1)
    np.testing.assert_allclose(part, found[5:520], atol=1e-12)


def test_noisy_minus_clean_is_white_and_independent_after_the_beam():
    how = {"realizations": 60, "beam": dsp.gaussian_beam(900)}
    unit = noise_of(SIGMA, TEB, **how) / UNEVEN
    sky = dsp.simulate(TEB, nside=8, seed=1, **how).values
    assert stats.kstest(unit.ravel(), "norm").pvalue > 0.01
    for other in (sky, *(np.roll(unit, 1, axis) for axis in range(3))):
        assert abs(np.corrcoef(unit.ravel(), other.ravel())[0, 1]) < 4 / np.sqrt(unit.size)


def test_the_noise_does_not_depend_on_chunks_ordering_or_neighbours(monkeypatch):
    expected = noise_of(SIGMA, TEB, realizations=5)
    np.testing.assert_allclose(noise_of(SIGMA, realizations=5, lmax=4), expected[:, 0], atol=1e-12)
    monkeypatch.setattr(model, "CHUNK_BYTES", 8 * 101)  # Blocks that split the pairs of pixels.
    nested = dsp.as_map(hp.reorder(UNEVEN, r2n=True), ordering="NESTED")
    found = noise_of(nested, TEB, realizations=[4, 1])
    np.testing.assert_allclose(found, expected[[4, 1]], atol=1e-12)


def test_fields_are_matched_by_label():
    levels = xr.DataArray([3.0, 1, 2], {"field": list("UIQ")})
    expected = noise_of(1, TEB) * np.array([1, 2, 3])[:, None]
    np.testing.assert_allclose(noise_of(levels, TEB), expected, atol=1e-12)
    np.testing.assert_allclose(noise_of(SIGMA * levels, TEB), expected * UNEVEN, atol=1e-12)
    np.testing.assert_allclose(noise_of(1 * u.uK), expected[:, 0], atol=1e-12)


def test_skies_are_blank_where_the_noise_is():
    values = np.r_[np.nan, hp.UNSEEN, np.inf, 0, np.ones(764)]
    noise = noise_of(dsp.as_map(values, ordering="RING"))
    assert np.isnan(noise[:, :3]).all()
    assert not noise[:, 3].any()
    assert np.isfinite(noise[:, 3:]).all()


@pytest.mark.parametrize(
    ("sigma", "how", "message"),
    [
        (1, {"nside": None}, "Give nside="),
        (-1, {}, "pixel_noise"),
        (np.nan, {}, "pixel_noise"),
        (-SIGMA, {}, "0 or more"),
        (UNEVEN, {}, "as_map"),
        (SIGMA, {"nside": 16}, "nside 8 and the skies 16"),
        (SIGMA.assign_attrs(units="mK"), {}, "in mK and the skies in uK"),
        (1 * u.K, {}, "in K and the skies in uK"),
        (SIGMA.expand_dims(half=2), {}, "runs along 'half'"),
        (SIGMA.expand_dims(field=list("IQU")), {}, "several fields"),
        (xr.DataArray([1, 2], {"field": list("IQ")}), {"cl": TEB}, "one value for each"),
    ],
)
def test_bad_noise_is_refused(sigma, how, message):
    with pytest.raises(dsp.DasksparseError, match=message):
        noise_of(sigma, **how)


def test_depth_is_that_of_the_mean_hits():
    hits = np.r_[0, hp.UNSEEN, np.tile([1, 3], 383)]
    depth = xr.DataArray([10, 14], {"field": list("IQ")})
    sigma = dsp.noise_from_hits(dsp.as_map(hits, ordering="NESTED"), depth)
    expected = np.outer([10, 14], np.sqrt(2 / hits[2:])) / hp.nside2resol(8, arcmin=True)
    np.testing.assert_allclose(sigma.values[:, 2:], expected)
    assert np.isnan(sigma.values[:, :2]).all()
    assert (sigma.attrs["units"], sigma.attrs["ordering"]) == ("uK", "NESTED")
    for wrong, message in [(0 * SIGMA, "everywhere"), (-SIGMA, "0 or more")]:
        with pytest.raises(dsp.DasksparseError, match=message):
            dsp.noise_from_hits(wrong, 10).compute()


def test_noisy_skies_are_anomalous_only_against_a_null_without_that_noise():
    skies = dsp.simulate(CL, nside=8, pixel_noise=1, realizations=20, seed=1)
    how = {"realizations": 99, "seed": 2, "statistics": [("variance", np.nanvar, "high")]}
    with pytest.warns(dsp.DasksparseWarning, match="pixel_noise="):
        wrong = dsp.anomaly_study(skies, CL, noise=4 * np.pi / 768, **how).compute()
    right = dsp.anomaly_study(skies, CL, pixel_noise=1, **how).compute()
    assert (wrong["p_value"] == 0.01).all()
    assert stats.kstest(right["p_value"].values.ravel(), "uniform").pvalue > 0.05
    null = dsp.simulate(CL, nside=8, pixel_noise=1, realizations=99, seed=2)
    np.testing.assert_allclose(right["null"][:, 0], null.var("cells"))


def anomalies(source, **how):
    sky = dsp.simulate(CL, nside=8, pixel_noise=SIGMA, seed=5)[0]
    return dsp.anomaly_study(sky, source, statistics=["s_half"], **how)


STUDIES = {
    "null": anomalies,
    "l2_error": lambda source, **how: dsp.error_study(source, lam=0.5, nside=8, **how),
    "variance_by_m": lambda source, **how: dsp.isotropy_study(source, method="none", **how),
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_draws_the_skies_of_simulate_and_extends_with_the_same_noise_alone(name):
    study = STUDIES[name]
    first = study(CL, pixel_noise=SIGMA, realizations=50, seed=3).compute()
    more = study(CL, pixel_noise=SIGMA, realizations=54, extend=first)
    skies = dsp.simulate(CL, nside=8, pixel_noise=SIGMA, realizations=54, seed=3)
    np.testing.assert_allclose(more[name], study(skies)[name], rtol=1e-4)
    for other in (None, SIGMA.copy(data=np.r_[0.501, UNEVEN[1:]])):
        with pytest.raises(dsp.DasksparseError, match="study to extend"):
            study(CL, pixel_noise=other, realizations=54, extend=first)
    with pytest.raises(dsp.DasksparseError, match="not to a given ensemble"):
        study(skies, pixel_noise=SIGMA)


def test_studies_refuse_noise_that_they_cannot_use():
    with pytest.raises(dsp.DasksparseError, match="Give nside="):
        dsp.error_study(CL, lam=1, realizations=5, pixel_noise=1)
    with pytest.raises(dsp.DasksparseError, match="must be a map"):
        dsp.isotropy_study(CL, lam=1, realizations=50, pixel_noise=1)
    with pytest.raises(dsp.DasksparseError, match="needs whole skies"):
        dsp.isotropy_study(CL, lam=1, realizations=50, pixel_noise=SIGMA.where(SIGMA > 1))
