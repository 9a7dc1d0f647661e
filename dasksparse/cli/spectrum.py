"""`spectrum`."""

from itertools import islice
from typing import Any, Unpack

import click
import numpy as np
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import applicable, beams, flags, inputs, output
from dasksparse.cli.flags import Location
from dasksparse.cli.given import Given
from dasksparse.cli.session import Session, computes
from dasksparse.cli.sources import files_read, source_of
from dasksparse.errors import DasksparseError
from dasksparse.formats.conventions import number_text
from dasksparse.formats.text.csv import is_csv
from dasksparse.io.kinds import input_kind
from dasksparse.io.paths import input_files
from dasksparse.model import SECOND_FIELD, attrs_of
from dasksparse.ops.spectra import BLANKS
from dasksparse.store.reader import is_store

_MOST_ROWS, _MOST_COLUMNS = 12, 9


@click.command()
@flags.source_argument
@flags.output_argument("OUTPUT", ".csv")
@click.option(
    "--kind",
    "to_kind",
    type=click.Choice(["cl", "dl"], case_sensitive=False),
    default="cl",
    show_default=True,
    help="Write C_ℓ, or D_ℓ = ℓ(ℓ+1)C_ℓ/2π.",
)
@click.option("--other", type=Location(), help="A second input, for the cross-spectrum.")
@click.option("--other-column", help="The second input's column. Without --other, one of INPUT.")
@click.option("--other-hdu", help="The second input's HDU. Without --other, one of INPUT.")
@click.option("--pairs", is_flag=True, help="Cross every field with every field, as for TE.")
@flags.mask_options
@beams.smoothing_options
@flags.map_options
@flags.lmax_option
@click.option("--iterations", type=int, help="As in healpy.  [default: 3; behind a mask, 0]")
@flags.remove_option
@click.option(
    "--blank",
    type=click.Choice(BLANKS, case_sensitive=False),
    default="refuse",
    show_default=True,
    help="What to do with blank pixels. With mask, the spectrum is corrected for them.",
)
@flags.scalar_option
@flags.spin_option
@flags.interpolate_option
@computes
def spectrum(session: Session, **given: Unpack[Given]) -> None:
    """The power spectrum of maps or coefficients. OUTPUT is a store, or a table if it is .csv.

    With --mask it is corrected for the mask, as PolSpice does. To correct for a beam, name it and
    add --deconvolve. A second input is read as the first is, unless its own options differ.
    Of a store with both coefficients and a map, a mask picks the map.
    """
    path = given["output"]
    cl = _written(session, given)[given["to_kind"]]
    mean = cl.mean("realization", keep_attrs=True) if "realization" in cl.dims else cl
    mean = mean.compute()
    record = {
        "output": path,
        "sizes": dict(cl.sizes),
        **attrs_of(cl, "units", "frame"),
        **output.values_of(mean.to_dataset()),
    }
    session.report(record, [*_heading(cl, given), *_table(mean), f"Wrote {path}"])


def _written(session: Session, given: Given) -> xr.Dataset:
    path, sources = given["output"], files_read(given)
    if not is_csv(path):
        return session.store(path, sources, lambda: _spectrum(given))
    return session.table(path, sources, lambda: _spectrum(given).to_dataset())


def _spectrum(given: Given) -> xr.DataArray:
    field, beam = _read(given)
    second = inputs.as_other(given, "column", "hdu")
    other, other_beam = _read(second) if inputs.has_other(given) else (None, None)
    if given["pairs"]:
        other = _as_second(field if other is None else other)
    return dsp.power_spectrum(
        field,
        given["to_kind"],
        other=other,
        mask=inputs.open_mask(given),
        beam=beam,
        other_beam=other_beam,
        lmax=given["lmax"],
        iterations=given["iterations"],
        blank=given["blank"],
        spin=given["spin"],
        **beams.how(given),
    )


def _is_masked(given: Given) -> bool:
    return given["mask"] is not None or given["blank"] == "mask"


def _read(given: Given) -> tuple[xr.DataArray, list[Any] | None]:
    """Return an input, and its beams if it has any."""
    if _is_read_as_alm(source_of(given), _is_masked(given)):
        applicable.check(given, applicable.COEFFICIENTS)
        if given["fwhm"] is None:
            applicable.refuse(given, "coefficients", "scalar")
        alm = inputs.open_coefficients(given)
        return alm, inputs.beams_of(alm, given, None) if beams.are_given(given) else None
    applicable.check(given, applicable.MAP)
    sky = inputs.open_sky(given)
    if not beams.are_given(given):
        return sky, None
    # For its names and sizes.
    like = dsp.analyze(sky, given["lmax"], scalar=given["scalar"], spin=given["spin"])
    return sky, inputs.beams_of(like, given, sky.attrs["nside"])


def _is_read_as_alm(source: Any, masked: bool) -> bool:
    """Return whether to read coefficients. Of a store that has both, a mask picks the map."""
    if input_kind(source) != "alm":
        return False
    first = input_files(source)[0]
    return not (masked and is_store(first) and "map" in dsp.open_store(first))


def _as_second(values: xr.DataArray) -> xr.DataArray:
    if "field" not in values.dims:
        raise DasksparseError(
            "--pairs needs several fields. Read them with --column IQU, a list of columns, or "
            "--hdu TEB."
        )
    return values.rename(field=SECOND_FIELD)


def _heading(cl: xr.DataArray, given: Given) -> list[str]:
    symbol = "D_ℓ" if cl.name == "dl" else "C_ℓ"
    words = [f"Cross-spectrum {symbol}" if inputs.has_other(given) else symbol]
    words += [f"in {cl.attrs['units']}"] if "units" in cl.attrs else []
    words += ["corrected for the mask"] if _is_masked(given) else []
    if beams.are_given(given):
        words.append(f"{'divided' if given['deconvolve'] else 'multiplied'} by the beam's square")
    if (count := cl.sizes.get("realization", 1)) > 1:
        words.append(f"as means over {count:,} realizations")
    lines = [f"{', '.join(words)}."]
    if _is_masked(given) and given["lmax"] is not None:
        lines.append(
            "The mask biases the degrees close to --lmax. Without --lmax it does far less."
        )
    return lines


def _table(cl: xr.DataArray) -> list[str]:
    """Some degrees, of the first few spectra."""
    last, lead = cl.sizes["ell"] - 1, [dim for dim in cl.dims if dim != "ell"]
    shown = np.unique(np.geomspace(min(2, last) or 1, last or 1, _MOST_ROWS).round()).astype(int)
    cl = cl.isel(ell=shown.clip(max=last))
    columns = [["ℓ", *map(str, cl["ell"].values)]]
    for place in islice(np.ndindex(cl.shape[:-1]), _MOST_COLUMNS):
        labels = (cl[dim][number] for dim, number in zip(lead, place, strict=True))
        title = " ".join(map(number_text, labels)) or str(cl.name)
        columns.append([title, *map(number_text, cl.values[place])])
    return output.table(list(zip(*columns, strict=True)), left=0)
