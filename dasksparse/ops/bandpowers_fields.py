"""The fields of a map as `bandpowers` needs them: masked, analyzed, and each with its beam."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.errors import DasksparseError, Option
from dasksparse.formats.conventions import listed
from dasksparse.graph import blocks
from dasksparse.graph.arguments import alm_blocks, map_blocks
from dasksparse.graph.blocks import PART, apply, scale_degrees
from dasksparse.graph.chunking import chunked, picked
from dasksparse.graph.passes import second_pass
from dasksparse.kernels.bandpowers import purification
from dasksparse.kernels.bandpowers import weights as kernels
from dasksparse.kernels.shrinkage.inpainting import without_blanks
from dasksparse.model import Grid, Labels
from dasksparse.ops import masks, matching, pairs, parameters, spin, windows
from dasksparse.ops.analysis import analyze_to
from dasksparse.ops.norms import norms_of
from dasksparse.ops.synthesis import sampled

# The variables and dimensions that the result adds.
RESULTS = ("cl", "window", "pair", "pair2", "band", "ell_min", "ell_max", "ell_eff")


class Field(NamedTuple):
    """A scalar field, or the E and B of one with spin. Each list has an entry for each of those."""

    names: list[str]
    spin: int
    alms: list[xr.Variable]  # of the field times its weights
    beams: list[xr.Variable]
    noise: list[xr.Variable]  # empty if none is given
    weights: xr.Variable | None
    mask_alm: xr.Variable | None


@dataclass(frozen=True)
class Analysis:
    """How the maps of one call become fields."""

    lmax: int
    iterations: int
    blank: str
    scalar: bool
    purify: bool

    def fields(
        self, sky: xr.DataArray, pair: spin.Pair | None, labels: Labels, **given: Any
    ) -> tuple[list[Field], Labels]:
        """Return the map's fields, with the scalars first, and the labels of the result.

        labels: those of the result so far. The mask, beam and noise that are given may add to them.
        """
        pixels, grid, own = map_blocks(sky)
        harmonic = own if pair is None else pair.labels
        names = self._names(harmonic, pixels.sizes.get("field", 1))
        weights, labels = _weights(given["mask"], pixels, grid, _with_fields(labels, own))
        beam, noise, labels = self._per_degree(
            pixels, _with_fields(labels, harmonic), given["beam"], given["noise"]
        )
        scalars = set(range(len(names))) - set(pair.places if pair else ())
        groups = [[place] for place in sorted(scalars, key=lambda i: (names[i] != "T", names[i]))]
        fields = []
        for places in groups + ([list(pair.places)] if pair else []):
            of_field = pair.spin if pair and len(places) == 2 else 0
            values = [_component(pixels, place) for place in places]
            mask = self._mask_of(values, weights, places)
            alms, mask_alm = self._analyzed(values, mask, grid, of_field, _selected(own, places))
            beams = [_component(beam, place) for place in places]
            noises = [] if noise is None else [_component(noise, place) for place in places]
            named = [names[place] for place in places]
            fields.append(Field(named, of_field, alms, beams, noises, mask, mask_alm))
        return fields, without_fields(labels)

    def _names(self, labels: Labels, count: int) -> list[str]:
        """Return the name of each component. A lone one without a name is T, as I is."""
        names = spin.field_names(labels) or (["T"] if count == 1 else list(map(str, range(count))))
        if len(set(names)) < len(names):
            raise DasksparseError(f"The fields {listed(names)} repeat a name. Rename them.")
        return ["T"] if names == ["I"] and not self.scalar else names

    def _per_degree(
        self, pixels: xr.Variable, labels: Labels, beam: Any, noise: Any
    ) -> tuple[xr.Variable, xr.Variable | None, Labels]:
        """Return b_ℓ and N_ℓ, lined up with coefficients that have these labels."""
        beam = np.ones_like if beam is None else beam
        window = windows.factor(beam, self.lmax, labels, scalar=self.scalar, deconvolve=False)
        beam, labels = matching.matched("The beam", window, pixels, labels, RESULTS)
        if noise is not None:
            cl = parameters.noise_spectrum(noise, self.lmax, labels)
            _check_one_field("The noise spectrum", cl, labels)
            noise, labels = matching.matched("The noise spectrum", cl, pixels, labels, RESULTS)
        return beam, noise, labels

    def _mask_of(
        self, values: list[xr.Variable], weights: xr.Variable | None, places: list[int]
    ) -> xr.Variable | None:
        """Return the one mask of the field whose components are `values`."""
        if weights is not None and "field" in weights.dims:
            own = [_component(weights, place) for place in places]
            weights = own[0] if len(own) == 1 else apply(kernels.shared, *own, core=["cells"])
        if self.blank == "mask":
            weights = blocks.ones(values[0].sizes["cells"]) if weights is None else weights
            for component in values:
                weights = apply(without_blanks, component, weights, core=["cells"])
        return weights

    def _analyzed(
        self,
        values: list[xr.Variable],
        mask: xr.Variable | None,
        grid: Grid,
        spin: int,
        named: Labels,
    ) -> tuple[list[xr.Variable], xr.Variable | None]:
        """Return the coefficients of each component of the masked field, and those of the mask."""
        alms = self._transformed(_weighted(values, mask), grid, self.lmax, spin, named)
        if mask is None:
            return alms, None
        # Derivatives magnify the errors of a mask's analysis, which is done just once.
        careful = replace(self, iterations=max(self.iterations, 3 if self.purify else 0))
        (mask_alm,) = careful._transformed(mask, grid, 3 * grid.nside - 1, 0)
        if self.purify and spin:
            terms = [self._pure_term(values, mask_alm, grid, order) for order in (1, 2)]
            alms[1] = apply(_sum, alms[1], *terms, core=["ell", "m"], dtype=np.complex128)
        return alms, mask_alm

    def _transformed(
        self, values: xr.Variable, grid: Grid, lmax: int, spin: int, named: Labels | None = None
    ) -> list[xr.Variable]:
        """Return the coefficients of a scalar map, or the E and B of a pair along `field`."""
        labels = Labels(values.dims[:-1], named.coords if named and spin else None)
        alm = analyze_to(
            labels.map(values.data, grid),
            lmax,
            iterations=self.iterations,
            blank="refuse" if self.blank == "refuse" else "zero",
            scalar=not spin,
            spin=spin or None,
        )
        tiles = alm_blocks(alm)[0]
        return [_component(tiles, place) for place in range(2 if spin else 1)]

    def _pure_term(
        self, stokes: list[xr.Variable], mask_alm: xr.Variable, grid: Grid, order: int
    ) -> xr.Variable:
        """Return what the mask's first or second derivative adds to B, to make it pure."""
        factors = purification.derivative_factors(3 * grid.nside - 1, order)
        mask_alm = second_pass(mask_alm, after=order * norms_of(mask_alm))  # One for each term.
        tiles = scale_degrees(mask_alm, xr.Variable(("field", "ell"), factors))
        alm = pairs.with_spin(Labels(tiles.dims[:-2]).alm(tiles.data), order, False)
        derivative = map_blocks(sampled(alm, grid.nside, ordering=grid.ordering))[0]
        parts = [_component(derivative, place) for place in range(2)]
        inputs = (*(second_pass(each, parts[0]) for each in stokes), *parts)
        product = apply(purification.times_conjugate, *inputs, core={"field": (2,), "cells": None})
        if order == 1:
            _, term = self._transformed(product, grid, self.lmax, 1)
        else:
            (term,) = self._transformed(_component(product, 1), grid, self.lmax, 0)
        return scale_degrees(term, xr.Variable("ell", purification.term_factors(self.lmax, order)))


def pair_in(sky: xr.DataArray, of_pair: int | None, scalar: bool) -> spin.Pair | None:
    """Return the pair among the fields of a map, as `analyze` would take it."""
    pair = pairs.in_map(sky, of_pair, scalar)
    if pair is None and not scalar:
        spin.check_stokes(Labels.of(sky))
    return pair


def without_fields(labels: Labels) -> Labels:
    """Return the labels less those of the fields, which `pair` replaces."""
    dims = tuple(dim for dim in labels.dims if dim != "field")
    sizes = {dim: size for dim, size in labels.sizes.items() if dim != "field"}
    return replace(labels.without("field", *model.SPIN_RECORD), dims=dims, sizes=sizes)


def _with_fields(labels: Labels, source: Labels) -> Labels:
    """Return the labels with the fields of `source` in place of their own."""
    labels, theirs = without_fields(labels), source.coords or {}
    coords = {name: theirs[name] for name in ("field", *model.SPIN_RECORD) if name in theirs}
    dims = (*labels.dims, "field") if "field" in source.dims else labels.dims
    return replace(labels, dims=dims, coords={**(labels.coords or {}), **coords})


def _selected(labels: Labels, places: list[int]) -> Labels:
    """Return the names of these fields, which tell how the two of a pair point."""
    field = (labels.coords or {}).get("field")
    return Labels(coords=None if field is None or not field.ndim else {"field": field[places]})


def _weights(
    mask: Any, pixels: xr.Variable, grid: Grid, labels: Labels
) -> tuple[xr.Variable | None, Labels]:
    if mask is None:
        return None, labels
    weights = masks.on_grid(mask, grid, labels, kernels.checked)
    _check_one_field("The mask", weights, labels)
    return matching.matched("The mask", weights, pixels, labels, RESULTS)


def _check_one_field(name: str, value: xr.DataArray, labels: Labels) -> None:
    if "field" in value.dims and "field" not in labels.dims:
        raise DasksparseError(
            f"{name} has several fields and the map has one. Select that one or, for a second "
            "map, give it its own ",
            Option("other_mask"),
            ".",
        )


def _weighted(values: list[xr.Variable], mask: xr.Variable | None) -> xr.Variable:
    """Return a scalar times its mask, or the two of a pair in one block along `field`."""
    # A large mask is read again for each field, or all of it would wait for the last one.
    mask = blocks.ones(values[0].sizes["cells"]) if mask is None else second_pass(mask, values[0])
    core = {"field": (2,), "cells": None} if len(values) == 2 else {"cells": None}
    return apply(kernels.weighted, *values, mask, core=core)


def _component(variable: xr.Variable, place: int) -> xr.Variable:
    """Return one entry along `field`, or the variable itself if all fields share it."""
    if "field" not in variable.dims:
        return variable
    core = [str(dim) for dim in variable.dims if dim in model.CORE_DIMS]
    one = picked([chunked(variable, {}).transpose(..., "field", *core)], "field", [[place]])
    # A kernel gets PART whole, and so may leave it out.
    one = xr.Variable([PART if dim == "field" else dim for dim in one.dims], one.data)
    squeeze = partial(np.squeeze, axis=-1 - len(core))
    return apply(squeeze, one, core=core, dtype=variable.dtype, name="component")


def _sum(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    return first + second + third
