"""Skies that are drawn, observed, masked and measured, against what they must give."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dasksparse as dsp

STOKES = xr.DataArray([1, 2**0.5, 2**0.5], {"field": list("IQU")})


def covariance(lmax, bb):
    ell = np.arange(lmax + 1)
    matrix = [[4, 1, 0], [1, 1, 0], [0, 0, bb]] * ((ell >= 2) / (1.0 + ell) ** 2)[:, None, None]
    return xr.DataArray(matrix, {"ell": ell, "field": list("TEB"), "field2": list("TEB")})


def cap(nside, share, taper):
    north = hp.pix2vec(nside, np.arange(12 * nside**2))[2] > 1 - 2 * share
    return dsp.apodize(dsp.as_map(1.0 * north, ordering="RING"), taper).compute()


def survey(teb, nside, fwhm, sigma, bins, count, observed):
    """Return a study on a 10% cap with uneven noise, and the windowed theory."""
    mask, beam = cap(nside, 0.1, 10), dsp.gaussian_beam(fwhm)
    x = hp.pix2vec(nside, np.arange(mask.size))[0]
    sigma = dsp.as_map(sigma * (1.2 + x), ordering="RING").compute() * STOKES
    noise = 4 * np.pi * (mask**2 * sigma**2).mean("cells") / (mask**2).sum()
    noise = noise.reset_coords(drop=True).assign_coords(field=list("TEB")).compute()
    drawing = {"nside": nside, "beam": beam, "pixel_noise": sigma}
    skies = dsp.simulate(teb, **drawing, realizations=count, seed=1)
    others = dsp.simulate(teb, **drawing, realizations=observed, seed=2)
    how = {"bins": bins, "mask": mask, "beam": beam, "noise": noise}
    study = dsp.monte_carlo(
        lambda s: dsp.bandpowers(s, **how).cl, skies, covariance="cl", observed=others
    )
    window = dsp.bandpowers(skies[0], **how)["window"].compute()
    pairs = [teb.sel(field=a, field2=b, drop=True) for a, b in window["pair2"].values]
    return study.compute(), window.dot(xr.concat(pairs, window["pair2"]), dim=["pair2", "ell"])


def scatter_of_bb(teb, nside, bins, taper, count):
    """Return the standard deviations of BB on a 10% cap, without and with purification."""
    skies = dsp.simulate(teb, nside=nside, realizations=count, seed=3).sel(field=["Q", "U"])
    how = {"bins": bins, "mask": cap(nside, 0.1, taper)}
    found = (dsp.bandpowers(skies, **how, purify=each)["cl"] for each in (None, "B"))
    return [each.sel(pair="BB").std("realization").values for each in found]


@pytest.fixture(scope="module")
def small_survey():
    return survey(covariance(32, 0.1), 16, 200, 0.5, [2, 14, 26, 48], count=300, observed=100)


def test_the_mean_on_a_cap_with_uneven_noise_is_the_windowed_theory(small_survey):
    study, expected = small_survey
    z = (study["cl_mean"] - expected) / study["cl_std"] * np.sqrt(300)
    assert z.shape == (6, 3)
    assert abs(z).max() < 3.5


def test_the_chi2_p_value_is_uniform_under_the_null(small_survey):
    assert stats.kstest(small_survey[0]["cl_chi2_p_value"], "uniform").pvalue > 0.01


def test_purification_cuts_the_scatter_of_bb_tenfold():
    plain, pure = scatter_of_bb(covariance(64, 0), 32, [2, 18, 34, 50, 65], 25, 24)
    assert (plain > 10 * pure)[0]


def test_bands_above_the_drawn_degrees_get_a_warning_beside_an_observed_sky():
    real = dsp.as_map(np.random.default_rng(0).normal(size=192), ordering="RING")

    def study(drawn, measured):
        skies = dsp.simulate(np.ones(12), nside=4, lmax=drawn, realizations=4, seed=1)
        dsp.monte_carlo(lambda s: dsp.bandpowers(s, bins=3, lmax=measured).cl, skies, observed=real)

    with pytest.warns(dsp.DasksparseWarning, match="Give simulate lmax=11, or .* ℓ = 8"):
        study(None, None)
    study(11, None)
    study(None, 8)


def test_noise_with_units_on_a_spectrum_without_gets_a_warning():
    sigma = dsp.noise_from_hits(dsp.as_map(np.ones(192), ordering="RING"), depth=10)
    with pytest.warns(dsp.DasksparseWarning, match="states no units"):
        dsp.simulate(np.ones(9), nside=4, pixel_noise=sigma, seed=1)
