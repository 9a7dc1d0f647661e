import healpy as hp
import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from truth import assert_close

import dasksparse as dsp
from dasksparse.kernels.random_fields import draws

CL = 1 / (1.0 + np.arange(701)) ** 2
SKIES = dsp.simulate(CL, realizations=70, seed=5, lmax=120).compute()


@given(st.lists(st.integers(0, 69), min_size=1, max_size=4), st.integers(0, 120))
def test_a_sky_depends_on_its_seed_and_number_alone(numbers, lmax):
    some = dsp.simulate(CL, realizations=numbers, seed=5, lmax=lmax)
    np.testing.assert_array_equal(some, SKIES[numbers, : lmax + 1, : lmax + 1])


def test_low_degrees_do_not_depend_on_the_tiles():
    large, small = (dsp.simulate(CL, realizations=[66], seed=5, lmax=n).values for n in (700, 600))
    np.testing.assert_array_equal(large[:, :601, :601], small)
    np.testing.assert_array_equal(large[0, :121, :121], SKIES[66])
    assert not np.triu(large[0], 1).any()


def test_a_missing_seed_is_drawn_and_recorded():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    one, two = dsp.simulate(CL[:9]), dsp.simulate(CL[:9])
    assert one.seed != two.seed
    np.testing.assert_array_equal(one, dsp.simulate(CL[:9], seed=one.seed))
    np.testing.assert_array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def test_coefficients_are_independent_gaussians():
    alm = dsp.simulate(CL[:91], realizations=600, seed=1).values / np.sqrt(CL[:91, None])
    assert not alm[..., 0].imag.any()
    picks = [
        (0, 0),
        (1, 0),
        (15, 0),
        (16, 0),
        (85, 0),
        (1, 1),
        (15, 15),
        (16, 3),
        (79, 79),
        (80, 1),
    ]
    samples = [alm[:, ell, m].real * (np.sqrt(2) if m else 1) for ell, m in picks]
    samples += [alm[:, ell, m].imag * np.sqrt(2) for ell, m in picks if m]
    assert min(stats.kstest(each, "norm").pvalue for each in samples) > 1e-3
    assert abs(np.corrcoef(samples) - np.eye(len(samples))).max() < 4 / np.sqrt(600)


@pytest.mark.parametrize("distribution", ["gaussian", "lognormal"])
@pytest.mark.lowest
def test_the_spectrum_is_signal_times_beam_plus_noise(distribution):
    cl = np.r_[0, 0, CL[2:17]]
    how = {"beam": dsp.gaussian_beam(600), "noise": np.full(17, 1e-3), "distribution": distribution}
    found = dsp.power_spectrum(dsp.simulate(cl, realizations=3000, seed=2, **how)).values
    expected = cl * hp.gauss_beam(np.radians(10), 16) ** 2 + 1e-3
    assert (abs(found.mean(0) - expected) < 4 * stats.sem(found)).all()


def test_lognormal_maps_have_the_lognormal_law():
    cl = np.exp(-((np.arange(33) / 4) ** 2))
    sigma = np.sqrt((2 * np.arange(33) + 1) @ cl / (4 * np.pi))
    maps = dsp.simulate(
        cl, realizations=1500, seed=3, nside=16, distribution="lognormal", shift=2 * sigma
    )
    width = np.sqrt(np.log(1.25))
    law = stats.lognorm(width, -2 * sigma, 2 * sigma * np.exp(-(width**2) / 2))
    values = maps.values[:, 100]
    assert stats.kstest(values, law.cdf).pvalue > 0.01
    assert stats.kstest(values / sigma, "norm").pvalue < 1e-6


def test_maps_are_the_synthesis_of_the_same_skies():
    maps = dsp.simulate(CL, realizations=2, seed=5, nside=8)
    assert_close(maps[1], hp.alm2map(dsp.to_healpy(SKIES[1, :17, :17]), 8))


@pytest.mark.parametrize(
    ("cl", "arguments", "message"),
    [
        ([1, 1, -1], {}, "-1 at ℓ = 2"),
        ([1, np.nan], {}, "nan at ℓ = 1"),
        ([1, 1], {"lmax": 5}, "no value for ℓ = 2"),
        ([1, 1], {"noise": [1]}, "noise spectrum has no value for ℓ = 1"),
        ([1, 1], {"beam": 5.0}, "gaussian_beam"),
        ([1, 1], {"realizations": 10**15}, "realizations must be"),
        ([1, 1], {"realizations": range(10**15)}, "realizations must be"),
        ([1, 1], {"seed": -1}, "seed must be"),
        ([0, 1], {"distribution": "lognormal", "shift": 0.01}, "shift must exceed"),
        ("cl.txt", {}, "read_spectrum"),
    ],
)
def test_bad_input_is_refused(cl, arguments, message):
    with truth.no_computing(), pytest.raises(dsp.DasksparseError, match=message):
        dsp.simulate(cl, **arguments)


def test_a_numpy_with_other_variates_is_refused_where_the_skies_are_drawn(monkeypatch):
    class Changed(np.random.Generator):
        def standard_gamma(self, shape, **options):
            self.random()
            return super().standard_gamma(shape, **options)

    skies = dsp.simulate(np.ones(5), seed=1)
    monkeypatch.setattr(np.random, "Generator", Changed)
    draws.check_generator.cache_clear()  # As in a worker that has yet to draw.
    for result in (skies, dsp.degree_norms(skies)):
        with pytest.raises(dsp.DasksparseError, match="draws other random numbers"):
            result.compute()
