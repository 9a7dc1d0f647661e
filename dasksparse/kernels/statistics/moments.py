"""Means, spreads, covariances and ranks of values (realization, …), from states that merge.

A state holds the mean and the sum of squares about it, and two merge by the formula of Chan, Golub
and LeVeque (1979). Sums of raw squares would lose eight digits where the mean is 10⁴ spreads.
"""

from typing import Any

import numpy as np

State = dict[str, Any]
# Rows at least this long are taken one at a time, which keeps their deviations in the cache.
_LONG_ROW = 2**12
# Directions with less variance than this, in units of the elements' own, count as having none.
_SINGULAR = 1e-10


def of_batch(values: np.ndarray, covariance: bool, observed: np.ndarray | None) -> State:
    """Return the state of these rows. `observed` has a row for each observed sky."""
    rows = values.reshape(len(values), -1)
    with np.errstate(invalid="ignore"):
        mean, squares = _mean_and_squares(rows)
        state = {"count": np.array(len(rows)), "mean": mean, "squares": squares}
        if covariance:
            deviations = rows - mean
            state["products"] = deviations.T @ deviations
    # How many of the rows are not finite in each element. Zero stands for none in any.
    state["blanks"] = np.array(0) if np.isfinite(mean).all() else np.sum(~np.isfinite(rows), 0)
    if observed is not None:
        seen = observed.reshape(len(observed), 1, -1)
        state["tails"] = np.stack([np.sum(rows <= seen, 1), np.sum(rows >= seen, 1)])
    return state


def _mean_and_squares(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if rows.shape[1] < _LONG_ROW or rows.dtype.kind == "c":
        mean = rows.mean(0, np.result_type(rows, np.float64))
        return mean, np.sum(np.abs(rows - mean) ** 2, 0)
    # One pass, about the first row: that is as near to the mean as the spread is large.
    origin = rows[0].astype(np.float64)
    total, squares, deviation = np.zeros((3, origin.size))
    for row in rows[1:]:
        total += np.subtract(row, origin, out=deviation)
        squares += np.square(deviation, out=deviation)
    shift = total / len(rows)
    return origin + shift, np.maximum(squares - total * shift, 0)


def merged(left: State, right: State) -> State:
    count = left["count"] + right["count"]
    share = right["count"] / count
    weight = left["count"] * share
    with np.errstate(invalid="ignore"):
        step = right["mean"] - left["mean"]
        state = {"count": count, "mean": left["mean"] + share * step}
        state["squares"] = left["squares"] + right["squares"] + weight * np.abs(step) ** 2
        if "products" in left:
            state["products"] = left["products"] + right["products"] + weight * np.outer(step, step)
    return state | {name: left[name] + right[name] for name in ("blanks", "tails") if name in left}


def p_values(tails: np.ndarray, count: int) -> np.ndarray:
    """Return twice the smaller tail's (k + 1)/(N + 1), at most 1, or NaN if any value was NaN."""
    p = np.minimum(2 * (tails.min(0) + 1) / (count + 1), 1)
    return np.where(tails.sum(0) < count, np.nan, p)


class Whitening:
    """Coordinates in which an ensemble has mean 0 and unit covariance.

    Elements that never vary, or that are NaN, are left out, and so are linear dependences.
    """

    def __init__(self, count: int, mean: np.ndarray, covariance: np.ndarray) -> None:
        variance = np.diagonal(covariance)
        with np.errstate(invalid="ignore"):
            self._used = variance > (1e-14 * np.abs(mean)) ** 2
        scale = 1 / np.sqrt(variance[self._used])
        correlation = covariance[np.ix_(self._used, self._used)] * np.outer(scale, scale)
        variances, axes = np.linalg.eigh(correlation)
        sound = variances > _SINGULAR
        self._matrix = scale[:, None] * axes[:, sound] / np.sqrt(variances[sound])
        self.count, self._mean = count, mean[self._used]

    @property
    def rank(self) -> int:
        return self._matrix.shape[1]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (values.reshape(len(values), -1)[:, self._used] - self._mean) @ self._matrix

    def as_far_out(self, values: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Return for each observed row how many of these members have at least its χ².

        A member has helped to make the covariance, so its own χ² is too small. To treat all alike,
        each χ² is about the mean and covariance of the ensemble with the observed row added.
        """
        members, count = self(values), self.count
        counts = []
        for seen in self(observed):
            rows = np.vstack([seen, members]) - seen / (count + 1)
            # The pooled scatter is (N − 1) I + N/(N + 1) seen seenᵀ: Sherman–Morrison inverts it.
            shrink = 1 / ((count**2 - 1) / count + seen @ seen)
            distances = np.sum(rows**2, 1) - shrink * (rows @ seen) ** 2
            counts.append(np.sum(distances[1:] >= distances[0]))
        return np.array(counts)
