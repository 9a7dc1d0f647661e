"""Errors on the map: the paper's Table 1."""

import numpy as np
import xarray as xr

from dasksparse import model, quantities, variables
from dasksparse.errors import DasksparseError, Option
from dasksparse.graph.arguments import map_blocks, pick
from dasksparse.graph.blocks import apply, entry
from dasksparse.graph.chunking import chunked, layout_of
from dasksparse.graph.passes import in_step
from dasksparse.graph.steps import Role
from dasksparse.kernels.transforms import healpix
from dasksparse.model import Grid, Labels
from dasksparse.ops import matching, spin
from dasksparse.ops.ordering import in_ordering
from dasksparse.ops.synthesis import sampled

_NAMES = ("l2_error", "linf_error", "l2_error_unscaled", "linf_error_unscaled")
_ERRORS = np.dtype([(name, "f8") for name in _NAMES])


def map_errors(
    map: xr.DataArray,
    fit: xr.Dataset,
    *,
    fourier: xr.DataArray | None = None,
    scalar: bool = False,
) -> xr.Dataset:
    """The L2 and L∞ errors of a regularized field against a map, over its seen pixels.

    L2 is (4π/npix Σ_p error_p²)^½ and L∞ is the largest |error_p| (Le Gia et al. 2018, Table 1).
    One synthesis gives both for the field as it stands in `fit`, and for that field divided by γ.

    Parameters
    ----------
    map : DataArray
        What to compare with, usually the observed map.
    fit : Dataset
        A result of `regularize` or `inpaint`.
    fourier : DataArray, optional
        The observed coefficients, to add the errors of their plain reconstruction.
    scalar : bool
        As in `analyze`. Otherwise the errors of I, Q and U lie along `stokes`.

    Returns
    -------
    Dataset
        `l2_error` and `linf_error`, and the same with `_unscaled` and, if asked for, `_fourier`.

    Examples
    --------
    The map is 1 everywhere, and the fit keeps half of that before γ restores it.

    >>> sky = dsp.as_map(np.ones(192), ordering="RING")
    >>> fit = dsp.regularize(dsp.analyze(sky, 0), lam=np.sqrt(np.pi), scale="norm")
    >>> errors = dsp.map_errors(sky, fit)
    >>> round(float(errors.linf_error_unscaled), 6), round(float(errors.linf_error), 6)
    (0.5, 0.0)
    """
    if not isinstance(fit, xr.Dataset) or not {"alm", "gamma"} <= set(fit.variables):
        raise DasksparseError(f"fit must be a result of regularize, not {model.describe(fit)}.")
    pixels, grid, labels = map_blocks(map)
    observed = labels.map(in_ordering(pixels, grid, "RING").data, Grid(grid.nside, "RING"))
    fitted = pick(fit, "alm")
    polarised = not scalar and spin.has_pair(Labels.of(fitted), spin.TO_STOKES)
    if polarised and spin.has_pair(labels, spin.TO_STOKES):
        raise DasksparseError(
            "The map holds E and B, while the fit's E and B make maps of Q and U. If they are maps "
            "of scalars, say so with ",
            Option("scalar", True),
            ".",
        )
    gamma, one = fit["gamma"].variable, xr.Variable((), 1.0)

    def errors(alm: xr.DataArray, gamma: xr.Variable) -> tuple[xr.Variable, Labels]:
        return _compare(observed, sampled(alm, grid.nside, scalar=scalar), gamma)

    # E and B have a γ each, and mix in Q and U, so their unscaled field needs its own synthesis.
    records, labels = errors(fitted, one if polarised else gamma)
    found = {name: entry(records, name) for name in _NAMES}
    others = {} if fourier is None else {"_fourier": fourier}
    if polarised and _may_be_scaled(gamma):
        others["_unscaled"] = fitted / gamma
    for suffix, alm in others.items():
        more, own = errors(alm, one)
        _check_same_selection("fourier", own, labels)
        more, labels = matching.matched("fourier", xr.DataArray(more, own.coords), records, labels)
        found |= {name + suffix: entry(more, name) for name in ("l2_error", "linf_error")}
    table = variables.result(found, labels)
    return _beside(fit, table.rename(field="stokes") if polarised else table)


def _may_be_scaled(gamma: xr.Variable) -> bool:
    """A lazy γ is not computed to find out."""
    return gamma.chunks is not None or bool((gamma != 1).any())


def _beside(fit: xr.Dataset, table: xr.Dataset) -> xr.Dataset:
    """The errors with coordinates that agree with those of the fit, so that the two merge."""
    own = {name: each.variable for name, each in fit.coords.items() if name not in fit.indexes}
    table = table.drop_vars(set(own) - {*table.dims, "stokes"}, errors="ignore")
    for name in set(own) - {*table.coords, *model.ORDERING_MARKS}:
        if set(own[name].dims) <= set(table.dims):
            table.coords[name] = own[name]
    if "stokes" in fit.indexes and "stokes" in table.indexes:
        places = fit.indexes["stokes"].get_indexer(table.indexes["stokes"])
        return table.isel(stokes=np.argsort(places))
    return table


def _check_same_selection(name: str, first: Labels, second: Labels) -> None:
    """Refuse, say, realization 1 of one argument with realization 2 of another."""
    ours, theirs = first.coords or {}, second.coords or {}
    for key in set(ours) & set(theirs) - {*model.CHOICES, *model.CONVERGENCE, "field"}:
        own, other = ours[key], theirs[key]
        are_labels = all(not each.ndim and each.chunks is None for each in (own, other))
        if are_labels and not own.equals(other):
            raise DasksparseError(
                f"{name} has {key} = {own.values} and the fit {other.values}. To compare "
                f"them all the same, use drop_vars({key!r}) on one."
            )


def _compare(
    observed: xr.DataArray, rebuilt: xr.DataArray, gamma: xr.Variable
) -> tuple[xr.Variable, Labels]:
    for key in ("units", "frame"):
        found = sorted({each.attrs[key] for each in (observed, rebuilt) if each.attrs.get(key)})
        if len(found) > 1 and not quantities.same_units(*found):
            raise DasksparseError(
                f"The map and the fit differ in {key}: {' and '.join(found)}. If you have "
                f"converted one, say so with assign_attrs({key}=...)."
            )
    _check_same_selection("The map", Labels.of(observed), Labels.of(rebuilt))
    rebuilt, gamma = _same_entries(observed, rebuilt, gamma)
    pixels, grid, labels = map_blocks(rebuilt)
    sky, labels = matching.matched("The map", observed, pixels, labels)
    pixels, sky = in_step(pixels, chunked(sky, layout_of(pixels)), gamma)
    shares = (1,) * len(pixels.chunksizes["cells"])
    parts = apply(_chunk_errors, pixels, sky, gamma, core={"cells": shares}, dtype=_ERRORS)
    total = apply(
        _total, parts, dtype=_ERRORS, name="errors", role=Role.SUMMARY, area=grid.pixel_area
    )
    return total, labels


def _same_entries(
    observed: xr.DataArray, rebuilt: xr.DataArray, gamma: xr.Variable
) -> tuple[xr.DataArray, xr.Variable]:
    """The part of the fit that belongs to a map that was selected from among several."""
    indexed = set(rebuilt.indexes) & set(rebuilt.dims)  # A stacked dimension's levels are not.
    for dim in indexed & set(observed.coords) - {*observed.dims, *model.CHOICES}:
        places = xr.DataArray(np.arange(rebuilt.sizes[dim]), {dim: rebuilt.indexes[dim]}, [dim])
        place = {dim: matching.aligned("The fit", places, {}, Labels.of(observed)).item()}
        rebuilt, gamma = rebuilt.isel(place), gamma.isel(place, missing_dims="ignore")
    seen, fitted = (spin.field_names(Labels.of(each)) for each in (observed, rebuilt))
    if len(seen) == len(fitted) == 1 and seen != fitted and {*seen, *fitted} != {"I", "T"}:
        raise DasksparseError(
            f"The map is {seen[0]} and the fit is {fitted[0]}. For Q or U, give the fit with both "
            "E and B."
        )
    return rebuilt, gamma


def _chunk_errors(rebuilt: np.ndarray, observed: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """The sum of squares and the largest size of the error, scaled and unscaled."""
    gamma = np.asarray(gamma)[..., None]
    shape = np.broadcast_shapes(rebuilt.shape, observed.shape, gamma.shape)
    blank = healpix.is_blank(observed) if healpix.count_blanks(observed) else None
    out, error = np.empty((*shape[:-1], 1), _ERRORS), np.empty(shape)
    for suffix in ("", "_unscaled"):
        field = np.multiply(rebuilt, 1 / gamma, out=error) if suffix else rebuilt
        np.subtract(field, observed, out=error)
        if blank is not None:
            np.copyto(error, 0, where=blank)
        out["l2_error" + suffix][..., 0] = np.einsum("...i,...i->...", error, error)
        out["linf_error" + suffix][..., 0] = np.maximum(abs(error.max(-1)), abs(error.min(-1)))
    return out


def _total(parts: np.ndarray, area: float) -> np.ndarray:
    out = np.empty(parts.shape[:-1], _ERRORS)
    for name in _NAMES:
        out[name] = np.sqrt(area * parts[name].sum(-1)) if "l2" in name else parts[name].max(-1)
    return out
