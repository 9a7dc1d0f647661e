"""Figures of one value of an experiment. `skies` names each observed sky, and gives its entry."""

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.errors import DasksparseError
from dasksparse.formats.conventions import label_text
from dasksparse.measured import Measured
from dasksparse.plot import common
from dasksparse.plot import skies as sky_maps
from dasksparse.plot.anomalies import bin_edges
from dasksparse.plot.common import COLOURS, GREY, INK, NoFigureError, literal
from dasksparse.plot.projection import image

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Observed = Sequence[tuple[str, Measured]]

OBSERVED_COLOURS = COLOURS[1:4]
_BLANK = "#b0b0b0"
_MOST_TICKS = 24
_MOST_PIXELS = 1024  # along each side of a matrix
_LOG_RANGE = 50  # Values that span more than this factor get a logarithmic axis.
_ROUNDING = 1e-13  # Values below this share of the largest count as zero.


def histogram(value: Measured, kept: xr.DataArray, skies: Observed, ax: "Axes") -> "Axes":
    """Draw the distribution of a scalar, with a line at each observed value."""
    numbers = _real(kept)
    numbers = numbers[np.isfinite(numbers)]
    if not numbers.size or np.ptp(numbers) <= _ROUNDING * abs(numbers).max():
        raise NoFigureError(f"{common.printable(value.name)} does not vary from sky to sky.")
    if np.ptp(numbers) <= 60 and not (numbers % 1).any():
        edges = np.arange(numbers.min(), numbers.max() + 2) - 0.5
    else:
        edges = bin_edges(numbers, ax)
    ax.hist(numbers, edges.tolist(), color=COLOURS[5], label=f"{numbers.size:,} skies")
    ax.set_ylim(0, (1.15 + 0.1 * len(skies)) * ax.get_ylim()[1])  # Room for the legend.
    for colour, (name, sky) in zip(OBSERVED_COLOURS, skies, strict=False):
        p = "" if sky.p_value is None else f": p = {float(sky.p_value):.2g}"
        top = 1 / (1.15 + 0.1 * len(skies))
        ax.axvline(float(_real(sky.observed)), ymax=top, color=colour, label=literal(name) + p)
    return common.finish(ax, _quantity(value.name, value.mean), "skies", loc="upper right")


def band(title: str, value: Measured, skies: Observed, ax: "Axes") -> "Axes":
    """Draw the mean of a vector with one standard deviation either side, and the observed ones."""
    x, order, labels = _abscissa(value.mean)
    mean, std = _real(value.mean)[order], _real(value.std)[order]
    if not np.isfinite(mean).any():
        raise NoFigureError(f"The mean of {common.printable(value.name)} is nowhere finite.")
    curves = [_real(sky.observed)[order] for _, sky in skies]
    if _are_points(x, labels):
        style: dict[str, Any] = {"fmt": "o", "capsize": 4, "elinewidth": 2, "ecolor": COLOURS[5]}
        ax.errorbar(x, mean, std, color=COLOURS[0], label="mean ± 1σ", **style)
    else:
        ax.plot(x, mean, color=COLOURS[0], lw=1.5, label="mean", zorder=3)
        ax.fill_between(x, mean - std, mean + std, color=COLOURS[5], alpha=0.45, lw=0, label="± 1σ")
    marks = {"marker": "D", "ls": "", "ms": 5, "zorder": 4} if _are_points(x, labels) else {"lw": 1}
    for colour, (name, _), curve in zip(OBSERVED_COLOURS, skies, curves, strict=False):
        ax.plot(x, curve, color=colour, label=literal(name), **marks)
    # The monopole and dipole are often removed, and what is left of them would set the scale.
    judged = x >= 2 if value.mean.dims == ("ell",) and x.max() > 4 else np.full(x.size, True)
    _choose_y_scale(ax, mean[judged], std[judged], [curve[judged] for curve in curves])
    return _finish(ax, title, value.mean, _quantity(value.name, value.mean))


def p_values(title: str, value: Measured, skies: Observed, ax: "Axes") -> "Axes":
    """Draw the p-value of each element of a vector."""
    x, order, _ = _abscissa(value.mean)
    curves = [_real(sky.p_value)[order] for _, sky in skies]
    for colour, (name, _), p in zip(OBSERVED_COLOURS, skies, curves, strict=False):
        ax.plot(x, p, "o", ms=4 if x.size < 200 else 2, color=colour, label=literal(name))
    ax.axhline(0.05, color=GREY, ls="--", lw=1, label="p = 0.05")
    least = min(p[p > 0].min(initial=0.02) for p in curves)
    ax.set(yscale="log", ylim=(least / 3, 1.3))
    return _finish(ax, title, value.mean, "p-value", loc="lower center", ncols=2)


def _choose_y_scale(
    ax: "Axes", mean: np.ndarray, std: np.ndarray, curves: list[np.ndarray]
) -> None:
    """Make the axis logarithmic, on both sides of zero if need be, for values of many sizes."""
    size = np.nan_to_num(np.fmax(abs(mean), std))
    real = size > _ROUNDING * size.max()
    if not real.any() or size.max() < _LOG_RANGE * size[real].min():
        return
    if (mean[real] > 0).all():
        lows = np.fmax(mean - std, mean / 3)
        drawn = np.array([lows, mean + np.nan_to_num(std), *curves])[:, real]
        drawn = drawn[drawn > _ROUNDING * size.max()]
        ax.set(yscale="log", ylim=(drawn.min() / 1.5, drawn.max() * 1.5))
    elif size.max() > _LOG_RANGE * np.median(size[real]):
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(np.median(size[real]))))


def _abscissa(vector: xr.DataArray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return rising positions, the element at each, and their labels if those are not numbers."""
    labels = vector[vector.dims[0]].values
    if labels.dtype.kind in "iuf" and np.isfinite(labels).all():
        return np.sort(labels), np.argsort(labels), None
    return np.arange(labels.size), np.arange(labels.size), labels


def _are_points(x: np.ndarray, labels: np.ndarray | None) -> bool:
    return x.size <= (3 if labels is None else _MOST_TICKS)


def _finish(ax: "Axes", title: str, vector: xr.DataArray, ylabel: str, **legend: Any) -> "Axes":
    x, _, labels = _abscissa(vector)
    ax.set_title(literal(title))
    if x[0] > 0 and x[-1] > max(_LOG_RANGE * x[0], 5 * np.median(x)):
        ax.set_xscale("log")
    common.finish(ax, _dimension(vector, vector.dims[0]), ylabel, **legend)
    if labels is not None:
        _name_ticks(ax.xaxis, x, _texts(labels))
        ax.set_xlim(-0.5, x.size - 0.5)
    elif _are_points(x, labels):
        ax.set_xticks(x)
    return ax


def correlation(value: Measured, covariance: xr.DataArray, ax: "Axes") -> "Axes":
    """Draw a covariance as a correlation matrix, in which elements that do not vary are grey."""
    covariance, dims = _square_covariance(value, covariance), value.mean.dims
    longest = int(np.argmax(value.mean.shape))
    every = slice(None, None, math.ceil(value.mean.size / _MOST_PIXELS))
    covariance = covariance.isel(dict.fromkeys(covariance.dims[longest :: len(dims)], every))
    elements = value.mean.isel({dims[longest]: every})
    matrix = np.real(covariance.values).astype(float).reshape(elements.size, elements.size)
    std = np.sqrt(np.where(np.isfinite(matrix.diagonal()), matrix.diagonal(), 0).clip(0))
    std[std == 0] = np.nan
    _show(ax, matrix / std / std[:, None], "correlation", vmin=-1, vmax=1, cmap="RdBu_r")
    ax.set_title(literal(value.name))
    for axis in (ax.xaxis, ax.yaxis):
        _label_elements(axis, elements)
    block = elements.size // elements.shape[0]
    if block > 1 and elements.shape[0] <= _MOST_TICKS:
        for edge in range(block, elements.size, block):
            ax.axhline(edge - 0.5, color=INK, lw=0.5)
            ax.axvline(edge - 0.5, color=INK, lw=0.5)
    return ax


def matrix(title: str, values: xr.DataArray, ax: "Axes") -> "Axes":
    """Draw an array of two dimensions. Of coefficients, draw the moduli where m ≤ ℓ."""
    steps = {dim: math.ceil(size / _MOST_PIXELS) for dim, size in values.sizes.items()}
    values = values.thin(steps)
    if are_coefficients := set(values.dims) == {"ell", "m"}:
        values = values.transpose("m", "ell")
        values = values.where(values["m"] <= values["ell"])
    numbers = _real(values)
    sizes = numbers[numbers > _ROUNDING * np.nanmax(numbers, initial=0)]
    if sizes.size and not (numbers < 0).any() and sizes.max() > _LOG_RANGE * sizes.min():
        scale = {"norm": "log", "vmin": np.quantile(sizes, 0.01), "vmax": sizes.max()}
    else:
        scale = vars(sky_maps.Colours.of(numbers))
    label = common.with_units("modulus" if values.dtype.kind == "c" else "", values)
    _show(ax, numbers, label, aspect="auto", **scale)
    ax.set_title(literal(title))
    ax.set_facecolor("white" if are_coefficients else _BLANK)
    _label_elements(ax.yaxis, values[:, 0])
    _label_elements(ax.xaxis, values[0])
    return ax


def _show(ax: "Axes", numbers: np.ndarray, label: str, **style: Any) -> None:
    ax.set_facecolor(_BLANK)
    shown = ax.imshow(numbers, origin="lower", interpolation="nearest", **style)
    ax.figure.colorbar(shown, ax=ax, label=label)


def _label_elements(axis: Any, elements: xr.DataArray) -> None:
    """Label an axis that runs over all elements in C order, by the first of their dimensions."""
    from matplotlib.ticker import MaxNLocator

    labels = elements[elements.dims[0]].values
    places = np.arange(labels.size)
    if labels.dtype.kind in "iuf" and labels.size > 8:
        locator = MaxNLocator(7, integer=True, steps=[1, 2, 5, 10])
        ticks = np.array(locator.tick_values(0, labels.size - 1), int)
        round_labels = np.isin(labels, locator.tick_values(labels.min(), labels.max()))
        places = places[round_labels if round_labels.sum() > 2 else np.isin(places, ticks)]
    block = elements.size // labels.size
    _name_ticks(axis, places * block + (block - 1) / 2, _texts(labels[places]))
    axis.set_label_text(", then ".join(_dimension(elements, dim) for dim in elements.dims))


def _name_ticks(axis: Any, places: np.ndarray, texts: list[str]) -> None:
    step = math.ceil(len(texts) / _MOST_TICKS)
    crowded = axis.axis_name == "x" and len(texts[::step]) * max(map(len, texts)) > 36
    turned = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(places[::step], texts[::step], **turned)


def _texts(labels: np.ndarray) -> list[str]:
    if labels.dtype.kind in "mM":
        labels = np.array([label_text(each) for each in labels])
    plain = (f"{each:.4g}" if labels.dtype.kind == "f" else each for each in labels)
    return [literal(common.printable(each, 20)) for each in plain]


def sky_map(title: str, sky: xr.DataArray, ax: "Axes") -> "Axes":
    """Draw a map in the colours that suit it."""
    picture = _picture(sky)
    sky_maps.draw(ax, picture, sky_maps.Colours.of(picture), sky).set_title(literal(title))
    return ax


def p_value_map(title: str, p: xr.DataArray, ax: "Axes") -> "Axes":
    """Draw a map of p-values, dark where they are small."""
    picture = np.log10(_picture(p).clip(1e-300))
    colours = sky_maps.Colours(float(np.nanmin(picture, initial=-2)), 0, "magma")
    sky_maps.draw(ax, picture, colours, p.assign_attrs(units="log₁₀ p")).set_title(literal(title))
    return ax


def _picture(sky: xr.DataArray) -> np.ndarray:
    try:
        model.grid_of(sky)
    except DasksparseError as error:
        raise NoFigureError(str(error)) from None
    return image(sky, sky_maps.WIDTH)


def _real(values: Any) -> np.ndarray:
    """Return floats to draw: the moduli of complex numbers, and NaN for what is not finite."""
    numbers = np.asarray(values)
    numbers = (abs(numbers) if numbers.dtype.kind == "c" else numbers).astype(float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _quantity(name: str, values: xr.DataArray) -> str:
    text = literal(common.printable(name, 40))
    return common.with_units(f"|{text}|" if values.dtype.kind == "c" else text, values)


def _dimension(values: xr.DataArray, dim: Any) -> str:
    return common.with_units("ℓ" if dim == "ell" else literal(dim), values[dim])


def _square_covariance(value: Measured, covariance: xr.DataArray) -> xr.DataArray:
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
