"""Synthesis and its adjoint of an ensemble in memory, with a thread for each core.

Each side keeps the first sky's coefficients and lets the other results go, as a study would.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager

import ducc0
import numpy as np
from peers import CORES

from dasksparse.kernels.transforms import batches, fields
from dasksparse.runtime import heap

_DISTINCT = 64


def _coefficients(lmax: int, spin: int) -> np.ndarray:
    """Return some skies (sky, comp, ell, m), which both sides copy to make their ensemble."""
    shape = (_DISTINCT, 2 if spin else 1, lmax + 1, 2 * (lmax + 1))
    alm = np.tril(np.random.default_rng(0).standard_normal(shape).view(complex))
    alm[..., 0], alm[..., :spin, :] = alm[..., 0].real, 0
    return alm


def _on_all_cores(work: Callable[[np.ndarray], np.ndarray], skies: np.ndarray) -> np.ndarray:
    with ThreadPoolExecutor(CORES) as pool:
        first, *_ = pool.map(work, np.array_split(skies, CORES))
    return first


def ours(
    timer: AbstractContextManager, nside: int, spin: int, single: bool, count: int
) -> np.ndarray:
    lmax, how = 2 * nside, {"spin": spin, "single": single}
    skies = _coefficients(lmax, spin)[np.arange(count) % _DISTINCT]

    def work(own: np.ndarray) -> np.ndarray:
        step = batches.length(single)
        maps, kept = np.empty((step, own.shape[1], 12 * nside**2)), []
        for alm in np.split(own, range(step, len(own), step)):
            heap.trim()  # As every task does.
            batches.synthesize(alm, nside, out=maps[: len(alm)], **how)
            back = batches.analyze(maps[: len(alm)], nside, lmax, **how)
            kept = kept or [back[0].copy()]
        return kept[0]

    with timer:
        first = _on_all_cores(work, skies)
    return fields.pack(first)


def loop(
    timer: AbstractContextManager, nside: int, spin: int, single: bool, count: int
) -> np.ndarray:
    lmax, npix = 2 * nside, 12 * nside**2
    skies = fields.pack(_coefficients(lmax, spin)).astype("c8" if single else "c16")
    skies = skies[np.arange(count) % _DISTINCT]

    def work(own: np.ndarray) -> np.ndarray:
        how = {"lmax": lmax, "spin": spin, **ducc0.healpix.Healpix_Base(nside, "RING").sht_info()}
        sky, back = np.empty((own.shape[1], npix), own.real.dtype), np.empty_like(own[0])
        kept = []
        for alm in own:
            ducc0.sht.synthesis(alm=alm, map=sky, **how)
            ducc0.sht.adjoint_synthesis(map=sky, alm=back, **how)
            kept = kept or [back.copy()]
        return kept[0]

    with timer:
        first = _on_all_cores(work, skies)
    return first * (4 * np.pi / npix)
