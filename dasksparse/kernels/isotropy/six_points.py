"""A test of strong isotropy that assumes nothing else about the field's law.

Each realization is divided by its own rms, which no rotation changes, and is evaluated at six
points and at their images under four half-turns. A half-turn swaps the two sets, so for an
isotropic field the difference of any statistic between them is symmetric about zero, Gaussian
field or not. The test takes the largest of the self-normalised mean differences.

The same pass over the realizations feeds the whole-sky test of `rayleigh`.
"""

import itertools
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from dasksparse.kernels.isotropy import rayleigh
from dasksparse.kernels.shrinkage import shrink
from dasksparse.kernels.shrinkage.methods import ISOTROPIC
from dasksparse.kernels.threads import one_blas_thread
from dasksparse.kernels.transforms import fields, real
from dasksparse.kernels.transforms.tiles import soft_threshold

# Longitude and latitude in degrees: the pole, a close pair beside it, the equator, and in between.
_POINTS = np.array([(0, 90), (40, 78), (55, 72), (0, 0), (113, 4), (231, -43)])
# The first half-turn swaps the pole with a point on the equator, and the second is about the pole.
_AXES = np.array([(0, 45), (0, 90), (71, 19), (158, -62)])
_PAIRS = np.array(list(itertools.combinations(range(len(_POINTS)), 2))).T

ROTATIONS = [f"half-turn about ({lon}°, {lat}°)" for lon, lat in _AXES]
STATISTICS = [
    *(
        form.format(i)
        for form in ("T{}", "|T{}|", "T{}²", "T{}³", "T{}⁴")
        for i in range(len(_POINTS))
    ),
    *(f"T{i}·T{j}" for i, j in _PAIRS.T),
]
LATITUDES = np.arange(-90.0, 91.0, 15.0)
_LONGITUDES = np.array([17.0, 101.0, 199.0, 293.0])
# Up to this degree, one matrix product evaluates a whole batch.
_MATRIX_LMAX = 128
_NULL_DRAWS = 20_000


def _vectors(lon: Any, lat: Any) -> np.ndarray:
    lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    xyz = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return np.stack(xyz, -1).reshape(-1, 3)


@cache
def _sites() -> tuple[np.ndarray, np.ndarray]:
    """θ and φ of the points, of their images under each half-turn, and of the latitude samples."""
    points = _vectors(*_POINTS.T)
    images = [2 * np.outer(points @ axis, axis) - points for axis in _vectors(*_AXES.T)]
    x, y, z = np.concatenate([points, *images, _vectors(_LONGITUDES, LATITUDES[:, None])]).T
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


@lru_cache(maxsize=2)
def _basis(lmax: int) -> np.ndarray:
    """The real harmonics at the sites, with shape (index, site)."""
    from scipy.special import sph_legendre_p_all

    theta, phi = _sites()
    legendre = sph_legendre_p_all(lmax, lmax, theta)[0][:, : lmax + 1]
    conjugates = legendre * np.exp(-1j * np.arange(lmax + 1)[:, None] * phi)
    return real.from_complex(np.moveaxis(conjugates, -1, 0)).T


def _at_sites(values: np.ndarray, lmax: int) -> np.ndarray:
    if lmax <= _MATRIX_LMAX:
        return values @ _basis(lmax)
    return np.concatenate(
        [fields.evaluate(real.to_complex(each), *_sites(), 1) for each in values[:, None]]
    )


def _regularized(values: np.ndarray, beta: np.ndarray, lam: float, method: str) -> np.ndarray:
    """Fields in the real basis after one of the methods, unscaled."""
    if method == "none":
        return values
    if method in ISOTROPIC:
        norms = np.sqrt(real.power(values))
        return real.scale(values, shrink.alpha(norms, beta, np.array(lam), method))
    ell, m = real.degrees_and_orders(beta.size - 1)
    if method == "l1-real":
        return soft_threshold(values, lam * beta[ell])
    pairs = values.view(np.complex128)  # √2 a_ℓm, but for m = 0
    threshold = lam * beta[ell[::2]] * np.where(m[::2] == 0, 1, np.sqrt(2))
    return soft_threshold(pairs, threshold).view(np.float64)


def _statistics(u: np.ndarray) -> np.ndarray:
    square = u * u
    products = u[..., _PAIRS[0]] * u[..., _PAIRS[1]]
    return np.concatenate([u, np.abs(u), square, square * u, square * square, products], -1)


def _sums(values: np.ndarray, lmax: int) -> dict[str, np.ndarray]:
    count, tested = len(values), len(_POINTS) * (1 + len(_AXES))
    sites = _at_sites(values, lmax)
    rms = np.sqrt(np.einsum("ij,ij->i", values, values) / (4 * np.pi))
    units = shrink.divide(sites[:, :tested], rms[:, None]).reshape(count, -1, len(_POINTS))
    statistics = _statistics(units)
    differences = (statistics[:, 1:] - statistics[:, :1]).reshape(count, -1)
    rings = sites[:, tested:].reshape(count, LATITUDES.size, -1)
    square = rings * rings
    moments = [each.sum((0, 2)) for each in (rings, square, square * rings, square * square)]
    return {
        "difference": differences.sum(0).reshape(len(_AXES), -1),
        "difference_moment": differences.T @ differences,
        "latitude_moments": np.stack(moments, -1) / _LONGITUDES.size,
        "squares": np.einsum("ij,ij->j", values, values),
    }


def batch_sums(
    blocks: Iterable[np.ndarray], beta: np.ndarray, lam: float, method: str, test_lmax: int
) -> dict[str, np.ndarray]:
    """Sums over fields, which come in blocks (realization, index) in the real basis."""
    lmax = beta.size - 1
    total: dict[str, Any] = {}
    with one_blas_thread():
        for values in blocks:
            skies = _regularized(values, beta, lam, method)
            sums = _sums(skies, lmax) | rayleigh.sums(skies, test_lmax)
            total = {name: total.get(name, 0) + each for name, each in sums.items()}
    ell, m = real.degrees_and_orders(lmax)
    squares = total.pop("squares")
    total["cl_regularized"] = np.bincount(ell, squares) / shrink.modes(lmax + 1)
    total["power_by_m"] = np.bincount(m, squares) / np.where(np.arange(lmax + 1) == 0, 1, 2)
    return total


def conclusions(means: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """Both tests and the descriptive statistics, from the means of what `batch_sums` adds up."""
    z, at_points = _test_at_points(means, count)
    sky = rayleigh.conclusions(means, count)
    both = rayleigh.least_of(min(at_points, float(sky["p_value_sky"])), 2)
    tests = {"p_value": np.array(both), "p_value_points": np.array(at_points), "z": z}
    return sky | tests | _profiles(means)


def _test_at_points(means: dict[str, np.ndarray], count: int) -> tuple[np.ndarray, float]:
    """Each mean difference in standard errors, and the p-value of the largest."""
    difference, moment = means["difference"], means["difference_moment"]
    spread = np.sqrt(np.diag(moment))
    # The statistics are of order 1. A point that a half-turn leaves in place differs by rounding.
    varies = spread > 1e-9
    z = np.sqrt(count) * shrink.divide(difference.ravel(), spread * varies)
    correlation = moment[np.ix_(varies, varies)] / np.outer(spread[varies], spread[varies])
    return z.reshape(difference.shape), _tail_of_largest(np.abs(z).max(), correlation)


def _profiles(means: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    first, second, third, fourth = means["latitude_moments"].T
    variance = second - first**2
    central = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
    return {
        "variance_by_m": _ratio(means["power_by_m"], shrink.tail_sums(means["cl_regularized"])),
        "variance_by_latitude": variance,
        "kurtosis_by_latitude": _ratio(central, variance**2),
    }


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.where(bottom > 0, shrink.divide(top, bottom), np.nan)


def _tail_of_largest(largest: float, correlation: np.ndarray) -> float:
    """P(max |Z| ≥ largest) for Gaussian Z with this correlation: simulated, or by Bonferroni."""
    from scipy.special import ndtr

    if not correlation.size:
        return 1.0
    with one_blas_thread():
        scales, axes = np.linalg.eigh(correlation)
        # The symmetric root does not depend on the signs that eigh happens to give the axes.
        root = (axes * np.sqrt(np.maximum(scales, 0))) @ axes.T
        generator = np.random.default_rng(0)
        draws = (
            generator.standard_normal((_NULL_DRAWS // 10, len(root))) @ root for _ in range(10)
        )
        beyond = sum(np.count_nonzero(np.abs(each).max(1) >= largest) for each in draws)
    return min((beyond + 1) / (_NULL_DRAWS + 1), 2 * len(root) * ndtr(-largest))
