"""From labelled arrays to Dask blocks, and kernels mapped over those blocks."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.utils import funcname

from dasksparse import model
from dasksparse.errors import DasksparseError
from dasksparse.kernels import tiles as tile_kernels
from dasksparse.kernels.parcels import spans
from dasksparse.model import CORE_DIMS, Grid, Labels

# A short trailing axis of intermediate results, which kernels always get whole.
PART = "_part"


def pick(obj: Any, name: str) -> Any:
    """The variable `name` of a Dataset that has it, or else `obj` itself."""
    obj = obj[name] if isinstance(obj, xr.Dataset) and name in obj else obj
    # Beside coefficients, whose `field` is T, E, B, a stored map runs along `stokes`.
    stokes = isinstance(obj, xr.DataArray) and "stokes" in obj.coords and "field" not in obj.coords
    return obj.rename(stokes="field") if stokes else obj


def lazy(variable: xr.Variable, *, merge: bool = False) -> da.Array:
    """The variable's data in the chunks of `model.chunk_shape`.

    Leading chunks are only ever split, so that a field never waits for others, unless `merge`.
    """
    wanted = model.chunk_shape(variable.sizes, variable.dtype.itemsize)
    data = variable.data
    if not isinstance(data, da.Array):
        return da.from_array(data, chunks=wanted)
    chunks = tuple(
        want if merge or dim in CORE_DIMS or max(have) > 2 * want else have
        for dim, have, want in zip(variable.dims, data.chunks, wanted, strict=True)
    )
    return data.rechunk(chunks)


def fit_lead(variable: xr.Variable, values: int, components: int = 1) -> xr.Variable:
    """Split the leading chunks to suit a result with this many float64 values for each field."""
    lead = {dim: size for dim, size in variable.sizes.items() if dim not in CORE_DIMS}
    if components > 1:
        lead.popitem()
    wanted = model.chunk_shape({**lead, "cells": components * values}, 8)
    too_large = zip(lead, wanted, strict=False)
    return variable.chunk({d: n for d, n in too_large if max(variable.chunksizes[d]) > 2 * n})


def _from_zero(obj: xr.DataArray, dim: str, size: int | None = None) -> xr.DataArray:
    """Run `dim` over 0, 1, 2, …, with zeros for the entries that a selection left out."""
    if dim not in obj.coords:
        obj = obj.assign_coords({dim: np.arange(obj.sizes[dim])})
    index = obj[dim].values
    whole = (
        index.dtype.kind in "iuf" and index.size and (index >= 0).all() and not (index % 1).any()
    )
    if not whole or np.unique(index).size < index.size:
        raise DasksparseError(
            f"The {dim} coordinate must hold distinct whole numbers from 0 up, not {index}."
        )
    wanted = np.arange(model.check_lmax(index.max()) + 1 if size is None else size)
    if np.array_equal(index, wanted):
        return obj
    return obj.reindex({dim: wanted}, fill_value=0)


def _restore(obj: xr.DataArray, dims: Sequence[str]) -> xr.DataArray:
    """Give back the dimensions that `sel(ell=200)` and the like turned into scalars."""
    return obj.expand_dims([dim for dim in dims if dim in obj.coords and not obj[dim].ndim])


def check_not_empty(obj: xr.DataArray) -> None:
    for dim, size in obj.sizes.items():
        if not size:
            raise DasksparseError(f"The dimension {dim!r} is empty. Check the selection.")


def tiled(alm: Any) -> da.Array:
    """Coefficients as a square (…, ell, m) array in tiles. Degrees that are absent are zeros."""
    alm = pick(alm, "alm")
    if isinstance(alm, xr.DataArray):
        alm = _restore(alm, ["ell", "m"])
    if not isinstance(alm, xr.DataArray) or not {"ell", "m"} <= set(alm.dims):
        raise DasksparseError(
            "Expected coefficients, a DataArray with 'ell' and 'm' dimensions, but got "
            f"{model.describe(alm)}. Make them with analyze(map), open_alm(path) or "
            "from_healpy(array)."
        )
    check_not_empty(alm)
    alm = _from_zero(alm, "ell")
    variable = _from_zero(alm, "m", alm.sizes["ell"]).variable.transpose(..., "ell", "m")
    return lazy(variable.astype(np.complex128, copy=False))


def alm_blocks(alm: Any) -> tuple[xr.Variable, Labels]:
    """The tiles of coefficients, and their labels."""
    data, labels = tiled(alm), Labels.of(pick(alm, "alm"))
    return xr.Variable((*labels.dims, "ell", "m"), data), labels


def degree_blocks(values: xr.DataArray) -> tuple[xr.Variable, Labels]:
    """Values (…, ell) with all degrees in each block, and their labels."""
    check_not_empty(values)
    variable = _from_zero(values, "ell").variable.transpose(..., "ell").astype(np.float64)
    return xr.Variable(variable.dims, lazy(variable)), Labels.of(values)


def map_blocks(sky: Any) -> tuple[xr.Variable, Grid, Labels]:
    """The chunks of a map, its grid and its labels."""
    sky = pick(sky, "map")
    grid = model.grid_of(sky)
    check_not_empty(sky)
    variable = sky.variable.transpose(..., "cells")
    pixels = xr.Variable(variable.dims, lazy(variable))
    name = next((name for name in ("cell_ids", "cells") if name in sky.coords), None)
    if name and not model.has_own_cell_ids(sky):
        ids = da.asarray(sky[name].data).rechunk(pixels.data.chunks[-1:])
        pixels = apply(
            _check_ids,
            pixels,
            xr.Variable("cells", ids),
            spans_of(pixels.chunksizes["cells"], "cells"),
            core=["cells"],
            dtype=pixels.dtype,
        )
    return pixels, grid, Labels.of(sky)


def _check_ids(pixels: np.ndarray, ids: np.ndarray, span: np.ndarray) -> np.ndarray:
    if not np.array_equal(ids, np.arange(span.item().start, span.item().stop)):
        raise DasksparseError(
            "The map's cells are not in the order 0, 1, 2, … Sort them with sortby('cell_ids')."
        )
    return pixels


def spans_of(chunks: tuple[int, ...], dim: str) -> xr.Variable:
    """An input for `apply` that gives each block its place along `dim`, in an array of one."""
    return xr.Variable(dim, da.from_array(np.array(spans(chunks), object), chunks=1))


def shared(values: np.ndarray) -> xr.Variable:
    """An input for `apply` that every block gets whole, and that the graph holds once."""
    return xr.Variable(PART, da.from_array(values, chunks=-1))


def positions(tiles: xr.Variable) -> list[xr.Variable]:
    """Inputs for `apply` that give each tile its degrees and its orders."""
    return [
        xr.Variable(dim, da.from_array(np.arange(tiles.sizes[dim]), (tiles.chunksizes[dim],)))
        for dim in ("ell", "m")
    ]


def apply(
    kernel: Callable[..., Any],
    *inputs: xr.Variable,
    core: Sequence[str] | Mapping[str, Any] = (),
    dtype: Any = np.float64,
    name: str | None = None,
    concatenate: bool = True,
    **options: Any,
) -> xr.Variable:
    """Call `kernel(*blocks, **options)` on matching blocks, as one lazy Blockwise layer.

    The leading dimensions of the inputs are matched by name, and come to the kernel in one order,
    ready to broadcast. `core` names the trailing dimensions of the result. As a mapping it gives
    their chunks, or None to keep those of the first input that has the dimension. The kernel gets
    any other core dimension whole: as one array or, without `concatenate`, as lists of blocks.
    A kernel without `concatenate` is not fused with the next layer, so it runs just once even if
    that layer spreads its result over many blocks.
    """
    core = dict(core) if isinstance(core, Mapping) else dict.fromkeys(core)
    trailing = {*CORE_DIMS, PART, *core}
    chunks: dict[Hashable, tuple[int, ...]] = {}
    for variable in inputs:
        for dim, size in variable.sizes.items():
            chunks.setdefault(dim, variable.chunksizes.get(dim, (size,)))
    lead = [dim for dim in chunks if dim not in trailing]
    arguments, layouts = [], []
    for variable in inputs:
        own = [dim for dim in lead if dim in variable.dims]
        variable = variable.transpose(*own, ...)
        # Inputs from `spans_of` have one entry for each block, so only their block count matches.
        wanted = [
            chunks[dim] if size == sum(chunks[dim]) else 1 for dim, size in variable.sizes.items()
        ]
        data = variable.data
        if isinstance(data, da.Array):
            data = data.rechunk(tuple(wanted)) if wanted else data
        else:
            data = da.from_array(data, tuple(wanted))
        arguments += [data, variable.dims]
        whole = [i for i, dim in enumerate(variable.dims) if dim not in (*lead, *core)]
        missing = [i for i, dim in enumerate(lead) if own and dim not in own]
        layouts.append((tuple(whole if concatenate else ()), tuple(missing)))
    dims = (*lead, *core)
    out = {dim: chunks[dim] for dim in lead} | {dim: core[dim] or chunks[dim] for dim in core}
    call = partial(_call, kernel, tuple(layouts), options)
    result = da.blockwise(
        call,
        dims,
        *arguments,
        name=f"{name or funcname(kernel).strip('_')}-{tokenize(call, arguments, out)}",
        new_axes={dim: out[dim] for dim in core if dim not in chunks},
        adjust_chunks={dim: out[dim] for dim in dims if dim in chunks},
        align_arrays=False,
        # Dask's own concatenation copies even a lone block. It never fuses False with None.
        concatenate=None if concatenate else False,
        meta=np.empty((0,) * len(dims), dtype),
    )
    return xr.Variable(dims, result)


def _call(
    kernel: Callable[..., Any],
    layouts: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...],
    options: dict[str, Any],
    *blocks: Any,
) -> Any:
    """A layout names an input's axes to join, and the leading axes that it lacks."""
    inputs = []
    for block, (whole, missing) in zip(blocks, layouts, strict=True):
        block = _joined(block, whole)
        inputs.append(np.expand_dims(block, missing) if missing else block)
    return kernel(*inputs, **options)


def _joined(blocks: Any, axes: tuple[int, ...]) -> Any:
    if not axes:
        return blocks
    parts = [_joined(block, axes[1:]) for block in blocks]
    return np.concatenate(parts, axes[0]) if len(parts) > 1 else parts[0]


def entry(variable: xr.Variable, key: Any, core: Any = (), dtype: Any = None) -> xr.Variable:
    """One field of each block's records, or one item of its tuple or dict.

    `core` lists the trailing dimensions of `variable`, or maps them to the chunks of the item.
    """
    dtype = variable.dtype[key] if dtype is None else dtype
    return apply(
        _item,
        variable,
        core=core,
        dtype=dtype,
        name=key if isinstance(key, str) else "item",
        key=key,
    )


def _item(block: Any, key: Any) -> Any:
    return block[key]


def scale_degrees(tiles: xr.Variable, factor: xr.Variable) -> xr.Variable:
    """Multiply each degree of the coefficients by its factor (…, ell)."""
    inputs = (tiles, factor, *positions(tiles))
    return apply(tile_kernels.scale, *inputs, core=["ell", "m"], dtype=np.complex128)


def split_cells(whole: xr.Variable) -> xr.Variable:
    """Whole maps in chunks, as views."""
    chunks = cell_chunks(whole.sizes["cells"])
    if len(chunks) == 1:
        return whole
    places = spans_of(chunks, "piece")
    pieces = apply(
        _view, whole, places, core={"piece": chunks}, dtype=whole.dtype, name="split-cells"
    )
    return xr.Variable(whole.dims, pieces.data)


def _view(block: np.ndarray, span: np.ndarray) -> np.ndarray:
    return block[..., span.item()]


def split_tiles(dense: xr.Variable) -> xr.Variable:
    """Coefficients in tiles, as views, from blocks that are whole fields or rows of tiles.

    A row need only reach the diagonal.
    """
    size = dense.sizes["ell"]
    sides = tile_chunks(size - 1)
    if len(sides) == 1:
        return dense
    in_rows = len(dense.chunksizes["ell"]) > 1
    source = xr.Variable((*dense.dims[:-2], "row" if in_rows else "ell", "m"), dense.data)
    tiles = apply(
        _tile,
        source,
        spans_of(sides, "row"),
        spans_of(sides, "column"),
        core={"row": sides, "column": sides},
        dtype=np.complex128,
        name="split-tiles",
        in_rows=in_rows,
    )
    return xr.Variable(dense.dims, tiles.data)


def _tile(block: np.ndarray, row: np.ndarray, column: np.ndarray, in_rows: bool) -> np.ndarray:
    ell, m = row.item(), column.item()
    if m.start >= ell.stop:
        return tile_kernels.zeros((*block.shape[:-2], ell.stop - ell.start, m.stop - m.start))
    return block[..., slice(None) if in_rows else ell, m]


def tile_chunks(lmax: int) -> tuple[int, ...]:
    return da.core.normalize_chunks(model.tile_size(lmax), (lmax + 1,))[0]


def cell_chunks(npix: int) -> tuple[int, ...]:
    return da.core.normalize_chunks(model.chunk_shape({"cells": npix}, 8), (npix,))[0]
