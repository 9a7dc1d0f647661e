"""Estimates of what a mask, a band limit or the quadrature does to a field, from sums over pixels.

The map is w·T, for weights w that are 0 where it is blank. By Parseval's theorem, its mean square
less that of its degrees up to lmax is what lies beyond lmax. A mean μ of T adds μ·w, which has
structure wherever w has.
"""

from typing import NamedTuple

import numpy as np

from dasksparse.kernels.shrinkage.shrink import divide, modes
from dasksparse.kernels.transforms import healpix

# The sphere is cut into about this many runs of pixels, which stand for its large scales.
RUNS = 384
_PRODUCTS = 3


def length_of_sums(runs: int) -> int:
    return _PRODUCTS + 3 * runs


def chunk_sums(weighted: np.ndarray, weights: np.ndarray | None = None, *, runs: int) -> np.ndarray:
    """Return one chunk's share of `Sums`, as a vector. `weighted` is w·T, and may have blanks."""
    size = weighted.shape[-1]
    weights = np.ones(size) if weights is None else weights
    if healpix.count_blanks(weighted):
        seen = ~healpix.is_blank(weighted)
        weighted, weights = np.where(seen, weighted, 0), weights * seen
    weighted, edges = weighted.astype(np.float64, copy=False), np.arange(runs + 1) * size // runs
    pairs = (weighted, weighted), (weighted, weights), (weights, weights)
    parts = [np.einsum("...i,...i->...", *pair)[..., None] for pair in pairs]
    parts += [np.add.reduceat(each, edges[:-1], -1) for each in (weighted, weights)]
    parts.append(np.diff(edges))
    lead = weighted.shape[:-1]
    return np.concatenate([np.broadcast_to(each, (*lead, each.shape[-1])) for each in parts], -1)


class Sums(NamedTuple):
    """Means over the sphere of (wT)², w²T and w². Then, for each run, the sums of wT, w and 1."""

    square: np.ndarray
    product: np.ndarray
    weight_square: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, vectors: np.ndarray, runs: int) -> "Sums":
        """Return the sums of a map, from the vectors of its chunks, one after another."""
        lead = vectors.shape[:-1]
        chunks = vectors.reshape(*lead, -1, length_of_sums(runs))
        by_run = [each.reshape(*lead, -1) for each in np.split(chunks[..., _PRODUCTS:], 3, -1)]
        means = chunks[..., :_PRODUCTS].sum(-2) / by_run[-1].sum(-1, keepdims=True)
        return cls(means[..., 0], means[..., 1], means[..., 2], *by_run)


def captured(cl: np.ndarray) -> np.ndarray:
    """Return the mean square of a field with this spectrum (…, ell)."""
    return np.sum(cl * modes(cl.shape[-1]), -1) / (4 * np.pi)


def _mean_and_rest(sums: Sums) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean μ of what is seen, and the mean square of w·(T − μ)."""
    mean = divide(sums.values.sum(-1), sums.weights.sum(-1))
    return mean, sums.square - 2 * mean * sums.product + mean**2 * sums.weight_square


def varies(sums: Sums) -> np.ndarray:
    """Return whether what is seen is more than a constant."""
    return _mean_and_rest(sums)[1] > 1e-12 * sums.square


def mean_dominates(sums: Sums) -> np.ndarray:
    """Return whether the mean is twice the rest, at the mask's edges or on the large scales."""
    mean, rest = _mean_and_rest(sums)
    seen = sums.weights.sum(-1) / sums.counts.sum(-1)
    has_holes = sums.weight_square > (1 + 1e-9) * seen**2
    at_edges = mean**2 * sums.weight_square > 4 * rest
    leak = mean[..., None] * (sums.weights - seen[..., None] * sums.counts)
    own = sums.values - mean[..., None] * sums.weights
    on_large_scales = np.sum(leak**2, -1) > 4 * np.sum(own**2, -1)
    return has_holes & varies(sums) & (at_edges | on_large_scales)


def mean_dominates_spectrum(masked_cl: np.ndarray, mask_cl: np.ndarray) -> np.ndarray:
    """Return whether the mean makes two thirds of a masked map's C_ℓ over 2 ≤ ℓ ≤ 16."""
    total, of_mask = (each[..., 2:17].sum(-1) for each in (masked_cl, mask_cl))
    return divide(masked_cl[..., 0], mask_cl[..., 0]) * of_mask > 2 / 3 * total


def dipole_dominates(cl: np.ndarray) -> np.ndarray:
    """Return whether a spectrum has twice as much in its dipole as in all the higher degrees."""
    power = abs(cl) * modes(cl.shape[-1])
    return power[..., 1:2].sum(-1) > 2 * power[..., 2:].sum(-1)


def spread_of_mean(nside: int, lmax: int, iterations: int) -> float:
    """Return the share of a constant's power that its analysis puts into higher degrees.

    This is a fit, good to a factor of about 2 up to lmax = 2·nside, and too low above.
    """
    reach = lmax / nside
    return 0.0018 * (reach / nside) ** 2 * min(1e-3 * reach**4, 0.3) ** iterations


def beyond(square: np.ndarray, within: np.ndarray, variance: np.ndarray, nside: int) -> np.ndarray:
    """Return the mean square beyond lmax, less what the quadrature's error could account for."""
    return np.maximum(square - within - 0.4 * variance / nside**2 - 1e-12 * square, 0)


def share_passed(window: np.ndarray, nside: int) -> np.ndarray:
    """Return the share of the power beyond its last degree that a beam (…, ell) would let pass.

    The beam is continued as a Gaussian, and the spectrum is taken to fall as 1/ℓ².
    """
    lmax, last = window.shape[-1] - 1, window[..., -1:] ** 2
    ell = np.arange(lmax + 1, max(3 * nside, lmax + 2))
    fall = np.minimum(divide(last, window[..., -2:-1] ** 2), 1)
    continued = last * fall ** ((ell**2 - lmax**2) / (2 * lmax - 1))
    return np.average(continued, -1, 1 / ell)


def mask_bias(masked_cl: np.ndarray, mask_cl: np.ndarray, sums: Sums, nside: int) -> np.ndarray:
    """Return about how much a masked spectrum is off at every degree, by stopping at lmax.

    The mask's power beyond lmax brings down the field's, and the correction knows of neither.
    """
    lmax, weight_square = masked_cl.shape[-1] - 1, sums.weight_square
    fine = np.maximum(divide(weight_square, captured(mask_cl)) - 1, 0)
    level = masked_cl[..., 7 * lmax // 8 :].mean(-1)
    # A falling spectrum is taken to go on falling.
    level = level * np.minimum(divide(level, masked_cl[..., lmax // 2 :].mean(-1)), 1) ** 2
    if lmax > 2 * nside:  # Aliasing then spoils Parseval's sum.
        return fine * divide(level, weight_square)
    # The masked field has the share `fine` of its lower degrees beyond lmax, whatever its own are.
    within = captured(masked_cl)
    excess = beyond(sums.square, within * (1 + fine), within, nside)
    next_modes = min(4 * (lmax + 1) ** 2, 12 * nside**2) - (lmax + 1) ** 2
    return fine * divide(np.minimum(level, 4 * np.pi * excess / next_modes), weight_square)
