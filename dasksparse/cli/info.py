"""`info`: what a store or an input file holds."""

import json
from typing import Any, Unpack

import click
import xarray as xr

import dasksparse as dsp
from dasksparse import lookalikes
from dasksparse.cli import applicable, flags, inputs, output, spectra, tables
from dasksparse.cli.given import Given
from dasksparse.cli.session import json_option
from dasksparse.cli.sources import source_of
from dasksparse.errors import DasksparseError
from dasksparse.formats.text.titles import is_weight, symbols_in
from dasksparse.runtime import files
from dasksparse.store.reader import is_store

_UNSHOWN = ("long_name", "recipe", "input_fingerprint")
_TABLES = {
    "error study": tables.error_table,
    "isotropy study": tables.isotropy_table,
    "anomaly study": tables.anomaly_table,
}


@click.command()
@flags.source_argument
@flags.map_options
@flags.ell_column_option
@flags.table_options
@json_option
def info(as_json: bool, **given: Unpack[Given]) -> None:
    """Describe a store, or a file with a map, coefficients, a spectrum or a beam."""
    source = source_of(given)
    dataset = _opened(source, given)
    facts = _facts(dataset, source)
    if as_json:
        output.say_json(_record(dataset, facts))
        return
    output.say(*output.table(sorted(facts.items()), left=2), "", *_variables(dataset))
    if facts["kind"] == "regularized":
        output.say("", *tables.fit_table(tables.scalars(dataset).compute()))
    elif facts["kind"] in _TABLES:
        output.say("", *_TABLES[facts["kind"]](dataset))


def _opened(source: Any, given: Given) -> xr.Dataset:
    if is_store(source):
        applicable.check(given, applicable.STORE)
        return dsp.open_store(source)
    kind = inputs.kind_of(given)
    if kind == "spectrum":
        applicable.refuse(given, applicable.SPECTRUM, "frame")
        return _table(given)
    applicable.check(given, applicable.MAP if kind == "map" else applicable.COEFFICIENTS)
    read = inputs.open_sky(given) if kind == "map" else inputs.open_coefficients(given)
    return read.to_dataset(name=kind)


def _table(given: Given) -> xr.Dataset:
    """Return a table by degree: as a spectrum, unless its names or numbers say that it is none."""
    kind = None if given["kind"] or given["units"] else _other_kind(given)
    if kind is None:
        return spectra.source_spectrum(given).to_dataset(name="cl").assign_attrs(kind="spectrum")
    applicable.check(given, applicable.SPECTRUM)
    how = {**flags.table_picks(given), "interpolate": given["interpolate"]}
    read = spectra.announced(dsp.read_weights(source_of(given), **how))
    facts = {"lmin": int(read["ell"][0]), "first": float(read[0]), "last": float(read[-1])}
    return read.to_dataset().assign_attrs(kind=kind, **facts)


def _other_kind(given: Given) -> str | None:
    """Return "beam" or "weights" if the input table is one, and not a spectrum."""
    try:
        series = spectra.source_series(given, None, weights=True)
    except DasksparseError:  # Reading it as a spectrum gives the reason, if that fails too.
        return None
    if any(map(symbols_in, series.table.names)):
        return None
    if lookalikes.has_the_shape_of_a_beam(series.values):
        return "beam"
    return "weights" if is_weight(series.table.names[series.column]) else None


def _facts(dataset: xr.Dataset, source: Any) -> dict[str, Any]:
    """The attrs that a user would want, of the whole and of its map, coefficients or spectrum."""
    attrs: dict[str, Any] = {}
    for name, variable in dataset.data_vars.items():
        if name in ("map", "alm", "cl", "weights"):
            attrs |= variable.attrs
    facts = {key: value for key, value in (attrs | dataset.attrs).items() if key not in _UNSHOWN}
    facts.setdefault("kind", " and ".join(map(str, dataset.data_vars)))
    if "ell" in dataset.dims:
        facts["lmax"] = int(dataset["ell"].max())
    if is_store(source):
        location = files.resolve(source)
        facts["stored_bytes"] = files.filesystem(location).du(location)
    return facts


def _record(dataset: xr.Dataset, facts: dict[str, Any]) -> dict[str, Any]:
    shapes = {name: dict(each.sizes) for name, each in dataset.data_vars.items()}
    record = {**facts, "sizes": dict(dataset.sizes), "variables": shapes}
    if "parameters" in facts:
        record["parameters"] = json.loads(facts["parameters"])
    if facts["kind"] == "regularized":
        record |= output.values_of(tables.scalars(dataset).compute())
    return record


def _variables(dataset: xr.Dataset) -> list[str]:
    rows = [
        (name, output.sizes_of(each), each.attrs.get("long_name", ""))
        for name, each in dataset.data_vars.items()
    ]
    return output.table(rows, left=3)
