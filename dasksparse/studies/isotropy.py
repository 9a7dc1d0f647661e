"""The isotropy study: does a method keep the law of the field invariant? (section 4)"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, model, quantities, variables
from dasksparse.aliases import Beam, ByDegree, PerDegree
from dasksparse.errors import DasksparseError, Option, warn
from dasksparse.graph import sizing
from dasksparse.graph.arguments import alm_blocks, pick
from dasksparse.graph.blocks import apply, entry, in_batches, shared
from dasksparse.graph.eager import values_of
from dasksparse.graph.folds import Folded, Reduction
from dasksparse.graph.nodes import State
from dasksparse.graph.steps import power_of_two
from dasksparse.kernels.isotropy import rayleigh, six_points
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.kernels.statistics import witness
from dasksparse.kernels.transforms import real
from dasksparse.ops import parameters, regularization
from dasksparse.ops.norms import checked_power
from dasksparse.runtime.budget import Budget
from dasksparse.studies import ensembles, extension
from dasksparse.studies.ensembles import Declared, Source, Sums
from dasksparse.studies.extension import PROBE
from dasksparse.studies.pixel_noise import is_noise_map
from dasksparse.studies.verdicts import SKY_AXES

METHODS = (*regularization.METHODS, "none")
_MIN_REALIZATIONS = 50
TEST_LMAX = 512

# Means over the realizations. They are all that an extension needs.
_MEANS = {
    "difference": ("rotation", "statistic"),
    "difference_moment": ("comparison", "other_comparison"),
    "latitude_moments": ("latitude", "moment"),
    "cl_regularized": ("ell",),
    "power_by_m": ("m",),
    "pattern": ("quantity", "harmonic"),
    "pattern_direction": ("quantity", "harmonic"),
    "pattern_present": ("quantity", "multipole"),
}
_CONCLUSIONS = {
    "p_value": (),
    "p_value_sky": (),
    "p_value_points": (),
    "p_value_by_multipole": ("quantity", "multipole"),
    "rayleigh": ("quantity", "multipole"),
    "z": ("rotation", "statistic"),
    "variance_by_m": ("m",),
    "variance_by_latitude": ("latitude",),
    "kurtosis_by_latitude": ("latitude",),
}
_COMPARISONS = np.arange(len(six_points.ROTATIONS) * len(six_points.STATISTICS))
_AXES: dict[str, Any] = {
    "rotation": six_points.ROTATIONS,
    "statistic": six_points.STATISTICS,
    "latitude": xr.Variable(
        "latitude", six_points.LATITUDES, {"long_name": "latitude", "units": "degrees"}
    ),
    "moment": [1, 2, 3, 4],
    "comparison": _COMPARISONS,
    "other_comparison": _COMPARISONS,
}
# The dimensions of one field's study.
DIMS = (*_AXES, *SKY_AXES, "ell", "m", PROBE)


def isotropy_study(
    source: ByDegree | xr.Dataset,
    *,
    lam: float | None = None,
    method: str = "group",
    realizations: int | None = None,
    seed: int | None = None,
    lmax: int | None = None,
    beta: PerDegree | None = None,
    beam: Beam | None = None,
    noise: PerDegree | None = None,
    pixel_noise: xr.DataArray | None = None,
    test_lmax: int | None = None,
    extend: xr.Dataset | None = None,
) -> xr.Dataset:
    """Test whether regularized fields, or the ensemble itself, are strongly isotropic.

    One test looks at the whole sky, and is the same in any axes. It asks whether the mean, the
    variance, the kurtosis or a preferred direction differs from place to place. The other compares
    the law of the field at six points with its law at rotated points.

    Parameters
    ----------
    source : DataArray or array
        A spectrum, whose realizations are those of `simulate` with the same seed, beam and noise.
        Or an ensemble of coefficients or maps, whose realizations must be independent.
    lam, beta, method
        As in `regularize`. The method "none" tests the ensemble itself.
    realizations : int, optional
        How many, at least 50. By default, the whole of a given ensemble.
    seed, lmax, beam, noise
        As in `simulate`. `lmax` also cuts a given ensemble. For maps that were resampled, set it
        to their nside: higher degrees show the shapes of the pixels, as `verdict` then says.
    pixel_noise : DataArray, optional
        As in `simulate`, for a spectrum. It is a map, at whose nside the skies are drawn and then
        analyzed. Uneven noise is not isotropic: this tells whether the test can see that.
    test_lmax : int, optional
        The whole-sky test sees the degrees up to this one, at a cost that grows as its cube. By
        default it sees them all, up to 512.
    extend : Dataset, optional
        A finished study with fewer realizations, whose work is reused.

    Returns
    -------
    Dataset
        Lazy. `p_value` covers both tests, and `verdict` says what they found, and where.
        `p_value_by_multipole` and `z` hold their parts. `variance_by_m`, `variance_by_latitude`
        and `kurtosis_by_latitude` are flat for an isotropic field.

    Examples
    --------
    Thresholding single coefficients marks the poles, and keeping whole degrees does not.

    >>> for method in ("group", "l1"):
    ...     study = dsp.isotropy_study(np.ones(9), lam=1, method=method, realizations=500, seed=1)
    ...     print(f"{method}: p = {float(study['p_value']):.1g}")
    group: p = 0.1
    l1: p = 5e-10
    """
    checks.choice("method", method, METHODS)
    if lam is None and method != "none":
        raise DasksparseError(f"The method {method} needs lam. The method none tests the input.")
    if method == "none" and (lam is not None or beta is not None):
        warn("The method none regularizes nothing, so lam and beta have no effect. Leave them out.")
    lam = quantities.amount("lam", lam, ensembles.field_units(source))
    threshold = checks.number("lam", 0.0 if lam is None else lam)
    seed = ensembles.seed_for(source, seed, extend)

    def study(fields: Any, weights: Any, earlier: xr.Dataset | None) -> Declared:
        drawing = (fields, realizations, seed, lmax, beam, noise)
        if pixel_noise is None:
            ensemble = Source.of(*drawing)
        else:
            ensemble = Source.through_maps(*drawing, pixel_noise, nside_of_noise(pixel_noise))
        if ensemble.count < _MIN_REALIZATIONS:
            raise DasksparseError(
                f"The isotropy test needs {_MIN_REALIZATIONS} or more realizations, not "
                f"{ensemble.count}. Fewer would make its p-value unreliable."
            )
        weights = parameters.shared_weights(weights, ensemble.lmax)
        return _study(ensemble, weights, threshold, method, test_lmax, earlier)

    return ensembles.over_other_dims(study, source, beta, lmax, extend)


def nside_of_noise(pixel_noise: Any) -> int:
    """Return the nside at which the study draws its skies, which is that of their noise map."""
    if not is_noise_map(pixel_noise):
        raise DasksparseError(
            "An isotropy study has no pixels of its own, so ",
            Option("pixel_noise"),
            " must be a map. Even noise σ is isotropic: give N_ℓ = 4πσ²/npix as ",
            Option("noise"),
            ".",
        )
    return model.grid_of(pick(pixel_noise, "map")).nside


def _band(test_lmax: int | None, lmax: int, earlier: xr.Dataset | None) -> int:
    """The highest degree that the whole-sky test sees."""
    before = None if earlier is None else int(earlier["test_lmax"])
    if test_lmax is None:
        return min(lmax, TEST_LMAX) if before is None else before
    band = checks.integer("test_lmax", test_lmax, min(2, lmax), lmax)
    if before not in (None, band):
        raise DasksparseError(
            f"The study to extend has test_lmax {before}, not {band}. Keep it, or start anew."
        )
    return band


def _study(
    source: Source,
    beta: np.ndarray,
    lam: float,
    method: str,
    test_lmax: int | None,
    earlier: xr.Dataset | None,
) -> Declared:
    recipe = source.recipe("isotropy", lam, beta, method)
    seen_whole = "test_lmax" in getattr(earlier, "variables", ())
    axes = _AXES | (SKY_AXES if seen_whole else {}) | {"m": np.arange(source.lmax + 1)}
    earlier, done = extension.resumed(earlier, source, recipe, beta, axes)
    band = _band(test_lmax, source.lmax, earlier if seen_whole else None)
    # Older studies hold the six points alone, or cannot show that a given ensemble is theirs.
    is_known = isinstance(source.fields, Gaussian) or "witness" in getattr(earlier, "variables", ())
    if not (seen_whole and is_known):
        earlier, done = None, 0
    states = partial(_states, source, beta, lam=lam, method=method, test_lmax=band)
    first = None if earlier is None else _checked_ends(earlier, states)[0]
    if earlier is not None and not extension.is_reusable(earlier, source):
        earlier, done = None, 0
    finish = partial(_finish, source.count, extension.means(earlier, _MEANS), done, first)

    def conclude(folded: Sequence[Folded]) -> xr.Dataset:
        total = folded[0].result
        norms = entry(total, "norm_first", {"ell": (source.lmax + 1,)}, np.float64)
        found = {"lam": xr.Variable((), lam), "test_lmax": xr.Variable((), band)}
        found |= extension.record(source, recipe, beta, None if done else norms)
        found["witness"] = entry(total, "witness", {PROBE: (2 * witness.SIZE,)}, np.float64)
        return _labelled(total, found, source, method, recipe)

    return Declared([Reduction(states(range(done, source.count)), _combine, finish)], conclude)


def _checked_ends(study: xr.Dataset, states: Callable[[range], xr.Variable]) -> np.ndarray:
    """Return the witnesses of a study's first and last skies, which must be those that it has."""
    last = extension.sample_size(study) - 1

    def measure() -> np.ndarray:
        ends = values_of([states(range(at, at + 1)) for at in (0, last)])
        return np.concatenate([state["first"] for state in ends])

    if "witness" not in study:
        return measure()
    extension.check_witness(study, measure)
    return study["witness"].values.reshape(2, -1)


def _labelled(
    total: xr.Variable, given: dict[str, xr.Variable], source: Source, method: str, recipe: str
) -> xr.Dataset:
    coords = _AXES | SKY_AXES | {"m": model.m_coordinate(source.lmax + 1)}
    sizes = {**xr.Dataset(coords=coords).sizes, "ell": source.lmax + 1}
    found = {
        name: entry(total, name, {dim: (sizes[dim],) for dim in dims}, np.float64)
        for name, dims in (_CONCLUSIONS | _MEANS).items()
    }
    attrs = {
        "kind": "isotropy study",
        "method": method,
        "realizations": source.count,
        "lmax": source.lmax,
        **extension.inputs_of_source(source, source.count),
    }
    study = variables.result(found | given, source.labels, **attrs, **source.attrs, recipe=recipe)
    return study.drop_dims("realization", errors="ignore").assign_coords(coords)


def _states(source: Source, beta: np.ndarray, span: range, **how: Any) -> xr.Variable:
    held = 5 * sizing.alm_bytes(source.lmax) + rayleigh.working_bytes(how["test_lmax"])
    Budget.current().require("An isotropy study holds whole fields, so it", held)
    options: dict[str, Any] = {"name": "isotropy", "dtype": object, **how}
    if isinstance(source.fields, Gaussian):
        numbers, cl = source.numbers(span, (source.lmax + 1) ** 2), shared(source.fields.cl)
        return apply(_of_drawn, numbers, cl, shared(beta), seed=source.fields.seed, **options)
    tiles = in_batches(alm_blocks(source.alm(span.start, span.stop))[0], "realization")
    return apply(_of_given, tiles, shared(beta), **options)


def _runs(count: int, degrees: int) -> Iterator[slice]:
    """Realizations a few at a time, so that the working arrays stay in cache."""
    size = max(min(2**19 // degrees**2, 512), 1)
    return ensembles.runs(count, power_of_two(size))


def _of_drawn(
    numbers: np.ndarray, cl: np.ndarray, beta: np.ndarray, seed: int, **how: Any
) -> State:
    sky = Gaussian(cl, seed)
    return _state((sky.coefficients(numbers[r]) for r in _runs(numbers.size, cl.size)), beta, **how)


def _of_given(alm: np.ndarray, beta: np.ndarray, **how: Any) -> State:
    blocks = (_finite(real.from_complex(alm[run])) for run in _runs(*alm.shape[:2]))
    return _state(blocks, beta, **how)


def _state(blocks: Iterable[np.ndarray], beta: np.ndarray, **how: Any) -> State:
    """Return the sums over these skies, and what an extension knows the first and the last by."""
    ends: dict[str, np.ndarray] = {}

    def noting_ends() -> Iterator[np.ndarray]:
        for values in blocks:
            ends.setdefault("first", values[0].copy())
            ends["last"] = values[-1].copy()
            yield values

    state: State = {"sums": six_points.batch_sums(noting_ends(), beta, **how)}
    state["norm_first"] = np.sqrt(real.power(ends["first"][None])[0])
    return state | {end: witness.of(values) for end, values in ends.items()}


def _combine(left: State, right: State) -> State:
    return left | {"sums": ensembles.added(left["sums"], right["sums"]), "last": right["last"]}


def _finite(values: np.ndarray) -> np.ndarray:
    checked_power(real.power(values))
    return values


def _finish(count: int, earlier: Sums, done: int, first: Any, state: State) -> Sums:
    """Return the results, with the means of `done` earlier skies and the witness of the first."""
    means = ensembles.as_means(count, earlier, done, state["sums"])
    seen = np.append(state["first"] if first is None else first, state["last"])
    record = {"witness": seen, "norm_first": state["norm_first"]}
    return means | six_points.conclusions(means, count) | record
