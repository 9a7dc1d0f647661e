"""Cross-spectra against healpy, and masked spectra against PolSpice and the input's spectrum."""

import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from numpy.polynomial import legendre
from truth import assert_close

import dasksparse as dsp

NSIDE = 16
X, Y, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
SEEN = np.clip(8 * (abs(Z) - 0.15), 0, 1) * (X < 0.9)


def ring(pixels, **labels):
    return dsp.as_map(np.asarray(pixels, float), ordering="RING", **labels)


def polspice(first, second, masks, lmax=None):
    if lmax is None:
        return polspice(first, second, masks, 3 * NSIDE - 1)[: 2 * NSIDE + 1]
    x, weights = legendre.leggauss(lmax + 1)
    modes, p = 2 * np.arange(lmax + 1) + 1, legendre.legvander(x, lmax)
    masked = hp.anafast(first * masks[0], second * masks[1], lmax=lmax, iter=0)
    pairs = hp.anafast(*masks, lmax=lmax, iter=0)
    return 2 * np.pi * (weights * (p @ (modes * masked)) / (p @ (modes * pairs))) @ p


@pytest.mark.parametrize("lmax", [0, 12, 700])
def test_a_cross_spectrum_agrees_with_alm2cl(lmax):
    packed = truth.packed_alm(lmax, lead=(2,))
    a, b = (dsp.from_healpy(each, lmax=lmax) for each in packed)
    with truth.no_computing():
        cross = dsp.power_spectrum(a, other=b)
    assert_close(cross, hp.alm2cl(*packed))


def test_maps_agree_with_anafast_in_any_ordering():
    pixels = truth.noise_map(8, lead=(3,))
    iqu = ring(pixels, dims=["field"], units="K").assign_coords(field=list("IQU"))
    expected = hp.anafast(pixels, lmax=16)
    assert_close(dsp.power_spectrum(iqu), expected[:3])
    assert_close(dsp.power_spectrum(iqu, other=dsp.reorder(iqu, "NESTED")), expected[:3])
    alm = dsp.analyze(iqu)
    te = dsp.power_spectrum(alm.sel(field="T"), other=alm.sel(field="E"))
    assert_close(te, expected[3])
    assert (te.units, list(te.coords)) == ("K^2", ["ell"])
    assert_close(dsp.power_spectrum(alm.sel(field="T"), other=alm), expected[[0, 3, 5]])
    matrix = dsp.power_spectrum(alm, "dl", other=alm.rename(field="field2"), lmax=9)
    ell = np.arange(10)
    assert_close(matrix.sel(field="B", field2="E"), expected[4, :10] * ell * (ell + 1) / 2 / np.pi)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (ring(np.ones(48), units="K", frame="G"), "nside: 1 and 2"),
        (ring(np.ones(12), units="mK", frame="G"), "units: K and mK"),
        (ring(np.ones(12), units="K", frame="C"), "frame: galactic and equatorial"),
        (truth.random_alm(3), "lmax: 2 and 3"),
        (np.ones(12), "bare array"),
    ],
)
def test_two_inputs_that_differ_are_refused(other, words):
    with pytest.raises(dsp.DasksparseError, match=words):
        dsp.power_spectrum(ring(np.ones(12), units="K", frame="G"), other=other)


@pytest.mark.filterwarnings("ignore:HEALPix at nside")
def test_smica_behind_its_mask_is_what_polspice_found(data):
    sky = dsp.open_map(data / "maps/planck_smica_n128.fits")
    mask = dsp.open_map(data / "maps/planck_common_mask_n128.fits")
    expected = np.loadtxt(data / "spectra/polspice_smica_masked.txt")
    found = dsp.power_spectrum(sky, mask=mask, lmax=383)
    np.testing.assert_allclose(found[2:100], np.atleast_2d(expected.T)[-1][2:100], rtol=1e-9)


@pytest.mark.parametrize("path", ["whole", "blocked"])
def test_masked_auto_and_cross_spectra_follow_the_definition(path):
    a, b = truth.noise_map(NSIDE, lead=(2,))
    sky = dsp.reorder(ring(np.where(SEEN > 0, a, hp.UNSEEN)), "NESTED")
    with truth.path(path), truth.no_computing():
        auto = dsp.power_spectrum(sky, mask=ring(SEEN))
        cross = dsp.power_spectrum(sky, other=ring(b), mask=ring(SEEN), lmax=20)
    assert_close(auto, polspice(a, a, [SEEN, SEEN]), 1e-10)
    assert_close(cross, polspice(a, b, [SEEN, SEEN], 20), 1e-10)


def test_blank_pixels_are_refused_or_join_each_maps_mask():
    a, b = truth.noise_map(NSIDE, lead=(2,))
    own = [Y < 0.8, Y > -0.7]
    skies = ring(np.where(own, [a, b], np.nan))
    with pytest.raises(dsp.DasksparseError, match="blank"):
        dsp.power_spectrum(skies, mask=ring(SEEN)).compute()
    found = dsp.power_spectrum(skies, mask=ring(SEEN), blank="mask")
    assert_close(found[1], polspice(b, b, [SEEN * own[1]] * 2), 1e-10)
    cross = dsp.power_spectrum(skies[0], other=skies[1], blank="mask")
    assert_close(cross, polspice(a, b, 1.0 * np.array(own)), 1e-10)


def test_each_map_gets_the_mask_with_its_label():
    pixels, both = truth.noise_map(NSIDE, lead=(2,)), np.array([SEEN, SEEN[::-1] ** 2])
    skies = ring(pixels, dims=["band"]).assign_coords(band=[30, 44])
    masks = ring(both[::-1], dims=["band"]).assign_coords(band=[44, 30])
    expected = [polspice(x, x, [w, w]) for x, w in zip(pixels, both, strict=True)]
    assert_close(dsp.power_spectrum(skies, mask=masks), expected, 1e-10)
    assert_close(dsp.power_spectrum(skies.sel(band=44), mask=masks), expected[1], 1e-10)


def test_the_masked_spectrum_is_unbiased():
    ell = np.arange(41)
    cl = np.where(ell < 2, 0, 1 / (1 + ell) ** 2)
    skies = dsp.simulate(cl, realizations=300, seed=3, nside=NSIDE, lmax=40)
    found = dsp.power_spectrum(skies, mask=ring(SEEN)).values
    error = found.std(0) / np.sqrt(300)
    assert (abs(found.mean(0) - cl[:33]) < 3.5 * error).all()
    assert error[32] < 0.02 * cl[32]


@pytest.mark.parametrize("lmax", [8, 32, 47])
@pytest.mark.filterwarnings("ignore:HEALPix at nside")
def test_a_mask_without_pairs_at_some_separation_is_refused(lmax):
    sky, scattered = ring(np.ones(X.size)), np.random.default_rng(0).random(X.size) < 0.3
    for seen in (Z > 0.5, Z > 0, X > 0, abs(Z) > 0.85, np.clip(2 * Z, 0, 1) ** 2):
        with pytest.raises(dsp.DasksparseError, match=r"no pairs of points \d+° apart"):
            dsp.power_spectrum(sky, mask=ring(seen), lmax=lmax).compute()
    for seen in (abs(Z) > 0.5, abs(Z) < 0.2, Z > -0.3, scattered):
        found = dsp.power_spectrum(sky, mask=ring(seen), lmax=lmax)
        assert_close(found, 4 * np.pi * np.eye(lmax + 1)[0], 1e-10)


def test_what_a_mask_cannot_do_is_refused():
    iqu = ring(np.ones((3, X.size)), dims=["field"]).assign_coords(field=list("IQU"))
    for field, mask, words in [
        (iqu, SEEN, "scalar field"),
        (iqu[1], SEEN, "scalar field"),
        (truth.random_alm(4), SEEN, "acts on a map"),
        (iqu[0], 0 * SEEN, "whole sky"),
        (iqu[0], 2 * SEEN, "from 0"),
    ]:
        with pytest.raises(dsp.DasksparseError, match=words):
            dsp.power_spectrum(field, mask=ring(mask)).compute()


def test_every_pair_of_polarised_maps_agrees_with_anafast():
    stokes = np.random.default_rng(0).standard_normal((3, 768))
    sky = dsp.as_map(stokes, ordering="RING", dims="field")
    pairs = dsp.power_spectrum(sky, other=sky.rename(field="field2"))
    found = [pairs.sel(field=a, field2=b) for a, b in ("TT", "EE", "BB", "TE", "EB", "TB")]
    assert_close(found, hp.anafast(stokes, lmax=16))
    with pytest.raises(dsp.DasksparseError, match="other=b"):
        dsp.power_spectrum(sky, sky)


def test_a_field_is_crossed_with_its_fits_at_several_lam():
    alm = dsp.simulate(np.ones(9), seed=0)
    fit = dsp.regularize(alm, lam=[0.5, 1])
    xr.testing.assert_allclose(
        dsp.power_spectrum(alm, other=fit),
        dsp.power_spectrum(alm) * fit.alpha,
        check_dim_order=False,
    )


@pytest.mark.parametrize("bare", [np.zeros(768), xr.DataArray(np.zeros(768)), "sky.fits"])
def test_what_takes_a_map_or_coefficients_names_the_way_to_both(bare):
    sky = dsp.as_map(np.zeros(768), ordering="RING")
    for call in (
        lambda: dsp.power_spectrum(bare),
        lambda: dsp.power_spectrum(bare, mask=sky),
        lambda: dsp.power_spectrum(sky, other=bare),
        lambda: dsp.smooth(bare, dsp.gaussian_beam(600)),
    ):
        with pytest.raises(
            dsp.DasksparseError, match=r"a map or coefficients.*as_map.*from_healpy"
        ):
            call()


def test_two_quantities_give_the_product_of_their_units():
    a, b = truth.noise_map(4, lead=(2,))
    for mask in (None, ring(np.ones(192))):
        how = {"mask": mask, "lmax": 8, "iterations": 0}
        found = dsp.power_spectrum(ring(a, units="K_CMB"), other=ring(b, units="MJy/sr"), **how)
        assert found.units == "K_CMB (MJy/sr)"
        assert_close(found, hp.anafast(a, b, lmax=8, iter=0), 1e-2)
