"""Means, standard errors and quantiles of columns, from summaries that merge in a tree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Order statistics kept for each column. Quantiles are exact up to this many values. Past it, each
# level of the tree can move a quantile's rank by half of 1/SKETCH.
SKETCH = 4096


class Summary(NamedTuple):
    total: int
    mean: np.ndarray
    squares: np.ndarray  # Σ (value − mean)²
    sketch: np.ndarray  # sorted along its last axis, each entry standing for an equal share

    @classmethod
    def of(cls, values: np.ndarray) -> "Summary":
        """Summarise the last axis."""
        count, mean = values.shape[-1], values.mean(-1)
        sketch = np.sort(values)
        if count > SKETCH:
            sketch = sketch[..., (_middles() * count).astype(int)]
        return cls(count, mean, np.sum((values - mean[..., None]) ** 2, -1), sketch)

    def merged(self, other: "Summary") -> "Summary":
        count = int(self.total + other.total)
        step, share = other.mean - self.mean, other.total / count
        squares = self.squares + other.squares + self.total * share * step**2
        return Summary(
            count, self.mean + share * step, squares, _merge_sketches([self, other], count)
        )

    def table(self, levels: np.ndarray) -> np.ndarray:
        """The mean, its standard error and then the quantiles, along a new first axis."""
        stderr = np.sqrt(self.squares / (self.total * (self.total - 1)))
        method = "linear" if self.total <= SKETCH else "hazen"
        quantiles = np.quantile(self.sketch, levels, axis=-1, method=method)  # type: ignore[call-overload]
        return np.concatenate([[self.mean, stderr], quantiles])


def _middles() -> np.ndarray:
    return (np.arange(SKETCH) + 0.5) / SKETCH


def _merge_sketches(parts: Sequence[Summary], count: int) -> np.ndarray:
    values = np.concatenate([part.sketch for part in parts], -1)
    if count <= SKETCH:
        return np.sort(values)
    if parts[0].total == parts[1].total >= SKETCH:  # As is usual: each entry stands for a pair.
        values.sort()
        return (values[..., 0::2] + values[..., 1::2]) / 2
    lengths = [part.sketch.shape[-1] for part in parts]
    shares = np.repeat([p.total / n for p, n in zip(parts, lengths, strict=True)], lengths)
    return np.apply_along_axis(_thinned, -1, values, shares, count)


def _thinned(values: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """The sketch of values that each stand for a share of `count`."""
    order = np.argsort(values, kind="stable")  # This gains from the sorted runs.
    values, ranks = values[order], np.cumsum(shares[order]) - shares[order] / 2
    return np.interp(_middles() * count, ranks, values)
