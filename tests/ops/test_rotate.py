"""Rotation between frames, against healpy.Rotator."""

import itertools

import healpy as hp
import numpy as np
import pytest
import truth
from truth import assert_close

import dasksparse as dsp

TO_ECLIPTIC = hp.Rotator(coord=["G", "E"])
TEB = truth.packed_alm(6, lead=(3,)) * (hp.Alm.getlm(6)[0] >= 2)
IQU = hp.alm2map(TEB, 8)
MASK = (abs(hp.pix2vec(8, np.arange(768))[2]) > 0.3).astype(float)


def galactic(pixels):
    dims = "field" if np.ndim(pixels) > 1 else None
    return dsp.as_map(np.asarray(pixels), ordering="RING", frame="G", units="K", dims=dims)


@pytest.mark.parametrize(("source", "target"), list(itertools.product("GCE", repeat=2)))
def test_coefficients_equal_healpy(source, target):
    rotated = dsp.rotate(dsp.from_healpy(TEB, dims="field", frame=source), frame=target)
    assert rotated.frame == {"G": "galactic", "C": "equatorial", "E": "ecliptic"}[target]
    assert_close(dsp.to_healpy(rotated), hp.Rotator(coord=[source, target]).rotate_alm(TEB), 1e-11)


@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
@pytest.mark.parametrize("method", ["harmonic", "pixel"])
def test_maps_equal_healpy(method, ordering):
    sky = dsp.reorder(galactic(IQU), ordering).sel(field=["U", "I", "Q"])
    with truth.no_computing():
        rotated = dsp.rotate(sky, frame="ecliptic", method=method)
    assert (rotated.frame, rotated.units, rotated.ordering) == ("ecliptic", "K", ordering)
    if method == "pixel":
        wanted = TO_ECLIPTIC.rotate_map_pixel(IQU)
    else:
        wanted = TO_ECLIPTIC.rotate_map_alms(IQU, use_pixel_weights=False, lmax=16)
    assert_close(dsp.reorder(rotated, "RING").sel(field=["I", "Q", "U"]), wanted, 1e-10)


@pytest.mark.parametrize(("method", "tol"), [("harmonic", 1e-4), ("pixel", 0.05)])
def test_a_solid_body_wind_follows_its_axis(method, tol):
    theta, phi = hp.pix2ang(16, np.arange(3072))
    winds = galactic([np.sin(theta), 0 * theta]).assign_coords(field=["u", "v"])
    rotated = dsp.rotate(winds, 0, np.pi / 2, 0, spin=1, method=method)
    with pytest.warns(dsp.DasksparseWarning, match="components of a vector"):
        dsp.rotate(winds, frame="E", method=method)
    assert "frame" not in rotated.attrs
    assert_close(rotated.sel(field=["u", "v"]), [-np.cos(theta) * np.cos(phi), np.sin(phi)], tol)


def test_the_field_and_the_angles_go_by_keyword_too():
    alm = dsp.from_healpy(TEB[0])
    for name in ("alm", "obj"):
        assert_close(dsp.rotate(**{name: alm}, psi=1, theta=2, phi=3), dsp.rotate(alm, 1, 2, 3))


def test_a_map_in_the_frame_already_keeps_its_pixels():
    np.testing.assert_array_equal(dsp.rotate(galactic(MASK), frame="galactic"), MASK)


@pytest.mark.parametrize("blank", [np.nan, hp.UNSEEN])
def test_blank_pixels_are_refused_or_follow_their_mask(blank):
    sky = galactic(np.where(MASK, IQU[0], blank))
    with pytest.raises(dsp.DasksparseError, match=r"blank pixels.*method='pixel'"):
        dsp.rotate(sky, frame="E").compute()
    mask = dsp.rotate(galactic(MASK), frame="E", method="pixel")
    assert_close(mask, TO_ECLIPTIC.rotate_map_pixel(MASK))
    assert (mask.min(), mask.max()) == (0, 1)
    np.testing.assert_array_equal(dsp.rotate(sky, frame="E", method="pixel").isnull(), mask < 1)


@pytest.mark.parametrize("pixels", [MASK, MASK * IQU[0]])
def test_a_mask_that_would_ring_gets_a_warning(pixels):
    with pytest.warns(dsp.DasksparseWarning, match=r"mask.*method='pixel'"):
        dsp.rotate(galactic(pixels), frame="E", lmax=16).compute()


def test_degrees_that_the_default_drops_get_a_warning():
    sky = galactic(truth.noise_map(8))
    with pytest.warns(dsp.DasksparseWarning, match="rotated map is cut at ℓ = 16"):
        dsp.rotate(sky, frame="E").compute()
    wanted = TO_ECLIPTIC.rotate_map_alms(sky.values, use_pixel_weights=False, lmax=10)
    assert_close(dsp.rotate(sky, frame="E", lmax=10), wanted, 1e-10)


SKY = galactic(IQU)
REFUSED = {
    "does not state": (dsp.from_healpy(TEB[0]), {"frame": "E"}),
    "frame must be one of": (SKY, {"frame": "lunar"}),
    "either the three": (SKY, {"frame": "E", "psi": 0}),
    "three angles": (SKY, {"psi": 1, "theta": 1}),
    "takes a map": (dsp.analyze(SKY), {"frame": "E", "method": "pixel"}),
    "neither lmax": (SKY, {"frame": "E", "method": "pixel", "lmax": 4}),
    "spin-2": (SKY.sel(field="Q"), {"frame": "E", "method": "pixel"}),
    "Give one map": (SKY, {"frame": "E", "alm": SKY}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    obj, options = REFUSED[message]
    with pytest.raises(dsp.DasksparseError, match=message):
        dsp.rotate(obj, **options)
