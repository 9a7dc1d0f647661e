"""Masks with smooth edges."""

import numpy as np
import xarray as xr

from dasksparse import checks, quantities
from dasksparse.errors import warn
from dasksparse.graph.arguments import map_blocks
from dasksparse.graph.blocks import PART, apply, spans_of
from dasksparse.graph.steps import Role
from dasksparse.kernels.bandpowers import weights as kernels
from dasksparse.model import Grid


def apodize(mask: xr.DataArray, radius: float) -> xr.DataArray:
    """Taper a mask to 0 towards the pixels that it hides, as NaMaster's "C1" apodization does.

    A pixel at the angle θ from the nearest hidden one is multiplied by x − sin(2πx)/2π, where
    x = sin(θ/2)/sin(radius/2), up to 1. Two derivatives of that vanish at both ends, which
    ``bandpowers(purify="B")`` needs. Steps between weights above 0 stay as they are.

    Parameters
    ----------
    mask : DataArray
        Weights of 0 or more. Those of 0, and blank ones, are hidden.
    radius : float or Quantity
        The width of the taper, by default in degrees. It should span several pixels.

    Returns
    -------
    DataArray
        The lazy mask, on the same grid.

    Examples
    --------
    The northern sky, on its last rings before the equator:

    >>> north = dsp.as_map(1.0 * (np.arange(768) < 368), ordering="RING")
    >>> dsp.apodize(north, 20).values[240:400:32].round(2)
    array([1.  , 0.93, 0.46, 0.25, 0.  ])
    """
    values, grid, labels = map_blocks(mask)
    degrees = quantities.converted("radius", radius, "deg")
    degrees = checks.number("radius", degrees, high=180, positive=True)
    if degrees < (pixel := np.degrees(np.sqrt(grid.pixel_area))):
        warn(
            f"A radius of {degrees:g}° is less than a pixel, of {pixel:.2g}°, so the mask stays "
            "sharp. Give a larger one, in degrees."
        )
    chunks = values.chunksizes["cells"]
    ones, length, spans = (1,) * len(chunks), -(-chunks[0] // 8), spans_of(chunks, "cells")
    # Every chunk needs to know of the whole mask: first as bits, and then just its rim.
    bits = apply(
        _seen_bits,
        values,
        core={"cells": ones, PART: (length,)},
        dtype=np.uint8,
        role=Role.SUMMARY,
        length=length,
    )
    rims = apply(
        _rims,
        _whole(bits),
        spans,
        core={"cells": ones},
        dtype=object,
        role=Role.COSTLY,
        chunk=chunks[0],
        grid=grid,
    )
    angle = float(np.radians(degrees))
    tapered = apply(_tapered, values, _whole(rims), spans, core=["cells"], radius=angle, grid=grid)
    return labels.map(tapered.data, grid).rename("mask").assign_attrs(long_name="apodized mask")


def _whole(per_chunk: xr.Variable) -> xr.Variable:
    """Return an array with an entry for each chunk so that every kernel gets all of them."""
    return xr.Variable(["m" if dim == "cells" else dim for dim in per_chunk.dims], per_chunk.data)


def _seen_bits(mask: np.ndarray, length: int) -> np.ndarray:
    return kernels.seen_bits(kernels.checked(mask), length)


def _rims(bits: np.ndarray, span: np.ndarray, chunk: int, grid: Grid) -> np.ndarray:
    rims = np.empty((*bits.shape[:-2], 1), object)
    for index in np.ndindex(bits.shape[:-2]):
        rims[(*index, 0)] = kernels.rim(bits[index], span.item(), chunk, grid.nside, grid.ordering)
    return rims


def _tapered(
    mask: np.ndarray, rims: np.ndarray, span: np.ndarray, radius: float, grid: Grid
) -> np.ndarray:
    weights = kernels.checked(mask)
    for index in np.ndindex(weights.shape[:-1]):
        rim = np.concatenate(list(rims[index]))
        weights[index] = kernels.tapered(
            weights[index], rim, span.item(), radius, grid.nside, grid.ordering
        )
    return weights
