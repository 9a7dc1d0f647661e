"""`monte_carlo`: its arguments, its first look at the skies, and its Dataset."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dasksparse.errors import DasksparseError, brief, warn
from dasksparse.graph import groups
from dasksparse.graph.blocks import per_batch, with_loose_recipe
from dasksparse.graph.chunking import digest as values_digest
from dasksparse.graph.folds import Reduction, fold
from dasksparse.graph.recipes import token_of
from dasksparse.graph.steps import Cuts, Role, power_of_two
from dasksparse.kernels.statistics import witness
from dasksparse.model import chunk_shape
from dasksparse.runtime import precision
from dasksparse.runtime.budget import Budget
from dasksparse.runtime.worker_checks import check_can_be_sent
from dasksparse.studies import extension
from dasksparse.studies.experiments import experiment, extending, results
from dasksparse.studies.experiments import observed as observing
from dasksparse.studies.experiments.experiment import Experiment, Value
from dasksparse.studies.experiments.measuring import Measure, Values, as_first, is_field, users_code
from dasksparse.studies.experiments.probe import SKIES, FirstLook, Probe
from dasksparse.studies.experiments.skies import (
    Batch,
    Skies,
    as_dataset,
    skies_of,
)

KIND = "experiment"
# A batch holds about 25 MB, which the allocator reuses, and is a small share of the ensemble.
_BATCH_BYTES, _LONGEST_BATCH, _FEWEST_BATCHES, _FEWEST_GROUPS = 2**25 - 1, 256, 32, 8


def monte_carlo(
    measure: Callable[[Any], Any] | Mapping[str, Callable[[np.ndarray], ArrayLike]],
    skies: xr.DataArray | xr.Dataset | Callable[[np.ndarray], xr.DataArray | xr.Dataset],
    *,
    realizations: int | Sequence[int] | None = None,
    dim: Hashable = "realization",
    keep: str | Iterable[str] | None = None,
    covariance: str | Iterable[str] = (),
    observed: xr.DataArray | xr.Dataset | None = None,
    extend: xr.Dataset | None = None,
) -> xr.Dataset:
    """Measure every sky of an ensemble, and give the mean, the spread and the covariance.

    The work runs in parts, in memory that does not grow with the ensemble, and `save` resumes it.
    A few skies and the observed ones are measured at once, to learn what `measure` returns.
    All else is lazy.

    Parameters
    ----------
    measure : function, or dict of functions
        A function of a batch: a few dozen skies in memory, labelled as `skies` is. It may call any
        function of this package, and returns a DataArray, a Dataset or a dict of arrays with the
        batch's dimension. Or a dict of functions, each from one sky as a NumPy array (in RING
        ordering, for a map) to a number or an array.
    skies : DataArray, Dataset or function
        An ensemble along `dim`. Or a function from an array of realization numbers to such a
        batch, which gives the same sky whenever it is given the same number.
    realizations : int, optional
        How many, in all. A function needs it, or a list of numbers. By default, a whole ensemble.
    dim : str
        The dimension of the ensemble.
    keep : str or list of str, optional
        The values to keep for each realization. By default, all but maps and coefficients.
    covariance : str or list of str
        The values that get a covariance between their elements.
    observed : DataArray or Dataset, optional
        One sky or several, which go through the same `measure`.
    extend : Dataset, optional
        A finished experiment with fewer realizations, whose work is reused.

    Returns
    -------
    Dataset
        Lazy. For each value NAME (a lone DataArray's name, or `value`): `NAME` if it is kept,
        `NAME_mean`, and `NAME_std` with N − 1. `NAME_covariance` has each dimension twice, as `ell`
        and `ell2`. With `observed`: `NAME_observed` and `NAME_p_value`, which is twice the smaller
        tail's (k + 1)/(N + 1). With a covariance too: `NAME_chi2`, and `NAME_chi2_p_value`, which
        ranks it among the skies' own.

    Examples
    --------
    Skies with C_ℓ = 1 have spectra whose variance is 2/(2ℓ + 1), which is 0.4 at ℓ = 2.

    >>> skies = dsp.simulate(np.ones(9), nside=8, realizations=2000, seed=1)
    >>> study = dsp.monte_carlo(dsp.power_spectrum, skies, covariance="cl").compute()
    >>> round(float(study.cl_covariance.sel(ell=2, ell2=2)), 1)
    0.4
    """
    source, arrays, attrs = skies_of(skies, realizations, dim)
    if source.count < SKIES:
        raise DasksparseError(f"A spread needs 2 or more realizations, not {source.count}.")
    users = measure, skies if callable(skies) else None
    check_can_be_sent(users)
    probe = Probe(source, arrays, Measure(measure, dim), Budget.current().of_one_task())
    look = probe.first_look()
    batch, seen, layout = None, None, None
    if observed is not None:
        batch, layout = observing.as_batch(observed, look.sample, dim)
        observing.doubt_band_limit(observed, look.sample, look.first)
        with users_code(lambda: "the observed skies", probe.budget):
            seen = as_first(probe.measure(batch.copy()), look.first)
    values = _values(look.first, keep, covariance, seen)
    coords = results.coordinates(values, layout)
    code = extension.code_of(users)
    earlier = _to_extend(extend, probe, values, coords, code)

    sizes = {} if layout is None else dict(layout.sizes)
    done = 0 if earlier is None else extension.sample_size(earlier)
    variables = _variables(_states(probe, look, values, batch, done), values, sizes, earlier)
    variables |= {
        "sample_size": xr.Variable((), source.count, {"long_name": "number of realizations"}),
        "recipe_id": xr.Variable((), _recipe_id(source, values, source.count)),
        "witness": extension.as_variable(look.witness),
    }
    attrs |= extension.inputs_of(arrays, source.labels.coords.variables, source.count, dim)
    if any(value.is_kept for value in values):
        coords |= source.labels.coords.variables
    dims = {dim for each in variables.values() for dim in each.dims}
    results.check_names([*variables, *(dims | set(coords))])
    attrs |= {"kind": KIND, "realizations": source.count, "dim": str(dim), "code": code}
    return xr.Dataset(variables, coords, attrs | precision.as_attrs(precision.is_single()))


def _values(
    first: Values, keep: Any, covariance: Any, observed: Mapping[str, np.ndarray] | None
) -> list[Value]:
    small = [name for name, each in first.items() if not is_field(each)]
    kept = small if keep is None else _chosen("keep", keep, first)
    covariant = _chosen("covariance", covariance, first)
    if complex_ones := [name for name in covariant if first[name].dtype.kind == "c"]:
        raise DasksparseError(
            f"{complex_ones[0]!r} is complex, and a covariance is of real values. Return its real "
            "and imaginary parts."
        )
    return [
        Value(
            name,
            str(number),
            each[:0].copy(),
            name in kept,
            name in covariant,
            None if observed is None else observed[name],
        )
        for number, (name, each) in enumerate(first.items())
    ]


def _chosen(option: str, names: Any, values: Values) -> list[str]:
    chosen = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if unknown := [name for name in chosen if not isinstance(name, str) or name not in values]:
        raise DasksparseError(
            f"{option} takes names of the values that measure returns, which are "
            f"{', '.join(values)}, and not {brief(unknown[0])}."
        )
    return chosen


def _files_in_block(skies: Skies, arrays: Sequence[xr.Variable]) -> int:
    """Return how many files are read as one block.

    A batch takes whole blocks. Otherwise recorded work would rest on a file that the next batch
    refuses, and mending that file would end all resuming.
    """
    if "file" not in skies.labels.coords:
        return 1
    return max(chunk_shape(a.sizes, a.dtype.itemsize)[a.dims.index(skies.dim)] for a in arrays)


def _batch_length(sample: Batch, values: Sequence[Value], count: int, least: int) -> int:
    """Return the skies in a batch. It depends on shapes alone, so every scheduler sums alike.

    But maps come in enough to be transformed together only if the budget has room for that.
    """
    sky = sum(each.nbytes for each in as_dataset(sample).values()) // SKIES
    sky = max(sky, *(8 * value.size for value in values))
    length = power_of_two(
        min(_BATCH_BYTES // sky, _LONGEST_BATCH, max(count // _FEWEST_BATCHES, 4))
    )
    length = max(length, least)
    state = sum(value.state_bytes for value in values)
    what = "An experiment holds a batch of whole skies, and the sums of each value, so it"
    budget, together = Budget.current(), groups.skies_together(sample.sizes.get("cells", 0))
    wants_more = length < together <= count // _FEWEST_GROUPS
    if wants_more and budget.fits(6 * together * sky + 10 * state, -(-count // together)):
        return together
    budget.require(what, 4 * length * sky + 10 * state, -(-count // length))
    return length


def _states(
    probe: Probe, look: FirstLook, values: Sequence[Value], observed: Batch | None, done: int
) -> xr.Variable:
    """Return the lazy state of each batch after the first `done` skies."""
    skies, arrays = probe.skies, probe.arrays
    users = probe.measure.function, getattr(skies.make, "function", None)
    choices = [(each.name, each.has_rows, each.has_covariance) for each in values]
    # Observed skies that were drawn may differ in their last digits.
    seen = [] if observed is None else as_dataset(observed).values()
    rounded = [witness.of(each.values).astype(np.float32) for each in seen]
    labels = [each.values for each in skies.labels.variables.values()]
    single = precision.is_single()
    precision.note_use("measure")
    recipe = users, choices, rounded, done, labels, single
    token = token_of(recipe, skies.make, [each.observed for each in values])
    if look.uses_global_generator and Budget.current().slots > 1:
        warn(
            "The experiment draws from a global generator, such as np.random.seed sets, which "
            "threads share. So each process runs one batch of it at a time. To use all cores, "
            "take workers of one thread, or np.random.default_rng([seed, number])."
        )
    takes_turns = look.uses_global_generator
    work = Experiment(skies, probe.measure, values, probe.budget, single, token, takes_turns)
    check = partial(work.check_unchanged, look.witness[: len(values)])
    checked = per_batch("check", check, arrays, skies.dim, Cuts((0,), SKIES), role=Role.COSTLY)
    length = _batch_length(look.sample, values, skies.count, _files_in_block(skies, arrays))
    batches = Cuts(range(done, skies.count, length), skies.count)
    states = per_batch("measure", work, arrays, skies.dim, batches, with_loose_recipe(checked, ()))
    return with_loose_recipe(states, recipe)


def _variables(
    states: xr.Variable,
    values: Sequence[Value],
    layout: Mapping[Hashable, int],
    earlier: xr.Dataset | None,
) -> dict[str, xr.Variable]:
    """Return the lazy results of all the values."""
    before = None if earlier is None else extending.state_of(earlier, values, list(layout))
    finish = partial(experiment.conclusions, values, before, tuple(layout.values()))
    kept = {v.rows_key: v.size * v.sample.dtype.itemsize for v in values if v.has_rows}
    state_bytes = sum(value.state_bytes for value in values)
    (folded,) = fold(Reduction(states, experiment.combine, finish, kept, state_bytes))
    variables: dict[str, xr.Variable] = {}
    found = folded.result
    for value in values:
        rows = None
        if value.has_rows:
            rows = folded.kept(value.rows_key, value.sizes, value.sample.dtype)
            rows = rows if earlier is None else extension.appended(earlier, value.name, rows)
        own = results.variables_of(value, found, rows, layout)
        results.check_names([*variables, *own])
        variables |= own
    return variables


def _recipe_id(skies: Skies, values: Sequence[Value], count: int) -> int:
    """Return a digest of the values' shapes and of the first realizations' labels and files."""
    shapes = sorted((value.name, sorted(map(str, value.sizes.items()))) for value in values)
    labels = skies.labels[skies.dim].values[:count]
    is_numbered = labels.dtype.kind in "iu"  # There may be millions.
    named = values_digest(labels.astype(np.int64)) if is_numbered else list(map(str, labels))
    files = extension.file_names(skies.labels.coords.variables, count, skies.dim)
    return extension.recipe_id([shapes, named, files])


def _to_extend(
    study: Any, probe: Probe, values: Sequence[Value], coords: dict[Any, Any], code: str
) -> xr.Dataset | None:
    """Return the study to extend, if there is one whose work can be reused. Refuse any other."""
    if study is None:
        return None
    if not isinstance(study, xr.Dataset) or not {"witness", "recipe_id"} <= set(study):
        raise DasksparseError("extend takes an earlier result of monte_carlo, whole.")
    skies, done = probe.skies, extension.checked_size(study, probe.skies.count)
    if int(study["recipe_id"]) != _recipe_id(skies, values, done):
        raise DasksparseError(
            "The study to extend has other values or other realizations. Give the same measure, "
            "and skies that begin with the same labels and files."
        )
    extension.check_precision(study)
    extension.check_code(study, code)
    first = {value.name: value.sample for value in values}
    extension.check_witness(study, lambda: probe.witness_of(done, first))
    inputs = extension.inputs_of(probe.arrays, skies.labels.coords.variables, done, skies.dim)
    if not (extension.has_same_inputs(study, inputs) and extending.can_be_reused(study, values)):
        return None
    return extending.in_order(
        extension.loaded(study), {**coords, skies.dim: skies.labels[skies.dim].variable[:done]}
    )
