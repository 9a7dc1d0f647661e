"""Inputs and right answers that come from healpy and NumPy, not from dasksparse."""

from contextlib import contextmanager

import dask
import healpy as hp
import numpy as np

import dasksparse as dsp


def packed_alm(lmax, seed=0, lead=(), decay=0.5):
    """Random coefficients of a real field, in healpy's layout."""
    rng = np.random.default_rng(seed)
    ell, m = hp.Alm.getlm(lmax)
    real, imag = rng.standard_normal((2, *lead, ell.size))
    return (real + 1j * imag * (m > 0)) / (1 + ell) ** decay


def random_alm(lmax, seed=0, lead=()):
    return dsp.from_healpy(packed_alm(lmax, seed, lead), lmax=lmax)


def noise_map(nside, seed=0, lead=()):
    return np.random.default_rng(seed).standard_normal((*lead, 12 * nside**2))


def norms(packed):
    cl = hp.alm2cl(packed)
    return np.sqrt((2 * np.arange(cl.size) + 1) * cl)


def regularized(packed, lam, beta=1.0):
    observed = norms(packed)
    excess = np.maximum(observed - lam * beta, 0)
    return hp.almxfl(packed, np.divide(excess, observed, out=0 * excess, where=excess > 0))


def assert_close(actual, desired, tol=1e-12):
    """Equal to `tol`, relative to the largest value."""
    desired = np.asarray(desired)
    assert np.shape(actual) == desired.shape
    np.testing.assert_allclose(
        np.asarray(actual), desired, rtol=0, atol=tol * np.abs(desired).max()
    )


@contextmanager
def no_computing():
    def refuse(*args, **kwargs):
        raise AssertionError("building the graph computed something")

    with dask.config.set(scheduler=refuse):
        yield


def path(name):
    """Force the whole-field or the blocked transforms."""
    return dask.config.set({"dasksparse.transforms": name})
