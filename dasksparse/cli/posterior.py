"""`wiener-filter` and `constrained-realizations`."""

from dataclasses import replace
from typing import Any, Unpack

import click
import xarray as xr

import dasksparse as dsp
from dasksparse import model, quantities
from dasksparse.cli import applicable, beams, flags, inputs, output, pixel_noise, spectra, tables
from dasksparse.cli.flags import TABLE_PICKS, Location
from dasksparse.cli.given import Given
from dasksparse.cli.regularize import MAP_FACTS
from dasksparse.cli.session import Session, computes, options
from dasksparse.cli.sources import files_read
from dasksparse.errors import DasksparseError, options_of
from dasksparse.ops import inpainting
from dasksparse.studies import posterior
from dasksparse.studies.simulation import checked_count, checked_seed

_model_options = options(
    flags.source_argument,
    flags.output_argument("OUTPUT.zarr"),
    click.option(
        "--spectrum",
        type=Location(),
        required=True,
        help="The sky's C_ℓ, without the beam. For --column IQU, its TT, EE, BB and TE.",
    ),
    flags.file_options("spectrum"),
    flags.mask_options,
    pixel_noise.noise_options,
    beams.beam_options,
    click.option(
        "--lmax", type=int, help="Highest degree.  [default: the spectrum's last, at most 2·nside]"
    ),
    click.option(
        "--tol",
        type=float,
        default=posterior.TOL,
        show_default=True,
        help="The most error in a map of the result, holes included, relative to its rms.",
    ),
    click.option(
        "--iterations", type=int, default=posterior.ITERATIONS, show_default=True, help="The cap."
    ),
    click.option(
        "--remove",
        type=click.Choice(["monopole", "dipole"], case_sensitive=False),
        help="Marginalize it. The dipole includes the monopole.",
    ),
    flags.map_options,
    flags.table_options,
)


@click.command("wiener-filter")
@_model_options
@computes
def wiener_filter(session: Session, **given: Unpack[Given]) -> None:
    """Fill a mask with the posterior mean of a Gaussian sky.

    --pixel-noise, in the map's own units, or --hits, and the beams, say what the map has been
    through. The result is the coefficients of the sky without them, in the spectrum's units.
    Several files, or a quoted glob, make an ensemble.
    """

    def build() -> xr.Dataset:
        sky, cl, arguments = _arguments(given)
        mean = dsp.wiener_filter(sky, cl, **arguments)
        return mean.assign_attrs(model.attrs_of(sky, *MAP_FACTS))

    path = given["output"]
    mean = session.store(path, files_read(given), build)
    record = output.loaded(mean.drop_dims(["ell", "m"]))
    facts = model.attrs_of(mean, "lmax", "tol", "nside", "units", "frame", "source")
    session.report(
        {"output": path, **facts, **output.values_of(record)},
        [*tables.solver_table(record), f"Wrote {path}"],
    )


@click.command("constrained-realizations")
@_model_options
@click.option("--realizations", type=int, default=1, show_default=True, help="How many.")
@click.option(
    "--first", type=int, default=0, show_default=True, help="The number of the first one."
)
@click.option("--seed", type=int, help="By default one is drawn, and reported.")
@computes
def constrained_realizations(session: Session, **given: Unpack[Given]) -> None:
    """Draw Gaussian skies that agree with a masked map.

    The options are those of wiener-filter. The result is an ensemble of coefficients, without the
    beam, for the studies. `report` shows its mean and standard deviation.
    """
    numbers = range(given["first"], given["first"] + checked_count(given["realizations"]))

    def build() -> xr.DataArray:
        seed = session.remember("seed", checked_seed(given["seed"]))
        sky, cl, arguments = _arguments(given)
        if "realization" in sky.dims:
            sky = sky.rename(realization="input")
        return dsp.constrained_realizations(sky, cl, **arguments, realizations=numbers, seed=seed)

    path = given["output"]
    session.report_written(session.deliver(path, files_read(given), build), path)


def _arguments(given: Given) -> tuple[xr.DataArray, xr.DataArray, dict[str, Any]]:
    """Return the map, the spectrum, and the keyword arguments that both functions take."""
    if not pixel_noise.is_given(given):
        raise DasksparseError("The posterior needs the noise. Give --pixel-noise, or --hits.")
    sky, mask = inputs.open_sky({**given, "remove": None}), inputs.open_mask(given)
    applicable.check(given, applicable.MAP)
    # For the names and the degrees that tables are read for.
    like = dsp.analyze(inpainting.zero_filled(sky, None), given["lmax"])
    target = inputs.target(like, given)
    cl = _spectrum(given, target, "field" in sky.dims and sky.sizes["field"] > 1)
    units = model.square_root(quantities.units_of(cl))
    noise = _noise(given, like, quantities.units_of(sky) or units, units)
    sky = inputs.converted(sky, units, "The map is converted from {own} to the spectrum's {units}.")
    if given["lmax"] is None:
        target = replace(target, lmax=min(target.lmax, int(cl["ell"].max())))
    arguments = {
        "mask": mask,
        "pixel_noise": noise,
        "beam": beams.beams(given, target, sky.attrs["nside"], cl),
        "lmax": target.lmax,
    }
    return sky, cl, arguments | {name: given.get(name) for name in ("tol", "iterations", "remove")}


def _noise(given: Given, like: xr.DataArray, own: str | None, units: str | None) -> Any:
    """Return the noise, which is given in the map's `own` units, in those of the spectrum."""
    sigma = pixel_noise.sigma(given, like.assign_attrs(units=model.squared(own)))
    if not own or not units or (factor := quantities.factor(own, units)) in (None, 1):
        return sigma
    return dsp.convert_units(sigma, units) if quantities.units_of(sigma) else sigma * factor


def _spectrum(given: Given, target: spectra.Target, several: bool) -> xr.DataArray:
    """Return the spectrum of the map's field, or the covariance of several."""
    if not several:
        cl = spectra.for_fields(given["spectrum"], given, target, "spectrum")
        return cl.squeeze("field", drop=True) if "field" in cl.dims else cl
    with options_of("spectrum", *TABLE_PICKS):
        return spectra.covariance(given["spectrum"], given, target.lmax, "spectrum")
