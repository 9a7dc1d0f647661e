import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from scipy import integrate, stats
from truth import assert_close

import dasksparse as dsp

pytestmark = pytest.mark.quick

ELL = np.arange(17)
CL = np.where(ELL < 2, 0, 10 / (1.0 + ELL) ** 2)
BETA = 1 + 0.3 * np.sin(ELL)
LAM = [1.0, 0.0, 1.6, 0.6]
HOW = {"lam": LAM, "beta": BETA}
N = 20_000


@pytest.fixture(scope="module")
def study():
    return dsp.error_study(CL, realizations=N, seed=1, epsilon=3.0, **HOW).compute()


def test_means_agree_with_the_exact_expectations(study):
    for name in ("discrepancy", "sparsity", "degrees_kept"):
        gap = abs(study[f"{name}_mean"] - study[f"{name}_expected"])
        assert (gap <= 4 * study[f"{name}_stderr"] + 1e-12).all()
    chance = study.survival_expected
    assert (abs(study.survival - chance) <= 4.5 * np.sqrt(chance * (1 - chance) / N) + 2 / N).all()
    assert (abs(study.cl_regularized - study.cl_regularized_expected) <= 0.02 * CL).all()


def test_the_exact_expectations_equal_integrals(study):
    def mean(function, ell):
        law = stats.chi(2 * ell + 1, scale=np.sqrt(CL[ell]))
        return integrate.quad(lambda a: function(a) * law.pdf(a), 0, 30, points=[BETA[ell]])[0]

    exact = study.sel(lam=1.0)
    error = sum(mean(lambda a, t=BETA[ell]: min(a, t) ** 2, ell) for ell in ELL[2:])
    assert exact.discrepancy_expected == pytest.approx(error)
    assert exact.cl_regularized_expected[5] == pytest.approx(
        mean(lambda a: max(a - BETA[5], 0) ** 2, 5) / 11
    )
    assert not exact.survival_expected[:2].any()


def test_means_agree_with_a_healpy_loop(study):
    np.random.seed(0)  # noqa: NPY002
    found = {"discrepancy": [], "gamma": [], "discrepancy_scaled": []}
    for _ in range(1500):
        alm = hp.synalm(CL)
        shrunk = truth.regularized(alm, 1.0, BETA)
        gamma = np.linalg.norm(truth.norms(alm)) / np.linalg.norm(truth.norms(shrunk))
        found["gamma"].append(gamma)
        found["discrepancy"].append(np.sum(truth.norms(alm - shrunk) ** 2))
        found["discrepancy_scaled"].append(np.sum(truth.norms(alm - gamma * shrunk) ** 2))
    for name, values in found.items():
        assert abs(study[f"{name}_mean"].sel(lam=1.0) - np.mean(values)) < 4 * stats.sem(values)


def test_summaries_describe_the_stored_values(study):
    values = study.discrepancy_scaled.values
    assert_close(study.discrepancy_scaled_mean, values.mean(0))
    assert_close(study.discrepancy_scaled_stderr, stats.sem(values))
    ranks = (values[:, 0, None] < study.discrepancy_scaled_quantile.values[:, 0]).mean(0)
    np.testing.assert_allclose(ranks, study["quantile"], atol=5e-4)
    small = dsp.error_study(CL, realizations=300, seed=1, **HOW).compute()
    assert_close(small.gamma_quantile, np.quantile(small.gamma, small["quantile"], axis=0))
    np.testing.assert_array_equal(small.gamma, study.gamma[:300])


def test_any_realization_can_be_made_in_full(study):
    alm = dsp.to_healpy(dsp.simulate(CL, realizations=[12_345], seed=1))[0]
    error = np.sum(truth.norms(alm - truth.regularized(alm, 1.6, BETA)) ** 2)
    assert study.discrepancy.sel(realization=12_345, lam=1.6) == pytest.approx(error, rel=1e-12)


def test_the_theorem(study):
    power = (2 * ELL + 1) * CL
    ell_star = next(ell for ell in ELL if power[ell + 1 :].sum() <= 9 / 4)
    assert study.ell_star == ell_star
    assert study.lam_bound == pytest.approx(3 / (2 * np.linalg.norm(BETA[: ell_star + 1])))
    assert study.error_at_bound < 3
    assert study.error_at_largest == pytest.approx(3, rel=1e-3)
    check = dsp.error_study(CL, lam=float(study.lam_largest), beta=BETA, realizations=2)
    assert check.discrepancy_expected.values == pytest.approx([9])
    generous = dsp.error_study(CL, epsilon=100, realizations=20, seed=1).compute()
    assert generous.lam_largest == np.inf
    assert generous.error_at_largest < 100


@pytest.mark.parametrize("form", ["coefficients", "norms", "maps"])
def test_an_ensemble_gives_the_numbers_of_its_spectrum(form):
    alm = dsp.simulate(CL, realizations=40, seed=1).chunk(realization=7)
    source = {"coefficients": alm, "norms": dsp.degree_norms(alm), "maps": dsp.synthesize(alm, 64)}
    how = {"lam": [0.6, 1.0], "beta": BETA, "epsilon": 3.0, "lmax": 16, "realizations": 30}
    given, drawn = (
        dsp.error_study(source[form], **how).compute(),
        dsp.error_study(CL, seed=1, **how).compute(),
    )
    for name in ("discrepancy", "gamma_mean", "survival", "cl_regularized", "cl_observed"):
        assert_close(given[name], drawn[name], 1e-6)
    assert given.error_at_largest == pytest.approx(3)
    assert "discrepancy_expected" not in given


def test_other_dimensions_pass_through():
    alm = dsp.simulate(CL, realizations=9, seed=1)
    both = xr.concat([alm, 2 * alm], xr.Variable("gain", ["low", "high"]))
    study = dsp.error_study(both, lam=[0.5, 1.0]).compute()
    assert_close(
        study.discrepancy_mean.sel(gain="high", lam=1.0),
        4 * study.discrepancy_mean.sel(gain="low", lam=0.5),
    )


def test_map_errors_on_request():
    study = dsp.error_study(CL, lam=[0.6, 1.0], realizations=5, seed=1, nside=32).compute()
    assert_close(study.l2_error**2, study.discrepancy_scaled, 1e-3)
    alm = dsp.to_healpy(dsp.simulate(CL, realizations=[3], seed=1))[0]
    error = hp.alm2map(alm - truth.regularized(alm, 1.0), 32)
    assert study.linf_error_unscaled.sel(realization=3, lam=1.0) == pytest.approx(abs(error).max())


def test_an_extended_study_equals_one_made_at_once():
    first = dsp.error_study(CL, realizations=130, **HOW).compute()
    extended = dsp.error_study(CL, realizations=500, extend=first, **HOW).compute()
    at_once = dsp.error_study(CL, realizations=500, seed=first.seed, **HOW).compute()
    xr.testing.assert_allclose(extended, at_once, rtol=1e-11, atol=1e-15)
    for source, arguments, message in [
        (2 * CL, {"realizations": 500}, "another source"),
        (CL, {"realizations": 500, "seed": 1}, "another source"),
        (CL, {"realizations": 100}, "130 realizations already"),
    ]:
        with pytest.raises(dsp.DasksparseError, match=message):
            dsp.error_study(source, extend=first, **HOW, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lam": 1}, "needs realizations"),
        ({"realizations": 9}, "needs lam"),
        ({"lam": 1, "realizations": 1}, "2 or more"),
        ({"lam": [1, 1], "realizations": 9}, "repeats"),
        ({"lam": 1, "realizations": 9, "lmax": 17}, "no value for ℓ = 17"),
        ({"lam": 1, "realizations": 9, "epsilon": 0}, "epsilon must be above 0"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(dsp.DasksparseError, match=message):
        dsp.error_study(CL, **arguments)
