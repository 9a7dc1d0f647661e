"""A survey's Monte Carlo experiment, as a skilled user would write it on ducc0 or on NaMaster.

Each sky is drawn through a beam, gets uneven pixel noise, and gives bandpowers behind a mask. The
result is their mean and covariance. This file also runs in an interpreter without dasksparse.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import healpy as hp
import numpy as np
from peers import CORES, in_pool
from users_code import BAND_WIDTH, bandpower_summary

_SHARED: dict[str, Any] = {}  # A forked pool reads these without a copy.


def _edges(lmax: int) -> np.ndarray:
    return np.append(np.arange(2, lmax + 1 - BAND_WIDTH // 2, BAND_WIDTH), lmax + 1)


def _experiment(
    timer: AbstractContextManager, source: str, count: int, set_up: Callable, measure: Callable
) -> np.ndarray:
    _SHARED.update(np.load(source))
    with timer:
        set_up()
        rows = np.concatenate(in_pool(partial(measure, count=count // CORES), range(CORES)))
        mean, covariance = rows.mean(0), np.cov(rows.reshape(len(rows), -1).T)
    return bandpower_summary(mean, covariance)


def _decouplings() -> None:
    """Invert the binned coupling matrices: of TT, of TE and TB, and of EE, EB, BE and BB."""
    import ducc0

    mask, beam = _SHARED["mask"], _SHARED["beam"]
    nside, size, edges = hp.get_nside(mask), beam.size, _edges(beam.size - 1)
    grid = _SHARED["grid"] = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    alm = ducc0.sht.adjoint_synthesis(map=mask[None], lmax=3 * nside - 1, spin=0, **grid)
    mask_cl = hp.alm2cl(alm[0] * (4 * np.pi / mask.size))
    kinds = [0] if len(_SHARED["sigma"]) == 1 else [0, 1, 4]
    matrices = np.zeros((2 * len(kinds) - 2 or 1, size, size))
    ducc0.misc.experimental.coupling_matrix_rect(np.tile(mask_cl, (len(kinds), 1)), kinds, matrices)
    bands = (edges[:-1, None] <= np.arange(size)) & (np.arange(size) < edges[1:, None])
    means = _SHARED["means"] = bands / bands.sum(1, keepdims=True)
    binned = list(means @ (matrices * (2 * np.arange(size) + 1) * beam**2) @ bands.T)
    if len(kinds) > 1:
        swap = np.fliplr(np.diag([1, -1, -1, 1]))
        binned[2:] = [np.kron(np.eye(4), binned[2]) + np.kron(swap, binned[3])]
    _SHARED["inverses"] = [np.linalg.inv(each) for each in binned]


def _ducc0_skies(seed: int, count: int) -> np.ndarray:
    """One sky at a time, in single precision and in buffers that stay in the cache."""
    import ducc0

    cl, beam, mask, sigma = (_SHARED[name] for name in ("cl", "beam", "mask", "sigma"))
    lmax, fields = beam.size - 1, len(sigma)
    ell, m = hp.Alm.getlm(lmax)
    factors = np.linalg.cholesky(cl + 1e-30 * np.eye(fields)) * beam[:, None, None]
    parts = np.c_[np.where(m, 0.5**0.5, 1), np.where(m, 0.5**0.5, 0)].ravel()
    mixing = (np.repeat(factors[ell], 2, 0).transpose(1, 2, 0) * parts).astype("f4", order="C")
    weights = (mask * (4 * np.pi / mask.size)).astype("f4")
    sigma, generator = sigma.astype("f4"), np.random.Generator(np.random.SFC64(seed))
    white, pairs = np.empty((2, fields, parts.size), "f4")
    (sky, noise), alm = np.empty((2, *sigma.shape), "f4"), pairs.view("c8")
    spins = [(0, slice(1)), (2, slice(1, 3))][: 1 + (fields > 1)]
    spectra = []
    for _ in range(count):
        generator.standard_normal(out=white, dtype="f4")
        np.multiply(white, np.einsum("iij->ij", mixing), out=pairs)
        if fields > 1:
            pairs[1] += mixing[1, 0] * white[0]
        for spin, own in spins:
            ducc0.sht.synthesis(alm=alm[own], map=sky[own], lmax=lmax, spin=spin, **_SHARED["grid"])
        generator.standard_normal(out=noise, dtype="f4")
        noise *= sigma
        sky += noise
        sky *= weights
        for spin, own in spins:
            how = {"lmax": lmax, "spin": spin, **_SHARED["grid"]}
            ducc0.sht.adjoint_synthesis(alm=alm[own], map=sky[own], **how)
        spectra.append(hp.alm2cl(alm.astype(complex)))
    binned, inverses = np.array(spectra) @ _SHARED["means"].T, _SHARED["inverses"]
    if fields == 1:
        return binned @ inverses[0].T
    tt, ee, bb, te, eb, tb = binned.swapaxes(0, 1)
    ee, eb, _, bb = np.split(np.hstack([ee, eb, eb, bb]) @ inverses[2].T, 4, 1)
    return np.stack([tt @ inverses[0].T, te @ inverses[1].T, tb @ inverses[1].T, ee, eb, bb], 1)


def on_ducc0(timer: AbstractContextManager, source: str, count: int) -> np.ndarray:
    import ducc0  # noqa: F401 (no side's imports are timed)

    return _experiment(timer, source, count, _decouplings, _ducc0_skies)


def _fields(maps: list[Any]) -> list[Any]:
    import pymaster as nmt

    beam = _SHARED["beam"]
    how = {"beam": beam, "lmax": beam.size - 1, "n_iter": 0, "n_iter_mask": 0}
    how["lmax_mask"] = 3 * hp.get_nside(_SHARED["mask"]) - 1
    return [
        nmt.NmtField(_SHARED["mask"], own, spin=2 * i, lite=own is not None, **how)
        for i, own in enumerate(maps[: 1 + (len(_SHARED["sigma"]) > 1)])
    ]


def _workspaces() -> None:
    import pymaster as nmt

    edges, fields = _edges(_SHARED["beam"].size - 1), _fields([None, None])
    bins = nmt.NmtBin.from_edges(edges[:-1], edges[1:])
    pairs = [(i, j) for i in range(len(fields)) for j in range(i, len(fields))]
    _SHARED["workspaces"] = {
        (i, j): nmt.NmtWorkspace.from_fields(fields[i], fields[j], bins) for i, j in pairs
    }


def _namaster_skies(seed: int, count: int) -> np.ndarray:
    import pymaster as nmt

    cl, beam, sigma = (_SHARED[name] for name in ("cl", "beam", "sigma"))
    places = [(0, 0), (1, 1), (2, 2), (0, 1)][: 1 if len(sigma) == 1 else 4]
    spectra = np.squeeze([cl[:, i, j] * beam**2 for i, j in places])
    np.random.seed(seed)  # noqa: NPY002 (healpy uses the global state)
    generator, rows = np.random.default_rng(seed), []
    for _ in range(count):
        sky = hp.synfast(spectra, hp.get_nside(sigma[0]), lmax=beam.size - 1, new=True)
        sky = sky + sigma * generator.standard_normal(sigma.shape)
        fields = _fields([sky[:1], sky[1:]])
        found = [
            workspace.decouple_cell(nmt.compute_coupled_cell(fields[i], fields[j]))
            for (i, j), workspace in _SHARED["workspaces"].items()
        ]
        rows.append(np.concatenate(found)[[0, 1, 2, 3, 4, 6][: 1 if len(sigma) == 1 else 6]])
    return np.array(rows)


def on_namaster(timer: AbstractContextManager, source: str, count: int) -> np.ndarray:
    import pymaster  # noqa: F401

    return _experiment(timer, source, count, _workspaces, _namaster_skies)
