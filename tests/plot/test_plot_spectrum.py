"""`plot.spectrum` draws the numbers that it is given."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import dasksparse as dsp

pytestmark = pytest.mark.quick

ELL = np.arange(2, 12)
TO_DL = ELL * (ELL + 1) / (2 * np.pi)
VALUES = np.random.default_rng(0).random((40, 12))
ENSEMBLE = xr.DataArray(VALUES, dims=("realization", "ell"), name="cl", attrs={"units": "uK^2"})


def drawn(cl, **options):
    ax = dsp.plot.spectrum(cl, ax=Figure().subplots(), **options)
    return ax, [line.get_ydata() for line in ax.lines if len(line.get_ydata())]


def test_an_ensemble_has_its_mean_its_bands_and_the_theory():
    ax, (mean, theory) = drawn(ENSEMBLE, theory=np.full(30, 0.5))
    np.testing.assert_allclose(mean, VALUES.mean(0)[2:] * TO_DL)
    np.testing.assert_allclose(theory, 0.5 * TO_DL)
    for band, levels in zip(ax.collections, ([0.025, 0.975], [0.16, 0.84]), strict=False):
        x, y = band.get_paths()[0].vertices.T
        np.testing.assert_allclose(
            np.unique(y[x == 5]), np.quantile(VALUES[:, 5], levels) * TO_DL[3]
        )
    assert ax.get_ylabel().endswith("[µK²]")


def test_either_kind_is_drawn_from_either_kind():
    alm = dsp.simulate(np.ones(12), seed=1)
    cl = dsp.power_spectrum(alm).values[0, 2:]
    for source in (alm, dsp.power_spectrum(alm, "dl").to_dataset(), dsp.power_spectrum(alm)):
        np.testing.assert_allclose(drawn(source, kind="cl")[1][0], cl)
        np.testing.assert_allclose(drawn(source)[1][0], cl * TO_DL)


def test_fields_meet_their_theory_by_label():
    values = np.array([[1.0, -2], [-2, 9]])[..., None] * np.ones(12)
    labels = {"field": ["T", "$E"], "field2": ["T", "$E"]}
    matrix = xr.DataArray(values, labels, (*labels, "ell"), "cl")
    ax, lines = drawn(matrix, theory=2 * matrix[::-1], kind="cl")
    assert [line[0] for line in lines] == [1, -2, 9, 2, -4, 18]
    assert ax.get_legend().get_texts()[1].get_text() == r"T × \$E"
    autos = xr.DataArray(np.ones((2, 12)), {"field": ["$E", "T"]}, ("field", "ell"), "cl")
    assert [line[0] for line in drawn(autos, theory=matrix, kind="cl")[1]] == [1, 1, 9, 1]


@pytest.mark.parametrize(
    ("cl", "theory", "words"),
    [
        (ENSEMBLE.rename(realization="night"), None, "1 to 6"),
        (ENSEMBLE, ENSEMBLE[0].assign_attrs(units="K^2"), "K\\^2 and the spectrum in uK"),
        (np.ones(2), None, "starts at ℓ = 2"),
        ("cl.txt", None, "read_spectrum"),
    ],
)
def test_refusals(cl, theory, words):
    with pytest.raises(dsp.DasksparseError, match=words):
        drawn(cl, theory=theory)


def test_faint_spectra_stay_visible_beside_one_that_changes_sign():
    values = np.array([[1e3, 1e3, 1e3, -1e3], [0.1, 0.1, 0.1, 0.2]])
    cl = xr.DataArray(values, {"field": ["TE", "BB"]}, ("field", "ell"), "cl")
    assert dsp.plot.spectrum(cl, kind="cl").get_yscale() == "symlog"


def test_data_over_simulations_has_its_own_colour_and_label():
    skies = dsp.simulate(np.ones(9), realizations=5, seed=0)
    ax = dsp.plot.spectrum(skies[1:], theory=np.ones(9))
    dsp.plot.spectrum(skies[0], theory=np.ones(9), label="Planck", ax=ax)
    colours = {line.get_label(): line.get_color() for line in ax.lines}
    assert colours["Planck"] != colours["mean"]
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert (legend.count("Planck"), legend.count("theory")) == (1, 1)
