"""Noise that is independent from pixel to pixel, and may be uneven over the sky."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, model, quantities
from dasksparse.errors import DasksparseError, Option, warn
from dasksparse.graph.arguments import map_blocks, pick
from dasksparse.graph.blocks import PART, apply, spans_of
from dasksparse.graph.chunking import layout_of
from dasksparse.graph.eager import values_of
from dasksparse.graph.steps import Role
from dasksparse.kernels.random_fields import white_noise
from dasksparse.model import Grid, Labels
from dasksparse.ops import matching
from dasksparse.ops.ordering import in_ordering

_OPTION = Option("pixel_noise")
_ARCMIN = np.radians(1 / 60)


def noise_from_hits(hits: xr.DataArray, depth: float | xr.DataArray) -> xr.DataArray:
    """Return the standard deviation in each pixel of a survey, for `pixel_noise`.

    It is depth/√Ω · √(n̄/n), for a pixel of area Ω with n hits. n̄ is the mean over the pixels that
    have any. So `depth` is what the survey would reach if its hits were spread evenly.

    Parameters
    ----------
    hits : DataArray
        A map of hit counts, or of anything in proportion to the inverse variance.
    depth : float or DataArray
        In µK·arcmin. One number holds for every field. Q and U usually have √2 times that of I:
        for that, give a DataArray along `field`.

    Returns
    -------
    DataArray
        A lazy map in µK, on the grid of `hits`. It is blank where there are no hits.

    Examples
    --------
    >>> hits = dsp.as_map(np.repeat([0, 1, 4], 1024), ordering="RING")
    >>> dsp.noise_from_hits(hits, depth=100).values[::1024].round(2)
    array([ nan, 0.72, 0.36])
    """
    counts, grid, labels = _blocks_of(Option("hits"), hits)
    depths = _numbers("depth", quantities.converted("depth", depth, "uK arcmin"))
    depths_by_field, labels = matching.matched("depth", depths, counts, labels)
    blocks = {"cells": (2,) * len(layout_of(counts)["cells"])}
    sums = apply(white_noise.hit_sums, counts, core=blocks, role=Role.SUMMARY)
    mean = apply(white_noise.mean_hits, sums, role=Role.SUMMARY)
    level = depths_by_field * (_ARCMIN / np.sqrt(grid.pixel_area))
    sigma = apply(white_noise.from_hits, counts, mean, level, core=["cells"])
    return replace(labels, units="uK").map(sigma.transpose(*labels.dims, ...).data, grid)


@dataclass(frozen=True)
class PixelNoise:
    """The noise of an ensemble of RING maps."""

    sigma: xr.DataArray  # checked, and along `field`, RING `cells`, both or neither
    grid: Grid

    @classmethod
    def of(cls, sigma: Any, nside: int | None, units: str | None) -> "PixelNoise":
        """Check the argument `pixel_noise`, for maps of this nside in these units."""
        if nside is None:
            raise DasksparseError(
                _OPTION,
                " is added to maps, and this makes none. Give ",
                Option("nside"),
                ". For isotropic noise in the coefficients, give its spectrum as ",
                Option("noise"),
                ".",
            )
        sigma, grid = pick(sigma, "map"), Grid(nside, "RING")
        _check_units(quantities.units_of(sigma), units)
        if not is_noise_map(sigma):
            bare = quantities.amount("pixel_noise", sigma, units)
            return cls(_numbers("pixel_noise", bare), grid)
        pixels, own, labels = _blocks_of(_OPTION, quantities.bare(sigma))
        if own.nside != grid.nside:
            raise DasksparseError(
                f"The map of the noise has nside {own.nside} and the skies {grid.nside}. The noise "
                f"of a pixel depends on its size, so give a map of nside {grid.nside}."
            )
        checked = apply(white_noise.checked_sigma, pixels, core=["cells"])
        labels = replace(labels, units=quantities.units_of(sigma))
        return cls(labels.map(in_ordering(checked, own, "RING").data, grid), grid)

    @property
    def frame(self) -> str | None:
        return self.sigma.attrs.get("frame")

    def added_to(self, skies: xr.DataArray, numbers: xr.Variable, seed: int) -> xr.DataArray:
        """Return RING maps with the noise of the realizations that have these numbers."""
        pixels, _, labels = map_blocks(skies)
        sigma, _ = matching.matched_to_map("pixel_noise", self.sigma, pixels, labels)
        if "cells" not in sigma.dims:
            sigma = xr.Variable((*sigma.dims, PART), sigma.data[..., None])
        fields = np.arange(pixels.sizes.get("field", 1))
        noisy = apply(
            white_noise.added,
            pixels,
            sigma,
            numbers,
            xr.Variable("field", fields) if "field" in pixels.dims else xr.Variable((), 0),
            spans_of(pixels.chunksizes["cells"], "cells"),
            core=["cells"],
            name="pixel-noise",
            seed=seed,
        )
        labels = replace(labels, frame=labels.frame or self.frame)
        return labels.map(noisy.data, self.grid)

    def check_whole_sky(self) -> None:
        """Refuse a map with blank pixels. This computes it."""
        if values_of([self.sigma.variable.isnull().any()])[0]:
            raise DasksparseError(
                "The map of the noise is blank in places, as where there are no hits, and this "
                "study needs whole skies. Fill it in, or use monte_carlo with a mask."
            )

    def digest(self) -> str:
        """Compute a digest of the values, by which an extension knows them again."""
        sigma = self.sigma.sortby("field") if "field" in self.sigma.indexes else self.sigma
        values = sigma.variable
        if "cells" in values.dims:
            blocks = {"cells": (1,) * len(layout_of(values)["cells"])}
            (values,) = values_of([apply(white_noise.checksums, values, core=blocks)])
        text = repr((self.grid.nside, np.asarray(values).tolist()))
        return hashlib.sha256(text.encode()).hexdigest()


def is_noise_map(sigma: Any) -> bool:
    return "cells" in getattr(pick(sigma, "map"), "dims", ())


def _blocks_of(option: Option, values: Any) -> tuple[xr.Variable, Grid, Labels]:
    """Return the chunks, grid and labels of one map, or of one for each field."""
    try:
        pixels, grid, labels = map_blocks(values)
    except DasksparseError as error:
        raise DasksparseError(option, " is not a whole-sky map. ", *error.parts) from None
    if others := [dim for dim in labels.dims if dim != "field"]:
        raise DasksparseError(
            option, f" may differ by `field` alone, but runs along {others[0]!r}. Select one."
        )
    return pixels, grid, labels


def _numbers(name: str, value: Any) -> xr.DataArray:
    """Return a checked number, or one for each field."""
    if np.ndim(value) == 0:
        return xr.DataArray(checks.number(name, value))
    if getattr(value, "dims", None) != ("field",):
        maps = " For a map, use as_map(array, ordering=...)." if name == "pixel_noise" else ""
        raise DasksparseError(
            f"{name} is {model.describe(value)}, whose entries have no labels to match. For a "
            "number for each field, give xr.DataArray([1, 2, 2], {'field': ['I', 'Q', 'U']})."
            + maps
        )
    return value.copy(data=checks.numbers(name, value.values))


def _check_units(own: str | None, wanted: str | None) -> None:
    if own and not wanted:
        warn(
            f"The pixel noise is in {own}, so the spectrum, which states no units, is taken to be "
            f"in {model.squared(own)}. If it is, say so with ",
            Option("units", model.squared(own)),
            " as you read it.",
        )
    if own and wanted and not quantities.same_units(own, wanted):
        raise DasksparseError(
            f"The pixel noise is in {own} and the skies in {wanted}. It is a standard deviation in "
            f"their units. Convert it, as convert_units(sigma, {wanted!r}) does for a map, or "
            "correct its label."
        )
