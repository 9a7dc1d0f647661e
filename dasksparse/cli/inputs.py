"""Reading the maps, coefficients and stores that a command's options name."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import applicable, beams, spectra
from dasksparse.cli.flags import as_number, picks, selection
from dasksparse.cli.given import Given
from dasksparse.cli.output import have_read, note
from dasksparse.cli.sources import source_of
from dasksparse.cli.spectra import Target, announced
from dasksparse.errors import DasksparseError, options_of
from dasksparse.formats.conventions import check_frame, label_text
from dasksparse.io.kinds import format_of, input_kind
from dasksparse.io.labels import check_units
from dasksparse.io.paths import input_files
from dasksparse.model import CORE_DIMS, attrs_of
from dasksparse.ops import masks, pairs
from dasksparse.store.reader import is_store

# The options that go to `dsp.analyze` as they are.
OF_ANALYSIS = ("lmax", "iterations", "tol", "blank", "scalar", "spin")

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)


def kind_of(given: Given) -> str:
    """ "map", "alm" or "spectrum". What the options say beats a guess from the length."""
    return "spectrum" if spectra.is_meant(given) else input_kind(source_of(given))


def _labels(given: Given) -> dict[str, Any]:
    return {"units": check_units(given.get("units")), "frame": check_frame(given.get("frame"))}


def relabelled(stored: xr.DataArray, given: Given) -> xr.DataArray:
    return stored.assign_attrs({name: label for name, label in _labels(given).items() if label})


def open_sky(given: Given) -> xr.DataArray:
    """The input map, less what --remove fits outside the mask. Its blank pixels stay blank."""
    how = {**picks(given), **_labels(given), "ordering": given.get("ordering")}
    sky = _with_mode(announced(dsp.open_map(source_of(given), **how)), given)
    return removed(sky, open_mask(given), given) if given.get("remove") else sky


def removed(sky: xr.DataArray, mask: xr.DataArray | None, given: Given) -> xr.DataArray:
    """Return the map less the monopole or the dipole of --remove, fitted to its seen pixels."""
    if given.get("spin") is not None:
        applicable.refuse(given, "a pair of fields with a spin", "remove")
    remove = dsp.remove_dipole if given["remove"] == "dipole" else dsp.remove_monopole
    return remove(sky, mask=mask)


def open_mask(given: Given) -> xr.DataArray | None:
    return None if given.get("mask") is None else open_map_of(given, "mask")


def open_map_of(given: Mapping[str, Any], owner: str) -> xr.DataArray:
    """Return the map that --`owner` names, as its -column and -ordering options say to read it."""
    column, ordering = selection(given.get(f"{owner}_column")), given.get(f"{owner}_ordering")
    with options_of(owner, "column", "ordering"):
        values = dsp.open_map(given[owner], column=column, ordering=ordering)
    have_read(f"the {owner.replace('_', ' ')} {values.attrs.get('source', given[owner])}")
    return values


def open_coefficients(given: Given) -> xr.DataArray:
    alm = dsp.open_alm(source_of(given), hdu=selection(given.get("hdu")), **_labels(given))
    alm = _with_mode(announced(alm), given)
    alm = pairs.with_spin(alm, given.get("spin"), bool(given.get("scalar")))
    if (lmax := given.get("lmax")) is None:
        return alm
    if not 0 <= lmax < alm.sizes["ell"]:
        raise DasksparseError(
            f"--lmax must be from 0 to {alm.sizes['ell'] - 1}, where the coefficients end, "
            f"not {lmax}."
        )
    return alm.isel(ell=slice(lmax + 1), m=slice(lmax + 1))


def _analysis(given: Given) -> dict[str, Any]:
    """Return the keyword arguments of `dsp.analyze`."""
    how = {name: value for name, value in given.items() if name in OF_ANALYSIS}
    return {**how, "mask": open_mask(given)}


def analyzed(sky: xr.DataArray, given: Given) -> xr.DataArray:
    """The coefficients of the map times its mask, through the beams."""
    return smoothed(dsp.analyze(sky, **_analysis(given)), given, sky.attrs["nside"])


def smoothed(alm: xr.DataArray, given: Given, nside: int | None) -> xr.DataArray:
    if not beams.are_given(given):
        return alm
    return dsp.smooth(alm, beams_of(alm, given, nside), **beams.how(given))


def beams_of(alm: xr.DataArray, given: Given, nside: int | None) -> list[Any]:
    return beams.of_field(given, target(alm, given), nside, alm)


def observed(sky: xr.DataArray, given: Given) -> xr.DataArray:
    """The map that `analyzed` stands for. It is blank where the input is, or the mask hides it."""
    how = _analysis(given)
    if beams.are_given(given):
        beam = beams_of(dsp.analyze(sky, **how), given, sky.attrs["nside"])
        seen = dsp.smooth(sky, beam, **how | beams.how(given))
    else:
        seen = masks.hidden(masks.weighted(sky, how["mask"]), how["mask"])
    return seen.assign_attrs(attrs_of(sky, "source"))


def open_field(given: Given) -> tuple[xr.DataArray | None, xr.DataArray]:
    """The input as a map, if it is one, and as coefficients. The mask and beams act on both."""
    if input_kind(source_of(given)) != "alm":
        sky = open_sky(given)
        applicable.check(given, applicable.MAP)
        return observed(sky, given), analyzed(sky, given)
    applicable.check(given, applicable.COEFFICIENTS)
    if given.get("nside") is None and given.get("fwhm") is None:
        applicable.refuse(given, "coefficients of which no map is made", "scalar")
    return None, smoothed(open_coefficients(given), given, given.get("nside"))


def target(field: xr.DataArray, given: Given) -> Target:
    """Return what tables are read for. A lone field is known by its column or HDU."""
    if "field" in field.coords or all(each is None for each in picks(given).values()):
        return Target.of(field)
    return Target.of(field, _name_in_file(given))


def _name_in_file(given: Given) -> str | None:
    """What the first input calls the one column or HDU that is read."""
    first, chosen = input_files(source_of(given))[0], picks(given)
    if chosen["column"] is None and input_kind(first) == "alm":
        named = dsp.open_alm(first, hdu=[chosen["hdu"]])
    else:
        how = {"hdu": chosen["hdu"], "ordering": given.get("ordering")}
        named = dsp.open_map(first, column=[chosen["column"] or 0], **how)
    return named["field"].item() if "field" in named.coords else None


def _with_mode(field: xr.DataArray, given: Given) -> xr.DataArray:
    """Return the field with the label of a lone E or B, whose noise and beam are not T's.

    Beside E or B, and without Q or U, the temperature is T and not I.
    """
    names = np.ravel(field.coords.get("field", [])).tolist()
    if "I" in names and {"E", "B"} & set(names) and not {"T", "Q", "U"} & set(names):
        return field.assign_coords(field=["T" if name == "I" else name for name in names])
    if "field" in field.coords or format_of(input_files(source_of(given))[0]) != "fits":
        return field
    name = _name_in_file(given)
    return field.assign_coords(field=name) if name in ("E", "B") else field


def has_other(given: Given) -> bool:
    """Return whether the options name a second input, or a second column or HDU of the first."""
    return any(applicable.is_given(given, name) for name in ("other", "other_column", "other_hdu"))


def as_other(given: Given, *names: str) -> Given:
    """Return the second input's options: --other and each --other-NAME replace their twins."""
    own = {name: value for name in names if (value := given.get(f"other_{name}")) is not None}
    source = {"source": (given["other"],)} if given["other"] else {}
    return cast(Given, {**given, **own, **source})


def stored_fit(given: Given) -> xr.Dataset | None:
    """The input, when it is the store of a regularized field."""
    source = source_of(given)
    if is_store(source) and "norm_observed" in (dataset := dsp.open_store(source)):
        return dataset
    return None


def stored_norms(fit: xr.Dataset, given: Given) -> xr.DataArray:
    """The degree norms of the field that a stored fit observed."""
    applicable.check(given, applicable.STORED_FIT)
    if given["lmax"] not in (None, lmax := int(fit["ell"].max())):
        raise DasksparseError(
            f"--lmax cannot change a stored fit, which was analyzed at lmax {lmax}. Leave it out, "
            "or give the map itself."
        )
    return relabelled(fit["norm_observed"], given)


def selected(obj: _Labelled, selections: tuple[str, ...]) -> _Labelled:
    """Apply each --select DIM=LABEL."""
    dims = [pick.partition("=")[0] for pick in selections]
    if twice := {dim for dim in dims if dims.count(dim) > 1}:
        raise DasksparseError(f"--select takes one label of {min(twice)}. Keep one.")
    for pick in selections:
        dim, _, label = pick.partition("=")
        lead = [each for each in obj.dims if each not in CORE_DIMS]
        if dim not in lead:
            have = f"with a DIM among {lead}" if lead else "and here is one field only"
            raise DasksparseError(f"--select takes DIM=LABEL, {have}. Change or drop {pick!r}.")
        obj = obj.isel({dim: _place_of(label, dim, obj[dim].values)})
    return obj


def _place_of(label: str, dim: str, labels: np.ndarray) -> int:
    if labels.dtype.kind in "iuf" and (value := as_number(label)) is not None:
        match = np.isclose(labels, value, rtol=1e-9, atol=0)
    else:
        match = np.array([label in (str(each), label_text(each)) for each in labels])
    if labels.dtype.kind == "M" and not match.any():
        with suppress(ValueError):
            match = labels == np.datetime64(label)
    if not match.any():
        texts = np.array(list(map(label_text, labels))) if labels.dtype.kind in "mMO" else labels
        shown = np.array2string(texts, threshold=12, precision=12)
        raise DasksparseError(f"{dim} has no label {label!r}. Choose from {shown}.")
    if match.sum() > 1:
        raise DasksparseError(
            f"{match.sum()} entries of {dim} have the label {label!r}. Give them distinct "
            "labels, with assign_coords in Python."
        )
    return int(match.argmax())


def converted(sky: xr.DataArray, units: str | None, message: str) -> xr.DataArray:
    """Return the map in these units if a factor does that, and else as it is.

    message: what to tell the user of a conversion, with {own} and {units} for the two units.
    """
    try:
        result = dsp.convert_units(sky, units) if units else sky
    except DasksparseError:
        return sky
    if result is not sky:
        note(message.format(own=sky.attrs["units"], units=units))
    return result
