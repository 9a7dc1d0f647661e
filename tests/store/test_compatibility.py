"""What users stored or seeded with a release stays valid. Never regenerate these files."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from truth import assert_close

import dasksparse as dsp

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format1")
    shutil.unpack_archive(Path(__file__).parents[1] / "stores/format1.zip", folder)
    return folder


@pytest.mark.parametrize("opener", [dsp.open_store, xr.open_zarr])
@pytest.mark.lowest
def test_a_fit_of_format_1_opens_whole(stores, opener):
    """It holds the maps z and 2z at nside 2, regularized at λ = 3, so that one field is zeros."""
    fit = opener(stores / "fit.zarr")
    assert dsp.verify(stores / "fit.zarr") == []
    assert fit.run.values.tolist() == ["weak", "strong"]
    expected = np.zeros((2, 2, 2))
    expected[1, 1, 0] = 2 * np.sqrt(4 * np.pi / 3) - 3
    assert_close(fit.alm, expected, 1e-10)
    assert_close(dsp.analyze(fit["map"], 1, tol=1e-13), expected, 1e-10)


@pytest.mark.lowest
def test_a_study_of_format_1_can_be_extended(stores):
    how = {"lam": [0.5, 1.0], "realizations": 12, "seed": 1}
    extended = dsp.error_study(np.ones(4), extend=dsp.open_store(stores / "study.zarr"), **how)
    xr.testing.assert_allclose(extended, dsp.error_study(np.ones(4), **how), rtol=1e-12)


@pytest.mark.lowest
def test_a_seed_gives_the_skies_that_it_gave(stores):
    assert_close(
        dsp.simulate(np.ones(5), realizations=[0, 99], seed=1), dsp.open_alm(stores / "skies.zarr")
    )


@pytest.mark.parametrize("opener", [dsp.open_store, xr.open_zarr])
def test_a_stored_map_combines_with_new_ones_and_keeps_its_guard(stores, opener):
    old = opener(stores / "fit.zarr")["map"]
    new = dsp.synthesize(dsp.analyze(old), 2)
    nested = dsp.reorder(new, "NESTED")
    assert new["healpix_ring"].item() == 1
    both = xr.Dataset({"old": old, "new": new})
    assert_close(dsp.analyze(both["old"] - nested.mean()), dsp.analyze(old - float(new.mean())))
    for first, second in ((old, nested), (old + new, nested), (nested, old)):
        with pytest.raises(dsp.DasksparseError, match="mixes RING and NESTED"):
            dsp.analyze(first + second)
