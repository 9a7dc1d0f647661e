"""The option --beta."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import click
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import beams, by_field, spectra
from dasksparse.cli.flags import Location, as_number, file_options
from dasksparse.cli.given import Given
from dasksparse.cli.session import options
from dasksparse.cli.sources import SPECTRUM_FORMS, beta_parts, named_weights, weights_file
from dasksparse.cli.spectra import Target
from dasksparse.errors import DasksparseError
from dasksparse.ops import parameters

_RULES: list[Callable[[xr.DataArray], xr.DataArray]] = [
    dsp.weights.from_spectrum,
    partial(dsp.weights.from_spectrum, exponent=-1),
    dsp.weights.wiener,
]
_FROM_SPECTRUM = dict(zip(SPECTRUM_FORMS, _RULES, strict=True))


def _anchored(context: Any, parameter: Any, text: str | None) -> str | None:
    """The option with its files as absolute paths, so that a store can record it."""
    if text is None:
        return None
    if named := named_weights(text):
        return ",".join(f"{name}={_anchored(context, parameter, each)}" for name, each in named)
    path = weights_file(text)
    return text.removesuffix(path) + Location().convert(path, parameter, context) if path else text


_beta = click.option(
    "--beta",
    metavar="WEIGHTS",
    callback=_anchored,
    help="Degree weights: a number, power:P for (1+ℓ)^P, observed, noise (that of --noise), "
    "spectrum:FILE, inverse-spectrum:FILE, wiener:FILE, or a table file. For each field: "
    "T=1,E=power:1,B=observed.  [default: 1]",
)
beta_option = options(_beta, file_options("beta"))


def beta(
    given: Given,
    target: Target,
    alm: xr.DataArray | None = None,
    window: xr.DataArray | None = None,
) -> Any:
    """The weights that --beta asks for.

    alm: coefficients or degree norms, for "observed".
    window: what the input has been multiplied by, for "noise".
    """
    if (text := given.get("beta")) is None:
        return None
    if not (named := named_weights(text)):
        return _weights(text, given, target, alm, window)
    fields, parts = list(target.fields) if target.stacked else [], []
    for index, each in enumerate(by_field.in_order("--beta", named, fields)):
        own = replace(target, fields=[fields[index]], stacked=False)
        part = _weights(each, given, own, None if alm is None else alm.isel(field=[index]), window)
        part = parameters.weights(part, target.lmax)
        parts.append(part.reset_coords(drop=True).isel(field=0, drop=True, missing_dims="ignore"))
    return xr.concat(xr.broadcast(*parts), "field").assign_coords(field=fields)


def uses_noise(given: Given) -> bool:
    return "noise" in beta_parts(given)


def _of_noise(given: Given, target: Target, window: xr.DataArray | None) -> Any:
    if (noise := beams.noise(given, target, window)) is None:
        way = "Give --noise FILE" if "noise" in given else "To inpaint, use --beta wiener:FILE"
        raise DasksparseError(f"--beta noise needs a noise spectrum. {way}.")
    return dsp.weights.from_noise(noise.isel(ell=slice(target.lmax + 1)))


def _weights(
    text: str, given: Given, target: Target, alm: xr.DataArray | None, window: xr.DataArray | None
) -> Any:
    if path := weights_file(text):
        if path == text:
            return spectra.weights(path, given, target, "beta")
        cl = spectra.for_fields(path, given, target, "beta")
        # Only the degrees in use need to be sound.
        return _FROM_SPECTRUM[text.partition(":")[0]](cl.isel(ell=slice(target.lmax + 1)))
    if text == "noise":
        return _of_noise(given, target, window)
    if text == "observed":
        if alm is None:
            raise DasksparseError("--beta observed does not apply here. Use spectrum:FILE.")
        return dsp.weights.from_observed(alm)
    if text.startswith("power:"):
        return _power_law(text)
    if (number := as_number(text)) is None:
        raise DasksparseError(f"--beta {text} names no file. Give one, as in spectrum:cl.txt.")
    return number


def _power_law(text: str) -> Any:
    if (exponent := as_number(text.removeprefix("power:"))) is None:
        raise DasksparseError(
            f"--beta power:P needs a number for P, as in power:-0.5, not {text!r}."
        )
    return dsp.weights.power_law(exponent)
