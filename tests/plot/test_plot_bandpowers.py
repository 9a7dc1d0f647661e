"""What the figure of bandpowers draws, for a result and for a study of one."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import dasksparse as dsp

ELL = np.arange(24)
MATRIX = np.array([[4, 1, 0], [1, 2, 0], [0, 0, 0.5]]) * (ELL >= 2)[:, None, None]
TEB = xr.DataArray(MATRIX, {"ell": ELL, "field": list("TEB"), "field2": list("TEB")})
HOW = {"bins": [2, 9, 16], "mask": dsp.as_map(1.0 * (np.arange(768) < 500), ordering="RING")}
SKIES = dsp.simulate(TEB.assign_attrs(units="uK^2"), nside=8, realizations=20, seed=0)


@pytest.fixture(scope="module")
def found():
    return dsp.bandpowers(SKIES, **HOW).compute()


@pytest.fixture(scope="module")
def study():
    return dsp.monte_carlo(
        lambda s: dsp.bandpowers(s, **HOW).cl, SKIES, observed=SKIES[0]
    ).compute()


def draw(result, **how):
    return dsp.plot.bandpowers(result, ax=Figure().add_subplot(), **how)


def points_and_errors(ax):
    line, _, bars = ax.containers[0]
    return line.get_ydata(), [np.ptp(bar[:, 1]) / 2 for bar in bars[-1].get_segments()]


def steps(ax, style):
    return next(line for line in ax.lines if line.get_linestyle() == style).get_ydata()[::2]


def test_an_ensemble_has_its_scatter_and_the_windowed_theory(found):
    ee, to_dl = found.sel(pair="EE"), np.array([5 * 6, 12 * 13]) / (2 * np.pi)
    ax = draw(ee, theory=TEB.isel(field=[2, 0, 1]), kind="dl")
    expected = ee["cl"].values.mean(0), ee["cl"].values.std(0, ddof=1)
    np.testing.assert_allclose(points_and_errors(ax), expected * to_dl)
    window = ee["window"].sel(ell=slice(2, None)).sum("ell")
    theory = 2 * window.sel(pair2="EE") + 0.5 * window.sel(pair2="BB")
    np.testing.assert_allclose(steps(ax, "-"), theory * to_dl)
    assert "µK²" in ax.get_ylabel()
    assert len(draw(found, theory=TEB).containers) == 6


def test_a_study_gives_the_observed_sky_its_errors(found, study):
    te = study.sel(pair="TE")
    ax = draw(te, theory=TEB, window=found, kind="cl")
    np.testing.assert_allclose(points_and_errors(ax), [te["cl_observed"], te["cl_std"]])
    np.testing.assert_allclose(steps(ax, ":"), te["cl_mean"])
    np.testing.assert_allclose(steps(ax, "-"), 1)
    alone = draw(found.sel(pair="TE", realization=0), errors=study)
    np.testing.assert_allclose(points_and_errors(alone), points_and_errors(ax))


def test_what_does_not_match_is_refused(found, study):
    for result, how, message in [
        (study, {"theory": TEB}, "Give window="),
        (found, {"theory": np.ones(24)}, "Give a covariance"),
        (found, {"theory": TEB.assign_attrs(units="K^2")}, "in K\\^2"),
        (found, {"errors": study.assign_coords(ell_max=study["ell_max"] + 1)}, "other bands"),
        (SKIES, {}, "Expected a result of bandpowers"),
    ]:
        with pytest.raises(dsp.DasksparseError, match=message):
            draw(result, **how)


def test_the_report_of_a_study_draws_each_pair_along_its_bands(study, tmp_path):
    dsp.report(study.sel(pair=["EE", "BB"]), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert all(f"cl, {pair}: bandpowers" in page for pair in ("EE", "BB"))
