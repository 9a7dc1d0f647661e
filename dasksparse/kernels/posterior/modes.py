"""Batches of modes (sky, field, index), in the real orthonormal basis of `transforms.real`.

A matrix for each degree, as (ell, out, in), mixes their fields. If there are fewer matrices than
degrees, the higher degrees are left out.
"""

from functools import lru_cache

import numpy as np

from dasksparse.kernels.transforms import batches


def length(lmax: int) -> int:
    """Return the number of indices up to this degree."""
    return (lmax + 1) * (lmax + 2)


def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of each sky."""
    return np.vecdot(first.reshape(len(first), -1), second.reshape(len(second), -1))


def along(rows: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Return Rᵀ R x for each sky x, where a row of R runs over its fields and indices."""
    return (modes.reshape(len(modes), -1) @ rows.T @ rows).reshape(modes.shape)


def mixed(matrices: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Return the modes with each degree multiplied by its matrix."""
    spread = np.repeat(matrices.transpose(1, 2, 0), 2 * np.arange(1, len(matrices) + 1), -1)
    return np.einsum("abi,sbi->sai", spread, modes[..., : spread.shape[-1]], order="C")


def to_alm(matrices: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Return the mixed modes as complex coefficients (sky, out, ell, m)."""
    size, values = len(matrices), mixed(matrices * np.sqrt(0.5), modes).view(np.complex128)
    alm = np.zeros((*values.shape[:2], size, size), np.complex128)
    for square, row in zip(
        alm.reshape(-1, size**2), values.reshape(-1, values.shape[-1]), strict=True
    ):
        square[_triangle(size)] = row
    alm[..., 0] = np.sqrt(2) * alm[..., 0].real
    return alm


def to_maps(
    matrices: np.ndarray, modes: np.ndarray, nside: int, threads: int, single: bool = False
) -> np.ndarray:
    """Return the RING maps of the mixed modes: one scalar, or Q and U from E and B."""
    return batches.synthesize(to_alm(matrices, modes), nside, single=single, threads=threads)


def from_maps(
    matrices: np.ndarray, maps: np.ndarray, nside: int, threads: int, single: bool = False
) -> np.ndarray:
    """Return the transpose of `to_maps` of these maps, times the area of a pixel."""
    size = len(matrices)
    alm = batches.analyze(maps, nside, size - 1, single=single, threads=threads)
    alm[..., 0] = np.sqrt(0.5) * alm[..., 0].real
    values = alm.reshape(*alm.shape[:2], -1).take(_triangle(size), -1, mode="clip")
    return mixed(matrices.mT * np.sqrt(2), values.view(np.float64))


@lru_cache(maxsize=8)
def _triangle(size: int) -> np.ndarray:
    """Return the places with m ≤ ℓ in a flattened square."""
    return np.flatnonzero(np.tri(size, dtype=bool))
