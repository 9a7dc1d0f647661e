"""The units of a lazy map that xarray has squared, and left with the label that it had."""

import re
from typing import Any

import dask.array as da
import xarray as xr
from dask.utils import key_split

from dasksparse import model
from dasksparse.errors import warn

# The power to which each of Dask's steps raises the units of its one input.
_POWERS = {
    **dict.fromkeys(["moment_agg", "square"], 2.0),
    **dict.fromkeys(["sqrt", "safe_sqrt"], 0.5),
    **dict.fromkeys(["moment_chunk", "moment_combine", "mean_chunk", "mean_combine"], 1.0),
    **dict.fromkeys(["mean_agg", "getitem", "transpose", "astype", "rechunk"], 1.0),
}


def with_units_of_square(sky: xr.DataArray) -> xr.DataArray:
    """Return the map, with its units squared if its last steps or its labels make it a variance.

    Units with a 2 in them may have been corrected by the user already, and only a root undoes them.
    """
    units = sky.attrs.get("units")
    if not isinstance(units, str) or units in ("", "1"):
        return sky
    power = _power(sky.data) if isinstance(sky.data, da.Array) else 1
    if power == 0.5 and (root := model.square_root(units)):
        return sky.assign_attrs(units=root)
    if {"2", "²"} & set(units):
        return sky
    if power == 1 and _is_called_variance(sky):
        warn(
            f"The map's name or cell_methods say that it is a variance, so its units become "
            f"{model.squared(units)}. If it is not, change those. If it is, set the units yourself."
        )
        power = 2
    return sky.assign_attrs(units=model.squared(units)) if power == 2 else sky


def _is_called_variance(sky: xr.DataArray) -> bool:
    by_name = re.fullmatch(r"(?!inv)(\w+_var|(\w+_)?variance)", str(sky.name).lower())
    return bool(by_name or re.search(r":\s*variance\b", str(sky.attrs.get("cell_methods"))))


def _power(data: da.Array) -> float:
    """Return the power that the last steps give together, back to the first that is not known."""
    graph, name, power = data.dask, data.name, 1.0
    while len(below := graph.dependencies.get(name, ())) == 1:
        if (own := _power_of_step(key_split(name).split("-")[0], graph.layers[name])) is None:
            break
        (name,), power = below, power * own
    return power


def _power_of_step(step: str, layer: Any) -> float | None:
    operands = getattr(layer, "indices", ())
    if step == "mul" and all(index is not None for _, index in operands):
        return 2.0  # An array times itself.
    if step == "pow" and operands and operands[-1][1] is None:
        exponent = getattr(operands[-1][0], "value", operands[-1][0])
        return float(exponent) if isinstance(exponent, int | float) else None
    return _POWERS.get(step)
