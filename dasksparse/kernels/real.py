"""Coefficients in the real orthonormal basis, in one flat run.

Degree ℓ starts at index ℓ² and holds a_ℓ0, then √2 Re a_ℓm and √2 Im a_ℓm for each m > 0. A run may
begin at a later degree, `first`.
"""

import math

import numpy as np


def _edges(values: np.ndarray, first: int) -> np.ndarray:
    return np.arange(first, math.isqrt(values.shape[-1] + first**2) + 1) ** 2 - first**2


def power(values: np.ndarray, first: int = 0) -> np.ndarray:
    """A_ℓ² for each degree of the run."""
    return np.add.reduceat(values * values, _edges(values, first)[:-1], axis=-1)


def scale(values: np.ndarray, factor: np.ndarray, first: int = 0) -> np.ndarray:
    """Multiply each degree by its factor."""
    spread = np.repeat(factor, np.diff(_edges(values, first)), axis=-1)
    return np.multiply(values, spread, out=spread)


def degrees_and_orders(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """ℓ and m at each index."""
    ell = np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)
    return ell, (np.arange(ell.size) - ell**2 + 1) // 2


def to_complex(
    values: np.ndarray,
    first: int = 0,
    factor: np.ndarray | None = None,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """The run as (…, ell, m), with each degree times its factor. `out` must start as zeros."""
    edges = _edges(values, first)
    count = edges.size - 1
    factor = np.ones(count) if factor is None else factor
    if out is None:
        out = np.zeros((*values.shape[:-1], count, first + count), np.complex128)
    parts, halved = out.view(np.float64), factor[..., None] * np.sqrt(0.5)
    parts[..., 0] = values[..., edges[:-1]] * factor
    for row, (start, stop) in enumerate(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)):
        target = parts[..., row, 2 : stop - start + 1]
        np.multiply(values[..., start + 1 : stop], halved[..., row, :], out=target)
    return out


def from_complex(alm: np.ndarray) -> np.ndarray:
    """(…, ell, m) as a run from ℓ = 0."""
    size = alm.shape[-1]
    parts = np.ascontiguousarray(alm, np.complex128).view(np.float64)
    values = np.empty((*alm.shape[:-2], size**2))
    values[..., np.arange(size) ** 2] = parts[..., 0]
    for ell in range(1, size):
        target = values[..., ell**2 + 1 : (ell + 1) ** 2]
        np.multiply(parts[..., ell, 2 : 2 * ell + 2], np.sqrt(2), out=target)
    return values
