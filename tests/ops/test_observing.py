"""Masks, deconvolution, units and the columns of each field, in Python and against healpy."""

import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from truth import assert_close

import dasksparse as dsp

NSIDE, LMAX = 8, 16
RADIANS, BEAM = np.radians(400 / 60), dsp.gaussian_beam(400)
PIXELS = truth.noise_map(NSIDE, lead=(3,))
WEIGHTS = np.clip(4 * abs(hp.pix2vec(NSIDE, np.arange(768))[2]) - 0.7, 0, 1)
HIDDEN = WEIGHTS == 0
MASK = dsp.reorder(dsp.as_map(WEIGHTS, ordering="RING"), "NESTED")
IQU = dsp.as_map(PIXELS, ordering="RING", dims="field")
SKY = dsp.as_map(PIXELS[0], ordering="RING", units="K_CMB")
HOLED = dsp.as_map(np.where(HIDDEN, hp.UNSEEN, PIXELS[0]), ordering="RING", units="K_CMB")


def test_analysis_is_of_the_map_times_the_mask():
    with truth.no_computing():
        found = dsp.analyze(IQU, mask=MASK), dsp.analyze(HOLED, mask=MASK)
    expected = hp.map2alm(PIXELS * WEIGHTS, LMAX)
    assert_close(dsp.to_healpy(found[0]), expected)
    assert_close(dsp.to_healpy(found[1]), expected[0])


def test_smoothing_behind_a_mask_leaves_it_blank():
    expected = np.where(HIDDEN, np.nan, hp.smoothing(PIXELS * WEIGHTS, RADIANS, lmax=LMAX))
    np.testing.assert_allclose(dsp.smooth(IQU, BEAM, mask=MASK, lmax=LMAX), expected, atol=1e-12)


def test_resampling_and_removal_leave_out_what_is_hidden():
    expected = hp.ud_grade(hp.ma(np.where(HIDDEN, hp.UNSEEN, PIXELS[0])), 4).filled(np.nan)
    np.testing.assert_allclose(dsp.resample(SKY, 4, mask=MASK), expected, atol=1e-12)
    for name in ("remove_monopole", "remove_dipole"):
        expected = getattr(hp, name)(hp.ma(np.where(HIDDEN, hp.UNSEEN, PIXELS[0])))
        found = getattr(dsp, name)(SKY, mask=MASK)
        np.testing.assert_allclose(found, expected.filled(np.nan), atol=1e-12)


def test_deconvolution_divides_by_the_beam_of_each_spin():
    packed, beams = hp.map2alm(PIXELS, LMAX), hp.gauss_beam(RADIANS, LMAX, pol=True).T
    expected = [hp.almxfl(alm, 1 / beam) for alm, beam in zip(packed, beams[:3], strict=True)]
    assert_close(dsp.to_healpy(dsp.smooth(dsp.analyze(IQU), BEAM, deconvolve=True)), expected)
    assert_close(dsp.smooth(IQU, BEAM, deconvolve=True), hp.alm2map(expected, NSIDE))


def test_each_field_of_a_cross_spectrum_has_its_own_beam():
    beams, ramp = hp.gauss_beam(RADIANS, LMAX, pol=True).T, np.linspace(1, 0.5, LMAX + 1)
    tt, ee, _, te, _, _ = hp.anafast(PIXELS, lmax=LMAX)
    how = {"other": IQU.rename(field="field2"), "beam": BEAM}
    with truth.no_computing():
        sharp = dsp.power_spectrum(IQU, **how, deconvolve=True)
    assert_close(sharp.sel(field="E", field2="E"), ee / beams[1] ** 2)
    assert_close(sharp.sel(field="T", field2="E"), te / beams[0] / beams[1])
    own = xr.DataArray([3 * ramp, 2 * ramp, ramp], {"field": list("BET")}, ("field", "ell"))
    blurred = dsp.power_spectrum(IQU, **how, other_beam=own)
    assert_close(blurred.sel(field="T", field2="E"), te * beams[0] * 2 * ramp)
    alm = dsp.analyze(IQU)
    lone = dsp.power_spectrum(alm.sel(field="T"), other=alm.sel(field="E"), beam=own)
    assert_close(lone, te * 2 * ramp**2)
    assert_close(dsp.power_spectrum(SKY, beam=BEAM), tt * beams[0] ** 2)


def test_the_beam_is_undone_after_the_mask():
    found = dsp.power_spectrum(SKY, mask=MASK, beam=BEAM, deconvolve=True)
    assert_close(found, dsp.power_spectrum(SKY, mask=MASK) / hp.gauss_beam(RADIANS, LMAX) ** 2)


def test_a_lazy_beam_is_guarded_when_it_is_computed():
    beam = xr.DataArray(np.r_[np.ones(12), np.zeros(5)], dims="ell").chunk(ell=5)
    with truth.no_computing():
        sharp = dsp.smooth(SKY, beam, deconvolve=True)
    with pytest.raises(dsp.DasksparseError, match="restore ℓ = 12"):
        sharp.compute()


def test_units_are_converted_and_blanks_stay_blank():
    with truth.no_computing():
        found = dsp.convert_units(HOLED, "uK")
    assert found.units == "uK"
    np.testing.assert_allclose(found, np.where(HIDDEN, np.nan, 1e6 * PIXELS[0]))
    alm = dsp.convert_units(dsp.analyze(SKY), "mK")
    assert alm.units == "mK"
    assert_close(dsp.to_healpy(alm), 1e3 * hp.map2alm(PIXELS[0], LMAX))
    assert dsp.convert_units(SKY, "K") is SKY


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dsp.smooth(SKY, dsp.gaussian_beam(5000), deconvolve=True), "restore ℓ = 13"),
        (lambda: dsp.power_spectrum(SKY, beam=np.zeros(17), deconvolve=True), "with lmax="),
        (lambda: dsp.power_spectrum(SKY, deconvolve=True), "needs the beam"),
        (lambda: dsp.power_spectrum(SKY, other_beam=BEAM), "other="),
        (lambda: dsp.smooth(dsp.analyze(SKY), BEAM, mask=MASK), "for maps"),
        (lambda: dsp.smooth(dsp.analyze(SKY), BEAM, tol=1e-6), "for maps"),
        (lambda: dsp.convert_units(SKY, "uK_RJ"), "No fixed factor"),
        (lambda: dsp.convert_units(SKY, "m"), "No fixed factor"),
        (lambda: dsp.convert_units(IQU, "K"), "does not state"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(dsp.DasksparseError, match=words):
        call()


def test_each_field_gets_the_column_that_is_named_for_it(tmp_path):
    cls = np.outer([1, 2, 3, 0.5], 1 / np.arange(2.0, 11))
    hp.write_cl(path := str(tmp_path / "cl.fits"), cls)
    found = dsp.read_spectrum(path, fields=["B", "T", "E"])
    assert list(found.field.values) == ["B", "T", "E"]
    assert_close(found, hp.read_cl(path)[[2, 0, 1]])
    assert_close(dsp.read_spectrum(path, fields="E"), cls[1])
    assert_close(dsp.read_spectrum(path, fields=["a", "b"], column=[2, 0]), cls[[2, 0]])
    with pytest.raises(dsp.DasksparseError, match="one for each field"):
        dsp.read_spectrum(path, fields=["T", "E", "B"], column=[2, 0])


def test_a_temperature_beam_serves_e_but_its_noise_does_not(tmp_path):
    beam = hp.gauss_beam(RADIANS, 8)
    np.savetxt(path := tmp_path / "t.txt", np.c_[np.arange(9), beam], header="ell Cl_TT")
    assert_close(dsp.read_weights(path, fields=["T", "E"]), beam)
    with pytest.raises(dsp.DasksparseError, match=r"named for E.*column="):
        dsp.read_spectrum(path, fields="E")
