"""The HEALPix pixel window, from the shapes of the pixels.

w_ℓ² is the mean of P_ℓ(cos θ) over pairs of points that share a pixel. With s = sin²(θ/2),

    P_ℓ = Σ_k (−1)^k (ℓ + k)! / ((ℓ − k)! k!²) s^k,

so a few moments of s give every degree.
"""

from functools import cache

import numpy as np

# Finer grids have pixels of the same shapes, so their moments follow by scaling.
_FINEST = 48
_NODES = 5  # of Gauss's rule, along each side of a pixel
_TERMS = 24  # of the series: ample for ℓ ≤ 4·nside


def pixel_window(nside: int, lmax: int) -> np.ndarray:
    """w_ℓ for ℓ = 0…lmax, where lmax is at most 4·nside."""
    ell = np.arange(lmax + 1.0)
    term, total = np.ones(lmax + 1), np.zeros(lmax + 1)
    for k, moment in enumerate(_moments(min(nside, _FINEST))):
        total += term * moment
        term *= -(ell - k) * (ell + k + 1) / ((k + 1) * nside) ** 2
    return np.sqrt(total)


@cache
def _moments(nside: int) -> np.ndarray:
    """The mean of (s·nside²)^k over pairs of points in one pixel, for each k."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    along = (np.arange(nside)[:, None] + (nodes + 1) / 2) / nside
    x, y = np.broadcast_arrays(along[:, None, :, None], along[None, :, None, :])
    area = np.outer(weights, weights).ravel() / 4
    first, second = np.triu_indices(area.size, 1)
    moments = np.zeros(_TERMS)
    for polar, share in ((True, 8 / 12), (False, 4 / 12)):
        points = _on_face(x, y, polar).reshape(3, nside**2, area.size)
        s = np.sum((points[..., first] - points[..., second]) ** 2, 0) * nside**2 / 4
        power = np.tile(2 * area[first] * area[second], (nside**2, 1))
        for k in range(1, _TERMS):
            power *= s
            moments[k] += share * power.sum() / nside**2
    moments[0] = 1
    return moments


def _on_face(x: np.ndarray, y: np.ndarray, polar: bool) -> np.ndarray:
    """Unit vectors (3, …) at the equal-area coordinates 0 < x, y < 1 of a base pixel."""
    depth = (2 if polar else 3) - x - y  # 0 at the pole, 1 at the edge of the cap, 2 at the equator
    z = np.where(depth < 1, 1 - depth**2 / 3, (2 - depth) * 2 / 3)
    phi = np.pi / 4 * (x - y) / np.minimum(depth, 1)
    radius = np.sqrt(1 - z**2)
    return np.stack([radius * np.cos(phi), radius * np.sin(phi), z])
