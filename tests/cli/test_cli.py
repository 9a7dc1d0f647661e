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

pytestmark = pytest.mark.quick

SKY = truth.noise_map(16)
PACKED = hp.map2alm(SKY, 32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hp.write_map("sky.fits", hp.reorder(SKY, r2n=True), nest=True, dtype=float, column_units="mK")
    hp.write_alm("alm.fits", PACKED)
    np.savetxt("cl.txt", np.c_[np.arange(9), [0, 0, *np.ones(7)]], header="ell C_ell")


@pytest.mark.lowest
def test_from_a_map_to_fits_files_that_healpy_reads(command):
    record = command("regularize sky.fits fit.zarr --lam 0.1 --lam 0.2 --fourier --save-map")
    shrunk = truth.regularized(PACKED, 0.2)
    rebuilt = hp.alm2map(shrunk, 16)
    assert record["lam"] == [0.1, 0.2]
    assert record["linf_error"][1] == pytest.approx(abs(rebuilt - SKY).max())
    assert record["linf_error_fourier"] == pytest.approx(abs(hp.alm2map(PACKED, 16) - SKY).max())
    command("export fit.zarr map.fits --select lam=0.2")
    command("export fit.zarr out.fits --select lam=0.2 --alm")
    command("export fit.zarr coarse.fits --select lam=0.2 --nside 8 --ordering nested")
    assert_close(hp.read_map("map.fits"), rebuilt)
    assert_close(hp.read_alm("out.fits"), shrunk)
    assert_close(hp.read_map("coarse.fits"), hp.alm2map(shrunk, 8))
    facts = command("info fit.zarr")
    assert (facts["parameters"]["lam"], facts["units"], facts["nside"]) == ([0.1, 0.2], "mK", 16)


@pytest.mark.parametrize("suffix", ["zarr", "fits"])
def test_analyze_and_synthesize(command, suffix):
    assert command(f"analyze sky.fits a.{suffix} --iterations 1 --lmax 20")["lmax"] == 20
    command(f"synthesize a.{suffix} b.{suffix} --nside 4")
    assert_close(dsp.open_map(f"b.{suffix}"), hp.alm2map(hp.map2alm(SKY, 20, iter=1), 4))


def test_a_stored_map_of_several_scalar_fields_keeps_their_names(command):
    hp.write_map("two.fits", [SKY, 2 * SKY], column_names=["DUST", "CO"], dtype=float)
    command("regularize two.fits fit.zarr --column DUST,CO --lam 0.1 --save-map")
    assert xr.open_zarr("fit.zarr")["map"].field.values.tolist() == ["DUST", "CO"]


def test_selecting_a_field_of_a_store(command):
    hp.write_map("iqu.fits", truth.noise_map(16, lead=(3,)), dtype=float)
    command("analyze iqu.fits teb.zarr --column IQU")
    command("export teb.zarr e.fits --select field=E")
    assert_close(hp.read_alm("e.fits"), hp.map2alm(hp.read_map("iqu.fits", None), 32)[1])


@pytest.mark.lowest
def test_analyze_says_whether_it_converged(command):
    assert command("analyze sky.fits a.zarr --tol 1e-9")["converged"] is True
    assert command("analyze sky.fits b.zarr --tol 1e-9 --iterations 1")["converged"] is False


@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ("2", np.full(9, 2)),
        ("power:-1", 1 / np.arange(1, 10)),
        ("spectrum:cl.txt", np.sqrt([5, 5, *range(5, 18, 2)]) / np.sqrt(5)),
        ("beta.csv", np.arange(1, 10)),
    ],
)
def test_weights_on_coefficients(command, option, expected):
    pd.DataFrame({"ell": range(9), "beta": range(1, 10)}).to_csv("beta.csv", index=False)
    record = command(f"regularize alm.fits fit.zarr --lmax 8 --degrees 4 --beta {option}")
    assert record["degrees_kept"] == 4
    recorded = command("info fit.zarr")["parameters"]["beta"]
    assert (str(Path.cwd()) in recorded) == ("." in option)
    assert_close(xr.open_zarr("fit.zarr").beta, expected)


def test_the_frontier_of_a_map_and_of_a_stored_fit(command):
    command("regularize sky.fits fit.zarr --lam 0.1")
    of_map, of_fit = command("frontier sky.fits curve.csv"), command("frontier fit.zarr curve.zarr")
    for knots in (of_map["lam"], of_fit["lam"], pd.read_csv("curve.csv")["lam"]):
        assert_close(knots, np.sort([0, *truth.norms(PACKED)]))


def test_labels_stay_text(command, capsys):
    label = "=1+1\x1b[2J"
    dsp.save(
        truth.random_alm(3, lead=(1,)).rename(realization="field").assign_coords(field=[label]),
        "a.zarr",
    )
    command("frontier a.zarr curve.csv")
    assert set(pd.read_csv("curve.csv")["field"]) == {f"'{label}"}
    assert run(["regularize", "a.zarr", "fit.zarr", "--lam", "0.1"]) == 0
    assert "=1+1\\x1b[2J" in capsys.readouterr().out


@pytest.mark.lowest
def test_studies_of_a_spectrum_of_a_store_and_of_files_agree(command):
    seed = command("simulate cl.txt sims.zarr --realizations 60")["seed"]
    for number in range(3):
        command(f"simulate cl.txt sim{number}.fits --first {number} --seed {seed}")
    drawn = command(f"study error cl.txt a.zarr --lam 1:3:4 --realizations 60 --seed {seed}")
    stored = command("study error sims.zarr b.zarr --lam 1:3:4")
    command("study error sim*.fits c.zarr --lam 1:3:4")
    assert_close(stored["discrepancy_mean"], drawn["discrepancy_mean"])
    assert_close(xr.open_zarr("c.zarr").gamma, xr.open_zarr("a.zarr").gamma[:3])
    test = command(f"study isotropy cl.txt d.zarr --lam 3 --realizations 60 --seed {seed}")
    assert command("study isotropy sims.zarr e.zarr --lam 3")["p_value"] == pytest.approx(
        test["p_value"], abs=1e-3
    )
    assert "isotropy" in test["verdict"].lower()
    found = command("study isotropy cl.txt f.zarr --lam 1 --method l1 --realizations 1000 --seed 1")
    assert found["departure"]["p_value"] < 0.01
    assert abs(found["departure"]["lat"]) > 75


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("regularize sky.fits o.zarr --sparsity 0.5,0.6 --scale norm", "L∞ error, unscaled"),
        ("regularize sky.fits sky.fits o.zarr --lam 0.1 --method l1-real", "Means over 2"),
        ("regularize alm.fits o.zarr --lam 0.01:0.2:12 --nside 8", "L2 error"),
        ("frontier alm.fits", "degrees kept"),
        ("frontier alm.fits --lam 0.01:1:45", "40 of the 45 entries"),
        ("frontier alm.fits --lam 0.01:1:45", "--json gives all"),
        (
            "study error cl.txt o.zarr --epsilon 2 --realizations 9 --nside 4",
            "largest λ that meets ε",
        ),
        (
            "study isotropy cl.txt o.zarr --lam 3 --realizations 60 --distribution lognormal",
            "kurtosis",
        ),
        ("info sky.fits", "NESTED"),
        ("info cl.txt", "spectrum"),
    ],
)
def test_output_for_people(line, words, capsys):
    assert run(line.split()) == 0
    assert words in capsys.readouterr().out
    if "o.zarr" in line:
        assert run(["info", "o.zarr"]) == 0
        assert words in capsys.readouterr().out


def test_the_demo_says_that_its_sky_is_simulated_and_can_be_run_again(capsys):
    for _ in range(2):
        assert run(["demo", "--nside", "32"]) == 0
        printed = capsys.readouterr()
        assert "simulated" in printed.err
        assert "sparsity" in printed.out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("regularize nothing.fits o.zarr --lam 1", "nothing.fits"),
        ("regularize cl.txt o.zarr --lam 1", "spectrum"),
        ("regularize sky.fits o.zarr --lam -1", "0 or more"),
        ("regularize sky.fits o.zarr --lam nan", "not nan"),
        ("regularize sky.fits o.zarr --lam big", "not a number"),
        ("regularize sky.fits o.zarr", "exactly one"),
        ("regularize sky.fits o.zarr --lam 1 --sigma 1", "lam and sigma"),
        ("regularize sky.fits o.zarr --lam 1 --beta 0", "above 0"),
        ("regularize sky.fits o.zarr --lam 1 --beta power:x", "needs a number"),
        ("regularize sky.fits o.zarr --lam 1 --lmax 99999999", "65,536"),
        ("regularize sky.fits o.zarr --lam 1 --memory 10MB", "needs"),
        ("regularize sky.fits o.fits --lam 1", "cannot write .fits"),
        ("regularize blank.fits o.zarr --lam 1", "7 blank pixels"),
        ("regularize sky.fits taken --lam 1", "--overwrite"),
        ("regularize sky.fits taken --lam 1 --overwrite", "not a dasksparse store"),
        ("analyze sky.fits sky.fits --overwrite", "input"),
        ("analyze alm.fits o.zarr", "coefficients"),
        ("synthesize alm.fits o.zarr --nside 1000000", "32,768"),
        ("synthesize alm.fits sky.fits", "--overwrite"),
        ("simulate cl.txt o.zarr --realizations 1000000000000", "10,000,000"),
        ("simulate cl.txt o.zarr --lmax 20", "ℓ = 9"),
        ("study isotropy cl.txt o.zarr --lam 1 --realizations 3", "50 or more"),
        ("study error sky.fits alm.fits o.zarr --lam 1", "alm.fits"),
        ("study error cl.txt o.zarr --lam 1 --realizations 9 --extend o.zarr", "no study at"),
        ("export sky.fits o.fits", "not a store"),
        ("export sky.fits o.txt", "Name the output .fits"),
        ("analyze sky.fits o.npy", ".zarr or .fits"),
        ("frontier sky.fits o.txt", ".zarr or .csv"),
        ("regularize sky.fits o.csv --lam 1", "cannot write .csv"),
        ("frontier sky.fits --overwrite", "nothing to replace"),
        ("simulate cl.txt o.zarr --noise-column EE", "describes --noise"),
        ("study isotropy cl.txt o.zarr --method none --lam 1 --realizations 50", "--lam"),
    ],
)
def test_a_refusal_is_one_message_and_changes_nothing(line, cause, capsys):
    hp.write_map("blank.fits", np.where(np.arange(48) < 7, hp.UNSEEN, 1), dtype=np.float32)
    Path("taken").mkdir()
    Path("taken/notes.txt").write_text("mine")

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    before = contents()
    assert run(line.split()) == 2
    printed = capsys.readouterr()
    assert not printed.out
    assert len(printed.err.splitlines()) == 1
    assert cause in printed.err
    assert contents() == before
