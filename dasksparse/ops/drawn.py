"""Coefficients that are yet to be drawn: known degree norms, times random directions.

Their norms need no pass over them, and shrinking them means drawing less.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from dasksparse.graph.blocks import (
    PART,
    apply,
    origin_of,
    spans_of,
    split_tiles,
    tile_chunks,
    with_origin,
)
from dasksparse.kernels.random_fields import draws


class Drawn(NamedTuple):
    numbers: xr.Variable  # of the realizations
    norms: xr.Variable
    seed: int

    @staticmethod
    def behind(tiles: xr.Variable) -> "Drawn | None":
        """What these tiles are drawn from, if they come straight from `simulate`."""
        drawn = origin_of(tiles)
        return drawn if drawn and drawn.numbers.dims == tiles.dims[:-2] else None

    def tiles(self) -> xr.Variable:
        """The fields, in an array that `behind` knows."""
        return with_origin(self.with_norms(self.norms), self)

    def with_norms(self, norms: xr.Variable) -> xr.Variable:
        """Fields with the same directions and these norms. One task draws a row of tiles."""
        size = norms.sizes["ell"]
        sides = tile_chunks(size - 1)
        rows = apply(
            _rows,
            self.numbers,
            xr.Variable((*norms.dims[:-1], PART), norms.data),
            spans_of(sides, "ell"),
            core={"ell": sides, "m": (size,)},
            dtype=np.complex128,
            name="simulate",
            concatenate=False,
            seed=self.seed,
        )
        return split_tiles(rows)


def _rows(numbers: np.ndarray, norms: list[np.ndarray], span: np.ndarray, seed: int) -> np.ndarray:
    ell = span.item()
    return draws.Directions(seed).rows(numbers, np.concatenate(norms, -1)[:, ell], ell.start)
