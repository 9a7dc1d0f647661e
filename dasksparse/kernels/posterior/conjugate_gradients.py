"""Preconditioned conjugate gradients for a batch of skies, with a bound on each one's error.

A small residual r says little of the error e. But if no eigenvalue of M A is below λ, then
eᵀ A e ≤ φ rᵀ M r/λ, where φ ≤ 1 follows from the steps so far. This is the form of the Gauss–Radau
bound in Meurant & Tichý, Numer. Algorithms 82, 937 (2019). Our A has no eigenvalue below 1, so
also eᵀ A e ≤ rᵀ r. That is far looser, but needs no λ.
"""

from collections.abc import Callable

import numpy as np

from dasksparse.kernels.posterior.modes import inner

Operator = Callable[[np.ndarray], np.ndarray]

# The search for λ ends when eᵀ A e is surely this small. Every eigenvector starts with about 1.
_SEARCHED = 1e-3
# Lanczos' estimate of λ comes from above.
_SAFETY = 0.5


class Iteration:
    """The state of A x = b, from x = 0. Each sky has its own steps. It overwrites b."""

    def __init__(self, matrix: Operator, preconditioner: Operator, source: np.ndarray) -> None:
        self._matrix, self._preconditioner = matrix, preconditioner
        self.solution, self._residual = np.zeros_like(source), source
        self._direction = preconditioner(source)
        self.product = inner(source, self._direction)  # rᵀ M r
        self._phi = np.ones(len(source))

    def energy_bound(self, least_eigenvalue: float) -> np.ndarray:
        """Return the bound on eᵀ A e."""
        return np.minimum(self._phi * abs(self.product) / least_eigenvalue, self.loose_bound())

    def loose_bound(self) -> np.ndarray:
        """Return the bound on eᵀ A e that holds whatever the preconditioner is."""
        return inner(self._residual, self._residual)

    def advance(self, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take a step in the active skies, and return its α and β. The others stay for good."""
        image = self._matrix(self._direction)
        alpha = _ratio(self.product, inner(self._direction, image), active)
        for sky in np.flatnonzero(active):  # One at a time stays in the cache.
            self.solution[sky] += alpha[sky] * self._direction[sky]
            self._residual[sky] -= alpha[sky] * image[sky]
        del image
        smoothed = self._preconditioner(self._residual)
        product = inner(self._residual, smoothed)
        beta = _ratio(product, self.product, active)
        for sky in np.flatnonzero(active):
            self._direction[sky] *= beta[sky]
            self._direction[sky] += smoothed[sky]
        self.product = np.where(active, product, self.product)
        self._phi /= np.where(active, self._phi + beta, 1)
        return alpha, beta


def _ratio(above: np.ndarray, below: np.ndarray, active: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=active)


def least_eigenvalue(probe: Iteration, cap: int) -> float | None:
    """Return a lower bound on the eigenvalues of M A, or None if `cap` steps do not find one.

    probe: one sky whose source is random with covariance A, so that its solution holds every
    eigenvector alike. Its error cannot become small before the iteration has met the lowest of
    them, and its steps give Lanczos' tridiagonal matrix. rᵀ M r would not tell when that is, since
    it hardly sees an eigenvector that M hardly sees.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    steps = []
    for _ in range(cap):
        steps.append(np.ravel(probe.advance(np.array([True]))))
        if probe.loose_bound()[0] <= _SEARCHED:
            break
    else:
        return None
    alpha, beta = np.transpose(steps)
    diagonal = 1 / alpha + np.append(0, beta[:-1] / alpha[:-1])
    beside = np.sqrt(abs(beta[:-1])) / alpha[:-1]
    (least,) = eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
    return _SAFETY * float(least)
