"""What a report shows of a fit or a frontier."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.graph.arguments import pick
from dasksparse.model import CHOICES
from dasksparse.ops import spin
from dasksparse.ops.synthesis import synthesize
from dasksparse.plot import curves, degrees, skies, tables
from dasksparse.plot.common import NoFigureError, name_of, printable
from dasksparse.plot.projection import has_blanks, image
from dasksparse.plot.sections import MAP, Section, entries, heading, narrowed

# Coefficients are drawn from their values at these pixel centres, finer than the image's pixels.
PICTURE_NSIDE = 256


def of_fit(
    fit: xr.Dataset, observed: xr.DataArray | None, why_not: str, scalar: bool
) -> list[Section]:
    shown, notes = narrowed(fit, model.CORE_DIMS)
    sections = [Section("Errors and sparsity", notes=notes, tables=tables.fit_tables(fit))]
    if "alm" not in fit:
        sections.append(
            Section("Maps", notes=["The result has no coefficients to draw maps from."])
        )
    elif observed is None:
        sections += _regularized_maps(shown, why_not, scalar)
    else:
        try:
            sections += [_maps(name, sky, shown) for name, sky in _observed_maps(observed, shown)]
        except NoFigureError as error:
            sections += _regularized_maps(shown, str(error), scalar)
    if fit.attrs.get("keep_seen") and "map" in fit:
        sections.append(_completed_maps(fit["map"], shown))
    return sections + [_curves(name, part) for name, part in entries(shown, "field")]


def _observed_maps(sky: xr.DataArray, fit: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    """The maps that the fields of `fit` came from."""
    sky = pick(sky, "map")
    for dim in [dim for dim in sky.dims if dim != "cells"]:
        have = sky[dim].values.tolist()
        wanted = np.ravel(fit[dim]).tolist() if dim in fit.coords else [None]
        wanted = [each if each in have else spin.TO_STOKES.get(str(each)) for each in wanted]
        if not set(wanted) <= set(have):
            raise NoFigureError(f"The fit no longer matches its input along {printable(dim)}.")
        places = [have.index(each) for each in wanted]
        sky = sky.assign_coords({dim: sky[dim]}).isel(
            {dim: places if dim == "field" else places[0]}
        )
    return entries(sky, "field")


def _map(section: Section, caption: str, *what: Any, alone: bool = False) -> None:
    section.draw(caption, lambda ax: skies.draw(ax, *what), MAP, alone=alone)


def _caption(fit: xr.Dataset) -> str:
    """Return the caption of a fitted map. T, E and B may each have a λ of their own."""
    title = name_of(fit).capitalize()
    if "lam" not in fit.variables:
        return title
    values = [f"{lam:.4g}" for lam in np.ravel(fit["lam"])]
    if len(set(values)) > 1:
        values = [
            f"{v} ({printable(name)})" for v, name in zip(values, fit["field"].values, strict=True)
        ]
    return f"{title}, λ = {', '.join(dict.fromkeys(values))}"


def _maps(name: str, sky: xr.DataArray, fit: xr.Dataset) -> Section:
    section = Section(heading("Maps", name))
    observed = image(sky, skies.WIDTH)
    colours = skies.Colours.of(observed)
    caption = "Observed. Blank and masked pixels are grey." if has_blanks(observed) else "Observed."
    _map(section, caption, observed, colours, sky, alone=True)
    for _, part in entries(fit, *CHOICES):
        field = image(skies.counterpart(sky, part), skies.WIDTH)
        _map(section, f"{_caption(part)}.", field, colours, sky)
        error = field - observed
        caption = f"{name_of(fit).capitalize()} − observed, with its own colour bar."
        _map(section, caption, error, colours.for_errors(error), sky)
    return section


def _completed_maps(maps: xr.DataArray, fit: xr.Dataset) -> Section:
    section = Section("The stored map")
    section.text.append("It keeps the seen pixels. The table and the maps above are of the fit.")
    for _, part in entries(fit, *CHOICES):
        for name, sky in _observed_maps(maps, part):
            picture = image(sky, skies.WIDTH)
            caption = heading(name, _caption(part)) if name else _caption(part)
            _map(section, f"{caption}, in the holes.", picture, skies.Colours.of(picture), sky)
    return section


def _regularized_maps(fit: xr.Dataset, why_not: str, scalar: bool) -> list[Section]:
    section = Section("Maps", notes=[f"The observed and error maps are not shown. {why_not}"])
    for _, part in entries(fit, *CHOICES):
        for name, sky in entries(synthesize(part["alm"], PICTURE_NSIDE, scalar=scalar), "field"):
            picture = image(sky, skies.WIDTH)
            caption = f"{name}: {_caption(part)}." if name else f"{_caption(part)}."
            _map(section, caption, picture, skies.Colours.of(picture), sky)
    return [section]


def _curves(name: str, fit: xr.Dataset) -> Section:
    section = Section(heading("Degrees and trade-offs", name))
    if "norm_regularized" not in fit:
        section.notes.append("The result has no degree norms to draw curves from.")
        return section
    section.draw("Degree norms, before scaling.", partial(degrees.degree_norms, fit))
    section.draw("What the fit does to the spectrum.", partial(degrees.fit_spectrum, fit))
    if not curves.is_closed_form(fit):
        section.notes.append(
            "There is no frontier or scaling curve: they need the group method, hard or garrote, "
            "on the whole sky."
        )
        return section
    section.draw("The discrepancy against the scaling factor.", partial(curves.scaling_curve, fit))
    _frontiers(section, fit)
    return section


def _frontiers(section: Section, source: xr.Dataset) -> None:
    for y, words in [("hybrid_norm", "the hybrid norm"), ("degrees_kept", "the degrees kept")]:
        caption = f"The efficient frontier of {words}. λ grows from left to right."
        section.draw(caption, partial(curves.frontier, source, y=y))


def of_frontier(name: str, curve: xr.Dataset) -> Section:
    section = Section(heading("Frontier", name), tables=[tables.frontier_table(curve)])
    _frontiers(section, curve)
    return section
