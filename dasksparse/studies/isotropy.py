"""The isotropy study: does a method keep the law of the field invariant? (section 4)"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, model, quantities, variables
from dasksparse.errors import DasksparseError, warn
from dasksparse.graph import sizing
from dasksparse.graph.arguments import alm_blocks
from dasksparse.graph.blocks import apply, entry, shared
from dasksparse.graph.steps import Role
from dasksparse.graph.trees import tree
from dasksparse.kernels.isotropy import rayleigh, six_points
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.kernels.transforms import real
from dasksparse.ops import parameters, regularization
from dasksparse.ops.norms import checked_degrees
from dasksparse.runtime.budget import Budget
from dasksparse.studies import ensembles, extension
from dasksparse.studies.ensembles import Source, Sums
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
DIMS = (*_AXES, *SKY_AXES, "ell", "m")


def isotropy_study(
    source: Any,
    *,
    lam: float | None = None,
    method: str = "group",
    realizations: int | None = None,
    seed: int | None = None,
    lmax: int | None = None,
    beta: Any = None,
    beam: Any = None,
    noise: Any = None,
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
        As in `simulate`. `lmax` also cuts a given ensemble.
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

    def study(fields: Any, weights: Any, earlier: xr.Dataset | None) -> xr.Dataset:
        ensemble = Source.of(fields, realizations, seed, lmax, beam, noise)
        if ensemble.count < _MIN_REALIZATIONS:
            raise DasksparseError(
                f"The isotropy test needs {_MIN_REALIZATIONS} or more realizations, not "
                f"{ensemble.count}. Fewer would make its p-value unreliable."
            )
        weights = parameters.shared_weights(weights, ensemble.lmax)
        return _study(ensemble, weights, threshold, method, test_lmax, earlier)

    return ensembles.over_other_dims(study, source, beta, lmax, extend)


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
) -> xr.Dataset:
    recipe = source.recipe("isotropy", lam, beta, method)
    seen_whole = "test_lmax" in getattr(earlier, "variables", ())
    axes = _AXES | (SKY_AXES if seen_whole else {}) | {"m": np.arange(source.lmax + 1)}
    earlier, done = extension.resumed(earlier, source, recipe, beta, axes)
    if not seen_whole:  # Older studies hold the six points alone, so their skies are taken again.
        earlier, done = None, 0
    band = _band(test_lmax, source.lmax, earlier)
    batches = _batches(source, done, beta, lam=lam, method=method, test_lmax=band)
    finish = partial(_finish, source.count, extension.means(earlier, _MEANS), done)
    total = tree(batches, dict, ensembles.add_sums, finish)
    found = {"lam": xr.Variable((), lam), "test_lmax": xr.Variable((), band)}
    found |= extension.record(source, recipe, beta, in_passing=not done)
    return _labelled(total, found, source, method, recipe)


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
    }
    study = variables.result(found | given, source.labels, **attrs, **source.attrs, recipe=recipe)
    return study.drop_dims("realization", errors="ignore").assign_coords(coords)


def _batches(source: Source, start: int, beta: np.ndarray, **how: Any) -> xr.Variable:
    held = 5 * sizing.alm_bytes(source.lmax) + rayleigh.working_bytes(how["test_lmax"])
    Budget.current().require("An isotropy study holds whole fields, so it", held)
    options: dict[str, Any] = {"name": "isotropy", "role": Role.SUMMARY, "dtype": object, **how}
    if isinstance(source.fields, Gaussian):
        numbers, cl = source.numbers(start, (source.lmax + 1) ** 2), shared(source.fields.cl)
        return apply(_sums_drawn, numbers, cl, shared(beta), seed=source.fields.seed, **options)
    return apply(_sums_given, alm_blocks(source.alm(start))[0], shared(beta), **options)


def _runs(count: int, degrees: int) -> Iterator[slice]:
    """Realizations a few at a time, so that the working arrays stay in cache."""
    size = max(min(2**19 // degrees**2, 512), 1)
    return ensembles.runs(count, ensembles.power_of_two(size))


def _sums_drawn(
    numbers: np.ndarray, cl: np.ndarray, beta: np.ndarray, seed: int, **how: Any
) -> Sums:
    sky = Gaussian(cl, seed)
    blocks = (sky.coefficients(numbers[run]) for run in _runs(numbers.size, cl.size))
    return six_points.batch_sums(blocks, beta, **how)


def _sums_given(alm: np.ndarray, beta: np.ndarray, **how: Any) -> Sums:
    blocks = (_finite(real.from_complex(alm[run])) for run in _runs(*alm.shape[:2]))
    return six_points.batch_sums(blocks, beta, **how)


def _finite(values: np.ndarray) -> np.ndarray:
    checked_degrees(real.power(values), "The coefficients' power")
    return values


def _finish(count: int, earlier: Sums, done: int, sums: Sums) -> Sums:
    means = ensembles.as_means(count, earlier, done, sums)
    return means | six_points.conclusions(means, count)
