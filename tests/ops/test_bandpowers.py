"""Bandpowers against NaMaster's numbers, healpy and exact expectations."""

import re

import dask
import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr

import dasksparse as dsp
from dasksparse.kernels.bandpowers import decoupling

NSIDE, EDGES = 8, [2, 8, 16, 24]
PAIRS = ["TT", "TE", "TB", "EE", "EB", "BB"]
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))


def as_map(pixels, fields=None, dims=()):
    sky = dsp.as_map(pixels, ordering="RING", dims=[*dims, "field"] if fields else dims)
    return sky.assign_coords(field=list(fields)) if fields else sky


PIXELS = truth.noise_map(NSIDE, lead=(3,))
IQU = as_map(PIXELS, "IQU").assign_attrs(units="uK")
SMOOTH, NORTH = as_map(np.clip(Z + 0.3, 0, None) ** 3), as_map(1.0 * (Z > 0))


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def assert_close(ours, right, share=1e-10):
    """To a share of each spectrum's largest value."""
    scale = np.abs(np.asarray(right)).max(-1, keepdims=True)
    np.testing.assert_allclose(np.asarray(ours) / scale, np.asarray(right) / scale, 0, share)


def test_wmap_gives_the_numbers_of_namaster(data):
    sky = dsp.open_map(data / "maps/wmap7_w_iqu_n32.fits", column="IQU")
    mask = dsp.open_map(data / "maps/wmap7_mask_n32.fits")
    first, last, *right = np.loadtxt(data / "answers/namaster_wmap7_w.txt").T
    ours = dsp.bandpowers(sky, bins=8, mask=mask, iterations=3)
    assert list(ours["pair"].values) == PAIRS
    np.testing.assert_array_equal([ours["ell_min"], ours["ell_max"]], [first, last])
    assert_close(ours["cl"], right, 1e-8)


def test_smica_on_a_cap_gives_the_numbers_of_namaster(data):
    theta = np.degrees(hp.pix2ang(128, np.arange(12 * 128**2))[0])
    cap = as_map(np.cos(np.pi / 2 * np.clip((theta - 27) / 10, 0, 1)) ** 2)
    first, _, right = np.loadtxt(data / "answers/namaster_smica_cap.txt").T
    sky, beam = dsp.open_map(data / "maps/planck_smica_n128.fits"), dsp.gaussian_beam(60)
    ours = dsp.bandpowers(sky, bins=[*first, 384], mask=cap, beam=beam, iterations=3)
    assert (ours["cl"].dims, ours["window"].dims) == (("band",), ("band", "ell"))
    assert_close(ours["cl"], right, 1e-8)


# These two were recorded from NaMaster 3.0.1 (Alonso, Sanchez and Slosar), at its defaults.
SEEDED = np.random.RandomState(0).standard_normal((2, 768))
PURE = [
    [0.006473474, 0.0182872, 0.013195755],
    [-0.001800261, -0.003138753, -0.00112344],
    [0.009227808, 0.014563986, 0.014780455],
]
WITH_SPIN_1 = [
    [-0.001642631, -0.006727203, 0.000282113],
    [-0.000602247, -0.000360886, -0.000461681],
]


@pytest.mark.parametrize(("ordering", "path"), [("RING", "whole"), ("NESTED", "blocked")])
def test_purification_gives_the_numbers_of_namaster(ordering, path):
    sky = dsp.reorder(as_map(SEEDED[::-1], "UQ"), ordering)
    with dask.config.set({"dasksparse.transforms": path}):
        ours = dsp.bandpowers(sky, bins=EDGES, mask=SMOOTH, purify="B", iterations=3)
    assert_close(ours["cl"], PURE, 1e-6)


def test_a_scalar_with_a_wind_behind_two_masks_gives_the_numbers_of_namaster():
    wind = as_map(np.stack([SEEDED[1], -SEEDED[0]]), "uv")
    how = {"mask": NORTH, "other": wind, "other_mask": SMOOTH, "spin": 1, "iterations": 3}
    ours = dsp.bandpowers(as_map(SEEDED[0]), bins=EDGES, **how)
    assert list(ours["pair"].values) == ["TE", "TB"]
    assert_close(ours["cl"], WITH_SPIN_1, 1e-6)


@pytest.mark.parametrize("kind", ["cl", "dl"])
def test_the_whole_sky_gives_the_means_of_anafast(kind):
    ell = np.arange(24)
    right = hp.anafast(PIXELS, iter=0)[[0, 3, 5, 1, 4, 2]]
    right *= ell * (ell + 1) / (2 * np.pi) if kind == "dl" else 1
    ours = dsp.bandpowers(IQU, bins=EDGES, kind=kind)
    assert_close(ours["cl"], np.add.reduceat(right, EDGES[:-1], 1) / np.diff(EDGES))
    assert ours["cl"].attrs["units"] == "uK^2"
    assert list(ours["ell_eff"].values) == [4.5, 11.5, 19.5]


def modes_of_degree(ell, amplitudes):
    """Skies whose bandpowers add up to the expectation for C_ℓ = amplitudes ⊗ amplitudes."""
    skies = []
    for m, phase in [(0, 1), *((m, p / np.sqrt(2)) for m in range(1, ell + 1) for p in (1, 1j))]:
        alm = np.zeros((3, hp.Alm.getsize(ell)), complex)
        alm[:, hp.Alm.getidx(ell, ell, m)] = phase * np.array(amplitudes)
        skies.append(hp.alm2map(alm, NSIDE))
    return as_map(np.array(skies), "IQU", ["mode"])


@pytest.mark.parametrize("options", [{}, {"kind": "dl"}, {"purify": "B"}])
def test_the_window_gives_what_to_expect(options):
    beam = xr.DataArray([0.9, 0.8, 0.7], {"field": list("BTE")})
    masks = as_map(np.stack([(1 + Z) ** 2, 5 * (1 + X) ** 2, 5 * (1 + X) ** 2]), "IQU")
    skies = modes_of_degree(4, [1 * 0.8, 2 * 0.7, 3 * 0.9])
    how = {"bins": [2, 6, 12], "mask": masks[::-1], "beam": beam, "iterations": 8}
    ours = dsp.bandpowers(skies, **how, **options).compute()
    assert ours["window"].dims == ("pair", "band", "pair2", "ell")
    theory = xr.DataArray([1, 2, 3, 4, 6, 9], {"pair2": PAIRS})
    expected = (ours["window"].sel(ell=4) * theory).sum("pair2")
    assert_close(ours["cl"].sum("mode"), expected, 1e-3)


def test_purification_keeps_e_out_of_b():
    skies, how = modes_of_degree(4, [0, 1, 0]), {"bins": EDGES, "mask": SMOOTH}
    plain, pure = (
        dsp.bandpowers(skies, purify=each, **how)["cl"].sel(pair="BB", band=2).std().values
        for each in (None, "B")
    )
    assert pure < plain / 100


def test_a_sharp_mask_warns_of_purification():
    with pytest.warns(dsp.DasksparseWarning, match="too sharp.*apodize"):
        dsp.bandpowers(IQU, bins=EDGES, mask=NORTH, purify="B").compute()


@pytest.mark.parametrize("purify", [None, "B"])
def test_the_noise_that_is_subtracted_is_that_of_white_pixels(purify):
    """One sky for each pixel of each field adds up to the expectation for white noise."""
    z = hp.pix2vec(4, np.arange(192))[2]
    skies = as_map(np.eye(3 * 192).reshape(-1, 3, 192) * [[1], [2], [2]], "IQU", ["pixel"])
    noise = xr.DataArray([4.0, 1, 4], {"field": list("ETB")}) * 4 * np.pi / 192
    how = {"bins": [2, 6, 12], "mask": as_map((1 + z) ** 2), "purify": purify}
    how["beam"] = dsp.gaussian_beam(600)
    total = dsp.bandpowers(skies, **how)["cl"].sum("pixel")
    bias = -dsp.bandpowers(0 * skies[0], noise=noise, **how)["cl"]
    np.testing.assert_allclose(bias, total, rtol=2e-2 if purify else 1e-9, atol=1e-9)


def test_a_noise_spectrum_is_subtracted_degree_by_degree():
    noise = 1 / (1 + np.arange(24))
    ours = dsp.bandpowers(0 * IQU[0], bins=1, noise=noise, beam=np.full(24, 0.5))
    assert_close(ours["cl"], -4 * noise[2:])


def test_a_map_with_itself_gives_every_ordered_pair():
    auto = dsp.bandpowers(IQU, bins=EDGES, mask=NORTH)["cl"]
    cross = dsp.bandpowers(IQU, bins=EDGES, mask=NORTH, other=2 * IQU[::-1], other_mask=7 * NORTH)
    assert list(cross["pair"].values) == [a + b for a in "TEB" for b in "TEB"]
    assert_close(cross["cl"].sel(pair=PAIRS), 2 * auto)
    assert_close(cross["cl"].sel(pair=[each[::-1] for each in PAIRS]), 2 * auto)


def test_a_mask_for_the_second_map_alone_leaves_the_first_whole():
    how = {"bins": EDGES, "other": IQU[0], "other_mask": NORTH}
    right = dsp.bandpowers(IQU[0], mask=as_map(np.ones(768)), **how)
    assert_close(dsp.bandpowers(IQU[0], **how)["cl"], right["cl"])


def test_scalar_fields_are_paired_by_their_names():
    sky = as_map(PIXELS[:2], ["kappa", "delta"])
    ours = dsp.bandpowers(sky, bins=EDGES, mask=NORTH)["cl"]
    assert list(ours["pair"].values) == ["delta×delta", "delta×kappa", "kappa×kappa"]
    assert_close(ours[2], dsp.bandpowers(as_map(PIXELS[0]), bins=EDGES, mask=NORTH)["cl"])


def test_several_masks_give_a_result_each():
    masks = as_map(np.stack([NORTH, SMOOTH]), dims=["patch"])
    ours = dsp.bandpowers(IQU, bins=EDGES, mask=masks).compute()
    right = dsp.bandpowers(IQU, bins=EDGES, mask=SMOOTH).compute()
    xr.testing.assert_allclose(ours.isel(patch=1), right)


def test_an_ensemble_in_blocks_gives_what_whole_fields_do(monkeypatch):
    monkeypatch.setattr(dsp.model, "CHUNK_BYTES", 8 * 384)
    skies = as_map(truth.noise_map(NSIDE, lead=(2, 3)), "IQU", ["realization"])
    how = {"bins": EDGES, "mask": SMOOTH, "purify": "B", "noise": 0.01}
    right = dsp.bandpowers(skies, **how)["cl"]
    with dask.config.set({"dasksparse.transforms": "blocked"}):
        assert_close(dsp.bandpowers(skies, **how)["cl"], right)


def test_blank_pixels_are_hidden_or_refused():
    holes = as_map(np.where([Z <= 0, Z <= 0, (Z <= 0) & (X > 0)], np.nan, PIXELS), "IQU")
    right = dsp.bandpowers(IQU, bins=EDGES, mask=NORTH)["cl"].values
    assert_close(dsp.bandpowers(holes, bins=EDGES, mask=NORTH)["cl"], right)
    assert_close(dsp.bandpowers(holes, bins=EDGES, blank="mask")["cl"], right)
    with pytest.raises(dsp.DasksparseError, match="blank pixels"):
        dsp.bandpowers(holes, bins=EDGES, mask=SMOOTH).compute()


def test_an_experiment_makes_the_coupling_once_and_agrees_with_its_window(monkeypatch, tmp_path):
    made, rows = [], decoupling._rows
    monkeypatch.setattr(decoupling, "_rows", lambda *given: made.append(1) or rows(*given))
    monkeypatch.setattr(decoupling, "_cache", {})
    cl = 1 / (1 + np.arange(13.0))
    skies = dsp.simulate(cl, nside=NSIDE, realizations=300, seed=1)

    def measure(batch):
        return dsp.bandpowers(batch, bins=[0, 6, 13], mask=SMOOTH)["cl"]

    study = dsp.monte_carlo(measure, skies, covariance="cl").compute()
    dsp.save(dsp.bandpowers(skies, bins=[0, 6, 13], mask=SMOOTH), tmp_path / "all.zarr")
    stored = dsp.open_store(tmp_path / "all.zarr")
    assert made == [1]
    assert_close(stored["cl"], study["cl"])
    assert (abs(study["cl_mean"] - stored["window"].values @ cl) < 0.2 * study["cl_std"]).all()


def test_nothing_is_computed_at_the_call():
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It computed.")):
        ours = dsp.bandpowers(IQU, bins=8, mask=dsp.apodize(NORTH, 30), purify="B", noise=1)
    assert ours["cl"].chunks
    assert ours["window"].chunks


def test_the_width_that_an_error_asks_for_is_the_least_that_works():
    def measure(width):
        return dsp.bandpowers(IQU[0], bins=width, mask=as_map(1.0 * (Z > 0.9))).compute()

    with pytest.raises(dsp.DasksparseError, match="too narrow") as error:
        measure(1)
    width = int(re.search(r"at least (\d+) wide", str(error.value))[1])
    assert np.isfinite(measure(width)["cl"]).all()
    with pytest.raises(dsp.DasksparseError, match=f"at least {width} wide"):
        measure(width - 1)


def test_a_coupling_that_cannot_fit_is_refused_with_the_amount():
    sky = as_map(dask.array.zeros(12 * 4096**2, chunks=2**20))
    with dsp.configure(memory="1GB"):
        assert dsp.bandpowers(sky, bins=32, mask=sky).sizes["ell"] == 12288
        with pytest.raises(dsp.DasksparseError, match=r"12,286 bands .* needs [\d.]+ GB"):
            dsp.bandpowers(sky, bins=1, mask=sky)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": 0}, "bins must be a whole number"),
        ({"bins": [8, 2]}, "increasing edges"),
        ({"bins": [2, 25]}, "from 0 to 24"),
        ({"bins": [0, 2, 9]}, "first band is empty"),
        ({"lmax": 9}, "end the bands at ℓ = 23"),
        ({"purify": "E"}, "purify must be one of B"),
        ({"purify": "B", "scalar": True}, "fields of spin 2"),
        ({"other_mask": NORTH}, "for a second map"),
        ({"other": IQU, "noise": 1}, "no bias from noise"),
        ({"other": IQU.assign_attrs(units="K")}, "differ in units"),
        ({"map": IQU[:2]}, "two parts of one spin-2 field"),
        ({"map": IQU.expand_dims(band=1)}, "already have a dimension 'band'"),
        ({"mask": -NORTH}, "weights of 0 or more"),
        ({"mask": 0 * NORTH}, "hides the whole sky"),
        ({"mask": as_map(np.stack([NORTH, NORTH, SMOOTH]), "IQU")}, "need the same mask"),
        ({"mask": as_map(np.stack([NORTH, NORTH]), "QU")}, "Give one value for each"),
        ({"beam": 1.0 * (np.arange(24) < 16)}, "nothing of the band from ℓ = 16"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(dsp.DasksparseError, match=message):
        dsp.bandpowers(**{"map": IQU, "bins": EDGES, **options}).compute()


@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
def test_apodize_tapers_by_the_distance_to_the_nearest_hidden_pixel(ordering, monkeypatch):
    monkeypatch.setattr(dsp.model, "CHUNK_BYTES", 8 * 256)  # Three chunks.
    hits = np.random.default_rng(0).integers(0, 40, (2, 768)) * (X > -0.2)
    centres = np.transpose(hp.pix2vec(NSIDE, np.arange(768)))
    chords = np.linalg.norm(centres[:, None] - centres, axis=-1)
    nearest = np.array([chords[each == 0].min(0) for each in hits])
    x = np.minimum(nearest / (2 * np.sin(np.radians(25) / 2)), 1)
    ours = dsp.apodize(dsp.reorder(as_map(hits, dims=["survey"]), ordering), 25)
    right = hits * (x - np.sin(2 * np.pi * x) / (2 * np.pi))
    np.testing.assert_allclose(dsp.reorder(ours, "RING"), right, atol=1e-12)


def test_apodize_warns_of_a_radius_below_a_pixel_and_leaves_the_whole_sky():
    with pytest.warns(dsp.DasksparseWarning, match="less than a pixel"):
        assert (dsp.apodize(as_map(np.ones(768)), np.radians(20)) == 1).all()
