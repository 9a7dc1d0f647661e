"""The notebooks run from top to bottom, as they stand and with a user's own file."""

import os
import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

import dasksparse as dsp

FOLDER = Path(__file__).parents[1] / "notebooks"

# name: (its figures, settings for a user's files, which are among the real ones)
NOTEBOOKS = {
    "1-quick-start": (2, "FILE = data + 'maps/wmap9_synchrotron_nested_n64.fits'"),
    "2-the-paper": (7, "FILE, LAM = data + 'maps/wmap3_ilc_n64.fits', [0.01, 0.005]"),
    "3-choosing-lambda": (2, "FILE, KIND = data + 'spectra/wmap7_no_header.txt', 'cl'"),
    "4-isotropy": (1, "FILE, REALIZATIONS = data + 'spectra/planck2018_theory.txt', 200"),
    "5-anomalies": (
        3,
        "FILE, REALIZATIONS = data + 'maps/planck_smica_n128.fits', 40\n"
        "MASK = data + 'maps/planck_common_mask_n128.fits'\n"
        "THEORY = data + 'spectra/planck2018_theory.txt'",
    ),
    "6-experiments": (
        2,
        "FILE, REALIZATIONS = data + 'maps/planck_smica_n128.fits', 24\n"
        "MASK = data + 'maps/planck_common_mask_n128.fits'\n"
        "THEORY = data + 'spectra/planck2018_theory.txt'",
    ),
}
LIGHTER = {"5-anomalies": "REALIZATIONS = 100", "6-experiments": "REALIZATIONS = 256"}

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
    "5-anomalies": "assert label == 'simulated sky' and studies['masked']['p_global'] > 0.05",
    "6-experiments": """
assert label == 'simulated sky' and study["dl_chi2_p_value"] > 0.02
assert np.diagonal(correlation, 2).mean() < -abs(np.diagonal(correlation, 1).mean())
assert abs(more["dl"][:REALIZATIONS] - study["dl"]).max() == 0
""",
}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def users_cell(notebook):
    (cell,) = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ())]
    return cell


def check_outputs(notebook, figures):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert sum("image/png" in output.get("data", ()) for output in outputs) == figures
    return outputs


@pytest.fixture(scope="module")
def kernel():
    """One kernel for all the notebooks, since its imports take longer than most of them."""
    manager = AsyncKernelManager()
    environment = {k: v for k, v in os.environ.items() if k != "MPLBACKEND"}
    run_sync(manager.start_kernel)(env=environment)
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


def execute(notebook, kernel, folder, figures):
    afresh = f"__import__('os').chdir({str(folder)!r})\n%reset_selective -f ."
    notebook.cells.insert(0, nbformat.v4.new_code_cell(afresh))
    client = NotebookClient(notebook, kernel, timeout=300)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    check_outputs(notebook, figures)
    assert list(folder.iterdir()) == []


def test_every_notebook_is_run_here():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == list(NOTEBOOKS)


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_is_stored_with_clean_outputs_and_uses_public_names(name):
    notebook = read(name)
    assert (FOLDER / f"{name}.ipynb").stat().st_size < 1.5e6
    assert all(words in notebook.cells[0].source for words in ("simulated", "Legacy Archive"))
    for output in check_outputs(notebook, NOTEBOOKS[name][0]):
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"/\w+/|127\.0|Warning", text)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not any("execution" in cell.metadata for cell in cells)  # It holds times.
    code = "\n".join(cell.source for cell in cells)
    assert not re.search(r"from dasksparse|import dasksparse\.", code)
    assert set(re.findall(r"\bdsp\.(\w+)", code)) <= set(dsp.__all__)


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_and_shows_what_it_says(name, kernel, tmp_path):
    notebook = read(name)
    users_cell(notebook).source += f"\n{LIGHTER.get(name, '')}"
    # Before the last cell, which may remove the notebook's stores.
    place = len(notebook.cells) - ("cleanup" in notebook.cells[-1].source)
    notebook.cells.insert(place, nbformat.v4.new_code_cell(CLAIMS[name]))
    execute(notebook, kernel, tmp_path, NOTEBOOKS[name][0])


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_on_a_users_file(name, kernel, tmp_path, data):
    notebook, (figures, settings) = read(name), NOTEBOOKS[name]
    users_cell(notebook).source += f"\ndata = {f'{data.resolve()}/'!r}\n{settings}"
    execute(notebook, kernel, tmp_path, figures)
