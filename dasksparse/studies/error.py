"""The error study: what regularization costs over an ensemble (sections 5 and 6)."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dasksparse import checks, quantities, variables
from dasksparse.errors import DasksparseError
from dasksparse.graph.blocks import PART, apply, entry, merged, shared
from dasksparse.graph.chunking import chunked
from dasksparse.graph.steps import Role
from dasksparse.graph.trees import tree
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
from dasksparse.studies.ensembles import Source, Sums

_PER_REALIZATION = ("discrepancy", "discrepancy_scaled", "gamma", "sparsity", "degrees_kept")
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
    source: Any,
    *,
    lam: Any = None,
    realizations: int | None = None,
    seed: int | None = None,
    lmax: int | None = None,
    beta: Any = None,
    method: str = "group",
    beam: Any = None,
    noise: Any = None,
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

    def study(fields: Any, weights: Any, earlier: xr.Dataset | None) -> xr.Dataset:
        ensemble = Source.of(fields, realizations, seed, lmax, beam, noise)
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
            raise DasksparseError(f"lam repeats a value in {values}. Give each once.")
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
) -> xr.Dataset:
    kind = "error" if rule.method == "group" else f"error, {rule.method}"
    recipe = source.recipe(kind, lam, rule.beta, nside or 0)
    earlier, done = extension.resumed(earlier, source, recipe, rule.beta, {"lam": lam})
    Budget.current().require(
        f"An error study at {lam.size} values of λ",
        8 * lam.size * (60 * source.lmax + 150 * SKETCH),
    )
    batches = _batches(source, done, rule, lam)
    found = {name: _per_realization(batches, name, lam.size) for name in _PER_REALIZATION}
    if nside is not None:
        found |= _map_errors(source.alm(done), rule, lam, nside)
    if earlier is not None:
        old = extension.kept(earlier, {name: each.dims for name, each in found.items()})
        old = {name: chunked(each, {"realization": SKETCH}) for name, each in old.items()}
        found = {
            name: xr.Variable.concat([old[name], found[name]], "realization") for name in found
        }
    found |= _summaries(found, levels)

    finish = partial(ensembles.as_means, source.count, extension.means(earlier, _PER_DEGREE), done)
    means = tree(batches, _degree_sums, ensembles.add_sums, finish)
    sizes = {"lam": (lam.size,), "ell": (source.lmax + 1,)}
    for name, dims in _PER_DEGREE.items():
        found[name] = entry(means, name, {dim: sizes[dim] for dim in dims}, np.float64)
    found["relative_error"] = apply(
        _relative_error, found["discrepancy_mean"], found["cl_observed"], core=["lam"]
    )
    if isinstance(source.fields, Gaussian):
        found |= _exact(source.fields.cl, rule, lam)
    if epsilon is not None:
        found |= _theorem(source, rule, epsilon)
    found["lam"] = xr.Variable("lam", lam)
    found |= extension.record(source, recipe, rule.beta, in_passing=not done)
    attrs = {
        "kind": "error study",
        "method": rule.method,
        "realizations": source.count,
        "lmax": source.lmax,
        "recipe": recipe,
    }
    return variables.result(found, source.labels, **attrs, **source.attrs).assign_coords(
        quantile=levels
    )


def _relative_error(discrepancy: np.ndarray, cl: np.ndarray) -> np.ndarray:
    return np.sqrt(shrink.divide(discrepancy, np.sum(shrink.modes(cl.size) * cl)))


def _batches(source: Source, start: int, rule: _Rule, lam: np.ndarray) -> xr.Variable:
    """For each batch of realizations, a block that is the dict of `_sweep`."""
    options: dict[str, Any] = {"name": "sweep", "role": Role.SUMMARY, "dtype": object, "lam": lam}
    options["method"], beta = rule.method, rule.beta
    if isinstance(source.fields, Gaussian):
        numbers, cl = source.numbers(start, source.lmax + 1), shared(source.fields.cl)
        return apply(_sweep_drawn, numbers, cl, shared(beta), seed=source.fields.seed, **options)
    norms = merged(as_norms(source.alm(start))[0])
    norms = chunked(norms, {"realization": min(max(norms.chunksizes["realization"]), SKETCH)})
    return apply(_sweep_given, norms, shared(beta), **options)


def _runs(count: int, degrees: int) -> Iterable[slice]:
    """Realizations a few at a time, so that the working arrays stay in cache."""
    return ensembles.runs(count, max(2**19 // degrees // 16, 1) * 16)


def _sweep_drawn(
    numbers: np.ndarray, cl: np.ndarray, beta: np.ndarray, seed: int, **how: Any
) -> Sums:
    sky, typical = Gaussian(cl, seed), np.sqrt(shrink.modes(cl.size) * cl) / beta
    blocks = (sky.norms(numbers[run]) for run in _runs(numbers.size, cl.size))
    return _sweep(blocks, beta, typical=typical, **how)


def _sweep_given(norms: np.ndarray, beta: np.ndarray, **how: Any) -> Sums:
    return _sweep((norms[run] for run in _runs(*norms.shape)), beta, **how)


def _sweep(
    blocks: Iterable[np.ndarray],
    beta: np.ndarray,
    lam: np.ndarray,
    method: str,
    typical: np.ndarray | None = None,
) -> Sums:
    """Each realization's results, and sums over the realizations for each degree."""
    ascending, position = np.unique(lam, return_inverse=True)
    records = []
    binned, power = np.zeros((4, ascending.size + 1, beta.size)), np.zeros(beta.size)
    for norms in blocks:
        sweep = shrink.Sweep(norms, beta, ascending, method, typical)
        records.append(sweep.by_field().summary(ascending))
        sweep.add_by_degree(binned)
        power += np.einsum("ij,ij->j", norms, norms)
    survivals, energy = sweep.degree_totals(binned)
    count = shrink.modes(beta.size)
    return {
        name: np.concatenate([r[name] for r in records])[:, position] for name in _PER_REALIZATION
    } | {
        "survival": survivals[position],
        "cl_regularized": energy[position] / count,
        "cl_observed": power / count,
    }


def _degree_sums(batch: Sums) -> Sums:
    return {name: batch[name] for name in _PER_DEGREE}


def _per_realization(batches: xr.Variable, name: str, size: int) -> xr.Variable:
    return entry(batches, name, {"lam": (size,)}, shrink.SUMMARY[name])


def _map_errors(
    alm: xr.DataArray, rule: _Rule, lam: np.ndarray, nside: int
) -> dict[str, xr.Variable]:
    fit = regularize(alm, lam=lam, beta=rule.beta, method=rule.method, scale="norm")
    errors = map_errors(sampled(alm, nside), fit)
    return {
        str(name): chunked(each.variable, {"realization": SKETCH, "lam": -1})
        for name, each in errors.items()
    }


def _summaries(found: dict[str, xr.Variable], levels: np.ndarray) -> dict[str, xr.Variable]:
    out = {}
    for name, values in found.items():
        table = tree(values, _summarise, Summary.merge, partial(Summary.table, levels=levels))
        row = {"lam": (values.sizes["lam"],)}
        out[f"{name}_mean"] = entry(table, 0, row, np.float64)
        out[f"{name}_stderr"] = entry(table, 1, row, np.float64)
        out[f"{name}_quantile"] = entry(
            table, slice(2, None), {"quantile": (levels.size,), **row}, np.float64
        )
    return out


def _summarise(values: np.ndarray) -> Summary:
    return Summary.of(np.ascontiguousarray(values.T, np.float64))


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


def _theorem(source: Source, rule: _Rule, epsilon: float) -> dict[str, xr.Variable]:
    """The theorem's ℓ* and bound, the largest λ that meets ε, and the measured errors at both."""
    if isinstance(source.fields, Gaussian):
        limits = _gaussian_limits(source.fields.cl, rule, epsilon)
        lam = np.minimum(limits[1:], 1e150)
        errors = np.sqrt(
            _per_realization(_batches(source, 0, rule, lam), "discrepancy", 2).data.mean(0)
        )
        values: Any = [*limits, *errors]
    else:
        Budget.current().require("The error theorem", 100 * source.count * (source.lmax + 1), 1)
        pooled = chunked(merged(as_norms(source.alm())[0]), {"realization": -1})
        pooled = xr.Variable((PART, "ell"), pooled.data)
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
