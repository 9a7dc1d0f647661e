"""`inpaint`."""

from typing import Unpack, cast

import click
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import applicable, by_field, flags, inputs, output, weights
from dasksparse.cli.flags import Location
from dasksparse.cli.given import Given
from dasksparse.cli.regularize import MAP_FACTS, report_fit, with_map
from dasksparse.cli.session import Session, computes
from dasksparse.cli.sources import files_read
from dasksparse.model import attrs_of
from dasksparse.ops import inpainting


@click.command()
@flags.source_argument
@flags.output_argument("OUTPUT.zarr")
@click.option(
    "--mask",
    type=Location(),
    help="A map of weights, from 0 (hidden) to 1 (seen). Blank pixels are always hidden.",
)
@flags.mask_file_options
@flags.target_option(
    "--lam",
    "λ, above 0, or cv to choose it by cross-validation. Several values: 0.1,0.2 or 0.1:10:8. "
    "For each field: T=0.01,E=0.001,B=0.0005.",
    word="cv",
    required=True,
)
@click.option(
    "--validate",
    is_flag=True,
    default=None,
    help="Compare each given λ with a constant fill, on patches that are held out.",
)
@weights.beta_option
@flags.lmax_option
@click.option(
    "--tol",
    type=float,
    default=inpainting.TOL,
    show_default=True,
    help="Stop at this duality gap, relative to the objective.",
)
@click.option(
    "--iterations", type=int, default=inpainting.ITERATIONS, show_default=True, help="The cap."
)
@click.option("--save-map", is_flag=True, help="Store the inpainted map too.")
@click.option(
    "--keep-seen",
    is_flag=True,
    default=None,
    help="Store a map that keeps the seen pixels, and is inpainted in the holes alone.",
)
@flags.remove_option
@flags.map_options
@flags.scalar_option
@flags.table_options
@flags.dtype_option
@computes
def inpaint(session: Session, **given: Unpack[Given]) -> None:
    """Regularize a masked map, and so fill in the sky behind the mask.

    Several files, or a quoted glob, make an ensemble.
    """
    fit = session.store(given["output"], files_read(given), lambda: _fit(given))
    report_fit(session, fit.drop_dims("stokes", errors="ignore"), given["output"])
    if "holdout_error" not in fit and not session.as_json:
        output.note("Many values of λ do worse than a constant fill. Try --validate or --lam cv.")


def _fit(given: Given) -> xr.Dataset:
    sky, mask, scalar = inputs.open_sky(given), inputs.open_mask(given), given["scalar"]
    applicable.check(given, applicable.MAP)
    if given["lam"] == "cv":
        applicable.refuse(given, "--lam cv, which validates already", "validate")
    # Names and sizes for the options and, for --beta observed, the sky with zeros behind the mask.
    like = dsp.analyze(inpainting.zero_filled(sky, mask), given["lmax"], scalar=scalar)
    fit = dsp.inpaint(
        sky,
        mask=mask,
        lam=by_field.labelled("--lam", given["lam"], by_field.names(like)),
        beta=weights.beta(given, inputs.target(like, given), like),
        lmax=given["lmax"],
        tol=cast(float, given["tol"]),  # Here, both have defaults.
        iterations=cast(int, given["iterations"]),
        scalar=scalar,
        validate=bool(given["validate"]),
        keep_seen=bool(given["keep_seen"]),
    )
    if given["save_map"] and not given["keep_seen"]:
        fit = with_map(fit, sky, scalar=scalar)
    return fit.assign_attrs(attrs_of(sky, *MAP_FACTS))
