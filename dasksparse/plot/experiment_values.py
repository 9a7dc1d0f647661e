"""The values that an experiment measured, found among the variables of its Dataset."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from dasksparse import model
from dasksparse.plot.common import NoFigureError


@dataclass(frozen=True)
class Value:
    """One value's variables, still lazy. Those that the experiment lacks are None."""

    name: str
    mean: xr.DataArray
    std: xr.DataArray
    kept: xr.DataArray | None
    covariance: xr.DataArray | None
    observed: xr.DataArray | None
    p_value: xr.DataArray | None
    chi2: xr.DataArray | None
    chi2_p_value: xr.DataArray | None

    @property
    def observed_sizes(self) -> dict[Hashable, int]:
        """The dimensions that hold several observed skies."""
        sizes = {} if self.observed is None else self.observed.sizes
        return {dim: size for dim, size in sizes.items() if dim not in self.mean.dims}

    def isel(self, place: Mapping[Hashable, Any]) -> "Value":
        """Return this value at these positions, along whichever dimensions each variable has."""
        arrays = {key: each for key, each in vars(self).items() if isinstance(each, xr.DataArray)}
        cut: Any = {key: each.isel(place, missing_dims="ignore") for key, each in arrays.items()}
        return replace(self, **cut)


def values_of(experiment: xr.Dataset) -> list[Value]:
    """Return each value that has a mean and a standard deviation, in the Dataset's order."""
    stems = [str(name)[:-5] for name in experiment.data_vars if str(name).endswith("_mean")]
    paired = [stem for stem in stems if f"{stem}_std" in experiment]
    # Values that are themselves called x_mean and x_std do not make a value x.
    names = [stem for stem in paired if f"{stem}_mean" not in paired]

    def extra(name: str, suffix: str) -> xr.DataArray | None:
        """Return this variable of the value `name`, unless it belongs to a value like name_chi2."""
        is_anothers = f"{name}_{suffix.removesuffix('_p_value')}" in names
        return None if is_anothers else experiment.data_vars.get(f"{name}_{suffix}")

    suffixes = "covariance", "observed", "p_value", "chi2", "chi2_p_value"
    return [
        Value(
            name,
            experiment[f"{name}_mean"],
            experiment[f"{name}_std"],
            experiment.data_vars.get(name),
            *(extra(name, suffix) for suffix in suffixes),
        )
        for name in names
    ]


def is_experiment(result: xr.Dataset) -> bool:
    """Return whether the variables are those of `monte_carlo`, and not of one of our studies."""
    names = {value.name for value in values_of(result)}
    of_studies = {"p_value", "discrepancy_stderr"} - names
    return "witness" in result and bool(names) and not of_studies & set(result)


def selectable_dims(experiment: xr.Dataset) -> list[Hashable]:
    """Return the dimensions, such as `field` or `observation`, along which to select an entry."""
    dims = (
        dim for each in values_of(experiment) for dim in (*each.observed_sizes, *each.mean.dims)
    )
    return [dim for dim in dict.fromkeys(dims) if dim not in model.CORE_DIMS]


def square_covariance(value: Value, covariance: xr.DataArray) -> xr.DataArray:
    """Return the covariance along the value's dimensions, and then along the twin of each.

    A selection such as field="T" leaves the twin, field2, whole. It gets the same label here.
    """
    dims = value.mean.dims
    selected = [str(name) for name, coord in covariance.coords.items() if not coord.ndim]
    for name in sorted(selected, key=len) if covariance.ndim > 2 * len(dims) else ():
        others = (str(dim) for dim in covariance.dims if dim not in dims)
        twins = [dim for dim in others if re.fullmatch(f"{re.escape(name)}2+", dim)]
        if twins and (same := covariance[min(twins)].values == covariance[name].values).sum() == 1:
            covariance = covariance.isel({min(twins): same.argmax()}, drop=True)
    covariance = covariance.transpose(*dims, ...)
    if covariance.shape != 2 * value.mean.shape:
        raise NoFigureError("The covariance is not square. Select alike along both of its halves.")
    return covariance
