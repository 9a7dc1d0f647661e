"""Matching an argument with the data, by their labels."""

from collections.abc import Container, Hashable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from dasksparse import model, variables
from dasksparse.errors import DasksparseError
from dasksparse.formats.conventions import listed
from dasksparse.graph.chunking import chunked
from dasksparse.model import CHOICES, Labels

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)


def matched(
    name: str,
    value: xr.DataArray,
    data: xr.Variable,
    labels: Labels,
    results: Container[Hashable] = variables.SCHEMA,
) -> tuple[xr.Variable, Labels]:
    """Line `value` up with the leading dimensions of `data`, and add those that it brings.

    results: the names that the result needs for its variables.
    """
    value = aligned(name, value, {**labels.sizes, **data.sizes}, labels)
    lead = Labels.of(value).dims
    new = [dim for dim in lead if dim not in labels.dims]
    if taken := [dim for dim in new if dim in results and (dim, name) != ("lam", "lam")]:
        raise DasksparseError(f"{name} runs along {taken[0]!r}, the name of a result. Rename that.")
    coords = dict(labels.without(*new).coords or {})
    # A dimension without labels takes those of `value`, so that the next argument meets them.
    coords |= {
        dim: value[dim].variable for dim in lead if dim in value.coords and dim not in coords
    }
    variable = value.variable.to_base_variable()
    if new:  # One at a time, so that blocks do not grow.
        variable = chunked(variable, dict.fromkeys(new, 1))
    sizes = {**labels.sizes, **{dim: value.sizes[dim] for dim in new}}
    return variable, replace(labels, dims=(*labels.dims, *new), coords=coords, sizes=sizes)


def matched_to_map(
    name: str, value: xr.DataArray, pixels: xr.Variable, labels: Labels
) -> tuple[xr.Variable, Labels]:
    """As `matched`, but `value` may not turn a map of one field into several."""
    if "field" in value.dims and "field" not in labels.dims:
        raise DasksparseError(f"{name} has several fields and the map has one. Select that one.")
    return matched(name, value, pixels, labels)


def aligned(name: str, value: _Labelled, sizes: Mapping[Any, int], labels: Labels) -> _Labelled:
    """The entries of `value` for data with these labels, also where a selection left just one."""
    coords = labels.coords or {}
    for dim in [dim for dim in value.dims if dim not in model.CORE_DIMS]:
        if dim in coords and dim in value.coords and (dim in labels.dims or dim not in CHOICES):
            value = selected(name, value, dim, coords[dim])
        elif value.sizes[dim] != sizes.get(dim, value.sizes[dim]):
            raise DasksparseError(
                f"{name} has {value.sizes[dim]} values along {dim!r}, where there must be "
                f"{sizes[dim]}. Give a value for each."
            )
        else:
            _check_other_labels(name, value, dim, coords)
    return value


def selected(name: str, value: _Labelled, dim: Hashable, wanted: xr.Variable) -> _Labelled:
    """The entries of `value` with these labels along `dim`, laid out as the labels are."""
    have = value[dim].to_index()
    if wanted.dims == (dim,) and np.array_equal(have, wanted.values):
        return value
    places = have.get_indexer(np.ravel(wanted.values)) if have.is_unique else np.array(-1)
    if (places < 0).any():
        raise DasksparseError(
            f"{name} is labelled {listed(list(have))} along {dim!r}, but the data "
            f"{listed(list(np.ravel(wanted.values)))}. Give one value for each."
        )
    return value.isel({dim: xr.Variable(wanted.dims, places.reshape(wanted.shape))})


def _check_other_labels(name: str, value: Any, dim: Hashable, coords: Mapping[Any, Any]) -> None:
    """Refuse to pair entries in order along `dim` if another coordinate there disagrees."""
    for key in set(coords) & set(value.coords) - set(model.CONVERGENCE):
        ours, theirs = coords[key], value[key].variable
        known = ours.chunks is None and theirs.chunks is None
        if known and ours.dims == theirs.dims == (dim,) and not ours.equals(theirs):
            raise DasksparseError(
                f"{name} and the data differ in {key!r} along {dim!r}. To match them by it, "
                f"use swap_dims({dim}={key!r}) on both."
            )


def check_free(labels: Labels, *dims: str) -> None:
    """Refuse data that already run along a dimension that the result adds."""
    for dim in dims:
        if dim in labels.dims:
            raise DasksparseError(
                f"The data already have a dimension {dim!r}, a name that the result needs. Select "
                "along it or rename it; on the command line, take one entry with export --select."
            )
