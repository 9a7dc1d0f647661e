"""Our objects as xarray objects: the accessor, plain xarray on our stores, and xdggs."""

import inspect
import pickle
import subprocess
import sys

import healpy as hp
import numpy as np
import pytest
import xarray as xr
import xdggs
from matplotlib.figure import Figure

import dasksparse as dsp
from dasksparse import accessor

NSIDE, LMAX = 8, 16
PIXELS = np.random.default_rng(2).normal(size=(3, 12 * NSIDE**2))


@pytest.fixture(scope="module", params=["RING", "NESTED"])
def stores(request, tmp_path_factory):
    """Maps, coefficients and a fit, as plain xarray reads them from our stores."""
    folder = tmp_path_factory.mktemp("stores")
    sky = dsp.as_map(PIXELS, ordering="RING", units="K", frame="G")
    sky = dsp.reorder(sky.assign_coords(realization=[10, 20, 30]), request.param)
    alm = dsp.analyze(sky)
    results = {"map": sky, "alm": alm, "fit": dsp.regularize(alm, lam=[0.1, 0.4])}
    for name, result in results.items():
        dsp.save(result, folder / f"{name}.zarr")
    return {name: xr.open_zarr(folder / f"{name}.zarr") for name in results} | {"folder": folder}


def analysis(pixels):
    return np.array([hp.map2alm(row, lmax=LMAX, iter=3) for row in np.atleast_2d(pixels)]).squeeze()


def shrunk(alm, lam):
    norms = np.sqrt((2 * np.arange(LMAX + 1) + 1) * hp.alm2cl(alm))
    return hp.almxfl(alm, 1 - lam / np.maximum(norms, lam))


def assert_alm(found, expected):
    np.testing.assert_allclose(dsp.to_healpy(found), expected, atol=1e-12)


def test_every_function_of_a_labelled_object_is_forwarded():
    sky = dsp.as_map(PIXELS[0], ordering="RING")
    not_for_objects = {
        "as_map",
        "configure",
        "from_healpy",
        "gaussian_beam",
        "monte_carlo",
        "pixel_window",
        "verify",
    }
    functions = {
        name
        for name in dsp.__all__
        if inspect.isfunction(getattr(dsp, name)) and not name.startswith(("open_", "read_"))
    }
    assert set(accessor.FUNCTIONS) == functions - not_for_objects
    for obj in (sky, sky.to_dataset()):
        for module, methods in [(dsp, obj.dasksparse), (dsp.plot, obj.dasksparse.plot)]:
            for name in set(dir(methods)) - {"plot"}:
                assert getattr(methods, name).__func__ is getattr(module, name)
                assert getattr(methods, name).__self__ is obj


def test_a_chain_of_methods_gives_healpys_answer():
    sky = dsp.as_map(PIXELS[0], ordering="RING")
    fit = sky.dasksparse.analyze(LMAX).dasksparse.regularize(lam=0.4)
    assert_alm(fit["alm"], shrunk(analysis(PIXELS[0]), 0.4))
    ax = Figure().subplots()
    assert fit.dasksparse.plot.frontier(ax=ax) is ax
    assert next(iter(inspect.signature(sky.dasksparse.analyze).parameters)) == "lmax"
    with pytest.raises(AttributeError, match="regularize"):
        _ = sky.dasksparse.regularise
    copy = pickle.loads(pickle.dumps(sky))
    assert copy.dasksparse.analyze.__self__ is copy


def test_matplotlib_is_loaded_only_to_draw():
    script = (
        "import sys, dasksparse as dsp, dasksparse.cli.main; dsp.plot.mollweide; "
        "sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_results_have_long_names_and_units_for_xarrays_own_plots(stores):
    fit = stores["fit"]
    assert all("long_name" in each.attrs for each in fit.data_vars.values())
    ax = Figure().subplots()
    fit["norm_observed"].sel(realization=10).plot(ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("degree ℓ", "observed degree norm [K]")
    assert fit["discrepancy"].attrs["units"] == "K^2"


# The same edit, of an xarray object and of an array with one row for each realization.
EDITS = {
    "sel": (lambda x: x.sel(realization=20), lambda a: a[1]),
    "sel a list": (lambda x: x.sel(realization=[30, 10]), lambda a: a[[2, 0]]),
    "scale": (lambda x: 2 * x, lambda a: 2 * a),
    "subtract": (lambda x: x - x.sel(realization=10), lambda a: a - a[0]),
    "mean": (lambda x: x.mean("realization"), lambda a: a.mean(0)),
    "concat": (
        lambda x: xr.concat([x.isel(realization=2), -x.isel(realization=0)], "night"),
        lambda a: np.array([a[2], -a[0]]),
    ),
    "rechunk": (
        lambda x: x.chunk({d: 2 if n < 9 else n // 3 for d, n in x.sizes.items()}),
        np.copy,
    ),
    "transpose": (lambda x: x.transpose(), np.copy),
    "load": (lambda x: x.compute(), np.copy),
}


@pytest.mark.parametrize("edit", EDITS)
def test_edited_maps_are_analyzed_correctly(stores, edit):
    labelled, plain = EDITS[edit]
    for sky in (stores["map"], stores["map"]["map"]):
        alm = dsp.analyze(labelled(sky))
        assert_alm(alm, analysis(plain(PIXELS)))
        assert (alm.attrs["units"], alm.attrs["frame"]) == ("K", "galactic")


@pytest.mark.parametrize("edit", EDITS)
def test_edited_coefficients_are_regularized_and_synthesized_correctly(stores, edit):
    labelled, plain = EDITS[edit]
    alm, expected = labelled(stores["alm"]["alm"]), plain(analysis(PIXELS))
    row = np.atleast_2d(expected)[-1]
    last = {dim: -1 for dim in alm.dims if dim not in ("ell", "m")}
    assert_alm(dsp.regularize(alm.isel(last), lam=0.2)["alm"], shrunk(row, 0.2))
    sky = dsp.synthesize(alm, NSIDE).isel(last)
    np.testing.assert_allclose(sky, hp.alm2map(row, NSIDE), atol=1e-12)


def test_a_selection_of_degrees_keeps_their_numbers(stores):
    alm, expected = stores["alm"]["alm"].sel(realization=10), analysis(PIXELS[0])
    ell = np.arange(LMAX + 1)
    for picked, window in [(slice(5, 9), (ell >= 5) & (ell <= 9)), (7, ell == 7)]:
        sky = dsp.synthesize(alm.sel(ell=picked), NSIDE)
        np.testing.assert_allclose(sky, hp.alm2map(hp.almxfl(expected, window), NSIDE), atol=1e-12)
    parts = xr.concat([alm.sel(ell=slice(9, None)), alm.sel(ell=slice(8))], "ell")
    assert_alm(parts, expected)


def test_the_stored_norms_of_an_edited_fit_are_not_trusted(stores):
    fit = stores["fit"].sel(realization=10, lam=0.4)
    edited = fit.assign(alm=3 * fit["alm"])
    expected = 3 * shrunk(analysis(PIXELS[0]), 0.4)
    assert_alm(dsp.regularize(edited, lam=0.1)["alm"], shrunk(expected, 0.1))
    energy = np.sum((2 * np.arange(LMAX + 1) + 1) * hp.alm2cl(expected))
    assert float(dsp.frontier(edited)["discrepancy"].max()) == pytest.approx(energy)


def test_edited_objects_are_measured_drawn_and_saved_again(stores, tmp_path):
    sky = stores["map"]["map"].sel(realization=[30, 10]).chunk(cells=100)
    fit = stores["fit"].sel(lam=0.4, realization=[10, 30]).chunk(ell=5)
    field = hp.alm2map(shrunk(analysis(PIXELS[2]), 0.4), NSIDE)
    error = dsp.map_errors(sky, fit)["linf_error"].sel(realization=30)
    assert float(error) == pytest.approx(abs(field - PIXELS[2]).max())
    panels = dsp.plot.maps(sky.sel(realization=30), fit, ax=Figure().subplots(1, 3))
    assert abs(panels[2].images[0].get_array()).max() == pytest.approx(float(error))
    dsp.save(2 * sky, tmp_path / "again.zarr")
    assert_alm(dsp.analyze(dsp.open_map(tmp_path / "again.zarr")), analysis(2 * PIXELS[[2, 0]]))


@pytest.mark.parametrize("how", ["fresh", "open_map", "open_store", "open_zarr"])
def test_xdggs_decodes_our_maps_and_we_take_them_back(stores, how):
    path, ordering = stores["folder"] / "map.zarr", stores["map"]["map"].attrs["ordering"]
    sky = {
        "fresh": lambda: dsp.reorder(dsp.as_map(PIXELS, ordering="RING"), ordering),
        "open_map": lambda: dsp.open_map(path),
        "open_store": lambda: dsp.open_store(path),
        "open_zarr": lambda: xr.open_zarr(path),
    }[how]()
    decoded = xdggs.decode(sky)
    centres = decoded.dggs.cell_centers()
    lon, lat = hp.pix2ang(NSIDE, np.arange(PIXELS.shape[1]), ordering == "NESTED", lonlat=True)
    np.testing.assert_allclose(centres["latitude"], lat, atol=1e-9)
    np.testing.assert_allclose(centres["longitude"] % 360, lon, atol=1e-9)
    assert_alm(dsp.analyze(decoded), analysis(PIXELS))
