"""The compiled kernels against healpy and NumPy, on every set of instructions that runs here."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from truth import assert_close

from dasksparse import DasksparseError
from dasksparse.kernels.compiled import build, library
from dasksparse.kernels.random_fields import draws
from dasksparse.kernels.transforms import batches, fields, lanes, plans, tiles
from dasksparse.kernels.transforms.sht import Geometry

TOLERANCE = {False: 1e-11, True: 1e-5}
either_precision = pytest.mark.parametrize("single", [False, True])


@pytest.fixture(params=list(build.INSTRUCTIONS))
def instructions(request, monkeypatch):
    if request.param not in library.supported():
        pytest.skip(f"This processor has no {request.param}")
    monkeypatch.setenv("DASKSPARSE_INSTRUCTIONS", request.param)


@pytest.fixture(autouse=True, scope="module")
def never_ducc0():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "gains", lambda *_: True)
        yield


def coefficients(count, lmax, spin, seed=0):
    shape = (count, 2 if spin else 1, lmax + 1, 2 * (lmax + 1))
    alm = np.tril(np.random.default_rng(seed).standard_normal(shape).view(complex))
    alm[..., 0], alm[..., :spin, :] = alm[..., 0].real, 0
    return alm


def healpy_map(alm, nside, spin):
    packed, lmax = fields.pack(alm), alm.shape[-1] - 1
    return np.array(
        hp.alm2map_spin(packed, nside, spin, lmax) if spin else [hp.alm2map(*packed, nside)]
    )


def healpy_alm(sky, lmax, spin, iterations):
    def plain(sky):
        packed = hp.map2alm_spin(sky, spin, lmax) if spin else [hp.map2alm(*sky, lmax, iter=0)]
        return fields.unpack(np.array(packed), lmax)

    alm = plain(sky)
    for _ in range(iterations):
        alm += plain(sky - healpy_map(alm, hp.npix2nside(sky.shape[-1]), spin))
    return alm


def check_both_ways(count, nside, lmax, spin, iterations, single):
    alm, how = coefficients(count, lmax, spin), {"spin": spin, "single": single}
    noise = np.random.default_rng(1).standard_normal((*alm.shape[:2], 12 * nside**2))
    maps = batches.synthesize(alm, nside, **how)
    found = batches.analyze(noise, nside, lmax, iterations=iterations, **how)
    for sky in {0, count - 1}:
        assert_close(maps[sky], healpy_map(alm[sky], nside, spin), TOLERANCE[single])
        assert_close(found[sky], healpy_alm(noise[sky], lmax, spin, iterations), TOLERANCE[single])


@pytest.mark.lowest
@pytest.mark.quick
@either_precision
@pytest.mark.parametrize("spin", [0, 1, 2])
def test_transforms_are_healpys(instructions, spin, single):
    check_both_ways(19, 22, 65, spin, 3, single)


@given(st.integers(1, 18), st.integers(1, 20), st.floats(0, 3.2), st.integers(0, 3), st.booleans())
def test_transforms_of_any_shape_are_healpys(count, nside, reach, spin, single):
    check_both_ways(count, nside, max(int(reach * nside), spin), spin, 1, single)


@either_precision
@pytest.mark.parametrize(("lmax", "spin"), [(256, 0), (200, 2), (40, 1)])
def test_iterations_on_virtual_rings_are_healpys(lmax, spin, single):
    assert plans.has_virtual_rings(Geometry(128, lmax, spin))
    check_both_ways(1, 128, lmax, spin, 3, single)


@either_precision
def test_a_skys_digits_depend_on_no_neighbour_block_or_thread(instructions, single):
    alm, geometry = coefficients(37, 20, 2), Geometry(8, 20, 2)
    alm[20:, :, 9:] = 0  # A group of such skies skips those degrees.
    maps = batches.synthesize(alm, 8, single=single)
    blocks = batches.synthesize_blocks([alm[30:], alm[3:4], alm[4:30]], geometry, single, 2)
    np.testing.assert_array_equal(np.concatenate(blocks), maps[np.r_[30:37, 3:30]])
    back = batches.analyze(maps, 8, 20, iterations=2, single=single)
    again = batches.analyze(maps[::-1], 8, 20, iterations=2, single=single, threads=2)
    np.testing.assert_array_equal(again[::-1], back)


@either_precision
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", "CF")
def test_maps_may_be_floats_and_lie_side_by_side(instructions, order, dtype, single):
    alm, out = coefficients(19, 12, 0), np.empty((19, 1, 432), dtype, order)
    maps = batches.synthesize(alm, 6, single=single)
    np.testing.assert_array_equal(
        batches.synthesize(alm, 6, single=single, out=out), maps.astype(dtype)
    )
    plain = np.array(out, float, order="C")
    found, expected = (batches.analyze(each, 6, 12, single=single) for each in (out, plain))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("dtype", [">f4", ">f8", "i2", "?", "f2"])
def test_maps_of_other_types_are_converted(dtype):
    maps = np.random.default_rng(0).integers(2, size=(3, 1, 48))
    assert_close(batches.analyze(maps.astype(dtype), 2, 4)[2], healpy_alm(1.0 * maps[2], 4, 0, 0))


@pytest.mark.parametrize("iterations", [0, 3])
def test_a_large_monopole_costs_single_precision_nothing(iterations):
    alm = coefficients(4, 32, 0)
    alm[1:, 0, 0, 0] = [1e3, 1e6, -1e8]
    maps = batches.synthesize(alm, 16, single=True)
    found = batches.analyze(maps, 16, 32, iterations=iterations, single=True)
    for sky in range(4):
        expected = healpy_map(alm[sky], 16, 0)
        assert abs(maps[sky] - expected).max() < 1e-5 * expected.std()
        assert abs(found[sky] - healpy_alm(maps[sky], 32, 0, iterations)).max() < 1e-5


@either_precision
@pytest.mark.parametrize("unit", [0, 1e-140, 1e-40, 1e-20, 1e25, 1e45, 1e160])
def test_a_sky_may_be_in_any_unit_beside_others(unit, single):
    alm, units = coefficients(2, 8, 0), np.array([1, unit])[:, None, None]
    maps = batches.synthesize(alm * units[..., None], 4, single=single)
    found = batches.analyze(maps, 4, 8, single=single)
    for sky in range(2):
        expected = healpy_map(alm[sky], 4, 0)
        assert_close(maps[sky], expected * units[sky], TOLERANCE[single])
        assert_close(found[sky], healpy_alm(expected, 8, 0, 0) * units[sky], TOLERANCE[single])


@either_precision
@pytest.mark.parametrize("blank", [np.nan, np.inf, hp.UNSEEN])
@pytest.mark.parametrize("pixel", [0, 101])
def test_blank_pixels_are_refused_or_filled(pixel, blank, single):
    maps = 5 + np.random.default_rng(0).standard_normal((9, 1, 192))
    maps[8, 0, pixel] = blank
    with pytest.raises(DasksparseError, match="1 blank pixels"):
        batches.analyze(maps, 4, 8, single=single)
    (found,) = batches.analyze_blocks([maps], Geometry(4, 8, 0), single, 1, 0, fill=True)
    maps[8, 0, pixel] = 0
    assert_close(found[8], healpy_alm(maps[8], 8, 0, 0), TOLERANCE[single])


@pytest.mark.parametrize("place", [(0, 0), (5, 0), (8, 8)])
def test_coefficients_that_are_not_finite_are_refused(place):
    alm = coefficients(3, 8, 0)
    alm[(2, 0, *place)] = np.nan
    with pytest.raises(DasksparseError, match="NaN or infinite"):
        batches.synthesize(alm, 4)


@either_precision
@pytest.mark.parametrize("geometry", [Geometry(1, 2, 2), Geometry(64, 8, 0), Geometry(32, 95, 2)])
def test_the_workspace_is_within_its_estimate(instructions, geometry, single):
    for iterations in (0, 3):
        taken = lanes.workspace_bytes(geometry, iterations, single)
        assert taken <= batches.workspace_bytes(geometry, iterations)


@pytest.mark.lowest
@pytest.mark.quick
def test_deviates_are_box_and_mullers_of_numpys_words(instructions):
    stream, numbers = draws.Words(5, 1, 2), np.array([0, 3, 2**40])
    for number, found in zip(numbers, stream.normals(numbers, 7, 10_000), strict=True):
        generator = np.random.PCG64DXSM(np.random.SeedSequence(5, spawn_key=(1, 2)))
        words = generator.jumped(int(number)).random_raw(10_000)[7:]
        size = np.sqrt(-np.log(((words >> 24) + 0.5) / 2**40))
        expected = size * np.exp(2j * np.pi * ((words & 0xFFFFFF) + 0.5) / 2**24)
        np.testing.assert_allclose(found.view(complex), expected, rtol=2e-15)
        np.testing.assert_array_equal(stream.normals(number[None], 10, 15)[0], found[6:16])


@given(st.integers(0, 40), st.integers(0, 40), st.integers(1, 30), st.booleans())
def test_products_over_orders_are_numpys(first_ell, first_m, size, transposed):
    ell, m = first_ell + np.arange(size), first_m + np.arange(size)
    one, other = np.random.default_rng(size).standard_normal((2, 3, size, 2 * size)).view(complex)
    one, other = one.mT if transposed else one[::-1], other[:, None]
    products = (one * other.conj()).real * np.where(m, 2, 1) * (m <= ell[:, None])
    np.testing.assert_allclose(tiles.overlap(one, other, ell, m), products.sum(-1), atol=1e-12)


def test_instructions_that_the_processor_lacks_are_refused(monkeypatch):
    monkeypatch.setenv("DASKSPARSE_INSTRUCTIONS", "avx1024")
    with pytest.raises(DasksparseError, match="this processor has baseline"):
        library.load()


def test_a_compiler_that_cannot_build_the_kernels_is_passed_over(monkeypatch, tmp_path):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    for name, status, expected in [("cc", 1, None), ("clang", 0, [str(tmp_path / "clang")])]:
        (tmp_path / name).write_text(f"#!/bin/sh\nexit {status}\n")
        (tmp_path / name).chmod(0o755)
        assert build.system_compiler() == expected


def test_a_failed_build_says_why(monkeypatch, tmp_path):
    library.supported()
    monkeypatch.setattr(build, "path_of", lambda *_: tmp_path / "absent.so")
    monkeypatch.setenv("CC", "false")
    with pytest.raises(DasksparseError, match=r"Install dasksparse again\. \(false .* failed"):
        library._load.__wrapped__("baseline", False)
