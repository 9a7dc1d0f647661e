"""Power spectra: of one field or of two, on the whole sky or behind a mask."""

from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, model, quantities
from dasksparse.aliases import Beam
from dasksparse.errors import DasksparseError, Option
from dasksparse.formats.conventions import frame_of
from dasksparse.graph.arguments import alm_blocks, map_blocks, pick
from dasksparse.graph.blocks import apply
from dasksparse.graph.chunking import corner
from dasksparse.kernels.shrinkage.shrink import modes
from dasksparse.kernels.transforms import correlations
from dasksparse.model import SECOND_FIELD, Labels
from dasksparse.ops import doubts, masks, matching, parameters, windows
from dasksparse.ops.analysis import analyze_to, as_coefficients, checked_lmax, is_map
from dasksparse.ops.norms import cross_power, norms_of
from dasksparse.ops.spin import check_elsewhere, field_names, warn_of_pair

BLANKS = ("refuse", "zero", "mask")


def power_spectrum(
    alm: xr.DataArray,
    kind: str = "cl",
    *,
    other: xr.DataArray | None = None,
    mask: xr.DataArray | None = None,
    beam: Beam | None = None,
    other_beam: Beam | None = None,
    deconvolve: bool = False,
    lmax: int | None = None,
    iterations: int | None = None,
    blank: str = "refuse",
    scalar: bool = False,
    spin: int | None = None,
) -> xr.DataArray:
    """C_ℓ = Σ_m a_ℓm b*_ℓm / (2ℓ + 1), as `healpy.alm2cl` and `healpy.anafast` give it.

    Parameters
    ----------
    alm : DataArray
        The coefficients a, or a map.
    kind : {"cl", "dl"}
        C_ℓ, or D_ℓ = ℓ(ℓ + 1) C_ℓ/2π.
    other : DataArray, optional
        The b of a cross-spectrum, with the same nside or lmax and frame. By default a. It may be
        another quantity, but not the same one in other units.
        Dimensions that both have are matched by label, and the others give every pair.
    mask : DataArray, optional
        For maps of scalar fields: weights from 0 (hidden) to 1 (seen), as for `inpaint`. The
        spectrum is corrected for it as PolSpice does, by dividing the correlation function by the
        mask's. That needs seen pairs of points at every separation. A large mean or dipole leaks
        through the mask, and gives a warning: remove it first. For polarisation, a small footprint
        or weights above 1, use `bandpowers`.
    beam, other_beam : optional
        The b_ℓ of each of the two, as for `smooth`. By default `other_beam` is `beam`. The spectrum
        is multiplied by both, after any correction for a mask.
    deconvolve : bool
        Divide by the beams instead, to correct for them.
    lmax : int, optional
        By default 2·nside, or where the coefficients end. Behind a mask, the default is worked out
        to 3·nside − 1 and then cut. A given lmax is where the work stops, as in PolSpice. That is
        faster, but biases about the last quarter of the degrees upwards. Small holes in a map with
        fine structure bias them all, which gives a warning.
    iterations : int, optional
        As in `analyze`. By default 3, and behind a mask 0.
    blank : {"refuse", "zero", "mask"}
        For blank pixels that the mask does not hide. "mask" hides them and corrects for that,
        which costs a second transform for each map.
    scalar : bool
        Treat Q and U as scalar fields.
    spin : int, optional
        That of a pair of fields, as in `analyze`, for the spectra of E and B on the whole sky.
        It holds for `other` too. If only one of the two is a pair, analyze that one first.

    Returns
    -------
    DataArray
        The spectrum along `ell`, named as `kind`.

    Examples
    --------
    The skies have C_ℓ = 1. Behind a mask that hides a quarter of each, that is what comes out.

    >>> skies = dsp.simulate(np.ones(9), nside=8, realizations=100, seed=0)
    >>> mask = dsp.as_map(np.r_[np.ones(288), np.zeros(192), np.ones(288)], ordering="RING")
    >>> round(float(dsp.power_spectrum(skies, mask=mask).sel(ell=slice(2, 8)).mean()), 1)
    1.0
    """
    if isinstance(kind, xr.DataArray | xr.Dataset):
        raise DasksparseError("For a cross-spectrum, name the second field: other=b.")
    checks.choice("kind", kind, ["cl", "dl"])
    checks.choice("blank", blank, BLANKS)
    fields = [alm] if other is None else [alm, other]
    for field in fields:
        parameters.check_map_or_alm(field)
    if other is not None:
        check_alike(alm, other)
    if other is None and other_beam is not None:
        raise DasksparseError("other_beam is the beam of a second field. Give that as other=.")
    if deconvolve and beam is None and other_beam is None:
        raise DasksparseError("deconvolve needs the beam to divide by. Give it as beam=.")
    how: dict[str, Any] = {"iterations": iterations, "blank": blank, "scalar": scalar}
    if mask is None and blank != "mask":
        fields = [_coefficients(each, lmax, **how, spin=spin) for each in fields]
        power, labels = _power(*fields)
        if is_map(alm) and (other is None or is_map(other)):
            nside = model.grid_of(pick(alm, "map")).nside
            power = doubts.mean_in_quadrature(power, nside, 3 if iterations is None else iterations)
    elif spin is not None:
        raise DasksparseError(
            "The correction for a mask is that of a scalar field, and a mask mixes the E and B of "
            "a pair. Leave out ",
            Option("spin"),
            " or the mask.",
        )
    else:
        fields = [pick(each, "map") for each in fields]
        power, labels = _behind_mask(fields, mask, lmax, **how)
    for field, own in (fields[0], beam), (fields[-1], beam if other_beam is None else other_beam):
        if own is not None:
            window = _window(field, own, power.sizes["ell"] - 1, scalar, deconvolve)
            factor, labels = matching.matched("The beam", window, power, labels, ("cl", "dl"))
            power = power * factor
    values = power.transpose(*labels.dims, "ell").data
    if kind == "dl":
        ell = np.arange(power.sizes["ell"])
        values = values * (ell * (ell + 1) / (2 * np.pi))
    return labels.per_degree(
        values,
        kind,
        long_name=f"{'power ' if other is None else 'cross-'}spectrum {kind[0].upper()}_ℓ",
        units=product_units(fields[0], fields[-1]),
    )


def _coefficients(field: Any, lmax: int | None, **how: Any) -> xr.DataArray:
    """Q and U that were renamed, so as to give every pair, are still a field of spin 2."""
    if _is_renamed(field):
        alm = as_coefficients(field.rename({SECOND_FIELD: "field"}), lmax, **how)
        return alm.rename(field=SECOND_FIELD)
    return as_coefficients(field, lmax, **how)


def _window(
    field: xr.DataArray, beam: Beam, lmax: int, scalar: bool, deconvolve: bool
) -> xr.DataArray:
    """Return the factor that the beam of one of the two fields puts on their spectrum."""
    if not _is_renamed(field):
        return windows.factor(beam, lmax, Labels.of(field), scalar=scalar, deconvolve=deconvolve)
    window = _window(field.rename({SECOND_FIELD: "field"}), beam, lmax, scalar, deconvolve)
    return window.rename(field=SECOND_FIELD) if "field" in window.dims else window


def _is_renamed(field: Any) -> bool:
    """Return whether the fields run along `field2`, in place of `field`."""
    names = {*field.dims, *field.coords} if isinstance(field, xr.DataArray) else set()
    return SECOND_FIELD in names and "field" not in names


def check_alike(first: Any, second: Any) -> None:
    """Refuse two grids, two frames, or one quantity in two units. What is not stated passes."""
    first, second = (pick(pick(each, "alm"), "map") for each in (first, second))
    if is_map(first) and is_map(second):
        nsides = [model.grid_of(each).nside for each in (first, second)]
        if nsides[0] != nsides[1]:
            raise _difference("nside", nsides, "Bring them to one with resample")
    frames = [getattr(each, "attrs", {}).get("frame") for each in (first, second)]
    if all(frames) and frame_of(frames[0]) != frame_of(frames[1]):
        raise _difference("frame", frames, "Bring them to one with rotate(…, frame=…)")
    units = [quantities.units_of(each) or "" for each in (first, second)]
    if all(units) and quantities.factor(*units) not in (None, 1):
        raise _difference("units", units, "Convert one of them to the other's")


def product_units(first: xr.DataArray, second: xr.DataArray) -> str | None:
    """Return the units of the spectrum of two fields, if both state theirs."""
    one, other = (quantities.units_of(each) for each in (first, second))
    if not one or not other:
        return None
    if quantities.same_units(one, other):
        return model.squared(one)
    return " ".join(each if each.isidentifier() else f"({each})" for each in (one, other))


def _difference(what: str, values: list[Any], way_out: str) -> DasksparseError:
    return DasksparseError(
        f"The two fields differ in {what}: {values[0]} and {values[1]}. {way_out}."
    )


def _power(alm: xr.DataArray, other: xr.DataArray | None = None) -> tuple[xr.Variable, Labels]:
    tiles, labels = alm_blocks(alm)
    count = xr.Variable("ell", modes(tiles.sizes["ell"]))
    if other is None:
        return norms_of(tiles) ** 2 / count, labels
    if other.sizes["ell"] != alm.sizes["ell"]:
        ends = [each.sizes["ell"] - 1 for each in (alm, other)]
        raise _difference("lmax", ends, "Give an lmax that both reach")
    lone = [dim for dim in other.dims if dim not in labels.dims]
    second, labels = matching.matched(
        "The other field", other, tiles, labels.without(*lone), results=("cl", "dl")
    )
    return cross_power(tiles, second) / count, in_common(labels, Labels.of(other))


def in_common(labels: Labels, other: Labels) -> Labels:
    """Less what is true of just one of the two, such as the name of a selected field."""
    theirs = other.coords or {}
    own = [
        name
        for name, coord in (labels.coords or {}).items()
        if not coord.ndim and (coord.chunks or not coord.equals(theirs.get(name)))
    ]
    return replace(labels.without(*own), frame=labels.frame or other.frame)


def _behind_mask(
    skies: list[Any], mask: Any, lmax: int | None, iterations: int | None, blank: str, scalar: bool
) -> tuple[xr.Variable, Labels]:
    for sky in skies:
        _check_scalar_map(sky, scalar)
    if len(skies) > 1:  # So that the check of each lines up with their cross-spectrum.
        skies = [skies[0], matching.aligned("The other field", skies[1], {}, Labels.of(skies[0]))]
    _, grid, labels = map_blocks(skies[0])
    last = checked_lmax(lmax, grid.nside)
    transform = partial(
        analyze_to,
        lmax=3 * grid.nside - 1 if lmax is None else last,
        iterations=0 if iterations is None else iterations,
        blank="refuse" if blank == "refuse" else "zero",
        scalar=True,
    )
    if blank == "mask":
        weights = [masks.without_blanks(sky, mask) for sky in skies]
    else:
        weights = [masks.on_grid(mask, grid, labels)]
    masked = [masks.weighted(sky, mask) for sky in skies]
    alms, of_masks = list(map(transform, masked)), list(map(transform, weights))
    spectra, labels = _corrected(alms, of_masks)
    judged = []
    for sky, alm, of_mask in zip(masked, alms, cycle(of_masks)):
        own = spectra if len(alms) == 1 else _corrected([alm], [of_mask])[0]
        judged.append(doubts.masked_spectrum(*own, doubts.Summed.of(sky, mask)))
    return corner(doubts.checked(spectra[0], *judged), {"ell": last + 1}), labels


def _corrected(
    alms: list[xr.DataArray], of_masks: list[xr.DataArray]
) -> tuple[tuple[xr.Variable, xr.Variable, xr.Variable], Labels]:
    """Return the corrected spectrum of masked maps, the uncorrected one, and that of the masks."""
    power, labels = _power(*alms)
    of_mask, own = _power(*of_masks)
    window = own.per_degree(of_mask.transpose(*own.dims, "ell").data, "cl")
    of_mask, labels = matching.matched("The mask", window, power, labels)
    pairs = apply(_pairs, of_mask, core=["ell"], concatenate=False)
    return (apply(correlations.unmasked, power, pairs, core=["ell"]), power, of_mask), labels


def _check_scalar_map(sky: Any, scalar: bool) -> None:
    if "cells" not in getattr(sky, "dims", ()):
        raise DasksparseError(f"A mask acts on a map, and this is {model.describe(sky)}.")
    if scalar:
        return
    labels = Labels.of(sky)
    check_elsewhere(labels)
    if {"Q", "U"} & set(field_names(labels)):
        raise DasksparseError(
            "The correction for a mask is that of a scalar field, and a mask mixes the E and B of "
            "Q and U. Use bandpowers, which parts them. Or select I, or insist with ",
            Option("scalar", True),
            ".",
        )
    warn_of_pair(labels)


def _pairs(mask_cl: np.ndarray) -> np.ndarray:
    return np.apply_along_axis(correlations.pairs, -1, mask_cl)
