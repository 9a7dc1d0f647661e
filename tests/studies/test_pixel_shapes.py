"""The isotropy verdict tells the shapes of the pixels from a departure of the skies."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import dasksparse as dsp
from dasksparse.studies import verdicts

X, Y, Z = (xr.DataArray(each, dims="cells") for each in hp.pix2vec(32, np.arange(12288)))
ONLY_PIXELS = "The test finds the shapes of the HEALPix pixels"


@pytest.fixture(scope="module")
def skies():
    ell = np.arange(2.0, 65)
    cl = np.r_[0, 0, 1 / ell / (ell + 1)]
    return dsp.simulate(cl, nside=32, realizations=250, seed=1).compute()


def study(maps, **how):
    return dsp.isotropy_study(maps, method="none", **how).compute()


@pytest.mark.parametrize("coarsest", [16, 8])
def test_resampled_isotropic_skies_show_the_pixels_and_pass_at_the_advised_lmax(skies, coarsest):
    maps = dsp.resample(dsp.resample(skies, coarsest), 16).compute()
    found = study(maps)
    assert found.p_value < 1e-4
    assert dsp.verdict(found).startswith(ONLY_PIXELS)
    assert "set lmax to the nside" in dsp.verdict(found)
    assert verdicts.record(found) is None
    assert dsp.verdict(study(maps, lmax=coarsest)).startswith("No evidence")


@pytest.mark.parametrize(("factor", "multipole"), [(1 + 0.02 * X, 1), (1 + 0.1 * Z**2, 2)])
def test_a_real_departure_in_resampled_skies_is_reported(skies, factor, multipole):
    found = study(dsp.resample(skies * factor, 16))
    assert dsp.verdict(found).startswith("Isotropy is rejected")
    assert "do not account for this departure" in dsp.verdict(found)
    record = verdicts.record(found)
    assert "variance" in record["quantity"]
    assert multipole in record["multipoles"]


def test_a_departure_with_the_grids_symmetry_is_not_put_down_to_pixels(skies):
    masked = study((skies * (abs(Z) > 0.05))[:50], lmax=32)
    marked = dsp.isotropy_study(np.ones(17), lam=0.7, method="l1", realizations=1000, seed=1)
    for found in (masked, marked):
        assert dsp.verdict(found).startswith("Isotropy is rejected")
        assert "pixel" not in dsp.verdict(found)


def test_a_quadrupole_about_the_poles_is_not_excused_in_a_few_resampled_skies():
    fine = dsp.simulate(1 / (3 + np.arange(129.0)) ** 2, nside=64, realizations=60, seed=3)
    z = hp.pix2vec(16, np.arange(3072))[2]
    found = study(dsp.resample(fine, 16).compute() * (1 + 0.07 * (1.5 * z**2 - 0.5)))
    assert 2 in verdicts.record(found)["multipoles"]
