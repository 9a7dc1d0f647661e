"""`export`: a store as FITS or CSV."""

import re
from typing import Unpack

import click
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import applicable, flags, inputs
from dasksparse.cli.flags import Location
from dasksparse.cli.given import Given
from dasksparse.cli.session import Session, computes, is_fits
from dasksparse.cli.transforms import synthesized
from dasksparse.errors import DasksparseError
from dasksparse.formats.fits.names import warn_of_braces
from dasksparse.formats.netcdf.datasets import maps_in
from dasksparse.formats.text.csv import is_csv, table_of
from dasksparse.graph.arguments import pick


@click.command()
@click.argument("source", metavar="STORE", type=Location())
@click.argument("output", metavar="OUTPUT")
@click.option(
    "--map", "as_map", is_flag=True, help="Write a map. Implied by --nside and --ordering."
)
@click.option(
    "--alm", "as_alm", is_flag=True, help="Write coefficients.  [default, if the store has no map]"
)
@click.option("--nside", type=int, help="Synthesize the map at this nside.")
@click.option("--ordering", "to_ordering", type=flags.ORDERING, help="The ordering of the map.")
@click.option("--dtype", type=click.Choice(["float32", "float64"]), help="By default, as stored.")
@click.option("--column", help="The map to write, of a store that has several, or its fields.")
@flags.label_options
@flags.select_option
@flags.scalar_option
@computes
def export(session: Session, **given: Unpack[Given]) -> None:
    """Write a store's map or coefficients as HEALPix FITS, or its values for each field as CSV.

    A name such as fit_{realization}.fits gives one file for each label of that dimension.
    """
    given["source"] = (given["source"],)
    path = given["output"]
    if is_csv(path):
        _export_table(session, given)
        return
    if re.search(r"\.[a-z]\w*$", path, re.I) and not is_fits(path):
        raise DasksparseError(
            f"export writes FITS or CSV. Name the output .fits, .fits.gz or .csv, not {path}."
        )
    written = session.export(path, given["source"], lambda: _to_export(given))
    session.report_written(written, path)


def _export_table(session: Session, given: Given) -> None:
    path = given["output"]
    spelled = {name.removeprefix("as_").removeprefix("to_"): value for name, value in given.items()}
    for_fields = ("map", "alm", "nside", "ordering", "dtype", "units", "frame", "scalar", "column")
    applicable.refuse(spelled | {"dry_run": session.dry_run}, "a CSV file", *for_fields, "dry_run")
    warn_of_braces(path)
    table = session.table(
        path,
        given["source"],
        lambda: table_of(inputs.selected(dsp.open_store(given["source"][0]), given["select"])),
    )
    columns = list(map(str, table.data_vars))
    record = {"output": path, "sizes": dict(table.sizes), "columns": columns}
    session.report(record, [f"Wrote {path}: {', '.join(columns)}."])


def _to_export(given: Given) -> xr.DataArray:
    dataset = dsp.open_store(store := given["source"][0])
    if not maps_in(dataset) and "alm" not in dataset:
        raise DasksparseError(
            f"{store} has no map or coefficients for FITS. For its values, name the output .csv."
        )
    wants_map = given["as_map"] or given["nside"] is not None or given["to_ordering"]
    if wants_map and given["as_alm"]:
        raise DasksparseError("--alm cannot go with --map, --nside or --ordering. Choose one kind.")
    if not maps_in(dataset):
        applicable.refuse(given, "a store without a map", "column")
    if given["column"] is not None or not {"map", "alm"} & set(dataset):
        chosen = {"alm": given["as_alm"], "nside": given["nside"]}
        applicable.refuse(chosen, "a map that is chosen from a store", *chosen)
        sky = dsp.open_map(store, column=flags.selection(given["column"]))
        return _stored_map(sky, given, has_alm=False)
    if "map" in dataset and not given["as_alm"]:
        sky = pick(dataset, "map")
        if given["nside"] in (None, sky.attrs.get("nside")):
            return _stored_map(sky, given, has_alm="alm" in dataset)
        if "alm" not in dataset:
            raise DasksparseError(
                f"{store} has a map of nside {sky.attrs['nside']}, and no coefficients to make "
                "another from. Leave out --nside, or use resample."
            )
    if wants_map:
        return synthesized(given)
    applicable.refuse(given, "coefficients of which no map is made", "scalar")
    return inputs.selected(inputs.open_coefficients(given), given["select"])


def _stored_map(sky: xr.DataArray, given: Given, *, has_alm: bool) -> xr.DataArray:
    """The map in the ordering that is asked for. With --scalar it is made again, if it can be."""
    ordering = given["to_ordering"] or sky.attrs["ordering"]
    if given["scalar"] and has_alm:
        return synthesized({**given, "nside": sky.attrs["nside"], "to_ordering": ordering})
    applicable.refuse(given, "a stored map", "scalar")
    return dsp.reorder(inputs.selected(inputs.relabelled(sky, given), given["select"]), ordering)
