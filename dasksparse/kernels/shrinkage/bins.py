"""Sums over values (field, ell) by the bin that each one's ratio falls in.

np.bincount would do, but an ensemble's fields are alike: most ratios of a degree share one bin.
Those are added up as whole rows and columns, and only the strays are counted one by one.
"""

from typing import NamedTuple

import numpy as np


class Terms(NamedTuple):
    """Values in their usual bins, summed in both directions, and the values of the strays."""

    runs: np.ndarray  # (field, run)
    degrees: np.ndarray  # (ell,)
    strays: np.ndarray


class Bins:
    """Bin i holds the ratios with edges[i − 1] < ratio ≤ edges[i]."""

    def __init__(self, ratio: np.ndarray, edges: np.ndarray, typical: np.ndarray) -> None:
        self.shape, self._count = ratio.shape, edges.size + 1
        self._usual, ends = np.searchsorted(edges, typical), np.r_[-np.inf, edges, np.inf]
        strays = (ratio <= ends[self._usual]) | (ratio > ends[self._usual + 1])
        self._places = np.flatnonzero(strays)
        field = self._places // ratio.shape[1]
        self._ell = self._places - field * ratio.shape[1]
        self._bins = np.searchsorted(edges, ratio.take(self._places))
        # Neighbouring degrees with the same usual bin make a run.
        self._runs = np.flatnonzero(np.diff(self._usual, prepend=-1))
        # Places in a table (field, bin): of the runs, the strays, and the bins that those left.
        rows = self._count * np.arange(len(ratio))
        self._of_runs, own = (rows[:, None] + self._usual[self._runs]).ravel(), field * self._count
        self._of_strays, self._left = own + self._bins, own + self._usual.take(self._ell)

    def _of(self, values: np.ndarray) -> np.ndarray:
        """The strays' values, from an array (field, ell) or (ell,)."""
        return values.take(self._places if values.ndim > 1 else self._ell)

    def moments(self, weight: np.ndarray, height: np.ndarray, floors: np.ndarray) -> list[Terms]:
        """weight · (height − the floor of its bin)^k, for k = 0, 1 and 2."""
        excess = height - floors[self._usual]
        stray_excess = self._of(height) - floors.take(self._bins)
        terms, strays = np.broadcast_to(weight, self.shape).copy(), self._of(weight)
        terms.put(self._places, 0)
        found = [self._reduced(terms, strays)]
        for _ in range(2):
            terms *= excess  # In place, since memory bounds the speed.
            strays = strays * stray_excess
            found.append(self._reduced(terms, strays))
        return found

    def _reduced(self, terms: np.ndarray, strays: np.ndarray) -> Terms:
        return Terms(np.add.reduceat(terms, self._runs, 1), terms.sum(0), strays)

    def by_field(self, terms: Terms) -> np.ndarray:
        """The sums (field, bin)."""
        usual = self._table(self._of_runs, terms.runs.ravel())
        return usual + self._table(self._of_strays, terms.strays)

    def count_by_field(self, counts: np.ndarray) -> np.ndarray:
        """`by_field` for whole numbers (ell,). They are exact, so strays can be taken back."""
        usual, strays = np.bincount(self._usual, counts, self._count), self._of(counts)
        return usual - self._table(self._left, strays) + self._table(self._of_strays, strays)

    def _table(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(places, values, self.shape[0] * self._count).reshape(-1, self._count)

    def add_by_degree(self, moments: list[Terms], sums: np.ndarray) -> None:
        """Add the count and then each moment to the sums (1 + moment, bin, ell)."""
        fields, size = self.shape
        usual, strays = self._usual * size + np.arange(size), self._bins * size + self._ell
        ones = np.ones(strays.size)
        counts = fields - np.bincount(self._ell, ones, size), ones
        parts = [counts, *((each.degrees, each.strays) for each in moments)]
        for table, (of_usual, of_strays) in zip(sums, parts, strict=True):
            np.add.at(table.reshape(-1), usual, of_usual)
            np.add.at(table.reshape(-1), strays, of_strays)
