"""`study custom` runs the experiment of a user's file."""

import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dasksparse as dsp
from dasksparse.cli.main import run

JOB = "study custom mine/experiment.py out.zarr --realizations 64"
EXPERIMENT = """
import numpy as np
import dasksparse as dsp
import neighbour
from neighbour import measure

print("a remark")
skies = dsp.simulate(np.ones(5), nside=2, realizations=100, seed=1)
observed = dsp.simulate(np.ones(5), nside=2, seed=2).isel(realization=0, drop=True)
covariance = "cl"

if __name__ == "__main__":
    raise SystemExit("run as a script")
"""
NEIGHBOUR = """
import os
import dasksparse as dsp

def measure(batch):
    with open(FOLDER + "/log", "a") as log:
        print(*batch.realization.values, file=log)
    if 50 in batch.realization and os.path.exists(FOLDER + "/broken"):
        open("no such file")
    return {"cl": dsp.power_spectrum(batch), "top": batch.max("cells"), "sky": batch}
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine").mkdir()
    Path("mine/experiment.py").write_text(EXPERIMENT)
    Path("mine/neighbour.py").write_text(f"{NEIGHBOUR}\nFOLDER = {str(tmp_path)!r}\n")


def edit(name, old, new):
    path = Path("mine", name)
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def skies(count=64):
    return dsp.simulate(np.ones(5), nside=2, realizations=count, seed=1).values


def measured():
    """Return the realizations measured since the last call."""
    numbers = set(map(int, Path("log").read_text().split()))
    Path("log").unlink()
    return numbers


def stop_halfway(capsys, flags="--threads 1"):
    Path("broken").touch()
    assert run(f"{JOB} {flags}".split()) == 1
    Path("broken").unlink()
    measured()
    return capsys.readouterr().err


def test_it_stores_prints_and_exports_the_results(capsys):
    path = list(sys.path)
    assert run(JOB.split()) == 0
    assert (sys.path, "neighbour" in sys.modules) == (path, False)
    study, tops = dsp.open_store("out.zarr").compute(), skies().max(1)
    np.testing.assert_allclose(study["sky_std"], skies().std(0, ddof=1))
    rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines()}
    assert rows["top"][1:3] == [f"{tops.mean():.4g}", f"{tops.std(ddof=1):.4g}"]
    assert rows["cl"][-1] == f"{study['cl_chi2_p_value']:.4g}"

    assert run(["export", "out.zarr", "out.csv"]) == 0
    table = pd.read_csv("out.csv").set_index("value")
    assert list(table) == ["ell", "mean", "std", "observed", "p_value", "chi2", "chi2_p_value"]
    np.testing.assert_allclose(table.loc["cl", "std"], study["cl_std"])
    assert table.loc["top", "mean"] == pytest.approx(tops.mean())
    assert run(["report", "out.zarr"]) == 0


def test_a_dry_run_writes_nothing_and_a_study_extends_in_place(command):
    assert command(f"{JOB} --dry-run")["dry_run"]
    assert not list(Path().glob("out*"))
    command(JOB.replace("64", "32"))
    measured()
    record = command(f"{JOB} --extend out.zarr")
    assert record["top_mean"] == pytest.approx(skies().max(1).mean())
    assert measured().isdisjoint(range(3, 30))


def check_traceback(printed):
    assert 'open("no such file")' in printed
    assert "FileNotFoundError" in printed
    assert "It was raised at realization 48 to 55." in printed
    assert printed.count('File "') == 1
    assert "error:" not in printed


def test_workers_without_the_files_fail_with_its_traceback_and_resume(capsys, command):
    check_traceback(stop_halfway(capsys))
    check_traceback(stop_halfway(capsys, "--workers 1 --threads 2 --memory 2GB"))
    edit("experiment.py", "import neighbour", "import neighbour  # A comment changes nothing.")
    assert command(JOB)["top_mean"] == pytest.approx(skies().max(1).mean())
    assert len(measured()) < 48


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("experiment.py", "seed=1", "seed=3"), ("neighbour.py", "batch.max", "batch.min")],
)
def test_edited_code_never_resumes(name, old, new, capsys, refusal):
    stop_halfway(capsys)
    edit(name, old, new)
    assert name in refusal(JOB)


def test_a_mended_file_resumes_and_a_changed_one_does_not(capsys, command, refusal, monkeypatch):
    monkeypatch.setattr("dasksparse.model.CHUNK_BYTES", 8 * 48 * 8)  # 8 files to a block

    def write(number, sky):
        hp.write_map(f"sky{number:02}.fits", sky, dtype=float, overwrite=True)

    maps = skies()
    for number, sky in enumerate(maps):
        write(number, sky * (np.nan if number == 50 else 1))
    edit("experiment.py", "skies = ", "skies = dsp.open_map('sky*.fits')  # ")
    assert "sky50.fits" in refusal(f"{JOB} --threads 1")
    before = measured()
    write(50, maps[50])
    assert command(JOB)["top_mean"] == pytest.approx(maps.max(1).mean())
    # The refused block, two witnesses and the first look. Dask chooses the order of the parts.
    assert len(before & measured()) <= 8 + 2 * 8 + 6

    stop_halfway(capsys, "--threads 1 --overwrite")
    Path("out.zarr").rename("first.zarr")
    for number in range(10, 40):
        write(number, -maps[number])
    assert "contents" in refusal(JOB)


def test_a_function_gives_the_skies_along_any_dimension(command, refusal):
    Path("mine/experiment.py").write_text(
        "import xarray as xr\n"
        "skies, dim, keep = lambda numbers: xr.DataArray(1.0 * numbers, dims='run'), 'run', []\n"
        "measure = {'twice': lambda sky: 2 * sky}\n"
    )
    assert "--realizations" in refusal(JOB.partition(" --")[0])
    assert command(JOB)["twice_mean"] == pytest.approx(63)
    assert "twice" not in xr.open_zarr("out.zarr")


def test_a_global_named_as_an_attribute_does_not_stop_an_extension(command):
    command(JOB.replace("64", "8"))
    edit("neighbour.py", "import os", "import os\nrealization = 3")
    assert command(f"{JOB} --extend out.zarr")["realizations"] == 64


def test_a_draw_without_a_seed_is_named(capsys):
    edit("experiment.py", ", seed=1", "")
    assert run(f"{JOB} --dry-run".split()) == 0
    (warning,) = capsys.readouterr().err.splitlines()
    assert "Line 8 of experiment.py draws without a seed" in warning


@pytest.mark.parametrize(
    ("name", "old", "new", "status", "words"),
    [
        ("experiment.py", "print(", "print((", 1, "SyntaxError"),
        ("neighbour.py", "import os", "1 / 0", 1, 'neighbour.py", line 2'),
        ("experiment.py", "skies =", "sky =", 2, "must define skies"),
        ("experiment.py", '== "__main__"', "", 2, "ends the program"),
        ("experiment.py", "nside=2, seed=2", "nside=0", 2, "See line 9 of"),
        ("neighbour.py", 'max("cells")', "max()", 2, "It was raised at realization 0 to 1."),
    ],
)
def test_a_fault_in_the_file_is_shown(name, old, new, status, words, capsys):
    edit(name, old, new)
    assert run(JOB.split()) == status
    printed = capsys.readouterr().err
    assert words in printed
    assert "dasksparse/" not in printed
    assert not list(Path().glob("out*"))
