"""The examples in the README and the docs run, in order, beside the files that they name."""

import re
import shlex
from pathlib import Path

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import dasksparse as dsp
from dasksparse.cli.main import cli, run
from dasksparse.studies.mock import cmb_spectrum

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These need a cluster or a bucket: test_cluster.py, test_s3.py and cluster/check.sh run their like.
ELSEWHERE = re.compile(r"--scheduler|s3://|Client\(")


def examples(page):
    """Python blocks, and the dasksparse commands of shell blocks."""
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.S | re.M):
        commands = re.findall(r"^dasksparse (.*)", code.replace("\\\n", ""), re.M)
        found = [code] if language == "python" else commands
        yield from ((language, each) for each in found if not ELSEWHERE.search(each))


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
    "page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.stem
)
def test_examples_run(page, capsys):
    names = {"dsp": dsp}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            assert run(shlex.split(code, comments=True)) == 0, (code, capsys.readouterr().err)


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
