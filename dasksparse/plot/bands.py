"""Bandpowers with their error bars, beside a theory that has been through their windows."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dasksparse import checks, model, quantities
from dasksparse.aliases import ByDegree
from dasksparse.errors import DasksparseError
from dasksparse.formats.conventions import listed
from dasksparse.measured import Measured, measured_in
from dasksparse.model import SECOND_FIELD, Labels
from dasksparse.ops import matching
from dasksparse.plot import common, spectra
from dasksparse.plot.common import COLOURS, INK, NoFigureError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def bandpowers(
    result: xr.Dataset | xr.DataArray,
    *,
    theory: ByDegree | None = None,
    window: xr.Dataset | xr.DataArray | None = None,
    errors: xr.Dataset | xr.DataArray | None = None,
    kind: str | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Bandpowers at their effective degrees, with bars for their widths and their errors.

    The error is the standard deviation of one sky. An ensemble or a study gives it. One sky alone
    does not, so it has none without `errors`.

    Parameters
    ----------
    result : Dataset or DataArray
        From `bandpowers`, for up to six pairs. Choose with ``.sel(pair="EE")``. An ensemble along
        `realization` gives its mean. A `monte_carlo` of bandpowers gives its observed sky, with its
        mean as steps, or else its mean.
    theory : DataArray or array from ℓ = 0, optional
        C_ℓ without the beam, which is binned by the windows. For several fields, a covariance as
        `read_spectrum(path, column="TEB")` gives.
    window : Dataset or DataArray, optional
        For `theory`, where `result` has no windows, as a study has none: a result of `bandpowers`
        with the same options, or its `window`.
    errors : Dataset or DataArray, optional
        A `monte_carlo` of these bandpowers, or standard deviations along `band`.
    kind : {"cl", "dl"}, optional
        Draw C_ℓ or D_ℓ, converted at the effective degrees. By default, what was measured.
    label : str, optional
        What the legend calls it.
    ax : Axes, optional
        Bandpowers that are drawn over others take the next colours.

    Examples
    --------
    >>> theory = 1 / (1 + np.arange(24)) ** 2
    >>> north = dsp.as_map(1.0 * (np.arange(768) < 384), ordering="RING")
    >>> skies = dsp.simulate(theory, nside=8, lmax=23, realizations=50, seed=0)
    >>> found = dsp.bandpowers(skies, bins=6, mask=north)
    >>> ax = dsp.plot.bandpowers(found, theory=theory, kind="dl")
    """
    if kind is not None:
        checks.choice("kind", kind, ["cl", "dl"])
    shown = _of_value(value) if (value := _value_in(result)) else _of_result(result)
    if errors is not None:
        spread = value.std if (value := _value_in(errors)) else _checked(errors)
        shown["error"] = _matched("errors", spread, shown["value"])
    if theory is not None:
        windows = _matched("window", _windows(result if window is None else window), shown["value"])
        shown["theory"] = _binned(theory, windows, quantities.units_of(shown["value"]))
    elif window is not None:
        raise DasksparseError("window is for binning a theory. Give theory= too, or leave it out.")
    return _draw(shown, kind, label, ax)


def of_experiment(value: Measured, ax: "Axes") -> "Axes":
    """Draw a value of an experiment that holds bandpowers, as D_ℓ if its kind is known."""
    return _draw(_of_value(value), kind_of(value.mean) and "dl", None, ax)


def are_bandpowers(values: Any) -> bool:
    """Return whether these are values along `band`, with the degrees of each."""
    coords = set(getattr(values, "coords", ()))
    return {"ell_min", "ell_max", "ell_eff"} <= coords and "band" in values.dims


def kind_of(values: xr.DataArray) -> str | None:
    """Return "cl" or "dl", if the bandpowers say which they are."""
    return kind if (kind := values.attrs.get("kind")) in ("cl", "dl") else None


def _checked(values: Any) -> xr.DataArray:
    if not isinstance(values, xr.DataArray) or "band" not in values.dims:
        raise NoFigureError(
            "Expected a result of bandpowers along `band`, or a monte_carlo of its cl, but got "
            f"{model.describe(values)}."
        )
    return values


def _value_in(study: Any) -> Measured | None:
    """Return the bandpowers that a study measured, if it is one."""
    values = measured_in(study) if isinstance(study, xr.Dataset) else []
    values = [each for each in values if are_bandpowers(each.mean)]
    if len(values) > 1:
        raise DasksparseError(
            f"The study has several bandpowers: {listed([each.name for each in values])}. Choose "
            f"one, as with study[['{values[0].name}_mean', '{values[0].name}_std']]."
        )
    return next(iter(values), None)


def _of_value(value: Measured) -> xr.Dataset:
    """Return the points, their errors and, beside an observed sky, the ensemble's mean."""
    if value.observed is None:
        return xr.Dataset({"value": value.mean, "error": value.std}, attrs={"name": "mean"})
    observed = common.one_field(value.observed, value.mean.dims).assign_attrs(value.mean.attrs)
    arrays = {"value": observed, "error": value.std, "mean": value.mean}
    return xr.Dataset(arrays, attrs={"name": "observed"})


def _of_result(result: Any) -> xr.Dataset:
    """Return the points and, for an ensemble, their errors."""
    cl = _checked(result["cl"] if isinstance(result, xr.Dataset) and "cl" in result else result)
    if not are_bandpowers(cl):
        raise NoFigureError("This figure needs ell_min, ell_max and ell_eff, from bandpowers.")
    if (count := cl.sizes.get("realization", 1)) == 1:
        return xr.Dataset({"value": cl}, attrs={"name": "measured"})
    cl = cl.compute()
    mean, std = cl.mean("realization", keep_attrs=True), cl.std("realization", ddof=1)
    return xr.Dataset({"value": mean, "error": std}, attrs={"name": f"mean of {count:,} skies"})


def _matched(name: str, values: xr.DataArray, cl: xr.DataArray) -> xr.DataArray:
    """Return the entries of `values` for these bandpowers, if they are of the same bands."""
    values = matching.aligned(name, values, cl.sizes, Labels.of(cl))
    ends = [each["ell_max"].values for each in (values, cl) if "ell_max" in each.coords]
    kinds = {kind_of(values), kind_of(cl)} - {None}
    if len(kinds) > 1 or not np.array_equal(ends[0], ends[-1]):
        raise DasksparseError(f"{name} is for other bands, or another kind. Measure both alike.")
    return values


def _windows(source: Any) -> xr.DataArray:
    windows: Any = source.get("window") if isinstance(source, xr.Dataset) else source
    if not {"band", "ell"} <= set(getattr(windows, "dims", ())):
        raise DasksparseError(
            "A theory is binned by the windows, and here are none. Give window=, a result of "
            "bandpowers with the same options."
        )
    # Maps with blanks of their own have a window each.
    mean = windows.mean("realization") if "realization" in windows.dims else windows
    return mean.assign_attrs(model.attrs_of(source, "kind")).compute()


def _binned(theory: Any, windows: xr.DataArray, units: str | None) -> xr.DataArray:
    """Return the bandpowers that a theory leads one to expect."""
    cl = spectra.checked_theory(theory, int(windows["ell"].max()), "the bandpowers", units)
    if "pair2" in windows.dims:
        sources = {
            str(name): windows.sel(pair2=name, drop=True) for name in windows["pair2"].values
        }
        sources = {name: window for name, window in sources.items() if window.any()}
    else:
        sources = {str(windows["pair"].item()) if "pair" in windows.coords else "": windows}
    if cl.ndim == 1 and len(sources) > 1:
        raise DasksparseError(
            f"These bandpowers depend on {listed(list(sources))}, and the theory is one spectrum. "
            "Give a covariance, as read_spectrum(path, column='TEB') does."
        )
    terms = [window.dot(_of_pair(cl, name), dim="ell") for name, window in sources.items()]
    return sum(terms[1:], terms[0])


def _of_pair(theory: xr.DataArray, pair: str) -> xr.DataArray:
    """Return the spectrum of a pair such as "TE" or "a×b"."""
    if theory.ndim == 1:
        return theory.reset_coords(drop=True)
    names = pair.split("×") if "×" in pair else list(pair)
    if len(names) != 2 or set(theory.dims) != {"ell", "field", SECOND_FIELD}:
        raise DasksparseError(
            "The theory must be one spectrum or, for named pairs of fields, a covariance along "
            f"`field` and `field2`, but it is {model.describe(theory)}."
        )
    for dim, name in zip(("field", SECOND_FIELD), names, strict=True):
        theory = matching.selected("The theory", theory, dim, xr.Variable((), name))
    return theory.reset_coords(drop=True)


def _draw(shown: xr.Dataset, kind: str | None, label: str | None, ax: "Axes | None") -> "Axes":
    shown, measured = common.one_field(shown, ["pair", "band"]), kind_of(shown["value"])
    if (count := shown.sizes.get("pair", 1)) > len(COLOURS):
        raise NoFigureError(
            f"A figure shows up to {len(COLOURS)} pairs, not {count:,}. Choose with .sel(pair=...)."
        )
    if kind and not measured:
        raise DasksparseError("These bandpowers have lost their attr `kind`. Leave out kind=.")
    symbol = spectra.SYMBOLS[kind or measured] if measured else "bandpower"
    ylabel = common.with_units(symbol, shown["value"])
    name, shown = shown.attrs["name"], shown.compute().sortby("ell_eff")
    if kind and kind != measured:
        shown = spectra.to_kind(kind, shown, shown["ell_eff"])
    ax = common.axes(ax)
    each_pair = [shown.isel(pair=index, missing_dims="ignore") for index in range(count)]
    colours = spectra.least_used(ax)[:count]
    for one, colour in zip(each_pair, colours, strict=True):
        pair = one["pair"].item() if "pair" in one.coords else None
        words = [label, pair] if count > 1 else [pair, label or name]
        _draw_points(ax, one, ", ".join(common.literal(each) for each in words if each), colour)
    spectra.choose_scale(ax)  # Before the steps, which for EB or TB are all but zero.
    for key, text, style in [("mean", "mean of the skies", ":"), ("theory", "binned theory", "-")]:
        if key not in shown:
            continue
        for one, colour in zip(each_pair, colours, strict=True):
            _draw_steps(ax, one[key], style, colour if count > 1 else INK)
        if text not in ax.get_legend_handles_labels()[1]:
            ax.plot([], [], style, color=INK, lw=1, label=text)
    ax.locator_params(axis="x", integer=True)
    return common.finish(ax, "degree ℓ", ylabel, ncols=1 + (count > 3))


def _draw_points(ax: "Axes", shown: xr.Dataset, name: str, colour: str) -> None:
    ell, low, high = shown["ell_eff"].values, shown["ell_min"] - 0.5, shown["ell_max"] + 0.5
    error = shown["error"].values if "error" in shown else None
    widths = np.array([ell - low, high - ell])
    style: dict[str, Any] = {"fmt": "o", "ms": 4, "elinewidth": 1, "color": colour, "zorder": 3}
    ax.errorbar(ell, shown["value"].values, error, widths, label=name.lstrip("_"), **style)


def _draw_steps(ax: "Axes", values: xr.DataArray, style: str, colour: str) -> None:
    ends = np.column_stack([values["ell_min"] - 0.5, values["ell_max"] + 0.5])
    ax.plot(ends.ravel(), np.repeat(values.values, 2), style, color=colour, lw=1)
