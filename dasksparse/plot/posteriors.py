"""The posterior of a sky behind a mask."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.errors import DasksparseError
from dasksparse.graph.arguments import alm_blocks, pick
from dasksparse.ops.synthesis import synthesize
from dasksparse.plot import common, tables
from dasksparse.plot.common import NoFigureError
from dasksparse.plot.projection import image, one_map
from dasksparse.plot.sections import MAP, Section, entries, heading, narrowed
from dasksparse.plot.skies import WIDTH, Colours, View, counterpart, draw
from dasksparse.studies.experiments.monte_carlo import monte_carlo

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

# A report takes the mean and the standard deviation of at most this many skies.
_MOST_SKIES = 256
_STD = "standard deviation"


def posterior(
    map: xr.DataArray,
    skies: xr.DataArray | xr.Dataset,
    *,
    graticule: bool = False,
    flip: str = "astro",
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: "str | Colormap | None" = None,
    width: int = WIDTH,
    ax: "Sequence[Axes] | None" = None,
) -> "list[Axes]":
    """The data, the mean of the skies that agree with it, the first of them, and their spread.

    Parameters
    ----------
    map : DataArray
        One field, such as `sky.sel(field="Q")`. To show a mask, give ``sky.where(mask > 0)``.
    skies : DataArray
        Two or more skies from `constrained_realizations`. Save them first if they are costly.
    graticule, flip, vmin, vmax, cmap, width
        As in `mollweide`. The range suits one sky, since the data may have a monopole or a dipole.
        The standard deviation has a range of its own.
    ax : four Axes, optional

    Returns
    -------
    list of four Axes

    Examples
    --------
    >>> cl = 1 / (1 + np.arange(17)) ** 2
    >>> sky = dsp.simulate(cl, nside=8, seed=1).isel(realization=0)
    >>> seen = sky.where(sky.cell_ids >= 200)
    >>> skies = dsp.constrained_realizations(seen, cl, pixel_noise=0.05, realizations=20, seed=2)
    >>> data, mean, one, spread = dsp.plot.posterior(seen, skies)
    """
    if ax is not None and np.size(ax) != 4:  # type: ignore[arg-type]
        raise DasksparseError("ax must be four Axes: the data, the mean, one sky and the spread.")
    sky, view, alm = one_map(map), View(graticule, flip), pick(skies, "alm")
    alm_blocks(alm)
    if alm.sizes.get("realization", 1) < 2:
        raise NoFigureError(
            "This figure needs two or more skies from constrained_realizations. For the mean "
            "alone, use plot.maps."
        )
    sky = sky.drop_vars("realization", errors="ignore")
    counterpart(sky, alm.isel(realization=0, drop=True))  # Refuses skies of another map.
    found = _summaries(alm, model.grid_of(sky).nside)
    chosen = {d: sky[d].values for d in found.dims if d in sky.coords and d != "cells"}
    pictures = _pictures(sky, common.one_field(found.sel(chosen), ["cells"]), width)
    colours = Colours.of(pictures["one sky"], vmin, vmax, cmap)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")[1]
    panels = [common.axes(each) for each in np.ravel(ax)]  # type: ignore[arg-type]
    for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
        draw(panel, picture, _colours(title, picture, colours), found["mean"]).set_title(title)
        view.apply(panel)
    return panels


def _summaries(alm: xr.DataArray, nside: int) -> xr.Dataset:
    """Compute the maps of the skies' mean, of the first sky and of their standard deviation."""
    maps = synthesize(alm, nside)
    found = monte_carlo(lambda batch: batch, maps)
    first = maps.isel(realization=0, drop=True)
    summaries = {"mean": found["map_mean"], "one sky": first, _STD: found["map_std"]}
    return xr.Dataset(
        {title: first.copy(data=each.data) for title, each in summaries.items()}
    ).compute()


def _pictures(sky: xr.DataArray | None, maps: xr.Dataset, width: int) -> dict[str, np.ndarray]:
    data: dict[Any, xr.DataArray] = {} if sky is None else {"data": sky}
    return {str(title): image(each, width) for title, each in {**data, **maps.data_vars}.items()}


def _colours(title: str, picture: np.ndarray, common_range: Colours) -> Colours:
    return Colours.of(picture, vmin=0) if title == _STD else common_range


def of_posterior(result: xr.Dataset, observed: xr.DataArray | None, why_not: str) -> list[Section]:
    """Return a report's sections on a Wiener filter, or on constrained realizations."""
    is_mean = "error_bound" in result
    sections = [Section("The solver", tables=[tables.solver_table(result)])] if is_mean else []
    if "alm" not in result:
        return sections
    own = ("field", "ell", "m") if is_mean else ("realization", "field", "ell", "m")
    shown, notes = narrowed(result, own)
    alm, nside = shown["alm"], 1 << (result.sizes["ell"] // 2).bit_length()
    if alm.sizes.get("realization", 1) > 1:
        alm = alm.isel(realization=slice(_MOST_SKIES))
        notes.append(f"The mean and the {_STD} are those of {alm.sizes['realization']} skies.")
        maps = _summaries(alm, nside)
    else:
        one = synthesize(common.one_field(alm, ["field", "ell", "m"]), nside)
        maps = one.to_dataset(name="mean" if is_mean else "one sky").compute()
    notes += [f"The data are not shown. {why_not}"] if observed is None else []
    by_field = list(_map_sections(maps, observed))
    by_field[0].notes[:0] = notes
    return sections + by_field


def _map_sections(maps: xr.Dataset, observed: xr.DataArray | None) -> Iterator[Section]:
    for name, own in entries(maps, "field"):
        section = Section(heading("Maps", name))
        pictures = _pictures(None if observed is None else _entry(observed, own), own, WIDTH)
        colours = Colours.of(pictures["one sky" if "one sky" in pictures else "mean"])
        like = next(iter(own.values()))
        for title, picture in pictures.items():
            scale = _colours(title, picture, colours)
            section.draw(
                title.capitalize(), partial(draw, picture=picture, colours=scale, like=like), MAP
            )
        yield section


def _entry(sky: xr.DataArray, maps: xr.Dataset) -> xr.DataArray:
    """Return the one observed map that these maps belong to."""
    sky = pick(sky, "map")
    if "input" in maps.coords and "input" not in sky.dims:  # as the command names its maps
        sky = sky.rename(realization="input")
    labels: dict[Any, Any] = {
        d: maps[d].values for d in sky.dims if d in maps.coords and d != "cells"
    }
    return one_map(sky.sel(labels))
