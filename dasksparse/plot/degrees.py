"""What a fit does to each degree."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.kernels.shrinkage.shrink import divide
from dasksparse.plot import common
from dasksparse.plot.common import GREY, INK, is_inpainted, name_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DECADES = 4  # the most that the axis of norms reaches below the typical degree


def degree_norms(fit: xr.Dataset | xr.DataArray, *, ax: "Axes | None" = None) -> "Axes":
    """The observed and the regularized A_ℓ, before scaling, with the threshold λβ_ℓ.

    The axis stops four decades below the median, so that a removed monopole does not stretch it.

    Parameters
    ----------
    fit : Dataset or DataArray
        A result of `regularize` or `inpaint`, at up to six values of λ. Coefficients or degree
        norms give the observed A_ℓ alone.
    ax : Axes, optional

    Examples
    --------
    >>> alm = dsp.simulate(1 / (1 + np.arange(33)) ** 3, seed=1)
    >>> ax = dsp.plot.degree_norms(dsp.regularize(alm, lam=[0.05, 0.1]))
    """
    if isinstance(fit, xr.Dataset) and "norm_regularized" in fit:
        names = ["lam", "beta", "norm_regularized", *({"norm_observed"} & set(fit))]
        norms = common.one_fit(common.holding(fit, names, "regularize"))
        parts = common.each_lam(norms)
    else:
        norms, parts = common.norms_of(fit).compute().to_dataset(name="norm_observed"), []
    ax = common.axes(ax)
    dots: dict[str, Any] = {"ls": "none", "marker": ".", "ms": _dot_size(norms.sizes["ell"])}
    if "norm_observed" in norms:
        # An inpainted sky is filled in differently at each λ.
        observed = norms["norm_observed"].transpose("ell", ...)
        ax.plot(norms["ell"], _positive(observed), color=INK, **dots)
        ax.plot([], [], ".", color=INK, label=_observed_label(fit))
    for colour, part in parts:
        lam = common.lam_label(part["lam"])
        ax.plot(norms["ell"], _positive(part["norm_regularized"]), color=colour, **dots)
        ax.plot([], [], ".", color=colour, label=f"{name_of(fit)}, {lam}")
        if "alpha" in fit:  # The ℓ1 baselines threshold single coefficients, not norms.
            ax.plot(norms["ell"], _positive(part["lam"] * part["beta"]), "--", color=colour, lw=1)
    if parts and "alpha" in fit:
        ax.plot([], [], "--", color=GREY, lw=1, label=r"threshold $\lambda\beta_\ell$")
    _log_axis(ax)
    ax.locator_params(axis="x", integer=True)
    units = norms["norm_regularized" if parts else "norm_observed"]
    return common.finish(ax, "degree ℓ", common.with_units(r"degree norm $A_\ell$", units))


def fit_spectrum(fit: xr.Dataset, *, ax: "Axes | None" = None) -> "Axes":
    """What a fit does to the power spectrum: the observed D_ℓ, and the fitted one with its γ.

    Parameters
    ----------
    fit : Dataset
        A result of `regularize` or `inpaint`, at up to six values of λ.
    ax : Axes, optional

    Examples
    --------
    >>> alm = dsp.simulate(np.ones(9), seed=1)
    >>> ax = dsp.plot.fit_spectrum(dsp.regularize(alm, lam=2))
    """
    names = ["lam", "gamma", "norm_observed", "norm_regularized"]
    norms = common.one_fit(common.holding(fit, names, "regularize"))
    ax, ell = common.axes(ax), norms["ell"].values
    to_dl = ell * (ell + 1) / (2 * np.pi * (2 * ell + 1))
    observed = norms["norm_observed"].transpose(..., "ell").values ** 2 * to_dl
    ax.plot(ell, observed.T, color=GREY, lw=2.5, alpha=0.6)[0].set_label(_observed_label(fit))
    for colour, part in common.each_lam(norms):
        before = part["norm_observed"].values ** 2
        after = (part["gamma"] * part["norm_regularized"]).values ** 2
        share = float(divide(after.sum(), before.sum()))
        label = f"{common.lam_label(part['lam'])}: {share:.1%} of the power"
        ax.plot(ell, after * to_dl, ".", color=colour, ms=_dot_size(ell.size), label=label)
    ax.locator_params(axis="x", integer=True)
    power = xr.DataArray(attrs={"units": model.squared(norms["norm_observed"].attrs.get("units"))})
    return common.finish(ax, "degree ℓ", common.with_units(r"$D_\ell$", power))


def _observed_label(fit: Any) -> str:
    return "observed, filled in" if is_inpainted(fit) else "observed"


def _dot_size(count: int) -> float:
    return float(np.clip(70 / np.sqrt(count), 1.5, 7))


def _positive(values: xr.DataArray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _log_axis(ax: "Axes") -> None:
    """A logarithmic axis that a removed monopole, at rounding error, does not stretch."""
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])
    values = values[values > 0]
    if values.size:
        ax.set_yscale("log")
        shown = values[values >= np.median(values) / 10**_DECADES]
        ax.set_ylim(shown.min() / 1.5, shown.max() * 1.5)
