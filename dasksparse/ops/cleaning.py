"""Preparing a map: its monopole and dipole, and its blank pixels."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError
from dasksparse.graph.arguments import map_blocks
from dasksparse.graph.blocks import PART, apply, spans_of
from dasksparse.graph.passes import second_pass
from dasksparse.graph.steps import Role
from dasksparse.kernels.transforms import healpix
from dasksparse.model import Grid, Labels
from dasksparse.ops import masks, spin

# Pixels at a time, so that their unit vectors stay small.
_STRIDE = 2**16


def remove_monopole(map: xr.DataArray, *, mask: xr.DataArray | None = None) -> xr.DataArray:
    """Subtract the mean of the seen pixels.

    Parameters
    ----------
    map : DataArray
        Each field is treated by itself. Q and U stay as they are.
    mask : DataArray, optional
        Weights as for `inpaint`. Pixels of weight 0 count as blank, and the others in full.

    Returns
    -------
    DataArray
        A float64 map on the same grid, with NaN for blank pixels.

    Examples
    --------
    >>> sky = dsp.as_map(np.r_[np.nan, 1:12], ordering="RING")
    >>> dsp.remove_monopole(sky).values[:4]
    array([nan, -5., -4., -3.])
    """
    return _remove(masks.hidden(map, mask), terms=1)


def remove_dipole(map: xr.DataArray, *, mask: xr.DataArray | None = None) -> xr.DataArray:
    """Subtract the monopole and dipole, c + d·x, that fit the seen pixels best by least squares.

    Parameters
    ----------
    map : DataArray
        Each field is treated by itself. Q and U stay as they are.
    mask : DataArray, optional
        Weights as for `inpaint`. Pixels of weight 0 count as blank, and the others in full.

    Returns
    -------
    DataArray
        A float64 map on the same grid, with NaN for blank pixels.

    Examples
    --------
    Half of the sky is enough to find both.

    >>> dipole = dsp.simulate([1.0, 1.0], nside=4, seed=0)
    >>> north = dipole.where(dipole.cell_ids < 96)
    >>> round(float(abs(dsp.remove_dipole(north)).max()), 10)
    0.0
    """
    return _remove(masks.hidden(map, mask), terms=4)


def fill_blanks(map: xr.DataArray) -> xr.DataArray:
    """Put zeros in the blank pixels: those that are NaN, infinite or UNSEEN.

    Subtract the mean first if it is far from 0, as that of a temperature in kelvin is. Otherwise
    the step at the edge of the blanks swamps the field's spectrum. For a spectrum, pass a `mask`.

    Parameters
    ----------
    map : DataArray

    Returns
    -------
    DataArray
        A map on the same grid, in the same precision.

    Examples
    --------
    >>> sky = dsp.as_map(np.r_[np.nan, -1.6375e30, 2:12], ordering="RING")
    >>> dsp.fill_blanks(sky).values[:4]
    array([0., 0., 2., 3.])
    """
    pixels, grid, labels = map_blocks(map)
    return labels.map(apply(_fill, pixels, core=["cells"], dtype=pixels.dtype).data, grid)


def _fill(pixels: np.ndarray) -> np.ndarray:
    return np.where(healpix.is_blank(pixels), 0, pixels)


def _remove(sky: xr.DataArray, terms: int) -> xr.DataArray:
    pixels, grid, labels = map_blocks(sky)
    spin.check_elsewhere(labels, way_out=["drop those labels to treat them as scalars"])
    chunks = pixels.chunksizes["cells"]
    spans = spans_of(chunks, "cells")
    shares = {"cells": (terms * (terms + 1),) * len(chunks)}
    sums = apply(_normal_equations, pixels, spans, core=shares, grid=grid, terms=terms)
    fitted = apply(
        _solve,
        sums,
        is_scalar(labels),
        core={PART: (terms,)},
        name="multipoles",
        role=Role.SUMMARY,
        terms=terms,
    )
    source = second_pass(pixels, after=fitted, copies=6)
    return labels.map(apply(_subtract, source, fitted, spans, core=["cells"], grid=grid).data, grid)


def is_scalar(labels: Labels) -> xr.Variable:
    """Return whether each field has a monopole and a dipole. Q and U have neither."""
    scalar = [name not in ("Q", "U") for name in spin.field_names(labels)]
    if scalar and "field" in labels.dims:
        return xr.Variable("field", scalar)
    return xr.Variable((), all(scalar))


def _pieces(span: np.ndarray, grid: Grid, terms: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Parts of a chunk, each with the values (pixel, term) of 1, x, y and z on it."""
    cells = span.item()
    for start in range(cells.start, cells.stop, _STRIDE):
        stop = min(start + _STRIDE, cells.stop)
        basis = np.ones((stop - start, terms))
        if terms > 1:
            basis[:, 1:] = healpix.unit_vectors(grid.nside, grid.ordering, start, stop)
        yield slice(start - cells.start, stop - cells.start), basis


def _normal_equations(pixels: np.ndarray, span: np.ndarray, grid: Grid, terms: int) -> np.ndarray:
    """The chunk's share of the matrix, with the right-hand side as its last column, flattened."""
    out = np.zeros((*pixels.shape[:-1], terms, terms + 1))
    for part, basis in _pieces(span, grid, terms):
        seen = ~healpix.is_blank(pixels[..., part])
        out[..., :-1] += (basis.T * seen[..., None, :]) @ basis
        out[..., -1] += np.where(seen, pixels[..., part], 0) @ basis
    return out.reshape(*pixels.shape[:-1], -1)


def _solve(sums: np.ndarray, scalar: np.ndarray, terms: int) -> np.ndarray:
    system = sums.reshape(*sums.shape[:-1], -1, terms, terms + 1).sum(-3)
    matrix, right = system[..., :-1], system[..., -1:]
    if (np.linalg.matrix_rank(matrix, rtol=1e-12) < terms).any():
        raise DasksparseError(
            f"The {matrix[..., 0, 0].min():.0f} seen pixels do not determine a "
            f"{'dipole' if terms > 1 else 'monopole'}. Give more of the sky, or leave it in."
        )
    return np.linalg.solve(matrix, right)[..., 0] * np.asarray(scalar)[..., None]


def _subtract(pixels: np.ndarray, fitted: np.ndarray, span: np.ndarray, grid: Grid) -> np.ndarray:
    out = np.where(healpix.is_blank(pixels), np.nan, pixels).astype(np.float64)
    for part, basis in _pieces(span, grid, fitted.shape[-1]):
        out[..., part] -= fitted @ basis.T
    return out
