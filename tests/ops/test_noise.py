import json
from functools import partial

import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from truth import assert_close

import dasksparse as dsp
from dasksparse.cli.main import run
from dasksparse.kernels.shrinkage import choose


def gaussian(cl, seed, lead=()):
    """Packed coefficients with this spectrum."""
    ell, m = hp.Alm.getlm(len(cl) - 1)
    return truth.packed_alm(len(cl) - 1, seed, lead, 0) * np.sqrt(cl[ell] / np.where(m, 2, 1))


def true_errors(signal, observed, lam, beta=1.0):
    """‖a^r − a^signal‖² at each λ, from healpy's spectra."""
    cl, cross, power = (
        hp.alm2cl(a, b) for a, b in [(signal,) * 2, (signal, observed), (observed,) * 2]
    )
    modes = 2 * np.arange(cl.size) + 1
    alpha = np.maximum(1 - np.asarray(lam)[..., None] * beta / np.sqrt(modes * power), 0)
    return np.sum(modes * (alpha**2 * power - 2 * alpha * cross + cl), -1)


ELL = np.arange(13)
NOISE = 0.02 + 0.002 * ELL
SIGNAL = gaussian(1 / (1.0 + ELL) ** 2, 0)
OBSERVED = SIGNAL + gaussian(NOISE, 1)


@pytest.mark.parametrize("beta", [1.0, np.sqrt(1 + ELL)], ids=["flat", "rising"])
def test_the_estimate_is_unbiased(beta):
    count, lam = 4000, np.array([0, 0.1, 0.2, 0.5, 0.9, 1.5, 50])
    observed = SIGNAL + gaussian(NOISE, 2, (count,))
    risk = dsp.frontier(dsp.from_healpy(observed), lam=lam, beta=beta, noise=NOISE).risk.values
    errors = np.array([true_errors(SIGNAL, each, lam, beta) for each in observed])
    standard_error = (risk - errors).std(0) / np.sqrt(count)
    assert (abs((risk - errors).mean(0)) < 3.5 * standard_error).all()
    assert (standard_error < 0.01 * errors.mean(0)).all()


def test_the_estimate_is_stein_s_formula_with_a_numerical_divergence():
    ell, m = hp.Alm.getlm(12)
    fitted, divergence = truth.regularized(OBSERVED, 0.8), 0
    for index in range(ell.size):
        for direction in (1, 1j)[: 1 + (m[index] > 0)]:
            moved = truth.regularized(
                OBSERVED + 1e-7 * direction * (np.arange(ell.size) == index), 0.8
            )
            divergence += NOISE[ell[index]] * ((moved - fitted)[index] / (1e-7 * direction)).real
    expected = np.sum(truth.norms(fitted - OBSERVED) ** 2 - (2 * ELL + 1) * NOISE) + 2 * divergence
    risk = dsp.frontier(dsp.from_healpy(OBSERVED), lam=0.8, noise=NOISE).risk
    assert_close(risk, [expected], 1e-5)


@pytest.mark.parametrize("level", [1e-6, 1e-4, 1e-3])
@pytest.mark.parametrize("power", [0, 0.5])
def test_the_choice_is_within_five_per_cent_of_hindsight_at_degree_512(level, power):
    ell = np.arange(513)
    signal, beta = gaussian(1 / (1.0 + ell) ** 2, 3), (1.0 + ell) ** power
    observed = signal + gaussian(np.full(513, level), 4)
    fit = dsp.regularize(dsp.from_healpy(observed), noise=level, beta=beta).compute()
    error = np.sum(truth.norms(dsp.to_healpy(fit.alm) - signal) ** 2)
    best = true_errors(signal, observed, np.geomspace(1e-5, 10, 5000), beta).min()
    assert error < 1.05 * best
    assert error < 0.95 * true_errors(signal, observed, 0)


@given(st.integers(0, 2**32), st.integers(1, 12), st.booleans(), st.floats(-3, 1))
def test_no_lam_has_a_lower_estimate(seed, size, ties, level):
    rng = np.random.default_rng(seed)
    norms, beta, noise = rng.uniform(0.1, 3, (3, size))
    if ties:
        norms, beta, noise = np.floor(norms), np.ceil(beta), np.floor(noise)
    noise *= 10**level
    lam = np.concatenate([np.linspace(0, 31, 3000), norms / beta])
    chosen = choose.risk(norms, beta, noise, choose.for_noise(norms, beta, noise))
    assert chosen <= choose.risk(norms, beta, noise, lam).min() + 1e-12


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_choice_scales_with_the_units(unit):
    expected = dsp.regularize(dsp.from_healpy(OBSERVED), noise=NOISE)
    fit = dsp.regularize(dsp.from_healpy(OBSERVED * unit), noise=NOISE * unit**2)
    assert_close(fit.lam / unit, expected.lam)
    assert_close(fit.risk / unit**2, expected.risk)


def test_no_noise_keeps_everything_and_overwhelming_noise_nothing():
    alm = dsp.from_healpy(OBSERVED)
    fit = dsp.regularize(alm, noise=0).compute()
    assert (fit.lam, fit.risk, fit.degrees_kept) == (0, 0, 13)
    with pytest.warns(dsp.DasksparseWarning, match="Nothing survives"):
        assert not dsp.regularize(alm, noise=1e3).alm.values.any()


@pytest.mark.parametrize("route", ["whole", "blocked"])
def test_each_field_of_an_ensemble_has_its_own_noise_and_lam(route):
    packed = SIGNAL + gaussian(NOISE, 5, (2, 3))
    alm = dsp.from_healpy(packed, dims=["realization", "field"]).assign_coords(field=list("TEB"))
    levels = {"B": 0.25, "T": 1, "E": 0.5}
    noise = xr.DataArray(list(levels.values()), {"field": list(levels)}) * xr.DataArray(
        NOISE, dims="ell"
    )
    with truth.path(route), truth.no_computing():
        fit = dsp.regularize(alm, noise=noise)
    fit = fit.compute()
    for index, place in np.ndindex(2, 3):
        alone = dsp.regularize(
            dsp.from_healpy(packed[index, place]), noise=NOISE * levels["TEB"[place]]
        ).compute()
        assert_close(fit.risk[index, place], alone.risk)
        expected = truth.regularized(packed[index, place], alone.lam.item())
        assert_close(dsp.to_healpy(fit.alm[index, place]), expected)


def test_e_and_b_have_no_noise_below_degree_two():
    """Those coefficients do not exist, whatever a white spectrum says of them."""
    packed = np.array([OBSERVED * (hp.Alm.getlm(12)[0] > 1)] * 3)
    curve = dsp.frontier(dsp.from_healpy(packed, dims="field"), lam=[0, 0.3], noise=NOISE)
    expected = dsp.frontier(dsp.from_healpy(packed[1]), lam=[0, 0.3], noise=NOISE * (ELL > 1))
    assert_close(curve.risk.sel(field="E"), expected.risk)
    assert_close(expected.risk[0], np.sum(((2 * ELL + 1) * NOISE)[2:]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": NOISE[:5]}, "no value for ℓ = 5"),
        ({"noise": -NOISE}, "0 or more"),
        ({"noise": NOISE * np.nan}, "finite"),
        ({"noise": xr.DataArray(NOISE, dims="ell", name="dl")}, "is D_ℓ"),
        ({"noise": NOISE, "lam": 1}, "exactly one"),
        ({"noise": NOISE, "method": "l1"}, "lam only"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(dsp.DasksparseError, match=message):
        dsp.regularize(dsp.from_healpy(OBSERVED), **options)


@pytest.mark.parametrize("ask", [dsp.regularize, partial(dsp.frontier, lam=1)])
def test_noise_in_other_units_is_refused(ask):
    noise = xr.DataArray(NOISE, dims="ell", attrs={"units": "uK^2"})
    with pytest.raises(dsp.DasksparseError, match=r"in mK.*in uK\^2"):
        ask(dsp.from_healpy(OBSERVED, units="mK"), noise=noise)


class TestCommands:
    @pytest.fixture(autouse=True)
    def files(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        hp.write_alm("alm.fits", [OBSERVED] * 3)
        np.savetxt("nl.txt", np.c_[ELL, NOISE, NOISE / 2, NOISE / 4], header="ell TT EE BB")

    def record(self, line, capsys):
        assert run([*line.split(), "--noise", "nl.txt", "--kind", "cl", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    def test_each_field_takes_its_column(self, capsys):
        record = self.record("regularize alm.fits fit.zarr --hdu TEB", capsys)
        alm = dsp.from_healpy(OBSERVED)
        assert_close(record["lam"], [dsp.regularize(alm, noise=NOISE / n).lam for n in (1, 2, 4)])

    @pytest.mark.parametrize("source", ["alm.fits", "fit.zarr"])
    def test_the_frontier_has_its_least_risk_at_the_choice(self, source, capsys):
        fit = self.record("regularize alm.fits fit.zarr", capsys)
        lam = ",".join(str(fit["lam"] * factor) for factor in (0.9, 1, 1.1))
        risk = self.record(f"frontier {source} --lam {lam}", capsys)["risk"]
        assert risk[0] > risk[1] == pytest.approx(fit["risk"])
        assert risk[2] > risk[1]


def test_a_covariance_gives_each_field_its_own_noise_and_weights():
    own = xr.DataArray([[0.1], [0.3]] * np.arange(1, 10), {"field": ["a", "b"], "ell": range(9)})
    pairs = xr.DataArray([[-0.1, 1], [1, -0.1]], {"field": ["a", "b"], "field2": ["b", "a"]})
    alm = dsp.simulate(np.ones(9), seed=0).expand_dims(field=["b", "a"])
    found, wanted = (
        dsp.regularize(alm, noise=noise, beta=dsp.weights.from_noise(noise))
        for noise in (own * pairs, own)
    )
    xr.testing.assert_allclose(found, wanted)
