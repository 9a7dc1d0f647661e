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
from dasksparse.formats.netcdf import grids
from dasksparse.formats.packing import Packing, checked
from dasksparse.graph.arguments import tiled
from dasksparse.graph.powers import with_units_of_square
from dasksparse.io.labels import check_units
from dasksparse.io.rescaling import without_unit
from dasksparse.kernels.transforms.fields import unpack
from dasksparse.model import CORE_DIMS, Labels
from dasksparse.runtime.budget import Budget


def as_map(
    array: ArrayLike,
    *,
    ordering: str | None = None,
    units: str | None = None,
    frame: str | None = None,
    dims: str | Sequence[Hashable] | None = None,
) -> xr.DataArray:
    """Label an array of HEALPix pixels as a map.

    Parameters
    ----------
    array : array_like
        A NumPy, masked or Dask array or a DataArray, with the pixels last. A DataArray keeps its
        leading dimensions, their coordinates, its units and its frame. Its grid and its cell ids
        are read as `open_map` reads them, so its cells may be in any order, or cover a region.
    ordering : {"RING", "NESTED"}, optional
        The ordering of an array that does not state its own. It never reorders.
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
    if isinstance(array, xr.DataArray):
        return _from_labelled(array, ordering, dims, units, frame)
    data, labels, factor = _unwrap(array, "fiub", "IQU", dims, units, frame)
    if dims is None:
        geodesy.check_not_grid_shaped("The array", data.shape)
    ordering = names.settle_ordering("The array", None, ordering)
    grid = grid_for(f"The array has shape {data.shape}", ordering, npix=data.shape[-1])
    return labels.map(_pixels(data, factor), grid)


def _from_labelled(
    array: xr.DataArray, ordering: Any, dims: Any, units: Any, frame: Any
) -> xr.DataArray:
    """Return the map of a DataArray, whose grid and cell ids are read as those of a file are."""
    if dims is None and array.dims[-1:] == ("dim_1",):
        geodesy.check_not_grid_shaped("The array", array.shape)
    array = with_units_of_square(array) if units is None else array
    cells = grids.cells_of_array("The array", array, ordering)
    data, labels, factor = _unwrap(
        array.transpose(..., cells.dim), "fiub", "IQU", dims, units, frame
    )
    data = _pixels(data, factor)
    if cells.ids is not None:
        ids = array.coords.variables[cells.ids]
        if isinstance(data, da.Array) or ids.chunks is not None:
            data = grids.on_whole_sky("The array", da.asarray(data), da.asarray(ids.data), cells)
        else:
            data = grids.placed("The array", data, ids.values, cells.grid)
    return labels.map(data, cells.grid).assign_attrs(model.attrs_of(array, *model.NAMES))


def _pixels(data: Any, factor: float) -> Any:
    data = as_lazy_pixels(data) if isinstance(data, da.Array) else as_pixels(data)
    return data if factor == 1 else data * factor  # Once UNSEEN is NaN.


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
    own = None
    if isinstance(array, xr.DataArray):
        own = Labels(array.dims[:-1], model.leading_coords(array, array.dims[-1]))
    if own and dims is None:
        labels = replace(own, dims=_leading_dims(own.dims, data.shape))
    else:
        leading = _leading_dims(dims, data.shape)
        sizes = dict(zip(leading, data.shape[:-1], strict=True))
        known = {
            "realization": np.arange(sizes.get("realization", 0)),
            "field": np.array([*triple]),
        }
        coords = {k: v for k, v in known.items() if sizes.get(k) == len(v)}
        labels = Labels(leading, coords | (_renamed_coords(own, leading) if own else {}))
    attrs = array.attrs if isinstance(array, xr.DataArray) else {}
    frame = names.check_frame(frame) or names.frame_of(attrs.get("frame"))
    return data, replace(labels, units=units or attrs.get("units") or None, frame=frame), factor


def _renamed_coords(own: Labels, dims: Sequence[Hashable]) -> dict[Any, xr.Variable]:
    """Return the coordinates along axes with new names. Numbers do not name fields."""
    new, coords = dict(zip(own.dims, dims, strict=True)), {}
    for name, coord in (own.coords or {}).items():
        renamed = xr.Variable([new[dim] for dim in coord.dims], coord.data, coord.attrs)
        if name in new and (new[name] != "field" or coord.dtype.kind in "OTU"):
            coords[new[name]] = renamed
        elif name not in dims:
            coords[name] = renamed
    return coords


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
