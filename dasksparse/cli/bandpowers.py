"""`bandpowers`."""

from dataclasses import replace
from typing import Any, Unpack

import click
import numpy as np
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import applicable, beams, flags, inputs, output, spectra, tables
from dasksparse.cli.flags import Location
from dasksparse.cli.given import Given
from dasksparse.cli.session import Session, computes, options
from dasksparse.cli.sources import files_read
from dasksparse.cli.spectra import Target
from dasksparse.errors import options_of
from dasksparse.formats.text.csv import is_csv, table_of
from dasksparse.model import attrs_of
from dasksparse.ops.spectra import BLANKS

# The options of INPUT that the second map may have its own of, as --other-NAME.
_OF_THE_MAP = ("column", "hdu", "ordering")
_OF_THE_MASK = ("mask", "mask_column", "mask_ordering")
_OF_THE_BEAM = ("fwhm", "beam", "beam_column")


def _bins(_context: Any, _parameter: Any, text: str) -> int | list[int]:
    try:
        numbers = [int(each) for each in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a width, or edges such as 2,10,30.") from None
    return numbers if len(numbers) > 1 else numbers[0]


_second_map_options = options(
    click.option("--other", type=Location(), help="A second map, for cross-spectra."),
    click.option("--other-column", help="Its column. Without --other, one of INPUT."),
    click.option("--other-hdu", help="Its HDU. Without --other, one of INPUT."),
    click.option("--other-ordering", type=flags.ORDERING, help="As --ordering, for it."),
    click.option("--other-mask", type=Location(), help="Its weights.  [default: --mask]"),
    click.option("--other-mask-column", help="As --mask-column, for --other-mask."),
    click.option("--other-mask-ordering", type=flags.ORDERING, help="As --mask-ordering."),
    click.option("--other-fwhm", type=float, help="Its beam, in place of --fwhm and --beam."),
    click.option("--other-beam", type=Location(), help="The same, as a table of b_ℓ."),
    click.option("--other-beam-column", help="As --beam-column, for --other-beam."),
)


@click.command()
@flags.source_argument
@flags.output_argument("OUTPUT", ".csv")
@click.option(
    "--bins",
    required=True,
    callback=_bins,
    metavar="WIDTH|EDGES",
    help="A width, or edges such as 2,10,30, of which each upper one is left out.",
)
@click.option(
    "--kind",
    "to_kind",
    type=click.Choice(["cl", "dl"], case_sensitive=False),
    default="cl",
    show_default=True,
    help="Bin C_ℓ, or D_ℓ = ℓ(ℓ+1)C_ℓ/2π.",
)
@click.option("--mask", type=Location(), help="A map of weights of 0 or more, such as hit counts.")
@flags.mask_file_options
@click.option("--apodize", type=float, metavar="DEGREES", help="Taper the masks over this radius.")
@click.option(
    "--purify",
    type=click.Choice(["B"], case_sensitive=False),
    help="Keep E from leaking into B. It needs a smooth mask, as from --apodize.",
)
@beams.beam_options
@click.option("--noise", type=Location(), help="N_ℓ, to subtract from each field's own spectrum.")
@flags.noise_file_options
@_second_map_options
@flags.map_options
@click.option("--lmax", type=int, help="Where bands of one width end.  [default: 3·nside − 1]")
@click.option("--iterations", type=int, default=0, show_default=True, help="NaMaster takes 3.")
@flags.spin_option
@flags.remove_option
@click.option(
    "--blank",
    type=click.Choice(BLANKS, case_sensitive=False),
    default="refuse",
    show_default=True,
    help="What to do with blank pixels that the mask does not hide. With mask, they are hidden.",
)
@flags.scalar_option
@flags.interpolate_option
@computes
def bandpowers(session: Session, **given: Unpack[Given]) -> None:
    """Binned spectra of maps behind any mask, as NaMaster gives them.

    OUTPUT is a store, which has the windows too, or a table if it is .csv. --column IQU gives TT,
    TE, TB, EE, EB and BB. --fwhm, --beam and --pixel-window say what the maps have been smoothed
    by, and the result is corrected for that. A second map is read as the first is, unless its own
    options differ, and is converted to the first's units if a factor does that.
    """
    path, sources = given["output"], files_read(given)
    if is_csv(path):
        result = session.table(path, sources, lambda: table_of(_measured(given)))
    else:
        result = session.store(path, sources, lambda: _measured(given))
    cl = result["cl"].compute()
    mean = cl.mean("realization", keep_attrs=True) if "realization" in cl.dims else cl
    bands = {name: cl[name].values for name in ("pair", "ell_min", "ell_max") if name in cl.coords}
    record = {"output": path, "sizes": dict(cl.sizes), **attrs_of(cl, "kind", "units"), **bands}
    session.report(
        record | output.values_of(mean.to_dataset()), [*tables.band_table(cl), f"Wrote {path}"]
    )


def _measured(given: Given) -> xr.Dataset:
    if not (given["mask"] or given["other_mask"]):
        applicable.refuse(given, "maps without a mask", "apodize")
    applicable.check(given, applicable.MAP)
    sky, mask = _read(given)
    second: dict[str, Any] = {}
    if inputs.has_other(given):
        second = _second_map(given, sky.attrs.get("units"))
    else:
        own = (f"other_{name}" for name in (*_OF_THE_MAP, *_OF_THE_MASK, *_OF_THE_BEAM))
        applicable.refuse(given, "one map, without --other", *own)
    with options_of("noise", "kind"):
        noise = spectra.noise(given, _target(sky, given)) if given["noise"] else None
    return dsp.bandpowers(
        sky,
        bins=given["bins"],
        mask=mask,
        beam=_beams(sky, given),
        kind=given["to_kind"],
        purify=given["purify"],
        iterations=given["iterations"] or 0,
        noise=noise,
        lmax=given["lmax"],
        spin=given["spin"],
        blank=given["blank"],
        scalar=given["scalar"],
        **second,
    )


def _second_map(given: Given, units: str | None) -> dict[str, Any]:
    """Return the arguments `other`, `other_mask` and `other_beam`, for a first map in `units`."""
    shared: Any = dict(given)
    if given["other_mask"]:
        shared |= dict.fromkeys(_OF_THE_MASK)
    if given["other_fwhm"] is not None or given["other_beam"]:
        shared |= dict.fromkeys([*_OF_THE_BEAM, "beam_ell_column", "beam_hdu", "beam_normalize"])
    second = inputs.as_other(shared, *_OF_THE_MAP, *_OF_THE_MASK, *_OF_THE_BEAM)
    with options_of("other", *_OF_THE_MAP):
        sky, mask = _read(second)
    sky = inputs.converted(sky, units, "The second map is converted from {own} to {units}.")
    other_mask = mask if given["other_mask"] else None
    return {"other": sky, "other_mask": other_mask, "other_beam": _beams(sky, second)}


def _read(given: Given) -> tuple[xr.DataArray, xr.DataArray | None]:
    """Return a map, less what --remove fits to its seen pixels, and its tapered mask."""
    sky, mask = inputs.open_sky({**given, "remove": None}), inputs.open_mask(given)
    if given["remove"]:
        sky = inputs.removed(sky, None if mask is None else mask > 0, given)
    if mask is not None and given["apodize"] is not None:
        if mask.attrs["nside"] < sky.attrs["nside"]:  # Or the taper would have the mask's steps.
            mask = dsp.resample(mask, sky.attrs["nside"])
        mask = dsp.apodize(mask, given["apodize"])
    return sky, mask


def _beams(sky: xr.DataArray, given: Given) -> list[Any] | None:
    if not beams.are_given(given):
        return None
    return beams.of_field(given, _target(sky, given), sky.attrs["nside"], sky)


def _target(sky: xr.DataArray, given: Given) -> Target:
    """Return the fields and the degrees that tables are read for."""
    spin = given["spin"] if sky.sizes.get("field", 1) > 1 else None
    like = dsp.analyze(sky, spin=spin, scalar=given["scalar"])  # for its names
    if np.ndim(bins := given["bins"]):
        lmax = int(np.max(bins)) - 1
    else:
        lmax = 3 * sky.attrs["nside"] - 1 if given["lmax"] is None else given["lmax"]
    return replace(inputs.target(like, given), lmax=lmax)
