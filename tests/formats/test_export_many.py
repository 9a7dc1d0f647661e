"""An ensemble as one FITS file for each field, and the values for each field as CSV."""

import json
import os
from pathlib import Path

import healpy as hp
import numpy as np
import pandas as pd
import pytest
import truth
import xarray as xr
from truth import assert_close

import dasksparse as dsp
from dasksparse.cli.main import run

PIXELS = truth.noise_map(2, lead=(5, 3))
SKIES = dsp.as_map(PIXELS, ordering="RING", dims=["realization", "field"]).assign_coords(
    realization=[3, 1, 4, 15, 9], field=list("IQU")
)
PACKED = truth.packed_alm(6, lead=(3,))
ALM = dsp.from_healpy(PACKED, lmax=6)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("chunk", [1, 2, 5])
def test_each_map_goes_to_the_file_with_its_label(chunk):
    dsp.export(SKIES.transpose().chunk(realization=chunk), "new/sky_{realization:02d}.fits")
    assert sorted(os.listdir("new")) == [f"sky_{n:02d}.fits" for n in (1, 3, 4, 9, 15)]
    for number, pixels in zip([3, 1, 4, 15, 9], PIXELS, strict=True):
        np.testing.assert_array_equal(hp.read_map(f"new/sky_{number:02d}.fits", None), pixels)


def test_fields_may_have_files_of_their_own():
    dsp.export(SKIES[:2], "{field}{realization}.fits.gz")
    assert len(os.listdir()) == 6
    pixels, header = hp.read_map("Q1.fits.gz", None, h=True)
    np.testing.assert_array_equal(pixels, PIXELS[1, 1])
    assert dict(header)["TTYPE1"] == "Q_POLARISATION"
    teb = dsp.analyze(SKIES[:2])
    dsp.export(teb, "a{field}{realization}.fits")
    dsp.export(teb, "a{realization}.fits")
    expected = hp.map2alm(PIXELS[1], 4)
    assert_close(hp.read_alm("aB1.fits"), expected[2])
    assert_close(hp.read_alm("a1.fits", (1, 2, 3)), expected)


def test_a_fit_with_several_values_of_lambda():
    dsp.export(dsp.regularize(ALM, lam=[0.1, 2]), "fit_{realization}_{lam}.fits")
    assert len(os.listdir()) == 6
    assert_close(hp.read_alm("fit_2_0.1.fits"), truth.regularized(PACKED[2], 0.1))
    assert_close(hp.read_alm("fit_1_2.fits"), truth.regularized(PACKED[1], 2))


def test_braces_that_name_no_label_are_part_of_the_name():
    with pytest.warns(dsp.DasksparseWarning, match="{draft} stays"):
        dsp.export(SKIES[0], "{draft}_{realization}.fits")
    assert os.listdir() == ["{draft}_3.fits"]


@pytest.mark.parametrize(
    ("labels", "name", "words"),
    [
        ([0, 1], "{realisation}.fits", "Put {realization} in"),
        ([0, 1], "{realization}/{realization}.fits", "cannot name a folder"),
        ([7, 7], "{realization}.fits", "Several fields"),
        ([0.11, 0.12], "{realization:.1f}.fits", "Several fields"),
        (["a", "../b"], "{realization}.fits", "cannot be part"),
        (["a", "b"], "{realization:03d}.fits", "does not suit"),
        (["new", "old"], "{realization}.fits", "old.fits exists"),
    ],
)
def test_nothing_is_written_if_one_name_is_refused(labels, name, words):
    Path("old.fits").touch()
    with pytest.raises(dsp.DasksparseError, match=words):
        dsp.export(SKIES[:2].assign_coords(realization=labels), name)
    assert os.listdir() == ["old.fits"]


def test_commands_write_ensembles_and_spare_their_inputs(capsys):
    dsp.export(SKIES[:2], "in_{realization}.fits")
    assert run(["resample", "in_*.fits", "out/{file}_low.fits", "--nside", "1"]) == 0
    assert_close(hp.read_map("out/in_3_low.fits"), hp.ud_grade(PIXELS[0, 0], 1))
    assert run(["resample", "in_*.fits", "{file}.fits", "--nside", "1", "--overwrite"]) == 2
    assert "change the input" in capsys.readouterr().err
    assert run(["regularize", "in_*.fits", "fit.zarr", "--lam", "0.1,0.2"]) == 0
    assert run(["export", "fit.zarr", "fit_{realization}.fits", "--select", "lam=0.2"]) == 0
    assert_close(hp.read_alm("fit_1.fits"), truth.regularized(hp.map2alm(PIXELS[0, 0], 4), 0.2))
    assert run(["export", "fit.zarr", "fit.csv", "--select", "lam=0.2"]) == 0
    rows = pd.read_csv("fit.csv")
    assert [Path(each).name for each in rows["file"]] == ["in_1.fits", "in_3.fits"]
    assert_close(rows["l2_error"], dsp.open_store("fit.zarr")["l2_error"].sel(lam=0.2))
    assert run(["export", "fit.zarr", "other.csv", "--nside", "4"]) == 2


def test_csv_has_a_row_for_each_field_and_keeps_labels_as_text():
    names = ["=1+1", 'a,"b"\nc', "\t@x"]
    fit = dsp.regularize(ALM.assign_coords({"-name": ("realization", names)}), lam=[0.5, 1.5])
    dsp.export(fit, "fit.csv")
    rows = pd.read_csv("fit.csv").set_index(["realization", "lam"])
    assert list(rows.xs(0.5, level="lam")["'-name"]) == ["'=1+1", names[1], "'\t@x"]
    assert rows.loc[(2, 1.5), "degrees_kept"] == (truth.norms(PACKED[2]) > 1.5).sum()
    dsp.export(fit.isel(realization=0, lam=0), "one.csv")
    assert len(pd.read_csv("one.csv")) == 1
    with pytest.raises(FileExistsError):
        dsp.export(fit, "fit.csv")


def test_harmonic_and_stokes_values_have_rows_of_their_own():
    fit = xr.Dataset(
        {"degrees_kept": ("field", [1, 2, 3]), "l2_error": ("stokes", [0.5, 0.6, 0.7])},
        {"field": list("TEB"), "stokes": list("IQU")},
    )
    dsp.export(fit, "fit.csv")
    lines = Path("fit.csv").read_text().split()
    assert lines[::3] == ["field,stokes,degrees_kept,l2_error", "B,,3,", ",U,,0.7"]


def test_studies_and_spectra_as_csv():
    study = dsp.error_study(ALM, lam=[0.5, 1.5])
    dsp.export(study, "study.csv")
    rows = pd.read_csv("study.csv")
    assert "recipe_id" not in rows
    assert_close(rows.pivot(index="realization", columns="lam", values="gamma"), study["gamma"])
    dsp.export(dsp.power_spectrum(ALM[0]), "cl.csv")
    assert_close(dsp.read_spectrum("cl.csv"), hp.alm2cl(PACKED[0]))
    for obj, options in [(ALM, {}), (SKIES, {}), (study, {"dtype": "float32"})]:
        with pytest.raises(dsp.DasksparseError, match="FITS"):
            dsp.export(obj, "x.csv", **options)


@pytest.mark.parametrize(
    "line",
    [
        "export fit.zarr out/{realization}_{lam}.fits",
        "export fit.zarr out/{lam}{field}.fits --alm --dtype float32 --select realization=1",
        "analyze in_3.fits out/{file}.fits",
    ],
)
def test_a_dry_run_gives_the_very_files_and_bytes(line, capsys):
    dsp.export(SKIES[:2], "in_{realization}.fits")
    fit = dsp.regularize(dsp.analyze(SKIES[:2]), lam=[0.1, 0.2])
    dsp.save(fit, "fit.zarr")
    assert run([*line.split(), "--dry-run", "--json"]) == 0
    plan = json.loads(capsys.readouterr().out)
    assert not os.path.exists("out")
    assert run(line.split()) == 0
    written = list(Path("out").iterdir())
    assert not any("{" in each.name for each in written)
    assert (plan["files"], plan["bytes"]) == (len(written), sum(map(os.path.getsize, written)))
    assert run([*line.split(), "--dry-run"]) == 2
    assert "exists" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("export maps.zarr one.fits", "Put {realization} in"),
        ("analyze in_*.fits {file}.fits --overwrite", "change the input"),
        ("export maps.zarr memory://bucket/{realization}.fits", "local path"),
        ("export maps.zarr {realization}.fits --nside 1", "use resample"),
        ("export twice.zarr one.fits --select realization=3", "2 entries"),
        ("export cl.zarr one.fits", "name the output .csv"),
        ("export cl.zarr one.csv --dry-run", "--dry-run does not apply"),
        ("spectrum in_3.fits one.fits", ".zarr or .csv"),
        ("resample in_3.fits one.fits --nside 1 --lmax 2", "without a beam"),
    ],
)
def test_a_dry_run_is_refused_as_the_job_is(line, words, capsys):
    dsp.export(SKIES[:2], "in_{realization}.fits")
    stores = {"maps": SKIES, "twice": SKIES[[0, 0]], "cl": dsp.power_spectrum(ALM)}
    if (name := line.split()[1].removesuffix(".zarr")) in stores:
        dsp.save(stores[name], f"{name}.zarr")
    for more in ([], ["--dry-run"]):
        assert run(line.split() + more) == 2
        assert words in capsys.readouterr().err


def test_a_store_says_that_it_keeps_braces(capsys):
    dsp.export(SKIES[0], "in.fits")
    assert run(["analyze", "in.fits", "{file}.zarr"]) == 0
    assert "{file} stays in the name" in capsys.readouterr().err
