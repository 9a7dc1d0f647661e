"""The examples in the README and the docs run, in order, beside the files that they name."""

import re
import runpy
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from distributed import LocalCluster

import dasksparse as dsp
from dasksparse.cli.main import cli, run
from dasksparse.studies.mock import cmb_spectrum

ROOT = Path(__file__).parents[1]
README, RECIPES = ROOT / "README.md", ROOT / "docs" / "recipes.md"
EXPERIMENTS = ROOT / "docs" / "experiments.md"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
# These need a cluster or a bucket: test_cluster.py, test_s3.py and cluster/check.sh run their like.
ELSEWHERE = re.compile(r"--scheduler|s3://|Client\(")


def examples(text):
    """Python blocks, and the dasksparse commands of shell blocks."""
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.S | re.M):
        commands = re.findall(r"^dasksparse (.*)", code.replace("\\\n", ""), re.M)
        yield from ((language, each) for each in ([code] if language == "python" else commands))


def local_examples(page):
    return [each for each in examples(page.read_text()) if not ELSEWHERE.search(each[1])]


def run_all(found, capsys):
    names = {"dsp": dsp}
    for language, code in found:
        if language == "python":
            exec(code, names)
        else:
            assert run(shlex.split(code, comments=True)) == 0, (code, capsys.readouterr().err)
    return names


@pytest.fixture
def sample_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ell, cl = np.arange(65), cmb_spectrum(64)
    np.savetxt("cl.txt", np.c_[ell, cl], header="ell C_ell")
    np.savetxt("nl.txt", np.c_[ell, np.ones(65)], header="ell C_ell")
    maps = dsp.simulate(cl, realizations=3, seed=0, nside=32).values
    hp.write_map("sky.fits", maps, dtype=np.float32)
    hp.write_map("mask.fits", abs(hp.pix2vec(32, np.arange(12288))[2]) > 0.05, dtype=np.float32)
    Path("sims").mkdir()
    for number, each in enumerate(maps):
        hp.write_map(f"sims/cmb_{number}.fits", each, dtype=np.float32)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.usefixtures("sample_files")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page not in (RECIPES, EXPERIMENTS) and local_examples(page)],
    ids=lambda page: page.stem,
)
def test_examples_run(page, capsys):
    run_all(local_examples(page), capsys)


def test_the_readme_prints_and_draws_what_it_shows(tmp_path, capsys):
    runpy.run_path(str(ROOT / "docs/images/make.py"))["draw"](tmp_path / "maps.png")
    plt.close("all")
    assert f"# {capsys.readouterr().out}" in README.read_text()
    drawn, shown = (plt.imread(each / "maps.png") for each in (tmp_path, ROOT / "docs/images"))
    assert abs(drawn - shown).mean() < 0.02


@pytest.fixture
def recipe_files(sample_files, monkeypatch):
    """Simulated files with the names of the real ones, and a local cluster for Slurm's."""
    Path("cl.txt").rename("theory.txt")
    beam = [dsp.gaussian_beam(60), dsp.pixel_window(32)]
    sky = dsp.simulate(cmb_spectrum(64), beam=beam, nside=32, seed=9).values[0]
    hp.write_map("smica.fits", sky, dtype=float)
    hp.write_map("noisy.fits", np.random.default_rng(1).normal(sky, 31), dtype=float)

    def local(**options):
        where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
        return LocalCluster(n_workers=1, processes=False, **where)

    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=local))


@pytest.mark.usefixtures("recipe_files")
@pytest.mark.parametrize("language", ["python", "sh"])
def test_the_recipes_run(language, capsys):
    text = RECIPES.read_text().replace("128", "32")
    text = re.sub(r"(lmax[= ])(32|64)", lambda m: f"{m[1]}{int(m[2]) // 2}", text)
    text = re.sub(r"^sbatch .*\.sh (.*)", r"dasksparse \1 --workers 1", text, flags=re.M)
    run_all([each for each in examples(text) if each[0] == language], capsys)
    printed = capsys.readouterr().out
    assert "No evidence against isotropy" in printed
    assert "variance_dipole" in printed
    seen, filled = hp.read_map("mask.fits") > 0, hp.read_map("filled.fits")
    np.testing.assert_allclose(filled[seen], hp.read_map("smica.fits")[seen])
    assert (dsp.open_store("all.zarr")["sparsity"] >= 0.5).sum() == 100


def test_the_first_recipes_give_their_figures_on_the_real_map(data, tmp_path, monkeypatch, capsys):
    for name, real in [
        ("smica.fits", "maps/planck_smica_n128.fits"),
        ("mask.fits", "maps/planck_common_mask_n128.fits"),
        ("theory.txt", "spectra/planck2018_theory.txt"),
    ]:
        (tmp_path / name).symlink_to((data / real).resolve())
    monkeypatch.chdir(tmp_path)
    text = re.sub(r"dsp\.report.*", "", RECIPES.read_text().partition("## 3.")[0])
    run_all([each for each in examples(text) if each[0] == "python"], capsys)
    compressed, denoised = map(float, capsys.readouterr().out.split())
    assert f"an error of {compressed:.0%}" in text
    assert f"to {denoised:.0f} µK" in text


@pytest.mark.usefixtures("sample_files")
def test_the_examples_of_experiments_run(capsys):
    found = list(examples(EXPERIMENTS.read_text().partition("## Recipes")[0]))
    (script,) = [code for _, code in found if code.startswith("# experiment.py")]
    Path("experiment.py").write_text(script)
    run_all(found, capsys)
    assert dsp.open_store("mine.zarr").sizes["realization"] == 40


def run_experiment(heading, count, capsys):
    """Run one recipe of experiments.md on `count` skies, at an nside of 32 for 128 and 8 for 32."""
    opening, *recipes = EXPERIMENTS.read_text().partition("## Recipes")[2].split("### ")
    (text,) = [each for each in recipes if each.startswith(heading)]
    smaller = {"128": "32", "32": "8", "65": "17", "30": "6"}
    text = re.sub(r"\b(128|32|65|30)\b", lambda m: smaller[m[1]], opening + text)
    text = re.sub(r"realizations=\d+", f"realizations={count}", text)
    return run_all([("python", "import numpy as np"), *examples(text)], capsys)


@pytest.mark.usefixtures("recipe_files")
def test_the_recipe_for_a_covariance_and_a_variance_map(capsys):
    names = run_experiment("Get the covariance", 16, capsys)
    study, seen = names["masked"].compute(), names["mask"].values > 0
    np.testing.assert_allclose(study["dl_covariance"], np.cov(study["dl"].T))
    np.testing.assert_array_equal(np.isfinite(study["sky_std"]), seen)
    assert 0 < study["dl_chi2_p_value"] <= 1


@pytest.mark.usefixtures("recipe_files")
def test_the_recipe_for_the_true_error(capsys):
    names = run_experiment("Choose a method and λ by the true error", 4, capsys)
    best = names["errors"]["seen_mean"].min("lam")
    assert (best < (names["noise"] ** 2).mean()).all()


@pytest.mark.usefixtures("recipe_files")
def test_the_recipe_with_glass(capsys):
    run_experiment("Take lognormal shells from GLASS", 32, capsys)
    lowest, ratio = map(float, capsys.readouterr().out.split())
    assert lowest > -1
    assert ratio == pytest.approx(0.5, abs=0.06)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_every_public_name_and_command_is_in_the_manual():
    api, commands = ((ROOT / "docs" / name).read_text() for name in ("api.md", "command-line.md"))
    assert not [name for name in dsp.__all__ if f"`{name}" not in api and name != "__version__"]
    assert not [name for name in cli.commands if f"`{name} " not in commands]
