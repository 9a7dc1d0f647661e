"""Correlated fields: a_i = Σ_j F_ij z_j, with independent white z_j and F Fᵀ = C for each degree.

F is lower triangular, so a field depends on those before it and not on those after.
"""

from collections.abc import Sequence

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.kernels.random_fields.draws import Directions, Gaussian
from dasksparse.kernels.shrinkage.shrink import divide

# How far a table's rounding may take a matrix of correlations from symmetric and semi-definite.
_SLACK = 1e-5
# A smaller share of a field's variance is rounding error.
_NEGLIGIBLE = 1e-14


def check(name: str, covariance: np.ndarray, fields: Sequence[object]) -> None:
    """Refuse (ell, field, field) unless each matrix is symmetric and positive semi-definite."""
    variances = np.einsum("lii->li", covariance)
    if (variances < 0).any():
        ell, i = np.argwhere(variances < 0)[0]
        raise _not_definite(name, ell, f"{fields[i]} has the variance {variances[ell, i]:g}")
    sizes = np.sqrt(variances)
    bound = sizes[:, :, None] * sizes[:, None, :]
    if (beyond := abs(covariance) > (1 + _SLACK) * bound).any():
        ell, i, j = np.argwhere(beyond)[0]
        raise _not_definite(
            name,
            ell,
            f"{fields[i]} × {fields[j]} is {covariance[ell, i, j]:g}, and their own spectra allow "
            f"at most {bound[ell, i, j]:g}",
        )
    if (uneven := abs(covariance - covariance.mT) > _SLACK * bound).any():
        ell, i, j = np.argwhere(uneven)[0]
        raise DasksparseError(
            f"{name} is not symmetric at ℓ = {ell}: {fields[i]} × {fields[j]} is "
            f"{covariance[ell, i, j]:g} one way and {covariance[ell, j, i]:g} the other. "
            "Fill both halves."
        )
    least = np.linalg.eigvalsh(divide(covariance, bound))[:, 0]
    if (negative := np.flatnonzero(least < -_SLACK * len(fields))).size:
        ell = negative[0]
        raise _not_definite(name, ell, f"its correlations have the eigenvalue {least[ell]:.3g}")


def _not_definite(name: str, ell: int, reason: str) -> DasksparseError:
    return DasksparseError(
        f"{name} is not positive semi-definite at ℓ = {ell}: {reason}. Correct that degree, or "
        "lower lmax."
    )


def factors(covariance: np.ndarray) -> np.ndarray:
    """F as (ell, field, field). It is Cholesky's, but stays accurate for a singular matrix.

    Any square root's rows are vectors with the right inner products. F holds their components
    along the axes that Gram and Schmidt make of them.
    """
    sizes = np.sqrt(np.einsum("lii->li", covariance))[..., None]
    values, vectors = np.linalg.eigh(divide(covariance, sizes * sizes.mT))
    root = vectors * np.sqrt(np.where(values > _NEGLIGIBLE * values[:, -1:], values, 0))[:, None]
    axes = np.zeros_like(root)
    for i in range(root.shape[1]):
        new = root[:, i : i + 1]
        for _ in range(2):  # The second pass removes the rounding errors of the first.
            new = new - new @ axes.mT @ axes
        share = np.sum(new**2, -1, keepdims=True)
        axes[:, i : i + 1] = divide(new, np.sqrt(share)) * (share > _NEGLIGIBLE)
    lower = np.tril(root @ axes.mT)
    return sizes * np.where(abs(lower) > _NEGLIGIBLE, lower, 0)


def rows(realizations: np.ndarray, mixing: np.ndarray, first: int, seed: int) -> np.ndarray:
    """Fields as (realization, field, ell, m), from degree `first` on and up to the diagonal.

    mixing: their rows of F for those degrees, as (field, ell, j).
    """
    stop = first + mixing.shape[1]
    alm = np.zeros((realizations.size, *mixing.shape[:2], stop), np.complex128)
    for j in np.flatnonzero(mixing.any((0, 1))).tolist():
        norms = Gaussian(np.ones(stop), seed, j).norms(realizations)[:, first:]
        Directions(seed, j).add_to(alm, realizations, norms[:, None] * mixing[..., j])
    return alm
