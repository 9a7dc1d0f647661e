"""Printing. Results go to standard output, and everything else to standard error."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import click
import numpy as np
import xarray as xr
from dask import threaded

from dasksparse.formats.conventions import label_text


def _plain(text: Any) -> str:
    """Text from a user's file, without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def note(message: str) -> None:
    click.echo(_plain(message), err=True)


def have_read(source: str) -> None:
    """Keep what was read, and how, for the head of the result. A refusal stays one message."""
    if context := click.get_current_context(silent=True):
        context.meta.setdefault("dasksparse.read", []).append(source)


def _reads() -> list[str]:
    return list(dict.fromkeys(click.get_current_context().meta.pop("dasksparse.read", [])))


def say(*lines: str) -> None:
    for line in (*(f"Read {source}" for source in _reads()), *lines):
        click.echo(_plain(line))


def _jsonable(value: Any) -> Any:
    if isinstance(value, xr.DataArray | xr.Variable):
        value = value.values
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM":
        value = np.reshape([label_text(each) for each in np.ravel(value)], value.shape)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _jsonable(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def say_json(record: Mapping[str, Any]) -> None:
    """One JSON object. JSON has no NaN or infinity, so they become null."""
    click.echo(json.dumps(_jsonable({**record, "read": _reads()}), default=str))


def loaded(stored: xr.Dataset) -> xr.Dataset:
    """The part of a store that is to be printed. This process reads it sooner than a cluster."""
    return stored.compute(scheduler=threaded.get)  # By name, Dask would import distributed.


def values_of(result: xr.Dataset) -> dict[str, Any]:
    """Every variable and coordinate of a result, for `say_json`."""
    return {str(name): variable for name, variable in result.variables.items()}


def sizes_of(array: xr.DataArray) -> str:
    return ", ".join(f"{dim}: {size:,}" for dim, size in array.sizes.items())


def table(rows: Sequence[Sequence[Any]], left: int = 1) -> list[str]:
    """Aligned lines: the first `left` columns to the left, and the others to the right."""
    cells = [[_plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            (cell.ljust if index < left else cell.rjust)(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    ]
