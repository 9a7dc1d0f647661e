"""Maps at another nside."""

from typing import Any

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError
from dasksparse.graph.arguments import map_blocks
from dasksparse.graph.blocks import apply
from dasksparse.kernels.transforms import healpix
from dasksparse.model import Grid
from dasksparse.ops import masks
from dasksparse.ops.regridding import can_convert, reduced, regridded


def resample(
    map: xr.DataArray, nside: int, *, ordering: str | None = None, mask: xr.DataArray | None = None
) -> xr.DataArray:
    """The map at another nside, as `healpy.ud_grade` gives it.

    A larger pixel is the mean of the seen pixels within it, and is blank if there are none.
    A smaller one has the value of the pixel that it lies in.

    Parameters
    ----------
    map : DataArray
        Each field is treated by itself, Q and U too.
    nside : int
        A power of two, as that of the map must be.
    ordering : {"RING", "NESTED"}, optional
        That of the result. By default the map's own.
    mask : DataArray, optional
        Weights as for `inpaint`. Pixels of weight 0 count as blank, and the others in full.

    Returns
    -------
    DataArray
        A map with NaN for blanks. A float32 map stays so, and any other is float64.

    Examples
    --------
    >>> sky = dsp.as_map(np.arange(48.0), ordering="NESTED")
    >>> dsp.resample(sky, 1).values[:3]
    array([1.5, 5.5, 9.5])
    """
    pixels, grid, labels = map_blocks(masks.hidden(map, mask))
    target = Grid(nside, "RING")
    if not can_convert(grid, target):
        raise DasksparseError(
            f"resample goes between powers of two, not from nside {grid.nside} to {target.nside}. "
            "For other grids, use analyze and then synthesize."
        )
    target = Grid(target.nside, grid.ordering if ordering is None else ordering)
    dtype = np.float32 if pixels.dtype.char == "f" else np.float64
    values = apply(_with_nan, pixels, core=["cells"], dtype=dtype, to=dtype)
    return labels.map(regridded(values, grid, target, _means).data, target)


def _with_nan(pixels: np.ndarray, to: Any) -> np.ndarray:
    if healpix.count_blanks(pixels):
        pixels = np.where(healpix.is_blank(pixels), np.nan, pixels)
    return pixels.astype(to, copy=False)


def _means(values: xr.Variable, run: int) -> xr.Variable:
    """A sum and its count travel together, as the two parts of a complex number."""
    tallies = reduced(apply(_tally, values, core=["cells"], dtype=np.complex128), run, np.sum)
    return apply(_mean, tallies, core=["cells"], dtype=values.dtype, to=values.dtype)


def _tally(values: np.ndarray) -> np.ndarray:
    tally = np.add(values, 1j, dtype=np.complex128)
    tally[np.isnan(values)] = 0
    return tally


def _mean(tally: np.ndarray, to: Any) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (tally.real / tally.imag).astype(to, copy=False)
