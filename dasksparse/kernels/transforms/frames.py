"""The rotations between healpy's frames, and the rotation of a map by interpolation."""

import numpy as np

from dasksparse.kernels.transforms import healpix

# ψ about z, θ about y and then φ about z, in radians.
Angles = tuple[float, float, float]

_LETTERS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
# Pixels at a time, so that their vectors and weights stay small.
_STRIDE = 2**16


def euler_angles(source: str, target: str) -> Angles:
    """Return the rotation that takes a field from one frame to another."""
    import healpy
    from scipy.spatial.transform import Rotation

    matrix = healpy.Rotator(coord=[_LETTERS[source], _LETTERS[target]]).mat
    psi, theta, phi = Rotation.from_matrix(matrix).as_euler("zyz").tolist()
    return psi, theta, phi


def interpolated(
    pixels: np.ndarray, cells: slice, nside: int, ordering: str, angles: Angles, spin: int
) -> np.ndarray:
    """Return these cells of the rotated maps (…, pixel), each from the four pixels around it.

    A cell is blank if one of the four is. A pair of spin s lies along the last axis but one.
    """
    from scipy.spatial.transform import Rotation

    matrix = Rotation.from_euler("zyz", angles).as_matrix()
    out = np.empty((*pixels.shape[:-1], cells.stop - cells.start))
    for start in range(cells.start, cells.stop, _STRIDE):
        stop = min(start + _STRIDE, cells.stop)
        origins = healpix.unit_vectors(nside, ordering, start, stop) @ matrix
        values = _bilinear(pixels, origins, nside, ordering)
        if spin:
            turn = np.exp(-1j * spin * _bearing(origins, matrix[2]))
            pair = (values[..., 0, :] + 1j * values[..., 1, :]) * turn
            values = np.stack([pair.real, pair.imag], -2)
        out[..., start - cells.start : stop - cells.start] = values
    return out


def _bilinear(pixels: np.ndarray, points: np.ndarray, nside: int, ordering: str) -> np.ndarray:
    import healpy

    nested = ordering == "NESTED"
    places, weights = healpy.get_interp_weights(nside, *healpy.vec2ang(points), nest=nested)
    around = pixels[..., places]
    around = np.where(healpix.is_blank(around), np.float64(np.nan), around)
    # The weights add up to 1 only within rounding, and a mask must keep its exact ones.
    return np.clip(np.sum(around * weights, -2), around.min(-2), around.max(-2))


def _bearing(points: np.ndarray, pole: np.ndarray) -> np.ndarray:
    """Return the angle from θ̂ towards φ̂ of the direction that leads away from another pole."""
    x, y, z = points.T
    return np.arctan2(y * pole[0] - x * pole[1], pole[2] - z * (points @ pole))
