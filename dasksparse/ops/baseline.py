"""The ℓ1 method that thresholds single coefficients. It depends on the axes: a baseline."""

import numpy as np
import xarray as xr
from numpy.lib.recfunctions import unstructured_to_structured

from dasksparse.graph.blocks import apply, entry, positions
from dasksparse.graph.chunking import chunked
from dasksparse.graph.passes import second_pass
from dasksparse.graph.steps import Role
from dasksparse.kernels.shrinkage import shrink
from dasksparse.kernels.transforms import tiles

_NAMES = ("energy", "discrepancy", "overlap", "count")  # as `tiles.compare` gives them
_SUMS = np.dtype([(name, "f8") for name in _NAMES])


def solve(
    observed: xr.Variable, beta: xr.Variable, lam: xr.Variable, scale: str, *, real: bool
) -> dict[str, xr.Variable]:
    """The variables of `regularize` that depend on the method."""
    place = positions(observed)
    columns = {"ell": None, "m": (len(_NAMES),) * len(observed.chunksizes["m"])}
    shares = apply(_shares, observed, beta, lam, *place, core=columns, real=real)
    rows = chunked(apply(_add_shares, shares, core=["ell"], dtype=_SUMS), {"ell": -1})
    sums = apply(np.asarray, rows, core=["ell"], dtype=_SUMS, name="l1", role=Role.SUMMARY)
    summary = apply(_summary, sums, beta, lam, dtype=shrink.SUMMARY, scale=scale)
    found = {name: entry(summary, name) for name in shrink.SUMMARY.names or ()}
    source = second_pass(observed, after=summary)
    inputs = (source, beta, lam, found["gamma"], *place)
    return found | {
        "alm": apply(_shrink, *inputs, core=["ell", "m"], dtype=np.complex128, real=real),
        "norm_regularized": entry(sums, "energy", ["ell"]) ** 0.5,
    }


def _shares(
    tile: np.ndarray, beta: np.ndarray, lam: np.ndarray, ell: np.ndarray, m: np.ndarray, real: bool
) -> np.ndarray:
    shrunk = tiles.shrink_l1(tile, np.asarray(lam)[..., None] * beta, ell, m, real=real)
    return tiles.compare(tile, shrunk, ell, m, real=real)


def _add_shares(shares: np.ndarray) -> np.ndarray:
    """A record for each degree, from the four shares of every tile in its row."""
    by_tile = shares.reshape(*shares.shape[:-1], -1, len(_NAMES))
    return unstructured_to_structured(by_tile.sum(-2), _SUMS)


def _summary(sums: np.ndarray, beta: np.ndarray, lam: np.ndarray, scale: str) -> np.ndarray:
    summary = shrink.Totals(
        discrepancy=sums["discrepancy"].sum(-1),
        energy=sums["energy"].sum(-1),
        overlap=sums["overlap"].sum(-1),
        hybrid_norm=np.sum(beta * np.sqrt(sums["energy"]), -1),
        degrees_kept=np.count_nonzero(sums["count"], -1),
        sparsity=1 - sums["count"].sum(-1) / sums.shape[-1] ** 2,
    ).summary(lam, scale)
    shrink.warn_if_empty(summary)
    return summary


def _shrink(
    tile: np.ndarray,
    beta: np.ndarray,
    lam: np.ndarray,
    gamma: np.ndarray,
    ell: np.ndarray,
    m: np.ndarray,
    real: bool,
) -> np.ndarray:
    shrunk = tiles.shrink_l1(tile, np.asarray(lam)[..., None] * beta, ell, m, real=real)
    return tiles.scale(shrunk, np.asarray(gamma)[..., None], ell, m)
