"""Maps of the whole sky."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dasksparse import checks, model
from dasksparse.errors import DasksparseError, brief
from dasksparse.formats.conventions import listed
from dasksparse.graph.arguments import alm_blocks, pick
from dasksparse.model import Labels
from dasksparse.ops import spin
from dasksparse.ops.synthesis import synthesize
from dasksparse.plot import common
from dasksparse.plot.common import NoFigureError, name_of
from dasksparse.plot.projection import image, one_map, place

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

WIDTH = 800
_DIVERGING, _SEQUENTIAL, _BLANK = "RdBu_r", "viridis", "#b0b0b0"
_CLIPPED = 0.002  # the share of the sky beyond each end of the default colour range
_SATURATED = 0.02  # the share of an error map that may lie beyond the paper's colour range


@dataclass(frozen=True)
class Colours:
    """The colour scale of a map."""

    vmin: float
    vmax: float
    cmap: Any

    @classmethod
    def of(
        cls, picture: np.ndarray, vmin: Any = None, vmax: Any = None, cmap: Any = None
    ) -> "Colours":
        """The scale that suits an image, where the user has not chosen."""
        low, high = _default_range(picture[np.isfinite(picture)])
        if vmin is None:
            vmin = -vmax if vmax is not None and low == -high else low
        vmax = high if vmax is None else vmax
        if not -np.inf < vmin < vmax < np.inf:
            raise DasksparseError(
                f"The colour range must be finite with vmin below vmax, not {vmin:g} to {vmax:g}."
            )
        return cls(vmin, vmax, cmap or (_DIVERGING if vmin == -vmax else _SEQUENTIAL))

    def for_errors(self, error: np.ndarray) -> "Colours":
        """The paper's tenth of this range, about zero, or more if the error would saturate it."""
        sizes, half = abs(error[np.isfinite(error)]), (self.vmax - self.vmin) / 20
        if np.sum(sizes > half) > _SATURATED * sizes.size:
            half = float(np.quantile(sizes, 1 - 2 * _CLIPPED))
        return Colours(-half, half, self.cmap if self.vmin == -self.vmax else _DIVERGING)


@dataclass(frozen=True)
class View:
    """Which way round a map is, and whether it has a graticule."""

    graticule: bool = False
    flip: str = "astro"

    def __post_init__(self) -> None:
        checks.choice("flip", self.flip, ["astro", "geo"])
        if not isinstance(self.graticule, bool | np.bool_):
            raise DasksparseError(f"graticule must be True or False, not {brief(self.graticule)}.")

    def apply(self, ax: "Axes") -> None:
        if self.graticule:
            self._draw_graticule(ax)
        if self.flip == "geo":
            ax.invert_xaxis()

    def _draw_graticule(self, ax: "Axes") -> None:
        from matplotlib.patheffects import withStroke

        rim = withStroke(linewidth=1, foreground="white", alpha=0.4)  # for dark maps
        line: dict[str, Any] = {"color": common.INK, "lw": 0.4, "alpha": 0.6, "path_effects": [rim]}
        halo = withStroke(linewidth=2, foreground="white")
        text: dict[str, Any] = {"fontsize": "x-small", "va": "center", "path_effects": [halo]}
        for longitude in range(-120, 121, 60):
            ax.plot(*place(longitude, np.linspace(-90, 90, 181)), **line)
            shown = longitude if self.flip == "geo" else longitude % 360
            ax.text(float(place(longitude, 0)[0]), 0, _minus(f"{shown}°"), ha="center", **text)
        for latitude in range(-60, 61, 30):
            (left, right), (y, _) = place([179.999, -179.999], latitude)
            ax.plot([left, right], [y, y], **line)
            if latitude:
                x = right if self.flip == "geo" else left
                ax.text(1.05 * x, 1.07 * y, _minus(f"{latitude}°"), ha="right", **text)


def _minus(number: str) -> str:
    return number.replace("-", "−")


def _default_range(values: np.ndarray) -> tuple[float, float]:
    """All but the outliers, and symmetric if the values lie on both sides of zero."""
    if not values.any():
        return -1.0, 1.0
    low, high = np.quantile(values, [_CLIPPED, 1 - _CLIPPED]).tolist()
    if low == high:
        low, high = float(values.min()), float(values.max())
    reach = max(abs(low), abs(high))
    return (-reach, reach) if low == high or min(-low, high) > reach / 4 else (low, high)


def mollweide(
    map: xr.DataArray,
    *,
    title: str | None = None,
    graticule: bool = False,
    flip: str = "astro",
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: "str | Colormap | None" = None,
    width: int = WIDTH,
    ax: "Axes | None" = None,
) -> "Axes":
    """One map, with north up and longitude 0 in the middle, as `healpy.mollview` lays it out.

    Each pixel of the image shows the one cell under its centre, so a smaller point source can be
    missed. Tasks pick those cells from the map's chunks, so the map need not fit in memory.

    Parameters
    ----------
    map : DataArray
        Its blank cells are grey. Its `units` and `frame` are named, if it has them.
    title : str, optional
    graticule : bool
        Draw and label the meridians every 60° and the parallels every 30°.
    flip : {"astro", "geo"}
        Longitude increases to the left, as on the sky, or to the right, as on a planet.
    vmin, vmax : float, optional
        By default, all but the extreme 0.2% at each end. For a map of both signs the range is
        symmetric, and `vmax` alone keeps it so.
    cmap : str or Colormap, optional
    width : int
        Of the image, in pixels, up to 4096.
    ax : Axes, optional

    Examples
    --------
    >>> sky = dsp.simulate(np.ones(17), nside=16, seed=1)
    >>> ax = dsp.plot.mollweide(sky, title="A planet", graticule=True, flip="geo")
    """
    sky, view = one_map(map), View(graticule, flip)
    picture = image(sky, width)
    colours = Colours.of(picture, vmin, vmax, cmap)
    ax = draw(common.axes(ax, (7, 4.5)), picture, colours, sky)
    view.apply(ax)
    if title is not None:
        ax.set_title(title)
    return ax


def maps(
    map: xr.DataArray,
    fit: xr.Dataset | xr.DataArray,
    *,
    title: str = "observed",
    graticule: bool = False,
    flip: str = "astro",
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: "str | Colormap | None" = None,
    width: int = WIDTH,
    ax: "Sequence[Axes] | None" = None,
) -> "list[Axes]":
    """The observed map, the regularized or inpainted field, and their difference.

    The difference has a tenth of the colour range, as in the paper. If that would saturate over
    2% of it, it gets a range of its own.

    Parameters
    ----------
    map : DataArray
        If it is one entry of several, such as `sky.sel(field="Q")`, that entry of `fit` is drawn.
    fit : Dataset or DataArray
        A result of `regularize` or `inpaint` at one λ, or its coefficients.
    title : str
        Of the observed map.
    graticule, flip, vmin, vmax, cmap, width
        As in `mollweide`.
    ax : three Axes, optional

    Returns
    -------
    list of three Axes

    Examples
    --------
    >>> sky = dsp.simulate(1 / (1 + np.arange(33)) ** 3, nside=16, seed=1)
    >>> observed, fitted, error = dsp.plot.maps(sky, dsp.regularize(dsp.analyze(sky), degrees=9))
    """
    if ax is not None and np.size(ax) != 3:  # type: ignore[arg-type]
        raise DasksparseError("ax must be three Axes: observed, regularized and error.")
    sky, view = one_map(map), View(graticule, flip)
    rebuilt = counterpart(sky, fit)
    observed, fitted = image(sky, width), image(rebuilt, width)
    colours, error = Colours.of(observed, vmin, vmax, cmap), fitted - observed
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 3, figsize=(13, 3.2), layout="constrained")[1]
    panels = [common.axes(each) for each in np.ravel(ax)]  # type: ignore[arg-type]
    draw(panels[0], observed, colours, sky).set_title(title)
    draw(panels[1], fitted, colours, sky).set_title(name_of(fit))
    draw(panels[2], error, colours.for_errors(error), sky).set_title(f"{name_of(fit)} − observed")
    for panel in panels:
        view.apply(panel)
    return panels


def _label(coord: xr.DataArray) -> Any:
    """Return a scalar coordinate's value. `item` would turn a date into a count of nanoseconds."""
    return coord.values[()] if coord.dtype.kind in "mM" else coord.item()


def counterpart(sky: xr.DataArray, fit: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """The regularized field that belongs to one observed map, at the same pixel centres."""
    alm, nside = pick(fit, "alm"), model.grid_of(sky).nside
    labels = alm_blocks(alm)[1]
    for key in ("units", "frame"):
        ours, theirs = sky.attrs.get(key), getattr(labels, key)
        if ours and theirs and ours != theirs:
            raise NoFigureError(f"The map and the fit differ in {key}: {ours} and {theirs}.")
    shared = {"field", "realization", *alm.dims} & set(sky.coords)
    entry = {name: _label(sky[name]) for name in shared if not sky[name].ndim}
    for dim in {"realization", "field"} & set(entry) & set(alm.coords) - set(alm.dims):
        alm = alm.expand_dims(dim)  # So that its label is checked too.
    field = entry.pop("field", None)
    alm = _entry(alm, {dim: label for dim, label in entry.items() if dim in alm.dims})
    if field is None or "field" not in alm.coords:
        return synthesize(common.one_field(alm, ["ell", "m"]), nside)
    names = spin.field_names(Labels.of(alm))
    if field in ("Q", "U") and spin.has_pair(Labels.of(alm), spin.TO_STOKES):
        pair = alm.isel(field=[names.index("E"), names.index("B")])
        return synthesize(common.one_field(pair, ["field", "ell", "m"]), nside).sel(field=field)
    if field in ("Q", "U") and {"E", "B"} & set(names):
        raise NoFigureError(f"A map of {field} comes from E and B together, not from one of them.")
    alm = _entry(alm, {"field": "T" if field == "I" and "I" not in names else field})
    return synthesize(common.one_field(alm, ["ell", "m"]), nside)


def _entry(alm: xr.DataArray, labels: dict[Any, Any]) -> xr.DataArray:
    for dim, label in labels.items():
        if label not in alm[dim].values:
            raise NoFigureError(
                f"The map is {dim} {label!r}, and the fit has only "
                f"{listed(list(alm[dim].values))}. Give the map that was regularized."
            )
    return alm.sel(labels)


def draw(ax: "Axes", picture: np.ndarray, colours: Colours, like: xr.DataArray) -> "Axes":
    """An image inside its outline, with the units and the frame of the map `like`."""
    from matplotlib.patches import Ellipse

    ax.add_patch(Ellipse((0, 0), 3.98, 1.98, facecolor=_BLANK, linewidth=0, zorder=-1))
    shown = ax.imshow(picture, origin="lower", extent=(-2, 2, -1, 1), **vars(colours))
    ax.add_patch(Ellipse((0, 0), 4, 2, fill=False, edgecolor=common.INK, linewidth=0.8))
    # The colour bar lies inside the limits, so that no layout cuts it off.
    ax.set(xlim=(-2.02, 2.02), ylim=(-1.4, 1.02))
    ax.set_axis_off()
    bar = ax.inset_axes((0.2, 0.09, 0.6, 0.037))
    ax.figure.colorbar(shown, cax=bar, orientation="horizontal", extend="both")
    bar.locator_params(axis="x", nbins=4, steps=[1, 2, 5, 10])
    bar.tick_params(labelsize="small")
    bar.xaxis.set_major_formatter(lambda x, _: _minus(f"{x:.6g}"))
    units, frame = common.pretty_units(like.attrs.get("units")), like.attrs.get("frame")
    small: dict[str, Any] = {"fontsize": "small", "transform": ax.transAxes}
    ax.text(0.815, 0.107, common.literal(units), va="center", **small)
    if frame:
        ax.text(1, 0.19, f"{common.literal(frame)} frame", ha="right", **small)
    return ax
