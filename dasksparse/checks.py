"""Checks of plain arguments. Each returns the value in the form that the code expects."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import dask.array as da
import numpy as np

from dasksparse import quantities
from dasksparse.errors import DasksparseError, brief

# Dask reads the setting once, as dask.array is imported.
_QUERY_PLANNING = da.array_expr_enabled()


def integer(name: str, value: Any, low: int, high: int) -> int:
    """`value` as an int, if it is a whole number from `low` to `high`."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not whole or not low <= int(value) <= high:
        raise DasksparseError(
            f"{name} must be a whole number from {low:,} to {high:,}, not {brief(value)}."
        )
    return int(value)


def precision(dtype: Any) -> np.dtype:
    """float32 or float64. A complex type stands for that of its parts."""
    try:
        return np.dtype({"f": "f4", "F": "f4", "d": "f8", "D": "f8"}[np.dtype(dtype).char])
    except (TypeError, KeyError):
        raise DasksparseError(f"dtype must be float32 or float64, not {brief(dtype)}.") from None


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise DasksparseError(f"{name} must be one of {', '.join(choices)}, not {brief(value)}.")
    return value


def numbers(name: str, value: Any, *, high: float = np.inf, positive: bool = False) -> np.ndarray:
    """`value` as float64, if every entry is finite and from 0 to `high`."""
    value = quantities.converted(name, value)
    try:
        if np.iscomplexobj(value):
            raise TypeError
        values = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise DasksparseError(f"{name} must be a number, not {brief(value)}.") from None
    if values.size == 0:
        raise DasksparseError(f"{name} is empty. Give at least one value.")
    good = np.isfinite(values) & (values > 0 if positive else values >= 0) & (values <= high)
    if not good.all():
        rule = "above 0" if positive else "0 or more"
        rule += "" if high == np.inf else f", at most {high:g},"
        raise DasksparseError(f"{name} must be {rule} and finite, not {values[~good][0]:g}.")
    return values


def number(name: str, value: Any, *, high: float = np.inf, positive: bool = False) -> float:
    values = numbers(name, value, high=high, positive=positive)
    if values.ndim:
        raise DasksparseError(f"{name} must be one number here, not {values.size} of them.")
    return float(values)


def no_query_planning() -> None:
    """Raise if Dask's arrays are expressions, which cannot hold the layers that we build."""
    if _QUERY_PLANNING:
        raise DasksparseError(
            "dasksparse cannot run with Dask's array.query-planning on. Set "
            "DASK_ARRAY__QUERY_PLANNING=False in the environment, and start Python or the command "
            "again."
        )
