"""How a result was made, as it records it."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dasksparse.formats.conventions import label_text
from dasksparse.plot.common import printable
from dasksparse.plot.tables import Table

_INTERNAL = ("kind", "parameters", "recipe", "input_fingerprint", "dasksparse_format")


def recorded(result: xr.Dataset) -> dict[str, Any]:
    """The options of the command that made a store. One from `save` has none."""
    try:
        parameters = json.loads(result.attrs.get("parameters", "{}"))
    except (TypeError, ValueError):
        return {}
    return parameters if isinstance(parameters, dict) else {}


def exact(value: Any) -> str:
    """A parameter or a label, with enough digits to give it to a command again."""
    if isinstance(value, np.generic | xr.DataArray) and value.dtype.kind in "mM":
        return label_text(value)
    value = value.item() if isinstance(value, np.generic | xr.DataArray) else value
    return printable(f"{value:.12g}" if isinstance(value, float) else value, 500)


def parameter_tables(result: xr.Dataset) -> list[Table]:
    facts = {key: value for key, value in result.attrs.items() if key not in _INTERNAL}
    facts["dimensions"] = [f"{dim}: {size:,}" for dim, size in result.sizes.items()]
    options = {key: value for key, value in recorded(result).items() if value is not False}
    tables = [_pairs("Recorded in the result.", facts), _pairs("Options of the command.", options)]
    return [table for table in tables if table.rows]


def _pairs(caption: str, values: Mapping[str, Any]) -> Table:
    return Table(caption, [], [[printable(key), _text(values[key])] for key in sorted(values)])


def _text(value: Any, most: int = 12) -> str:
    if not isinstance(value, list):
        return exact(value)
    more = f", and {len(value) - most:,} more" if len(value) > most else ""
    return ", ".join(map(_text, value[:most])) + more
