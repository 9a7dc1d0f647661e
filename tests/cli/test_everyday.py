"""Beams, masks, resampling, spectra and exports on the command line, against healpy."""

import healpy as hp
import numpy as np
import pandas as pd
import pytest
import truth
from truth import assert_close

import dasksparse as dsp
from dasksparse.cli import report
from dasksparse.cli.main import run

SKY = truth.noise_map(8, lead=(3,))
SEEN = abs(hp.pix2vec(8, np.arange(768))[2]) > 0.2
TABLE = 1 / (1 + np.arange(33) / 20)
GAUSS, WINDOW = hp.gauss_beam(np.radians(5), 16), dsp.pixel_window(8).values[:17]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hp.write_map("sky.fits", SKY, column_units="K")
    hp.write_map("mask.fits", hp.reorder(1.0 * SEEN, r2n=True), nest=True)
    np.savetxt("beam.txt", np.c_[0:33, TABLE], header="ell beam")


def test_beams_multiply_and_deconvolve_undoes_them(command):
    beams = "--fwhm 300 --beam beam.txt --beam beam.txt"
    command(f"analyze sky.fits a.fits {beams} --pixel-window")
    plain = hp.map2alm(SKY[0], 16)
    assert_close(hp.read_alm("a.fits"), hp.almxfl(plain, GAUSS * WINDOW * TABLE[:17] ** 2))
    command(f"synthesize a.fits m.fits {beams} --pixel-window --deconvolve")
    assert_close(hp.read_map("m.fits"), hp.alm2map(plain, 8))


@pytest.mark.filterwarnings("default::dasksparse.DasksparseWarning")
@pytest.mark.parametrize(("title", "size"), [("Cl", 1), ("TT", 5000)])
def test_a_spectrum_in_place_of_a_beam_gives_a_warning(title, size, capsys):
    np.savetxt("cl.txt", np.c_[0:33, size * TABLE], header=f"ell {title}")
    for extra in ("", f"--beam-column {title}"):
        assert run(f"analyze sky.fits a.fits --overwrite --beam cl.txt {extra}".split()) == 0
        assert ("looks like a spectrum" in capsys.readouterr().err) == (size > 1 or not extra)


def test_smooth_gives_a_map_for_a_map(command):
    command("smooth sky.fits s.fits --column IQU --fwhm 300 --mask mask.fits")
    expected = np.where(SEEN, hp.smoothing(SKY * SEEN, np.radians(5), lmax=16), 0)
    found = hp.read_map("s.fits", None)
    assert (hp.mask_bad(found) == ~SEEN).all()
    assert_close(np.where(SEEN, found, 0), expected)


def test_the_dipole_is_fitted_and_the_errors_are_taken_outside_the_mask(command):
    found = command("regularize sky.fits f.zarr --lam 0.1 --mask mask.fits --remove dipole")
    cleaned = hp.remove_dipole(np.where(SEEN, SKY[0], hp.UNSEEN)) * SEEN
    alm = truth.regularized(hp.map2alm(cleaned, 16), 0.1)
    assert_close(dsp.to_healpy(dsp.open_alm("f.zarr")), alm, 1e-10)
    assert found["linf_error"] == pytest.approx(abs(hp.alm2map(alm, 8) - cleaned)[SEEN].max())


def test_a_smoothed_input_is_what_the_fit_is_compared_with(command):
    found = command("regularize sky.fits f.zarr --lam 0 --fwhm 300 --lmax 16")
    assert found["linf_error"] < 1e-13
    drawn, _ = report._observed(dsp.open_store("f.zarr"), "f.zarr")
    assert_close(drawn, hp.smoothing(SKY[0], np.radians(5), lmax=16))


def test_a_mask_excuses_only_the_blanks_behind_it(command, refusal):
    hp.write_map("behind.fits", np.where(SEEN, SKY[0], hp.UNSEEN))
    hp.write_map("before.fits", np.where(np.arange(768) < 3, hp.UNSEEN, SKY[0]))
    command("analyze behind.fits a.zarr --mask mask.fits")
    assert "3 blank" in refusal("analyze before.fits b.zarr --mask mask.fits")


def test_simulate_takes_the_pixel_window_of_its_maps(command):
    np.savetxt("cl.txt", np.c_[0:17, np.ones(17)], header="ell C_ell")
    command("simulate cl.txt m.fits --nside 8 --seed 1 --fwhm 300 --pixel-window")
    expected = dsp.simulate((GAUSS * WINDOW) ** 2, nside=8, seed=1)[0]
    assert_close(hp.read_map("m.fits"), expected)


def test_resample(command):
    command("resample sky.fits r.fits --nside 2 --mask mask.fits --output-ordering NESTED")
    expected = hp.ud_grade(np.where(SEEN, SKY[0], hp.UNSEEN), 2, order_out="NESTED")
    np.testing.assert_allclose(hp.read_map("r.fits", nest=None), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("smooth sky.fits s.zarr", "needs a beam"),
        ("analyze sky.fits s.zarr --deconvolve", "without --fwhm"),
        ("smooth sky.fits s.zarr --fwhm 5000 --deconvolve", "restore ℓ = 13"),
        ("analyze sky.fits mask.fits --mask mask.fits --overwrite", "change the input"),
    ],
)
def test_refusals(refusal, line, words):
    assert words in refusal(line)


def test_a_spectrum_as_csv_is_read_by_pandas_and_by_us(command):
    command("spectrum sky.fits dl.csv --kind dl --fwhm 300 --pixel-window --deconvolve")
    expected = hp.anafast(SKY[0], lmax=16) / (GAUSS * WINDOW) ** 2
    assert list(pd.read_csv("dl.csv")) == ["ell", "dl"]
    assert_close(dsp.read_spectrum("dl.csv")[1:], expected[1:])


def test_the_spectra_of_all_pairs_and_of_two_columns(command):
    command("spectrum sky.fits cl.zarr --column IQU --pairs --fwhm 300")
    beam = hp.gauss_beam(np.radians(5), 16, pol=True)
    found = dsp.open_store("cl.zarr")["cl"].sel(field="E", field2="T")
    assert_close(found, hp.anafast(SKY, lmax=16)[3] * beam[:, 3] ** 2)
    cross = command("spectrum sky.fits x.csv --other-column 2 --scalar")["cl"]
    assert_close(cross, hp.anafast(SKY[0], SKY[2], lmax=16))
    command("analyze sky.fits a.fits --column 1 --scalar")
    cross = command("spectrum a.fits y.csv --other sky.fits")["cl"]
    assert_close(cross, hp.anafast(SKY[0], SKY[1], lmax=16))


def test_masked_spectra_of_an_ensemble(command):
    for number, each in enumerate(SKY):
        hp.write_map(f"sim{number}.fits", each + 5)
    mean = command("spectrum sim?.fits cl.csv --mask mask.fits --remove monopole")["cl"]
    cleaned = dsp.as_map(SKY - SKY[:, SEEN].mean(1, keepdims=True), ordering="RING")
    expected = dsp.power_spectrum(cleaned, mask=dsp.as_map(SEEN, ordering="RING")).values
    assert_close(pd.read_csv("cl.csv").pivot(index="file", columns="ell", values="cl"), expected)
    assert_close(mean, expected.mean(0))


def test_two_inputs_must_agree(refusal):
    hp.write_map("fine.fits", np.ones(3072))
    hp.write_map("milli.fits", SKY[0], column_units="mK")
    assert "nside: 8 and 16" in refusal("spectrum sky.fits x.csv --other fine.fits --lmax 8")
    assert "units: K and mK" in refusal("spectrum sky.fits x.csv --other milli.fits")


def test_a_mask_picks_the_map_of_a_stored_fit(command, refusal):
    command("regularize sky.fits both.zarr --lam 0.1 --save-map")
    hp.write_map("fitted.fits", dsp.open_store("both.zarr")["map"].values)
    expected = command("spectrum fitted.fits a.csv --mask mask.fits")["cl"]
    assert_close(command("spectrum both.zarr b.csv --mask mask.fits")["cl"], expected)
    command("regularize sky.fits alm.zarr --lam 0.1")
    assert "coefficients" in refusal("spectrum alm.zarr c.csv --mask mask.fits")


@pytest.mark.parametrize("output", ["c.csv", "c.zarr"])
def test_a_spectrum_of_blank_pixels_points_to_the_correction(command, refusal, output):
    hp.write_map("behind.fits", np.where(SEEN, SKY[0], hp.UNSEEN))
    assert "--blank mask" in refusal(f"spectrum behind.fits {output}")
    expected = command("spectrum sky.fits m.csv --mask mask.fits")["cl"]
    assert_close(command(f"spectrum behind.fits {output} --blank mask")["cl"], expected)


def test_a_column_picks_among_the_maps_of_a_stored_fit(command):
    command("regularize sky.fits iqu.zarr --column IQU --lam 0.1 --save-map")
    hp.write_map("i.fits", dsp.open_store("iqu.zarr")["map"].sel(stokes="I").values)
    how = "--mask mask.fits --fwhm 300"
    expected = command(f"spectrum i.fits a.csv {how}")["cl"]
    assert_close(command(f"spectrum iqu.zarr b.csv --column I {how}")["cl"], expected)


@pytest.mark.parametrize(
    "option", ["--mask mask.fits", "--column 0", "--hdu=1", "--other sky.fits"]
)
def test_a_second_choice_of_data_is_not_dropped(refusal, option):
    assert "is given 2 times" in refusal(f"spectrum sky.fits s.csv {option} {option}")


@pytest.mark.parametrize(
    "lines",
    [
        ["export teb.zarr e.fits --select field=E"],
        ["smooth teb.fits e.fits --hdu E --fwhm 1"],
        ["synthesize teb.fits e.fits --hdu E"],
        ["synthesize teb.fits m.fits --hdu E", "analyze m.fits e.zarr"],
        ["simulate cl.txt e.zarr --column EE"],
        ["simulate cl.txt e.fits --column EE --nside 8"],
        ["spectrum teb.fits s.csv --hdu E", "simulate s.csv e.zarr"],
        ["spectrum teb.fits s.zarr --hdu E", "simulate s.zarr e.zarr"],
    ],
)
def test_a_lone_e_keeps_its_own_noise_from_command_to_command(command, lines, tmp_path):
    np.savetxt("cl.txt", np.c_[0:17, np.full(17, 1e3), np.ones(17)], header="ell Cl_TT Cl_EE")
    np.savetxt("nl.txt", np.c_[0:17, np.full(17, 1e3), np.zeros(17)], header="ell Cl_TT Cl_EE")
    for line in [*(f"analyze sky.fits teb.{end} --column IQU" for end in ("fits", "zarr")), *lines]:
        command(line)
    (made,) = tmp_path.glob("e.*")
    assert np.max(command(f"regularize {made} fit.zarr --noise nl.txt")["relative_error"]) < 1e-9


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("report a.zarr r.html --select field=T --select field=E", "one label of field"),
        ("study anomalies sky.fits cl.txt o.zarr --statistics a --statistics b", "one list"),
    ],
)
def test_a_second_choice_does_not_replace_the_first(command, refusal, line, words):
    command("regularize sky.fits a.zarr --column IQU --lam 0.1")
    assert words in refusal(line)


def test_maps_of_e_and_b_are_regularized_as_scalars_on_request(command, refusal):
    hp.write_map("teb.fits", SKY, column_names=["T", "E", "B"])
    line = "regularize teb.fits f.zarr --column T,E,B --lam 0.1"
    assert "--scalar" in refusal(line)
    command(f"{line} --scalar")
    found = dsp.open_alm("f.zarr")
    assert found["field"].values.tolist() == ["T", "E", "B"]
    expected = truth.regularized(hp.map2alm(SKY[2], 16), 0.1)
    assert_close(dsp.to_healpy(found.sel(field="B")), expected, 1e-10)


@pytest.mark.filterwarnings("default::dasksparse.DasksparseWarning")
def test_the_noise_of_polarisation_is_not_taken_for_temperature(refusal, capsys):
    np.savetxt("noise.txt", np.c_[0:33, TABLE, TABLE] / [1, 100, 100], header="ell Cl_EE Cl_BB")
    line = "regularize sky.fits f.zarr --noise noise.txt"
    assert "no column that is named for T" in refusal(f"{line} --column IQU")
    assert run(line.split()) == 0
    assert "not labelled as polarisation" in capsys.readouterr().err
