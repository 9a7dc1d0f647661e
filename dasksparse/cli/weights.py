"""The option --beta."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import click
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import by_field
from dasksparse.cli.flags import Location, as_number
from dasksparse.cli.inputs import Given, spectra, weights_table
from dasksparse.errors import DasksparseError
from dasksparse.ops import parameters

_FROM_SPECTRUM: dict[str, Callable[[xr.DataArray], xr.DataArray]] = {
    "spectrum": dsp.weights.from_spectrum,
    "inverse-spectrum": partial(dsp.weights.from_spectrum, exponent=-1),
    "wiener": dsp.weights.wiener,
}


def _anchored(context: Any, parameter: Any, text: str | None) -> str | None:
    """The option with its files as absolute paths, so that a store can record it."""
    if text is None:
        return None
    if named := _named_weights(text):
        return ",".join(f"{name}={_anchored(context, parameter, each)}" for name, each in named)
    path = _weights_file(text)
    return text.removesuffix(path) + Location().convert(path, parameter, context) if path else text


beta_option = click.option(
    "--beta",
    metavar="WEIGHTS",
    callback=_anchored,
    help="Degree weights: a number, power:P for (1+ℓ)^P, observed, spectrum:FILE, "
    "inverse-spectrum:FILE, wiener:FILE, or a table file. For each field: T=1,E=power:1,B=observed."
    "  [default: 1]",
)


def _named_weights(text: str) -> list[tuple[str, str]]:
    return [] if os.path.exists(text) else by_field.split(text)


def _weights_file(text: str) -> str | None:
    if text == "observed" or text.startswith("power:") or as_number(text) is not None:
        return None
    form, _, path = text.partition(":")
    return path if form in _FROM_SPECTRUM else text


def beta_file(given: Given) -> str | list[str] | None:
    """The file that --beta names, if it names one, or those that it names for the fields."""
    if (text := given.get("beta")) is None:
        return None
    if named := _named_weights(text):
        return sorted({path for _, each in named if (path := _weights_file(each))})
    return _weights_file(text)


def beta(given: Given, alm: xr.DataArray | None = None) -> Any:
    """The weights that --beta asks for, for these coefficients or degree norms."""
    if (text := given.get("beta")) is None:
        return None
    if not (named := _named_weights(text)):
        return _weights(text, given, alm)
    fields, parts = by_field.names(alm), []
    for index, each in enumerate(by_field.in_order("--beta", named, fields)):
        assert alm is not None
        part = _weights(each, given, alm.isel(field=[index]))
        part = parameters.weights(part, alm.sizes["ell"] - 1)
        parts.append(part.reset_coords(drop=True).isel(field=0, drop=True, missing_dims="ignore"))
    return xr.concat(xr.broadcast(*parts), "field").assign_coords(field=fields)


def _weights(text: str, given: Given, alm: xr.DataArray | None) -> Any:
    if path := _weights_file(text):
        if path == text:
            return weights_table(path, given)
        cl = spectra(path, given, alm)
        # Only the degrees in use need to be sound.
        cl = cl if alm is None else cl.isel(ell=slice(alm.sizes["ell"]))
        return _FROM_SPECTRUM[text.partition(":")[0]](cl)
    if text == "observed":
        if alm is None:
            raise DasksparseError("--beta observed does not apply here. Use spectrum:FILE.")
        return dsp.weights.from_observed(alm)
    if not text.startswith("power:"):
        if (number := as_number(text)) is None:
            raise DasksparseError(f"--beta {text} names no file. Give one, as in spectrum:cl.txt.")
        return number
    if (exponent := as_number(text.removeprefix("power:"))) is None:
        raise DasksparseError(
            f"--beta power:P needs a number for P, as in power:-0.5, not {text!r}."
        )
    return dsp.weights.power_law(exponent)
