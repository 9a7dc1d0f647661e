"""The error study's closed forms: exact expectations, and the paper's bound on λ."""

from typing import Any

import numpy as np
import xarray as xr

from dasksparse.graph.blocks import PART, apply, entry, shared
from dasksparse.graph.chunking import chunked
from dasksparse.graph.folds import Folded, Reduction
from dasksparse.graph.nodes import State
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.kernels.shrinkage import choose, expectations, shrink
from dasksparse.runtime.budget import Budget
from dasksparse.studies import ensembles
from dasksparse.studies.ensembles import Source
from dasksparse.studies.error_states import Rule, batch_norms, batch_states

_THEOREM = ("ell_star", "lam_bound", "lam_largest", "error_at_bound", "error_at_largest")


def exact(cl: np.ndarray, rule: Rule, lam: np.ndarray) -> dict[str, xr.Variable]:
    """Return the expectations for Gaussian skies of this spectrum, at each λ."""
    expected = apply(
        expectations.expected,
        shared(cl),
        shared(rule.beta),
        dtype=object,
        lam=lam,
        method=rule.method,
    )
    row, table = {"lam": (lam.size,)}, {"lam": (lam.size,), "ell": (cl.size,)}
    shapes = {
        "survival": table,
        "cl_regularized": table,
        "discrepancy": row,
        "sparsity": row,
        "degrees_kept": row,
    }
    found = {
        f"{name}_expected": entry(expected, name, core, np.float64) for name, core in shapes.items()
    }
    return found | {"cl": xr.Variable("ell", cl)}


def gaussian_limits(cl: np.ndarray, rule: Rule, epsilon: float) -> tuple[int, float, float]:
    """Return the theorem's ℓ* and bound on λ, and the largest λ that meets ε."""
    ell_star, bound = expectations.theorem(shrink.modes(cl.size) * cl, rule.beta, epsilon)
    return ell_star, bound, expectations.largest_lam(cl, rule.beta, epsilon, rule.method)


def for_theorem(source: Source, rule: Rule, epsilon: float) -> Reduction:
    """Return the errors at the theorem's two λ or, where the skies decide those, all the norms."""
    everything = range(source.count)
    if isinstance(source.fields, Gaussian):
        lam = np.minimum(gaussian_limits(source.fields.cl, rule, epsilon)[1:], 1e150)
        states = apply(
            _discrepancies, batch_states(source, rule, lam, None, everything), dtype=object
        )
        return Reduction(states, ensembles.added)
    Budget.current().require("The error theorem", 100 * source.count * (source.lmax + 1), 1)
    states = apply(_as_rows, batch_norms(source, everything), dtype=object)
    return Reduction(states, ensembles.added, kept={"norms": 8 * (source.lmax + 1)})


def _discrepancies(state: State) -> State:
    return {"sum": state["discrepancy"].sum(0)}


def _as_rows(norms: np.ndarray) -> State:
    return {"norms": norms}


def theorem(source: Source, rule: Rule, epsilon: float, folded: Folded) -> dict[str, xr.Variable]:
    """The theorem's ℓ* and bound, the largest λ that meets ε, and the measured errors at both."""
    if isinstance(source.fields, Gaussian):
        sums = entry(folded.result, "sum", {PART: (2,)}, np.float64)
        errors = np.sqrt(sums.data / source.count)
        values: Any = [*gaussian_limits(source.fields.cl, rule, epsilon), *errors]
    else:
        norms = folded.kept("norms", {"ell": source.lmax + 1}, np.float64)
        pooled = xr.Variable((PART, "ell"), chunked(norms, {"realization": -1}).data)
        table = apply(_theorem_of_ensemble, pooled, dtype=object, epsilon=epsilon, **rule._asdict())
        values = [
            entry(table, i, (), np.float64 if i else np.int64).data for i in range(len(_THEOREM))
        ]
    return {
        name: xr.Variable((), each)
        for name, each in zip(("epsilon", *_THEOREM), (epsilon, *values), strict=True)
    }


def _theorem_of_ensemble(
    norms: np.ndarray, beta: np.ndarray, method: str, epsilon: float
) -> list[Any]:
    power = np.mean(norms**2, 0)
    ell_star, bound = expectations.theorem(power, beta, epsilon)
    largest: Any = np.inf
    if power.sum() > epsilon**2:  # All the realizations' degrees, as if they were one field's.
        sigma = np.array(epsilon * np.sqrt(len(norms)))
        largest = choose.for_sigma(norms.ravel(), np.tile(beta, len(norms)), sigma, method)
    errors = [
        np.sqrt(shrink.totals(norms, beta, np.array(lam), method).discrepancy.mean())
        for lam in (bound, largest)
    ]
    return [np.array(each) for each in (ell_star, bound, largest, *errors)]
