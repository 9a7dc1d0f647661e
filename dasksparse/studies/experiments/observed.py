"""The observed skies of an experiment, as one more batch."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import model, quantities
from dasksparse.errors import DasksparseError, warn
from dasksparse.formats.conventions import frame_of
from dasksparse.graph.arguments import pick
from dasksparse.model import Labels
from dasksparse.ops import matching
from dasksparse.ops.ordering import reorder
from dasksparse.studies.experiments.skies import Batch, as_dataset, like

# What several observed skies run along, if they came along the ensemble's dimension.
OBSERVATION = "observation"


def as_batch(observed: Any, sample: Batch, dim: Hashable) -> tuple[Batch, xr.DataArray]:
    """Return the observed skies labelled as the batch `sample` is, and an array with their layout.

    They have their own coordinates, or none. But as realizations they are numbered from the most
    that there can be, so that a `measure` that seeds noise by number gives them noise of their own.
    """
    dataset = as_dataset(sample)
    names = [name for name, each in dataset.items() if dim in each.dims]
    arrays = [_like(_pick(observed, name, names), dataset[name], dim) for name in names]
    layouts = [_own_dims(each, dataset[name]) for name, each in zip(names, arrays, strict=True)]
    layout = xr.broadcast(*xr.align(*layouts, join="exact"))[0]
    batch = dataset.isel({dim: np.zeros(layout.size, int)})
    for name, array in zip(names, arrays, strict=True):
        others = [each for each in dataset[name].dims if each != dim]
        values = array.variable.set_dims({**layout.sizes, **array.sizes})
        values = values.transpose(*layout.dims, *others).values
        rows = values.reshape(layout.size, *values.shape[layout.ndim :]).copy()
        rows = xr.Variable((dim, *others), rows, dataset[name].attrs)
        batch[name] = rows.transpose(*dataset[name].dims)
    own = {key: each.variable for array in arrays for key, each in array.coords.items()}
    along = [key for key, each in dataset.coords.items() if dim in each.dims]
    labels = {key: _label(own.get(OBSERVATION if key == dim else key), layout) for key in along}
    if labels[dim] is None or dim == "realization":
        labels[dim] = _new_labels(dataset[dim].dtype, layout.size)
    known = {key: (dim, values) for key, values in labels.items() if values is not None}
    return like(batch.drop_vars(along).assign_coords(known), sample), layout


def doubt_band_limit(observed: Any, sample: Batch, values: Mapping[str, xr.DataArray]) -> None:
    """Warn of values at degrees that the simulated maps lack, and an observed sky may have."""
    if (lmax := sample.attrs.get("lmax")) is None or observed.attrs.get("lmax") == lmax:
        return
    for name, value in values.items():
        degrees = [value[each] for each in ("ell", "ell_max") if each in value.coords]
        if (last := max((int(each.max()) for each in degrees), default=0)) > lmax:
            warn(
                f"{name!r} goes up to ℓ = {last}, but the skies were drawn only to ℓ = {lmax}. An "
                "observed sky with signal above that will look unusual, even if the model is "
                f"right. Give simulate lmax={last}, or measure only to ℓ = {lmax}."
            )


def _label(own: xr.Variable | None, layout: xr.DataArray) -> np.ndarray | None:
    """Return a coordinate's value for each observed sky, if they have it."""
    if own is None or not set(own.dims) <= set(layout.dims):
        return None
    return own.set_dims(layout.sizes).values.ravel()


def _new_labels(dtype: Any, count: int) -> np.ndarray:
    if getattr(dtype, "kind", "") in ("m", "M"):
        return np.full(count, "NaT", dtype)
    return model.MAX_REALIZATIONS + np.arange(count)


def _pick(observed: Any, name: Hashable, names: list[Hashable]) -> xr.DataArray:
    if isinstance(observed, xr.Dataset) and name in observed:
        return observed[name]
    if isinstance(observed, xr.Dataset) and len(observed) == len(names) == 1:
        (observed,) = observed.values()
    if not isinstance(observed, xr.DataArray) or len(names) > 1:
        wanted = f"a Dataset with {names}" if len(names) > 1 else "a DataArray, as from open_map"
        raise DasksparseError(f"observed must be {wanted}, not {model.describe(observed)}.")
    return pick(observed, "map")


def _like(observed: xr.DataArray, sky: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Return the observed values with the grid and the labels of the skies, or refuse them."""
    if dim in observed.dims or dim in observed.coords:
        matching.check_free(Labels.of(observed), OBSERVATION)
        observed = observed.rename({dim: OBSERVATION})
    own = [each for each in sky.dims if each != dim]
    lone = [each for each in own if each not in observed.dims and sky.sizes[each] == 1]
    observed = observed.expand_dims(lone)
    if set(own) - set(observed.dims) or set(model.CORE_DIMS) & set(observed.dims) - set(own):
        raise DasksparseError(
            f"Each sky has the dimensions {tuple(own)}, and observed has {observed.dims}. Give it "
            "in the same form."
        )
    _check_units_and_frame(Labels.of(observed), Labels.of(sky))
    if "cells" in own:
        observed = _on_grid(observed, model.grid_of(sky))
    observed = matching.aligned("observed", observed, sky.sizes, Labels.of(sky).without(dim))
    for each in {"ell", "m"} & set(own):
        if each in observed.coords:
            observed = matching.selected("observed", observed, each, sky[each].variable)
    return observed


def _on_grid(observed: xr.DataArray, grid: model.Grid) -> xr.DataArray:
    if (nside := model.grid_of(observed).nside) != grid.nside:
        raise DasksparseError(
            f"The observed map has nside {nside} and the skies {grid.nside}. Bring them to one "
            "nside and one beam first."
        )
    return reorder(observed, grid.ordering)


def _check_units_and_frame(observed: Labels, skies: Labels) -> None:
    if quantities.conflict(observed.units, skies.units):
        raise DasksparseError(
            f"observed is in {observed.units} and the skies in {skies.units}. Convert one and say "
            f"so, as in (sky * factor).assign_attrs(units={skies.units!r})."
        )
    if observed.frame and skies.frame and frame_of(observed.frame) != frame_of(skies.frame):
        raise DasksparseError(
            f"observed is in the {observed.frame} frame and the skies in the {skies.frame} frame. "
            "Bring them to one with rotate(…, frame=…)."
        )


def _own_dims(observed: xr.DataArray, sky: xr.DataArray) -> xr.DataArray:
    """Return zeros along the dimensions that tell the observed skies apart, with their labels."""
    dims = [dim for dim in observed.dims if dim not in sky.dims]
    coords = {
        k: c.variable for k, c in observed.coords.items() if c.dims and set(c.dims) <= {*dims}
    }
    return xr.DataArray(np.zeros([observed.sizes[dim] for dim in dims]), coords, dims)
