"""What all figures share: their axes, their colours, their text and the checks at the door."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.errors import DasksparseError
from dasksparse.graph.arguments import check_not_empty
from dasksparse.model import CHOICES
from dasksparse.ops.norms import as_norms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
INK, GREY = "#222222", "#8c8c8c"


class NoFigureError(DasksparseError):
    """The result is sound, but does not hold what this figure shows."""


def axes(ax: "Axes | None", size: tuple[float, float] | None = None) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")[1]
    if getattr(ax, "name", None) != "rectilinear":
        raise DasksparseError(
            f"ax must be one matplotlib Axes without a projection, not {model.describe(ax)}."
        )
    return ax


def finish(ax: "Axes", xlabel: str, ylabel: str, **legend: Any) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear":
            _compact_ticks(axis)
        elif axis.get_scale() == "log":
            _label_short_log_axis(axis)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", **{"loc": "best", **legend})
    return ax


def _compact_ticks(axis: Any) -> None:
    """Take a power of ten out of long tick labels, such as those of a map in kelvin."""
    from matplotlib.ticker import ScalarFormatter

    formatter = ScalarFormatter(useOffset=False, useMathText=True)
    formatter.set_powerlimits((-3, 5))
    axis.set_major_formatter(formatter)


def _label_short_log_axis(axis: Any) -> None:
    """Label 1, 2 and 5 where an axis holds too few powers of ten to read values from."""
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = sorted(axis.get_view_interval())
    if 8 < high / low < 300:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:.3g}")
        axis.set_minor_formatter(NullFormatter())


def printable(text: Any, most: int = 200) -> str:
    """Text from a user's file, on one line and of bounded length."""
    text = "".join(c if c.isprintable() else " " for c in str(text))
    return text if len(text) <= most else f"{text[: most - 1]}…"


def literal(text: Any) -> str:
    """Text that matplotlib draws as it is, and does not read as mathematics."""
    return printable(text, 100).replace("$", r"\$")


def pretty_units(units: Any) -> str:
    """ "uK^2" gives "µK²"."""
    return re.sub(r"\buK", "µK", re.sub(r"\^2$", "²", printable(units or "", 40)))


def with_units(name: str, values: xr.DataArray) -> str:
    units = literal(pretty_units(values.attrs.get("units")))
    return f"{name} [{units}]" if units else name


def lam_label(lam: Any) -> str:
    return f"λ = {float(lam):.4g}"


def holding(result: Any, names: Sequence[str], maker: str) -> xr.Dataset:
    """The variables `names` of a result of the function `maker`."""
    if not isinstance(result, xr.Dataset):
        raise DasksparseError(f"Expected a result of {maker}, but got {model.describe(result)}.")
    if missing := [name for name in names if name not in result.variables]:
        raise NoFigureError(f"This figure needs {missing[0]}, from a whole result of {maker}.")
    return result[list(names)]


def one_field(obj: _Labelled, keep: Iterable[Hashable]) -> _Labelled:
    """`obj` with no dimensions but those in `keep`. Others must have length one."""
    keep = set(keep)
    check_not_empty(obj)
    for dim, size in obj.sizes.items():
        if size > 1 and dim not in keep:
            raise DasksparseError(
                f"A figure shows one field, and this has {size:,} along {dim!r}. Choose one, for "
                f"instance with .isel({dim}=0)."
            )
    return obj.squeeze([dim for dim in obj.dims if dim not in keep])


def each_lam(result: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """A colour and a result for each value of λ."""
    dim = next((dim for dim in CHOICES if dim in result.dims), None)
    if dim is None:
        return [(COLOURS[0], result)]
    if result.sizes[dim] > len(COLOURS):
        raise DasksparseError(
            f"A figure shows up to {len(COLOURS)} values of λ, not {result.sizes[dim]:,}. Choose "
            f"some, for instance with .isel({dim}=[0, -1])."
        )
    return [(COLOURS[i], result.isel({dim: i})) for i in range(result.sizes[dim])]


def one_fit(fit: xr.Dataset) -> xr.Dataset:
    """The fit of one field, at a few values of λ, in memory."""
    fit = one_field(fit, ["ell", *CHOICES])
    each_lam(fit)  # Refuses too many, before any work.
    return fit.compute()


def norms_of(source: Any) -> xr.DataArray:
    """The degree norms of one field."""
    variable, labels = as_norms(source)
    return one_field(labels.per_degree(variable.data, "norm"), ["ell"])


def is_inpainted(fit: Any) -> bool:
    return isinstance(fit, xr.Dataset) and "gap" in fit


def name_of(fit: Any) -> str:
    if isinstance(fit, xr.Dataset) and "error_bound" in fit:
        return "posterior mean"
    return "inpainted" if is_inpainted(fit) else "regularized"


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """Return up to `most` of `count` positions, evenly spaced from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
