"""The bridge to arrays in memory, and to healpy's packed coefficients."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dasksparse import checks, model
from dasksparse.errors import DasksparseError
from dasksparse.formats import conventions as names
from dasksparse.formats import geodesy
from dasksparse.formats.blanks import as_lazy_pixels, as_pixels
from dasksparse.formats.columns import grid_for
from dasksparse.formats.packing import Packing, checked
from dasksparse.graph.arguments import tiled
from dasksparse.io.labels import check_units
from dasksparse.io.rescaling import without_unit
from dasksparse.kernels.transforms.fields import unpack
from dasksparse.model import CORE_DIMS, Labels
from dasksparse.runtime.budget import Budget


def as_map(
    array: ArrayLike,
    *,
    ordering: str,
    units: str | None = None,
    frame: str | None = None,
    dims: str | Sequence[Hashable] | None = None,
) -> xr.DataArray:
    """Label an array of HEALPix pixels as a map.

    Parameters
    ----------
    array : array_like
        A NumPy, masked or Dask array or a DataArray, with the pixels last. A DataArray keeps its
        leading dimensions, their coordinates, its units and its frame.
    ordering : {"RING", "NESTED"}
        The order that the pixels are in. Nothing is reordered.
    units : str, optional
        A label. An astropy Quantity is converted to them, and by default keeps its own.
    frame : {"galactic", "equatorial", "ecliptic"}, optional
        Or healpy's "G", "C" or "E".
    dims : str or list of str, optional
        Names for the leading axes. A single one is `realization` unless it is named here. Three
        rows named `field` are I, Q and U, as in healpy.

    Returns
    -------
    DataArray
        Along (…, cells), with NaN for UNSEEN, infinite and masked pixels. A float32 or float64
        array that has none is not copied.

    Examples
    --------
    >>> pixels = np.ones((3, 48))
    >>> pixels[0, :5] = -1.6375e30  # healpy.UNSEEN
    >>> sky = dsp.as_map(pixels, ordering="RING", dims="field")
    >>> sky.attrs["nside"], sky["field"].values.tolist()
    (2, ['I', 'Q', 'U'])
    >>> sky.isnull().sum("cells").values
    array([5, 0, 0])
    """
    stated, ids = None, None
    if isinstance(array, xr.DataArray):
        array = _pixels_last(array)
        stated, ids = _stated_ordering(array), _foreign_ids(array)
    data, labels, factor = _unwrap(array, "fiub", "IQU", dims, units, frame)
    named = isinstance(array, xr.DataArray) and array.dims[-1] != "dim_1"
    if dims is None and not named:
        geodesy.check_not_grid_shaped("The array", data.shape)
    ordering = names.settle_ordering("The array", stated, ordering)
    grid = grid_for(f"The array has shape {data.shape}", ordering, npix=data.shape[-1])
    data = as_lazy_pixels(data) if isinstance(data, da.Array) else as_pixels(data)
    sky = labels.map(data if factor == 1 else data * factor, grid)  # Once UNSEEN is NaN.
    if ids is None:
        return sky
    # Operations check foreign ids as they read the pixels, so a shuffled map cannot slip through.
    return sky.assign_coords(cell_ids=("cells", ids.data, sky.cell_ids.attrs))


def _pixels_last(array: xr.DataArray) -> xr.DataArray:
    """The dimension of pixels is the one named so, or else the last, if its name allows that."""
    if cells := [dim for dim in array.dims if names.key(dim) in names.CELL_DIMS]:
        return array.transpose(..., "cells" if "cells" in cells else cells[-1])
    last = array.dims[-2:]
    paired = set(map(names.key, last)) in ({"x", "y"}, {"theta", "phi"}, {"ra", "dec"})
    if paired or any(geodesy.is_angular(array, dim) for dim in last):
        raise geodesy.grid_error(f"With its dimensions {array.dims}, the array is")
    if last and last[-1] in ("time", "realization", "field", "ell", "m"):
        raise DasksparseError(
            f"The array has the dimensions {array.dims}, and pixels do not run along "
            f"{last[-1]!r}. Name the dimension of pixels 'cells'."
        )
    return array


def _stated_ordering(array: xr.DataArray) -> Any:
    grid = array.coords["cell_ids"].attrs if "cell_ids" in array.coords else {}
    return grid.get("indexing_scheme", array.attrs.get("ordering"))


def _foreign_ids(array: xr.DataArray) -> xr.Variable | None:
    if not array.ndim or model.has_own_cell_ids(array):
        return None
    known = [array[name].variable for name in ("cell_ids", "cells") if name in array.coords]
    return next((ids for ids in known if ids.dims == array.dims[-1:]), None)


def from_healpy(
    array: ArrayLike,
    *,
    lmax: int | None = None,
    mmax: int | None = None,
    units: str | None = None,
    frame: str | None = None,
    dims: str | Sequence[Hashable] | None = None,
) -> xr.DataArray:
    """Unpack healpy's coefficients.

    Values that are not finite, and m = 0 coefficients that are not real, are refused.

    Parameters
    ----------
    array : array_like
        One packed array, or a stack of them. A Dask array stays lazy, and is checked when it is
        computed.
    lmax : int, optional
        By default, what the length gives.
    mmax : int, optional
        By default lmax, as in healpy. Give it whenever it is less, since the length cannot show
        that: (lmax 5, mmax 2) is as long as (lmax 4, mmax 4).
    units, frame : str, optional
        As in `as_map`.
    dims : str or list of str, optional
        Names for the leading axes. A single one is `realization` unless it is named here. Three
        rows named `field` are T, E and B, as in healpy.

    Returns
    -------
    DataArray
        Along (…, ell, m), with zeros for m > ℓ.

    Examples
    --------
    Here the digits of each value are its ℓ and m.

    >>> dsp.from_healpy([0, 10, 20, 11, 21, 22]).real.values
    array([[ 0.,  0.,  0.],
           [10., 11.,  0.],
           [20., 21., 22.]])
    """
    data, labels, factor = _unwrap(array, "fiuc", "TEB", dims, units, frame)
    data = data if factor == 1 else data * factor
    packing = _packing(data.shape[-1], lmax, mmax)
    if not isinstance(data, da.Array):
        return labels.alm(_unpack(data, packing))
    side = (packing.lmax + 1,)
    data = data.rechunk({**dict.fromkeys(range(data.ndim - 1), "auto"), data.ndim - 1: -1})
    square_bytes = 16 * np.prod(data.chunksize[:-1]) * side[0] ** 2
    Budget.current().require("Unpacking coefficients", 2 * square_bytes, data.npartitions)
    square = data.map_blocks(
        _unpack,
        packing,
        new_axis=data.ndim,
        chunks=(*data.chunks[:-1], side, side),
        meta=np.empty((0,) * (data.ndim + 1), np.complex128),
    )
    return labels.alm(tiled(labels.alm(square)))


def _packing(size: int, lmax: Any, mmax: Any) -> Packing:
    lmax = None if lmax is None else model.check_lmax(lmax)
    top = model.MAX_LMAX if lmax is None else lmax
    mmax = None if mmax is None else checks.integer("mmax", mmax, 0, top)
    if packing := Packing.of_size(size, lmax, mmax):
        return packing
    if lmax is None:
        cause = f"no lmax gives that many with mmax = {'lmax' if mmax is None else mmax}"
    else:
        claimed = Packing(lmax, lmax if mmax is None else mmax)
        cause = f"lmax = {lmax} and mmax = {claimed.mmax} give {claimed.size:,}"
    raise DasksparseError(
        f"The array has {size:,} coefficients, but {cause}. Give the lmax= and mmax= that it "
        "was made with."
    )


def _unpack(packed: np.ndarray, packing: Packing) -> np.ndarray:
    single = packed.dtype.char in "fF"
    packed = np.ma.filled(packed.astype(np.complex128, copy=False), np.nan)
    return checked("The array", unpack(packed, packing.lmax), 0, 0, single)


def to_healpy(alm: xr.DataArray | xr.Dataset) -> np.ndarray:
    """Compute coefficients, and pack them as healpy does, with mmax = lmax.

    Parameters
    ----------
    alm : DataArray or Dataset
        Coefficients, or a fit that holds them.

    Returns
    -------
    ndarray
        Leading dimensions stay in front. Degrees and orders that a selection left out are zeros.

    Examples
    --------
    >>> alm = dsp.from_healpy([0, 10, 20, 11, 21, 22])
    >>> dsp.to_healpy(alm.sel(ell=[2])).real
    array([ 0.,  0., 20.,  0., 21., 22.])
    """
    tiles = tiled(alm)
    packing = Packing(tiles.shape[-1] - 1, tiles.shape[-1] - 1)
    packed = np.zeros((*tiles.shape[:-2], packing.size), np.complex128)
    windows = da.core.slices_from_chunks(tiles.chunks)
    for window, tile in zip(windows, dask.compute(*tiles.to_delayed().flat), strict=True):
        for rows, place in packing.runs(*window[-2:]):
            packed[(*window[:-2], rows)] = tile[(..., *place)]
    return packed


def _unwrap(
    array: Any, kinds: str, triple: str, dims: Any, units: Any, frame: Any
) -> tuple[Any, Labels, float]:
    """The bare array, labels for all its axes but the last, and the factor to their units."""
    bare = array.data if isinstance(array, xr.DataArray) else array
    bare, units, factor = without_unit(bare, check_units(units))
    data = _numbers(bare, kinds)
    if isinstance(array, xr.DataArray) and dims is None:
        coords = {k: c.variable for k, c in array.coords.items() if array.dims[-1] not in c.dims}
        labels = Labels(_leading_dims(array.dims[:-1], data.shape), coords)
    else:
        leading = _leading_dims(dims, data.shape)
        sizes = dict(zip(leading, data.shape[:-1], strict=True))
        known = {
            "realization": np.arange(sizes.get("realization", 0)),
            "field": np.array([*triple]),
        }
        labels = Labels(leading, {k: v for k, v in known.items() if sizes.get(k) == len(v)})
    attrs = array.attrs if isinstance(array, xr.DataArray) else {}
    frame = names.check_frame(frame) or names.frame_of(attrs.get("frame"))
    return data, replace(labels, units=units or attrs.get("units") or None, frame=frame), factor


def _numbers(array: Any, kinds: str) -> Any:
    try:
        if isinstance(array, list | tuple) and any(isinstance(row, da.Array) for row in array):
            array = da.stack(array)
        elif isinstance(array, list | tuple) and any(map(np.ma.isMaskedArray, array)):
            array = np.ma.stack(array)
        data = array if isinstance(array, da.Array | np.ma.MaskedArray) else np.asarray(array)
    except (ValueError, TypeError):
        raise DasksparseError(
            f"Expected an array, or rows of one length, but got {model.describe(array)}."
        ) from None
    if data.dtype.kind not in kinds or not data.ndim:
        raise DasksparseError(
            f"Expected an array of {'' if 'c' in kinds else 'real '}numbers, but got "
            f"{model.describe(array)}, of {data.dtype} and shape {data.shape}. For files use "
            "open_map or open_alm, and for packed coefficients from_healpy."
        )
    if not data.size > 0:
        raise DasksparseError(f"The array has shape {data.shape}. It must be known, and not empty.")
    return data


def _leading_dims(dims: Any, shape: tuple[int, ...]) -> tuple[Hashable, ...]:
    count = len(shape) - 1
    if dims is None:
        dims = ("realization",) * min(count, 1)
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    if len(dims) != count or len(set(dims) - set(CORE_DIMS)) != count:
        raise DasksparseError(
            f"An array of shape {shape} needs {count} different names for its leading axes, none "
            f"of them {', '.join(CORE_DIMS)}, and has {dims}. Give them with dims=."
        )
    return dims
