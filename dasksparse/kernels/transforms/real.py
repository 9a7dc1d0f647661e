"""Coefficients in the real orthonormal basis, in one flat run.

Degree ℓ starts at index ℓ(ℓ + 1) and holds a_ℓ0 and a zero, then √2 Re a_ℓm and √2 Im a_ℓm for each
m > 0.
"""

import math

import numpy as np


def edges(values: np.ndarray) -> np.ndarray:
    """Where each degree of the run starts, and then its length."""
    ell = np.arange(math.isqrt(values.shape[-1]) + 1)
    return ell * (ell + 1)


def power(values: np.ndarray) -> np.ndarray:
    """A_ℓ² for each degree."""
    return np.add.reduceat(values * values, edges(values)[:-1], axis=-1)


def scale(values: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Multiply each degree by its factor."""
    spread = np.repeat(factor, np.diff(edges(values)), axis=-1)
    return np.multiply(values, spread, out=spread)


def degrees_and_orders(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """ℓ and m at each index."""
    ell, m = np.tril_indices(lmax + 1)
    return np.repeat(ell, 2), np.repeat(m, 2)


def to_complex(values: np.ndarray) -> np.ndarray:
    """The run as (…, ell, m)."""
    starts = edges(values)[:-1]
    alm = np.zeros((*values.shape[:-1], starts.size, starts.size), np.complex128)
    alm[(..., *np.tril_indices(starts.size))] = (values * np.sqrt(0.5)).view(np.complex128)
    alm[..., 0] = values[..., starts]
    return alm


def from_complex(alm: np.ndarray) -> np.ndarray:
    """(…, ell, m) as a run."""
    rows = [alm[..., ell, : ell + 1] for ell in range(alm.shape[-1])]
    values = np.ascontiguousarray(np.concatenate(rows, -1), np.complex128).view(np.float64)
    values *= np.sqrt(2)
    starts = edges(values)[:-1]
    values[..., starts], values[..., starts + 1] = alm[..., 0].real, 0
    return values
