"""Studies that version 0.2.0 stored still extend. Never regenerate these files."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dasksparse as dsp

pytestmark = pytest.mark.quick

CL = 1 / (1 + np.arange(17.0)) ** 2
SKIES = dsp.simulate(CL, nside=8, realizations=70, seed=3)
STUDIES = {
    "error": partial(dsp.error_study, SKIES, lam=[0.1, 0.3], epsilon=0.5),
    "isotropy": partial(dsp.isotropy_study, CL, lam=0.1, seed=1),
    "anomalies": partial(
        dsp.anomaly_study,
        dsp.simulate(CL, nside=8, seed=4)[0],
        CL,
        seed=1,
        statistics=["s_half", "alignment", ("peak", np.nanmax, "high")],
        regularize={"lam": 0.01},
    ),
}


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies")
    shutil.unpack_archive(Path(__file__).parents[1] / "stores/studies-0.2.0.zip", folder)
    return folder


@pytest.mark.parametrize("name", STUDIES)
def test_the_extension_is_the_larger_study(stores, name):
    old, study = dsp.open_store(stores / f"{name}.zarr"), partial(STUDIES[name], realizations=70)
    xr.testing.assert_allclose(study(extend=old).compute(), study().compute(), rtol=1e-5)


def test_its_recorded_skies_are_measured_again(stores):
    changed = SKIES.where(SKIES["realization"] != 59, 1.01 * SKIES)
    with pytest.raises(dsp.DasksparseError, match="its last skies"):
        dsp.error_study(changed, lam=[0.1, 0.3], extend=dsp.open_store(stores / "error.zarr"))


def test_an_isotropy_study_knows_its_ensemble_from_a_rotated_one():
    alm = dsp.analyze(SKIES).compute()
    old = dsp.isotropy_study(alm, method="none", realizations=50).compute()
    with pytest.raises(dsp.DasksparseError, match="other values"):
        dsp.isotropy_study(dsp.rotate(alm, 0, np.pi, 0), method="none", extend=old)


def test_an_anomaly_study_knows_options_that_its_checked_skies_do_not_show():
    study = partial(STUDIES["anomalies"], statistics="s_half")
    old = study(realizations=12, regularize={"lam": 1e-9, "method": "hard"}).compute()
    with pytest.raises(dsp.DasksparseError, match="other options"):
        study(realizations=20, regularize={"lam": 2e-9, "method": "hard"}, extend=old)
