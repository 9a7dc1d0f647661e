"""`regularize`."""

from typing import Any, Unpack

import click
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import beams, by_field, flags, inputs, output, tables, weights
from dasksparse.cli.flags import Location, target_option
from dasksparse.cli.given import Given
from dasksparse.cli.session import Session, computes
from dasksparse.cli.sources import files_read
from dasksparse.errors import DasksparseError
from dasksparse.model import attrs_of
from dasksparse.ops import inpainting
from dasksparse.ops.regularization import METHODS, RULES, SCALES, one_rule

# What a fit records of the map that it came from.
MAP_FACTS = ("nside", "ordering", "source")


@click.command()
@flags.source_argument
@flags.output_argument("OUTPUT.zarr")
@target_option(
    "--lam",
    "λ. Several values share one analysis: 0.1,0.2 or 0.1:10:32. Here and in the next four "
    "options, each field may have its own: T=0.01,E=0.001,B=0.0005.",
)
@target_option("--sigma", "Choose λ so that ‖a^r − a^o‖₂ ≤ σ.")
@target_option("--kappa", "Choose λ so that the hybrid norm is at most κ.")
@target_option("--sparsity", "Choose the smallest λ that zeroes this fraction of the coefficients.")
@target_option("--degrees", "Choose the smallest λ that keeps at most this many degrees.")
@click.option(
    "--noise",
    type=Location(),
    help="Choose λ by Stein's estimate, from the noise spectrum of INPUT as it is read. "
    "It does best with --method garrote --beta noise.",
)
@flags.noise_file_options
@weights.beta_option
@click.option(
    "--scale", type=click.Choice(SCALES), default="none", show_default=True, help="The factor γ."
)
@click.option(
    "--method",
    type=click.Choice(METHODS),
    default="group",
    show_default=True,
    help="group is the paper's. hard keeps the surviving degrees whole, and garrote shrinks the "
    "strong ones less. The ℓ1 methods are baselines that depend on the axes.",
)
@click.option("--fourier", is_flag=True, help="Add the errors of the plain Fourier reconstruction.")
@click.option("--save-map", is_flag=True, help="Store the regularized map too.")
@click.option(
    "--nside", type=int, help="For coefficients as input: the grid for map errors and --save-map."
)
@flags.map_options
@flags.analysis_options
@flags.mask_options
@beams.smoothing_options
@flags.table_options
@flags.dtype_option
@computes
def regularize(session: Session, **given: Unpack[Given]) -> None:
    """Regularize a map or coefficients, store the result and print its errors.

    Several files, or a quoted glob, make an ensemble.
    """
    report_fit(session, regularized(session, given), given["output"])
    if given["noise"] and given["beta"] is None:
        output.note("--noise usually leaves a smaller error with --method garrote --beta noise.")


def _rules(given: Given) -> dict[str, Any]:
    """The options that choose λ. Beside another of them, --noise may serve --beta alone."""
    rules = {name: value for name in RULES if (value := given.get(name)) is not None}
    if len(rules) > 1 and weights.uses_noise(given):
        rules.pop("noise", None)
    return rules


def regularized(session: Session, given: Given) -> xr.Dataset:
    one_rule(_rules(given), given["method"] or "group")
    return session.store(given["output"], files_read(given), lambda: _fit(given))


def _fit(given: Given) -> xr.Dataset:
    sky, alm = inputs.open_field(given)
    fields, target = by_field.names(alm), inputs.target(alm, given)
    rule = {name: by_field.labelled(f"--{name}", v, fields) for name, v in _rules(given).items()}
    window = beams.window_for_noise(given, target, sky, alm)
    if "noise" in rule:
        beams.warn_of_holes(given)
        rule["noise"] = beams.noise(given, target, window)
    beta = weights.beta(given, target, alm, window)
    scale, method = given["scale"] or "none", given["method"] or "group"
    fit = dsp.regularize(alm, **rule, beta=beta, scale=scale, method=method)
    sky = _map_to_compare(sky, alm, given)
    return fit if sky is None else _with_errors(fit, sky, alm, given)


def _map_to_compare(
    sky: xr.DataArray | None, alm: xr.DataArray, given: Given
) -> xr.DataArray | None:
    """The input map or, for coefficients, their map at --nside."""
    if given.get("nside") is not None:
        if sky is not None:
            raise DasksparseError("--nside is for coefficients as input. A map has its own.")
        return dsp.synthesize(alm, given["nside"], scalar=given.get("scalar", False))
    if sky is None and (given.get("save_map") or given.get("fourier")):
        raise DasksparseError("With coefficients as input, --save-map and --fourier need --nside.")
    return sky


def _with_errors(fit: xr.Dataset, sky: xr.DataArray, alm: xr.DataArray, given: Given) -> xr.Dataset:
    """The fit with its errors on the map and, for --save-map, with a map of its own."""
    scalar = given.get("scalar", False)
    errors = dsp.map_errors(sky, fit, fourier=alm if given.get("fourier") else None, scalar=scalar)
    fit = fit.assign({name: each.reset_coords(drop=True) for name, each in errors.items()})
    if given.get("save_map"):
        fit = with_map(fit, sky, scalar=scalar)
    return fit.assign_attrs(attrs_of(sky, *MAP_FACTS))


def with_map(fit: xr.Dataset, like: xr.DataArray, *, scalar: bool = False) -> xr.Dataset:
    """The fit with its field as the variable `map`, on the grid of `like`."""
    nside, ordering = like.attrs["nside"], like.attrs["ordering"]
    sky = dsp.synthesize(fit["alm"], nside, ordering=ordering, scalar=scalar)
    return inpainting.with_map(fit, sky)


def report_fit(session: Session, fit: xr.Dataset, path: str, **more: Any) -> None:
    scalars = output.loaded(tables.scalars(fit))
    facts = attrs_of(fit, "method", "scale", "lmax", "nside", "units", "frame", "source")
    record = {
        "output": path,
        **more,
        **facts,
        **output.values_of(scalars),
        "dims": dict(scalars.sizes),
    }
    session.report(record, [*tables.fit_table(scalars), f"Wrote {path}"])
