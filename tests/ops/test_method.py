import cvxpy as cp
import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from truth import assert_close

import dasksparse as dsp

pytestmark = pytest.mark.quick

LMAX = 6
PACKED = truth.packed_alm(LMAX)
ALM = dsp.from_healpy(PACKED)
BETA = np.array([1, 0.4, 2.5, 0.7, 1.9, 0.3, 3.1])
ELL, M = hp.Alm.getlm(LMAX)
COPIES = np.where(M == 0, 1, 2)
quiet = pytest.mark.filterwarnings("ignore:Nothing survives")


def convex_problem():
    """The unknown, its squared distance from the data, and its hybrid norm."""
    x = cp.Variable(PACKED.size, complex=True)
    weighted = cp.multiply(np.sqrt(COPIES), x)
    hybrid = sum(BETA[ell] * cp.norm(weighted[ell == ELL]) for ell in range(LMAX + 1))
    return x, cp.sum_squares(weighted - np.sqrt(COPIES) * PACKED), hybrid


def solved(x, objective, *constraints):
    cp.Problem(cp.Minimize(objective), constraints).solve(
        cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )
    return x.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("rule", "value"),
    [("lam", 0.3), ("lam", 1.4), ("sigma", 0.5), ("sigma", 4.0), ("kappa", 1.0), ("kappa", 12.0)],
)
def test_the_three_models_match_a_convex_solver(rule, value):
    x, distance, hybrid = convex_problem()
    problem = {
        "lam": [distance / 2 + value * hybrid],
        "sigma": [hybrid, distance <= value**2],
        "kappa": [distance, hybrid <= value],
    }
    expected = solved(x, *problem[rule])
    fit = dsp.regularize(ALM, beta=BETA, **{rule: value}).compute()
    assert_close(dsp.to_healpy(fit.alm), expected, 1e-4)
    assert fit.discrepancy == pytest.approx(distance.value, rel=1e-4)
    assert fit.hybrid_norm == pytest.approx(hybrid.value, rel=1e-4)


@pytest.mark.parametrize("method", ["l1", "l1-real"])
def test_the_l1_baselines_match_a_convex_solver(method):
    x, distance, _ = convex_problem()
    sizes = {
        "l1": cp.multiply(COPIES, cp.abs(x)),
        "l1-real": cp.multiply(np.sqrt(COPIES), cp.abs(cp.real(x)) + cp.abs(cp.imag(x))),
    }
    expected = solved(x, distance / 2 + 0.3 * BETA[ELL] @ sizes[method])
    fit = dsp.regularize(ALM, lam=0.3, beta=BETA, method=method, scale="norm").compute()
    assert_close(dsp.to_healpy(fit.alm) / float(fit.gamma), expected, 1e-4)
    assert fit.discrepancy == pytest.approx(distance.value, rel=1e-4)
    assert np.linalg.norm(dsp.degree_norms(fit.alm)) == pytest.approx(
        np.linalg.norm(truth.norms(PACKED))
    )
    kept = {
        "l1": COPIES @ (abs(expected) > 1e-5),
        "l1-real": np.sum(abs(expected.real) > 1e-5) + np.sum(abs(expected.imag) > 1e-5),
    }
    assert fit.sparsity == pytest.approx(1 - kept[method] / 49)


def test_the_dipole_of_the_introduction():
    along_z, along_x = (
        dsp.analyze(dsp.as_map(v, ordering="RING"), 1, tol=1e-14).compute()
        for v in hp.pix2vec(8, np.arange(768))[::-2]
    )
    size = np.sqrt(4 * np.pi / 3)
    assert along_z.sel(ell=1, m=0) == pytest.approx(size)
    assert along_x.sel(ell=1, m=1) == pytest.approx(-size / np.sqrt(2))
    for alm in (along_z, along_x):
        assert dsp.regularize(alm, lam=1).hybrid_norm.values == pytest.approx(size - 1)
    # The ℓ1 norm is √2 larger along x, and so is the shrinkage.
    assert dsp.regularize(along_z, lam=1, method="l1").discrepancy.values == pytest.approx(1)
    assert dsp.regularize(along_x, lam=1, method="l1").discrepancy.values == pytest.approx(2)


@pytest.mark.parametrize("method", ["group", "l1", "l1-real"])
def test_only_the_group_method_commutes_with_rotation(method):
    alm, angles = truth.random_alm(40), (0.3, 1.1, -2.0)
    how = {"lam": 1.9 if method == "group" else 0.2, "method": method, "scale": "norm"}
    before = dsp.regularize(dsp.rotate(alm, *angles), **how).alm.values
    after = dsp.rotate(dsp.regularize(alm, **how).alm, *angles).values
    difference = abs(before - after).max() / abs(after).max()
    assert difference < 1e-12 if method == "group" else difference > 1e-2


@pytest.mark.parametrize("unit", [1e-30, 1e-6, 1e30])
@pytest.mark.parametrize("rule", ["lam", "sigma", "kappa", "sparsity"])
def test_results_scale_with_the_units(rule, unit):
    def run(scale):
        sky = dsp.as_map(truth.noise_map(8) * scale, ordering="NESTED")
        value = 0.4 * (1 if rule == "sparsity" else scale)
        fit = dsp.regularize(dsp.analyze(sky), scale="optimal", **{rule: value})
        return fit.merge(dsp.map_errors(sky, fit)).compute()

    plain, scaled = run(1), run(unit)
    powers = {
        "alm": 1,
        "lam": 1,
        "gamma": 0,
        "sparsity": 0,
        "discrepancy": 2,
        "l2_error": 1,
        "linf_error": 1,
    }
    for name, power in powers.items():
        assert_close(scaled[name] / unit**power, plain[name], 1e-10)


@quiet
def test_inactive_and_all_zero_cases():
    total = np.linalg.norm(truth.norms(PACKED))
    for rule in ({"sigma": 0}, {"kappa": 1e300}, {"lam": 0}, {"sparsity": 0}, {"degrees": 99}):
        fit = dsp.regularize(ALM, beta=BETA, **rule).compute()
        assert fit.lam == 0
        np.testing.assert_array_equal(fit.alm, ALM)
    for rule in ({"sigma": total}, {"sigma": 1e300}, {"kappa": 0}, {"sparsity": 1}, {"degrees": 0}):
        fit = dsp.regularize(ALM, beta=BETA, scale="norm", **rule).compute()
        assert fit.lam == pytest.approx(max(truth.norms(PACKED) / BETA))
        assert (fit.degrees_kept, fit.gamma, abs(fit.alm).max()) == (0, 1, 0)


@pytest.mark.parametrize("method", ["group", "l1"])
@pytest.mark.parametrize(("factor", "lam"), [(1, 1e300), (0, 0)])
def test_nothing_surviving_gives_zeros_and_a_warning(factor, lam, method):
    with pytest.warns(dsp.DasksparseWarning, match="Nothing survives"):
        fit = dsp.regularize(ALM * factor, lam=lam, scale="optimal", method=method).compute()
    assert all(np.isfinite(each).all() for each in fit.values())
    assert (fit.gamma, fit.sparsity, abs(fit.alm).max()) == (1, 1, 0)


def with_norms(norms):
    values = np.zeros((len(norms),) * 2, complex)
    values[:, 0] = norms
    return xr.DataArray(values, dims=("ell", "m"))


# Few distinct values, so that ties and empty degrees are common.
fields = st.lists(
    st.tuples(st.sampled_from([0, 0.5, 1, 2, 3.7]), st.sampled_from([0.5, 1, 2])),
    min_size=1,
    max_size=9,
).map(lambda pairs: np.array(pairs, float).T)


@quiet
@given(fields, st.floats(0, 1, allow_subnormal=False))
def test_every_rule_meets_its_target_exactly(field, share):
    norms, beta = field
    alm, counts = with_norms(norms), 2 * np.arange(norms.size) + 1

    def fit(**rule):
        return dsp.regularize(alm, beta=beta, **rule).drop_vars("alm").compute(scheduler="sync")

    energy, hybrid = norms @ norms, beta @ norms
    assert abs(fit(sigma=np.sqrt(share * energy)).discrepancy - share * energy) <= 1e-12 * energy
    assert abs(fit(kappa=share * hybrid).hybrid_norm - share * hybrid) <= 1e-12 * hybrid
    knots = np.sort([0, *norms / beta])
    sparse = [k for k in knots if counts[norms / beta <= k].sum() / counts.sum() >= share]
    assert fit(sparsity=share).lam == sparse[0]
    most = int(share * norms.size)
    assert fit(degrees=most).lam == next(k for k in knots if np.sum(norms / beta > k) <= most)


@given(
    fields, st.none() | st.lists(st.floats(0, 9).map(lambda x: round(x, 2)), min_size=1, max_size=5)
)
def test_the_frontier_matches_the_definitions(field, lam):
    norms, beta = field
    curve = dsp.frontier(norms, beta=beta, lam=lam).compute()
    np.testing.assert_array_equal(curve.lam, np.sort([0, *norms / beta]) if lam is None else lam)
    kept = np.maximum(norms - curve.lam.values[:, None] * beta, 0)
    np.testing.assert_allclose(curve.discrepancy, ((norms - kept) ** 2).sum(1), atol=1e-13)
    np.testing.assert_allclose(curve.hybrid_norm, kept @ beta, atol=1e-13)
    np.testing.assert_array_equal(curve.degrees_kept, (kept > 0).sum(1))
    alive = kept.any(1)
    np.testing.assert_allclose(
        curve.gamma[alive], np.linalg.norm(norms) / np.linalg.norm(kept[alive], axis=1)
    )
    assert (curve.gamma[~alive] == 1).all()


def test_the_scaling_curve_and_its_two_special_values():
    shrunk = truth.regularized(PACKED, 0.5, BETA)
    gamma = np.linspace(0, 3, 3001)
    expected = [COPIES @ abs(PACKED - each * shrunk) ** 2 for each in gamma]
    curve = dsp.scaling_curve(ALM, lam=0.5, gamma=gamma, beta=BETA).compute()
    assert_close(curve.discrepancy, expected)
    assert curve.gamma_optimal == pytest.approx(gamma[np.argmin(expected)], abs=1e-3)
    assert curve.gamma_norm == pytest.approx(
        np.linalg.norm(truth.norms(PACKED)) / np.linalg.norm(truth.norms(shrunk))
    )
    best = dsp.regularize(ALM, lam=0.5, beta=BETA, scale="optimal").compute()
    assert best.discrepancy_scaled == pytest.approx(min(expected), rel=1e-5)
    assert_close(dsp.to_healpy(best.alm), shrunk * float(curve.gamma_optimal))


@pytest.mark.parametrize("method", ["group", "l1-real"])
@given(
    st.integers(1, 3),
    st.integers(1, 12),
    st.integers(1, 12),
    st.permutations(["realization", "ell", "m"]),
)
def test_chunks_and_dimension_order_change_nothing(method, fields, rows, columns, order):
    alm = truth.random_alm(11, lead=(3,))
    other = alm.transpose(*order).chunk(realization=fields, ell=rows, m=columns)
    one, two = (
        dsp.regularize(each, lam=0.4, method=method, scale="norm").compute()
        for each in (alm, other)
    )
    xr.testing.assert_allclose(one, two, rtol=1e-13, atol=0)


@pytest.mark.parametrize("method", ["group", "l1"])
@pytest.mark.parametrize("way", ["whole", "blocked"])
def test_fields_of_several_tiles(way, method):
    packed, lam = truth.packed_alm(700, lead=(2,)), {"group": 2.0, "l1": 0.05}[method]
    with truth.path(way):
        fit = dsp.regularize(dsp.from_healpy(packed), lam=lam, method=method).compute()
    expected = {
        "group": [truth.regularized(each, lam) for each in packed],
        "l1": packed * np.maximum(1 - lam / abs(packed), 0),
    }
    assert_close(dsp.to_healpy(fit.alm), expected[method])
    assert_close(fit.norm_regularized, [truth.norms(each) for each in expected[method]])


def test_each_field_gets_its_own_lambda_and_keeps_its_labels():
    packed = truth.packed_alm(9, lead=(2, 3))
    alm = dsp.from_healpy(packed, dims=("run", "band_ghz"), units="K", frame="galactic")
    alm = alm.assign_coords(run=["a", "b"], band_ghz=[70, 100, 143]).chunk(run=1)
    fit = dsp.regularize(alm, sigma=[1.0, 2.0]).compute()
    assert fit.alm.dims == ("run", "band_ghz", "target", "ell", "m")
    assert np.unique(fit.lam.sel(target=2)).size == 6
    assert_close(fit.discrepancy, np.broadcast_to([1, 4], (2, 3, 2)))
    assert (fit.alm.units, fit.discrepancy.units, fit.alm.frame) == ("K", "K^2", "galactic")

    lam = xr.DataArray([0.9, 0.1, 0.5], {"band_ghz": [143, 70, 100]})
    fit = dsp.regularize(alm, lam=lam).sel(run="b", band_ghz=143)
    assert_close(dsp.to_healpy(fit.alm), truth.regularized(packed[1, 2], 0.9))


def test_an_edited_result_is_measured_afresh():
    fit = dsp.regularize(ALM, lam=[0.1, 0.2]).sel(lam=0.1)
    fit["alm"] = 3 * fit.alm
    again = dsp.regularize(fit, lam=0.3)
    assert_close(again.norm_observed, 3 * (truth.norms(PACKED) - 0.1))


def test_selections_keep_their_degrees():
    expected = truth.norms(PACKED)
    assert_close(dsp.degree_norms(ALM.sel(ell=slice(2, 4))), [0, 0, *expected[2:5]])
    assert_close(dsp.degree_norms(ALM.sel(ell=3)), [0, 0, 0, expected[3]])
    assert_close(dsp.degree_norms(ALM.isel(ell=slice(None, None, -1))), expected)
    above_the_diagonal = ALM.where(ALM.m <= ALM.ell, 7)
    assert_close(dsp.degree_norms(above_the_diagonal), expected)
    assert_close(dsp.regularize(above_the_diagonal, lam=0).alm, ALM)


def test_power_spectra_match_healpy():
    ell = np.arange(LMAX + 1)
    assert_close(dsp.power_spectrum(ALM), hp.alm2cl(PACKED))
    assert_close(dsp.power_spectrum(ALM, "dl"), hp.alm2cl(PACKED) * ell * (ell + 1) / (2 * np.pi))
    assert_close(dsp.power_spectrum(ALM.astype(np.complex64)), hp.alm2cl(PACKED), 1e-6)


def test_weights():
    ell = np.arange(301)
    assert_close(dsp.regularize(ALM, lam=0.1, beta=dsp.weights.constant()).beta, np.ones(7))
    assert_close(
        dsp.regularize(ALM, lam=0.1, beta=dsp.weights.power_law(-1)).beta, 1 / (1 + ell[:7])
    )
    cl = np.where(ell < 2, 0, 1 / (1.0 + ell) ** 3)
    size = np.sqrt((2 * ell + 1) * cl)
    assert_close(dsp.weights.from_spectrum(cl), [1, 1, *size[2:] / size[2]])
    assert_close(dsp.weights.from_spectrum(cl, exponent=-1), [1, 1, *size[2] / size[2:]])
    assert_close(
        dsp.weights.wiener(cl)[2:] * np.sqrt(cl[2:] / (2 * ell[2:] + 1)), np.full(299, size[2])
    )
    observed = dsp.weights.from_observed(dsp.simulate(cl, seed=1, realizations=2)).compute()
    assert (observed.sel(ell=0) == 1).all()
    assert (np.std(np.log(observed[:, 20:280] / size[20:280]), axis=1) < 0.1).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one"),
        ({"lam": 1, "sigma": 1}, "lam and sigma"),
        ({"lam": -1}, "lam must be 0 or more"),
        ({"lam": [1, np.nan]}, "not nan"),
        ({"lam": "much"}, "must be a number"),
        ({"lam": []}, "empty"),
        ({"sparsity": 72}, "at most 1"),
        ({"degrees": 2.5}, "whole number"),
        ({"lam": 1, "beta": np.ones(3)}, "no value for ℓ = 3"),
        ({"lam": 1, "beta": np.arange(7)}, "is 0 at ℓ = 0"),
        ({"lam": 1, "beta": lambda ell: 1 / ell}, "is inf at ℓ = 0"),
        ({"lam": 1, "beta": np.ones((2, 7))}, "shape"),
        ({"lam": 1, "scale": "big"}, "none, norm, optimal"),
        ({"sigma": 1, "method": "l1"}, "lam only"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, message):
    with truth.no_computing(), pytest.raises(dsp.DasksparseError, match=message):
        dsp.regularize(ALM, **arguments)


def test_wrong_kinds_of_input_are_refused():
    with pytest.raises(dsp.DasksparseError, match="Expected coefficients"):
        dsp.regularize(dsp.as_map(np.ones(12), ordering="RING"), lam=1)
    with pytest.raises(dsp.DasksparseError, match="This is a spectrum"):
        dsp.frontier(dsp.power_spectrum(ALM))
    with pytest.raises(dsp.DasksparseError, match="nan at ℓ = 4"):
        dsp.regularize(ALM.where(ALM.ell != 4), lam=1).compute()
