"""The arguments of the Wiener filter and of constrained realizations, checked and lined up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, model, quantities
from dasksparse.errors import DasksparseError, Option
from dasksparse.formats.conventions import frame_of, listed
from dasksparse.graph.arguments import map_blocks
from dasksparse.graph.blocks import PART, ones
from dasksparse.graph.chunking import chunked, corner, picked
from dasksparse.kernels.posterior import checks as refusals
from dasksparse.kernels.posterior.system import Model
from dasksparse.kernels.random_fields.covariances import factors
from dasksparse.model import SECOND_FIELD, Grid, Labels
from dasksparse.ops import masks, matching, parameters, spin
from dasksparse.ops.analysis import checked_lmax
from dasksparse.ops.ordering import in_ordering
from dasksparse.ops.windows import transfer
from dasksparse.studies import correlated
from dasksparse.studies.pixel_noise import PixelNoise

_TEMPLATES = {"monopole": 1, "dipole": 4}


@dataclass(frozen=True)
class Problem:
    """Lazy RING maps in whole blocks, with their fields along PART in the order of the model."""

    model: Model
    maps: xr.Variable
    mask: xr.Variable
    sigma: xr.Variable
    labels: Labels  # of the coefficients, with `field` last

    @classmethod
    def of(
        cls, map: Any, cl: Any, mask: Any, noise: Any, beam: Any, lmax: int | None, remove: Any
    ) -> "Problem":
        pixels, grid, labels = map_blocks(map)
        spin.check_stokes(labels, way_out=["drop those labels to treat them as scalars"])
        labels = _with_units(labels.outdated(*model.CONVERGENCE), cl)
        last = parameters.last_degree(cl)
        lmax = checked_lmax(min(last, 2 * grid.nside) if lmax is None else lmax, grid.nside)
        pixels, polarised = (
            in_ordering(pixels, grid, "RING"),
            spin.has_pair(labels, spin.TO_HARMONIC),
        )
        covariance, order = _covariance(cl, lmax, labels, pixels.sizes.get("field"))
        if "field" in labels.dims:
            labels = _reordered(labels, order)
            pixels = picked([pixels], "field", [order]).transpose(*labels.dims, "cells")
        harmonic = spin.renamed(labels, spin.TO_HARMONIC)
        templates = (
            0 if remove is None else _TEMPLATES[checks.choice("remove", remove, [*_TEMPLATES])]
        )
        window = _window(beam, lmax, harmonic, len(order))
        prior = Model(grid.nside, factors(covariance), window, polarised, templates)
        _check_model(prior)
        ring = Grid(grid.nside, "RING")
        weights = (
            xr.DataArray(ones(grid.npix)) if mask is None else masks.on_grid(mask, ring, labels)
        )
        weights_by_field = _by_field("The mask", weights, pixels, labels)
        sigma = _by_field("pixel_noise", _sigma(noise, ring, labels), pixels, labels)
        return cls(prior, _whole(pixels), weights_by_field, sigma, harmonic)

    @property
    def ensemble(self) -> list[Any]:
        """The dimensions along which there are several maps."""
        return [dim for dim in self.labels.dims if dim != "field"]

    @property
    def first_map(self) -> xr.Variable:
        count, first = len(self.ensemble), corner(self.maps, dict.fromkeys(self.ensemble, 1))
        return xr.Variable(first.dims[count:], first.data[(0,) * count])


def _with_units(labels: Labels, cl: Any) -> Labels:
    """Return the labels with the spectrum's units, if the map states none. Refuse other units."""
    wanted = model.square_root(quantities.units_of(cl))
    if wanted and labels.units and not quantities.same_units(labels.units, wanted):
        raise DasksparseError(
            f"The map is in {labels.units} and the spectrum in {quantities.units_of(cl)}. Convert "
            f"the map with convert_units(map, {wanted!r}), or correct its label."
        )
    return replace(labels, units=labels.units or wanted)


def _covariance(
    cl: Any, lmax: int, labels: Labels, count: int | None
) -> tuple[np.ndarray, list[int]]:
    """Return C as (ell, field, field), and the place of each of those fields in the map.

    They are in the order of `cl`, so that the map's order changes no sky, but E and B come last.
    """
    if not correlated.is_covariance(cl):
        if (count or 1) > 1:
            raise DasksparseError(
                f"The map has {count} fields, so it needs their covariance, as from "
                "read_spectrum(path, column='TEB'). Give that, or select one field."
            )
        spectrum = parameters.one_spectrum("The spectrum", quantities.bare(cl), lmax)
        return spectrum[:, None, None], [0]
    matrix = correlated.observed(cl, lmax, None, None)
    known = spin.field_names(Labels.of(matrix))
    names = spin.field_names(spin.renamed(labels, spin.TO_HARMONIC))
    if (
        not (known and names)
        and count == matrix.sizes["field"]
        and not {"E", "B"} & {*known, *names}
    ):
        return matrix.values, list(range(count))
    if not names or not set(names) <= set(known) or len(set(names)) < len(names):
        raise DasksparseError(
            f"The covariance is of the fields {listed(known) or 'without labels'}, and the map "
            f"gives {listed(names) or 'no labels'}. Label them alike, or for one field select its "
            f"spectrum, as with .sel(field='T', {SECOND_FIELD}='T')."
        )
    pair = ["E", "B"] if spin.has_pair(labels, spin.TO_HARMONIC) else []
    wanted = [name for name in known if name in names and name not in pair] + pair
    places = [known.index(name) for name in wanted]
    covariance = matrix.values[:, places][:, :, places]
    if pair:  # Polarisation starts at ℓ = 2.
        covariance[:2, -2:] = covariance[:2, :, -2:] = 0
    return covariance, [names.index(name) for name in wanted]


def _reordered(labels: Labels, order: list[int]) -> Labels:
    """Return the labels with `field` as the last dimension, and in this order."""
    coords = {
        name: coord.isel(field=order, missing_dims="ignore")
        for name, coord in (labels.coords or {}).items()
    }
    dims = (*(dim for dim in labels.dims if dim != "field"), "field")
    return replace(labels, dims=dims, coords=coords)


def _window(beam: Any, lmax: int, harmonic: Labels, count: int) -> np.ndarray:
    """Return b_ℓ as (ell, field)."""
    if beam is None:
        return np.ones((lmax + 1, count))
    sizes = {"ell": lmax + 1, "field": count}
    window = matching.aligned("The beam", transfer(beam, lmax, harmonic), sizes, harmonic)
    if not set(window.dims) <= set(sizes):
        raise DasksparseError(f"The beam may run along 'ell' and 'field', not {window.dims}.")
    return np.array(window.variable.set_dims(sizes).values)


def _check_model(prior: Model) -> None:
    if prior.polarised and prior.lmax < 2:
        raise DasksparseError(
            f"Polarisation starts at ℓ = 2, so it needs lmax ≥ 2, not {prior.lmax}."
        )
    if not prior.response.any():
        raise DasksparseError(
            f"The spectrum times the beam is 0 up to ℓ = {prior.lmax}. Check them, or raise ",
            Option("lmax"),
            ".",
        )
    if prior.templates and not prior.scalars:
        raise DasksparseError(
            "Q and U have no monopole or dipole. Leave out ", Option("remove"), "."
        )


def _sigma(noise: Any, grid: Grid, labels: Labels) -> xr.DataArray:
    """Return the noise as a map, or as one for each field."""
    checked = PixelNoise.of(noise, grid.nside, labels.units)
    if checked.frame and labels.frame and frame_of(checked.frame) != frame_of(labels.frame):
        raise DasksparseError(
            f"The map is in the {labels.frame} frame and its noise in the {checked.frame} frame. "
            f"Use rotate(pixel_noise, frame={labels.frame!r}, method='pixel')."
        )
    if "cells" in checked.sigma.dims:
        return checked.sigma
    refusals.check_noise(checked.sigma.values)
    return checked.sigma * xr.DataArray(ones(grid.npix))


def _by_field(name: str, values: xr.DataArray, pixels: xr.Variable, labels: Labels) -> xr.Variable:
    """Return a map that all the skies share, or one for each of their fields."""
    if others := [dim for dim in values.dims if dim not in ("field", "cells")]:
        raise DasksparseError(
            f"{name} may differ by `field` alone, but runs along {others[0]!r}. Select one, or "
            "blank each map's own pixels with map.where(mask > 0)."
        )
    matched, _ = matching.matched_to_map(name, values, pixels, labels)
    return _whole(matched.transpose(..., "cells"))


def _whole(maps: xr.Variable) -> xr.Variable:
    whole = chunked(maps, {"field": -1, "cells": -1})
    return xr.Variable([PART if dim == "field" else dim for dim in whole.dims], whole.data)
