"""The error study: what regularization costs over an ensemble (sections 5 and 6)."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, quantities, variables
from dasksparse.aliases import Beam, ByDegree, Numbers, PerDegree
from dasksparse.errors import DasksparseError
from dasksparse.graph.blocks import apply, entry
from dasksparse.graph.eager import values_of
from dasksparse.graph.folds import Folded, Reduction
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.kernels.shrinkage import shrink
from dasksparse.kernels.statistics.summaries import SKETCH
from dasksparse.ops import frontiers, parameters
from dasksparse.runtime.budget import Budget
from dasksparse.studies import ensembles, error_states, error_theory, extension
from dasksparse.studies.ensembles import Declared, Source
from dasksparse.studies.error_states import ON_MAPS, PER_REALIZATION, Rule

_SUMMARIES = {"mean": ("lam",), "stderr": ("lam",), "quantile": ("quantile", "lam")}
_PER_DEGREE = {
    "survival": ("lam", "ell"),
    "cl_regularized": ("lam", "ell"),
    "cl_observed": ("ell",),
}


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
        rule = Rule(parameters.shared_weights(weights, ensemble.lmax), method)
        values = _grid(lam, ensemble, rule, epsilon)
        return _study(ensemble, values, rule, epsilon, nside, levels, earlier)

    return ensembles.over_other_dims(study, source, beta, lmax, extend)


def _grid(lam: Any, source: Source, rule: Rule, epsilon: float | None) -> np.ndarray:
    if lam is not None:
        values = frontiers.grid("lam", lam)
        if np.unique(values).size < values.size:
            twice = np.sort(values)[np.diff(np.sort(values)).argmin()]
            raise DasksparseError(f"lam repeats a value, {twice:g}. Give each once.")
        return values
    if epsilon is None or not isinstance(source.fields, Gaussian):
        raise DasksparseError("An error study needs lam, one or more values of λ.")
    bound, largest = error_theory.gaussian_limits(source.fields.cl, rule, epsilon)[1:]
    return np.geomspace(bound / 4, 4 * (largest if largest < np.inf else bound), 16)


def _study(
    source: Source,
    lam: np.ndarray,
    rule: Rule,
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
    names = (*PER_REALIZATION, *(() if nside is None else ON_MAPS))
    states = partial(error_states.batch_states, source, rule, lam, nside)
    dims = dict.fromkeys(names, ("realization", "lam"))
    if earlier is not None:
        extension.check_rows(earlier, dims, lambda at: values_of([states(range(at, at + 1))])[0])
        if not extension.is_reusable(earlier, source):
            earlier, done = None, 0
    kept = dict.fromkeys(names, 8 * lam.size)
    reductions = [
        Reduction(states(range(done, source.count)), error_states.combine, dict, kept, state_bytes)
    ]
    if earlier is not None:
        reductions.append(
            Reduction(
                error_states.earlier_states(extension.kept(earlier, dims)),
                error_states.merged_summaries,
            )
        )
    if epsilon is not None:
        reductions.append(error_theory.for_theorem(source, rule, epsilon))

    def conclude(folded: Sequence[Folded]) -> xr.Dataset:
        found = _results(source, folded, names, lam.size, levels, earlier)
        if isinstance(source.fields, Gaussian):
            found |= error_theory.exact(source.fields.cl, rule, lam)
        if epsilon is not None:
            found |= error_theory.theorem(source, rule, epsilon, folded[-1])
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
    total = apply(error_states.finish, *states, dtype=object, before=before, levels=levels)
    sizes = {"lam": (size,), "ell": (source.lmax + 1,), "quantile": (levels.size,)}
    summaries = {f"{name}_{suffix}": dims for name in names for suffix, dims in _SUMMARIES.items()}
    for name, dims in (summaries | _PER_DEGREE).items():
        found[name] = entry(total, name, {dim: sizes[dim] for dim in dims}, np.float64)
    found["relative_error"] = apply(
        _relative_error, found["discrepancy_mean"], found["cl_observed"], core=["lam"]
    )
    return found


def _dtype(name: str) -> Any:
    return shrink.SUMMARY[name] if name in PER_REALIZATION else np.float64


def _relative_error(discrepancy: np.ndarray, cl: np.ndarray) -> np.ndarray:
    return np.sqrt(shrink.divide(discrepancy, np.sum(shrink.modes(cl.size) * cl)))
