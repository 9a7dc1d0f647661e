import json

import cvxpy as cp
import dask
import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from truth import assert_close

import dasksparse as dsp
from dasksparse.cli.main import run
from dasksparse.kernels.shrinkage import inpainting_steps as kernel

NSIDE, LMAX = 4, 8
SKY = truth.noise_map(NSIDE) + hp.alm2map(truth.packed_alm(LMAX, decay=1.5), NSIDE) * 5
STOKES = truth.noise_map(NSIDE, 1, (3,))


def band_mask(nside):
    """Hides a tilted band, so that no symmetry of the grid can excuse a misplaced pixel."""
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return 1.0 * (abs(z + 0.3 * x - 0.2 * y - 0.1) > 0.25)


MASK = band_mask(NSIDE)
SOFT = MASK * np.random.default_rng(2).uniform(size=MASK.size)


def ring(values, **labels):
    return dsp.as_map(values, ordering="RING", **labels)


def solved(sky=SKY, mask=MASK, lam=0.2, **options):
    sky, mask = (ring(each) if isinstance(each, np.ndarray) else each for each in (sky, mask))
    return dsp.inpaint(sky, mask=mask, lam=lam, **options).compute()


def real_basis(lmax):
    """Packed coefficients of an orthonormal basis of real fields, and the degree of each."""
    ell, m = hp.Alm.getlm(lmax)
    units = np.diag(np.where(m == 0, 1, 0.5**0.5)).astype(complex)
    return np.concatenate([units, 1j * units[m > 0]]), np.concatenate([ell, ell[m > 0]])


def convex_minimum(matrix, pixels, weights, groups, thresholds, npix):
    x = cp.Variable(matrix.shape[1])
    misfit = cp.sum_squares(cp.multiply(np.sqrt(weights), matrix @ x - pixels))
    penalty = sum(t * cp.norm(x[groups == index]) for index, t in enumerate(thresholds))
    problem = cp.Problem(cp.Minimize(2 * np.pi / npix * misfit + penalty))
    return problem.solve(cp.CLARABEL), x.value


def scalar_minimum(weights, thresholds):
    basis, ell = real_basis(len(thresholds) - 1)
    matrix = np.transpose([hp.alm2map(each, NSIDE) for each in basis])
    value, x = convex_minimum(matrix, SKY, weights, ell, thresholds, SKY.size)
    return value, x @ basis


@pytest.mark.parametrize(
    ("weights", "lam", "power"),
    [
        (MASK, 0.2, 0),
        (MASK, 0.003, 0),
        (SOFT, 0.05, 1),
        (np.ones(SKY.size), 0.6, -0.5),
        (1.0 * (np.arange(SKY.size) < 12), 0.02, 0),
        (1e-9 * MASK, 2e-10, 0),
    ],
    ids=["band", "small λ", "soft", "whole sky", "polar cap", "faint mask"],
)
def test_objective_matches_cvxpy(weights, lam, power):
    beta, top = (1.0 + np.arange(LMAX + 1)) ** power, weights.max()
    fit = solved(mask=weights, lam=lam, beta=beta)
    minimum, packed = scalar_minimum(weights / top, lam * beta / top)
    assert fit.objective.item() == pytest.approx(top * minimum, rel=1e-6, abs=0)
    assert fit.converged
    assert fit.gap <= 1e-6
    assert_close(dsp.to_healpy(fit.alm), packed, 2e-3)


def test_a_grid_that_aliases_does_not_break_the_step_size():
    """At lmax = 4·nside the curvature is 2.7 times the largest weight."""
    with pytest.warns(dsp.DasksparseWarning, match="resolves degrees"):
        fit = solved(lmax=16, lam=0.1)
    assert fit.objective.item() == pytest.approx(scalar_minimum(MASK, [0.1] * 17)[0], rel=1e-6)


def test_polarisation_matches_cvxpy():
    basis, ell = real_basis(LMAX)
    basis, ell, zero = basis[ell > 1], ell[ell > 1], np.zeros_like(basis[0])
    columns = [[zero, each, zero] for each in basis] + [[zero, zero, each] for each in basis]
    matrix = np.transpose([hp.alm2map(np.array(teb), NSIDE)[1:].ravel() for teb in columns])
    groups, thresholds = np.r_[ell - 2, ell + LMAX - 3], np.repeat([0.3, 0.1], LMAX - 1)
    minimum, x = convex_minimum(
        matrix, STOKES[1:].ravel(), np.tile(SOFT, 2), groups, thresholds, SKY.size
    )
    lam = xr.DataArray([0.1, 0.2, 0.3], {"field": ["B", "T", "E"]})
    fit = solved(ring(STOKES, dims="field").isel(field=[2, 0, 1]), SOFT, lam)
    assert fit.field.values.tolist() == ["B", "T", "E"]
    assert fit.objective.sel(field=["E", "B"]).values == pytest.approx(minimum, rel=1e-6)
    assert_close(dsp.to_healpy(fit.alm.sel(field=["E", "B"])), x.reshape(2, -1) @ basis, 1e-3)
    assert_close(fit.alm.sel(field="T"), solved(STOKES[0], SOFT).alm)


def test_q_and_u_are_scalars_only_on_request():
    sky = ring(STOKES, dims="field")
    with pytest.raises(dsp.DasksparseError, match="spin-2"):
        dsp.inpaint(sky.sel(field="Q"), lam=0.2)
    fit = solved(sky, scalar=True)
    assert_close(fit.alm.sel(field="Q"), solved(STOKES[1]).alm)


@pytest.mark.parametrize("cap", [1, 3, 10, 30])
def test_the_gap_bounds_the_distance_from_the_minimum_and_the_cap_warns(cap):
    with pytest.warns(dsp.DasksparseWarning, match=f"cap of {cap} iterations"):
        fit = solved(lam=0.01, iterations=cap)
    excess = 1 - scalar_minimum(MASK, [0.01] * (LMAX + 1))[0] / fit.objective
    assert (fit.iterations, fit.converged) == (cap, False)
    assert 0 < excess <= fit.gap


def test_acceleration_and_a_tolerance_near_rounding():
    """Plain proximal gradients need about 500 iterations here."""
    fit = solved(lam=0.003, tol=1e-11)
    assert fit.converged
    assert fit.iterations < 200


def test_variables_describe_the_coefficients():
    beta = 1 + np.arange(LMAX + 1) / 4
    fit = solved(ring(SKY, units="mK", frame="G"), SOFT, beta=beta, tol=1e-11)
    packed = dsp.to_healpy(fit.alm)
    norms, rebuilt = truth.norms(packed), hp.alm2map(packed, NSIDE)
    misfit = 4 * np.pi * np.mean(SOFT * (rebuilt - SKY) ** 2)
    completed = truth.norms(packed + hp.map2alm(SOFT * (SKY - rebuilt), LMAX, iter=0))
    assert 0 < fit.degrees_kept == np.count_nonzero(norms) <= LMAX
    assert_close(fit.sparsity, np.sum(2 * np.flatnonzero(norms == 0) + 1) / (LMAX + 1) ** 2)
    assert_close(fit.norm_regularized, norms)
    assert_close(fit.norm_observed, completed)
    assert_close(fit.alpha, np.maximum(1 - 0.2 * beta / completed, 0), 1e-7)
    assert_close(fit.discrepancy, misfit)
    assert_close(fit.hybrid_norm, beta @ norms)
    assert_close(fit.objective, misfit / 2 + 0.2 * beta @ norms)
    assert (fit.kind, fit.alm.frame, fit.objective.units) == ("regularized", "galactic", "mK^2")


def test_without_a_mask_it_is_regularize_up_to_the_quadrature():
    packed = truth.packed_alm(12)
    fit = solved(hp.alm2map(packed, 32), None, 1.9, lmax=12)
    assert_close(dsp.to_healpy(fit.alm), truth.regularized(packed, 1.9), 1e-3)


@pytest.mark.parametrize("hidden", [0, 1e300, -1e30, np.nan, np.inf, hp.UNSEEN])
def test_values_under_the_mask_have_no_effect(hidden):
    sky = ring(SKY).copy(data=np.where(MASK, SKY, hidden))
    xr.testing.assert_identical(solved(sky), solved())


def test_blank_pixels_of_the_map_and_of_the_mask_are_hidden():
    expected, half = solved(), np.arange(SKY.size) % 2 == 0
    blank = np.where(MASK, SKY, np.nan)
    xr.testing.assert_identical(solved(blank, None), expected)
    xr.testing.assert_identical(solved(mask=np.where(MASK, 1, hp.UNSEEN)), expected)
    xr.testing.assert_identical(solved(np.where(half, blank, SKY), (MASK > 0) | half), expected)


@pytest.mark.parametrize("unit", [1e-30, 1e-6, 1e30])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_results_scale_with_the_units(unit, dtype):
    expected, fit = solved(), solved((SKY * unit).astype(dtype), lam=0.2 * unit)
    assert fit.iterations == expected.iterations
    assert_close(fit.alm / unit, expected.alm, 1e4 * np.finfo(dtype).eps)
    assert_close(fit.objective / unit**2, expected.objective, 1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("route", ["whole", "blocked"])
@pytest.mark.parametrize("orderings", [("RING", "NESTED"), ("NESTED", "RING"), ("NESTED",) * 2])
def test_orderings_are_converted(orderings, route):
    sky, mask = (
        dsp.as_map(hp.reorder(values, inp="RING", out=ordering), ordering=ordering)
        for values, ordering in zip((SKY, SOFT), orderings, strict=True)
    )
    with truth.path(route):
        xr.testing.assert_identical(solved(sky, mask), solved(mask=SOFT))


@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
@pytest.mark.parametrize("nside", [2, 16])
def test_a_mask_of_another_nside_hides_every_pixel_that_it_touches(nside, ordering):
    mask = band_mask(nside)
    given = dsp.as_map(hp.reorder(mask, inp="RING", out=ordering), ordering=ordering)
    xr.testing.assert_identical(solved(mask=given), solved(mask=hp.ud_grade(mask, NSIDE) == 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mask": 0 * MASK}, "mask is empty"),
        ({"sky": np.where(MASK, np.nan, SKY)}, "No pixel is seen"),
        ({"mask": 255 * MASK}, "holds 255"),
        ({"mask": MASK - 0.5}, "holds -0.5"),
        ({"mask": 2 * band_mask(16)}, "holds 2"),
        ({"mask": band_mask(3)}, "nside 3 and the map 4"),
        ({"mask": list(MASK)}, "mask is not a whole-sky map.*as_map"),
        ({"mask": ring(STOKES**0, dims="field")}, "several fields"),
        ({"sky": ring(SKY, frame="G"), "mask": ring(MASK, frame="C")}, "galactic.*equatorial"),
        ({"sky": SKY * 1e200}, "overflow"),
        ({"lam": 0}, "λ above 0"),
        ({"lam": xr.DataArray([0.0], dims="x").chunk()}, "λ above 0"),
        ({"lam": -1}, "lam must be"),
        ({"beta": 0}, "beta must be"),
        ({"tol": 0}, "tol must be"),
        ({"iterations": 0}, "iterations must be"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(dsp.DasksparseError, match=message):
        solved(**change)


@pytest.mark.parametrize("change", [{"lam": 1e6}, {"sky": 0 * SKY}])
def test_nothing_survives(change):
    with pytest.warns(dsp.DasksparseWarning, match="Nothing survives"):
        fit = solved(**change)
    assert not fit.alm.any()
    assert (fit.gap, fit.iterations, fit.sparsity, fit.converged) == (0, 0, 1, True)


@pytest.fixture
def solves(monkeypatch):
    """The number of components in each call of the solver."""
    calls, minimise = [], kernel.minimise

    def counted(misfit, *rest):
        calls.append(len(misfit.pixels))
        return minimise(misfit, *rest)

    monkeypatch.setattr(kernel, "minimise", counted)
    return calls


def test_an_ensemble_is_lazy_and_solves_each_field_once(solves, tmp_path):
    skies, masks = truth.noise_map(NSIDE, 3, (2, 3)), np.stack([MASK, SOFT])
    with truth.no_computing():
        sky = ring(skies, dims=["realization", "field"]).assign_coords(field=list("IQU"))
        fit = dsp.inpaint(sky, mask=ring(masks), lam=[0.1, 0.2])
    dsp.save(fit, tmp_path / "fit.zarr")
    assert sorted(solves) == [1] * 4 + [2] * 4
    stored = dsp.open_store(tmp_path / "fit.zarr")
    assert stored.alm.dims == ("realization", "field", "lam", "ell", "m")
    for index in range(2):
        alone = solved(ring(skies[index], dims="field"), masks[index])
        for name in ("alm", "gap", "alpha", "iterations"):
            assert_close(stored[name].isel(realization=index).sel(lam=0.2), alone[name])


def test_a_field_of_several_tiles_is_solved_once(solves):
    sky = ring(truth.noise_map(NSIDE))
    with pytest.warns(dsp.DasksparseWarning, match="resolves degrees"):
        alm = dsp.inpaint(sky, lam=1e3, lmax=640).alm
    with pytest.warns(dsp.DasksparseWarning, match="Nothing survives"):
        alm.compute()
    assert (alm.data.numblocks, solves) == ((2, 2), [1])


def test_the_memory_budget_is_checked_before_any_work():
    sky = ring(dask.array.zeros(12 * 2048**2, chunks=2**20))
    refusal = pytest.raises(dsp.DasksparseError, match=r"Inpainting at nside 2048.*--memory")
    with truth.no_computing(), dsp.configure(memory="2GB"), refusal:
        dsp.inpaint(sky, lam=1)


def test_the_masked_wmap_map(data):
    masked, whole, mask = (
        dsp.open_map(data / f"maps/wmap7_{name}.fits")
        for name in ("w_iqu_n32_masked", "w_iqu_n32", "mask_n32")
    )
    with pytest.raises(dsp.DasksparseError, match="inpaint"):
        dsp.analyze(masked).compute()
    fit = solved(masked, None, 0.003)
    assert fit.converged
    xr.testing.assert_identical(solved(whole, mask, 0.003), fit)
    rebuilt, seen = dsp.synthesize(fit.alm, 32).values, mask.values > 0
    assert np.corrcoef(rebuilt[seen], whole.values[seen])[0, 1] > 0.9
    assert abs(rebuilt[~seen]).max() < abs(whole.values[seen]).max()


class TestCommand:
    @pytest.fixture(autouse=True)
    def files(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        hp.write_map("sky.fits", hp.reorder(STOKES, r2n=True), nest=True, dtype=float)
        hp.write_map("mask.fits", [MASK, SOFT], column_names=["HARD", "SOFT"], dtype=float)

    def test_it_stores_and_reports_the_fit(self, capsys, solves):
        line = "inpaint sky.fits fit.zarr --mask mask.fits --mask-column SOFT --lam 0.2 --save-map"
        assert run([*line.split(), "--json"]) == 0
        assert solves == [1]
        record, expected = json.loads(capsys.readouterr().out), solved(STOKES[0], SOFT)
        for name in ("objective", "gap", "iterations", "converged", "sparsity"):
            assert record[name] == expected[name]
        rebuilt = hp.alm2map(dsp.to_healpy(expected.alm), NSIDE)
        assert_close(dsp.open_map("fit.zarr"), hp.reorder(rebuilt, r2n=True))
        assert run(["frontier", "fit.zarr"]) == 2
        assert "several values of --lam" in capsys.readouterr().err

    def test_each_field_has_its_own_lam(self, capsys):
        line = "inpaint sky.fits fit.zarr --mask mask.fits --column IQU --lam B=0.1,T=0.2,E=0.3"
        assert run([*line.split(), "--save-map"]) == 0
        assert "duality gap" in capsys.readouterr().out
        lam = xr.DataArray([0.2, 0.3, 0.1], {"field": list("TEB")})
        expected = solved(ring(STOKES, dims="field"), lam=lam)
        assert_close(dsp.open_store("fit.zarr").alm, expected.alm)

    def test_a_bare_mask_needs_its_own_ordering(self, capsys):
        np.save("mask.npy", MASK)
        line = "inpaint sky.fits fit.zarr --mask mask.npy --lam 0.2 --ordering NESTED --overwrite"
        assert run(line.split()) == 2
        assert "--mask-ordering" in capsys.readouterr().err
        assert run([*line.split(), "--mask-ordering", "RING"]) == 0
        assert_close(dsp.open_store("fit.zarr").alm, solved(STOKES[0]).alm)

    def test_observed_weights_do_not_look_under_the_mask(self):
        hp.write_map("wild.fits", np.where(MASK, STOKES[0], 1e9), dtype=float)
        for name in ("sky", "wild"):
            line = f"inpaint {name}.fits {name}.zarr --mask mask.fits --lam 0.2 --beta observed"
            assert run(line.split()) == 0
        assert_close(dsp.open_store("wild.zarr").alm, dsp.open_store("sky.zarr").alm)

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ("--mask mask.fits", "--lam"),
            ("--lam 0", "λ above 0"),
            ("--lam 1 --mask sky.fits", "A mask runs from 0"),
            ("--lam 1 --mask lost.fits", "lost.fits does not exist"),
            ("--lam 1 --mask mask.fits --mask-column NONE", "NONE"),
            ("--lam 1 --mask-column 1", "Give that too"),
            ("--lam 1 --column Q", "spin-2"),
        ],
    )
    def test_refusals(self, options, message, capsys):
        assert run(f"inpaint sky.fits fit.zarr {options}".split()) == 2
        assert message in capsys.readouterr().err
