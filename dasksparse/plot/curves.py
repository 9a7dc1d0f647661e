"""The trade-offs of one field against λ and γ, from its degree norms."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dasksparse import checks
from dasksparse.aliases import Numbers
from dasksparse.errors import DasksparseError
from dasksparse.kernels.shrinkage.methods import ISOTROPIC
from dasksparse.ops import frontiers
from dasksparse.plot import common
from dasksparse.plot.common import GREY, INK, NoFigureError, is_inpainted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FRONTIERS = {"hybrid_norm": r"hybrid norm $\Vert a^r\Vert_{1,2}$", "degrees_kept": "degrees kept"}


def is_closed_form(fit: xr.Dataset) -> bool:
    """Whether the result is the closed-form solution, and not an ℓ1 baseline or inpainting."""
    return "alpha" in fit and not is_inpainted(fit)


def _method(result: xr.Dataset) -> str:
    return str(result.attrs.get("method", "group"))


def _closed_form(fit: xr.Dataset) -> xr.Dataset:
    """The observed norms, the weights and λ, which decide all else."""
    inputs = common.holding(fit, ["norm_observed", "beta", "lam"], "regularize")
    if not is_closed_form(fit):
        raise NoFigureError(
            "This curve follows from the closed-form solution of the group method, hard or "
            "garrote, which an ℓ1 baseline or an inpainted field is not. Draw it for "
            "regularize(alm, ...)."
        )
    if inputs.sizes.get("ell") != fit.attrs.get("lmax", inputs.sizes.get("ell", 0) - 1) + 1:
        raise NoFigureError("This curve needs every degree of the fit. Do not select along ell.")
    return common.one_fit(inputs)


def frontier(
    source: xr.Dataset | xr.DataArray,
    *,
    y: str = "hybrid_norm",
    lam: Numbers | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The efficient frontier: the hybrid norm, or the degrees kept, against the discrepancy.

    Parameters
    ----------
    source : Dataset or DataArray
        A result of `regularize` or `frontier`; or coefficients or degree norms, for β = 1.
    y : {"hybrid_norm", "degrees_kept"}
    lam : float or sequence, optional
        Up to six values to mark. By default, those of a result of `regularize`.
    ax : Axes, optional

    Examples
    --------
    >>> alm = dsp.simulate(1 / (1 + np.arange(33)) ** 3, seed=1)
    >>> ax = dsp.plot.frontier(alm, y="degrees_kept", lam=0.1)
    """
    checks.choice("y", y, list(_FRONTIERS))
    curve, chosen = _frontier_of(source)
    chosen = chosen if lam is None else frontiers.grid("lam", lam)
    marks = common.each_lam(_at(curve, chosen)) if chosen.size else []
    ax = common.axes(ax)
    if "knot" not in curve.dims:
        ax.plot(curve["discrepancy"], curve[y], ".-", color=INK, lw=1)
    elif _method(curve) == "hard":  # Nothing changes between its knots.
        ax.plot(curve["discrepancy"], curve[y], ".-", color=INK, lw=1, ms=3)
    elif y == "degrees_kept":
        ax.step(curve["discrepancy"], curve[y], where="post", color=INK)
    else:
        knots = curve["lam"].values
        smooth = _at(curve, np.union1d(knots, np.linspace(0, knots[-1], 400)))
        ax.plot(smooth["discrepancy"], smooth[y], color=INK)
    for colour, mark in marks:
        label = common.lam_label(mark["lam"])
        ax.plot(mark["discrepancy"], mark[y], "o", color=colour, mec="white", ms=8, label=label)
    if y == "degrees_kept":
        ax.locator_params(axis="y", integer=True)
    xlabel = common.with_units(r"discrepancy $\Vert a^r - a^o\Vert_2^2$", curve["discrepancy"])
    return common.finish(ax, xlabel, common.with_units(_FRONTIERS[y], curve[y]), loc="upper right")


def _frontier_of(source: Any) -> tuple[xr.Dataset, np.ndarray]:
    """The frontier in memory with λ ascending, and the values of λ that the source chose."""
    chosen = np.empty(0)
    if isinstance(source, xr.Dataset) and {"norm_observed", "norm_regularized"} & set(source):
        fit = _closed_form(source)
        chosen = np.ravel(fit["lam"].values)
        source = frontiers.frontier(fit["norm_observed"], beta=fit["beta"], method=_method(fit))
    elif not isinstance(source, xr.Dataset) or "alm" in source:
        source = frontiers.frontier(common.norms_of(source))
    curve = common.holding(source, ["lam", "discrepancy", *_FRONTIERS], "frontier")
    along = "knot" if "knot" in curve.dims else "lam"
    curve = curve if along in curve.dims else curve.set_coords("lam").expand_dims("lam")
    return common.one_field(curve, [along]).compute().sortby("lam"), chosen


def _at(curve: xr.Dataset, lam: np.ndarray) -> xr.Dataset:
    """Points of a frontier. Between knots, the norm is linear in the cut, and the discrepancy in
    its square.
    """
    knots = curve["lam"].values
    if "knot" not in curve.dims:
        if not np.isin(lam, knots).all():
            raise DasksparseError(
                "This frontier is known only at its own values of λ. Mark some of those, or make "
                "it without lam."
            )
        return curve.isel(lam=np.searchsorted(knots, lam))
    before = np.searchsorted(knots, lam, "right") - 1
    found = {name: curve[name].values[before] for name in ("discrepancy", *_FRONTIERS)}
    if _method(curve) != "hard":
        cut, cuts = map(ISOTROPIC[_method(curve)].cut, (np.minimum(lam, knots[-1]), knots))
        found["discrepancy"] = np.interp(cut**2, cuts**2, curve["discrepancy"])
        found["hybrid_norm"] = np.interp(cut, cuts, curve["hybrid_norm"])
    return xr.Dataset({name: ("lam", values) for name, values in found.items()}, {"lam": lam})


def scaling_curve(fit: xr.Dataset, *, ax: "Axes | None" = None) -> "Axes":
    """The discrepancy ‖a^o − γ a^r‖₂² against γ.

    A circle marks the γ that preserves the norm, and a star the γ that minimises the discrepancy.

    Parameters
    ----------
    fit : Dataset
        A result of `regularize`, at up to six values of λ. One that keeps nothing has no curve.
    ax : Axes, optional

    Examples
    --------
    >>> alm = dsp.simulate(1 / (1 + np.arange(33)) ** 3, seed=1)
    >>> ax = dsp.plot.scaling_curve(dsp.regularize(alm, lam=0.1))
    """
    curves = [
        (colour, _scaling(part))
        for colour, part in common.each_lam(_closed_form(fit))
        if (part["norm_observed"] / part["beta"] > part["lam"]).any()
    ]
    if not curves:
        raise NoFigureError("Nothing survives this λ, so there is nothing to scale. Lower λ.")
    ax = common.axes(ax)
    ax.axvline(1, color=GREY, lw=1, linestyle=":")
    for colour, curve in curves:
        values = curve["discrepancy"]
        ax.plot(curve["gamma"], values, color=colour, label=common.lam_label(curve["lam"]))
        for name, marker, size, words in [
            ("gamma_norm", "o", 7, "preserves the norm"),
            ("gamma_optimal", "*", 12, "is optimal"),
        ]:
            gamma = float(curve[name])
            label = f"γ = {gamma:.5g} {words}"
            ax.plot(gamma, values.sel(gamma=gamma), marker, color=colour, ms=size, label=label)
    ylabel = common.with_units(r"discrepancy $\Vert a^o - \gamma a^r\Vert_2^2$", values)
    return common.finish(ax, "scaling factor γ", ylabel, loc="upper center")


def _scaling(fit: xr.Dataset) -> xr.Dataset:
    """The curve for one λ, over a range that holds γ = 1 and both special values."""
    norms, lam = fit["norm_observed"].reset_coords(drop=True), float(fit["lam"])
    how: dict[str, Any] = {"lam": lam, "beta": fit["beta"].values, "method": _method(fit)}
    special = frontiers.scaling_curve(norms, gamma=1, **how).compute()
    values = [1, float(special["gamma_optimal"]), float(special["gamma_norm"])]
    margin = (max(values) - 1) / 4 or 0.1
    span = np.linspace(max(1 - margin, 0), max(values) + 2 * margin, 200)
    curve = frontiers.scaling_curve(norms, gamma=np.union1d(span, values), **how)
    return curve.compute().assign(lam=lam)
