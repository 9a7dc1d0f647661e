"""Statistics of the CMB's large-angle anomalies, for a batch of skies along the last axis.

docs/anomalies.md defines them. The fifth, the dipole of the local variance, is in `discs`.
"""

import math
from functools import cache
from typing import NamedTuple

import ducc0
import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.polynomial.polynomial import polymul, polypow, polyval

from dasksparse.errors import DasksparseError, warn
from dasksparse.kernels.threads import one_blas_thread
from dasksparse.kernels.transforms import batches, fields, healpix
from dasksparse.kernels.transforms.quadrature import Stopping

PARITY_LMAX = 27
COARSE_NSIDE = 16
COARSE_LMAX = 47
COARSE_FWHM = 640  # arcminutes
# The angles of the correlation function that a study keeps, in degrees.
ANGLES = np.arange(0.0, 181.0)
# Longitude and latitude of the north ecliptic pole of J2000, in degrees.
ECLIPTIC_POLE = {
    "galactic": (96.38398, 29.81144),
    "equatorial": (270.0, 66.56071),
    "ecliptic": (0.0, 90.0),
}
# A multipole vector along the z axis is a root at infinity. So the roots are found in w, where
# z = (b + a w)/(a* − b* w) is a turn of the sphere that no symmetry of a map singles out.
_TURN = np.array([[0.35 - 0.52j, 0.71 + 0.29j], [0.71 - 0.29j, -0.35 - 0.52j]])
_LEAST_SMOOTHED_WEIGHT = 0.9
# A mask that leaves a smaller share of the northern pixels gets a warning.
_FEW_CELLS = 0.15
# At an angle where the mask leaves a smaller share of its pairs, C(θ) is 0/0.
_FEWEST_PAIRS = 0.01


def without_multipoles(maps: np.ndarray, weights: np.ndarray, terms: int) -> np.ndarray:
    """RING maps (…, pixel), less their weighted fit by the first `terms` of 1, x, y and z."""
    if not terms:
        return maps
    vectors = healpix.unit_vectors(math.isqrt(weights.size // 12), "RING", 0, weights.size)
    basis = np.vstack([np.ones(weights.size), vectors.T])[:terms]
    with one_blas_thread():
        weighted = basis * weights
        return maps - maps @ weighted.T @ np.linalg.pinv(weighted @ basis.T) @ basis


class TwoPoint:
    """C(θ) = Σ Ã_ℓ² P_ℓ(cos θ) / Σ A_ℓ²(w) P_ℓ(cos θ), and the statistics that it gives.

    Each is a matrix times Ã_ℓ², the power (ell, sky) of the masked skies.
    """

    def __init__(self, mask_power: np.ndarray) -> None:
        self._mask_power = mask_power

    def at(self, cosines: np.ndarray) -> np.ndarray:
        """The matrix for C(θ) at these angles. It is NaN where the mask leaves no pairs."""
        legendre = legvander(cosines, self._mask_power.size - 1)
        pairs = legendre @ self._mask_power
        pairs[pairs < _FEWEST_PAIRS * self._mask_power.sum()] = np.nan
        return np.divide(legendre, pairs[:, None], out=legendre)

    def s_half(self) -> np.ndarray:
        """The matrix M with S½ = ‖M Ã²‖²."""
        _, weights, matrix = self._on_nodes("s_half", 0.5)
        return np.multiply(matrix, np.sqrt(weights)[:, None], out=matrix)

    def parity(self, beam: np.ndarray) -> np.ndarray:
        """The matrix for the mean D_ℓ of the even degrees, and of the odd."""
        cosines, weights, matrix = self._on_nodes("parity", 1.0)
        ell = np.arange(2, PARITY_LMAX + 1)
        spectrum = 2 * np.pi * (legvander(cosines, PARITY_LMAX)[:, ell].T * weights) @ matrix
        dl = spectrum * (ell * (ell + 1) / (2 * np.pi) / beam[ell] ** 2)[:, None]
        return np.stack([dl[0::2].mean(0), dl[1::2].mean(0)])

    def _on_nodes(self, name: str, top: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gauss's nodes and weights for cos θ from −1 to `top`, and the matrix for C(θ) there."""
        count, half = self._mask_power.size, (top + 1) / 2
        cosines = half * (np.cos(ducc0.misc.GL_thetas(count)) + 1) - 1
        matrix = self.at(cosines)
        if (empty := np.isnan(matrix[:, 0])).any():
            angle = np.degrees(np.arccos(cosines[empty][0]))
            raise DasksparseError(
                f"{name} needs the correlation function at {angle:.0f}°, but the mask leaves "
                "almost no pairs of pixels so far apart. Leave it out of the statistics, or use a "
                "mask that shows more of the sky."
            )
        return cosines, half * ducc0.misc.GL_weights(count, 1) / (2 * np.pi), matrix


def multipole_vectors(alm: np.ndarray) -> np.ndarray:
    """The ℓ vectors of one degree and their antipodes, (sky, 2ℓ, 3), from a_ℓm as (sky, m ≥ 0).

    They are the roots of Σ_m √binom(2ℓ, ℓ + m) a_ℓm z^(ℓ + m), projected stereographically.
    """
    ell = alm.shape[1] - 1
    negative = alm[:, :0:-1].conj() * (-1.0) ** np.arange(ell, 0, -1)
    terms = np.hstack([negative, alm]) @ _turning(ell)
    companion = np.tile(np.eye(2 * ell, k=-1, dtype=complex), (len(alm), 1, 1))
    companion[:, 0] = -terms[:, -2::-1] / np.where(terms[:, -1:], terms[:, -1:], 1)
    roots = np.linalg.eigvals(companion)
    above, below = (polyval(roots, each) for each in _TURN)  # z = above/below
    plane, north, south = 2 * above * below.conj(), abs(above) ** 2, abs(below) ** 2
    return np.stack([plane.real, plane.imag, north - south], -1) / (north + south)[..., None]


@cache
def _turning(ell: int) -> np.ndarray:
    """The matrix from a_ℓm, for m = −ℓ…ℓ, to the terms of the polynomial in w."""
    above, below = _TURN
    products = [polymul(polypow(above, k), polypow(below, 2 * ell - k)) for k in range(2 * ell + 1)]
    return np.array([math.comb(2 * ell, k) ** 0.5 * each for k, each in enumerate(products)])


def alignment(alm: np.ndarray) -> np.ndarray:
    """The mean |q·o| of the quadrupole's area vector and the octopole's three."""
    quadrupole, octopole = _area_vectors(alm[:, 2, :3]), _area_vectors(alm[:, 3, :4])
    return np.abs(quadrupole @ octopole.mT).sum((1, 2)) / (4 * 4 * 3)


def _area_vectors(alm: np.ndarray) -> np.ndarray:
    """Each cross product of two vectors four times, up to sign, and zeros from the antipodes."""
    vectors = multipole_vectors(alm)
    first, second = np.triu_indices(vectors.shape[1], 1)
    return np.cross(vectors[:, first], vectors[:, second])


class Northern(NamedTuple):
    """The variance of the smoothed sky north of the ecliptic."""

    filter: np.ndarray  # (ell, 1): from the map's beam to the coarse one
    cells: np.ndarray  # the coarse pixels that count

    @classmethod
    def behind(
        cls, weights: np.ndarray, nside: int, beam: np.ndarray, coarse: np.ndarray, frame: str
    ) -> "Northern":
        """`beam` is the map's transfer function, and `coarse` the one that it is brought to."""
        mask = fields.analyze([weights[None]], nside, COARSE_LMAX, Stopping(3), 1)[0]
        smoothed = fields.synthesize([[mask * coarse[:, None]]], COARSE_NSIDE, 1)[0]
        longitude, latitude = np.radians(ECLIPTIC_POLE[frame])
        pole = ducc0.healpix.ang2vec(np.array([np.pi / 2 - latitude, longitude]))
        height = healpix.unit_vectors(COARSE_NSIDE, "RING", 0, smoothed.size) @ pole
        cells = np.flatnonzero((height > 1e-9) & (smoothed > _LEAST_SMOOTHED_WEIGHT))
        if cells.size < 2:
            raise DasksparseError(
                "northern_variance measures the sky north of the ecliptic where the smoothed mask "
                f"exceeds {_LEAST_SMOOTHED_WEIGHT}, and this mask leaves none. Leave it out of the "
                "statistics."
            )
        if cells.size < _FEW_CELLS * smoothed.size / 2:
            warn(
                f"northern_variance rests on {cells.size} of the {smoothed.size // 2} northern "
                f"pixels, where the smoothed mask exceeds {_LEAST_SMOOTHED_WEIGHT}, and so can "
                "show little. A mask with fewer small holes leaves more."
            )
        ell = np.arange(COARSE_LMAX + 1)
        return cls((coarse / beam[ell])[:, None], cells)

    def variance(self, alm: np.ndarray) -> np.ndarray:
        """From the coefficients (sky, ell, m) of the unmasked skies."""
        low = slice(COARSE_LMAX + 1)
        maps = batches.synthesize(alm[:, None, low, low] * self.filter, COARSE_NSIDE, single=True)
        return maps[:, 0, self.cells].var(1)
