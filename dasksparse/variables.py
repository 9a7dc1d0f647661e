"""The name, meaning and units of every variable in a result."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from dasksparse.errors import DasksparseError
from dasksparse.model import AS_MADE, CHOICES, Labels, ell_coordinate, m_coordinate, squared

# name: (long name, the power of the field's units)
SCHEMA: dict[str, tuple[str, int]] = {
    "alm": ("regularized coefficients", 1),
    "alpha": ("shrinkage factor α", 0),
    "beta": ("degree weight β", 0),
    "norm_observed": ("observed degree norm", 1),
    "norm_regularized": ("regularized degree norm, before scaling", 1),
    "lam": ("regularization parameter λ", 1),
    "gamma": ("scaling factor γ", 0),
    "gamma_norm": ("γ that preserves the L2 norm", 0),
    "gamma_optimal": ("γ that minimises the discrepancy", 0),
    "sparsity": ("fraction of coefficients that are zero", 0),
    "degrees_kept": ("degrees kept", 0),
    "discrepancy": ("discrepancy", 2),
    "discrepancy_scaled": ("discrepancy after scaling by γ", 2),
    "relative_error": ("relative error", 0),
    "hybrid_norm": ("hybrid norm", 1),
    "risk": ("Stein's estimate of the squared error against the noise-free sky", 2),
    # Errors on the map.
    "l2_error": ("L2 error", 1),
    "linf_error": ("L∞ error", 1),
    "l2_error_unscaled": ("L2 error before scaling", 1),
    "linf_error_unscaled": ("L∞ error before scaling", 1),
    "l2_error_fourier": ("L2 error of the Fourier reconstruction", 1),
    "linf_error_fourier": ("L∞ error of the Fourier reconstruction", 1),
    # Inpainting.
    "iterations": ("iterations", 0),
    "gap": ("duality gap, relative to the objective", 0),
    "objective": ("objective", 2),
    "holdout_error": ("error on held-out patches, relative to a constant fill's", 0),
    "converged": ("whether the iteration reached its tolerance", 0),
    # The Wiener filter.
    "error_bound": ("bound on the rms error of the map, relative to its rms", 0),
    "chi2": ("χ² of the data under the model, for each degree of freedom", 0),
    # Both studies.
    "sample_size": ("number of realizations", 0),
    "recipe_id": ("digest of the source and parameters, for extend", 0),
    "witness": ("a summary of the first and the last skies, for extend", 0),
    # The error study.
    "survival": ("probability that the degree survives", 0),
    "cl_observed": ("mean observed spectrum", 2),
    "cl_regularized": ("mean regularized spectrum, before scaling", 2),
    "cl": ("spectrum of the simulated field", 2),
    "epsilon": ("target error ε", 1),
    "ell_star": ("the theorem's ℓ*", 0),
    "lam_bound": ("the theorem's bound on λ", 1),
    "lam_largest": ("largest λ that meets ε", 1),
    "error_at_bound": ("measured rms error at the theorem's bound", 1),
    "error_at_largest": ("measured rms error at the largest λ", 1),
    "norm_first": ("degree norms of the first realization", 1),
    # The isotropy study.
    "p_value": ("p-value for isotropy, corrected for all comparisons", 0),
    "test_lmax": ("highest degree that the whole-sky test saw", 0),
    "p_value_sky": ("p-value of the whole-sky test", 0),
    "p_value_points": ("p-value of the test at six points", 0),
    "p_value_by_multipole": ("p-value of one quantity at one multipole, uncorrected", 0),
    "rayleigh": ("Rayleigh's statistic, χ² with 2K + 1 degrees of freedom if isotropic", 0),
    "pattern": ("mean coefficients of the quantity, for skies of variance 1", 0),
    "pattern_direction": ("mean of the quantity's unit vector at each multipole", 0),
    "pattern_present": ("fraction of realizations in which the multipole does not vanish", 0),
    "z": ("difference between points and rotated points, in standard errors", 0),
    "difference": ("mean difference between points and rotated points", 0),
    "difference_moment": ("mean product of two differences", 0),
    "variance_by_m": ("variance of order m, relative to its degrees' average", 0),
    "variance_by_latitude": ("variance", 2),
    "kurtosis_by_latitude": ("kurtosis", 0),
    "latitude_moments": ("mean powers of the field", 0),
    "power_by_m": ("mean of Σ_ℓ |a_ℓm|²", 2),
    # The anomaly study.
    "beam": ("transfer function b_ℓ of the skies", 0),
    "observed": ("statistic of the observed sky", 0),
    "null": ("statistic of each sky of the null", 0),
    "p_interval": ("95% interval of the p-value", 0),
    "p_global": ("p-value, allowing for all the statistics", 0),
    "p_global_interval": ("95% interval of the p-value for all the statistics", 0),
    "correlation": ("correlation function C(θ)", 2),
    "disc_variance": ("variance in a disc", 2),
    "dipole_longitude": ("longitude of the variance dipole", 0),
    "dipole_latitude": ("latitude of the variance dipole", 0),
}

_SUFFIXES = {
    "_std": "standard deviation of the {}",
    "_mean": "mean {}",
    "_stderr": "standard error of the mean {}",
    "_quantile": "quantile of {}",
    "_expected": "exact Gaussian expectation: {}",
}


def _attributes(name: str, units: str | None) -> dict[str, str]:
    """The long name and units of a variable, for a field in `units`."""
    suffix = next((s for s in _SUFFIXES if name.endswith(s)), "")
    long_name, power = SCHEMA[name.removesuffix(suffix)]
    attrs = {
        "long_name": _SUFFIXES.get(suffix, "{}").format(long_name),
        "units": (None, units, squared(units))[power],
    }
    return {key: value for key, value in attrs.items() if value}


def result(variables: Mapping[str, xr.Variable], labels: Labels, **attrs: Any) -> xr.Dataset:
    """A labelled Dataset. Its variables replace any coordinates of the same name."""
    for dim in labels.dims:
        if dim in variables and variables[str(dim)].dims != (dim,):
            raise DasksparseError(f"The dimension {dim!r} has the name of a result. Rename it.")
    kept = labels.outdated(*CHOICES).coords or {}
    coords = {name: coord for name, coord in kept.items() if name not in variables}
    sizes = {dim: size for each in variables.values() for dim, size in each.sizes.items()}
    if "ell" in sizes:
        coords["ell"] = ell_coordinate(sizes["ell"])
    if "alm" in variables:
        coords["m"] = m_coordinate(sizes["m"])
    attrs = {**attrs, "units": labels.units, "frame": labels.frame}
    dataset = xr.Dataset(variables, coords, {k: v for k, v in attrs.items() if v is not None})
    for name in variables:
        dataset.variables[name].attrs = _attributes(name, labels.units)
        dataset.variables[name].encoding = {AS_MADE: True}
    if "alm" in variables and labels.frame:
        dataset.variables["alm"].attrs["frame"] = labels.frame
    return dataset
