"""Studies of the user's own ensembles, and of studies that xarray has been at."""

import os
from functools import partial

import numpy as np
import pytest
import xarray as xr
from plans import parts_of
from truth import assert_close

import dasksparse as dsp

CL = np.ones(9)
ALM = dsp.simulate(CL, realizations=60, seed=1).compute()
BETA = xr.DataArray([1.0, 2], {"channel": ["a", "b"]})
CHANNELS = (ALM * BETA).assign_coords(ghz=("channel", [90, 150]))


def test_a_monopole_does_not_leak():
    maps = dsp.simulate(CL, realizations=200, seed=1, nside=4).compute() + 2.725e6
    study = dsp.isotropy_study(maps, method="none").compute()
    assert study.p_value > 1e-3
    assert_close(study.cl_regularized[0], 4 * np.pi * 2.725e6**2, 1e-6)
    plain = dsp.power_spectrum(dsp.analyze(maps - 2.725e6)).mean("realization")
    assert_close(study.cl_regularized[1:], plain[1:], 1e-3)
    assert_close(dsp.error_study(maps, lam=1).cl_observed[1:], plain[1:], 1e-3)


def test_degrees_that_a_selection_left_out_are_zeros():
    study = dsp.error_study(ALM.isel(ell=slice(0, None, 2)), lam=1, lmax=5)
    right = dsp.error_study(ALM.where(ALM.ell % 2 == 0, 0), lam=1, lmax=5)
    xr.testing.assert_allclose(study, right)


def test_each_entry_keeps_its_coordinates():
    assert dsp.error_study(CHANNELS, lam=1).ghz.values.tolist() == [90, 150]


def test_concatenated_studies_keep_their_own_records():
    parts = [dsp.isotropy_study(CL, lam=1, method="l1", realizations=50, seed=1)]
    parts.append(dsp.isotropy_study(CL, lam=1, realizations=55, seed=1))
    second = xr.concat(parts, "how", data_vars="all").isel(how=1).compute()
    assert "55 realizations" in dsp.verdict(second)
    with pytest.raises(dsp.DasksparseError, match="another source"):
        dsp.isotropy_study(CL, lam=1, method="l1", realizations=70, extend=second)
    extended = dsp.isotropy_study(CL, lam=1, realizations=70, extend=second)
    assert_close(extended.z, dsp.isotropy_study(CL, lam=1, realizations=70, seed=1).z, 1e-9)


@pytest.mark.parametrize("older", [False, True])
def test_an_extension_needs_the_weights_of_every_entry(older):
    old = dsp.error_study(CHANNELS[:50], lam=1, beta=BETA).compute()
    old = old.drop_vars(["recipe_id", "sample_size"]) if older else old
    with pytest.raises(dsp.DasksparseError, match="another source"):
        dsp.error_study(CHANNELS, lam=1, extend=old)


def test_a_study_with_its_record_in_attrs_alone_is_extended():
    old = dsp.error_study(ALM[:50], lam=[2, 1]).drop_vars(["recipe_id", "sample_size"])
    extended = dsp.error_study(ALM, lam=[2, 1], extend=old.sortby("lam"))
    xr.testing.assert_allclose(extended, dsp.error_study(ALM, lam=[2, 1]))


def test_an_extension_needs_the_same_realizations_first():
    old = dsp.isotropy_study(ALM[:50], lam=1).compute()
    with pytest.raises(dsp.DasksparseError, match="another source"):
        dsp.isotropy_study(ALM[[0, *range(59, 0, -1)]], lam=1, extend=old)


MAPS = dsp.as_map(np.ones((2, 48)), ordering="RING")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dsp.error_study(dsp.regularize(ALM, lam=[1, 2]), lam=5), "dimension 'lam'"),
        (lambda: dsp.error_study(CHANNELS.rename(channel="gamma"), lam=5), "'gamma'"),
        (lambda: dsp.error_study(MAPS * np.nan, lam=1).compute(), "analyze first, with blank="),
        (lambda: dsp.error_study(MAPS.assign_coords(field="Q"), lam=1), "first, with scalar="),
        (lambda: dsp.simulate(np.ones((4, 9))), r"has shape \(4, 9\)"),
        (lambda: dsp.simulate(np.ones((4, 9)), lmax=3), "Select its row"),
        (lambda: dsp.simulate([[1, 2], [1]]), "must be real numbers"),
    ],
)
def test_refusals_give_advice_that_applies(call, message):
    with pytest.raises(dsp.DasksparseError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dsp.error_study(ALM, lam=1, seed=3), "seed has no effect"),
        (lambda: dsp.isotropy_study(ALM, lam=1, seed=3), "seed has no effect"),
        (lambda: dsp.isotropy_study(ALM, lam=1, method="none"), "lam and beta have no effect"),
    ],
)
def test_an_argument_without_effect_is_mentioned(call, message):
    with pytest.warns(dsp.DasksparseWarning, match=message):
        call()


def test_an_extension_from_inside_a_block_runs_in_parts():
    fields = dsp.simulate(np.ones(9), realizations=2000, seed=1).chunk(realization=16)
    small = dsp.isotropy_study(fields, method="none", realizations=50).compute()
    larger = dsp.isotropy_study(fields, method="none", extend=small)
    assert parts_of(larger) > 8


@pytest.mark.parametrize("study", [dsp.error_study, dsp.isotropy_study])
def test_a_sky_that_comes_twice_gives_a_warning(study):
    joined = xr.concat([ALM, ALM[:30]], "realization")
    with pytest.warns(dsp.DasksparseWarning, match="label of `realization` comes twice"):
        study(joined, lam=1)
    paths = np.array([f"{number}.fits" for number in range(90)], object)
    study(joined.assign_coords(file=("realization", paths)), lam=1)
    with pytest.warns(dsp.DasksparseWarning, match="file comes twice"):
        study(ALM.assign_coords(file=("realization", paths[np.arange(60) % 59])), lam=1)


def test_a_study_that_holds_the_leak_of_a_monopole_is_done_again():
    maps = dsp.simulate(CL, realizations=8, seed=1, nside=4).compute() + 1000
    leaky = dsp.error_study(dsp.analyze(maps[:5]), lam=1).compute()
    old = leaky.drop_vars(["recipe_id", "sample_size"])  # As version 0.1.0 made it.
    xr.testing.assert_equal(dsp.error_study(maps, lam=1, extend=old), dsp.error_study(maps, lam=1))
    for other, study in [(maps - 1000, old), (maps, leaky)]:
        with pytest.raises(dsp.DasksparseError, match="another source"):
            dsp.error_study(other, lam=1, extend=study)


@pytest.mark.parametrize("name", ["sim_{}.npy", "run_{}/sky.npy"])
@pytest.mark.parametrize(
    ("study", "result"),
    [
        (partial(dsp.error_study, lam=1), "discrepancy"),
        (partial(dsp.isotropy_study, method="none"), "z"),
        (
            lambda skies, **more: dsp.anomaly_study(
                skies[0].drop_vars(["file", "realization"]), skies, statistics="s_half", **more
            ),
            "null",
        ),
    ],
    ids=["error", "isotropy", "anomalies"],
)
def test_an_extension_knows_its_files(tmp_path, study, result, name):
    maps = dsp.synthesize(ALM, 4).values

    def skies(folder, numbers):
        for number in numbers:
            path = tmp_path / folder / name.format(number)
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, maps[number])
        return dsp.open_map(tmp_path / folder / name.format("*"), ordering="ring")

    early = [number for number in range(52) if number != 20]
    first = study(skies("here", early)).compute()
    with pytest.raises(dsp.DasksparseError, match="other files"):
        study(skies("here", [20]), extend=first)
    moved = skies("there", [*early, 52])
    with pytest.warns(dsp.DasksparseWarning, match="changed or copied"):
        assert_close(study(moved, extend=first)[result], study(moved)[result], 1e-6)
    os.rename(tmp_path / "there", tmp_path / "renamed")
    second = study(skies("renamed", [])).compute()
    os.rename(tmp_path / "renamed", tmp_path / "again")
    longer = skies("again", [53])
    assert_close(study(longer, extend=second)[result], study(longer)[result], 1e-6)


def test_an_older_study_is_known_by_its_coordinate_of_files():
    def named(names):
        return ALM[: len(names)].assign_coords(file=("realization", list(names)))

    first = dsp.error_study(named("abd"), lam=1).compute().drop_vars(["recipe_id", "sample_size"])
    with pytest.raises(dsp.DasksparseError, match="other files"):
        dsp.error_study(named("abcd"), lam=1, extend=first)
    assert dsp.error_study(named("abde"), lam=1, extend=first).sizes["realization"] == 4


def test_a_study_whose_record_was_blanked_is_refused():
    first = dsp.error_study(ALM[:3], lam=1).compute().assign(recipe_id=np.nan)
    with pytest.raises(dsp.DasksparseError, match="another source"):
        dsp.error_study(ALM, lam=1, extend=first)
