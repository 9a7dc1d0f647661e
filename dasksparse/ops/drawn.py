"""Coefficients that are yet to be drawn: known degree norms, times random directions.

Their norms need no pass over them, and shrinking them means drawing less.
"""

import weakref
from typing import NamedTuple

import numpy as np
import xarray as xr

from dasksparse.kernels import draws
from dasksparse.runtime.blocks import apply, spans_of, split_tiles, tile_chunks

# By the name of the Dask array. Any edit gives an array a new name, so an entry cannot be stale.
_KNOWN: dict[str, "Drawn"] = {}


class Drawn(NamedTuple):
    numbers: xr.Variable  # of the realizations
    norms: xr.Variable
    seed: int

    @staticmethod
    def behind(tiles: xr.Variable) -> "Drawn | None":
        """What these tiles are drawn from, if they come straight from `simulate`."""
        drawn = _KNOWN.get(tiles.data.name)
        return drawn if drawn and drawn.numbers.dims == tiles.dims[:-2] else None

    def tiles(self) -> xr.Variable:
        """The fields, in an array that `behind` knows for as long as its graph lives."""
        tiles = self.with_norms(self.norms)
        name = tiles.data.name
        _KNOWN[name] = self
        weakref.finalize(tiles.data.dask.layers[name], _KNOWN.pop, name, None)
        return tiles

    def with_norms(self, norms: xr.Variable) -> xr.Variable:
        """Fields with the same directions and these norms. One task draws a row of tiles."""
        size = norms.sizes["ell"]
        sides = tile_chunks(size - 1)
        rows = apply(
            _rows,
            self.numbers,
            norms.chunk({"ell": sides}),
            spans_of(sides, "ell"),
            core={"ell": sides, "m": (size,)},
            dtype=np.complex128,
            name="simulate",
            concatenate=False,
            seed=self.seed,
        )
        return split_tiles(rows)


def _rows(numbers: np.ndarray, norms: np.ndarray, span: np.ndarray, seed: int) -> np.ndarray:
    return draws.Directions(seed).rows(numbers, norms, span.item().start)
