"""The kernels of the anomaly study, against healpy, closed forms and plain loops."""

import healpy as hp
import numpy as np
import pytest
from scipy import stats

from dasksparse.kernels.anomalies import discs, large_angle
from dasksparse.kernels.statistics import ranks
from dasksparse.kernels.transforms import fields


@pytest.mark.parametrize("nside", [16, 21, 32])
def test_disc_variances_are_those_of_a_loop_despite_an_offset(nside):
    random = np.random.default_rng(nside)
    height = hp.pix2vec(nside, np.arange(12 * nside**2))[0]
    weights = np.clip(3 * abs(height) - 1, 0, 1)
    maps = (1000 + random.normal(size=(weights.size, 2))).astype(np.float32)
    found = discs.Discs.behind(weights, nside)
    members = [hp.query_disc(nside, hp.pix2vec(16, i), np.radians(8)) for i in range(3072)]
    assert found.kept.tolist() == [weights[each].mean() > 0.1 for each in members]
    expected = [
        np.cov(maps[members[i], 1], aweights=weights[members[i]], ddof=0)
        for i in np.flatnonzero(found.kept)[::7]
    ]
    variances = found.variances(maps.copy(), weights.astype(np.float32))
    np.testing.assert_allclose(variances[1, ::7], expected, atol=1e-4)


def test_the_dipole_of_an_exact_modulation_is_recovered():
    random = np.random.default_rng(0)
    centres = np.transpose(hp.pix2vec(16, np.arange(2000)))
    reference = discs.Reference(*random.uniform(1, 2, (2, 2000)))
    variances = reference.mean * (1.3 + centres @ [0.1, -0.2, 0.05])
    np.testing.assert_allclose(
        discs.dipoles(variances[None], centres, reference), [[0.1, -0.2, 0.05]]
    )


def test_a_sky_is_left_out_of_its_own_reference():
    variances = np.random.default_rng(0).uniform(size=(6, 4))
    others = discs.Reference(variances.mean(0), variances.var(0)).without(variances, 6)
    np.testing.assert_allclose(others.mean[0], variances[1:].mean(0))
    np.testing.assert_allclose(others.variance[0], variances[1:].var(0))


@pytest.mark.parametrize("ell", [2, 3])
@pytest.mark.parametrize("polar", [False, True])
def test_multipole_vectors_are_the_factors_of_the_field(ell, polar):
    """The highest degree of Π (v·x) has the multipole vectors v."""
    vectors = np.random.default_rng(ell).normal(size=(ell, 3))
    vectors[0] = [0, 0, 1] if polar else vectors[0]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    field = np.prod(vectors @ np.array(hp.pix2vec(4, np.arange(192))), 0)
    alm = fields.unpack(hp.map2alm(field, 3, iter=10), 3)[ell, : ell + 1]
    alm[ell] *= not polar  # It is then zero but for rounding, which puts a root at infinity.
    found = large_angle.multipole_vectors(alm[None])[0]
    np.testing.assert_allclose(abs(found @ vectors.T).max(0), 1, atol=1e-6)


def test_alignment_of_planar_multipoles_and_of_nothing():
    """Y_22 has two vectors at 90° and Y_33 three at 60°, all on the equator."""
    alm = np.zeros((2, 4, 4), complex)
    alm[0, [2, 3], [2, 3]] = 1, 0.3j
    np.testing.assert_allclose(large_angle.alignment(alm), [np.sin(np.pi / 3), 0], atol=1e-9)


@pytest.mark.parametrize("frame", ["galactic", "equatorial"])
def test_the_ecliptic_pole_is_healpys(frame):
    rotator = hp.Rotator(coord=["E", {"galactic": "G", "equatorial": "C"}[frame]])
    pole = hp.ang2vec(*large_angle.ECLIPTIC_POLE[frame], lonlat=True)
    np.testing.assert_allclose(pole, rotator([0, 0, 1]), atol=1e-5)


def test_p_values_count_ties_and_both_tails():
    null = np.tile(np.arange(1.0, 10)[:, None], 3)
    found = ranks.p_values(np.array([[2.0, 2, 2], [0, 99, 5]]), null, ["low", "high", "both"])
    np.testing.assert_allclose(found["p_value"], [[0.3, 0.9, 0.6], [0.1, 0.1, 1]])
    np.testing.assert_allclose(found["p_interval"][0, 0], stats.binomtest(2, 9).proportion_ci())
    np.testing.assert_allclose(found["p_interval"][1, 0], stats.binomtest(0, 9).proportion_ci())


def test_the_global_p_value_is_the_rank_of_the_least_p_value():
    pool, tails = np.random.default_rng(0).normal(size=(40, 3)).round(1), ["low", "high", "both"]
    each = [ranks.p_values(pool[i], np.delete(pool, i, 0), tails) for i in range(40)]
    least = np.array([found["p_value"].min() for found in each])
    expected = [np.mean(least <= one) for one in least]
    np.testing.assert_allclose([found["p_global"] for found in each], expected)
