"""The report of an experiment: what its tables say, and what its figures hold."""

import dask
import dask.array as da
import healpy as hp
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from test_report import Page

import dasksparse as dsp
from dasksparse.cli.main import run
from dasksparse.plot import projection, skies

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNT = 30
ELL = np.arange(9)


@pytest.fixture(autouse=True)
def figures(tmp_path, monkeypatch):
    """The Axes of each figure. Rendering them is slow, and so is left to one test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(skies, "WIDTH", 32)
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda self, *_, **__: drawn.append(self.axes[0]))
    return drawn


def noise(**labels):
    shape = COUNT + 2, *map(len, labels.values())
    return xr.DataArray(np.random.default_rng(0).normal(size=shape), labels, ["sky", *labels])


def experiment(values, covariance=()):
    """As `monte_carlo` lays it out. The last two skies are the observed ones, A and B."""
    found = {"sample_size": COUNT, "witness": ("probe", [1.0, 2.0])}
    for name, value in values.items():
        kept = value[:COUNT]
        observed = value[COUNT:].rename(sky="observation").assign_coords(observation=["A", "B"])
        below = (observed.real > kept.real).sum("sky")
        found |= {
            name: kept,
            f"{name}_mean": kept.mean("sky", keep_attrs=True),
            f"{name}_std": kept.std("sky", ddof=1, keep_attrs=True),
            f"{name}_observed": observed,
            f"{name}_p_value": (2 * (np.minimum(below, COUNT - below) + 1) / (COUNT + 1)).clip(
                0, 1
            ),
        }
        if name in covariance:
            twin = kept.rename({dim: f"{dim}2" for dim in kept.dims[1:]})
            found[f"{name}_covariance"] = xr.cov(kept, twin, "sky")
            found[f"{name}_chi2"] = "observation", [12.5, np.nan]
            found[f"{name}_chi2_p_value"] = "observation", [0.25, np.nan]
    return xr.Dataset(found, attrs={"kind": "experiment", "realizations": COUNT, "dim": "sky"})


def page_of(study):
    dsp.report(study, "page.html", overwrite=True)
    return Page("page.html")


def titled(figures, title):
    return [ax for ax in figures if ax.get_title() == title]


def image_of(ax):
    return np.ma.filled(ax.images[0].get_array(), np.nan)


@pytest.mark.parametrize("attrs", [True, False])
def test_scalars_get_a_row_and_a_histogram(figures, attrs):
    x = noise().assign_attrs(units="uK^2")
    study = experiment({"x": x, "flat": 0 * noise()})
    page = page_of(study if attrs else study.drop_attrs(deep=False))
    assert "Monte Carlo experiment" in page.text
    assert "over 30 skies" in page.text
    row = next(row[1:] for row in page.rows if row[0] == "x [µK²], B")
    expected = x[:COUNT].mean(), x[:COUNT].std(ddof=1), x[-1], study.x_p_value[1]
    assert_allclose(np.array(row, float), expected, rtol=0.03)
    (ax,) = figures
    assert sum(bar.get_height() for bar in ax.patches) == COUNT
    assert [line.get_xdata()[0] for line in ax.lines] == x[COUNT:].values.tolist()
    assert "flat does not vary" in page.text


def test_a_vector_gets_its_band_p_values_and_correlations(figures):
    cl = (10 + noise(ell=ELL)) * np.where(ELL < 2, 0, 10.0**-ELL)
    study = experiment({"cl": cl}, ["cl"])
    page = page_of(study)
    band, p, matrix = figures
    mean, std = cl[:COUNT].mean("sky"), cl[:COUNT].std("sky", ddof=1)
    assert_allclose([line.get_ydata() for line in band.lines], [mean, *cl[COUNT:]])
    edge = band.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(edge[edge[:, 0] == 4, 1]), [mean[4] - std[4], mean[4] + std[4]])
    assert band.get_yscale() == "log"
    assert_allclose(p.lines[1].get_ydata(), study.cl_p_value[1])
    assert_allclose(image_of(matrix)[2:, 2:], np.corrcoef(cl[:COUNT, 2:].T))
    assert np.isnan(image_of(matrix)[:2]).all()
    assert page.table["observed, A"] == ["12.5", "0.25"]
    assert page.table["observed, B"] == ["undefined", "undefined"]


def test_the_command_selects_a_field_and_an_observation(figures, capsys):
    cl = noise(field=list("abcdefg"), ell=ELL[:3])
    dsp.save(experiment({"cl": cl}, ["cl"]).drop_vars("cl_p_value"), "o.zarr")
    assert run(["report", "o.zarr"]) == 0
    assert "show 6 of the 7 entries along field" in Page("o.html").text
    assert_allclose(image_of(figures[-1]), np.corrcoef(cl.values[:COUNT].reshape(COUNT, -1).T))
    figures.clear()
    assert run(["report", "o.zarr", "g.html", "--select=field=g", "--select=observation=B"]) == 0
    band, matrix = figures
    assert_allclose([line.get_ydata() for line in band.lines[-1:]], cl[-1:, -1])
    assert_allclose(image_of(matrix), np.corrcoef(cl[:COUNT, -1].T))
    assert run(["report", "o.zarr", "h.html", "--select=sky=0"]) == 2
    assert "among ['observation', 'field']" in capsys.readouterr().err


def test_a_covariance_of_a_matrix_of_fields_follows_a_selection(figures):
    cl = noise(field=["T", "E"], field2=["T", "E"], ell=ELL[:4])
    twin = cl.rename(field="field22", field2="field222", ell="ell2")
    study = experiment({"cl": cl}).assign(cl_covariance=xr.cov(cl, twin, "sky"))
    page_of(study.sel(field="T", field2="E"))
    assert_allclose(image_of(figures[-1]), np.corrcoef(cl[:, 0, 1].T))
    assert "not square" in page_of(study.sel(field="T", field2="E", ell=[1, 2])).text


def test_maps_are_drawn_where_healpy_has_their_pixels(figures):
    pixels = noise(field=["I", "Q"], cells=range(48)).values
    pixels[..., :8] = np.nan
    maps = dsp.as_map(pixels, ordering="NESTED", dims=("sky", "field")).compute()
    study = experiment(
        {"map": maps.assign_coords(field=["I", "Q"]).drop_vars("sky", errors="ignore")}
    )
    dsp.save(study, "o.zarr")
    assert "show 1 of the 2 entries along observation" in page_of(dsp.open_store("o.zarr")).text
    inside, theta, phi = projection.directions(skies.WIDTH)
    for title, expected in {
        "mean": pixels[:COUNT, 1].mean(0),
        "standard deviation": pixels[:COUNT, 1].std(0, ddof=1),
        "observed, A": pixels[COUNT, 1],
        "p-value, A": np.log10(study.map_p_value.values[0, 1]),
    }.items():
        (ax,) = titled(figures, f"map, Q: {title}")
        assert_allclose(image_of(ax)[inside], expected[hp.ang2pix(2, theta, phi, nest=True)])


def test_coefficients_and_tables_are_images(figures):
    alm, table = noise(ell=ELL, m=ELL) * (3 + 4j), noise(x=range(13), y=range(14))
    page_of(experiment({"alm": alm, "table": table}))
    expected = np.where(ELL[:, None] <= ELL, abs(alm[:COUNT].mean("sky")).T, np.nan)
    assert_allclose(image_of(*titled(figures, "alm: mean")), expected)
    assert_allclose(image_of(*titled(figures, "table: observed, A")), table[COUNT])


@pytest.mark.parametrize(
    "value",
    [
        noise(x=[3]),
        noise(x=np.geomspace(1e3, 1, 9)) * np.geomspace(1, 1e9, 9),
        noise(x=np.arange(40).astype("M8[D]")),
        noise(x=range(4)).drop_vars("x") > 0,
        noise(x=range(4)) * np.nan,
        noise(x=range(4)) * 0,
        noise(x=range(4)) * 1j,
        noise(x=range(13), y=range(13)) * np.nan,
        noise(cells=range(5)),
        noise() * 1j,
        noise() > 0,
    ],
)
@pytest.mark.filterwarnings("ignore:Degrees of freedom")
def test_an_odd_value_gets_a_figure_or_a_reason(value):
    study = experiment({"v": value}, ["v"] if value.ndim == 2 and value.dtype == float else [])
    page = page_of(study)
    assert page.images or "A figure is left out" in page.text
    assert page_of(study[["v_mean", "v_std"]]).text.count("observed") == 0


def test_a_lazy_experiment_runs_once_and_its_kept_arrays_are_not_read():
    runs = []
    numbers = da.from_delayed(dask.delayed(lambda: runs.append(1) or np.array(1.0))(), (), float)
    study = experiment({"x": noise(), "cl": noise(ell=ELL)}, ["cl"]).chunk() * xr.DataArray(numbers)
    unread = da.from_delayed(dask.delayed(pytest.fail)("It was read"), study.cl.shape, float)
    assert len(page_of(study.assign(cl=(study.cl.dims, unread))).images) == 4
    assert runs == [1]


def test_names_that_look_like_our_suffixes_are_values_of_their_own():
    page = page_of(experiment(dict.fromkeys(["x_mean", "x_std", "y", "y_chi2"], noise())))
    names = {row[0].removesuffix(", A") for row in page.rows if row[0].endswith(", A")}
    assert names == {"x_mean", "x_std", "y", "y_chi2"}


def test_names_and_labels_stay_text(monkeypatch, tmp_path):
    monkeypatch.undo()
    monkeypatch.chdir(tmp_path)
    text = r"<b>$\bad{$"
    value = noise(**{text: [text, "_"]}).assign_attrs(units=text)
    study = experiment({text: value}, [text]).assign_coords(observation=[text, "_"])
    page = page_of(study)
    assert len(page.images) == 3
    assert text in page.text
    assert "b" not in {tag for tag, _ in page.tags}
