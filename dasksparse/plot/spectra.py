"""Power spectra, of one sky or of an ensemble, beside a theory."""

from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import xarray as xr

from dasksparse import checks, quantities
from dasksparse.aliases import ByDegree
from dasksparse.errors import DasksparseError
from dasksparse.model import SECOND_FIELD, Labels
from dasksparse.ops import matching, parameters
from dasksparse.ops.spectra import power_spectrum
from dasksparse.plot import common
from dasksparse.plot.common import COLOURS, GREY, INK, NoFigureError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)
SYMBOLS = {"cl": r"$C_\ell$", "dl": r"$D_\ell=\ell(\ell+1)\,C_\ell/2\pi$"}
# The share of an ensemble within each band, and its opacity.
_BANDS = {0.95: 0.15, 0.68: 0.3}
_LOG_RANGE = 300  # Positive spectra that span more than this get a logarithmic axis.
_ROUNDING = 1e-10  # It ends this far below the top, so that a B of rounding errors is left out.


def spectrum(
    cl: ByDegree | xr.Dataset,
    *,
    theory: ByDegree | None = None,
    kind: str = "dl",
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A spectrum from ℓ = 2. An ensemble gives its mean, and bands that hold 68% and 95% of it.

    Parameters
    ----------
    cl : DataArray, Dataset or array from ℓ = 0
        A result of `power_spectrum`, for up to six fields, or a map or coefficients to take it of.
        An ensemble lies along `realization`.
    theory : DataArray or array from ℓ = 0, optional
        C_ℓ, drawn as far as both reach. Fields are matched by label, also in a covariance.
    kind : {"dl", "cl"}
        Draw D_ℓ = ℓ(ℓ + 1) C_ℓ/2π, or C_ℓ.
    label : str, optional
        What the legend calls it.
    ax : Axes, optional
        Spectra that are drawn over others take the next colours.

    Examples
    --------
    >>> theory = 1 / (1 + np.arange(65)) ** 2
    >>> ax = dsp.plot.spectrum(dsp.simulate(theory, realizations=50, seed=0), theory=theory)
    >>> ax = dsp.plot.spectrum(dsp.simulate(theory, seed=1), label="data", ax=ax)
    """
    checks.choice("kind", kind, ["cl", "dl"])
    measured = _as_spectrum(cl).compute()
    places = _places(measured)
    curves = [measured.isel(place) for place in places]
    expected = [_theory_for(curve, theory) for curve in curves if theory is not None]
    ax = common.axes(ax)
    for curve, place, colour in zip(curves, places, least_used(ax), strict=False):
        name = " × ".join(common.literal(measured[dim][at].item()) for dim, at in place.items())
        name = ", ".join(filter(None, [label and common.literal(label), name]))
        _draw(ax, _as_kind(curve, kind), name.lstrip("_"), colour)
    for line in (_as_kind(each, kind) for each in expected):
        ax.plot(line["ell"], line, "--", color=INK, lw=1)
    _explain(ax, measured.sizes.get("realization", 1), theory is not None)
    choose_scale(ax)
    ax.locator_params(axis="x", integer=True)
    return common.finish(ax, "degree ℓ", common.with_units(SYMBOLS[kind], measured))


def least_used(ax: "Axes") -> list[str]:
    """Return the colours, starting with those that no line on the axes has."""
    used = [str(line.get_color()) for line in ax.lines]
    return sorted(COLOURS, key=used.count)


def _as_spectrum(source: Any) -> xr.DataArray:
    if isinstance(source, xr.Dataset):
        source = next((source[name] for name in ("cl", "dl") if name in source), source)
    if {"m", "cells"} & set(getattr(source, "dims", ())):
        return power_spectrum(source)
    last = parameters.last_degree(source)
    if isinstance(source, xr.DataArray) and source.name in ("cl", "dl"):
        return source.assign_coords(ell=source["ell"])
    cl = parameters.spectrum("The spectrum", quantities.bare(source), last, signed=True)
    return cl.rename("cl").assign_attrs(units=quantities.units_of(source))


def _places(cl: xr.DataArray) -> list[dict[Any, int]]:
    """Return the index of each curve. Of a symmetric matrix of fields, one half is enough."""
    lead = [dim for dim in cl.dims if dim not in ("realization", "ell")]
    places = [dict(zip(lead, at, strict=True)) for at in np.ndindex(*(cl.sizes[d] for d in lead))]
    if {"field", SECOND_FIELD} <= set(lead):
        pair = cl.variable.transpose("field", SECOND_FIELD, ...).values
        if len(pair) == pair.shape[1] and np.allclose(pair, pair.swapaxes(0, 1), atol=0):
            places = [each for each in places if each["field"] <= each[SECOND_FIELD]]
    if not 0 < len(places) <= len(COLOURS) or not cl.size:
        raise NoFigureError(
            f"A figure shows 1 to {len(COLOURS)} spectra, and this has the sizes "
            f"{dict(cl.sizes)}. Select some. An ensemble must lie along `realization`."
        )
    return places


def checked_theory(theory: Any, lmax: int, measured: str, units: str | None) -> xr.DataArray:
    """Return the theory's C_ℓ up to lmax, and refuse other units than those of what is measured."""
    if quantities.conflict(own := quantities.units_of(theory), units):
        raise DasksparseError(f"The theory is in {own} and {measured} in {units}. Convert one.")
    return parameters.spectrum("The theory spectrum", quantities.bare(theory), lmax, signed=True)


def to_kind(kind: str, values: _Labelled, ell: xr.DataArray) -> _Labelled:
    """Return C_ℓ at these degrees as D_ℓ if `kind` is "dl", and D_ℓ as C_ℓ if it is "cl"."""
    factor = ell * (ell + 1) / (2 * np.pi)
    return values * factor if kind == "dl" else values / factor


def _theory_for(curve: xr.DataArray, theory: Any) -> xr.DataArray:
    last = min(parameters.last_degree(theory), int(curve["ell"].max()))
    values = checked_theory(theory, last, "the spectrum", quantities.units_of(curve))
    if "field" in curve.coords and SECOND_FIELD not in curve.coords:
        curve = curve.assign_coords({SECOND_FIELD: curve["field"].variable})
    values = matching.aligned("The theory", values, {}, Labels.of(curve))
    return common.one_field(values, ["ell"]).rename("cl").compute()


def _as_kind(values: xr.DataArray, kind: str) -> xr.DataArray:
    values = values.isel(ell=np.flatnonzero(values["ell"] >= 2))
    if not values.size:
        raise NoFigureError("The figure starts at ℓ = 2, and this spectrum ends before that.")
    is_kind = (values.name == "dl") == (kind == "dl")
    return values if is_kind else to_kind(kind, values, values["ell"])


def _draw(ax: "Axes", values: xr.DataArray, name: str, colour: str) -> None:
    ell, rows = values["ell"].values, np.atleast_2d(values.transpose(..., "ell"))
    for share, opacity in _BANDS.items() if len(rows) > 1 else ():
        low, high = np.quantile(rows, [(1 - share) / 2, (1 + share) / 2], axis=0)
        ax.fill_between(ell, low, high, color=colour, alpha=opacity, lw=0)
    label = name or ("mean" if len(rows) > 1 else "measured")
    ax.plot(ell, rows.mean(0), color=colour, lw=1.2, label=label)


def _explain(ax: "Axes", count: int, has_theory: bool) -> None:
    if count > 1:
        shares = " and ".join(f"{share:.0%}" for share in sorted(_BANDS))
        ax.fill_between([], [], color=GREY, alpha=0.4, lw=0, label=f"{shares} of {count:,} skies")
    if has_theory and "theory" not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], "--", color=INK, lw=1, label="theory")


def choose_scale(ax: "Axes") -> None:
    """A spectrum that is negative somewhere, as TE is, has an axis that is linear around zero."""
    drawn = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])
    if drawn.min() > 0 and drawn.max() > _LOG_RANGE * drawn.min():
        ax.set_yscale("log")
        if drawn.min() < _ROUNDING * drawn.max():
            ax.set_ylim(_ROUNDING * drawn.max(), 3 * drawn.max())
    elif drawn.min() <= 0:
        peaks = [np.abs(line.get_ydata()).max() for line in ax.lines if np.size(line.get_ydata())]
        faintest = min((peak for peak in peaks if peak > _ROUNDING * max(peaks)), default=np.inf)
        if max(peaks) > _LOG_RANGE * faintest:
            ax.set_yscale("symlog", linthresh=faintest)
