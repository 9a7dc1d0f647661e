"""`bandpowers`: each flag reaches the function, and the table and the page say what they hold."""

import inspect
from pathlib import Path

import healpy as hp
import numpy as np
import pandas as pd
import pytest

import dasksparse as dsp
from dasksparse.cli.main import cli, run

Z = hp.pix2vec(8, np.arange(768))[2]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["a.fits", "b.fits"]):
        hp.write_map(name, np.random.default_rng(seed).normal(size=(3, 768)), dtype=float)
    hp.write_map("hits.fits", 5.0 * (Z > -0.3), dtype=float)
    hp.write_map("south.fits", 1.0 * (Z < 0.6), dtype=float)
    rows = np.c_[np.arange(24), np.ones((24, 1)) * [1, 2, 3]]
    np.savetxt("nl.txt", rows, header="ell TT EE BB")
    np.savetxt("bl.txt", np.c_[np.arange(24), 0.99 ** np.arange(24)], header="ell b_ell")


def test_every_argument_has_a_flag():
    flags = {name for each in cli.commands["bandpowers"].params for name in each.opts}
    arguments = list(inspect.signature(dsp.bandpowers).parameters)[1:]
    assert {f"--{name.replace('_', '-')}" for name in arguments} <= flags


def test_a_store_of_polarised_bandpowers_has_a_table_and_a_report(command):
    record = command(
        "bandpowers a.fits out.zarr --column IQU --units uK --bins 2,10,20 --mask hits.fits "
        "--apodize 40 --purify B --fwhm 200 --kind dl --iterations 1 --noise nl.txt --noise-kind cl"
    )
    expected = dsp.bandpowers(
        dsp.open_map("a.fits", column="IQU"),
        bins=[2, 10, 20],
        mask=dsp.apodize(dsp.open_map("hits.fits"), 40),
        purify="B",
        beam=dsp.gaussian_beam(200),
        kind="dl",
        iterations=1,
        noise=dsp.read_spectrum("nl.txt", "cl", fields=list("TEB")),
    ).compute()
    np.testing.assert_allclose(record["cl"], expected["cl"])
    np.testing.assert_allclose(dsp.open_store("out.zarr")["window"], expected["window"])
    command("export out.zarr out.csv")
    table = pd.read_csv("out.csv").set_index(["pair", "ell_min"])
    assert table.loc["EE", 10][["ell_max", "kind", "units"]].tolist() == [19, "dl", "uK^2"]
    np.testing.assert_allclose(table["cl"], expected["cl"].values.ravel())
    assert command("report out.zarr --select pair=EE")["kind"] == "bandpowers"
    page = Path("out.html").read_text()
    assert page.count("<img") == 1
    assert "Bandpowers of D_ℓ, in µK²" in page


def test_a_second_map_has_its_own_mask_and_beam(command):
    command(
        "bandpowers a.fits out.csv --bins 8 --lmax 17 --mask hits.fits --fwhm 200 "
        "--remove monopole --other b.fits --other-mask south.fits --other-beam bl.txt"
    )
    hits, south = dsp.open_map("hits.fits"), dsp.open_map("south.fits")
    expected = dsp.bandpowers(
        dsp.remove_monopole(dsp.open_map("a.fits"), mask=hits / 5),
        other=dsp.remove_monopole(dsp.open_map("b.fits"), mask=south),
        bins=[2, 10, 18],
        mask=hits,
        other_mask=south,
        beam=dsp.gaussian_beam(200),
        other_beam=0.99 ** np.arange(24),
    )
    np.testing.assert_allclose(pd.read_csv("out.csv")["cl"], expected["cl"])


def test_a_second_map_is_converted_to_the_units_of_the_first(capsys):
    sky = hp.read_map("a.fits")
    hp.write_map("uK.fits", sky, dtype=float, column_units="uK")
    hp.write_map("mK.fits", sky / 1000, dtype=float, column_units="mK")
    assert run(["bandpowers", "uK.fits", "out.csv", "--bins", "2,6,10", "--other", "mK.fits"]) == 0
    assert "converted from mK to uK" in capsys.readouterr().err
    table = pd.read_csv("out.csv")
    expected = hp.anafast(sky, iter=0)[2:10].reshape(2, 4).mean(1)
    np.testing.assert_allclose(table["cl"], expected)
    assert set(table["units"]) == {"uK^2"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--bins wide", "not a width"),
        ("--bins 8 --apodize 5", "--apodize does not apply"),
        ("--bins 8 --other-mask hits.fits", "--other-mask does not apply"),
        ("--bins 8 --purify B", "--purify B is for fields of spin 2"),
        ("--bins 8 --column 1,2 --spin 1 --remove dipole", "--remove does not apply"),
        ("--bins 8 --other b.fits --other-mask-column 0", "describes --other-mask"),
    ],
)
def test_refusals(refusal, options, message):
    assert message in refusal(f"bandpowers a.fits out.zarr {options}")


def test_spectrum_points_to_bandpowers(refusal):
    hp.write_map("cap.fits", 1.0 * (Z > 0.5), dtype=float)
    assert "Use bandpowers" in refusal("spectrum a.fits out.csv --mask cap.fits")
    assert "Use bandpowers" in refusal("spectrum a.fits iqu.csv --mask south.fits --column IQU")


def test_a_coarse_mask_is_tapered_at_the_maps_nside(command):
    coarse = 1.0 * (hp.pix2vec(4, np.arange(192))[2] > -0.3)
    hp.write_map("coarse.fits", coarse, dtype=float)
    command("bandpowers a.fits out.zarr --bins 8 --mask coarse.fits --apodize 40")
    mask = dsp.apodize(dsp.as_map(hp.ud_grade(coarse, 8), ordering="RING"), 40)
    expected = dsp.bandpowers(dsp.open_map("a.fits"), bins=8, mask=mask)
    np.testing.assert_allclose(dsp.open_store("out.zarr")["cl"], expected["cl"])


def test_the_table_of_a_study_has_the_edges_kind_and_units_of_its_bands(command):
    skies = dsp.simulate(np.ones(10), nside=4, realizations=4, seed=0).assign_attrs(units="uK")

    def measure(batch):
        cl = dsp.bandpowers(batch, bins=[2, 6, 10], kind="dl")["cl"]
        return {"cl": cl, "top": batch.max("cells").drop_attrs()}

    study = dsp.monte_carlo(measure, skies)
    dsp.save(study, "study.zarr")
    command("export study.zarr study.csv")
    table = pd.read_csv("study.csv").set_index("value")
    bands = table.loc["cl", ["ell_min", "ell_max", "ell_eff", "kind", "units"]]
    assert bands.to_numpy().tolist() == [[2, 5, 3.5, "dl", "uK^2"], [6, 9, 7.5, "dl", "uK^2"]]
    np.testing.assert_allclose(table.loc["cl", "mean"], study["cl_mean"])
    assert table.loc["top", ["ell_min", "units"]].isna().all()


def test_the_table_of_a_study_gives_each_value_its_own_p_value():
    skies = dsp.simulate(np.ones(4), nside=2, realizations=4, seed=0)
    study = dsp.monte_carlo({"x": np.max, "x_chi2": np.var}, skies, observed=skies[0])
    dsp.export(study, "study.csv")
    assert "chi2_p_value" not in pd.read_csv("study.csv")
