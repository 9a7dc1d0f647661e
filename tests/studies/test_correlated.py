"""Simulation of a covariance: its spectra, its seeds and its refusals."""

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
from dasksparse.kernels.random_fields import covariances
from dasksparse.studies import correlated

MATRIX = np.array([[4.0, -1, 0], [-1, 0.5, 0.1], [0, 0.1, 0.2]])


def covariance(matrix=MATRIX, lmax=12, names="TEB", dims=("field", "field2")):
    values = np.asarray(matrix, float)[..., None] / (1 + np.arange(lmax + 1))
    coords = {dim: list(names[: len(values)]) for dim in dims} if names else None
    return xr.DataArray(values, coords, (*dims, "ell"), attrs={"units": "K^2"})


def test_the_fields_have_the_spectra_of_the_covariance_through_beam_and_noise():
    cl, count = covariance(lmax=20), 400
    noise = xr.DataArray([0.03, 0.02, 0.1], {"field": ["B", "E", "T"]})
    with truth.no_computing():
        alm = dsp.simulate(cl, realizations=count, seed=1, beam=dsp.gaussian_beam(500), noise=noise)
    assert (alm.dims[:2], alm.units) == (("realization", "field"), "K")
    found = np.array([hp.alm2cl(each) for each in dsp.to_healpy(alm)])
    beam = hp.gauss_beam(np.radians(500 / 60), 20, pol=True).T
    total = cl.values * beam[:3, None] * beam[:3] + np.diag([0.1, 0.02, 0.03])[..., None]
    i, j = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]
    variance = (total[i, i] * total[j, j] + total[i, j] ** 2) / (2 * np.arange(21) + 1)
    z = (found.mean(0) - total[i, j]) / np.sqrt(variance / count)
    assert abs(z).max() < 3.7
    assert np.mean(found.var(0) / variance) == pytest.approx(1, abs=0.04)


@given(st.integers(1, 7), st.integers(0, 7), st.integers(0, 999))
def test_the_factor_of_any_covariance_gives_it_back(size, rank, seed):
    random = np.random.default_rng(seed)
    scales = 10.0 ** random.integers(-12, 12, (5, size, 1)) * (random.random((5, size, 1)) > 0.2)
    root = random.standard_normal((5, size, rank)) * scales
    matrix = root @ root.mT
    covariances.check("It", matrix, range(size))
    lower = covariances.factors(matrix)
    assert not np.triu(lower, 1).any()
    assert (abs(lower @ lower.mT - matrix) <= 1e-11 * scales * scales.mT).all()


def test_a_singular_covariance_gives_fields_that_are_multiples_of_each_other():
    weights = np.array([0, 1e6, -3e-6, 0, 2])
    cl = covariance(np.outer(weights, weights), names=None, dims=("shell", "other"))
    alm = dsp.simulate(cl, seed=2).values[0]
    assert not alm[[0, 3]].any()
    assert_close(alm[2] / -3e-6, alm[4] / 2)
    assert_close(alm[1] / 1e6, alm[4] / 2)


def test_a_sky_depends_on_its_seed_and_number_alone(monkeypatch):
    sky = dsp.simulate(covariance(), realizations=20, seed=3)[17].values
    assert_close(sky[0], dsp.simulate(covariance()[0, 0], realizations=[17], seed=3)[0])
    assert_close(sky[:2], dsp.simulate(covariance()[:2, :2], realizations=[17], seed=3)[0])
    assert_close(sky, dsp.simulate(covariance()[:, ::-1].T, realizations=[17], seed=3)[0])
    monkeypatch.setattr(correlated, "_TASK_BYTES", 1)
    large = dsp.simulate(covariance(lmax=650), realizations=[17], seed=3)[0].values
    assert_close(sky, large[:, :13, :13])
    assert_close(large[0], dsp.simulate(covariance(lmax=650)[0, 0], realizations=[17], seed=3)[0])


def test_noise_may_be_a_covariance():
    noise = covariance(np.ones((3, 3)) * [1, 2, 3] * [[1], [2], [3]])
    found = dsp.simulate(covariance(), seed=1, noise=noise[::-1, [1, 0, 2]])
    assert_close(found, dsp.simulate(covariance() + noise, seed=1))


@pytest.mark.parametrize("path", ["whole", "blocked"])
def test_maps_are_healpys_i_q_u(path):
    packed = dsp.to_healpy(dsp.simulate(covariance(), seed=1))[0]
    with truth.path(path):
        sky = dsp.simulate(covariance(), seed=1, nside=8)[0]
    assert list(sky.field.values) == ["I", "Q", "U"]
    assert_close(sky, hp.alm2map(packed, 8))


def spoiled(matrix):
    cl = covariance()
    cl[..., 7] = matrix
    return cl


@pytest.mark.parametrize(
    ("cl", "options", "words"),
    [
        (spoiled(np.diag([1, -1, 1])), {}, "semi-definite at ℓ = 7: E has"),
        (spoiled([[1, 1.001, 0], [1.001, 1, 0], [0, 0, 1]]), {}, "ℓ = 7: T × E is 1.001"),
        (spoiled([[1, 0, 1e-9], [0, 1, 0], [1e-9, 0, 0]]), {}, "ℓ = 7: T × B"),
        (spoiled(1.6 * np.eye(3) - 0.6), {}, "ℓ = 7: its correlations have the eigenvalue -0.2"),
        (spoiled(np.triu(MATRIX)), {}, "not symmetric at ℓ = 7"),
        (spoiled(np.nan), {}, "nan at ℓ = 7"),
        (covariance()[:2], {}, "same fields"),
        (covariance().assign_coords(field2=list("TEP")), {}, "labelled"),
        (covariance(), {"distribution": "lognormal"}, "gaussian"),
        (covariance(), {"noise": -covariance()}, "noise covariance is not positive"),
        (covariance(), {"noise": covariance().assign_attrs(units="uK^2")}, "uK\\^2"),
        (covariance(), {"beam": covariance()[:2, 0]}, "beam is labelled"),
    ],
)
def test_refusals(cl, options, words):
    with pytest.raises(dsp.DasksparseError, match=words):
        dsp.simulate(cl, **options)


@pytest.mark.parametrize(
    "name",
    [
        "planck2018_theory.txt",
        "camb_lensedCls.dat",
        "class_cl_lensed.dat",
        "healpix_planck2018_cl.fits",
    ],
)
def test_real_tables_give_a_covariance(data, name):
    cl = dsp.read_spectrum(data / "spectra" / name, column="TEB")
    for pair in ("TT", "EE", "BB", "TE", "ET"):
        alone = dsp.read_spectrum(data / "spectra" / name, column=pair)
        np.testing.assert_array_equal(cl.sel(field=pair[0], field2=pair[1]), alone)
    assert cl.attrs.get("units") == alone.attrs.get("units")
    assert dsp.simulate(cl).sizes["field"] == 3


def test_tables_that_lack_columns(tmp_path):
    path, values = tmp_path / "cl.txt", np.c_[0:5, np.ones((5, 3))]
    np.savetxt(path, values, header="ell TT EE cross")
    with pytest.warns(dsp.DasksparseWarning, match="BB or TE"):
        assert dsp.read_spectrum(path, "cl", column="teb").sum() == 10
    np.savetxt(path, values)
    with pytest.raises(dsp.DasksparseError, match="TT and EE"):
        dsp.read_spectrum(path, "cl", column="TEB")


def test_the_command_takes_a_table_or_a_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cl = covariance()
    hp.write_cl("cl.fits", cl.values[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])
    np.savetxt("nl.txt", np.c_[0:13, np.ones((13, 3)) * [3, 1, 2]], header="l Cl_BB Cl_TT Cl_EE")
    dsp.save(cl.rename("cl"), "cl.zarr")
    noise = xr.DataArray([1, 2, 3], {"field": list("TEB")})
    expected = dsp.simulate(cl, seed=1, nside=8, beam=dsp.gaussian_beam(300), noise=noise)[0]
    for source in ("cl.fits --column TEB", "cl.zarr"):
        line = f"simulate {source} m.fits --nside 8 --seed 1 --fwhm 300 --noise nl.txt --overwrite"
        assert run(line.split()) == 0
        assert_close(hp.read_map("m.fits", None), expected)


def test_a_covariance_of_dl_is_not_drawn_as_cl():
    teb = dsp.simulate(covariance(), seed=1).isel(realization=0, drop=True)
    cl, dl = (dsp.power_spectrum(teb, k, other=teb.rename(field="field2")) for k in ("cl", "dl"))
    with pytest.raises(dsp.DasksparseError, match="The covariance is D_ℓ"):
        dsp.simulate(dl, seed=1)
    with pytest.raises(dsp.DasksparseError, match="The noise covariance is D_ℓ"):
        dsp.simulate(cl, noise=dl, seed=1)
    converted = (2 * np.pi * dl.compute() / (dl.ell * (dl.ell + 1))).rename("cl")
    assert_close(
        dsp.simulate(converted, seed=2), dsp.simulate(cl.where(cl.ell > 0, 0), seed=2), 1e-6
    )
