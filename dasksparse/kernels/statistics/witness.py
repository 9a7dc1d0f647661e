"""A witness: a few numbers by which results are known again, up to rounding.

Work that is resumed or extended is partly done again, and its witness compared with the recorded
one. A checksum would not serve, since a transform may differ in its last digits from run to run.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_SAMPLES = 12
# The samples, a weighted mean, the count of blanks, the size, and last the mean absolute value.
SIZE = _SAMPLES + 4
_PERIOD = 4093
# Wide enough for single precision on another processor.
_TOLERANCE = 1e-5


def of(results: Any) -> np.ndarray:
    """Return a row of SIZE numbers for each numeric array in these nested dicts and lists."""
    return np.reshape([_row(array) for array in _arrays(results)], (-1, SIZE))


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two witnesses are of the same results."""
    return first.shape == second.shape and bool(_rows_agree(first, second, _TOLERANCE).all())


def confirms(
    recorded: np.ndarray, measure: Callable[[], np.ndarray], tolerance: float = _TOLERANCE
) -> bool:
    """Return whether `measure`, which makes a witness afresh, agrees with the recorded one.

    A value that differs between two fresh measurements is noise, and so proves nothing.
    """
    fresh = measure()
    if fresh.shape != recorded.shape:
        return False
    same = _rows_agree(recorded, fresh, tolerance)
    return bool(same.all() or (same | ~_rows_agree(fresh, measure(), tolerance)).all())


def _rows_agree(first: np.ndarray, second: np.ndarray, tolerance: float) -> np.ndarray:
    scale = np.maximum(np.abs(first), 0.1 * first[..., -1:])
    return (np.abs(first - second) <= tolerance * scale).all(-1)


def _arrays(results: Any) -> Iterator[np.ndarray]:
    if isinstance(results, dict):
        results = [results[key] for key in sorted(results)]
    if isinstance(results, list | tuple):
        for item in results:
            yield from _arrays(item)
    elif (array := np.asarray(results)).dtype.names:
        yield from _arrays([array[name] for name in array.dtype.names or ()])
    elif array.dtype.kind in "biufc" and array.size:
        yield array


def _row(array: np.ndarray) -> np.ndarray:
    wide = np.complex128 if array.dtype.kind == "c" else np.float64
    values = np.ascontiguousarray(array, wide).reshape(-1).view(np.float64)
    finite = np.isfinite(values)
    values = values if finite.all() else np.where(finite, values, 0)
    samples = values[np.linspace(0, values.size - 1, _SAMPLES, dtype=int)]
    with np.errstate(over="ignore", invalid="ignore"):
        totals = _weighted_mean(values), values.size - finite.sum(), values.size
        return np.nan_to_num([*samples, *totals, np.abs(values).mean()])


def _weighted_mean(values: np.ndarray) -> float:
    """Return a sum with irregular weights, scaled to be about as large as one of the values."""
    whole = values.size - values.size % _PERIOD
    rows = np.einsum("ij,j->i", values[:whole].reshape(-1, _PERIOD), _weights(_PERIOD))
    terms = np.concatenate([rows, values[whole:]])
    return float(np.sum(terms * _weights(terms.size)) / np.sqrt(values.size))


def _weights(count: int) -> np.ndarray:
    return np.cos(np.arange(count, dtype=np.float64) ** 2)
