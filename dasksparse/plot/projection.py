"""The Mollweide image of a map, sampled chunk by chunk."""

from functools import lru_cache
from typing import Any, NamedTuple

import ducc0
import numpy as np
import xarray as xr

from dasksparse import checks, model
from dasksparse.graph.arguments import map_blocks, pick
from dasksparse.graph.blocks import apply, spans_of
from dasksparse.kernels.transforms.healpix import is_blank
from dasksparse.model import Grid
from dasksparse.plot.common import one_field

_MAX_WIDTH = 4096


class _Sampling(NamedTuple):
    """Which cell of a map lies under each pixel of an image."""

    inside: np.ndarray  # the image's pixels that are on the sky
    cells: np.ndarray  # the cells that are needed, in ascending order
    place: np.ndarray  # for each pixel inside, its position in `cells`


def _ellipse(width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centres of an image's pixels, from −1 to 1 each way, and which are on the sky."""
    x, y = np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in (width, width // 2)))
    return x, y, x**2 + y**2 < 1


def directions(width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which of an image's pixels are on the sky, and their θ and φ.

    North is up, longitude 0 is in the middle, and longitude increases to the left.
    """
    x, y, inside = _ellipse(width)
    auxiliary = np.arcsin(y[inside])
    theta = np.arccos((2 * auxiliary + np.sin(2 * auxiliary)) / np.pi)
    phi = np.mod(-np.pi * x[inside] / np.cos(auxiliary), 2 * np.pi)
    return inside, theta, phi


def position(theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """x and y of these directions, on an image that reaches to ±2 and ±1."""
    steps = np.linspace(-np.pi / 2, np.pi / 2, 4001)
    auxiliary = np.interp(np.pi * np.cos(theta), 2 * steps + np.sin(2 * steps), steps)
    longitude = (phi + np.pi) % (2 * np.pi) - np.pi
    return np.array([-2 * longitude / np.pi * np.cos(auxiliary), np.sin(auxiliary)])


def place(longitude: Any, latitude: Any) -> np.ndarray:
    """The `position` of directions in degrees."""
    longitude, latitude = np.broadcast_arrays(longitude, latitude)
    return position(np.radians(90 - latitude), np.radians(longitude))


@lru_cache(maxsize=2)
def _sampling(grid: Grid, width: int) -> _Sampling:
    """Each process works this out for itself, which keeps it out of the graph."""
    inside, theta, phi = directions(width)
    base = ducc0.healpix.Healpix_Base(grid.nside, grid.ordering[:4])
    cells, place = np.unique(base.ang2pix(np.stack([theta, phi], -1)), return_inverse=True)
    return _Sampling(inside, cells, place)


def image(sky: xr.DataArray, width: int) -> np.ndarray:
    """An image with its south row first, and NaN off the sky and in blank pixels."""
    width = checks.integer("width", width, 16, _MAX_WIDTH)
    pixels, grid, _ = map_blocks(one_map(sky))
    inside, cells, place = _sampling(grid, width)
    chunks = pixels.chunksizes["cells"]
    counts = np.diff(np.searchsorted(cells, np.cumsum((0, *chunks))))
    samples = apply(
        _sample,
        pixels,
        spans_of(chunks, "cells"),
        core={"cells": tuple(counts.tolist())},
        grid=grid,
        width=width,
    )
    picture = np.full(inside.shape, np.nan)
    picture[inside] = samples.values[place]
    return picture


def has_blanks(picture: np.ndarray) -> bool:
    return bool(np.isnan(picture[_ellipse(picture.shape[1])[2]]).any())


def one_map(sky: xr.DataArray) -> xr.DataArray:
    sky = pick(sky, "map")
    model.grid_of(sky)
    return one_field(sky, ["cells"])


def _sample(chunk: np.ndarray, span: np.ndarray, grid: Grid, width: int) -> np.ndarray:
    start, cells = span.item().start, _sampling(grid, width).cells
    first, last = np.searchsorted(cells, [start, start + chunk.size])
    values = chunk[cells[first:last] - start]
    return np.where(is_blank(values), np.nan, values.astype(np.float64))
