"""Smoothing against healpy's, and lists of beams."""

import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from truth import assert_close

import dasksparse as dsp

pytestmark = pytest.mark.quick

FWHM = 400.0
RADIANS, BEAM = np.radians(FWHM / 60), dsp.gaussian_beam(FWHM)


def labelled(values, fields):
    return values.rename({values.dims[0]: "field"}).assign_coords(field=list(fields))


@pytest.mark.parametrize("scalar", [False, True])
def test_coefficients_agree_with_smoothalm(scalar):
    packed = truth.packed_alm(20, lead=(3,))
    alm = labelled(dsp.from_healpy(packed, lmax=20), "TEB")
    expected = np.array(hp.smoothalm(packed, RADIANS, pol=not scalar, inplace=False))
    with truth.no_computing():
        found = dsp.smooth(alm.sel(field=["B", "T", "E"]), BEAM, scalar=scalar)
    assert_close(dsp.to_healpy(found.sel(field=list("TEB"))), expected)
    assert_close(dsp.to_healpy(dsp.smooth(alm.sel(field="E"), BEAM, scalar=scalar)), expected[1])


@pytest.mark.parametrize("path", ["whole", "blocked"])
@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
def test_maps_agree_with_smoothing(ordering, path):
    pixels = truth.noise_map(8, lead=(3,))
    pixels[:, 100:141] = hp.UNSEEN
    sky = dsp.reorder(labelled(dsp.as_map(pixels, ordering="RING", units="K"), "IQU"), ordering)
    expected = hp.smoothing(hp.ma(pixels), RADIANS, lmax=16).filled(np.nan)
    with truth.path(path), truth.no_computing():
        found = dsp.smooth(sky, BEAM, lmax=16, blank="zero")
    assert (found.ordering, found.units, list(found.field.values)) == (ordering, "K", list("IQU"))
    np.testing.assert_allclose(dsp.reorder(found, "RING"), expected, atol=1e-12)
    with pytest.raises(dsp.DasksparseError, match="blank"):
        dsp.smooth(sky, BEAM).compute()


def test_maps_of_e_and_b_stay_so():
    pixels = truth.noise_map(4, lead=(2,))
    found = dsp.smooth(labelled(dsp.as_map(pixels, ordering="RING"), "EB"), np.ones(9), lmax=8)
    assert list(found.field.values) == ["E", "B"]
    assert_close(found, [hp.smoothing(each, 0, lmax=8) for each in pixels])


def test_a_list_is_the_product_wherever_a_beam_is_taken():
    ringing, cl = np.cos(np.arange(17) / 4), np.ones(17)
    beams = [BEAM, dsp.pixel_window(8), list(abs(ringing))]
    product = hp.gauss_beam(RADIANS, 16) * dsp.pixel_window(8).values[:17] * abs(ringing)
    for use in (
        lambda beam: dsp.smooth(truth.random_alm(16), beam),
        lambda beam: dsp.simulate(cl, seed=1, beam=beam),
        lambda beam: dsp.error_study(cl, lam=1, realizations=2, seed=1, beam=beam).discrepancy,
    ):
        assert_close(use(beams), use(list(product)))
    found = dsp.smooth(truth.random_alm(16), ringing, lmax=12)
    assert_close(found, (truth.random_alm(16) * xr.DataArray(ringing, dims="ell"))[:13, :13])


def test_beams_follow_fields_by_label_and_may_add_a_dimension():
    alm = labelled(truth.random_alm(6, lead=(2,)), ["co", "dust"])
    own = xr.DataArray(np.outer([2, 3], np.ones(7)), {"field": ["dust", "co"]}, ("field", "ell"))
    several = xr.DataArray(np.outer([1, 5], np.ones(7)), {"band": [30, 44]}, ("band", "ell"))
    found = dsp.smooth(alm, [own, several])
    assert_close(found.sel(field="co", band=44), 15 * alm.sel(field="co"))
    assert_close(found.sel(field="dust", band=30), 2 * alm.sel(field="dust"))


@pytest.mark.parametrize(
    ("beam", "options", "words"),
    [
        (60, {}, "gaussian_beam"),
        ([BEAM, 60], {}, "gaussian_beam"),
        ([BEAM, np.ones(4)], {}, "no value for ℓ = 4"),
        (np.full(7, np.nan), {}, "finite"),
        (xr.DataArray(np.ones((2, 7)), dims=("field", "ell")), {}, "several fields"),
        (BEAM, {"iterations": 1}, "for maps"),
        (BEAM, {"lmax": 7}, "from 0 to 6"),
    ],
)
def test_refusals(beam, options, words):
    with pytest.raises(dsp.DasksparseError, match=words):
        dsp.smooth(truth.random_alm(6), beam, **options)


def test_a_fwhm_in_radians_gets_a_warning():
    alm = dsp.simulate(np.ones(9), seed=0)
    with pytest.warns(dsp.DasksparseWarning, match="radians, as for healpy, give 300"):
        dsp.smooth(alm, dsp.gaussian_beam(np.radians(5)))


@pytest.mark.parametrize("other", [BEAM, dsp.pixel_window(2), np.ones(9)])
def test_multiplying_a_gaussian_beam_points_to_a_list(other):
    for first, second in ((BEAM, other), (other, BEAM)):
        with pytest.raises(dsp.DasksparseError, match="give a list"):
            first * second
