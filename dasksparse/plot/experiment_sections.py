"""What a report shows of an experiment: its scalars together, and a section for each array."""

import itertools
import math
from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.errors import DasksparseError
from dasksparse.measured import Measured, measured_in
from dasksparse.plot import bands, experiments
from dasksparse.plot.common import pretty_units, printable
from dasksparse.plot.parameters import exact
from dasksparse.plot.sections import MAP, Section
from dasksparse.plot.tables import Table

_MOST_CURVES, _MOST_IMAGES, _MOST_HISTOGRAMS, _MOST_ROWS = 6, 3, 24, 40
# Two dimensions that are both longer than this make an image, and not a set of curves.
_SHORT = 12
_MOST_BYTES = 2**29

Sizes = Mapping[Hashable, int]
Entries = list[tuple[str, Measured]]


def of_experiment(experiment: xr.Dataset) -> list[Section]:
    """Return the sections of an experiment's page."""
    experiment = _loaded(experiment)
    values = [value for value in measured_in(experiment) if value.mean.size]
    if not values:
        raise DasksparseError(
            "This experiment has no value with both NAME_mean and NAME_std. Give the whole result "
            "of monte_carlo."
        )
    summary = _of_scalars([value for value in values if not value.mean.ndim])
    count = experiment.get("sample_size", experiment.attrs.get("realizations"))
    skies = "the ensemble" if count is None else f"{int(count):,} skies"
    summary.text.append(f"Means and standard deviations (σ) are over {skies}.")
    if any(value.p_value is not None for value in values):
        summary.text.append(
            "The p-value of an element is two-sided, and takes no account of the other elements: "
            "one in twenty lies below 0.05 by chance."
        )
    return [summary, *(_of_array(value) for value in values if value.mean.ndim)]


def selectable_dims(experiment: xr.Dataset) -> list[Hashable]:
    """Return the dimensions, such as `field` or `observation`, along which to select an entry."""
    dims = (
        dim for each in measured_in(experiment) for dim in (*each.observed_sizes, *each.mean.dims)
    )
    return [dim for dim in dict.fromkeys(dims) if dim not in model.CORE_DIMS]


def _loaded(experiment: xr.Dataset) -> xr.Dataset:
    """Compute what the page shows in one go, or each figure would run a lazy experiment again.

    The arrays kept for each sky are never read. Those too large to hold are read figure by figure.
    """
    unread = [value.name for value in measured_in(experiment) if value.mean.ndim]
    shown = experiment.drop_vars(unread, errors="ignore")
    small, room = {}, _MOST_BYTES
    for name, array in sorted(shown.data_vars.items(), key=lambda item: item[1].nbytes):
        if (room := room - array.nbytes) >= 0:
            small[name] = array.variable
    return shown.assign(xr.Dataset(small).compute().variables)


def _of_scalars(values: list[Measured]) -> Section:
    section, rows = Section("Summary"), []
    for value in values:
        units = pretty_units(value.mean.attrs.get("units"))
        name = f"{value.name} [{units}]" if units else value.name
        moments = _cell(value.mean), _cell(value.std, 4)
        for label, sky in _entries(section, value, value.observed_sizes, _MOST_ROWS):
            rows.append(
                [_joined(name, label), *moments, _cell(sky.observed), _cell(sky.p_value, 2)]
            )
    if rows:
        width = 5 if any(value.observed is not None for value in values) else 3
        header = ["value", "mean", "σ", "observed", "p-value"][:width]
        section.tables.append(Table("", header, [row[:width] for row in rows]))
    kept = [(each, each.kept) for each in values if each.kept is not None and each.kept.ndim == 1]
    for value, numbers in kept[:_MOST_HISTOGRAMS]:
        figure = partial(experiments.histogram, value, numbers, _observed(section, value))
        section.draw(f"{printable(value.name)}: its distribution.", figure)
    if len(kept) > _MOST_HISTOGRAMS:
        section.notes.append(f"The first {_MOST_HISTOGRAMS} of {len(kept):,} values are drawn.")
    return section


def _of_array(value: Measured) -> Section:
    section, sizes = Section(printable(value.name)), value.mean.sizes
    if value.chi2 is not None:
        section.tables.append(_chi2_table(section, value))
    drawn = _drawn_dims(sizes)
    others = {dim: size for dim, size in sizes.items() if dim not in drawn}
    draw = _draw_maps if drawn == ["cells"] else _draw_curves if len(drawn) == 1 else _draw_images
    most = _MOST_CURVES if draw is _draw_curves else _MOST_IMAGES
    for label, entry in _entries(section, value, others, most):
        draw(section, _joined(printable(value.name), label), entry)
    if value.covariance is not None:
        caption = f"{printable(value.name)}: correlations. Elements that do not vary are grey."
        section.draw(caption, partial(experiments.correlation, value, value.covariance))
    return section


def _drawn_dims(sizes: Sizes) -> list[Hashable]:
    """Return the dimensions that lie within one figure."""
    if "cells" in sizes:
        return ["cells"]
    if "ell" in sizes:
        return ["ell", "m"] if "m" in sizes else ["ell"]
    if set(sizes) == {"pair", "band"}:
        return ["band"]
    ranked = sorted(sizes, key=lambda dim: (dim not in model.FIELDS, sizes[dim]))
    return ranked[-2:] if len(ranked) > 1 and sizes[ranked[-2]] > _SHORT else ranked[-1:]


def _chi2_table(section: Section, value: Measured) -> Table:
    rows = [
        [_joined("observed", label), _cell(sky.chi2, 5), _cell(sky.chi2_p_value, 2)]
        for label, sky in _entries(section, value, value.observed_sizes, _MOST_ROWS)
    ]
    caption = "All elements together: χ² with the ensemble's covariance, ranked among its skies."
    return Table(caption, ["sky", "χ²", "p-value"], rows)


def _draw_curves(section: Section, name: str, value: Measured) -> None:
    skies = _observed(section, value)
    if len(skies) <= 1 and bands.are_bandpowers(value.mean):
        figure = partial(bands.of_experiment, skies[0][1] if skies else value)
        section.draw(f"{name}: bandpowers, with the σ of one sky.", figure)
    else:
        section.draw(f"{name}: mean and σ.", partial(experiments.band, name, value, skies))
    if skies and value.p_value is not None:
        section.draw(f"{name}: p-values.", partial(experiments.p_values, name, value, skies))


def _draw_maps(section: Section, name: str, value: Measured) -> None:
    for what, sky in _panels(section, value).items():
        figure = experiments.p_value_map if what.startswith("p-value") else experiments.sky_map
        section.draw(f"{name}: {what}.", partial(figure, f"{name}: {what}", sky), MAP)


def _draw_images(section: Section, name: str, value: Measured) -> None:
    for what, values in _panels(section, value).items():
        section.draw(f"{name}: {what}.", partial(experiments.matrix, f"{name}: {what}", values))


def _panels(section: Section, value: Measured) -> dict[str, xr.DataArray]:
    """Return the mean, σ, and the first observed sky with its p-values, by their titles."""
    ((label, sky),) = _entries(section, value, value.observed_sizes, 1)
    panels = {
        "mean": value.mean,
        "standard deviation": value.std,
        _joined("observed", label): sky.observed,
        _joined("p-value", label): sky.p_value,
    }
    return {title: values for title, values in panels.items() if values is not None}


def _observed(section: Section, value: Measured) -> Entries:
    """Return as many observed skies as one figure can tell apart."""
    if value.observed is None:
        return []
    skies = _entries(section, value, value.observed_sizes, len(experiments.OBSERVED_COLOURS))
    return [(_joined("observed", label), sky) for label, sky in skies]


def _entries(section: Section, value: Measured, sizes: Sizes, most: int) -> Entries:
    """Return the first entries along these dimensions with their labels, and note what is cut."""
    labelled = value.mean if value.observed is None else value.observed
    entries = []
    for at in itertools.islice(np.ndindex(*sizes.values()), most):
        place = dict(zip(sizes, at, strict=True))
        label = ", ".join(_label(labelled[dim], index) for dim, index in place.items())
        entries.append((label, value.isel(place)))
    if (count := math.prod(sizes.values())) > most:
        names = [printable(dim) for dim in sizes]
        shown = "tables list" if most == _MOST_ROWS else "figures show"
        note = (
            f"The {shown} {most} of the {count:,} entries along {' and '.join(names)}. "
            f"For another, use --select {names[0]}=LABEL, or .sel in Python."
        )
        section.notes += {note} - set(section.notes)
    return entries


def _label(labels: xr.DataArray, index: int) -> str:
    """Return a label as text. A number gets the name of its dimension."""
    text = exact(labels.values[index])
    return text if labels.dtype.kind in "MUOT" else f"{printable(labels.name)} {text}"


def _joined(name: str, label: str) -> str:
    return f"{name}, {label}" if label else name


def _cell(number: xr.DataArray | None, digits: int = 7) -> str:
    if number is None:
        return ""
    plain = number.values.item()
    return "undefined" if np.isnan(plain) else f"{plain:.{digits}g}"
