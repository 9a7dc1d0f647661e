"""--pixel-noise, and --hits with --depth."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import dasksparse as dsp

HITS = np.tile([1.0, 3.0], 96)
DRAW = "--nside 4 --seed 1"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = np.c_[np.arange(9), np.ones((9, 3)), np.zeros(9)]
    np.savetxt("cl.txt", rows, header="C_ell\nell TT EE BB TE")
    hp.write_map("hits.fits", HITS, dtype=float)
    hp.write_map("sigma.fits", hp.reorder(HITS, r2n=True), nest=True, dtype=float)


def noise(command, options, common="--units uK^2"):
    for name, more in [("noisy", options), ("clean", "")]:
        command(f"simulate cl.txt {name}.zarr --kind cl {DRAW} {common} {more} --overwrite")
    return (dsp.open_map("noisy.zarr") - dsp.open_map("clean.zarr")).values


def unit_noise(fields=1):
    names = {dim: list("abc"[:fields]) for dim in ("field", "field2")}
    nothing = xr.DataArray(np.zeros((fields, fields, 9)), {**names, "ell": np.arange(9)})
    return dsp.simulate(nothing, nside=4, seed=1, pixel_noise=1).values[0]


def test_noise_is_a_number_one_for_each_field_or_a_map(command):
    np.testing.assert_allclose(noise(command, "--pixel-noise 2"), 2 * unit_noise())
    np.testing.assert_allclose(noise(command, "--pixel-noise sigma.fits"), HITS * unit_noise())
    found = noise(command, "--pixel-noise U=3,I=1,Q=2", "--column TEB")
    np.testing.assert_allclose(found[0], unit_noise(3) * np.c_[1:4])


def test_a_depth_is_converted_to_the_units_of_the_spectrum(command):
    found = noise(command, "--hits hits.fits --depth 9e5", "--units mK^2")
    sigma = 900 / hp.nside2resol(4, arcmin=True) * np.sqrt(2 / HITS)
    np.testing.assert_allclose(found, sigma * unit_noise())


@pytest.mark.parametrize(
    ("study", "name"),
    [
        ("anomalies sky.zarr cl.txt out.zarr --statistics s_half", "null"),
        ("error cl.txt out.zarr --lam 1 --nside 4", "discrepancy"),
        ("isotropy cl.txt out.zarr --method none", "cl_regularized"),
    ],
)
def test_the_studies_take_it_and_extend_with_no_other(command, refusal, study, name):
    command(f"simulate cl.txt sky.zarr --kind cl {DRAW} --pixel-noise sigma.fits")
    line = f"study {study} --kind cl --seed 2 --pixel-noise sigma.fits"
    command(f"{line} --realizations 50")
    assert dsp.open_store("out.zarr")[name].notnull().all()
    hp.write_map("sigma.fits", HITS[::-1], dtype=float, overwrite=True)
    assert "study to extend" in refusal(f"{line} --realizations 60 --extend out.zarr")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate --pixel-noise 1", "Give --nside"),
        ("simulate --nside 4 --depth 1", "--depth describes --hits"),
        ("simulate --nside 4 --hits hits.fits", "--hits needs --depth"),
        ("simulate --nside 4 --hits hits.fits --depth 1 --pixel-noise 1", "does not apply"),
        ("simulate --nside 4 --pixel-noise 1 --pixel-noise-column 0", "does not apply"),
        ("simulate --nside 8 --pixel-noise sigma.fits", "nside 4 and the skies 8"),
        ("study error --lam 1 --realizations 5 --pixel-noise 1", "Give --nside"),
        ("study isotropy --lam 1 --realizations 50 --pixel-noise 1", "must be a map"),
    ],
)
def test_refusals(refusal, line, message):
    assert message in refusal(f"{line} cl.txt out.zarr --kind cl")
