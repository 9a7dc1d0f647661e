"""Cross-validation of inpainting, on patches shaped like the mask's holes.

Scattered pixels would be easy to predict from their neighbours, and would favour too small a λ.
So each fold turns the holes to another part of the sky, and hides the seen pixels that they cover.
The error of a λ is the rms error there, over that of filling them with the mean of the others.
"""

from collections.abc import Iterator
from typing import NamedTuple

import ducc0
import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.kernels.shrinkage.inpainting import Misfit, Penalty, Point, minimise, nside_of
from dasksparse.kernels.transforms import fields, healpix
from dasksparse.kernels.transforms.quadrature import Stopping

FOLDS = 3
# A fold holds out this share of the seen pixels, if so many turned copies of the holes cover it.
_LEAST_SHARE, _MOST_SHARE, _MOST_COPIES = 0.1, 1 / 3, 32
# The folds need only rank the values of λ.
_GAP = 1e-2
# The path halves λ, until that has gained less than `_GAIN` for `_PATIENCE` steps.
_MOST_STEPS, _PATIENCE, _GAIN = 40, 2, 0.005
# Pixels at a time, so that their unit vectors stay small.
_STRIDE = 2**16


def patches(holes: np.ndarray, seen: np.ndarray, fold: int) -> np.ndarray:
    """The seen pixels that a fold holds out. They depend on the mask alone."""
    generator, count = np.random.default_rng(fold), np.count_nonzero(seen)
    held = np.zeros_like(seen)
    for _ in range(_MOST_COPIES):
        rotation = _random_rotation(generator)
        held |= seen & _turned(holes, rotation)
        if np.count_nonzero(held) >= _LEAST_SHARE * count:
            break
    return _trimmed(held, int(_MOST_SHARE * count), rotation[0])


def _random_rotation(generator: np.random.Generator) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    return Rotation.from_quat(generator.standard_normal(4)).as_matrix()


def _centres(like: np.ndarray) -> Iterator[np.ndarray]:
    for start in range(0, like.size, _STRIDE):
        yield healpix.unit_vectors(nside_of(like), "RING", start, min(start + _STRIDE, like.size))


def _turned(holes: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    grid = ducc0.healpix.Healpix_Base(nside_of(holes), "RING")
    return np.concatenate([holes[grid.vec2pix(each @ rotation)] for each in _centres(holes)])


def _trimmed(held: np.ndarray, most: int, direction: np.ndarray) -> np.ndarray:
    """At most this many of the pixels, from one side of the sky, so that patches stay whole."""
    heights = np.concatenate([each @ direction for each in _centres(held)])[held]
    held[np.flatnonzero(held)[np.argsort(heights)[most:]]] = False
    return held


class _Fold:
    """The problem without some patches. Each solution starts from the one before."""

    def __init__(self, whole: Misfit, held: np.ndarray) -> None:
        self.whole, self.held = whole, held
        self.misfit = Misfit(whole.pixels, whole.weights * ~held, whole.lmax, whole.threads)
        self.point: Point | None = None
        self.stuck = False

    def error_of(self, fill: np.ndarray) -> float:
        error = fill - self.whole.pixels[:, self.held]
        return float(np.sum(self.whole.weights[:, self.held] * error**2))

    def error_at(self, penalty: Penalty, stopping: Stopping) -> float:
        solution = minimise(self.misfit, penalty, stopping, self.point)
        self.point, self.stuck = solution.point, solution.gap > stopping.tol
        sky = fields.synthesize([[self.point.alm]], self.whole.nside, self.whole.threads)
        return self.error_of(sky[:, self.held])


class Choice(NamedTuple):
    lam: float
    error: float  # on the patches, relative to a constant fill's
    start: Point | None = None  # near the solution


class Validation:
    """The folds of one field."""

    def __init__(self, whole: Misfit, beta: np.ndarray, iterations: int) -> None:
        self.whole, self.beta = whole, beta
        holes = np.logical_or.reduce(whole.holes())
        held = [patches(holes, ~holes, fold) for fold in range(FOLDS)] if holes.any() else []
        self.folds = [_Fold(whole, each) for each in held if each.any()]
        if not self.folds:
            raise DasksparseError(
                "Cross-validation holds out patches shaped like the mask's holes, but "
                f"{np.count_nonzero(holes):,} of the {holes.size:,} pixels are hidden. Give λ "
                "without it or, for a whole sky, use regularize."
            )
        self.variation = whole.variation()
        if self.variation <= 1e-24 * whole.energy:
            raise DasksparseError("The seen pixels are all equal, so there is no λ to validate.")
        self.constant = sum(fold.error_of(fold.misfit.mean()) for fold in self.folds)
        # A large mean adds to the objective, and would make a relative gap too lax.
        self.stopping = Stopping(iterations, _GAP * np.sqrt(self.variation / whole.energy))

    def at(self, lam: np.ndarray) -> float:
        """The error for λ (comp,)."""
        penalty = Penalty(lam[:, None] * self.beta)
        error = sum(fold.error_at(penalty, self.stopping) for fold in self.folds)
        return float(np.sqrt(error / self.constant)) if self.constant else np.inf

    def best(self) -> Choice:
        """Halve λ, from where nothing but the mean survives, until the error stops falling."""
        lam, idle = self._largest_lam(), 0
        best = Choice(lam, np.inf)
        for _ in range(_MOST_STEPS):
            lam /= 2
            error = self.at(np.array([lam]))
            idle = 0 if error < (1 - _GAIN) * best.error else idle + 1
            if error < best.error:
                best = Choice(lam, error, self.folds[0].point)
            settled = idle >= _PATIENCE and (error > 1.2 * best.error or self._is_saturated())
            if settled or any(fold.stuck for fold in self.folds):
                break
        return best

    def _largest_lam(self) -> float:
        mean = self.whole.zeros()
        mean[:, 0, 0] = np.sqrt(4 * np.pi) * self.whole.mean()[:, 0]
        return Penalty(self.beta).dual_norm(self.whole.at(mean).descent)

    def _is_saturated(self) -> bool:
        """Until then, the error may rest while the path waits for the next degrees to enter."""
        point = self.folds[0].point
        if point is None:
            return False
        alive = float(np.mean(point.alm.any(-1)))
        return alive > 0.75 or point.discrepancy < 0.1 * self.variation
