import healpy as hp
import numpy as np
import pytest

import dasksparse as dsp

MODEL = "--spectrum cl.txt --kind cl --mask mask.fits --fwhm 600"


@pytest.fixture
def model(tmp_path, monkeypatch):
    """Write the files, and return the covariance and the other arguments that MODEL stands for."""
    monkeypatch.chdir(tmp_path)
    ell = np.arange(2, 9)
    table = np.c_[ell, np.outer(100 / ell**2, [1, 0.1, 0.01, 0.1])]
    np.savetxt("cl.txt", table, header="ell TT EE BB TE")
    cl, beam = dsp.read_spectrum("cl.txt", "cl", column="TEB"), dsp.gaussian_beam(600)
    skies = dsp.simulate(cl, nside=4, seed=0, beam=beam, pixel_noise=0.5, realizations=2).values
    for number, sky in enumerate(skies):
        hp.write_map(f"sky{number}.fits", sky, dtype=float)
    hp.write_map("mask.fits", np.arange(192) > 50, dtype=float)
    return cl, {"mask": dsp.open_map("mask.fits"), "beam": beam, "pixel_noise": 0.5}


def test_the_wiener_filter_of_an_ensemble_and_its_report(model, command, tmp_path):
    cl, options = model
    record = command(f"wiener-filter sky?.fits mean.zarr {MODEL} --pixel-noise 0.5 --remove dipole")
    assert record["converged"] == [True, True]
    expected = dsp.wiener_filter(
        dsp.open_map("sky?.fits"), cl.sel(field="T", field2="T"), **options, remove="dipole"
    )
    np.testing.assert_allclose(dsp.open_store("mean.zarr")["alm"], expected["alm"], atol=1e-9)
    assert command("report mean.zarr")["kind"] == "wiener filter"
    assert (tmp_path / "mean.html").read_text().count("<img") == 2


def test_polarised_skies(model, command):
    cl, options = model
    line = f"constrained-realizations sky0.fits skies.zarr {MODEL} --column IQU --pixel-noise 0.5"
    seed = command(f"{line} --realizations 2 --first 3")["seed"]
    sky = dsp.open_map("sky0.fits", column="IQU")
    expected = dsp.constrained_realizations(sky, cl, **options, realizations=[3, 4], seed=seed)
    np.testing.assert_allclose(dsp.open_store("skies.zarr")["alm"], expected, atol=1e-9)


def test_the_report_of_skies_has_four_maps(model, command, tmp_path):
    command(f"constrained-realizations sky?.fits s.zarr {MODEL} --pixel-noise 0.5 --realizations 3")
    assert command("report s.zarr --select input=1")["kind"] == "constrained realizations"
    assert (tmp_path / "s.html").read_text().count("<img") == 4


@pytest.mark.parametrize("noise", ["5e-4", "sigma.fits"])
def test_the_noise_is_in_the_units_of_the_map(noise, model, command):
    hp.write_map("mk.fits", hp.read_map("sky0.fits") / 1000, dtype=float, column_units="mK")
    hp.write_map("sigma.fits", np.full(192, 5e-4), dtype=float)
    np.savetxt("cl.txt", np.loadtxt("cl.txt")[:, :2], header="C_ell in uK^2\nell TT")
    options = f"{MODEL} --pixel-noise"
    command(f"wiener-filter mk.fits a.zarr {options} {noise}")
    command(f"wiener-filter sky0.fits b.zarr {options} 0.5")
    np.testing.assert_allclose(*(dsp.open_alm(f"{name}.zarr") for name in "ab"), atol=1e-3)


@pytest.mark.usefixtures("model")
def test_the_noise_must_be_given(refusal):
    assert "Give --pixel-noise" in refusal(f"wiener-filter sky0.fits mean.zarr {MODEL}")
    assert "--pixel-noise is 0" in refusal(
        f"wiener-filter sky0.fits m.zarr {MODEL} --pixel-noise 0"
    )
