"""The λ that meets a target, exactly, by sorting (Le Gia et al. 2018, appendix).

Each rule takes norms and weights (…, ell), a target (…) and a method, and gives λ (…).
"""

import numpy as np

from dasksparse.kernels.shrinkage.methods import ISOTROPIC
from dasksparse.kernels.shrinkage.shrink import divide, modes, shifted, tail_sums


class _Knots:
    """λ = 0 and the sorted ratios A_ℓ/β_ℓ. From one knot to the next the same degrees survive."""

    def __init__(
        self, norms: np.ndarray, beta: np.ndarray, lead: tuple[int, ...], method: str
    ) -> None:
        self.shape = np.broadcast_shapes(norms.shape, beta.shape, (*lead, 1))
        ratio = np.broadcast_to(norms / beta, self.shape)
        self.order = np.argsort(ratio, -1)
        self.lam = self.sorted(ratio)
        self.next = np.maximum(shifted(self.lam), self.lam)
        self.dropped = np.cumsum(self.sorted(norms**2), -1)
        self.form = ISOTROPIC[method]
        self.slope = self.form.slope(ratio, beta)
        self.weight = self.over_survivors(self.slope**2)
        self.cut, self.next_cut = self.form.cut(self.lam), self.form.cut(self.next)

    def sorted(self, values: np.ndarray) -> np.ndarray:
        """The value of the degree that dies at each knot."""
        values = np.take_along_axis(np.broadcast_to(values, self.shape), self.order, -1)
        return np.concatenate([np.zeros((*self.shape[:-1], 1)), values], -1)

    def over_survivors(self, values: np.ndarray) -> np.ndarray:
        return shifted(tail_sums(self.sorted(values)))

    def lam_for(self, cut: np.ndarray) -> np.ndarray:
        """The λ from each knot to the next whose cut is nearest to this one."""
        return np.clip(np.maximum(cut, 0) ** (1 / self.form.power), self.lam, self.next)

    def is_last_of_tie(self) -> np.ndarray:
        return np.diff(self.lam, append=np.inf) > 0


def _at(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, np.asarray(index)[..., None], -1)[..., 0]


def as_given(
    norms: np.ndarray, beta: np.ndarray, lam: np.ndarray, method: str = "group"
) -> np.ndarray:
    return lam


def for_sigma(
    norms: np.ndarray, beta: np.ndarray, sigma: np.ndarray, method: str = "group"
) -> np.ndarray:
    """The smallest hybrid norm with ‖a^r − a^o‖₂ ≤ σ."""
    knots = _Knots(norms, beta, sigma.shape, method)
    bound = np.minimum(sigma[..., None], 2 * np.sqrt(knots.dropped[..., -1:])) ** 2
    discrepancy = knots.dropped + knots.cut**2 * knots.weight
    # The slack lets σ = ‖a^o‖₂ give exact zeros, however that norm was rounded.
    within = discrepancy <= bound * (1 + 1e-14)
    if method == "hard":
        return np.max(knots.lam * (within & knots.is_last_of_tie()), -1)
    cut = np.sqrt(divide(np.maximum(bound - knots.dropped, 0), knots.weight))
    return _at(knots.lam_for(cut), np.sum(within, -1) - 1)


def for_kappa(
    norms: np.ndarray, beta: np.ndarray, kappa: np.ndarray, method: str = "group"
) -> np.ndarray:
    """The smallest λ, and so the smallest discrepancy, with ‖a^r‖₁,₂ ≤ κ."""
    knots = _Knots(norms, beta, kappa.shape, method)
    if method == "hard":
        too_large = knots.over_survivors(beta * norms) > kappa[..., None] * (1 + 1e-14)
        return _at(knots.lam, np.sum(too_large, -1))
    rate = knots.over_survivors(beta * knots.slope)  # at which the hybrid norm falls with the cut
    hybrid_norm = tail_sums(rate * (knots.next_cut - knots.cut))
    index = np.maximum(np.sum(hybrid_norm > kappa[..., None], -1) - 1, 0)
    spare = np.minimum(kappa[..., None], hybrid_norm) - shifted(hybrid_norm)
    lam = _at(knots.lam_for(knots.next_cut - divide(spare, rate)), index)
    return np.where(kappa >= hybrid_norm[..., 0], 0.0, lam)


def for_sparsity(
    norms: np.ndarray, beta: np.ndarray, sparsity: np.ndarray, method: str = "group"
) -> np.ndarray:
    """The smallest λ that zeroes at least this fraction of the coefficients."""
    knots, size = _Knots(norms, beta, sparsity.shape, method), norms.shape[-1]
    reached = np.cumsum(knots.sorted(modes(size)), -1) / size**2
    return _at(knots.lam, np.sum(reached < sparsity[..., None], -1))


def for_degrees(
    norms: np.ndarray, beta: np.ndarray, degrees: np.ndarray, method: str = "group"
) -> np.ndarray:
    """The smallest λ that keeps at most this many degrees."""
    knots = _Knots(norms, beta, degrees.shape, method)
    index = np.maximum(norms.shape[-1] - degrees, 0).astype(int)
    return _at(knots.lam, np.broadcast_to(index, knots.shape[:-1]))


def risk(
    norms: np.ndarray, beta: np.ndarray, noise: np.ndarray, lam: np.ndarray, method: str = "group"
) -> np.ndarray:
    """Stein's unbiased estimate of ‖a^r − a^signal‖₂² under Gaussian noise of spectrum N_ℓ.

    Degree ℓ has d = 2ℓ + 1 real coefficients, and loses the share q = min(1, λβ_ℓ/A_ℓ)^p. It adds
    (q A_ℓ)² − d N_ℓ and, if it survives, 2 N_ℓ (d − (d − p) q). A degree that is exactly zero, such
    as the dipole of E, holds no noise and adds nothing.
    """
    ratio, count, noise = norms / beta, modes(norms.shape[-1]), noise * (norms > 0)
    power, capped = ISOTROPIC[method].power, np.minimum(ratio, np.asarray(lam)[..., None])
    share = divide(capped, ratio) ** power
    freedom = (ratio > capped) * (count - (count - power) * share)
    return np.sum((share * norms) ** 2 + noise * (2 * freedom - count), -1)


def for_noise(
    norms: np.ndarray, beta: np.ndarray, noise: np.ndarray, method: str = "group"
) -> np.ndarray:
    """The λ that minimises `risk`: a parabola in the cut between knots, and a step down at each."""
    knots, count = _Knots(norms, beta, noise.shape[:-1], method), modes(norms.shape[-1])
    pull = knots.over_survivors(divide(noise * (count - knots.form.power) * knots.slope, norms))
    lam = knots.lam_for(divide(pull, knots.weight))
    level = knots.dropped + 2 * knots.over_survivors(noise * count)
    cut = knots.form.cut(lam)
    return _at(lam, np.argmin(level + cut * (cut * knots.weight - 2 * pull), -1))
