"""How a mask with the spectrum W_L couples degrees (Hivon et al. 2002; Alonso et al. 2019).

    M±_ℓℓ′ = (2ℓ′ + 1)/4π Σ_L (2L + 1) W_L |ℓ ℓ′ L; s −s 0| |ℓ ℓ′ L; t −t 0| (−1)^(s + t)

for fields of spins s and t, where the bars are 3j symbols and ℓ + ℓ′ + L is even for M+ and odd
for M−. With the mask's correlation function ξ and Wigner's d, that is

    M+ ± M− = (ℓ′ + ½) ∫ ξ(θ) d^ℓ_{s,±t}(θ) d^ℓ′_{s,±t}(θ) d cos θ.

Gauss's rule gives the integral exactly, for any spins. The mean over each band is taken inside it,
so no full matrix is made. Only purification needs one, from the 3j symbols.
"""

import math
from collections.abc import Iterator

import ducc0
import numpy as np

from dasksparse.errors import DasksparseError, Option
from dasksparse.kernels.bandpowers.bands import Bands
from dasksparse.kernels.shrinkage.shrink import modes
from dasksparse.kernels.threads import claim_threads
from dasksparse.kernels.transforms import correlations

# The most values of Wigner's d to hold at once.
TABLE_VALUES = 2**22
# Bands are told apart if the least eigenvalue of their coupling is this share of the largest.
_LEAST_EIGENVALUE = 1e-3


def binned(mask_cl: np.ndarray, bands: Bands, s: int, t: int) -> np.ndarray:
    """Return B (M+ + M−) as (band, ell), or B (M+ − M−) if t is given as negative."""
    rows = np.zeros((len(bands.widths), bands.lmax + 1))
    for weights, d in _quadrature(mask_cl, bands.lmax, s, t):
        rows += (bands.means(d).T * weights) @ d
    return rows * modes(bands.lmax + 1) / 2


def _quadrature(
    mask_cl: np.ndarray, lmax: int, s: int, t: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield Gauss's weights times ξ, and d^ℓ_st as (node, ell), for a run of nodes at a time."""
    mask_cl = mask_cl[: 2 * lmax + 1]  # No higher degree couples two of these.
    count, step = lmax + mask_cl.size // 2 + 1, TABLE_VALUES // (lmax + 1)
    theta = correlations.nodes(count)
    weights = ducc0.misc.GL_weights(count, 1) / (2 * np.pi)
    weights *= correlations.correlation(mask_cl, theta)
    for start in range(0, count, step):
        yield weights[start : start + step], _wigner_d(theta[start : start + step], lmax, s, t).T


def _wigner_d(theta: np.ndarray, lmax: int, s: int, t: int) -> np.ndarray:
    """Return d^ℓ_st(θ) as (ell, θ), up to one sign for all, by the recurrence in ℓ."""
    first, cosine = max(abs(s), abs(t)), np.cos(theta)
    d = np.zeros((lmax + 1, theta.size))
    d[first] = np.cos(theta / 2) ** abs(s + t) * np.sin(theta / 2) ** abs(s - t)
    d[first] *= math.sqrt(math.comb(2 * first, abs(s + t)))
    below = 0.0
    for ell in range(first, lmax):
        above = math.sqrt(((ell + 1) ** 2 - s**2) * ((ell + 1) ** 2 - t**2)) / (ell + 1)
        shift = s * t / max(ell * (ell + 1), 1)
        d[ell + 1] = ((2 * ell + 1) * (cosine - shift) * d[ell] - below * d[ell - 1]) / above
        below = above
    return d


def binned_pure(
    mask_cl: np.ndarray, bands: Bands, spin: int, purified: int, threads: int
) -> np.ndarray:
    """Return B M as (band, ell), for one purified B with a field of this spin, or for two.

    A pure B is the masked scalar field of `spin_factor` × B_ℓm, divided by that factor again
    (Smith 2006). The factors span many powers of ten, and would magnify the rounding errors that
    an integral leaves in the smallest elements.
    """
    factor = spin_factor(bands.lmax) ** purified
    matrix = from_3j_symbols(mask_cl, bands.lmax, spin, threads)
    matrix *= (bands.scale / np.where(factor > 0, factor, np.inf))[:, None]
    means = bands.sums(matrix.T).T / bands.widths[:, None]
    return means * factor


def spin_factor(lmax: int) -> np.ndarray:
    """Return √((ℓ + 2)!/(ℓ − 2)!), which two derivatives put on a degree, and 0 below ℓ = 2."""
    ell = np.arange(lmax + 1.0)
    return np.sqrt(abs((ell - 1) * ell * (ell + 1) * (ell + 2)))


def from_3j_symbols(mask_cl: np.ndarray, lmax: int, spin: int, threads: int) -> np.ndarray:
    """Return the whole M of a scalar field with one of spin 0 or 2.

    This is our only use of ducc0's experimental module.
    """
    matrix = np.zeros((1, lmax + 1, lmax + 1))
    ducc0.misc.experimental.coupling_matrix_rect(
        mask_cl[None], [spin // 2], matrix, nthreads=claim_threads(threads)
    )
    matrix *= modes(lmax + 1)
    return matrix[0]


def check_resolved(mask_cl: np.ndarray, bands: Bands) -> None:
    """Refuse masks that leave nothing, and bands that they cannot tell apart."""
    power = mask_cl * modes(mask_cl.size)
    if power.sum() <= 1e-3 * abs(power).sum():
        raise DasksparseError(
            "The mask hides the whole sky, or the masks of two fields have next to no pixel in "
            "common. A mask must be above 0 where the sky is seen."
        )
    if not _is_resolved(mask_cl, bands):
        raise DasksparseError(
            "The bands are too narrow for this footprint, which cannot tell them apart. Make them "
            f"at least {_least_width(mask_cl, bands)} wide, with ",
            Option("bins"),
            ".",
        )


def _is_resolved(mask_cl: np.ndarray, bands: Bands) -> bool:
    """Return whether the coupling of a scalar field's bands can be inverted with some accuracy.

    It is taken in a symmetric form, which is the identity on the whole sky.
    """
    counts = modes(bands.lmax + 1)
    matrix = np.zeros((len(bands.widths),) * 2)
    for weights, d in _quadrature(mask_cl, bands.lmax, 0, 0):
        shapes = bands.sums(d * counts) / np.sqrt(2 * bands.sums(counts))
        matrix += (shapes.T * weights) @ shapes
    sizes = abs(np.linalg.eigvalsh(matrix))
    return bool(sizes.min() > _LEAST_EIGENVALUE * sizes.max())


def _least_width(mask_cl: np.ndarray, bands: Bands) -> int:
    """Return the width from which equal bands over the same degrees are resolved, by bisection."""
    narrow, wide = int(bands.widths.min()), int(bands.widths.sum())
    while wide - narrow > 1:
        width = min((narrow + wide) // 2, 2 * narrow)
        if _is_resolved(mask_cl, Bands.of_width(width, bands.edges[0], bands.lmax)):
            wide = width
        else:
            narrow = width
    return wide
