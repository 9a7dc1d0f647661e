"""The two extensions, against their definitions, brute force and the rules that they must beat."""

import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from truth import assert_close

import dasksparse as dsp
from dasksparse.kernels.shrinkage import choose, shrink

both = pytest.mark.parametrize("method", ["hard", "garrote"])
LMAX = 12
BETA = 1 / np.sqrt(1.0 + np.arange(LMAX + 1))


def factors(norms, beta, lam, method):
    """The definitions. A list of λ adds a first axis."""
    lam = np.asarray(lam, float)[..., None]
    alive = norms / beta > lam
    share = lam * beta / np.where(alive, norms, np.inf)
    return alive * {"group": 1 - share, "garrote": 1 - share**2, "hard": 1}[method]


def sums(norms, beta, lam, method):
    kept = factors(norms, beta, lam, method) * norms
    discrepancy = np.sum((norms - kept) ** 2, -1)
    return {
        "discrepancy": discrepancy,
        "relative_error": np.sqrt(discrepancy / (np.sum(norms**2) or 1)),
        "hybrid_norm": np.sum(beta * kept, -1),
        "degrees_kept": np.count_nonzero(kept, -1),
    }


@st.composite
def problems(draw):
    """Norms and weights with many ties and zeros."""
    rng, size = np.random.default_rng(draw(st.integers(0, 999))), draw(st.integers(1, 9))
    return rng.choice([0, 1, 2, 4, rng.random()], size), rng.choice([0.5, 1, 2], size)


@both
@pytest.mark.parametrize("path", ["whole", "blocked"])
def test_an_ensemble_follows_the_definition_lazily(method, path):
    packed = truth.packed_alm(LMAX, lead=(2,))
    with truth.path(path), truth.no_computing():
        alm = dsp.from_healpy(packed, lmax=LMAX).chunk()
        fit = alm.dasksparse.regularize(lam=5, beta=BETA, method=method, scale="optimal")
    fit = fit.compute()
    for index, observed in enumerate(packed):
        alpha, own = factors(truth.norms(observed), BETA, 5, method), fit.isel(realization=index)
        assert 0 < np.count_nonzero(alpha) <= LMAX
        power = truth.norms(observed) ** 2
        result = hp.almxfl(observed, alpha * (alpha @ power) / (alpha**2 @ power))
        assert_close(dsp.to_healpy(own.alm), result)
        error = np.linalg.norm(truth.norms(result - observed)) / np.sqrt(power.sum())
        assert_close(own.relative_error, error)


@pytest.mark.parametrize("method", ["group", "hard", "garrote"])
@given(problem=problems(), unit=st.sampled_from([2.0**-100, 1, 2.0**100]))
def test_frontiers_and_fits_hold_the_sums_of_the_definition(method, problem, unit):
    norms, beta = problem[0] * unit, problem[1]
    for lam in (None, np.linspace(0, 9, 37) * unit):
        curve = shrink.frontier(norms, beta, lam, method)
        direct = shrink.totals(norms, beta, curve["lam"], method).on_frontier(curve["lam"])
        for name, values in sums(norms, beta, curve["lam"], method).items():
            assert_close(curve[name], values)
        for name in curve.dtype.names:
            assert_close(direct[name], curve[name], 1e-10)


@both
@given(problem=problems(), share=st.floats(0, 1.1))
def test_sigma_and_kappa_are_met_and_no_other_lam_does_better(method, problem, share):
    norms, beta = problem
    along = sums(norms, beta, np.union1d(norms / beta, np.linspace(0, 9, 500)), method)
    for rule, bounded, least, power in [
        (choose.for_sigma, "discrepancy", "hybrid_norm", 2),
        (choose.for_kappa, "hybrid_norm", "discrepancy", 1),
    ]:
        bound = share * along[bounded].max()
        lam = rule(norms, beta, np.array(bound ** (1 / power)), method)
        found = sums(norms, beta, lam, method)
        assert found[bounded] <= bound + 1e-11
        assert found[least] <= along[least][along[bounded] <= bound].min() + 1e-11


@given(problem=problems(), level=st.floats(0, 3))
def test_the_garrotes_lam_minimises_its_risk(problem, level):
    norms, beta = problem
    inputs = (norms, beta, np.full(norms.size, level))
    grid = np.union1d(norms / beta, np.linspace(0, 9, 2000))
    chosen = choose.risk(*inputs, choose.for_noise(*inputs, "garrote"), "garrote")
    assert chosen <= choose.risk(*inputs, grid, "garrote").min() + 1e-11


def test_the_garrotes_risk_is_unbiased():
    rng, ell = np.random.default_rng(1), np.repeat(np.arange(4), 2 * np.arange(4) + 1)
    signal, degrees = rng.standard_normal(16), np.eye(4)[ell]
    noisy = signal + 0.8 * rng.standard_normal((40_000, 16))
    norms = np.sqrt(noisy**2 @ degrees)
    error = np.sum((factors(norms, 1, 1.7, "garrote")[:, ell] * noisy - signal) ** 2, -1)
    ensemble = xr.DataArray(norms, dims=("realization", "ell"))
    miss = dsp.frontier(ensemble, lam=1.7, noise=0.64, method="garrote").risk.values[:, 0] - error
    assert abs(miss.mean()) < 3 * miss.std() / 200 < 0.02 * error.mean()


def test_a_beam_that_underflows_does_not_overflow_the_garrote():
    curve = dsp.frontier([1, 1e-160, 0], lam=[0, 0.5, 1e200], method="garrote")
    assert_close(curve.relative_error, [0, 0.25, 1])


def truncation_error(norms, sparsity):
    """The relative error of keeping the most low degrees that are at least this sparse."""
    kept = int(norms.size * np.sqrt(1 - sparsity) + 1e-9)
    return np.linalg.norm(norms[kept:]) / np.linalg.norm(norms)


def test_hard_matches_truncation_on_plancks_map(data):
    path, targets = data / "maps/planck_smica_n128.fits", [0.3, 0.5, 0.72, 0.9]
    packed = hp.map2alm(hp.read_map(path, dtype=float), 256)
    fit = dsp.regularize(dsp.from_healpy(packed), sparsity=targets, method="hard").compute()
    for sparsity, error in zip(fit.sparsity.values, fit.relative_error.values, strict=True):
        assert error < 1.02 * truncation_error(truth.norms(packed), sparsity)


def test_hard_is_far_below_truncation_where_power_is_out_of_order():
    cl = np.where(np.arange(65) % 4 == 0, 1, 1e-3)
    packed = hp.almxfl(truth.packed_alm(64, decay=0), np.sqrt(cl))
    fit = dsp.regularize(dsp.from_healpy(packed), sparsity=0.72, method="hard")
    assert fit.relative_error < 0.1 * truncation_error(truth.norms(packed), 0.72)


@pytest.mark.parametrize("level", [0.05, 0.5, 5])
def test_the_garrote_with_noise_weights_nears_the_wiener_filter(data, level):
    cl = dsp.read_spectrum(data / "spectra/planck2018_theory.txt").values[:257]
    ell, m = hp.Alm.getlm(256)
    unit = truth.packed_alm(256, lead=(2, 4), decay=0) * np.where(m, 0.5**0.5, 1)
    signal = unit[0] * np.sqrt(cl[ell])
    noisy = signal + unit[1] * np.sqrt(level)
    how = {"noise": level, "beta": dsp.weights.from_noise(level), "method": "garrote"}
    ours = dsp.to_healpy(dsp.regularize(dsp.from_healpy(noisy, lmax=256), **how).alm)
    errors = [
        np.sum(abs(each - signal) ** 2 * np.where(m, 2, 1))
        for each in (ours, noisy * (cl / (cl + level))[ell])
    ]
    assert errors[0] < 1.05 * errors[1]


@pytest.mark.parametrize(
    ("noise", "spectrum"),
    [(3, 1), (xr.DataArray([1, 2], dims="field"), 1), (lambda ell: 1 + ell, 1 + np.arange(4))],
)
def test_noise_weights_take_each_form_of_noise(noise, spectrum):
    expected = np.sqrt((2 * np.arange(4) + 1) * spectrum)
    assert_close(dsp.weights.from_noise(noise)(np.arange(4)), expected)
    assert_close(dsp.weights.from_noise(np.ones(4) * spectrum), expected)


def test_what_makes_no_sense_is_refused_with_the_reason():
    alm = truth.random_alm(4)
    with pytest.raises(dsp.DasksparseError, match=r"continuous.*garrote"):
        dsp.regularize(alm, noise=1, method="hard")
    with pytest.raises(dsp.DasksparseError, match=r"continuous.*garrote"):
        dsp.frontier(alm, lam=1, noise=1, method="hard")
    with pytest.raises(dsp.DasksparseError, match="do not determine the baseline"):
        dsp.frontier(alm, method="l1")
    with pytest.raises(dsp.DasksparseError, match="garrote"):
        dsp.error_study(np.ones(3), lam=1, realizations=2, method="soft")
    with pytest.warns(dsp.DasksparseWarning, match="doing nothing"):
        dsp.regularize(alm, noise=1, scale="norm")


@both
def test_an_error_study_matches_the_definition_and_the_exact_means(method):
    cl, lam, beta = np.array([2, 0, 1, 0.3, 0.1]), np.array([0, 0.7, 2.5]), BETA[:5]
    how = {"lam": lam, "beta": beta, "method": method, "epsilon": 1.5}
    study = dsp.error_study(cl, realizations=4000, seed=1, **how).compute()
    norms = dsp.degree_norms(dsp.simulate(cl, realizations=4000, seed=1)).compute()
    kept = factors(norms.values[:, None], beta, lam, method) * norms.values[:, None]
    discrepancy = np.sum((norms.values[:, None] - kept) ** 2, -1)
    assert_close(study.discrepancy, discrepancy)
    assert_close(study.cl_regularized, np.mean(kept**2, 0) / (2 * np.arange(5) + 1))
    assert_close(study.relative_error**2, discrepancy.sum(0) / np.sum(norms.values**2))
    assert (
        abs(study.discrepancy_mean - study.discrepancy_expected) <= 4 * study.discrepancy_stderr
    ).all()
    assert_close(study.cl_regularized, study.cl_regularized_expected, 0.06)
    for each in (study, dsp.error_study(norms, **how).compute()):
        assert each.error_at_bound < 1.5
        assert each.error_at_largest.item() == pytest.approx(1.5, rel=0.03)


def test_a_study_is_not_extended_by_another_method():
    how = {"lam": 1, "seed": 1}
    study = dsp.error_study(np.ones(3), realizations=2, method="hard", **how)
    with pytest.raises(dsp.DasksparseError, match="another source, seed or parameters"):
        dsp.error_study(np.ones(3), realizations=4, extend=study, **how)


@both
def test_the_isotropy_study_finds_both_isotropic(method):
    how = {"lam": 3.0, "realizations": 2000, "seed": 1, "method": method}
    study = dsp.isotropy_study(np.ones(7), **how).compute()
    assert study.p_value > 0.05
    assert_close(study.cl_regularized, dsp.error_study(np.ones(7), **how).cl_regularized[0])
