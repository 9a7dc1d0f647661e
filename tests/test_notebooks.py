"""The notebooks run from top to bottom, as they stand and with a user's own file."""

import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"

# name: (its figures, a real file, other settings for that file)
NOTEBOOKS = {
    "1-quick-start": (2, "maps/wmap9_synchrotron_nested_n64.fits", ""),
    "2-the-paper": (7, "maps/wmap3_ilc_n64.fits", "LAM = [0.01, 0.005]"),
    "3-choosing-lambda": (2, "spectra/wmap7_no_header.txt", "KIND = 'cl'"),
    "4-isotropy": (1, "spectra/planck2018_theory.txt", ""),
}

# What each notebook's text claims of its simulated sky.
CLAIMS = {
    "1-quick-start": "assert 0.7 <= fit['sparsity'].values < 0.72",
    "2-the-paper": """
assert table["sparsity"][0] > 0.2 > table["sparsity"][1]
assert (table["l2_error"] < table["l2_error_unscaled"]).all()
""",
    "3-choosing-lambda": """
assert study["error_at_bound"] < 0.8 * study["epsilon"]
assert abs(study["error_at_largest"] / study["epsilon"] - 1) < 0.01
""",
    "4-isotropy": """
group, l1, real = studies
assert group["p_value"] > 0.05 and l1["p_value"] < 1e-6 and real["p_value"] < 1e-3
assert l1["variance_by_m"][0] > 1.3 and abs(real["variance_by_m"] - 1).max() < 0.1
assert real["kurtosis_by_latitude"].sel(latitude=90) > 1.1 * real["kurtosis_by_latitude"].median()
""",
}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def users_cell(notebook):
    (cell,) = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ())]
    return cell


def execute(notebook, folder, figures):
    environment = {k: v for k, v in os.environ.items() if k != "MPLBACKEND"}
    NotebookClient(notebook, timeout=300).execute(cwd=str(folder), env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert sum("image/png" in output.get("data", ()) for output in outputs) == figures
    assert list(folder.iterdir()) == []


def test_every_notebook_is_run_here_and_is_committed_without_outputs():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == list(NOTEBOOKS)
    for notebook in map(read, NOTEBOOKS):
        assert not any(cell.get("outputs") for cell in notebook.cells)
        assert "simulated" in notebook.cells[0].source
        assert users_cell(notebook).source.startswith("FILE = None")


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_and_shows_what_it_says(name, tmp_path):
    notebook = read(name)
    # Before the last cell, which may remove the notebook's stores.
    place = len(notebook.cells) - ("cleanup" in notebook.cells[-1].source)
    notebook.cells.insert(place, nbformat.v4.new_code_cell(CLAIMS[name]))
    execute(notebook, tmp_path, NOTEBOOKS[name][0])


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_on_a_users_file(name, tmp_path, data):
    notebook, (figures, file, settings) = read(name), NOTEBOOKS[name]
    users_cell(notebook).source += f"\nFILE = {str((data / file).resolve())!r}\n{settings}"
    execute(notebook, tmp_path, figures)
