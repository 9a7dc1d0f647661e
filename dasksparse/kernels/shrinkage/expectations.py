"""Exact expectations for Gaussian fields, and the error theorem (Le Gia et al. 2018, section 5)."""

import numpy as np

from dasksparse.kernels.shrinkage.shrink import modes, shifted, tail_sums


def expected(
    cl: np.ndarray, beta: np.ndarray, lam: np.ndarray, method: str = "group"
) -> dict[str, np.ndarray]:
    """Means over the ensemble, along (lam,) or (lam, ell).

    A_ℓ²/(2C_ℓ) is a gamma variate of shape k = ℓ + ½. With t = λβ_ℓ and x = t²/(2C_ℓ), a degree
    survives with probability Q(k, x) and has the squared error (2ℓ + 1) C_ℓ P(k + 1, x), plus
    what it loses when it survives.
    """
    from scipy.special import gammainc, gammaincc

    count = modes(cl.size)
    k, t = count / 2, lam[:, None] * beta
    with np.errstate(over="ignore"):
        x = np.divide(t, np.sqrt(2 * cl), out=np.full(t.shape, np.inf), where=cl > 0) ** 2
    survival = gammaincc(k, x)
    lost, overlap = _losses(cl, k, t, x, method)
    energy = count * cl * gammaincc(k + 1, x) - 2 * overlap + lost
    return {
        "survival": survival,
        "cl_regularized": np.maximum(energy, 0) / count,
        "discrepancy": np.sum(count * cl * gammainc(k + 1, x) + lost, -1),
        "sparsity": np.sum((1 - survival) * count, -1) / cl.size**2,
        "degrees_kept": survival.sum(-1),
    }


def _losses(
    cl: np.ndarray, k: np.ndarray, t: np.ndarray, x: np.ndarray, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """The means of s² and of s A_ℓ, where s is what a survivor loses, and 0 for any other."""
    from scipy.special import gammaincc, poch

    if method == "hard":
        return np.zeros(x.shape), np.zeros(x.shape)
    capped = t * (t * gammaincc(k, x))
    if method == "group":  # s = t
        return capped, t * np.sqrt(2 * cl) * poch(k, 0.5) * gammaincc(k + 0.5, x)
    return t * (t * _inverse_moment(k, x)), capped  # s = t²/A_ℓ


def _inverse_moment(k: np.ndarray, x: np.ndarray) -> np.ndarray:
    """x Γ(k − 1, x)/Γ(k). SciPy has no Γ(−½, x), so the monopole goes by the recurrence."""
    from scipy.special import gammaincc

    x = np.where(np.isinf(x), 0, x)  # The limit is 0 at both ends.
    tail = x * gammaincc(abs(k - 1), x)
    tail[:, 0] -= np.sqrt(x[:, 0] / np.pi) * np.exp(-x[:, 0])
    return np.maximum(tail / (k - 1), 0)


def theorem(power: np.ndarray, beta: np.ndarray, epsilon: float) -> tuple[int, float]:
    """The first ℓ* with Σ_{ℓ>ℓ*} E[A_ℓ²] ≤ ε²/4, and the bound on λ."""
    ell_star = int(np.argmax(shifted(tail_sums(power)) <= epsilon**2 / 4))
    return ell_star, float(epsilon / (2 * np.linalg.norm(beta[: ell_star + 1])))


def largest_lam(cl: np.ndarray, beta: np.ndarray, epsilon: float, method: str = "group") -> float:
    """The λ at which the expected discrepancy is ε²: infinite if a zero field is that close."""
    from scipy.optimize import brentq

    power = modes(cl.size) * cl
    low = theorem(power, beta, epsilon)[1]
    high = 100 * np.max(np.sqrt(power) / beta)

    def excess(log_lam: float) -> float:
        return expected(cl, beta, np.exp([log_lam]), method)["discrepancy"][0] / epsilon**2 - 1

    if power.sum() <= epsilon**2 or excess(np.log(high)) <= 0:
        return np.inf
    return float(np.exp(brentq(excess, np.log(low), np.log(high), xtol=1e-13)))
