"""The variables of an experiment, labelled as its values are."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.errors import DasksparseError
from dasksparse.graph.blocks import PART, apply, as_objects, entry
from dasksparse.studies.experiments.experiment import Value

TAIL = "tail"
# The attrs of a value that its results share, beside its units.
_SHARED_ATTRS = ("nside", "ordering", "frame", "kind")
# suffix: (long name, the power of the value's units)
_RESULTS = {
    "mean": ("mean of {}", 1),
    "std": ("standard deviation of {}", 1),
    "covariance": ("covariance of {}", 2),
    "observed": ("observed {}", 1),
    "p_value": ("two-sided p-value of the observed {}", 0),
    "tail_counts": ("skies at or below, and at or above, the observed {}", 0),
    "chi2": ("χ² of the observed {}", 0),
    "chi2_p_value": ("p-value of the χ² of the observed {}", 0),
}


def second_dims(value: Value) -> dict[Hashable, str]:
    """Return the name of the second copy of each dimension, in a covariance."""
    names: dict[Hashable, str] = {}
    for dim in value.sizes:
        name = f"{dim}2"
        while name in value.sizes or name in names.values():
            name += "2"
        names[dim] = name
    return names


def variables_of(
    value: Value, found: xr.Variable, rows: xr.Variable | None, layout: Mapping[Hashable, int]
) -> dict[str, xr.Variable]:
    """Return a value's variables, from the one block of `conclusions` and from its kept rows."""

    def picked(suffix: str, sizes: Mapping[Any, int], dtype: Any = np.float64) -> xr.Variable:
        return entry(found, f"{value.name}_{suffix}", {d: (n,) for d, n in sizes.items()}, dtype)

    sizes, dtype = value.sizes, np.result_type(value.sample.dtype, np.float64)
    results = {"mean": picked("mean", sizes, dtype), "std": picked("std", sizes)}
    if value.has_covariance:
        second = {name: sizes[dim] for dim, name in second_dims(value).items()}
        results["covariance"] = picked("covariance", sizes | second)
    if value.observed is not None:
        each = {**layout, **sizes}
        results["observed"] = xr.Variable(tuple(each), value.observed.reshape(tuple(each.values())))
        if value.ranked is not None:
            results["p_value"] = picked("p_value", each)
            results["tail_counts"] = picked("tail_counts", {TAIL: 2, **each}, np.int64)
    if value.has_chi2 and rows is not None:
        results["chi2"] = picked("chi2", layout)
        results["chi2_p_value"] = _chi2_p_value(value, found, rows, layout)
    labelled = {f"{value.name}_{k}": _with_attrs(each, value, k) for k, each in results.items()}
    if value.is_kept and rows is not None:
        return {value.name: xr.Variable(rows.dims, rows.data, value.sample.attrs), **labelled}
    return labelled


def _with_attrs(variable: xr.Variable, value: Value, suffix: str) -> xr.Variable:
    form, power = _RESULTS[suffix]
    units = value.sample.attrs.get("units")
    attrs = {
        "long_name": form.format(value.name),
        "units": (None, units, model.squared(units))[power],
    }
    attrs = {key: each for key, each in attrs.items() if each}
    shared = {} if suffix.startswith("chi2") else model.attrs_of(value.sample, *_SHARED_ATTRS)
    return xr.Variable(variable.dims, variable.data, shared | attrs)


def _chi2_p_value(
    value: Value, found: xr.Variable, rows: xr.Variable, layout: Mapping[Hashable, int]
) -> xr.Variable:
    """Rank the observed χ² among the skies' own, in a second pass over the kept rows."""
    blocks = as_objects(rows)
    counts = apply(_as_far_out, blocks, found, dtype=object, of=value.name, observed=value.observed)
    core = {str(dim): (size,) for dim, size in layout.items()}
    return apply(_ranked, xr.Variable(PART, counts.data), found, core=core, of=value.name)


def _as_far_out(rows: np.ndarray, found: Any, of: str, observed: np.ndarray) -> np.ndarray:
    return found[f"{of}_whitening"].as_far_out(rows, observed)


def _ranked(counts: np.ndarray, found: Any, of: str) -> np.ndarray:
    chi2, count = found[f"{of}_chi2"], found[f"{of}_whitening"].count
    beyond = counts.reshape(-1, *chi2.shape).sum(0)
    return np.where(np.isnan(chi2), np.nan, (beyond + 1) / (count + 1))


def coordinates(values: Sequence[Value], layout: xr.DataArray | None) -> dict[Any, xr.Variable]:
    """Return the labels of all the values, and refuse values that cannot share a Dataset."""
    coords: dict[Any, xr.Variable] = {}
    sizes: dict[Any, tuple[int, str]] = {}
    disputed = set()
    arrays = _labelled_arrays(values, layout)
    along = {key for _, array in arrays for key, each in array.variables.items() if each.dims}
    along |= {dim for _, array in arrays for dim in array.dims}
    for name, array in arrays:
        for dim, size in array.sizes.items():
            other_size, other = sizes.setdefault(dim, (size, name))
            if size != other_size:
                raise _disagreement(name, other, dim)
        for key, coord in array.coords.variables.items():
            if not coord.dims and key in along:  # As `sel` leaves it, beside the whole.
                continue
            if _are_equal(coords.setdefault(key, coord), coord):
                continue
            if coord.dims:
                raise _disagreement(name, sizes[coord.dims[0]][1], coord.dims[0])
            disputed.add(key)
    return {key: coord for key, coord in coords.items() if key not in disputed}


def _labelled_arrays(
    values: Sequence[Value], layout: xr.DataArray | None
) -> list[tuple[str, xr.Dataset]]:
    found = [("observed", layout.to_dataset(name="_"))] if layout is not None else []
    for value in values:
        labels = value.sample.to_dataset(name="_").drop_dims(value.sample.dims[:1])
        labels["_"] = xr.Variable(tuple(value.sizes), np.broadcast_to(0, value.sample.shape[1:]))
        found.append((value.name, labels))
        if value.has_covariance:
            names = second_dims(value)
            along = {k: f"{k}2" for k, c in labels.coords.items() if c.dims and k not in names}
            found.append((value.name, labels.rename(names | along)))
    return found


def _are_equal(first: xr.Variable, second: xr.Variable) -> bool:
    if first.chunks is not None and second.chunks is not None:  # Such as those of a grid.
        return first.shape == second.shape and first.attrs == second.attrs
    grids = [each.attrs.get("indexing_scheme") for each in (first, second)]
    return grids[0] == grids[1] and first.equals(second)


def _disagreement(name: str, other: str, dim: Hashable) -> DasksparseError:
    way = "Return them on one grid" if dim == "cells" else f"Use rename({dim}=...) on one of them"
    return DasksparseError(
        f"{name!r} and {other!r} both run along {dim!r}, with different sizes or labels. {way}."
    )


def check_names(names: Sequence[Hashable]) -> None:
    """Refuse a Dataset in which two things would have the same name."""
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise DasksparseError(
            f"The experiment would have two variables or dimensions named {name!r}. Give that "
            "value of measure another name."
        )
