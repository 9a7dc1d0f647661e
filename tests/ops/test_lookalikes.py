"""What is easily given in place of a spectrum, a beam or weights is refused, or gets a warning."""

import re

import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from numpy.testing import assert_allclose

import dasksparse as dsp

pytestmark = pytest.mark.quick

ALM = truth.random_alm(16)
CL = 1 / (1 + np.arange(17.0)) ** 2
BEAM = hp.gauss_beam(np.radians(10), 16)
BY_DEGREE = [
    lambda values: dsp.simulate(CL, noise=values, seed=1),
    lambda values: dsp.simulate(values, lmax=16, seed=1),
    lambda values: dsp.regularize(ALM, noise=values),
    lambda values: dsp.regularize(ALM, lam=1, beta=values),
    lambda values: dsp.smooth(ALM, values),
]


def warns(words):
    return pytest.warns(dsp.DasksparseWarning, match=words)


@pytest.mark.parametrize("use", BY_DEGREE)
def test_a_map_is_not_by_degree(use):
    with pytest.raises(dsp.DasksparseError, match="as a map of nside 128"):
        use(np.ones(12 * 128**2))
    with pytest.raises(dsp.DasksparseError, match="along 'ell'"):
        use(xr.DataArray(np.ones(48), dims="pixel"))
    with warns("as a map of nside 8.*cut them at lmax"):
        use(np.ones(768))
    use(np.ones(768)[:17])
    use(1 / (1 + np.arange(768.0)))  # As long as healpy's spectra at nside 256.


def test_the_advised_level_is_that_of_white_noise():
    with warns("σ²") as said:
        dsp.simulate(CL, noise=np.full(3072, 4.0), seed=1)
    level = float(re.search(r"N_ℓ = (\S+) σ²", str(said[0].message))[1])
    pixels = np.random.default_rng(0).normal(0, 2, 3072)
    assert_allclose(4 * level, hp.anafast(pixels, lmax=32)[8:].mean(), rtol=0.1)


@pytest.mark.parametrize(
    "wrong", [8e-8 * BEAM, 100 * BEAM, 10 * np.log10(BEAM), (np.arange(17), BEAM), lambda _: 1e-7]
)
def test_a_beam_must_be_near_one(wrong):
    for use in dsp.smooth, lambda _, beam: dsp.power_spectrum(ALM, beam=beam):
        with warns("near 1 at low ℓ"):
            use(ALM, wrong)


@pytest.mark.parametrize(
    "sound",
    [1 / BEAM**9, 1.02 * BEAM, np.r_[0, 0, BEAM[2:]], np.linspace(0, 1, 99), np.arange(17) == 9]
    + [sign * np.arange(17) * np.arange(1, 18) for sign in (1, -1)],
)
def test_filters_are_no_surprise(sound):
    expected = hp.almxfl(dsp.to_healpy(ALM), sound)
    assert_allclose(dsp.to_healpy(dsp.smooth(ALM, 1.0 * sound)), expected)


def test_a_beam_in_steradians_can_be_normalized(tmp_path):
    np.savetxt(path := tmp_path / "beam.txt", np.c_[0:17, 8e-8 * BEAM])
    with warns("normalize=True"):
        dsp.smooth(ALM, dsp.read_weights(path))
    assert_allclose(dsp.smooth(ALM, dsp.read_weights(path, normalize=True)), dsp.smooth(ALM, BEAM))


def test_healpys_beams_for_each_field_are_not_multiplied(data):
    path = data / "spectra/pixel_window_n16.fits"
    b_t, b_p = hp.read_cl(path)
    alm = xr.concat([ALM] * 3, "field").assign_coords(field=["T", "E", "B"])
    for pair in (b_t, b_p), [dsp.gaussian_beam(60), (b_t, b_p)]:
        with pytest.raises(dsp.DasksparseError, match="one for each field"):
            dsp.smooth(alm, pair)
    with warns("one for each field"):
        dsp.smooth(alm, list(hp.gauss_beam(0.1, 16, pol=True).T))
    labelled = xr.DataArray([b_t, b_p, b_p], {"field": ["T", "E", "B"]}, ("field", "ell"))
    expected = [hp.almxfl(dsp.to_healpy(ALM), each) for each in (b_t, b_p, b_p)]
    assert_allclose(dsp.to_healpy(dsp.smooth(alm, labelled)), expected)
    beam = hp.gauss_beam(np.radians(10), 64)
    assert_allclose(dsp.smooth(ALM, [beam, b_p]), dsp.smooth(ALM, beam * b_p))
    with warns("falls as a beam.*kind='cl'"):
        dsp.read_spectrum(path)
    assert_allclose(dsp.read_spectrum(path, "cl"), b_t)


MANY = np.linspace(1, 2, 900)
SKY = dsp.as_map(np.ones(48), ordering="RING")


@pytest.mark.parametrize("many", [MANY, list(MANY), xr.DataArray(MANY), [MANY, MANY[1:]]])
@pytest.mark.parametrize(
    "use",
    [
        lambda x: dsp.analyze(SKY, lmax=x),
        lambda x: dsp.regularize(ALM, lam=1, method=x),
        lambda x: dsp.as_map(np.ones(48), ordering="RING", units=x),
        lambda x: dsp.as_map(np.ones(48), ordering="RING", frame=x),
        lambda x: dsp.weights.power_law(x),
        lambda x: dsp.smooth(ALM, [1j, *np.hstack(x)]),
        lambda x: dsp.error_study(CL, lam=[1, *np.hstack(x)], realizations=2),
        lambda x: dsp.evaluate(ALM, [np.nan, *np.hstack(x)], 0),
    ],
)
def test_no_message_prints_a_whole_array(use, many):
    with pytest.raises(dsp.DasksparseError) as refusal:
        use(many)
    assert len(str(refusal.value)) < 300


def test_a_latitude_out_of_range_is_called_a_latitude():
    with pytest.raises(dsp.DasksparseError, match="Latitudes run") as refusal:
        dsp.evaluate(ALM, 10, 100, lonlat=True)
    assert "lonlat=True" not in str(refusal.value)


def test_a_window_that_comes_before_its_beam_is_pointed_out(tmp_path):
    path = tmp_path / "beam.txt"
    np.savetxt(path, np.c_[np.arange(17), BEAM**2, BEAM], header="ell W_l B_l")
    with warns("is the square of"):
        dsp.read_weights(path)
    assert_allclose(dsp.read_weights(path, column="B_l"), BEAM)
    np.savetxt(path, np.c_[np.arange(17), BEAM, BEAM**2], header="ell B_l W_l")
    assert_allclose(dsp.read_weights(path), BEAM)
