"""Every angle or amount converts a Quantity or refuses it."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from truth import assert_close

import dasksparse as dsp

pytestmark = pytest.mark.quick

SKY = dsp.as_map(truth.noise_map(4), ordering="RING", units="K_CMB")
ALM = dsp.analyze(SKY).compute()
CL = np.ones(9) * u.K**2
FEW = {"realizations": 50, "seed": 1}

# A call, and the units that its argument has.
AMOUNTS = {
    "lam": (lambda x: dsp.regularize(ALM, lam=x).alpha, u.K),
    "a list": (lambda x: dsp.regularize(ALM, lam=[x, 2 * x]).lam, u.K),
    "a DataArray": (lambda x: dsp.regularize(ALM, lam=xr.DataArray([1], dims="a") * x).lam, u.K),
    "sigma": (lambda x: dsp.regularize(ALM, sigma=x).lam, u.K),
    "kappa": (lambda x: dsp.regularize(ALM, kappa=x).lam, u.K),
    "noise": (lambda x: dsp.regularize(ALM, noise=x / 9).risk, u.K**2),
    "frontier": (lambda x: dsp.frontier(ALM, lam=x).discrepancy, u.K),
    "norms": (lambda x: dsp.frontier(np.ones(5) * u.K, lam=x).discrepancy, u.K),
    "curve": (lambda x: dsp.scaling_curve(ALM, lam=x, gamma=1).discrepancy, u.K),
    "inpaint": (lambda x: dsp.inpaint(SKY, lam=x).alpha, u.K),
    "simulate": (lambda x: dsp.simulate(CL, noise=x, seed=1), u.K**2),
    "shift": (lambda x: dsp.simulate(CL, distribution="lognormal", shift=50 * x, seed=1), u.K),
    "study": (lambda x: dsp.error_study(CL, lam=x, **FEW).discrepancy, u.K),
    "epsilon": (lambda x: dsp.error_study(CL, epsilon=x, **FEW).lam_bound, u.K),
    "isotropy": (lambda x: dsp.isotropy_study(CL, lam=x, **FEW).lam, u.K),
}
CONVERTED = {
    "rotate": (lambda x: dsp.rotate(ALM, x, 0.3, 2 * x), u.rad, u.deg),
    "evaluate": (lambda x: dsp.evaluate(ALM, x, [x, 2 * x]), u.rad, u.arcmin),
    "lonlat": (lambda x: dsp.evaluate(ALM, x, x, lonlat=True), u.deg, u.hourangle),
    "sparsity": (lambda x: dsp.regularize(ALM, sparsity=x).lam, u.one, u.percent),
    "beta": (lambda x: dsp.regularize(ALM, lam=1, beta=lambda ell: x).alpha, u.one, u.percent),
    "gamma": (lambda x: dsp.scaling_curve(ALM, lam=1, gamma=x).discrepancy, u.one, u.percent),
    "beam": (lambda x: dsp.simulate(CL, beam=np.ones(9) * x, seed=1), u.one, u.percent),
}


@pytest.mark.parametrize("name", AMOUNTS)
def test_an_amount_must_have_the_units_of_the_field(name):
    call, unit = AMOUNTS[name]
    assert_close(call(0.2 * unit), call(0.2))
    for wrong in (u.uK, u.uK**2, u.m):
        with pytest.raises(dsp.DasksparseError, match="Convert it"):
            call(0.2 * wrong)


@pytest.mark.parametrize("name", CONVERTED)
@pytest.mark.lowest
def test_angles_and_pure_numbers_are_converted(name):
    call, unit, other = CONVERTED[name]
    assert_close(call((0.2 * unit).to(other)), call(0.2))
    with pytest.raises(dsp.DasksparseError, match="is in K"):
        call(0.2 * u.K)


def test_a_beam_of_one_degree():
    assert_close(dsp.gaussian_beam(1 * u.deg)(np.arange(101)), hp.gauss_beam(np.radians(1), 100))


def test_a_spectrum_gives_its_units_to_the_field():
    assert dsp.simulate(CL).attrs["units"] == "K"
    assert_close(dsp.weights.wiener(CL), dsp.weights.wiener(CL.value))
    with pytest.raises(dsp.DasksparseError, match="does not state its units"):
        dsp.regularize(dsp.simulate(CL.value), lam=1 * u.K)


def test_values_that_are_a_quantity_give_their_own_units():
    sky = SKY.copy(data=SKY.values * u.uK)
    assert dsp.analyze(sky).attrs["units"] == "uK"
    assert dsp.power_spectrum(ALM.copy(data=ALM.values * u.uK)).attrs["units"] == "uK^2"


def test_an_angle_whose_attrs_name_other_units_is_mentioned():
    angles = xr.DataArray([1.0], attrs={"units": "degrees_north"})
    dsp.evaluate(ALM, angles, angles, lonlat=True)
    with pytest.warns(dsp.DasksparseWarning, match="taken to be in rad"):
        assert_close(dsp.evaluate(ALM, angles, angles), dsp.evaluate(ALM, [1], [1]))
