"""Values on a grid of another nside. In NESTED ordering, the pixels within one are a run."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from dasksparse.graph.blocks import apply, cell_chunks, fit_lead, lazy
from dasksparse.graph.chunking import chunked
from dasksparse.model import Grid
from dasksparse.ops.ordering import in_ordering

# The longest run for one step. Every chunk of a map is a whole number of these.
_RUN = 4**8


def can_convert(grid: Grid, target: Grid) -> bool:
    return grid.nside == target.nside or None not in (grid.level, target.level)


def regridded(
    values: xr.Variable, grid: Grid, target: Grid, merge: Callable[[xr.Variable, int], xr.Variable]
) -> xr.Variable:
    """Values on `target`. `merge` turns each run of so many NESTED pixels into one."""
    if grid.nside == target.nside:
        return in_ordering(values, grid, target.ordering)
    nested = in_ordering(values, grid, "NESTED")
    if target.nside < grid.nside:
        nested = merge(nested, grid.npix // target.npix)
    while nested.sizes["cells"] < target.npix:
        nested = _repeated(nested, min(target.npix // nested.sizes["cells"], _RUN))
    return in_ordering(nested, Grid(target.nside, "NESTED"), target.ordering)


def reduced(values: xr.Variable, run: int, how: Callable[..., np.ndarray]) -> xr.Variable:
    """Reduce each run by `how`, such as np.min, in as many steps as that takes."""
    while run > 1:
        step = min(run, _RUN)
        chunks = {"cells": tuple(size // step for size in values.chunksizes["cells"])}
        values = apply(_reduce, values, core=chunks, dtype=values.dtype, step=step, how=how)
        values, run = xr.Variable(values.dims, lazy(values)), run // step
    return values


def _reduce(values: np.ndarray, step: int, how: Callable[..., np.ndarray]) -> np.ndarray:
    return how(values.reshape(*values.shape[:-1], -1, step), axis=-1)


def _repeated(values: xr.Variable, times: int) -> xr.Variable:
    """Return each pixel so many times. Each piece of the input grows into one chunk."""
    chunks = cell_chunks(values.sizes["cells"] * times)
    pieces = chunked(fit_lead(values, sum(chunks)), {"cells": tuple(n // times for n in chunks)})
    return apply(
        np.repeat, pieces, core={"cells": chunks}, dtype=values.dtype, repeats=times, axis=-1
    )
