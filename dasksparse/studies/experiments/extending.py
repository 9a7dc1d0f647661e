"""Extending an experiment: its variables give back the state that they were made from."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError
from dasksparse.graph.nodes import State
from dasksparse.kernels.statistics import witness
from dasksparse.ops import matching
from dasksparse.studies import extension
from dasksparse.studies.experiments.experiment import Value
from dasksparse.studies.experiments.results import TAIL, second_dims


def in_order(study: xr.Dataset, coords: dict[Hashable, xr.Variable]) -> xr.Dataset:
    """Return the study in the order of these labels, in case it has been sorted."""
    for dim, labels in coords.items():
        if labels.dims == (dim,) and dim in study.indexes:
            study = matching.selected("The study to extend", study, dim, labels)
    return study


def can_be_reused(study: xr.Dataset, values: Sequence[Value]) -> bool:
    """Return whether it has all that these values need. If not, its skies are measured again."""
    needed = [value.name for value in values if value.has_rows]
    needed += [f"{value.name}_covariance" for value in values if value.has_covariance]
    needed += [f"{value.name}_observed" for value in values if value.observed is not None]
    return all(name in study for name in needed)


def state_of(study: xr.Dataset, values: Sequence[Value], layout: Sequence[Hashable]) -> State:
    """Return the state of the study's skies. `layout` has the dimensions of the observed skies."""
    return {value.key: _state(study, value, layout) for value in values}


def _state(study: xr.Dataset, value: Value, layout: Sequence[Hashable]) -> State:
    count, dims = extension.sample_size(study), list(value.sizes)

    def stored(suffix: str, *wanted: Hashable) -> np.ndarray:
        return extension.means(study, {f"{value.name}_{suffix}": wanted}).popitem()[1]

    mean = stored("mean", *dims).ravel()
    state = {"count": np.array(count), "mean": mean, "blanks": count * ~np.isfinite(mean)}
    state["squares"] = stored("std", *dims).ravel() ** 2 * (count - 1)
    if value.has_covariance:
        covariance = stored("covariance", *dims, *second_dims(value).values())
        state["products"] = covariance.reshape(mean.size, -1) * (count - 1)
    if value.observed is not None:
        if not witness.confirms(
            witness.of(stored("observed", *layout, *dims)), lambda: witness.of(value.observed)
        ):
            raise DasksparseError(
                f"The study to extend has another observed {value.name!r}. Give the same observed "
                "skies, with more realizations."
            )
        if value.ranked is not None:
            tails = stored("tail_counts", TAIL, *layout, *dims)
            state["tails"] = tails.reshape(2, len(value.observed), -1)
    return state
