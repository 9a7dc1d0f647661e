"""Sparse isotropic regularization: decide from the degree norms, then scale each degree."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, model, quantities, variables
from dasksparse.aliases import Numbers, PerDegree
from dasksparse.errors import DasksparseError, brief, warn
from dasksparse.graph.arguments import alm_blocks
from dasksparse.graph.blocks import apply, entry, merged, scale_degrees
from dasksparse.graph.passes import second_pass
from dasksparse.kernels.shrinkage import choose, shrink
from dasksparse.kernels.shrinkage.methods import ISOTROPIC
from dasksparse.model import Labels
from dasksparse.ops import baseline, matching, parameters
from dasksparse.ops.drawn import Drawn
from dasksparse.ops.norms import norms_of
from dasksparse.runtime.budget import STREAM_BYTES, Budget

SCALES = ("none", "norm", "optimal")
BASELINES = ("l1", "l1-real")
METHODS = (*ISOTROPIC, *BASELINES)

RULES: dict[str, Callable[..., np.ndarray]] = {
    "lam": choose.as_given,
    "sigma": choose.for_sigma,
    "kappa": choose.for_kappa,
    "sparsity": choose.for_sparsity,
    "degrees": choose.for_degrees,
    "noise": choose.for_noise,
}


def regularize(
    alm: xr.DataArray,
    *,
    lam: Numbers | None = None,
    sigma: Numbers | None = None,
    kappa: Numbers | None = None,
    sparsity: Numbers | None = None,
    degrees: Numbers | None = None,
    noise: PerDegree | None = None,
    beta: PerDegree | None = None,
    scale: str = "none",
    method: str = "group",
) -> xr.Dataset:
    """Minimise ½‖a − a^o‖₂² + λ Σ_ℓ β_ℓ A_ℓ (Le Gia et al. 2018, Proposition 3.1).

    The solution is a^r_ℓm = α_ℓ a^o_ℓm with α_ℓ = max(0, 1 − λβ_ℓ/A_ℓ). Choose λ by exactly one
    of the six arguments from `lam` to `noise`. Each field gets its own λ. A list adds the dimension
    `lam` (for `lam`) or `target`, and a DataArray is matched with the leading dimensions by name.

    Parameters
    ----------
    alm : DataArray
        The observed coefficients a^o.
    lam : float, sequence or DataArray, optional
        λ itself.
    sigma : float, sequence or DataArray, optional
        The smallest hybrid norm with ‖a^r − a^o‖₂ ≤ σ.
    kappa : float, sequence or DataArray, optional
        The smallest λ with ‖a^r‖₁,₂ ≤ κ.
    sparsity : float, sequence or DataArray, optional
        The smallest λ that zeroes this fraction of the (L + 1)² coefficients.
    degrees : int, sequence or DataArray, optional
        The smallest λ that keeps at most this many degrees.
    noise : float, array, function of ℓ or DataArray, optional
        A noise spectrum N_ℓ: λ minimises `risk`, Stein's estimate of the error. To come close to
        the Wiener filter, add ``method="garrote", beta=weights.from_noise(noise)``.
    beta : float, array, function of ℓ or DataArray, optional
        Positive weights, such as those of `weights`. An array starts at ℓ = 0. By default 1.
    scale : {"none", "norm", "optimal"}
        Multiply the result by γ = 1 ("none"), by the γ that restores the L2 norm ("norm"), or by
        the γ that minimises the discrepancy ("optimal").
    method : {"group", "hard", "garrote", "l1", "l1-real"}
        "group" is the paper's. Two extensions keep the same degrees, and are isotropic too:
        "hard" leaves them whole, and "garrote" has α_ℓ = max(0, 1 − (λβ_ℓ/A_ℓ)²). Two baselines
        threshold single coefficients, and so depend on the axes: "l1" in the complex basis and
        "l1-real" in the real one. The baselines take `lam` only, and "hard" takes no `noise`.

    Returns
    -------
    Dataset
        `alm`, which is γ a^r, with `lam`, `alpha`, `sparsity`, `relative_error` and more.

    Examples
    --------
    With the degree norms 4 and 1, λ = 2 halves the first degree and drops the second.

    >>> alm = dsp.from_healpy(np.array([4, 1, 0j]))
    >>> fit = dsp.regularize(alm, lam=2)
    >>> fit.alpha.values, float(fit.sparsity)
    (array([0.5, 0. ]), 0.75)
    >>> dsp.regularize(alm, degrees=1, method="hard").alpha.values
    array([1., 0.])
    """
    tiles, labels = alm_blocks(alm)
    lmax = tiles.sizes["ell"] - 1
    checks.choice("scale", scale, SCALES)
    checks.choice("method", method, METHODS)
    given = dict(zip(RULES, (lam, sigma, kappa, sparsity, degrees, noise), strict=True))
    rule = one_rule(given, method)
    _warn_if_noise_returns(rule, scale)
    if rule in ("lam", "sigma", "kappa"):
        given[rule] = quantities.amount(rule, given[rule], labels.units)
    matching.check_free(labels, *model.CHOICES)
    Budget.current().require("Regularization", STREAM_BYTES / 2)
    weights, labels = matching.matched("beta", parameters.weights(beta, lmax), tiles, labels)
    target, labels = matching.matched(rule, _target(rule, given[rule], lmax, labels), tiles, labels)

    norms = norms_of(tiles)
    if method in ISOTROPIC:
        found = _by_degree(tiles, norms, weights, target, rule, scale, method)
    else:
        found = baseline.solve(tiles, weights, target, scale, real=method == "l1-real")
    found |= {"beta": weights, "norm_observed": norms}
    if rule == "lam" and "lam" in target.dims:
        found["lam"] = xr.Variable("lam", np.asarray(given["lam"], np.float64))
    return as_fit(found, labels, method=method, rule=rule, scale=scale, lmax=lmax)


def one_rule(given: dict[str, Any], method: str = "group") -> str:
    """The one way of choosing λ among those that are not None."""
    rules = [name for name, value in given.items() if value is not None]
    if len(rules) != 1:
        problem = f"not by {' and '.join(rules)} at once" if rules else "and none was given"
        raise DasksparseError(f"Choose λ by exactly one of {', '.join(RULES)}, {problem}.")
    if method not in ISOTROPIC and rules != ["lam"]:
        raise DasksparseError(f"The method {method} takes lam only, not {rules[0]}.")
    if rules == ["noise"]:
        check_has_risk(method)
    return rules[0]


def check_has_risk(method: str) -> None:
    if method == "hard":
        raise DasksparseError(
            "The method hard takes no noise: Stein's estimate needs a result that is continuous in "
            "the data, and hard jumps at its threshold. Use the method garrote."
        )


def _warn_if_noise_returns(rule: str, scale: str) -> None:
    if rule == "noise" and scale != "none":
        warn(
            f"The scale {scale!r} brings the result back towards the noisy field, and so undoes "
            "the denoising. The error can exceed that of doing nothing, and `risk` does not show "
            "it. With noise, leave the scale at 'none'."
        )


def _target(rule: str, value: Any, lmax: int, labels: Labels) -> xr.DataArray:
    if rule == "noise":
        return parameters.noise_spectrum(value, lmax, labels)
    high = 1 if rule == "sparsity" else np.inf
    target = parameters.per_field(rule, value, "lam" if rule == "lam" else "target", high)
    if rule == "degrees" and target.chunks is None and (target % 1).any():
        raise DasksparseError(f"degrees must be a whole number, not {brief(value)}.")
    return target


def _by_degree(
    tiles: xr.Variable,
    norms: xr.Variable,
    beta: xr.Variable,
    target: xr.Variable,
    rule: str,
    scale: str,
    method: str,
) -> dict[str, xr.Variable]:
    how: dict[str, Any] = {"rule": rule, "scale": scale, "method": method}
    # Each field is scaled as soon as its own norms are known. The small results come from a second
    # look at the norms, many fields at a time, which spares a dozen tasks for each field.
    solution = apply(_solve_and_warn, norms, beta, target, dtype=shrink.SUMMARY, **how)
    gamma = entry(solution, "gamma")
    factor = apply(_factor, norms, beta, solution, gamma, core=["ell"], method=method)
    alm = _second_pass(tiles, factor)

    norms = merged(norms)
    summary = apply(_solve, norms, beta, target, dtype=shrink.SUMMARY, **how)
    found = {name: entry(summary, name) for name in shrink.SUMMARY.names or ()}
    alpha = apply(shrink.alpha, norms, beta, found["lam"], core=["ell"], method=method)
    if rule == "noise":
        found["risk"] = apply(choose.risk, norms, beta, target, found["lam"], method=method)
    return found | {
        "alm": alm,
        "gamma": gamma,
        "alpha": alpha,
        "norm_regularized": apply(np.multiply, alpha, norms, core=["ell"]),
    }


def _second_pass(tiles: xr.Variable, factor: xr.Variable) -> xr.Variable:
    drawn = Drawn.behind(tiles)
    if drawn and factor.dims == drawn.norms.dims:
        return drawn.with_norms(apply(np.multiply, drawn.norms, factor, core=["ell"]))
    source = second_pass(tiles, after=factor)
    return scale_degrees(source, factor)


def _solve(
    norms: np.ndarray, beta: np.ndarray, target: np.ndarray, rule: str, scale: str, method: str
) -> np.ndarray:
    lam = RULES[rule](norms, beta, np.asarray(target), method)
    return shrink.totals(norms, beta, lam, method).summary(lam, scale)


def _solve_and_warn(
    norms: np.ndarray, beta: np.ndarray, target: np.ndarray, **how: str
) -> np.ndarray:
    solution = _solve(norms, beta, target, **how)
    shrink.warn_if_empty(solution)
    return solution


def _factor(
    norms: np.ndarray, beta: np.ndarray, solution: np.ndarray, gamma: np.ndarray, method: str
) -> np.ndarray:
    return gamma[..., None] * shrink.alpha(norms, beta, solution["lam"], method)


def as_fit(found: dict[str, xr.Variable], labels: Labels, **attrs: Any) -> xr.Dataset:
    """The result of `regularize` or `inpaint`, with its variables and dimensions in order."""
    ordered = {
        name: found[name].transpose(*labels.dims, ..., missing_dims="ignore")
        for name in variables.SCHEMA
        if name in found
    }
    return variables.result(ordered, labels, kind="regularized", **attrs)
