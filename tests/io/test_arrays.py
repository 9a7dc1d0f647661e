import dask
import dask.array as da
import healpy as hp
import numpy as np
import pytest
import xarray as xr
import xdggs
from astropy import units
from fits_files import never
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dasksparse import model
from dasksparse.errors import DasksparseError
from dasksparse.graph.arguments import map_blocks
from dasksparse.io.arrays import as_map, from_healpy, to_healpy

pytestmark = pytest.mark.quick

RAMP = np.arange(48.0)


def spelled(lmax, mmax):
    ell, m = hp.Alm.getlm(lmax, np.arange(hp.Alm.getsize(lmax, mmax)))
    return ell + 1 + 1j * m


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_clean_map_is_not_copied(dtype):
    values = np.where(RAMP == 1, np.nan, RAMP).astype(dtype)
    sky = as_map(values, ordering="nest", units="K", frame="G")
    assert np.shares_memory(sky.data, values)
    assert (sky.nside, sky.ordering, sky.units, sky.frame) == (2, "NESTED", "K", "galactic")
    assert xdggs.decode(sky.to_dataset()).dggs.grid_info.level == 1


@pytest.mark.parametrize(
    ("dtype", "result"), [(">f4", "f4"), (">f8", "f8"), ("f2", "f8"), ("i4", "f8"), ("?", "f8")]
)
def test_types(dtype, result):
    sky = as_map(RAMP.astype(dtype), ordering="RING")
    assert sky.dtype == np.dtype(result)
    assert_array_equal(sky, RAMP.astype(dtype))


@pytest.mark.parametrize(
    "wrap", [lambda x: x, lambda x: da.from_array(x, 20, asarray=False), lambda x: [x]]
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_blanks_become_nan_and_the_input_is_left_alone(wrap, dtype):
    values = np.ma.masked_array(RAMP.astype(dtype), RAMP == 0)
    values[1:4] = hp.UNSEEN, np.float32(hp.UNSEEN), -np.inf
    before = values.data.copy()
    with dask.config.set(scheduler=never):
        sky = as_map(wrap(values), ordering="RING")
    assert_array_equal(sky.squeeze(), np.where(RAMP < 4, np.nan, RAMP))
    assert_array_equal(values.data, before)


def test_leading_axes():
    assert list(as_map([RAMP] * 3, ordering="RING").realization) == [0, 1, 2]
    sky = as_map(np.ones((2, 3, 48)), ordering="RING", dims=("band", "field"))
    assert (sky.dims, list(sky.field)) == (("band", "field", "cells"), ["I", "Q", "U"])
    assert list(from_healpy(np.ones((3, 6)), dims="field").field) == ["T", "E", "B"]


def test_a_dataarray_keeps_its_labels():
    given = xr.DataArray([RAMP, RAMP], {"ghz": [30, 44]}, ("ghz", "pix"), attrs={"units": "K"})
    sky = as_map(given, ordering="RING")
    assert (sky.dims, list(sky.ghz), sky.units) == (("ghz", "cells"), [30, 44], "K")
    xr.testing.assert_identical(as_map(sky.T, ordering="RING"), sky)
    with pytest.raises(DasksparseError, match="says that it is RING"):
        as_map(sky, ordering="NESTED")
    assert as_map(RAMP * units.mK, ordering="RING").units == "mK"


def test_shuffled_cell_ids_are_not_forgotten():
    sky = as_map(as_map(RAMP, ordering="RING")[::-1], ordering="RING")
    assert_array_equal(map_blocks(sky)[0], RAMP)


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (RAMP, {"ordering": None}, "ordering"),
        (RAMP[:40], {}, "12·nside²"),
        (RAMP + 0j, {}, "real numbers"),
        ("sky.fits", {}, "open_map"),
        (3.0, {}, "shape"),
        ([RAMP, RAMP[:12]], {}, "rows of one length"),
        (np.ones((0, 48)), {}, "empty"),
        (np.ones((2, 2, 48)), {}, "dims="),
        ([RAMP], {"dims": "ell"}, "dims="),
        (RAMP, {"frame": "lunar"}, "frame must be one of"),
        (RAMP, {"units": 3}, "units must be text"),
    ],
)
def test_map_refusals(array, options, message):
    with pytest.raises(DasksparseError, match=message):
        as_map(array, **{"ordering": "RING", **options})


@given(st.integers(0, 14), st.integers(0, 14), st.booleans(), st.booleans())
def test_packing_is_healpys(lmax, mmax, lazy, give_lmax):
    mmax = min(lmax, mmax)
    packed = np.multiply.outer([1, 2], spelled(lmax, mmax))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(model, "_MAX_TILE", 4)
        with dask.config.set(scheduler=never):
            source = da.from_array(packed, (1, 7)) if lazy else packed
            alm = from_healpy(source, lmax=lmax if give_lmax else None, mmax=mmax)
        ell, m = np.ogrid[: lmax + 1, : lmax + 1]
        assert_array_equal(alm[1], np.where((m <= ell) & (m <= mmax), 2 * (ell + 1 + 1j * m), 0))
        assert_array_equal(to_healpy(alm)[0], hp.resize_alm(packed[0], lmax, mmax, lmax, lmax))


def test_mmax_defaults_to_lmax():
    assert from_healpy(spelled(5, 2)).sizes["ell"] == 5
    assert from_healpy(spelled(5, 2), mmax=2).sizes["ell"] == 6
    with pytest.raises(DasksparseError, match="15 coefficients, but lmax = 5 and mmax = 5 give 21"):
        from_healpy(spelled(5, 2), lmax=5)


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (spelled(4, 2), {}, "no lmax gives that many with mmax = lmax"),
        (spelled(4, 2), {"mmax": 3}, "with mmax = 3"),
        (spelled(2, 2), {"lmax": 2, "mmax": 3}, "mmax must be"),
        (spelled(2, 2), {"lmax": -1}, "lmax must be"),
        ([1, 1, 1, 1, np.nan, 1], {}, r"\(2, 1\)"),
        (np.ma.masked_array(np.ones(3), [0, 0, 1]), {}, r"\(1, 1\)"),
        ([1, 1 + 1j, 1], {}, r"\(1, 0\), but m = 0"),
    ],
)
def test_coefficient_refusals(array, options, message):
    with pytest.raises(DasksparseError, match=message):
        from_healpy(array, **options)


def test_rounding_at_m_zero_is_dropped_in_a_copy():
    packed = np.array([1 + 1e-9j, 1e-17j, 1e-17])
    assert_array_equal(to_healpy(from_healpy(packed)), [1, 0, 1e-17])
    assert packed[0].imag == 1e-9


def test_a_selection_is_padded_with_zeros():
    alm, packed = from_healpy(spelled(6, 6)), spelled(4, 4)
    assert_array_equal(to_healpy(alm.sel(ell=[2, 4])), hp.almxfl(packed, [0, 0, 1, 0, 1]))


def test_an_edit_of_one_maps_coordinates_does_not_reach_the_next_map():
    edited = as_map(np.ones(48), ordering="RING")
    for name in ("cell_ids", "in_ring_order"):
        edited[name].data[0] = 7
    fresh = as_map(np.ones(48), ordering="RING")
    assert (edited["cell_ids"].values[0], edited["in_ring_order"].values[0]) == (7, 7)
    assert (fresh["cell_ids"].values[0], fresh["in_ring_order"].values[0]) == (0, 0)
