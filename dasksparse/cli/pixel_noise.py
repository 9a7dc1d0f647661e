"""The options that give the noise in each pixel: --pixel-noise, or --hits with --depth."""

from typing import Any

import click
import xarray as xr

import dasksparse as dsp
from dasksparse import model, quantities
from dasksparse.cli import applicable, by_field, flags
from dasksparse.cli.given import Given
from dasksparse.cli.inputs import converted, open_map_of
from dasksparse.cli.session import options
from dasksparse.cli.sources import pixel_noise_file
from dasksparse.errors import DasksparseError
from dasksparse.ops import spin
from dasksparse.studies.isotropy import nside_of_noise


def _map_options(owner: str) -> Any:
    return options(
        click.option(f"--{owner}-column", help="That map's column, as for --column."),
        click.option(
            f"--{owner}-ordering", type=flags.ORDERING, help="Its ordering, if it does not say."
        ),
    )


noise_options = options(
    click.option(
        "--pixel-noise",
        type=flags.NumberOrMap(),
        help="The standard deviation in each pixel: a number, I=1,Q=1.4,U=1.4, or a map.",
    ),
    _map_options("pixel-noise"),
    click.option("--hits", type=flags.Location(), help="A map of hit counts, for --depth."),
    _map_options("hits"),
    flags.target_option(
        "--depth", "The noise at the mean of --hits, in µK·arcmin: a number, or I=10,Q=14,U=14."
    ),
)


def is_given(given: Given) -> bool:
    return any(applicable.is_given(given, name) for name in ("pixel_noise", "hits"))


def nside_of_study(given: Given) -> int:
    """Return the nside of noisy skies: --nside or, where there is no such option, their noise's."""
    if (nside := given.get("nside")) is not None:
        return nside
    owner = "hits" if given["hits"] else "pixel_noise"
    if "nside" in given:
        raise DasksparseError(f"{applicable.flag(owner)} is for maps. Give --nside.")
    is_map = given["hits"] or pixel_noise_file(given)
    return nside_of_noise(open_map_of(given, owner) if is_map else given["pixel_noise"])


def sigma(given: Given, cl: xr.DataArray) -> Any:
    """Return `pixel_noise` for the skies of this spectrum, or None."""
    fields = by_field.names(cl)
    if {"E", "B"} <= set(fields):
        fields = [spin.TO_STOKES.get(name, name) for name in fields]
    units = model.square_root(quantities.units_of(cl))
    if given["hits"]:
        applicable.refuse(given, "noise that --hits and --depth give", "pixel_noise")
        return _from_hits(given, fields, units)
    if pixel_noise_file(given):
        return _in_units(open_map_of(given, "pixel_noise"), units)
    applicable.refuse(given, "a number", "pixel_noise_column", "pixel_noise_ordering")
    return by_field.labelled("--pixel-noise", given["pixel_noise"], fields)


def _from_hits(given: Given, fields: list[str], units: str | None) -> xr.DataArray:
    if given["depth"] is None or isinstance(given["depth"], list):
        raise DasksparseError("--hits needs --depth in µK·arcmin: a number, or I=10,Q=14,U=14.")
    depth = by_field.labelled("--depth", given["depth"], fields)
    return _in_units(dsp.noise_from_hits(open_map_of(given, "hits"), depth), units)


def _in_units(noise: xr.DataArray, units: str | None) -> xr.DataArray:
    """Return the map in the skies' units, where a factor does that. `simulate` refuses others."""
    message = "The pixel noise is converted from {own} to the skies' {units}."
    return converted(noise, units, message)
