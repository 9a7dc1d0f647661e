"""Bands of degrees: the mean B over each, and the matrix U that repeats its value."""

from typing import NamedTuple

import numpy as np


class Bands(NamedTuple):
    """The degrees edges[i] ≤ ℓ < edges[i + 1], over which C_ℓ or, by `kind`, D_ℓ counts as flat."""

    edges: tuple[int, ...]
    kind: str = "cl"

    @classmethod
    def of_width(cls, width: int, first: int, lmax: int, kind: str = "cl") -> "Bands":
        """Return bands from `first` to lmax. A rest of under half a width joins the last one."""
        starts = range(first, max(lmax + 2 - (width + 1) // 2, first + 1), width)
        return cls((*starts, lmax + 1), kind)

    @property
    def lmax(self) -> int:
        return self.edges[-1] - 1

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def scale(self) -> np.ndarray:
        """The factor from C_ℓ to what is flat, for ℓ = 0…lmax."""
        ell = np.arange(self.lmax + 1.0)
        return ell * (ell + 1) / (2 * np.pi) if self.kind == "dl" else np.ones(ell.size)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the sums (…, band) of values (…, ell)."""
        return np.add.reduceat(values, self.edges[:-1], axis=-1)

    def means(self, cl: np.ndarray) -> np.ndarray:
        """Return B times the spectra (…, ell)."""
        return self.sums(cl * self.scale) / self.widths

    def of_flat(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows (…, ell) times U: what each makes of a spectrum that is 1 in one band."""
        scale = self.scale
        return self.sums(rows / np.where(scale > 0, scale, np.inf))
