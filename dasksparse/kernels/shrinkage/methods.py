"""The isotropic methods: what is left of a degree whose ratio r = A_ℓ/β_ℓ exceeds λ.

    group      A_ℓ (1 − λ/r)       the paper's
    garrote    A_ℓ (1 − λ²/r²)
    hard       A_ℓ

Each is slope · (height − cut), where slope · height = A_ℓ, and only the cut depends on λ.
So one set of sums over the degrees serves all three.
"""

import numpy as np

# Only so that squares and their inverses stay finite.
_SMALLEST_RATIO, _LARGEST_LAM = 1e-120, 1e150


class _Group:
    """Every survivor loses λβ_ℓ."""

    power = 1  # α_ℓ = 1 − (λ/r)^power

    def slope(self, ratio: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return beta

    def height(self, ratio: np.ndarray) -> np.ndarray:
        return ratio

    def cut(self, lam: np.ndarray) -> np.ndarray:
        return lam


class _Garrote(_Group):
    """A survivor loses (λβ_ℓ)²/A_ℓ, so the strong degrees lose little."""

    power = 2

    def slope(self, ratio: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return beta / np.maximum(ratio, _SMALLEST_RATIO)

    def height(self, ratio: np.ndarray) -> np.ndarray:
        return ratio * np.maximum(ratio, _SMALLEST_RATIO)

    def cut(self, lam: np.ndarray) -> np.ndarray:
        return np.minimum(lam, _LARGEST_LAM) ** 2


class _Hard(_Group):
    """A survivor loses nothing."""

    def cut(self, lam: np.ndarray) -> np.ndarray:
        return np.zeros(np.shape(lam))


ISOTROPIC: dict[str, _Group] = {"group": _Group(), "hard": _Hard(), "garrote": _Garrote()}
