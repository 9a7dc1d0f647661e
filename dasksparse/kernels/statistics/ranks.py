"""Monte Carlo p-values: where observed values (…, statistic) fall in a null (sky, statistic)."""

from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv

TAILS = ("low", "high", "both")
_CONFIDENCE = 0.95


def p_values(observed: np.ndarray, null: np.ndarray, tails: Sequence[str]) -> dict[str, np.ndarray]:
    """(k + 1)/(N + 1) for each statistic and for all together, each with its interval."""
    count, sides = len(null), np.where(np.array(tails) == "both", 2, 1)
    ordered = np.sort(null, 0)
    beyond = _as_extreme(*_at_or_beyond(observed, ordered), tails)
    own = _at_or_beyond(null, ordered)
    rarer = np.empty(observed.shape[:-1], np.int64)
    for sky in np.ndindex(rarer.shape):
        # Each sky of the null is ranked among the others and the observed one, just as that is.
        below, above = own[0] + (observed[sky] <= null), own[1] + (observed[sky] >= null)
        ranks = sides * _as_extreme(below, above, tails)
        rarer[sky] = np.count_nonzero(ranks.min(1) <= np.min(sides * (beyond[sky] + 1)))
    return {
        "p_value": np.minimum(sides * (beyond + 1) / (count + 1), 1),
        "p_interval": np.minimum(sides[:, None] * _interval(beyond, count), 1),
        "p_global": (rarer + 1) / (count + 1),
        "p_global_interval": _interval(rarer, count),
    }


def _interval(hits: np.ndarray, count: int) -> np.ndarray:
    """Clopper and Pearson's interval (…, 2) for a chance that came up `hits` times in `count`."""
    tail, misses = (1 - _CONFIDENCE) / 2, count - hits
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1), misses + 1, tail), 0)
    high = np.where(misses > 0, betaincinv(hits + 1, np.maximum(misses, 1), 1 - tail), 1)
    return np.stack([low, high], -1)


def _at_or_beyond(values: np.ndarray, ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many skies of the sorted null are at or below each value, and how many at or above."""
    pairs = list(zip(ordered.T, np.moveaxis(values, -1, 0), strict=True))
    below = [column.searchsorted(each, "right") for column, each in pairs]
    above = [len(column) - column.searchsorted(each, "left") for column, each in pairs]
    return np.stack(below, -1), np.stack(above, -1)


def _as_extreme(below: np.ndarray, above: np.ndarray, tails: Sequence[str]) -> np.ndarray:
    which = np.array(tails)
    return np.select([which == "low", which == "high"], [below, above], np.minimum(below, above))
