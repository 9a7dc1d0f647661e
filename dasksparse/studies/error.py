"""The error study: what regularization costs over an ensemble (sections 5 and 6)."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dasksparse import checks, quantities, variables
from dasksparse.aliases import Beam, ByDegree, Numbers, PerDegree
from dasksparse.errors import DasksparseError
from dasksparse.graph.blocks import PART, apply, entry, in_batches, merged, shared
from dasksparse.graph.chunking import chunked
from dasksparse.graph.eager import values_of
from dasksparse.graph.folds import Folded, Reduction
from dasksparse.graph.nodes import State
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.kernels.shrinkage import choose, expectations, shrink
from dasksparse.kernels.statistics.summaries import SKETCH, Summary
from dasksparse.ops import frontiers, parameters
from dasksparse.ops.norms import as_norms
from dasksparse.ops.regularization import regularize
from dasksparse.ops.residuals import map_errors
from dasksparse.ops.synthesis import sampled
from dasksparse.runtime.budget import Budget
from dasksparse.studies import ensembles, extension
from dasksparse.studies.ensembles import Declared, Source, Sums

_PER_REALIZATION = ("discrepancy", "discrepancy_scaled", "gamma", "sparsity", "degrees_kept")
_ON_MAPS = ("l2_error", "linf_error", "l2_error_unscaled", "linf_error_unscaled")
_SUMMARIES = {"mean": ("lam",), "stderr": ("lam",), "quantile": ("quantile", "lam")}
_PER_DEGREE = {
    "survival": ("lam", "ell"),
    "cl_regularized": ("lam", "ell"),
    "cl_observed": ("ell",),
}
_THEOREM = ("ell_star", "lam_bound", "lam_largest", "error_at_bound", "error_at_largest")


class _Rule(NamedTuple):
    """How every realization is regularized, but for λ."""

    beta: np.ndarray
    method: str


def error_study(
    source: ByDegree | xr.Dataset,
    *,
    lam: Numbers | None = None,
    realizations: int | None = None,
    seed: int | None = None,
    lmax: int | None = None,
    beta: PerDegree | None = None,
    method: str = "group",
    beam: Beam | None = None,
    noise: PerDegree | None = None,
    pixel_noise: float | xr.DataArray | None = None,
    epsilon: float | None = None,
    nside: int | None = None,
    quantiles: Sequence[float] = (0.025, 0.16, 0.5, 0.84, 0.975),
    extend: xr.Dataset | None = None,
) -> xr.Dataset:
    """Regularize every realization at every λ, from the degree norms alone.

    Parameters
    ----------
    source
        A spectrum, whose realizations are those of `simulate` with the same `seed`, `lmax`, `beam`
        and `noise`. Or an ensemble of coefficients, maps or degree norms.
    lam
        The values of λ. For a spectrum with `epsilon`, by default a grid about the theorem's bound.
    realizations
        How many, in all.
    beta, method
        As in `regularize`, with the method "group", "hard" or "garrote".
    epsilon
        A target for the rms error (E‖T^o − T^r‖₂²)^½, to test the error theorem.
    noise
        N_ℓ, which is added to the spectrum. As in the paper, errors are against the noisy input,
        so they say what regularization costs, not how well it denoises. For the error against the
        true sky, see the recipe "Choose a method and λ by the true error" in docs/experiments.md.
    pixel_noise
        As in `simulate`, for a spectrum and with `nside`. The study is then that of the noisy maps
        as a given ensemble: each is analyzed to lmax, and nothing is `_expected`.
    nside
        Add the L2 and L∞ errors on maps, which takes a synthesis for each realization and λ.
    quantiles
        The levels of the variables that end in `_quantile`.
    extend
        A finished study with fewer realizations, whose work is reused.

    Returns
    -------
    xarray.Dataset
        `discrepancy`, `discrepancy_scaled`, `gamma` (norm-preserving), `sparsity` and
        `degrees_kept` over (`realization`, `lam`), each with `_mean`, `_stderr` and `_quantile`;
        `survival` and `cl_regularized` over (`lam`, `ell`); and `relative_error`, the rms error
        before scaling over the rms norm. For a spectrum, names that end in `_expected` are exact.

    Examples
    --------
    >>> study = dsp.error_study([1.0, 1.0], lam=[0, 100], realizations=10, seed=1, method="hard")
    >>> study.relative_error.values.round(6)
    array([0., 1.])
    """
    frontiers.check_isotropic(method, "An error study")
    levels = np.atleast_1d(checks.numbers("quantiles", quantiles, high=1)).ravel()
    units = ensembles.field_units(source)
    lam = quantities.amount("lam", lam, units)
    if epsilon is not None:
        epsilon = quantities.amount("epsilon", epsilon, units)
        epsilon = checks.number("epsilon", epsilon, positive=True)
    seed = ensembles.seed_for(source, seed, extend)

    def study(fields: Any, weights: Any, earlier: xr.Dataset | None) -> Declared:
        drawing = (fields, realizations, seed, lmax, beam, noise)
        if pixel_noise is None:
            ensemble = Source.of(*drawing)
        else:
            ensemble = Source.through_maps(*drawing, pixel_noise, nside)
        if ensemble.count < 2:
            raise DasksparseError("A standard error needs 2 or more realizations, not 1.")
        rule = _Rule(parameters.shared_weights(weights, ensemble.lmax), method)
        values = _grid(lam, ensemble, rule, epsilon)
        return _study(ensemble, values, rule, epsilon, nside, levels, earlier)

    return ensembles.over_other_dims(study, source, beta, lmax, extend)


def _grid(lam: Any, source: Source, rule: _Rule, epsilon: float | None) -> np.ndarray:
    if lam is not None:
        values = frontiers.grid("lam", lam)
        if np.unique(values).size < values.size:
            twice = np.sort(values)[np.diff(np.sort(values)).argmin()]
            raise DasksparseError(f"lam repeats a value, {twice:g}. Give each once.")
        return values
    if epsilon is None or not isinstance(source.fields, Gaussian):
        raise DasksparseError("An error study needs lam, one or more values of λ.")
    bound, largest = _gaussian_limits(source.fields.cl, rule, epsilon)[1:]
    return np.geomspace(bound / 4, 4 * (largest if largest < np.inf else bound), 16)


def _study(
    source: Source,
    lam: np.ndarray,
    rule: _Rule,
    epsilon: float | None,
    nside: int | None,
    levels: np.ndarray,
    earlier: xr.Dataset | None,
) -> Declared:
    kind = "error" if rule.method == "group" else f"error, {rule.method}"
    recipe = source.recipe(kind, lam, rule.beta, nside or 0)
    earlier, done = extension.resumed(earlier, source, recipe, rule.beta, {"lam": lam})
    state_bytes = 8 * lam.size * (2 * source.lmax + 9 * SKETCH)
    Budget.current().require(f"An error study at {lam.size} values of λ", 20 * state_bytes)
    names = (*_PER_REALIZATION, *(() if nside is None else _ON_MAPS))
    states = partial(_states, source, rule, lam, nside)
    dims = dict.fromkeys(names, ("realization", "lam"))
    if earlier is not None:
        extension.check_rows(earlier, dims, lambda at: values_of([states(range(at, at + 1))])[0])
        if not extension.is_reusable(earlier, source):
            earlier, done = None, 0
    kept = dict.fromkeys(names, 8 * lam.size)
    reductions = [Reduction(states(range(done, source.count)), _combine, dict, kept, state_bytes)]
    if earlier is not None:
        reductions.append(Reduction(_earlier_states(extension.kept(earlier, dims)), _merged))
    if epsilon is not None:
        reductions.append(_for_theorem(source, rule, epsilon))

    def conclude(folded: Sequence[Folded]) -> xr.Dataset:
        found = _results(source, folded, names, lam.size, levels, earlier)
        if isinstance(source.fields, Gaussian):
            found |= _exact(source.fields.cl, rule, lam)
        if epsilon is not None:
            found |= _theorem(source, rule, epsilon, folded[-1])
        found["lam"] = xr.Variable("lam", lam)
        first = entry(folded[0].result, "norm_first", {"ell": (source.lmax + 1,)}, np.float64)
        found |= extension.record(source, recipe, rule.beta, None if done else first)
        attrs = {"kind": "error study", "method": rule.method, "realizations": source.count}
        attrs |= {"lmax": source.lmax, "recipe": recipe, **source.attrs}
        attrs |= extension.inputs_of_source(source, source.count)
        return variables.result(found, source.labels, **attrs).assign_coords(quantile=levels)

    return Declared(reductions, conclude)


def _results(
    source: Source,
    folded: Sequence[Folded],
    names: Sequence[str],
    size: int,
    levels: np.ndarray,
    earlier: xr.Dataset | None,
) -> dict[str, xr.Variable]:
    """Return each realization's values, their summaries, and the means for each degree."""
    found = {name: folded[0].kept(name, {"lam": size}, _dtype(name)) for name in names}
    states = [folded[0].result]
    if earlier is not None:
        found = {name: extension.appended(earlier, name, rows) for name, rows in found.items()}
        states.append(folded[1].result)
    before = extension.means(earlier, _PER_DEGREE)
    total = apply(_finish, *states, dtype=object, before=before, levels=levels)
    sizes = {"lam": (size,), "ell": (source.lmax + 1,), "quantile": (levels.size,)}
    summaries = {f"{name}_{suffix}": dims for name in names for suffix, dims in _SUMMARIES.items()}
    for name, dims in (summaries | _PER_DEGREE).items():
        found[name] = entry(total, name, {dim: sizes[dim] for dim in dims}, np.float64)
    found["relative_error"] = apply(
        _relative_error, found["discrepancy_mean"], found["cl_observed"], core=["lam"]
    )
    return found


def _dtype(name: str) -> Any:
    return shrink.SUMMARY[name] if name in _PER_REALIZATION else np.float64


def _relative_error(discrepancy: np.ndarray, cl: np.ndarray) -> np.ndarray:
    return np.sqrt(shrink.divide(discrepancy, np.sum(shrink.modes(cl.size) * cl)))


def _states(
    source: Source, rule: _Rule, lam: np.ndarray, nside: int | None, span: range
) -> xr.Variable:
    """For each batch of these realizations, a block that is the dict of `_sweep`."""
    options: dict[str, Any] = {"name": "sweep", "dtype": object, "lam": lam, "method": rule.method}
    if isinstance(source.fields, Gaussian):
        # Each realization costs its norms or, with maps, a synthesis for each λ.
        batches = source.numbers(span, source.lmax + 1 if nside is None else 12 * nside**2)
        inputs = [batches, shared(source.fields.cl), shared(rule.beta)]
        states = apply(_sweep_drawn, *inputs, seed=source.fields.seed, **options)
    else:
        states = apply(_sweep_given, _norms(source, span), shared(rule.beta), **options)
    if nside is None:
        return states
    errors = _map_errors(source.alm(span.start, span.stop), rule, lam, nside)
    return apply(_with_map_errors, states, *errors, dtype=object)


def _norms(source: Source, span: range) -> xr.Variable:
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
    """Each realization's results, and sums over the realizations for each degree."""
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
        name: np.concatenate([r[name] for r in records])[:, position] for name in _PER_REALIZATION
    }
    sums = {
        "survival": survivals[position],
        "cl_regularized": energy[position] / count,
        "cl_observed": power / count,
    }
    return {**rows, "summaries": _summarised(rows), "sums": sums, "norm_first": firsts[0]}


def _map_errors(alm: xr.DataArray, rule: _Rule, lam: np.ndarray, nside: int) -> list[xr.Variable]:
    fit = regularize(alm, lam=lam, beta=rule.beta, method=rule.method, scale="norm")
    errors = map_errors(sampled(alm, nside), fit)
    return [xr.Variable(("realization", PART), errors[name].data) for name in _ON_MAPS]


def _with_map_errors(state: State, *errors: np.ndarray) -> State:
    rows = dict(zip(_ON_MAPS, errors, strict=True))
    return {**state, **rows, "summaries": state["summaries"] | _summarised(rows)}


def _summarised(rows: Mapping[str, np.ndarray]) -> State:
    columns = {name: np.ascontiguousarray(each.T, np.float64) for name, each in rows.items()}
    return {name: Summary.of(each)._asdict() for name, each in columns.items()}


def _earlier_states(rows: Mapping[str, xr.Variable]) -> xr.Variable:
    """Return the summaries of a study's values, a batch at a time. It does not store sketches."""
    blocks = [chunked(each, {"realization": SKETCH, "lam": -1}).data for each in rows.values()]
    inputs = [xr.Variable(("realization", PART), each) for each in blocks]
    return apply(_summarised_as, *inputs, dtype=object, names=list(rows))


def _summarised_as(*rows: np.ndarray, names: Sequence[str]) -> State:
    return _summarised(dict(zip(names, rows, strict=True)))


def _merged(left: State, right: State) -> State:
    pairs = {name: (Summary(**each), Summary(**right[name])) for name, each in left.items()}
    return {name: first.merged(second)._asdict() for name, (first, second) in pairs.items()}


def _combine(left: State, right: State) -> State:
    return {
        "summaries": _merged(left["summaries"], right["summaries"]),
        "sums": ensembles.added(left["sums"], right["sums"]),
        "norm_first": left["norm_first"],
    }


def _finish(state: State, earlier: State | None = None, *, before: Sums, levels: Any) -> Sums:
    """`earlier` has the summaries of the study that is extended, and `before` its means."""
    summaries = _merged(earlier, state["summaries"]) if earlier else state["summaries"]
    count, done = (each["gamma"]["total"] if each else 0 for each in (summaries, earlier))
    found = ensembles.as_means(count, before, done, state["sums"])
    for name, each in summaries.items():
        mean, stderr, *quantiles = Summary(**each).table(levels)
        found |= {f"{name}_mean": mean, f"{name}_stderr": stderr}
        found[f"{name}_quantile"] = np.array(quantiles)
    return found


def _exact(cl: np.ndarray, rule: _Rule, lam: np.ndarray) -> dict[str, xr.Variable]:
    exact = apply(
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
        f"{name}_expected": entry(exact, name, core, np.float64) for name, core in shapes.items()
    }
    return found | {"cl": xr.Variable("ell", cl)}


def _gaussian_limits(cl: np.ndarray, rule: _Rule, epsilon: float) -> tuple[int, float, float]:
    ell_star, bound = expectations.theorem(shrink.modes(cl.size) * cl, rule.beta, epsilon)
    return ell_star, bound, expectations.largest_lam(cl, rule.beta, epsilon, rule.method)


def _for_theorem(source: Source, rule: _Rule, epsilon: float) -> Reduction:
    """Return the errors at the theorem's two λ or, where the skies decide those, all the norms."""
    everything = range(source.count)
    if isinstance(source.fields, Gaussian):
        lam = np.minimum(_gaussian_limits(source.fields.cl, rule, epsilon)[1:], 1e150)
        states = apply(_discrepancies, _states(source, rule, lam, None, everything), dtype=object)
        return Reduction(states, ensembles.added)
    Budget.current().require("The error theorem", 100 * source.count * (source.lmax + 1), 1)
    states = apply(_as_rows, _norms(source, everything), dtype=object)
    return Reduction(states, ensembles.added, kept={"norms": 8 * (source.lmax + 1)})


def _discrepancies(state: State) -> State:
    return {"sum": state["discrepancy"].sum(0)}


def _as_rows(norms: np.ndarray) -> State:
    return {"norms": norms}


def _theorem(source: Source, rule: _Rule, epsilon: float, folded: Folded) -> dict[str, xr.Variable]:
    """The theorem's ℓ* and bound, the largest λ that meets ε, and the measured errors at both."""
    if isinstance(source.fields, Gaussian):
        sums = entry(folded.result, "sum", {PART: (2,)}, np.float64)
        errors = np.sqrt(sums.data / source.count)
        values: Any = [*_gaussian_limits(source.fields.cl, rule, epsilon), *errors]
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
