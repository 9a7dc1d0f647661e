"""`analyze`, `synthesize`, `smooth` and `resample`."""

from collections.abc import Callable
from typing import Any, Unpack

import click
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import applicable, beams, flags, inputs, output
from dasksparse.cli.given import Given
from dasksparse.cli.session import Session, computes, is_fits
from dasksparse.cli.sources import files_read
from dasksparse.errors import DasksparseError
from dasksparse.model import CONVERGENCE
from dasksparse.ops.synthesis import default_nside


@click.command()
@flags.source_argument
@flags.output_argument("OUTPUT", ".fits")
@flags.map_options
@flags.analysis_options
@flags.mask_options
@beams.smoothing_options
@flags.interpolate_option
@computes
def analyze(session: Session, **given: Unpack[Given]) -> None:
    """Turn maps into coefficients. OUTPUT is a store, or a FITS file if its name ends in .fits."""
    path = given["output"]
    alm = session.deliver(path, files_read(given), lambda: _analyzed(given))
    iterated = "converged" in alm.coords and not is_fits(path)
    session.report_written(alm, path, **(_convergence(alm) if iterated else {}))


def _convergence(alm: xr.DataArray) -> dict[str, Any]:
    """Say how the iteration went, and give the same for the JSON."""
    state = xr.Dataset(coords={name: alm[name].variable for name in CONVERGENCE}).compute()
    reached = "reached" if state["converged"].all() else "did not reach"
    output.note(f"The iteration {reached} the tolerance in {int(state['iterations'].max())} steps.")
    return output.values_of(state)


def _analyzed(given: Given) -> xr.DataArray:
    applicable.check(given, applicable.MAP)
    return inputs.analyzed(inputs.open_sky(given), given)


@click.command()
@flags.source_argument
@flags.output_argument("OUTPUT", ".fits")
@click.option(
    "--nside", type=int, help="By default the observed map's, or the smallest that resolves lmax."
)
@click.option("--ordering", "to_ordering", type=flags.ORDERING, default="RING", show_default=True)
@click.option("--lmax", type=int, help="Leave out higher degrees.")
@flags.numbers_option(
    "--bands", "One map for each band of degrees: a width, or edges such as 0,10,100."
)
@flags.hdu_option
@flags.label_options
@flags.select_option
@flags.scalar_option
@flags.spin_option
@beams.smoothing_options
@flags.interpolate_option
@flags.dtype_option
@computes
def synthesize(session: Session, **given: Unpack[Given]) -> None:
    """Turn coefficients into maps. OUTPUT is a store, or a FITS file if its name ends in .fits."""
    _write(session, given, synthesized)


def synthesized(given: Given) -> xr.DataArray:
    applicable.check(given, applicable.COEFFICIENTS)
    alm = inputs.selected(inputs.open_coefficients(given), given["select"])
    nside, fit = given["nside"], inputs.stored_fit(given)
    if nside is None and fit is not None:
        nside = fit.attrs.get("nside")
    nside = default_nside(int(alm["ell"].max())) if nside is None else nside
    alm = inputs.smoothed(alm, given, nside)
    ordering = given["to_ordering"] or "RING"
    bands: Any = given.get("bands")  # They come as floats, and must be whole.
    return dsp.synthesize(alm, nside, ordering=ordering, bands=bands, scalar=given["scalar"])


@click.command()
@flags.source_argument
@flags.output_argument("OUTPUT", ".fits")
@beams.smoothing_options
@flags.map_options
@flags.analysis_options
@flags.mask_options
@flags.interpolate_option
@flags.dtype_option
@computes
def smooth(session: Session, **given: Unpack[Given]) -> None:
    """Pass maps or coefficients through a beam. OUTPUT is of the same kind: a store, or .fits.

    Pixels that the mask hides count as zeros, and are blank in the result.
    """
    if not beams.are_given(given):
        raise DasksparseError("smooth needs a beam. Give --fwhm, --beam or --pixel-window.")
    _write(session, given, _smoothed)


def _smoothed(given: Given) -> xr.DataArray:
    sky, alm = inputs.open_field(given)
    return alm if sky is None else sky


@click.command()
@flags.source_argument
@flags.output_argument("OUTPUT", ".fits")
@click.option("--nside", type=int, required=True, help="Of the result: a power of two.")
@click.option(
    "--output-ordering", type=flags.ORDERING, help="Of the result.  [default: the input's]"
)
@beams.smoothing_options
@flags.map_options
@flags.analysis_options
@flags.mask_options
@flags.interpolate_option
@flags.dtype_option
@computes
def resample(session: Session, **given: Unpack[Given]) -> None:
    """Bring maps to another nside, as ud_grade does. OUTPUT is a store, or .fits.

    A larger pixel is the mean of those within it that are not blank, or hidden by the mask. With
    a beam, the maps are first smoothed at their own nside, as by smooth.
    """
    _write(session, given, _resampled)


def _resampled(given: Given) -> xr.DataArray:
    applicable.check(given, applicable.MAP)
    sky, nside, ordering = inputs.open_sky(given), given["nside"], given["output_ordering"]
    assert nside is not None  # click requires it
    if beams.are_given(given):
        return dsp.resample(inputs.observed(sky, given), nside, ordering=ordering)
    applicable.refuse(given, "resampling without a beam", *inputs.OF_ANALYSIS)
    return dsp.resample(sky, nside, ordering=ordering, mask=inputs.open_mask(given))


def _write(session: Session, given: Given, build: Callable[[Given], xr.DataArray]) -> None:
    result = session.deliver(given["output"], files_read(given), lambda: build(given))
    session.report_written(result, given["output"])
