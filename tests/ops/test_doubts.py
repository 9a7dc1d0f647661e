"""Defaults that spoil a result warn, their ways out work, and sound input is quiet.

A warning that a test does not expect is an error.
"""

import healpy as hp
import numpy as np
import pytest
import truth
from truth import assert_close

import dasksparse as dsp

NSIDE = 16
X, Y, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
SKY = hp.alm2map(truth.packed_alm(32, decay=1), NSIDE)
SEA, BEAM = X < 0.7, dsp.gaussian_beam(240)


def ring(pixels, **labels):
    return dsp.as_map(np.asarray(pixels, float), ordering="RING", **labels)


def warns(words):
    return pytest.warns(dsp.DasksparseWarning, match=words)


@pytest.mark.parametrize("path", ["whole", "blocked"])
def test_a_beam_that_is_cut_short_warns_and_the_advised_lmax_gives_healpys_map(path):
    noise = truth.noise_map(NSIDE)
    with truth.path(path):
        with truth.no_computing():
            cut = dsp.smooth(ring(noise + 300), BEAM)
        with warns("cut at ℓ = 32.* as 47"):
            cut = cut.values
        assert_close(dsp.smooth(ring(noise + 300), BEAM, lmax=32), cut)
    with warns("resolves degrees"):
        assert_close(dsp.smooth(ring(noise), BEAM, lmax=47), hp.smoothing(noise, np.radians(4)))


def test_smoothing_is_quiet_if_the_map_or_the_beam_ends_in_time():
    noise = truth.noise_map(NSIDE)
    wide = dsp.smooth(ring(noise), dsp.gaussian_beam(720))
    assert_close(wide, hp.smoothing(noise, np.radians(12)), 0.05)
    packed = truth.packed_alm(32, decay=0)
    expected = hp.alm2map(hp.smoothalm(packed, np.radians(4), inplace=False), NSIDE)
    assert_close(dsp.smooth(ring(hp.alm2map(packed, NSIDE)), BEAM), expected, 1e-3)


def test_q_and_u_are_judged_together():
    packed = truth.packed_alm(32, lead=(3,)) * [[1], [1], [0]]
    stokes = hp.alm2map(packed, NSIDE)
    sky = ring(stokes, dims="field").sel(field=["U", "I", "Q"])
    expected = hp.smoothing(stokes, np.radians(4), lmax=32)
    assert_close(dsp.smooth(sky, BEAM).sel(field=list("IQU")), expected)
    stokes[2] += 3 * truth.noise_map(NSIDE)
    with warns("cut at"):
        dsp.smooth(ring(stokes, dims="field"), BEAM).compute()


@pytest.mark.parametrize(
    "work",
    [
        lambda sky: dsp.power_spectrum(sky.where(SEA), blank="mask"),
        lambda sky: dsp.power_spectrum(sky.where(SEA), blank="zero"),
        lambda sky: dsp.power_spectrum(ring(SKY), other=sky, mask=ring(SEA)),
        lambda sky: dsp.analyze(sky, mask=ring(SEA)),
        lambda sky: dsp.smooth(sky, dsp.gaussian_beam(900), mask=ring(SEA)).fillna(0),
    ],
)
def test_a_mean_behind_a_mask_warns_until_it_is_removed(work):
    with warns("mean leaks.*remove_monopole"):
        work(ring(SKY + 288)).compute()
    removed = dsp.remove_monopole(ring(SKY + 288), mask=ring(SEA))
    assert_close(work(removed), work(ring(SKY - SKY[SEA].mean())), 1e-9)


def test_the_mean_of_sparse_counts_leaks_on_large_scales():
    counts = np.random.default_rng(0).poisson(2, X.size)
    with warns("mean leaks"):
        dsp.power_spectrum(ring(counts), mask=ring(SEA)).compute()


def test_a_mean_without_holes_is_harmless():
    found = dsp.power_spectrum(ring(SKY + 288), blank="mask", iterations=3)
    assert_close(found[2:8], hp.anafast(SKY, lmax=32)[2:8], 0.05)
    assert_close(dsp.analyze(ring(SKY + 288), blank="zero"), dsp.analyze(ring(SKY + 288)))


def test_a_dipole_behind_a_mask_warns_until_it_is_removed():
    def spectrum(sky):
        return dsp.power_spectrum(sky, mask=ring(abs(Z) > 0.2)).values

    with warns("dipole.*remove_dipole"):
        spectrum(ring(SKY + 50 * Y))
    assert_close(*(spectrum(dsp.remove_dipole(ring(SKY + size * Y))) for size in (50, 0)), 1e-9)


def test_a_huge_mean_warns_without_a_mask():
    with warns("error of the analysis"):
        dsp.power_spectrum(ring(2.725 + 3e-5 * SKY)).compute()
    found = dsp.power_spectrum(dsp.remove_monopole(ring(2.725 + 3e-5 * SKY)))
    assert_close(found[1:], 9e-10 * hp.anafast(SKY, lmax=32)[1:], 1e-3)


def test_small_holes_warn_if_the_map_goes_on_beyond_lmax():
    mask = ring(np.random.default_rng(0).random(X.size) > 0.15)

    def ratio(skies, **how):
        masked = dsp.power_spectrum(skies, mask=mask, **how)
        return masked.values[:, 2:9].mean() / dsp.power_spectrum(skies).values[:, 2:9].mean()

    fine, coarse = (
        dsp.simulate(np.ones(size), nside=NSIDE, lmax=size - 1, realizations=40, seed=1).compute()
        for size in (48, 17)
    )
    with warns("beyond ℓ = 16.*Leave out lmax"):
        assert ratio(fine, lmax=16) > 1.08
    assert ratio(fine) == pytest.approx(1, abs=0.04)
    assert ratio(coarse, lmax=16) == pytest.approx(1, abs=0.04)


def test_holes_that_no_lmax_resolves_are_closed_by_resampling():
    mask = ring(np.random.default_rng(0).random(X.size) > 0.6)
    with warns("resample"):
        dsp.power_spectrum(ring(truth.noise_map(NSIDE, lead=(4,))), mask=mask).compute()
    found = dsp.power_spectrum(dsp.resample(ring(SKY), 4, mask=mask), blank="mask")
    assert_close(found[2:5], hp.anafast(SKY)[2:5], 0.25)


@pytest.mark.parametrize(
    ("sky", "mask"),
    [("planck_smica_n128", "planck_common_mask_n128"), ("wmap7_w_iqu_n32", "wmap7_mask_n32")],
)
def test_real_skies_behind_their_masks_are_quiet(data, sky, mask):
    sky, mask = (dsp.open_map(data / f"maps/{name}.fits") for name in (sky, mask))
    whole = dsp.power_spectrum(sky, mask=mask).values
    for lmax in (16, 32, 64):
        found = dsp.power_spectrum(sky, mask=mask, lmax=lmax).values
        assert found[2:9].mean() == pytest.approx(whole[2:9].mean(), rel=0.05)


def test_the_maps_of_a_cross_spectrum_are_judged_by_label():
    skies = ring([SKY, SKY[::-1], -SKY], dims="band").assign_coords(band=[30, 44, 70])
    other = skies.sel(band=[70, 44, 30]) + 288 * (skies.band == 70)
    for how in ({"mask": ring(SEA)}, {"blank": "mask"}):
        found = dsp.power_spectrum(skies[:2].where(SEA), other=other.where(SEA), **how)
        assert_close(found, dsp.power_spectrum(skies[:2], mask=ring(SEA)))
