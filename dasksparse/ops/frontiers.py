"""Trade-off curves, from the degree norms alone."""

from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, quantities, variables
from dasksparse.aliases import Norms, Numbers, PerDegree
from dasksparse.errors import DasksparseError
from dasksparse.graph.blocks import apply, entry, fit_lead
from dasksparse.kernels.shrinkage import choose, shrink
from dasksparse.kernels.shrinkage.methods import ISOTROPIC
from dasksparse.model import Labels
from dasksparse.ops import matching, parameters
from dasksparse.ops.norms import as_norms
from dasksparse.ops.regularization import BASELINES, check_has_risk


def frontier(
    norms: Norms,
    *,
    beta: PerDegree | None = None,
    lam: Numbers | None = None,
    noise: PerDegree | None = None,
    method: str = "group",
) -> xr.Dataset:
    """The Pareto frontier: hybrid norm and degrees kept against discrepancy (section 7.4).

    Parameters
    ----------
    norms : DataArray or array from ℓ = 0
        Degree norms, or coefficients.
    beta : float, array, function of ℓ or DataArray, optional
        As in `regularize`.
    lam : float or sequence, optional
        Values of λ, which become the dimension `lam`. By default the dimension `knot` runs over
        λ = 0 and each field's sorted ratios A_ℓ/β_ℓ, where the set of degrees changes.
    noise : float, array, function of ℓ or DataArray, optional
        A noise spectrum, to add Stein's estimate `risk` at the given λ.
    method : {"group", "hard", "garrote"}
        As in `regularize`.

    Returns
    -------
    Dataset
        `discrepancy` and `relative_error` are those of the unscaled solution, and `gamma` is the γ
        that would restore its norm.

    Examples
    --------
    >>> curve = dsp.frontier([4.0, 3.0], method="hard")
    >>> curve.lam.values, curve.degrees_kept.values, curve.relative_error.values
    (array([0., 3., 4.]), array([2, 1, 0]), array([0. , 0.6, 1. ]))
    """
    check_isotropic(method, "A frontier")
    observed, weights, labels = _norms_and_weights(norms, beta, "lam", "knot")
    lmax = observed.sizes["ell"] - 1
    values = None if lam is None else grid("lam", quantities.amount("lam", lam, labels.units))
    dim, size = ("knot", lmax + 2) if values is None else ("lam", values.size)
    observed = fit_lead(observed, 16 * max(size, lmax))
    records = apply(
        shrink.frontier,
        observed,
        weights,
        core={dim: (size,)},
        dtype=shrink.SUMMARY,
        lam=values,
        method=method,
    )
    names = [name for name in shrink.SUMMARY.names or () if name != "gamma_norm"]
    found = {name: entry(records, name, [dim]) for name in names}
    if values is not None:
        found["lam"] = xr.Variable("lam", values)
    if noise is not None:
        check_has_risk(method)
        if values is None:
            raise DasksparseError("The risk is given at chosen values of λ. Pass lam with noise.")
        spectrum = parameters.noise_spectrum(noise, lmax, labels)
        level, labels = matching.matched("noise", spectrum, observed, labels)
        found["risk"] = apply(
            _risks, observed, weights, level, core={dim: (size,)}, lam=values, method=method
        )
    return variables.result(found, labels, kind="frontier", method=method, lmax=lmax)


def _norms_and_weights(
    norms: Any, beta: Any, *new_dims: str
) -> tuple[xr.Variable, xr.Variable, Labels]:
    """A_ℓ, β_ℓ and their labels, for a result that adds `new_dims`."""
    observed, labels = as_norms(norms)
    matching.check_free(labels, *new_dims)
    given = parameters.weights(beta, observed.sizes["ell"] - 1)
    weights, labels = matching.matched("beta", given, observed, labels)
    return observed, weights, labels


def check_isotropic(method: str, what: str) -> None:
    if str(method) in BASELINES:
        raise DasksparseError(
            f"{what} follows from the degree norms, which do not determine the baseline {method}. "
            "Give regularize several values of lam."
        )
    checks.choice("method", method, list(ISOTROPIC))


def _risks(
    norms: np.ndarray, beta: np.ndarray, noise: np.ndarray, lam: np.ndarray, method: str
) -> np.ndarray:
    return np.stack([choose.risk(norms, beta, noise, each, method) for each in lam], axis=-1)


def grid(name: str, values: Any) -> np.ndarray:
    """One flat list of numbers, which all fields share."""
    if isinstance(values, xr.DataArray) and {"field", "realization"} & set(values.dims):
        raise DasksparseError(
            f"Here {name} is one grid of values for all fields, and cannot run along "
            f"{values.dims}. Select a field, and give its own values."
        )
    numbers = np.atleast_1d(checks.numbers(name, values))
    if numbers.ndim > 1:
        raise DasksparseError(f"{name} must be a number or a flat list here.")
    return numbers


def scaling_curve(
    norms: Norms,
    *,
    lam: Numbers,
    gamma: Numbers,
    beta: PerDegree | None = None,
    method: str = "group",
) -> xr.Dataset:
    """The discrepancy ‖a^o − γ a^r‖₂² of a regularized field, as a function of its scaling γ.

    Parameters
    ----------
    norms : DataArray or array from ℓ = 0
        The observed degree norms, or coefficients.
    lam : float, sequence or DataArray
        As in `regularize`.
    gamma : float or sequence
        The values of γ.
    beta, method
        As in `frontier`.

    Returns
    -------
    Dataset
        `discrepancy` along `gamma`, with `gamma_norm`, which restores the L2 norm, and
        `gamma_optimal`, where the curve is lowest.

    Examples
    --------
    >>> curve = dsp.scaling_curve([4.0], lam=2, gamma=[1, 2, 3])
    >>> curve.discrepancy.values, float(curve.gamma_optimal)
    (array([4., 0., 4.]), 2.0)
    """
    check_isotropic(method, "A scaling curve")
    observed, weights, labels = _norms_and_weights(norms, beta, "gamma")
    lam = quantities.amount("lam", lam, labels.units)
    chosen, labels = matching.matched(
        "lam", parameters.per_field("lam", lam, "lam"), observed, labels
    )
    values = grid("gamma", gamma)
    inputs = (observed, weights, chosen)
    summary = apply(_summary, *inputs, dtype=shrink.SUMMARY, method=method)
    found = {name: entry(summary, name) for name in ("gamma_norm", "gamma_optimal")}
    found["discrepancy"] = apply(
        _curve, *inputs, core={"gamma": (values.size,)}, gamma=values, method=method
    )
    found["lam"] = xr.Variable("lam", chosen.values) if "lam" in chosen.dims else chosen
    return variables.result(found | {"gamma": xr.Variable("gamma", values)}, labels)


def _summary(norms: np.ndarray, beta: np.ndarray, lam: np.ndarray, method: str) -> np.ndarray:
    return shrink.totals(norms, beta, lam, method).summary(lam)


def _curve(
    norms: np.ndarray, beta: np.ndarray, lam: np.ndarray, gamma: np.ndarray, method: str
) -> np.ndarray:
    sums = shrink.totals(norms, beta, lam, method)
    return shrink.Totals(*(np.asarray(each)[..., None] for each in sums)).discrepancy_at(gamma - 1)
