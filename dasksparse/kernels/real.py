"""Coefficients in the real orthonormal basis, in one flat run.

Degree ℓ starts at index ℓ(ℓ + 1) and holds a_ℓ0 and a zero, then √2 Re a_ℓm and √2 Im a_ℓm for each
m > 0. A run may begin at a later degree, `first`.
"""

import math

import numpy as np


def edges(values: np.ndarray, first: int = 0) -> np.ndarray:
    """Where each degree of the run starts, and then its length."""
    offset = first * (first + 1)
    ell = np.arange(first, math.isqrt(values.shape[-1] + offset) + 1)
    return ell * (ell + 1) - offset


def power(values: np.ndarray, first: int = 0) -> np.ndarray:
    """A_ℓ² for each degree of the run."""
    return np.add.reduceat(values * values, edges(values, first)[:-1], axis=-1)


def scale(values: np.ndarray, factor: np.ndarray, first: int = 0) -> np.ndarray:
    """Multiply each degree by its factor."""
    spread = np.repeat(factor, np.diff(edges(values, first)), axis=-1)
    return np.multiply(values, spread, out=spread)


def degrees_and_orders(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """ℓ and m at each index."""
    ell, m = np.tril_indices(lmax + 1)
    return np.repeat(ell, 2), np.repeat(m, 2)


def to_complex(
    values: np.ndarray,
    first: int = 0,
    factor: np.ndarray | None = None,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """The run as (…, ell, m), with each degree times its factor. `out` must start as zeros."""
    starts = edges(values, first)
    count = starts.size - 1
    factor = np.ones((*values.shape[:-1], count)) if factor is None else factor
    if out is None:
        out = np.zeros((*values.shape[:-1], count, first + count), np.complex128)
    lower = np.broadcast_to(np.tri(count, out.shape[-1], first, dtype=bool), out.shape)
    out[lower] = scale(values, factor * np.sqrt(0.5), first).view(np.complex128).ravel()
    out[..., 0] = values[..., starts[:-1]] * factor
    return out


def from_complex(alm: np.ndarray) -> np.ndarray:
    """(…, ell, m) as a run from ℓ = 0."""
    rows = [alm[..., ell, : ell + 1] for ell in range(alm.shape[-1])]
    values = np.ascontiguousarray(np.concatenate(rows, -1), np.complex128).view(np.float64)
    values *= np.sqrt(2)
    starts = edges(values)[:-1]
    values[..., starts], values[..., starts + 1] = alm[..., 0].real, 0
    return values
