"""Points on a mesh, and coefficients that are not finite."""

import numpy as np
import pytest
import truth
import xarray as xr
from truth import assert_close

import dasksparse as dsp

DIPOLE = dsp.from_healpy(np.array([0, 1, 0], complex))
SIZE = np.sqrt(3 / 4 / np.pi)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_meshgrid_keeps_its_shape(sparse):
    theta, phi = np.meshgrid(np.linspace(0.1, 3, 7), np.linspace(-3, 3, 5), sparse=sparse)
    found = dsp.evaluate(xr.concat([DIPOLE, 2 * DIPOLE], "realization"), theta, phi)
    assert found.dims == ("realization", "point_0", "point_1")
    assert_close(found[1], 2 * SIZE * np.cos(theta) + 0 * phi)


def test_a_labelled_mesh_keeps_its_labels_and_is_matched_by_them():
    grid = xr.Dataset(coords={"lat": [-30.0, 10, 80], "lon": [0.0, 90, 200]})
    lon, lat = xr.broadcast(grid.lon, grid.lat)
    for latitudes in (lat.T.isel(lat=[2, 0, 1]), grid.lat):
        found = dsp.evaluate(DIPOLE, lon, latitudes, lonlat=True)
        assert_close(found.sel(lon=90), SIZE * np.sin(np.radians(grid.lat)))


def test_a_latitude_out_of_range_is_told_the_order():
    with pytest.raises(dsp.DasksparseError, match=r"one is 100°\. Give the longitudes first"):
        dsp.evaluate(DIPOLE, 10, 100, lonlat=True)
    assert_close(dsp.evaluate(DIPOLE, 100, 10, lonlat=True), [SIZE * np.sin(np.radians(10))])


@pytest.mark.parametrize("path", ["whole", "blocked"])
@pytest.mark.parametrize(
    "work",
    [
        lambda alm: dsp.synthesize(alm, 8),
        lambda alm: dsp.evaluate(alm, 1, 1),
        lambda alm: dsp.evaluate(alm, np.linspace(0, 3, 300), 1),
        lambda alm: dsp.rotate(alm, 1, 1, 1),
        dsp.power_spectrum,
    ],
)
def test_truncation_by_where_is_told_to_give_zeros(work, path):
    alm = truth.random_alm(12)
    with truth.path(path):
        for kept in (alm.ell <= 10, alm.m <= 10):
            with pytest.raises(dsp.DasksparseError, match=r"where\(condition, 0\)"):
                work(alm.where(kept)).compute()
        assert_close(work(alm.where(alm.m <= alm.ell)), work(alm))
