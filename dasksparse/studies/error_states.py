"""What the error study finds in a batch of realizations, and how two such states merge."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dasksparse.graph.blocks import PART, apply, in_batches, merged, shared
from dasksparse.graph.chunking import chunked
from dasksparse.graph.nodes import State
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.kernels.shrinkage import shrink
from dasksparse.kernels.statistics.summaries import SKETCH, Summary
from dasksparse.ops.norms import as_norms
from dasksparse.ops.regularization import regularize
from dasksparse.ops.residuals import map_errors
from dasksparse.ops.synthesis import sampled
from dasksparse.studies import ensembles
from dasksparse.studies.ensembles import Source, Sums

PER_REALIZATION = ("discrepancy", "discrepancy_scaled", "gamma", "sparsity", "degrees_kept")
ON_MAPS = ("l2_error", "linf_error", "l2_error_unscaled", "linf_error_unscaled")


class Rule(NamedTuple):
    """How every realization is regularized, but for λ."""

    beta: np.ndarray
    method: str


def batch_states(
    source: Source, rule: Rule, lam: np.ndarray, nside: int | None, span: range
) -> xr.Variable:
    """Return the lazy state of each batch of these realizations, as `_sweep` makes it."""
    options: dict[str, Any] = {"name": "sweep", "dtype": object, "lam": lam, "method": rule.method}
    if isinstance(source.fields, Gaussian):
        # Each realization costs its norms or, with maps, a synthesis for each λ.
        batches = source.numbers(span, source.lmax + 1 if nside is None else 12 * nside**2)
        inputs = [batches, shared(source.fields.cl), shared(rule.beta)]
        states = apply(_sweep_drawn, *inputs, seed=source.fields.seed, **options)
    else:
        states = apply(_sweep_given, batch_norms(source, span), shared(rule.beta), **options)
    if nside is None:
        return states
    errors = _map_errors(source.alm(span.start, span.stop), rule, lam, nside)
    return apply(_with_map_errors, states, *errors, dtype=object)


def batch_norms(source: Source, span: range) -> xr.Variable:
    """Return the degree norms of these realizations, in batches that a sketch can hold."""
    norms = merged(as_norms(source.alm(span.start, span.stop))[0])
    longest = min(max(norms.chunksizes["realization"]), SKETCH)
    return in_batches(chunked(norms, {"realization": longest}), "realization")


def _runs(count: int, degrees: int) -> Iterable[slice]:
    """Realizations a few at a time, so that the working arrays stay in cache."""
    return ensembles.runs(count, max(2**19 // degrees // 16, 1) * 16)


def _sweep_drawn(
    numbers: np.ndarray, cl: np.ndarray, beta: np.ndarray, seed: int, **how: Any
) -> State:
    sky, typical = Gaussian(cl, seed), np.sqrt(shrink.modes(cl.size) * cl) / beta
    blocks = (sky.norms(numbers[run]) for run in _runs(numbers.size, cl.size))
    return _sweep(blocks, beta, typical=typical, **how)


def _sweep_given(norms: np.ndarray, beta: np.ndarray, **how: Any) -> State:
    return _sweep((norms[run] for run in _runs(*norms.shape)), beta, **how)


def _sweep(
    blocks: Iterable[np.ndarray],
    beta: np.ndarray,
    lam: np.ndarray,
    method: str,
    typical: np.ndarray | None = None,
) -> State:
    """Return each realization's results, and sums over the realizations for each degree."""
    ascending, position = np.unique(lam, return_inverse=True)
    records, firsts = [], []
    binned, power = np.zeros((4, ascending.size + 1, beta.size)), np.zeros(beta.size)
    for norms in blocks:
        sweep = shrink.Sweep(norms, beta, ascending, method, typical)
        records.append(sweep.by_field().summary(ascending))
        sweep.add_by_degree(binned)
        power += np.einsum("ij,ij->j", norms, norms)
        firsts.append(norms[0].copy())
    survivals, energy = sweep.degree_totals(binned)
    count = shrink.modes(beta.size)
    rows = {
        name: np.concatenate([r[name] for r in records])[:, position] for name in PER_REALIZATION
    }
    sums = {
        "survival": survivals[position],
        "cl_regularized": energy[position] / count,
        "cl_observed": power / count,
    }
    return {**rows, "summaries": _summarised(rows), "sums": sums, "norm_first": firsts[0]}


def _map_errors(alm: xr.DataArray, rule: Rule, lam: np.ndarray, nside: int) -> list[xr.Variable]:
    fit = regularize(alm, lam=lam, beta=rule.beta, method=rule.method, scale="norm")
    errors = map_errors(sampled(alm, nside), fit)
    return [xr.Variable(("realization", PART), errors[name].data) for name in ON_MAPS]


def _with_map_errors(state: State, *errors: np.ndarray) -> State:
    rows = dict(zip(ON_MAPS, errors, strict=True))
    return {**state, **rows, "summaries": state["summaries"] | _summarised(rows)}


def _summarised(rows: Mapping[str, np.ndarray]) -> State:
    columns = {name: np.ascontiguousarray(each.T, np.float64) for name, each in rows.items()}
    return {name: Summary.of(each)._asdict() for name, each in columns.items()}


def earlier_states(rows: Mapping[str, xr.Variable]) -> xr.Variable:
    """Return the summaries of a study's values, a batch at a time. It does not store sketches."""
    blocks = [chunked(each, {"realization": SKETCH, "lam": -1}).data for each in rows.values()]
    inputs = [xr.Variable(("realization", PART), each) for each in blocks]
    return apply(_summarised_as, *inputs, dtype=object, names=list(rows))


def _summarised_as(*rows: np.ndarray, names: Sequence[str]) -> State:
    return _summarised(dict(zip(names, rows, strict=True)))


def merged_summaries(left: State, right: State) -> State:
    """Return the summary of each quantity over two sets of realizations."""
    pairs = {name: (Summary(**each), Summary(**right[name])) for name, each in left.items()}
    return {name: first.merged(second)._asdict() for name, (first, second) in pairs.items()}


def combine(left: State, right: State) -> State:
    """Return the state of two consecutive spans of realizations."""
    return {
        "summaries": merged_summaries(left["summaries"], right["summaries"]),
        "sums": ensembles.added(left["sums"], right["sums"]),
        "norm_first": left["norm_first"],
    }


def finish(state: State, earlier: State | None = None, *, before: Sums, levels: Any) -> Sums:
    """Return the results, with the summaries `earlier` and means `before` of an extended study."""
    summaries = merged_summaries(earlier, state["summaries"]) if earlier else state["summaries"]
    count, done = (each["gamma"]["total"] if each else 0 for each in (summaries, earlier))
    found = ensembles.as_means(count, before, done, state["sums"])
    for name, each in summaries.items():
        mean, stderr, *quantiles = Summary(**each).table(levels)
        found |= {f"{name}_mean": mean, f"{name}_stderr": stderr}
        found[f"{name}_quantile"] = np.array(quantiles)
    return found
