"""The λ that meets a target, exactly, by sorting (Le Gia et al. 2018, appendix).

Each rule takes norms and weights (…, ell) and a target (…), and gives λ (…).
"""

import numpy as np

from dasksparse.kernels.shrink import divide, modes, shifted, tail_sums


class _Knots:
    """λ = 0 and the sorted ratios A_ℓ/β_ℓ. From one knot to the next the same degrees survive."""

    def __init__(self, norms: np.ndarray, beta: np.ndarray, lead: tuple[int, ...]) -> None:
        self.shape = np.broadcast_shapes(norms.shape, beta.shape, (*lead, 1))
        ratio = np.broadcast_to(norms / beta, self.shape)
        self.order = np.argsort(ratio, -1)
        self.lam = self.sorted(ratio)
        self.next = np.maximum(shifted(self.lam), self.lam)
        self.dropped = np.cumsum(self.sorted(norms**2), -1)
        self.weight = self.over_survivors(beta**2)

    def sorted(self, values: np.ndarray) -> np.ndarray:
        """The value of the degree that dies at each knot."""
        values = np.take_along_axis(np.broadcast_to(values, self.shape), self.order, -1)
        return np.concatenate([np.zeros((*self.shape[:-1], 1)), values], -1)

    def over_survivors(self, values: np.ndarray) -> np.ndarray:
        return shifted(tail_sums(self.sorted(values)))

    def clip(self, lam: np.ndarray) -> np.ndarray:
        return np.clip(lam, self.lam, self.next)


def _at(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, np.asarray(index)[..., None], -1)[..., 0]


def as_given(norms: np.ndarray, beta: np.ndarray, lam: np.ndarray) -> np.ndarray:
    return lam


def for_sigma(norms: np.ndarray, beta: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The smallest hybrid norm with ‖a^r − a^o‖₂ ≤ σ."""
    knots = _Knots(norms, beta, sigma.shape)
    bound = np.minimum(sigma[..., None], 2 * np.sqrt(knots.dropped[..., -1:])) ** 2
    discrepancy = knots.dropped + knots.lam**2 * knots.weight
    # The slack lets σ = ‖a^o‖₂ give exact zeros, however that norm was rounded.
    index = np.sum(discrepancy <= bound * (1 + 1e-14), -1) - 1
    lam = np.sqrt(divide(np.maximum(bound - knots.dropped, 0), knots.weight))
    return _at(knots.clip(lam), index)


def for_kappa(norms: np.ndarray, beta: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """The smallest discrepancy with ‖a^r‖₁,₂ ≤ κ."""
    knots = _Knots(norms, beta, kappa.shape)
    hybrid_norm = tail_sums(knots.weight * (knots.next - knots.lam))
    index = np.maximum(np.sum(hybrid_norm > kappa[..., None], -1) - 1, 0)
    spare = np.minimum(kappa[..., None], hybrid_norm) - shifted(hybrid_norm)
    lam = _at(knots.clip(knots.next - divide(spare, knots.weight)), index)
    return np.where(kappa >= hybrid_norm[..., 0], 0.0, lam)


def for_sparsity(norms: np.ndarray, beta: np.ndarray, sparsity: np.ndarray) -> np.ndarray:
    """The smallest λ that zeroes at least this fraction of the coefficients."""
    knots, size = _Knots(norms, beta, sparsity.shape), norms.shape[-1]
    reached = np.cumsum(knots.sorted(modes(size)), -1) / size**2
    return _at(knots.lam, np.sum(reached < sparsity[..., None], -1))


def for_degrees(norms: np.ndarray, beta: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The smallest λ that keeps at most this many degrees."""
    knots = _Knots(norms, beta, degrees.shape)
    index = np.maximum(norms.shape[-1] - degrees, 0).astype(int)
    return _at(knots.lam, np.broadcast_to(index, knots.shape[:-1]))


def risk(norms: np.ndarray, beta: np.ndarray, noise: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """Stein's unbiased estimate of ‖a^r − a^signal‖₂² under Gaussian noise of spectrum N_ℓ.

    Degree ℓ has d = 2ℓ + 1 real coefficients. With t = λβ_ℓ it adds min(A_ℓ, t)² − d N_ℓ and,
    if it survives, 2 N_ℓ (d − (d − 1) t/A_ℓ). A degree that is exactly zero, such as the dipole
    of E, holds no noise and adds nothing.
    """
    ratio, count, noise = norms / beta, modes(norms.shape[-1]), noise * (norms > 0)
    capped = np.minimum(ratio, np.asarray(lam)[..., None])
    freedom = (ratio > capped) * (count - (count - 1) * divide(capped, ratio))
    return np.sum((beta * capped) ** 2 + noise * (2 * freedom - count), -1)


def for_noise(norms: np.ndarray, beta: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The λ that minimises `risk`, which is a parabola between knots and steps down at each."""
    knots, count = _Knots(norms, beta, noise.shape[:-1]), modes(norms.shape[-1])
    slope = knots.over_survivors(divide(noise * (count - 1) * beta, norms))
    lam = knots.clip(divide(slope, knots.weight))
    level = knots.dropped + 2 * knots.over_survivors(noise * count)
    return _at(lam, np.argmin(level + lam * (lam * knots.weight - 2 * slope), -1))
