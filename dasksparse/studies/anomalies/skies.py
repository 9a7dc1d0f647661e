"""The observed skies and the null's, on one grid, behind one mask and through one method."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, model, quantities
from dasksparse.errors import DasksparseError, Option, brief, warn
from dasksparse.formats.conventions import frame_of, listed
from dasksparse.graph.arguments import map_blocks, pick
from dasksparse.graph.blocks import apply, ones
from dasksparse.graph.chunking import chunked
from dasksparse.kernels.anomalies import large_angle
from dasksparse.kernels.anomalies.measurement import Design, Survey, seen_part
from dasksparse.kernels.transforms import healpix
from dasksparse.model import Grid, Labels
from dasksparse.ops import masks, matching, parameters, spin
from dasksparse.ops.analysis import analyze
from dasksparse.ops.cleaning import fill_blanks
from dasksparse.ops.inpainting import inpaint
from dasksparse.ops.ordering import in_ordering
from dasksparse.ops.regularization import regularize
from dasksparse.ops.synthesis import synthesize
from dasksparse.studies import ensembles
from dasksparse.studies.ensembles import Source
from dasksparse.studies.pixel_noise import PixelNoise

# What an ensemble of observed maps runs along, since `realization` is the null's.
_OBSERVATION = "observation"


@dataclass(frozen=True)
class Observed:
    """The observed maps in RING ordering, and what is seen of them."""

    pixels: xr.Variable
    grid: Grid
    labels: Labels
    known: xr.Variable  # the pixels that no map has blank
    weights: xr.Variable  # the mask, with zeros on the others

    @classmethod
    def of(cls, maps: Any, mask: Any) -> "Observed":
        maps = pick(maps, "map")
        model.grid_of(maps)
        if "realization" in maps.coords or "realization" in maps.dims:
            matching.check_free(Labels.of(maps), _OBSERVATION)
            maps = maps.rename(realization=_OBSERVATION)
        pixels, own, labels = map_blocks(maps)
        _check_scalar("observed map", labels)
        grid = Grid(own.nside, "RING")
        pixels = in_ordering(pixels, own, "RING")
        blank = apply(healpix.is_blank, pixels, core=["cells"], dtype=bool)
        known = apply(
            _known, blank.any(labels.dims), blank.all(labels.dims), core=["cells"], dtype=bool
        )
        if mask is None:
            return cls(pixels, grid, labels, known, known.astype(np.float64))
        weights = _one_mask(masks.on_grid(mask, grid, labels))
        labels = replace(labels, frame=labels.frame or weights.attrs.get("frame"))
        return cls(pixels, grid, labels, known, weights.variable * known)

    @property
    def fraction(self) -> xr.Variable:
        return apply(np.mean, self.weights, name="sky-fraction")

    def unmasked(self) -> "Observed":
        everywhere = ones(self.grid.npix)
        return replace(self, known=everywhere > 0, weights=everywhere)

    def survey(self, design: Design, size: xr.Variable, *after: xr.Variable) -> xr.Variable:
        """One block, the Survey of skies whose values are about `size`.

        Every sky waits for it, so whatever it comes `after` is done before the long run.
        """
        inputs = (self.weights, self.known, size, *after)
        return apply(_survey, *inputs, dtype=object, concatenate=False, design=design)


def _survey(
    weights: list[np.ndarray], known: list[np.ndarray], size: Any, *_after: Any, design: Design
) -> Survey:
    return Survey(design, np.concatenate(weights), np.concatenate(known), float(size))


def _known(blank_in_one: np.ndarray, blank_in_all: np.ndarray) -> np.ndarray:
    if (blank_in_one != blank_in_all).any():
        warn(
            "The observed maps are blank in different places. They share one null, so a pixel "
            "that is blank in one is hidden in all. To avoid that, study each by itself."
        )
    return ~blank_in_one


def _one_mask(mask: xr.DataArray) -> xr.DataArray:
    if mask.size > mask.sizes["cells"]:
        raise DasksparseError(
            f"The maps share one null, and so one mask, but this one runs along {mask.dims[:-1]}. "
            "Select one, or multiply them."
        )
    return mask.squeeze(drop=True)


def _check_scalar(what: str, labels: Labels) -> None:
    names = spin.field_names(labels)
    if len(names) > 1 and {"Q", "U", "E", "B"} & set(names):
        owner = "null" if what == "null" else None
        raise DasksparseError(
            f"An anomaly study is of one scalar field, but the {what} has {listed(names)}. "
            "Read just one, with ",
            Option("column", owner=owner),
            " or ",
            Option("hdu", owner=owner),
            ".",
        )


@dataclass(frozen=True)
class Null:
    """The skies that the observed ones are ranked among."""

    source: Source
    grid: Grid
    own_maps: xr.DataArray | None
    pixel_noise: PixelNoise | None = None

    @classmethod
    def of(
        cls, null: Any, grid: Grid, realizations: Any, seed: Any, lmax: Any, beam: Any, noise: Any
    ) -> "Null":
        null = ensembles.as_ensemble(null)
        if lmax is not None:
            lmax = checks.integer("lmax", lmax, 2, 4 * grid.nside)
        if ensembles.is_spectrum(null):
            lmax = lmax or min(parameters.last_degree(null), 2 * grid.nside)
            return cls(Source.of(null, realizations, seed, lmax, beam, noise), grid, None)
        if seed is not None:
            raise DasksparseError("seed applies to a spectrum, not to a given ensemble.")
        null = _one_ensemble(null)
        if "cells" not in null.dims:
            lmax = lmax or min(int(null["ell"].max()), 2 * grid.nside)
            return cls(Source.of(null, realizations, None, lmax, None, noise), grid, None)
        if (nside := model.grid_of(null).nside) != grid.nside:
            raise DasksparseError(
                f"The observed map has nside {grid.nside} and the null's maps {nside}, so their "
                "pixel windows differ too. Bring them to one nside and one beam first."
            )
        # The coefficients serve only to know the ensemble again, in an extension.
        lmax = lmax or 2 * nside
        alm = analyze(fill_blanks(null), min(lmax, 2 * nside), iterations=0)
        alm = alm.reindex(ell=np.arange(lmax + 1), fill_value=0).assign_attrs(null.attrs)
        return cls(Source.of(alm, realizations, None, lmax, None, noise), grid, null)

    def with_pixel_noise(self, sigma: Any, units: str | None) -> "Null":
        """Return the null of a spectrum with this noise. `units` are those of the observed map."""
        labels = self.source.labels
        noise = PixelNoise.of(sigma, self.grid.nside, labels.units or units)
        labels = replace(labels, frame=noise.frame)
        source = replace(self.source, labels=labels, noise_digest=noise.digest())
        return replace(self, source=source, pixel_noise=noise)

    def maps(self, start: int, stop: int) -> xr.Variable:
        """These realizations as RING maps."""
        if self.pixel_noise is not None:
            return self.source.noisy_maps(self.pixel_noise, start, stop).variable
        if self.own_maps is None:
            alm = self.source.alm(start, stop)
            return synthesize(alm, self.grid.nside, scalar=True).variable
        pixels, own, _ = map_blocks(ensembles.between(self.own_maps, start, stop))
        return in_ordering(pixels, own, "RING")


def _one_ensemble(null: xr.DataArray) -> xr.DataArray:
    if not {"cells", "m"} & set(null.dims):
        raise DasksparseError(
            "The null is one spectrum, or an ensemble of coefficients or maps, but this has a "
            "value for each realization and degree. Of spectra, take the mean."
        )
    others = [dim for dim in Labels.of(null).dims if dim != "realization"]
    _check_scalar("null", Labels.of(null))
    if several := [dim for dim in others if null.sizes[dim] > 1]:
        raise DasksparseError(
            f"The null must be one ensemble, but it also runs along {several[0]!r}. Select one."
        )
    return null.squeeze(others, drop=True)


def shared_labels(observed: Labels, null: Labels) -> Labels:
    """The labels of the observed maps, if the null's units and frame do not contradict them."""
    if observed.units and null.units and not quantities.same_units(observed.units, null.units):
        raise DasksparseError(
            f"The observed map is in {observed.units} and the null in {null.units}. Convert one "
            f"and say so, as in (sky * factor).assign_attrs(units={null.units!r}). If just the "
            "label is wrong, correct it with ",
            Option("units"),
            " as it is read.",
        )
    if observed.frame and null.frame and frame_of(observed.frame) != frame_of(null.frame):
        raise DasksparseError(
            f"The observed map is in the {observed.frame} frame and the null in the {null.frame} "
            "frame. Bring them to one with rotate(…, frame=…)."
        )
    return replace(observed, units=observed.units or null.units, frame=observed.frame or null.frame)


@dataclass(frozen=True)
class Treatment:
    """`regularize` or `inpaint`, with its options, for every sky."""

    method: Callable[..., xr.Dataset]
    options: Mapping[str, Any]

    @classmethod
    def of(cls, regularize_with: Any, inpaint_with: Any) -> "Treatment | None":
        if regularize_with is not None and inpaint_with is not None:
            raise DasksparseError("Give regularize or inpaint, not both: inpaint regularizes too.")
        if inpaint_with is not None:
            return cls(inpaint, inpaint_with)._checked()
        return None if regularize_with is None else cls(regularize, regularize_with)._checked()

    def _checked(self) -> "Treatment":
        ours = ("alm", "map", "mask", "lmax", "scalar", "validate")
        allowed = [name for name in inspect.signature(self.method).parameters if name not in ours]
        if not isinstance(self.options, Mapping) or not set(self.options) <= set(allowed):
            raise DasksparseError(
                f"{self.method.__name__} takes a dict with some of {', '.join(allowed)}, as in "
                f"{{'lam': 10}}, not {brief(self.options)}."
            )
        if self.fills_the_mask and "lam" not in self.options:
            raise DasksparseError("inpaint needs lam, as in inpaint={'lam': 10}.")
        return self

    @property
    def fills_the_mask(self) -> bool:
        return self.method is inpaint

    @property
    def name(self) -> str:
        return "inpaint" if self.fills_the_mask else self.options.get("method", "group")

    def of_maps(self, pixels: xr.Variable, observed: Observed, design: Design) -> xr.Variable:
        """RING maps (…, cells) after the method, which gets to see what it would of `observed`."""
        grid, labels = observed.grid, Labels(pixels.dims[:-1], units=observed.labels.units)
        seen = observed.weights > 0 if self.fills_the_mask else observed.known
        part = apply(seen_part, pixels, seen, core=["cells"])
        if terms := design.removed_terms:  # Or the method would mix them with other degrees.
            inputs = (chunked(part, {"cells": -1}), seen, observed.weights)
            part = apply(_less_multipoles, *inputs, core=["cells"], terms=terms)
        maps, lmax = labels.map(part.data, grid), design.lmax
        if self.fills_the_mask:
            mask = Labels().map(observed.weights.data, grid)
            fit = inpaint(maps, mask=mask, lmax=lmax, **self.options)
        else:
            fit = regularize(analyze(maps, lmax), **self.options)
        if added := set(Labels.of(fit["alm"]).dims) - set(labels.dims):
            raise DasksparseError(
                f"Every sky goes through one and the same {self.method.__name__}, but its options "
                f"run along {added.pop()!r}. Make a study for each value, with one seed."
            )
        return (fit["map"] if "map" in fit else synthesize(fit["alm"], grid.nside)).variable


def _less_multipoles(
    maps: np.ndarray, seen: np.ndarray, weights: np.ndarray, terms: int
) -> np.ndarray:
    return large_angle.without_multipoles(maps, weights.ravel(), terms) * seen
