"""Gaussian fields with a given covariance, such as T, E and B, or tomographic shells."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import quantities
from dasksparse.errors import DasksparseError
from dasksparse.formats.conventions import listed
from dasksparse.graph.blocks import PART, apply, spans_of, split_tiles, tile_chunks
from dasksparse.graph.chunking import chunked
from dasksparse.kernels.random_fields import covariances
from dasksparse.model import SECOND_FIELD, Labels
from dasksparse.ops import matching, parameters
from dasksparse.ops.windows import transfer
from dasksparse.runtime.budget import Budget

# A task draws as many fields as fit in this. They then share the white fields that they mix.
_TASK_BYTES = 2**26


def is_covariance(cl: Any) -> bool:
    return isinstance(cl, xr.DataArray) and "ell" in cl.dims and cl.ndim == 3


def observed(cl: xr.DataArray, lmax: int, beam: Any, noise: Any) -> xr.DataArray:
    """b_i C_ij b_j + N_ij, as (ell, field, field2)."""
    total = _matrix("The covariance", quantities.bare(cl), lmax)
    if beam is not None:
        window = _for_each("The beam", transfer(beam, lmax, _field_labels(total)), total)
        total = total.copy(data=total.values * window[:, :, None] * window[:, None, :])
    noise = parameters.noise_in(noise, quantities.units_of(cl))
    if is_covariance(noise):
        floor = _matrix("The noise covariance", noise, lmax)
        floor = matching.aligned("The noise covariance", floor, total.sizes, Labels.of(total))
        return total.copy(data=total.values + floor.values)
    power = parameters.spectrum("The noise spectrum", 0.0 if noise is None else noise, lmax)
    diagonal = _for_each("The noise spectrum", power, total)
    return total.copy(data=total.values + diagonal[..., None] * np.eye(diagonal.shape[1]))


def _matrix(name: str, cl: xr.DataArray, lmax: int) -> xr.DataArray:
    """A checked covariance as (ell, field, field2), with the fields in one order along both."""
    first, second = sorted((d for d in cl.dims if d != "ell"), key=lambda dim: dim != "field")
    size = cl.sizes[first]
    if not size or size != cl.sizes[second] or "realization" in cl.dims:
        raise DasksparseError(
            f"{name} must have the same fields along two dimensions beside 'ell', but has the "
            f"sizes {dict(cl.sizes)}. Select one spectrum, or fill in the pairs."
        )
    values = parameters.spectrum(name, cl, lmax, signed=True)
    if first in cl.coords and second in cl.coords:
        wanted = xr.Variable(second, cl[first].values)
        values = matching.selected(name, values, second, wanted)
    names = next((cl[dim].values for dim in (first, second) if dim in cl.coords), None)
    if names is not None and len(set(names)) < size:
        raise DasksparseError(f"{name} has the fields {listed(list(names))}. Name each once.")
    matrix = values.transpose("ell", first, second).values
    covariances.check(name, matrix, range(size) if names is None else names.tolist())
    coords = {key: ("field", c.values) for key, c in cl.coords.items() if c.dims == (first,)}
    coords.pop(first, None)
    coords |= {} if names is None else {dim: (dim, names) for dim in ("field", SECOND_FIELD)}
    return xr.DataArray(matrix, coords, ("ell", "field", SECOND_FIELD))


def _field_labels(matrix: xr.DataArray) -> Labels:
    return Labels.of(matrix.isel({SECOND_FIELD: 0}, drop=True))


def _for_each(name: str, values: xr.DataArray, matrix: xr.DataArray) -> np.ndarray:
    """Values that the fields share, or have one each of along `field`, as (ell, field)."""
    if not set(values.dims) <= {"ell", "field"}:
        raise DasksparseError(f"{name} may run along 'ell' and 'field', not {values.dims}.")
    values = matching.aligned(name, values, matrix.sizes, Labels.of(matrix))
    sizes = {dim: matrix.sizes[dim] for dim in ("ell", "field")}
    return values.variable.set_dims(sizes).values


def draw(numbers: xr.Variable, covariance: xr.DataArray, seed: int, labels: Labels) -> xr.DataArray:
    """The coefficients, along `field` after the dimensions of `labels`."""
    size, count = covariance.shape[:2]
    sides = tile_chunks(size - 1)
    field_bytes = 16 * sides[0] * size * max(numbers.chunksizes["realization"])
    together = int(np.clip(_TASK_BYTES // field_bytes, 1, count))
    Budget.current().require(f"Simulation at lmax {size - 1}", 2.5 * together * field_bytes)
    mixing = xr.Variable(
        ("field", "ell", PART), covariances.factors(covariance.values).swapaxes(0, 1)
    )
    rows = apply(
        _rows,
        numbers,
        chunked(mixing, {"field": together, "ell": sides}),
        spans_of(sides, "ell"),
        core={"ell": sides, "m": (size,)},
        dtype=np.complex128,
        name="simulate",
        concatenate=False,
        seed=seed,
    )
    coords = {**(labels.coords or {}), **(_field_labels(covariance).coords or {})}
    return replace(labels, dims=(*labels.dims, "field"), coords=coords).alm(split_tiles(rows).data)


def _rows(numbers: np.ndarray, mixing: Any, span: np.ndarray, seed: int) -> np.ndarray:
    mixing = np.reshape(mixing, np.shape(mixing)[-3:])
    return covariances.rows(numbers.ravel(), mixing, span.item().start, seed)
