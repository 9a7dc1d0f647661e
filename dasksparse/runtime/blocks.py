"""Kernels mapped over the blocks of named Dask arrays."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.utils import funcname

from dasksparse import model
from dasksparse.kernels import tiles as tile_kernels
from dasksparse.kernels.parcels import spans
from dasksparse.model import CORE_DIMS
from dasksparse.runtime import heap
from dasksparse.runtime.graphs import Origins, borrowed

# A short trailing axis of intermediate results, which kernels always get whole.
PART = "_part"
# Larger arrays in memory are not copied into a graph.
_COPY_BYTES = 2**26
_UNSPLIT: Origins[da.Array] = Origins()


def lazy(variable: xr.Variable) -> da.Array:
    """The variable's data in the chunks of `model.chunk_shape`.

    Leading chunks are only ever split, so that a field never waits for others.
    """
    wanted = model.chunk_shape(variable.sizes, variable.dtype.itemsize)
    data = variable.data
    if not isinstance(data, da.Array):
        return borrowed(data, wanted) if data.nbytes > _COPY_BYTES else da.from_array(data, wanted)
    chunks = tuple(
        want if dim in CORE_DIMS or max(have) > 2 * want else have
        for dim, have, want in zip(variable.dims, data.chunks, wanted, strict=True)
    )
    return data.rechunk(chunks)


def merged(variable: xr.Variable) -> xr.Variable:
    """Many fields to a block, up to 1 MB, since kernels make a dozen arrays of its size."""
    chunks = model.chunk_shape(variable.sizes, 8 * variable.dtype.itemsize)
    return xr.Variable(variable.dims, variable.data.rechunk(chunks, method="tasks"))


def fit_lead(variable: xr.Variable, values: int, components: int = 1) -> xr.Variable:
    """Split the leading chunks to suit a result with this many float64 values for each field."""
    lead = {dim: size for dim, size in variable.sizes.items() if dim not in CORE_DIMS}
    if components > 1:
        lead.popitem()
    wanted = model.chunk_shape({**lead, "cells": components * values}, 8)
    too_large = zip(lead, wanted, strict=False)
    return variable.chunk({d: n for d, n in too_large if max(variable.chunksizes[d]) > 2 * n})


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
    # The thread count does not change a result, and a job may resume with another.
    settings = {key: value for key, value in options.items() if key != "threads"}
    token = tokenize(kernel, layouts, settings, arguments, out)
    result = da.blockwise(
        call,
        dims,
        *arguments,
        name=f"{name or funcname(kernel).strip('_')}-{token}",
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
    heap.trim()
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
    _UNSPLIT.note(tiles.data, dense.data)
    return xr.Variable(dense.dims, tiles.data)


def unsplit(tiles: xr.Variable) -> xr.Variable:
    """The larger blocks that these tiles are views of, if any. A pass over them takes few tasks."""
    dense = _UNSPLIT.of(tiles.data)
    return tiles if dense is None else xr.Variable(tiles.dims, dense)


def _tile(block: np.ndarray, row: np.ndarray, column: np.ndarray, in_rows: bool) -> np.ndarray:
    ell, m = row.item(), column.item()
    if m.start >= ell.stop:
        return tile_kernels.zeros((*block.shape[:-2], ell.stop - ell.start, m.stop - m.start))
    return block[..., slice(None) if in_rows else ell, m]


def tile_chunks(lmax: int) -> tuple[int, ...]:
    return da.core.normalize_chunks(model.tile_size(lmax), (lmax + 1,))[0]


def cell_chunks(npix: int) -> tuple[int, ...]:
    return da.core.normalize_chunks(model.chunk_shape({"cells": npix}, 8), (npix,))[0]
