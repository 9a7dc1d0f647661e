"""Regularization behind a mask, by accelerated proximal gradients (Beck & Teboulle 2009).

With S the synthesis, W the pixel weights times 4π/npix, and r = y − S a, the problem is

    minimise ½ rᵀW r + Σ_ℓ t_ℓ A_ℓ,    where t_ℓ = λβ_ℓ.

Arrays are RING pixels (comp, pixel) and coefficients (comp, ell, m). Inner products count each
m > 0 twice, which makes the analysis without iteration the exact adjoint of the synthesis.
"""

import math
from typing import NamedTuple

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.kernels.shrinkage import shrink
from dasksparse.kernels.transforms import fields, healpix, tiles
from dasksparse.kernels.transforms.quadrature import Stopping

# Each backtrack raises the curvature bound by at least this factor.
_MARGIN = 1.05
# The rounding error of a transform, relative to the norm of its field.
_ROUNDING = 1e-13
# How far rounding can take a mask beyond 0 and 1, if it was smoothed or averaged in float32.
_SLACK = 1e-5
# Below this share of the largest weight, a pixel lies in a hole.
_HOLE = 0.01


def checked_weights(mask: np.ndarray) -> np.ndarray:
    """A mask as float64, with its blank pixels as zeros."""
    weights = np.where(healpix.is_blank(mask) & ~np.isinf(mask), 0, mask).astype(np.float64)
    if (outside := (weights < -_SLACK) | (weights > 1 + _SLACK)).any():
        raise DasksparseError(
            f"A mask runs from 0 (hidden) to 1 (seen), but this one holds {weights[outside][0]:g}. "
            "Clip it, or divide it by its largest value."
        )
    return np.clip(weights, 0, 1, out=weights)


def nside_of(pixels: np.ndarray) -> int:
    return math.isqrt(pixels.shape[-1] // 12)


def without_blanks(pixels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights, with zeros where the pixels are blank."""
    return np.where(healpix.is_blank(pixels), 0.0, weights)


def hide(pixels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The pixels as float64, with zeros where they are blank or have no weight."""
    seen = (weights > 0) & ~healpix.is_blank(pixels)
    return np.where(seen, pixels, 0).astype(np.float64, copy=False)


def complete(field: np.ndarray, pixels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """w·y + (1 − w)·T, which is exactly y where w is 1."""
    weights = without_blanks(pixels, weights)
    return weights * hide(pixels, weights) + (1 - weights) * field


def degree_norms(alm: np.ndarray) -> np.ndarray:
    ell = np.arange(alm.shape[-1])
    return np.sqrt(tiles.power(alm, ell, ell))


def _inner(first: np.ndarray, second: np.ndarray) -> float:
    """Σ over all degrees and −ℓ ≤ m ≤ ℓ."""
    left, right = first.view(np.float64), second.view(np.float64)
    return float(2 * np.einsum("clm,clm->", left, right) - np.sum(left[..., 0] * right[..., 0]))


class Point(NamedTuple):
    """Coefficients, and how they fit the map."""

    alm: np.ndarray
    descent: np.ndarray  # SᵀW r, the negative gradient of ½ rᵀW r
    discrepancy: float  # rᵀW r


class Misfit:
    """The smooth term. What the map holds where its weight is zero is never looked at again."""

    def __init__(self, pixels: np.ndarray, weights: np.ndarray, lmax: int, threads: int) -> None:
        self.weights = without_blanks(pixels, weights)
        if not self.weights.any(-1).all():
            raise DasksparseError(
                "No pixel is seen: the mask is empty, or the map is blank wherever the mask is "
                "not 0. Give a mask that is 1 on the pixels to keep and 0 on those to hide."
            )
        self.pixels = hide(pixels, self.weights)
        self.nside, self.lmax, self.threads = nside_of(pixels), lmax, threads
        self.energy = self._integral_of_square(self.pixels)  # yᵀW y

    def _integral_of_square(self, values: np.ndarray) -> float:
        total = float(np.einsum("cp,cp,cp->", values, self.weights, values))
        if not np.isfinite(total):
            raise DasksparseError("The squares of the map's values overflow. Change its units.")
        return total * np.pi / (3 * self.nside**2)

    def holes(self) -> np.ndarray:
        return self.weights < _HOLE * self.weights.max()

    def mean(self) -> np.ndarray:
        """The constant (comp, 1) that fits best."""
        return np.average(self.pixels, -1, self.weights, keepdims=True)

    def variation(self) -> float:
        """The discrepancy of that constant."""
        return self._integral_of_square(self.pixels - self.mean())

    def zeros(self) -> np.ndarray:
        return np.zeros((len(self.pixels), self.lmax + 1, self.lmax + 1), np.complex128)

    def swing(self, alm: np.ndarray) -> float:
        """How far a field strays from the mean in the holes, in rms of the seen pixels about it."""
        holes, seen_area = self.holes(), 4 * np.pi * self.weights.mean(-1).sum()
        variance = self.variation() / seen_area
        if not holes.any() or variance <= _ROUNDING**2 * self.energy:
            return 0.0
        fill = fields.synthesize([[alm]], self.nside, self.threads) - self.mean()
        return float(np.sqrt(np.mean(fill[holes] ** 2) / variance))

    def at(self, alm: np.ndarray) -> Point:
        """One synthesis and one adjoint."""
        residual = fields.synthesize([[alm]], self.nside, self.threads)
        np.subtract(self.pixels, residual, out=residual)
        discrepancy = self._integral_of_square(residual)
        residual *= self.weights
        descent = fields.analyze([residual], self.nside, self.lmax, Stopping(0), self.threads)[0]
        return Point(alm, descent, discrepancy)


class Penalty:
    """Σ_ℓ t_ℓ A_ℓ, for thresholds t (comp, ell)."""

    def __init__(self, thresholds: np.ndarray) -> None:
        self.thresholds = thresholds

    def value(self, alm: np.ndarray) -> float:
        return float(np.sum(self.thresholds * degree_norms(alm)))

    def proximal(self, alm: np.ndarray, step: float) -> np.ndarray:
        ell = np.arange(alm.shape[-1])
        factor = shrink.alpha(degree_norms(alm), self.thresholds, np.asarray(step))
        return np.ascontiguousarray(tiles.scale(alm, factor, ell, ell))

    def dual_norm(self, alm: np.ndarray) -> float:
        return float(np.max(degree_norms(alm) / self.thresholds))


class Solution(NamedTuple):
    point: Point
    objective: float
    gap: float  # relative to the objective
    iterations: int


def _certified(point: Point, penalty: Penalty, iterations: int) -> Solution:
    """The objective, and a bound on its distance from the minimum.

    The dual problem maximises uᵀW y − ½ uᵀW u over dual_norm(SᵀW u) ≤ 1. The residual, scaled by
    s into that set, leaves the gap ½ (1 − s)² rᵀW r + penalty − s ⟨SᵀW r, a⟩.
    """
    scale, cost = 1 / max(1, penalty.dual_norm(point.descent)), penalty.value(point.alm)
    gap = (1 - scale) ** 2 * point.discrepancy / 2 + cost - scale * _inner(point.descent, point.alm)
    objective = point.discrepancy / 2 + cost
    return Solution(point, objective, max(gap, 0) / objective if objective else 0.0, iterations)


def minimise(
    misfit: Misfit, penalty: Penalty, stopping: Stopping, start: Point | None = None
) -> Solution:
    """Iterate from `start`, or from zero, until the relative gap is at most `stopping.tol`.

    An iteration costs one `Misfit.at`. The gradient is affine, so it is carried along with the
    momentum, and the gap and the curvature along each step come free.

    HEALPix's quadrature is inexact, so the largest weight does not bound the curvature of the
    misfit. The bound starts at the mean curvature, and a step that exceeds it is taken again.
    The momentum restarts when it points uphill (O'Donoghue & Candès 2015).
    """
    start = start or misfit.at(misfit.zeros())
    rounding = _ROUNDING * np.sqrt(misfit.energy)
    bound = float(misfit.weights.mean())  # on the curvature
    best = _certified(start, penalty, 0)
    ahead, descent = start.alm, start.descent  # where the momentum leads, and the descent there
    run = 0  # steps since the momentum restarted
    del start
    while best.gap > stopping.tol and best.iterations < stopping.iterations:
        new = misfit.at(penalty.proximal(ahead + descent / bound, 1 / bound))
        step = new.alm - ahead
        length, bend = _inner(step, step), _inner(step, descent - new.descent)
        if bend > bound * length + rounding * np.sqrt(length * bound):
            bound, best = _MARGIN * bend / length, best._replace(iterations=best.iterations + 1)
            continue
        moved = new.alm - best.point.alm
        run = 0 if _inner(step, moved) < 0 else run + 1
        momentum = run / (run + 3)
        ahead = new.alm + momentum * moved
        descent = new.descent + momentum * (new.descent - best.point.descent)
        best = _certified(new, penalty, best.iterations + 1)
        del step, moved
    return best
