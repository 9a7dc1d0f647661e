"""`report`: a store as one HTML page."""

import os
import re
from collections.abc import Hashable
from typing import Any, cast

import click
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import flags, inputs
from dasksparse.cli.flags import Location
from dasksparse.cli.given import Given
from dasksparse.cli.session import Session, runs
from dasksparse.cli.sources import files_read
from dasksparse.errors import DasksparseError, MissingInputError
from dasksparse.io.fingerprints import unchanged
from dasksparse.io.paths import listing_of_all
from dasksparse.jobs.overwriting import check_not_input
from dasksparse.ops import masks
from dasksparse.plot import fit_sections, page
from dasksparse.plot.common import is_inpainted
from dasksparse.plot.parameters import recorded
from dasksparse.runtime import files


@click.command()
@click.argument("source", metavar="STORE", type=Location())
@click.argument("output", metavar="[OUTPUT.html]", required=False)
@flags.select_option
@runs
def report(session: Session, source: str, output: str | None, select: tuple[str, ...]) -> None:
    """Write a store's table, figures and parameters as one self-contained HTML page.

    STORE holds a fit, a posterior, a frontier, a spectrum, a study or an experiment. By default
    the page goes beside it, with .html for .zarr. A fit's observed and error maps need the input,
    unchanged and in its place.
    """
    if output is None:
        output = f"{source.rstrip('/').removesuffix('.zarr')}.html"
        output = output if files.is_url(output) else os.path.relpath(output)
    check_output(output, source, overwrite=session.overwrite)
    record = write(session, source, output, select)
    lacking = [f"The page has no observed or error map. {n}" for n in record["notes"]]
    session.report({"output": output, **record}, [*lacking, f"Wrote {output}"])


def check_output(path: str, store: str, *, overwrite: bool) -> None:
    page.check_path(path, overwrite=overwrite)
    check_not_input(path, [store])


def written_by(path: str) -> str | None:
    """The command that wrote this local page, if one of ours did."""
    head = files.get(path, 0, 256) if os.path.isfile(path) else b""
    found = re.search(rb'<meta name="generator" content="dasksparse (\w+)">', head)
    return found[1].decode() if found else None


def write(session: Session, store: str, path: str, picks: tuple[str, ...] = ()) -> dict[str, Any]:
    """Write the page, and say what it is of and why it lacks the observed map, if it does."""
    name, result = os.path.basename(store.rstrip("/")), dsp.open_store(store)
    kind = page.kind_of(result, name)
    result = _selected(result, picks, page.selectable_dims(result, kind))
    # A synthesis in blocks needs scratch space that the workers share, as for `export`.
    with dsp.configure(scratch=os.path.dirname(files.resolve(path))):
        is_of_map = kind in ("regularized", *page.POSTERIORS)
        sky, why_not = _observed(result, store) if is_of_map else (None, "")
        html = page.render(result, name, command=session.command, observed=sky, why_not=why_not)
    page.write(html, path, overwrite=session.overwrite)
    return {"kind": kind, "notes": [why_not] if why_not else []}


def _selected(result: xr.Dataset, picks: tuple[str, ...], dims: list[Hashable]) -> xr.Dataset:
    """Apply each --select, which must be along one of `dims`."""
    lead = {dim: result[dim] for dim in dims}
    entry = inputs.selected(xr.DataArray(0).expand_dims(lead), picks)
    chosen = {dim: entry[dim].values for dim in lead if dim not in entry.dims}
    return result.assign_coords({dim: lead[dim] for dim in chosen}).sel(chosen)


def _observed(fit: xr.Dataset, store: str) -> tuple[xr.DataArray | None, str]:
    """The input as a map, or the reason why it cannot be had."""
    given = cast(Given, recorded(fit))
    if not isinstance(given.get("source"), list) or "input_fingerprint" not in fit.attrs:
        return None, "The store does not record its input, as those of the command line do."
    try:
        why_not = _doubt(given, fit.attrs["input_fingerprint"], store)
        is_filled = is_inpainted(fit) or "spectrum" in given
        return (None, why_not) if why_not else (_reopened(given, is_filled), "")
    except MissingInputError as error:
        return None, f"An input has gone: {str(error).removesuffix(' Check the path.')}"
    except (DasksparseError, OSError) as error:
        return None, f"The input cannot be read. {error}"


def _doubt(given: Given, fingerprint: str, store: str) -> str:
    """Why the files that the store names cannot be taken for the ones that it was made from."""
    found = listing_of_all(files_read(given))
    # A store may come from anyone, so its word alone never opens a connection somewhere new.
    if any(files.is_url(path) and _bucket(path) != _bucket(store) for path in found.paths):
        return "The input is at a URL, which is opened only if the store is in the same bucket."
    return "" if unchanged(found, fingerprint) else "An input has changed since the store was made."


def _bucket(location: str) -> list[str]:
    return location.split("/")[:3]


def _reopened(given: Given, is_filled: bool) -> xr.DataArray:
    if is_filled:
        sky = inputs.open_sky(given)
        return masks.hidden(sky, inputs.open_mask(given)) if given.get("mask") else sky
    observed, alm = inputs.open_field(given)
    if observed is not None:
        return observed
    scalar = given.get("scalar", False)
    return dsp.synthesize(alm, fit_sections.PICTURE_NSIDE, scalar=scalar)
