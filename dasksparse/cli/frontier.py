"""`frontier`."""

import json
from typing import Unpack

import click
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import applicable, beams, flags, inputs, output, tables, weights
from dasksparse.cli.flags import Location, numbers_option
from dasksparse.cli.given import Given
from dasksparse.cli.session import Session, computes
from dasksparse.cli.sources import files_read
from dasksparse.errors import DasksparseError
from dasksparse.formats.text.csv import is_csv
from dasksparse.kernels.shrinkage.methods import ISOTROPIC


@click.command()
@click.argument("source", metavar="INPUT", type=Location())
@flags.output_argument("[OUTPUT]", ".csv", required=False)
@numbers_option("--lam", "Values of λ: 0.1,0.2 or 0.1:10:32.  [default: every knot]")
@click.option(
    "--noise", type=Location(), help="With --lam, add Stein's estimate for this noise spectrum."
)
@flags.noise_file_options
@weights.beta_option
@click.option(
    "--method",
    type=click.Choice(list(ISOTROPIC)),
    help="As for regularize.  [default: group, or that of a stored fit]",
)
@flags.map_options
@flags.analysis_options
@flags.mask_options
@beams.smoothing_options
@flags.table_options
@computes
def frontier(session: Session, **given: Unpack[Given]) -> None:
    """The trade-off between sparsity and discrepancy, to choose λ by.

    OUTPUT is a store, or a table if its name ends in .csv. The store of a regularized field gives
    the frontier of the field that was observed.
    """
    given["source"] = (given["source"],)
    path, sources = given["output"], files_read(given)
    if path is None:
        session.refuse_dry_run()
        if session.overwrite:
            raise DasksparseError("--overwrite has nothing to replace. Name an OUTPUT.")
        curve = _frontier(given).compute()
    elif is_csv(path):
        curve = session.table(path, sources, lambda: _frontier(given))
    else:
        curve = output.loaded(session.store(path, sources, lambda: _frontier(given)))
    lines = tables.frontier_table(curve) + ([f"Wrote {path}"] if path else [])
    session.report({"output": path, **output.values_of(curve), "dims": dict(curve.sizes)}, lines)


def _frontier(given: Given) -> xr.Dataset:
    stored = inputs.stored_fit(given)
    if stored is not None and "gap" in stored:
        raise DasksparseError(
            "A masked sky has no frontier in closed form. Give inpaint several values of --lam."
        )
    if stored is None:
        (sky, field), made = inputs.open_field(given), given
    else:
        sky, field, made = None, inputs.stored_norms(stored, given), _made_with(stored, given)
    target = inputs.target(field, given)
    window = beams.window_for_noise(given, target, sky, field)
    beta = weights.beta(given, target, field, window)
    if beta is None and stored is not None:
        beta = stored["beta"]
    method = given["method"] or _stored_method(stored)
    has_risk = given["lam"] is not None and method != "hard"
    # A --noise that serves neither --beta nor a risk is passed on, for the library to refuse.
    is_for_beta_alone = weights.uses_noise(given) and not has_risk
    noise = None if is_for_beta_alone else beams.noise(given, target, window)
    if has_risk and noise is not None:
        beams.warn_of_holes(made)
    return dsp.frontier(field, beta=beta, lam=given["lam"], noise=noise, method=method)


def _made_with(fit: xr.Dataset, given: Given) -> Given:
    """The options that made a stored fit. Its beams are not kept, so no noise can follow them."""
    made: Given = json.loads(fit.attrs.get("parameters", "{}"))
    if given["noise"] and beams.are_given(made):
        flag = next(name for name in applicable.BEAMS if applicable.is_given(made, name))
        raise DasksparseError(
            f"The stored field went through {applicable.flag(flag)}, which changed its noise. For "
            "--noise, give the original input with its beams."
        )
    return made


def _stored_method(fit: xr.Dataset | None) -> str:
    """A baseline has no frontier, so its store gives that of the paper's method."""
    method = "" if fit is None else str(fit.attrs.get("method"))
    return method if method in ISOTROPIC else "group"
