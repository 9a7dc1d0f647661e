"""The values that an experiment measured, found among the variables of its Dataset."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

# The results of a value that a table lists.
TABULATED = ("mean", "std", "observed", "p_value", "chi2", "chi2_p_value")


@dataclass(frozen=True)
class Measured:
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

    @property
    def tabulated(self) -> dict[str, xr.DataArray]:
        """The results that a table lists, by their suffixes, but for those that it lacks."""
        return {key: each for key in TABULATED if (each := getattr(self, key)) is not None}

    def isel(self, place: Mapping[Hashable, Any]) -> "Measured":
        """Return this value at these positions, along whichever dimensions each variable has."""
        arrays = {key: each for key, each in vars(self).items() if isinstance(each, xr.DataArray)}
        cut: Any = {key: each.isel(place, missing_dims="ignore") for key, each in arrays.items()}
        return replace(self, **cut)


def measured_in(experiment: xr.Dataset) -> list[Measured]:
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
        Measured(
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
    names = {value.name for value in measured_in(result)}
    of_studies = {"p_value", "discrepancy_stderr"} - names
    return "witness" in result and bool(names) and not of_studies & set(result)
