"""The inpainting of one field: choose or validate λ, minimise, warn, and record the outcome."""

from typing import NamedTuple

import numpy as np

from dasksparse.errors import DasksparseError, warn
from dasksparse.kernels.shrinkage import shrink
from dasksparse.kernels.shrinkage.inpainting import (
    Misfit,
    Penalty,
    Point,
    Solution,
    degree_norms,
    minimise,
)
from dasksparse.kernels.shrinkage.validation import Choice, Validation
from dasksparse.kernels.transforms.quadrature import Stopping

_FLOATS = (
    *("lam", "gamma", "sparsity", "discrepancy", "relative_error"),
    *("hybrid_norm", "objective", "gap", "holdout_error"),
)
SCALARS = np.dtype(
    [
        *((name, "f8") for name in _FLOATS),
        ("degrees_kept", "i8"),
        ("iterations", "i8"),
        ("converged", "?"),
    ]
)
BY_DEGREE = np.dtype([(name, "f8") for name in ("alpha", "norm_observed", "norm_regularized")])


class Task(NamedTuple):
    """What is asked for each field."""

    stopping: Stopping
    chooses: bool  # λ by cross-validation
    validates: bool


def check_positive(lam: np.ndarray) -> None:
    if not np.all(lam > 0):
        raise DasksparseError(
            "inpaint needs λ above 0: without the penalty, nothing settles the sky behind the "
            "mask. For a close fit to the seen pixels, give a small λ."
        )


def solve(misfit: Misfit, beta: np.ndarray, lam: np.ndarray, task: Task) -> dict[str, np.ndarray]:
    """`alm`, `scalars` and `by_degree` for each component, from β (comp, ell) and λ (comp,)."""
    check_positive(lam)
    choice = _validated(misfit, beta, lam, task)
    if task.chooses:
        lam = np.array([choice.lam])
    solution = minimise(misfit, Penalty(lam[:, None] * beta), task.stopping, _start(misfit, choice))
    _warn_if_unsolved(solution, lam[0], task.stopping.tol)
    _warn_if_poor(misfit, solution.point, choice, task)
    by_degree = _by_degree(solution.point)
    scalars = _scalars(misfit, solution, by_degree["norm_regularized"], beta)
    scalars["lam"] = lam
    scalars["converged"] = solution.gap <= task.stopping.tol
    scalars["holdout_error"] = choice.error
    return {"alm": solution.point.alm, "scalars": scalars, "by_degree": by_degree}


def _start(misfit: Misfit, choice: Choice) -> Point | None:
    return None if choice.start is None else misfit.at(choice.start.alm)


def _validated(misfit: Misfit, beta: np.ndarray, lam: np.ndarray, task: Task) -> Choice:
    if not task.validates:
        return Choice(lam[0], np.nan)
    folds = Validation(misfit, beta, task.stopping.iterations)
    return folds.best() if task.chooses else Choice(lam[0], folds.at(lam))


def _warn_if_poor(misfit: Misfit, point: Point, choice: Choice, task: Task) -> None:
    """A fill that swings twice as far as the sky is further from it than the mean is."""
    if task.chooses and choice.error > 1:
        warn(
            "No λ predicts held-out patches better than a constant fill (see `holdout_error`), so "
            "do not trust the sky in the holes. Remove the monopole, or try other weights, "
            "such as wiener."
        )
    elif choice.error > 1:
        warn(
            f"λ = {choice.lam:g} predicts held-out patches worse than a constant fill does (see "
            "`holdout_error`). Choose λ by cv."
        )
    elif not task.validates and point.alm.any() and misfit.swing(point.alm) > 2:
        warn(
            f"At λ = {choice.lam:g} the sky in the holes strays over twice as far from the mean as "
            "the seen pixels do, which is worse than a constant fill. Choose λ by cv."
        )


def _warn_if_unsolved(solution: Solution, lam: float, tol: float) -> None:
    if solution.gap > tol:
        # The same words for every field, so that an ensemble shows them once.
        warn(
            f"Inpainting stopped at its cap of {solution.iterations} iterations with the duality "
            f"gap above tol = {tol:g} (see `gap`). Allow more iterations, or raise λ or tol."
        )
    elif not solution.point.alm.any():
        warn(f"Nothing survives λ = {lam:g}, so the inpainted field is zero. Lower λ.")


def _by_degree(point: Point) -> np.ndarray:
    out = np.empty(point.alm.shape[:-1], BY_DEGREE)
    out["norm_regularized"] = degree_norms(point.alm)
    out["norm_observed"] = degree_norms(point.alm + point.descent)
    out["alpha"] = shrink.divide(out["norm_regularized"], out["norm_observed"])
    return out


def _scalars(misfit: Misfit, solution: Solution, norms: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """A record for each component, with the entries that follow from the solution."""
    out, totals = np.empty(len(norms), SCALARS), shrink.totals(norms, beta, np.zeros(()))
    for name in ("sparsity", "degrees_kept", "hybrid_norm"):
        out[name] = getattr(totals, name)
    for name in ("objective", "gap", "iterations"):
        out[name] = getattr(solution, name)
    out["gamma"], out["discrepancy"] = 1, solution.point.discrepancy
    out["relative_error"] = np.sqrt(shrink.divide(out["discrepancy"], np.array(misfit.energy)))
    return out
