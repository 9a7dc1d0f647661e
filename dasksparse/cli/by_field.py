"""Options that give each field its own value, as in --lam T=0.01,E=0.001,B=0.0005."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import xarray as xr

from dasksparse.errors import DasksparseError
from dasksparse.formats.conventions import listed


def split(text: str) -> list[tuple[str, str]]:
    """The names and values in NAME=VALUE,NAME=VALUE, or nothing if the text has another form."""
    first, *parts = re.split(r"(?:^|,)\s*([\w -]+?)\s*=", text)
    return [] if first else list(zip(parts[::2], parts[1::2], strict=True))


def names(obj: xr.DataArray | None) -> list[str]:
    return [] if obj is None or "field" not in obj.dims else obj["field"].values.tolist()


def labelled(option: str, value: Any, fields: Sequence[str]) -> Any:
    """A dict of numbers as a DataArray along `field`. Any other value stays as it is."""
    if not isinstance(value, dict):
        return value
    return xr.DataArray(in_order(option, value.items(), fields), {"field": list(fields)})


def in_order(option: str, named: Collection[tuple[str, Any]], fields: Sequence[str]) -> list[Any]:
    """The value of each field. Names may be in either case."""
    if not fields:
        raise DasksparseError(
            f"{option} names fields, but the input is a single field. Give one value, or read "
            "several fields with --column IQU or --hdu TEB."
        )
    wanted = [str(name).upper() for name in fields]
    if sorted(name.upper() for name, _ in named) != sorted(wanted):
        raise DasksparseError(
            f"{option} names {', '.join(name for name, _ in named)}, but the fields are "
            f"{listed(fields)}. Give one value for each of those."
        )
    values = {name.upper(): value for name, value in named}
    return [values[name] for name in wanted]
