"""The block of A for the lowest degrees, as a dense matrix.

On a ring, a mode of order m is Re(P e^{imφ}). So the sum over the ring of W times two modes is
½ Re(P P′ W_{m+m′} + P P′* W_{m−m′}), with W_k = Σ W e^{ikφ}, and no mode needs a whole transform.
"""

import itertools

import numpy as np

from dasksparse.kernels.posterior import modes
from dasksparse.kernels.posterior.system import Model, System
from dasksparse.kernels.transforms import healpix, sht


def block(system: System, own: slice, lmax: int, threads: int) -> np.ndarray:
    """Return A among the modes (field, index) of the fields `own`, up to this degree."""
    model, count, length = system.model, own.stop - own.start, modes.length(lmax)
    absorbed = system.absorbed[:, own, :length].reshape(-1, count * length)
    matrix = -absorbed.T @ absorbed
    matrix[np.diag_indices_from(matrix)] += 1
    for group in model.groups:
        if (response := model.response[: lmax + 1, group, own]).any():
            _add_pixels(matrix, model, response, system.weights[group], threads)
    return matrix


def _add_pixels(
    matrix: np.ndarray, model: Model, response: np.ndarray, weights: np.ndarray, threads: int
) -> None:
    """Add Gᵀ W G of one scalar map, or of Q and U."""
    rings, lmax = healpix.rings(model.nside), len(response) - 1
    profiles = _profiles(response, rings.theta, threads)
    sums = sht.pixels_to_leg(weights, rings, 2 * lmax, threads).reshape(-1, 2 * lmax + 1).T.conj()
    places = [_places(m, lmax, response.shape[2]) for m in range(lmax + 1)]
    for low, high in itertools.combinations_with_replacement(range(lmax + 1), 2):
        plus = (profiles[high] * sums[high + low]) @ profiles[low].T
        minus = (profiles[high] * sums[high - low]) @ profiles[low].T.conj()
        # The mode of an imaginary part has the profile i P.
        part = np.block(
            [
                [(plus + minus).real, (minus - plus).imag],
                [-(plus + minus).imag, (minus - plus).real],
            ]
        )
        rows, columns = places[high], places[low]
        part = part[: rows.size, : columns.size] / 2
        matrix[np.ix_(rows, columns)] += part
        if low != high:
            matrix[np.ix_(columns, rows)] += part.T


def _profiles(response: np.ndarray, theta: np.ndarray, threads: int) -> list[np.ndarray]:
    """Return for each order the P of its modes, as (field and ell, component and ring)."""
    size, components, fields = response.shape
    shapes = [(fields, size - m, components * theta.size) for m in range(size)]
    profiles = [np.zeros(shape, np.complex128) for shape in shapes]
    for field, ell in np.argwhere(response.any(1).T).tolist():
        alm = np.zeros((components, ell + 1, ell + 1), np.complex128)
        alm[:, :, ell] = response[ell, :, field, None]
        leg = sht.block_to_leg(alm, theta, sht.Orders(0, ell + 1, ell), threads)
        for m in range(ell + 1):
            profiles[m][field, ell - m] = leg[..., m].ravel() * np.sqrt(2 if m else 1)
    return [each.reshape(-1, each.shape[-1]) for each in profiles]


def _places(m: int, lmax: int, fields: int) -> np.ndarray:
    """Return the rows of an order's real parts, and then those of its imaginary parts, if any."""
    ell = np.arange(m, lmax + 1)
    real = np.ravel(np.arange(fields)[:, None] * modes.length(lmax) + ell * (ell + 1) + 2 * m)
    return np.concatenate([real, real + 1]) if m else real
