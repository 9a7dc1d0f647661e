"""Pairs of any spin, against healpy's map2alm_spin and closed forms."""

import re
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from truth import assert_close

import dasksparse as dsp
from dasksparse.cli.main import run


def pair(pixels, names=None):
    sky = dsp.as_map(np.asarray(pixels), ordering="RING", dims="field")
    return sky if names is None else sky.assign_coords(field=names.split())


def modes(lmax, spin):
    return truth.packed_alm(lmax, lead=(2,)) * (hp.Alm.getlm(lmax)[0] >= spin)


def iterated(pixels, spin, lmax, iterations):
    nside, alm = hp.get_nside(pixels), np.array(hp.map2alm_spin(pixels, spin, lmax))
    for _ in range(iterations):
        rest = pixels - hp.alm2map_spin(alm, nside, spin, lmax)
        alm += hp.map2alm_spin(rest, spin, lmax)
    return alm


NOISE = truth.noise_map(4, lead=(2,))
WINDS = pair(NOISE, "u v")


@pytest.mark.parametrize(
    ("spin", "nside", "lmax", "iterations", "path"),
    [
        *[(spin, 4, 8, 3, "whole") for spin in (1, 2, 3, 8)],
        (1, 4, 8, 0, "whole"),
        (1, 4, 8, 2, "blocked"),
        *[(spin, 64, 128, 2, "whole") for spin in (1, 3, 32)],
        (1, 130, 260, 2, "blocked"),
        (1, 256, 700, 1, "whole"),
    ],
)
@pytest.mark.filterwarnings("ignore:HEALPix at nside")
def test_analysis_equals_healpy(spin, nside, lmax, iterations, path):
    pixels = truth.noise_map(nside, lead=(2,))
    with truth.path(path):
        alm = dsp.analyze(pair(pixels), lmax, spin=spin, iterations=iterations)
    assert alm["field"].values.tolist() == ["E", "B"]
    assert_close(dsp.to_healpy(alm), iterated(pixels, spin, lmax, iterations), 1e-11)


@pytest.mark.parametrize(
    ("spin", "lmax", "path"),
    [(1, 1, "whole"), (2, 9, "whole"), (3, 9, "whole"), (1, 510, "whole"), (1, 270, "blocked")],
)
@pytest.mark.filterwarnings("ignore:A map of nside")
def test_synthesis_equals_healpy(spin, lmax, path):
    packed = modes(lmax, spin)
    with truth.path(path):
        sky = dsp.synthesize(dsp.from_healpy(packed, dims="field"), 8, spin=spin)
    assert_close(sky, hp.alm2map_spin(packed, 8, spin, lmax), 1e-11)


@pytest.mark.parametrize(
    ("names", "spin"),
    [("g1 g2", 2), ("e1 e2", 2), ("GAMMA1 GAMMA2", 2), ("Q U", 2), ("theta phi", 1), ("F1 F2", 1)]
    + [(names, 1) for names in ("u v", "U V", "uas vas", "eastward_wind northward_wind")],
)
def test_a_pair_is_found_by_its_labels_and_comes_back_with_them(names, spin):
    packed = modes(4, spin)
    first, second = hp.alm2map_spin(packed, 4, spin, 4)
    pixels = [second, -first] if names[0] in "uU" or "east" in names else [first, second]
    sky = pair([*pixels, np.ones(192)], f"{names} other").isel(field=[1, 2, 0])
    with truth.no_computing():
        alm = dsp.analyze(sky, 4, spin=spin, iterations=12)
        back = dsp.synthesize(alm, 4)
    assert_close(dsp.to_healpy(alm.sel(field=["E", "B"])), packed, 1e-9)
    assert back["field"].equals(sky["field"].assign_coords(back["field"].coords))
    assert_close(back, sky, 1e-9)
    assert_close(dsp.analyze(back, 4, iterations=12), alm, 1e-9)
    assert_close(dsp.evaluate(alm, *hp.pix2ang(4, np.arange(192))), sky, 1e-9)


def test_the_spin_tells_humidity_and_wind_from_stokes_parameters():
    sky = pair(truth.noise_map(2, lead=(3,)), "Q U V")
    assert [list(dsp.analyze(sky, spin=s)["field"].values) for s in (1, 2)] == [[*"QEB"], [*"EBV"]]


@pytest.mark.parametrize("name", ["alm.zarr", "alm.fits"])
def test_files_and_commands_keep_the_spin(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dsp.export(WINDS, "winds.fits")
    assert run(f"analyze winds.fits {name} --column v,u --spin 1".split()) == 0
    line = f"synthesize {name} back.zarr" + " --hdu E,B" * name.endswith("fits")
    assert run(f"{line} --spin 2".split()) == 2
    assert run(line.split()) == 0
    wanted = dsp.synthesize(dsp.analyze(WINDS, spin=1))
    assert_close(dsp.open_map("back.zarr", column=["u", "v"]), wanted)


def test_a_fit_keeps_the_spin():
    alm = dsp.analyze(WINDS, spin=1)
    errors = dsp.map_errors(dsp.synthesize(alm), dsp.regularize(alm, lam=0))
    assert errors["linf_error"].max() < 1e-12


@pytest.mark.parametrize("names", [None, "a b"])
def test_spectra_and_beams_follow_the_spin(names):
    packed, sigma = iterated(NOISE, 1, 8, 3), np.radians(20) / np.sqrt(8 * np.log(2))
    ell, sky, beam = np.arange(9), pair(NOISE, names), dsp.gaussian_beam(1200)
    seen = [hp.almxfl(each, np.exp(-(ell * (ell + 1) - 1) * sigma**2 / 2)) for each in packed]
    assert_close(dsp.power_spectrum(sky, spin=1, beam=beam), list(map(hp.alm2cl, seen)))
    assert_close(dsp.smooth(sky, beam, spin=1, lmax=8), hp.alm2map_spin(seen, 4, 1, 8))


@pytest.mark.parametrize("names", ["g1 g2", "e2 e1", "GAMMA1 GAMMA2"])
def test_shear_without_a_spin_gets_a_warning(names):
    for function in (dsp.analyze, lambda sky: dsp.power_spectrum(sky, blank="mask")):
        with pytest.warns(dsp.DasksparseWarning, match="one spin-2 field.*spin="):
            function(pair(NOISE, names))
    assert dsp.analyze(pair(NOISE, names), scalar=True)["field"].values.tolist() == names.split()


@pytest.mark.parametrize("field", [0, 1])
def test_a_blank_wind_is_still_blank(field):
    pixels = NOISE.copy()
    pixels[field, 5] = hp.UNSEEN
    with pytest.raises(dsp.DasksparseError, match="1 blank pixels"):
        dsp.analyze(pair(pixels, "u v"), spin=1).compute()


REFUSED = {
    "spin 1, not 2": lambda: dsp.analyze(WINDS, spin=2),
    "spin 2, not 1": lambda: dsp.analyze(pair(NOISE, "Q U"), spin=1),
    "have spin 1, not 2": lambda: dsp.synthesize(dsp.analyze(WINDS, spin=1), spin=2),
    "not both": lambda: dsp.analyze(WINDS, spin=1, scalar=True),
    "spin of a pair": lambda: dsp.analyze(WINDS, spin=0),
    "needs a pair": lambda: dsp.analyze(WINDS[0], spin=1),
    "Here are a, b, c": lambda: dsp.analyze(pair([*NOISE, NOISE[0]], "a b c"), spin=1),
    "E and B, or two": lambda: dsp.synthesize(dsp.analyze(WINDS), spin=1),
    "more than one pair": lambda: dsp.analyze(pair([*NOISE, *NOISE], "g1 g2 Q U"), spin=2),
    "comes twice": lambda: dsp.analyze(pair([*NOISE, NOISE[0]], "u v E"), spin=1),
    "needs lmax ≥ 3": lambda: dsp.analyze(pair(NOISE), 2, spin=3),
    "mixes the E and B": lambda: dsp.power_spectrum(WINDS, spin=1, blank="mask"),
    "mixes the pairs": lambda: dsp.synthesize(
        xr.concat(
            [dsp.analyze(pair(NOISE), spin=s) for s in (1, 3)],
            "x",
            coords="different",
            compat="equals",
        )
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(dsp.DasksparseError, match=message):
        REFUSED[message]()


def kinetic_energy(u, v):
    """Run the manual's recipe on these winds."""
    text = (Path(__file__).parents[2] / "docs/model-output.md").read_text()
    (code,) = re.findall(r"^alm = dsp.analyze\(winds.*?(?=^```)", text, re.S | re.M)
    exec(code, names := {"dsp": dsp, "np": np, "winds": pair([u, v], "u v")})
    return names["rotational"].values, names["divergent"].values


def test_the_recipe_for_kinetic_energy():
    theta, phi = hp.pix2ang(16, np.arange(3072))
    only = np.eye(33)
    # Solid-body rotation about a tilted axis has a mean energy of U²/3, all at ℓ = 1.
    u, v = 3 * np.sin(theta) - 4 * np.cos(theta) * np.cos(phi), 4 * np.sin(phi)
    assert_close(kinetic_energy(u, v), [25 / 3 * only[1], 0 * only[1]], 1e-6)
    # The gradient of χ = sin²θ cos 2φ has ℓ(ℓ + 1)⟨χ²⟩/2 = 4/5.
    du, dv = -2 * np.sin(theta) * np.sin(2 * phi), -np.sin(2 * theta) * np.cos(2 * phi)
    assert_close(kinetic_energy(du, dv), [0 * only[2], 0.8 * only[2]], 1e-6)
    u, v = hp.alm2map_spin(modes(8, 1), 16, 1, 8)
    assert np.sum(kinetic_energy(u, v)) == pytest.approx(np.mean(u**2 + v**2) / 2, rel=2e-3)
