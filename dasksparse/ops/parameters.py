"""Checking what users give for each degree or each field."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, lookalikes, model, orderings, quantities
from dasksparse.errors import DasksparseError, brief, warn
from dasksparse.formats.conventions import key
from dasksparse.graph.arguments import pick
from dasksparse.graph.blocks import apply
from dasksparse.graph.chunking import chunked
from dasksparse.model import SECOND_FIELD, Labels
from dasksparse.ops.matching import selected
from dasksparse.ops.norms import checked_degrees

_NOT_SPECTRA = ("norm", "norm_observed", "norm_regularized", "beta")


def per_degree(
    name: str, value: Any, lmax: int, *, positive: bool = False, signed: bool = False
) -> xr.DataArray:
    """A number, a function of ℓ, an array from ℓ = 0 or a DataArray, as values for ℓ = 0…lmax."""
    values = _up_to(name, _as_labelled(name, value, lmax), lmax)
    check = partial(checked_degrees, name=name, positive=positive, signed=signed)
    if values.chunks is None:
        check(values.values)
        return values
    checked = apply(check, chunked(values.variable, {"ell": -1}), core=["ell"], name="checked")
    return values.copy(data=checked.data)


def spectrum(name: str, value: Any, lmax: int, *, signed: bool = False) -> xr.DataArray:
    """As `per_degree`, for a spectrum or a covariance. It must be C_ℓ, not D_ℓ or degree norms."""
    cl = _as_labelled(name, value, lmax)
    if cl.name in ("dl", "dl_mean", "dl_observed"):
        model.doubt_name(cl, f"{name} is D_ℓ. Give C_ℓ, which is 2π D_ℓ/(ℓ(ℓ + 1))", "cl")
    if cl.name in _NOT_SPECTRA:
        problem = f"{name} must be C_ℓ. For a field's own spectrum, use power_spectrum(alm)"
        model.doubt_name(cl, problem, "cl")
    if "ell" in cl.dims:  # A converted D_ℓ has 0/0 for its monopole.
        cl = cl.where(cl.notnull() | (cl["ell"] != 0), 0)
    return per_degree(name, cl, lmax, signed=signed)


def beam(value: Any, lmax: int) -> xr.DataArray:
    """As `per_degree`, for b_ℓ. All its degrees count as evidence, also those above lmax."""
    whole = _as_labelled("The beam", value, lmax)
    window = per_degree("The beam", whole, lmax, signed=True)
    if whole.chunks is None:
        whole = whole.transpose(..., "ell") if "ell" in whole.dims else window
        whole = whole.sortby("ell") if "ell" in whole.coords else whole
        titled = bool(getattr(value, "encoding", {}).get(lookalikes.TITLED_AS_SPECTRUM))
        lookalikes.check_beam(whole.values, titled_as_spectrum=titled)
    return window


def _as_labelled(name: str, value: Any, lmax: int) -> xr.DataArray:
    """Real values, which run along `ell` unless all degrees share them."""
    if callable(value):
        with np.errstate(all="ignore"):
            value = value(np.arange(lmax + 1.0))
    value = quantities.converted(name, value)
    if not isinstance(value, xr.DataArray):
        value = _from_bare(name, value)
        if "ell" not in value.coords:
            lookalikes.check_not_a_map(name, value.values, lmax, "cut them at lmax")
    if (
        "m" in value.dims
        or any(key(d) in orderings.CELL_DIMS for d in value.dims)
        or value.dtype.kind not in "fiu"
    ):
        raise DasksparseError(
            f"{name} must be real values along 'ell', not {model.describe(value)}."
        )
    if "ell" not in value.dims and (dims := [d for d in value.dims if _names_degrees(d)]):
        warn(
            f"{name} has no dimension 'ell', so each entry along {dims[0]!r} gives a result of its "
            f"own. If those are degrees, use rename({dims[0]}='ell')."
        )
    return value


def _names_degrees(dim: Any) -> bool:
    """Return whether a dimension of this name may hold degrees, as xarray's `dim_0` may."""
    return str(dim).lower() in ("ell", "l", "ℓ", "degree", "multipole", "dim_0")


def _from_bare(name: str, value: Any) -> xr.DataArray:
    try:
        if np.iscomplexobj(value):
            raise TypeError
        numbers = np.ma.filled(np.ma.asarray(value, np.float64), np.nan)
    except (TypeError, ValueError):
        raise DasksparseError(f"{name} must be real numbers, not {brief(value)}.") from None
    if numbers.ndim > 1:
        raise DasksparseError(
            f"{name} has shape {numbers.shape}. Give one value for each degree or, for several "
            "fields, a DataArray with named dimensions."
        )
    is_series = hasattr(value, "to_xarray")  # pandas's
    if is_series and not np.array_equal(value.index, np.arange(value.size)):
        if _names_degrees(value.index.name):
            return xr.DataArray(numbers, {"ell": value.index.values})
        warn(f"{name} is taken in order from ℓ = 0. If its index is ℓ, use rename_axis('ell').")
    return xr.DataArray(numbers, dims=["ell"] if numbers.ndim else [])


def _up_to(name: str, values: xr.DataArray, lmax: int) -> xr.DataArray:
    """The values (…, ell) for ℓ = 0…lmax, as float64."""
    ell = np.arange(lmax + 1)
    if "ell" not in values.dims:
        values = values.drop_vars("ell", errors="ignore").expand_dims(ell=ell)
    elif "ell" not in values.coords:
        values = values.assign_coords(ell=np.arange(values.sizes["ell"]))
    if (missing := np.setdiff1d(ell, values["ell"])).size:
        raise DasksparseError(
            f"{name} has no value for ℓ = {missing[0]}, and must cover ℓ = 0 to lmax = {lmax}. "
            f"Extend it{', or lower lmax' if missing[0] else ''}."
        )
    if not values.indexes["ell"].is_unique:
        raise DasksparseError(f"{name} gives some degrees twice. Give each once.")
    return values.sel(ell=ell).transpose(..., "ell").astype(np.float64)


def last_degree(values: Any) -> int:
    """The highest ℓ of a spectrum."""
    if isinstance(values, xr.DataArray) and "ell" in values.dims and values.sizes["ell"]:
        return model.check_lmax(values["ell"].values.max())
    if isinstance(values, np.ndarray | list | tuple):
        shape = np.shape(values) if isinstance(values, np.ndarray) else np.array(values, "O").shape
        if len(shape) == 1 and shape[0]:
            return shape[0] - 1
        raise DasksparseError(
            f"A spectrum is one flat array, C_ℓ from ℓ = 0, but this has shape {shape}. "
            "Select the row or column that holds it. For several correlated fields, give a "
            "covariance, as read_spectrum(path, column='TEB') does."
        )
    raise DasksparseError(
        f"Expected a spectrum, C_ℓ from ℓ = 0, but got {model.describe(values)}. Read one with "
        "read_spectrum(path), or give a flat array."
    )


def one_per_degree(
    name: str, value: Any, lmax: int, read: Callable[..., xr.DataArray] = per_degree
) -> np.ndarray:
    """Return the values that `read` gives, computed, and refuse any that differ by field."""
    if isinstance(value, np.ndarray) and value.ndim > 1:
        raise DasksparseError(f"{name} has shape {value.shape}. Select its row or column.")
    values = read(name, value, lmax)
    if values.ndim > 1:
        raise DasksparseError(
            f"{name} must have 'ell' as its only dimension, not {values.dims}. Select along the "
            "others."
        )
    return values.values


def one_spectrum(name: str, value: Any, lmax: int) -> np.ndarray:
    return one_per_degree(name, value, lmax, spectrum)


def weights(beta: Any, lmax: int) -> xr.DataArray:
    if beta is None:
        return xr.DataArray(np.ones(lmax + 1), {"ell": np.arange(lmax + 1)})
    return per_degree("beta", beta, lmax, positive=True)


def shared_weights(beta: Any, lmax: int) -> np.ndarray:
    return one_per_degree(
        "beta", 1.0 if beta is None else beta, lmax, partial(per_degree, positive=True)
    )


def noise_spectrum(noise: Any, lmax: int, labels: Labels) -> xr.DataArray:
    """N_ℓ for a field with these labels."""
    noise = noise_in(auto_spectra(noise), model.squared(labels.units))
    return spectrum("The noise spectrum", noise, lmax)


def auto_spectra(cl: Any) -> Any:
    """Return each field's own spectrum from a covariance, and anything else as it is."""
    if not isinstance(cl, xr.DataArray) or not {"field", SECOND_FIELD} <= set(cl.dims):
        return cl
    own = selected("The covariance", cl, SECOND_FIELD, cl["field"].variable)
    return own.drop_vars(SECOND_FIELD, errors="ignore")


def noise_in(noise: Any, units: str | None) -> Any:
    """A noise spectrum as bare numbers, if it does not claim other units than these."""
    noise = quantities.amount("The noise spectrum", noise, units)
    own = quantities.units_of(noise)
    if quantities.conflict(own, units):
        raise DasksparseError(
            f"The signal's spectrum is in {units} and the noise spectrum in {own}. Convert the "
            f"noise and say so, as in (noise * factor).assign_attrs(units={units!r})."
        )
    return noise


def per_field(name: str, value: Any, dim: str, high: float = np.inf) -> xr.DataArray:
    """A number, a list (along a new dimension `dim`) or a DataArray, from 0 to `high`."""
    value = quantities.converted(name, value)
    if isinstance(value, xr.DataArray):
        if set(value.dims) & set(model.CORE_DIMS):
            raise DasksparseError(f"{name} is one number for a whole field. Put ℓ into beta.")
        if dim in value.dims and value.ndim > 1:
            raise DasksparseError(f"The dimension {dim!r} is for a flat list. Rename it in {name}.")
        if value.chunks is None:
            return value.copy(data=checks.numbers(name, value.values, high=high))
        check = partial(checks.numbers, name, high=high)
        return value.copy(data=apply(check, value.variable, name="checked").data)
    values = checks.numbers(name, value, high=high)
    if values.ndim > 1:
        raise DasksparseError(f"{name} must be a number, a flat list or a DataArray.")
    return xr.DataArray(values, {dim: values}) if values.ndim else xr.DataArray(values)


def check_map_or_alm(obj: Any) -> xr.DataArray:
    """Return the coefficients or the map that `obj` is or holds, and refuse anything else."""
    field = pick(pick(obj, "alm"), "map")
    names = {*field.dims, *field.coords} if isinstance(field, xr.DataArray) else set()
    if "cells" not in names and not {"ell", "m"} <= names:
        raise DasksparseError(
            f"Expected a map or coefficients, but got {model.describe(obj)}. Label an array with "
            "as_map(array, ordering=...) or from_healpy(array), or use open_map or open_alm."
        )
    return field
