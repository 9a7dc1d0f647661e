"""Kernels mapped over the blocks of named Dask arrays."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from types import FunctionType
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import List, TaskRef
from dask.utils import funcname

from dasksparse import model
from dasksparse.graph import layers
from dasksparse.graph.chunking import chunked, copied, layout_of
from dasksparse.graph.steps import Cuts, Index, Role, Step, power_of_two
from dasksparse.kernels.transforms import tiles as tile_kernels
from dasksparse.model import CORE_DIMS
from dasksparse.runtime import heap
from dasksparse.runtime.budget import TASK_BUDGET

# A short trailing axis of intermediate results, which kernels always get whole.
PART = "_part"
_BATCH_VALUES, _BLOCKS_IN_BATCH, _FEWEST_BATCHES = 2**22, 8, 64
_LARGER_IN_TASK = 4


def _usual_chunks(sizes: Mapping[Any, int], itemsize: int) -> dict[Any, int]:
    """Return those of a store or, inside a task, blocks with a few times as many fields.

    A task builds and runs its graph anew for each batch, so there the number of blocks counts most.
    """
    larger = _LARGER_IN_TASK if TASK_BUDGET.get() else 1
    return dict(zip(sizes, model.chunk_shape(sizes, itemsize, larger), strict=True))


def lazy(variable: xr.Variable) -> da.Array:
    """The variable's data in the chunks of `model.chunk_shape`.

    Leading chunks are only ever split, so that a field never waits for others, and only if
    a block has over twice the usual number of fields.
    """
    have, wanted = layout_of(variable), _usual_chunks(variable.sizes, variable.dtype.itemsize)
    if variable.chunks is not None:
        lead = [dim for dim in wanted if dim not in CORE_DIMS]
        is_large = math.prod(have[d].longest / wanted[d] for d in lead) > 2
        kept = [dim for dim in lead if not is_large or have[dim].longest <= 2 * wanted[dim]]
        wanted = {dim: length for dim, length in wanted.items() if dim not in kept}
    return chunked(variable, wanted).data


def merged(variable: xr.Variable) -> xr.Variable:
    """Return small results with more fields to a block, which spares tasks.

    A block holds up to 1 MB, since kernels make a dozen arrays of its size, and up to a batch.
    """
    wanted = _usual_chunks(variable.sizes, 8 * variable.dtype.itemsize)
    values = variable.sizes.get("ell", 1) ** 2
    for dim, cuts in layout_of(variable).items():
        if dim not in model.OF_ONE_SKY:
            wanted[dim] = min(wanted[dim], batch_length(cuts, values))
    return chunked(variable, wanted)


def batch_length(cuts: Cuts, values: int) -> int:
    """Return how many realizations to take at a time, from these blocks of `values` each.

    It is a power of two, and holds a whole block. It holds a few where they are small and many.
    """
    block = power_of_two(2 * cuts.longest - 1)
    most = min(_BATCH_VALUES // (values * block), len(cuts) // _FEWEST_BATCHES, _BLOCKS_IN_BATCH)
    return block * power_of_two(most)


def per_batch(
    name: str,
    kernel: Callable[..., Any],
    inputs: Sequence[xr.Variable],
    dim: Hashable,
    batches: Cuts,
    *after: xr.Variable,
    role: Role | None = None,
) -> xr.Variable:
    """Call `kernel(span, *arrays)` for each batch, with arrays that it is free to change.

    The result runs along `dim`, and each block is what one call returned. Every call waits for
    the lone block of each of `after`.
    """
    whole = [{**dict.fromkeys(each.dims, -1), dim: batches} for each in inputs]
    arrays = [copied(each, chunks).data for each, chunks in zip(inputs, whole, strict=True)]
    keys = [(a.name, [d == dim for d in each.dims]) for a, each in zip(arrays, inputs, strict=True)]
    gates = [(each.data.name, *[0] * each.ndim) for each in after]
    call = partial(_batch_call, kernel, batches, keys, gates)
    name = f"{name}-{tokenize(kernel, keys, batches, gates)}"
    layer = layers.Generated(name, Step({dim: batches}, role), call)
    return xr.Variable(dim, layers.as_array(layer, object, [*arrays, *(a.data for a in after)]))


def as_objects(variable: xr.Variable) -> xr.Variable:
    """Return an array along the first dimension, each of whose blocks is a block of these rows."""
    dim = variable.dims[0]
    return per_batch("rows", _last, [variable], dim, layout_of(variable)[dim])


def _last(*arguments: Any) -> Any:
    return arguments[-1]


def with_loose_recipe(variable: xr.Variable, recipe: Any) -> xr.Variable:
    """Have a job know this step by `recipe`, and not by its name. See graph/recipes.py."""
    layers.note(variable.data, loose_recipe=layers.Origin(of=recipe))
    return variable


def made_together(variable: xr.Variable, skies: int) -> xr.Variable:
    """Note that one costly task makes this many skies, so that no part of a fold cuts them."""
    layers.note(variable.data, group_length=skies)
    return variable


def in_batches(variable: xr.Variable, dim: Hashable) -> xr.Variable:
    """Return the array in blocks that a fold takes: of one length, which is a power of two."""
    return chunked(variable, {dim: power_of_two(2 * layout_of(variable)[dim].longest - 1)})


def _batch_call(
    kernel: Callable[..., Any],
    batches: Cuts,
    keys: list[tuple[str, list[bool]]],
    gates: list[Any],
    index: Index,
) -> layers.Call:
    blocks = (TaskRef((name, *(index[0] * along for along in axes))) for name, axes in keys)
    return _after, List(*map(TaskRef, gates)), partial(kernel, batches.span(*index)), *blocks


def _after(_gates: list[Any], function: Callable[..., Any], *blocks: Any) -> Any:
    return function(*blocks)


def fit_lead(variable: xr.Variable, values: int, components: int = 1) -> xr.Variable:
    """Split the leading chunks to suit a result with this many float64 values for each field."""
    lead = {dim: size for dim, size in variable.sizes.items() if dim not in CORE_DIMS}
    if components > 1:
        lead.popitem()
    have, wanted = layout_of(variable), _usual_chunks({**lead, "cells": components * values}, 8)
    return chunked(variable, {d: wanted[d] for d in lead if have[d].longest > 2 * wanted[d]})


def spans_of(chunks: tuple[int, ...], dim: str) -> xr.Variable:
    """An input for `apply` that gives each block its place along `dim`, in an array of one."""
    cuts, blocks = Cuts.of(chunks), {dim: Cuts.every(1, len(chunks))}
    name = f"spans-{tokenize(cuts, dim)}"
    return xr.Variable(dim, layers.generated(name, blocks, object, partial(_span, cuts)))


def _span(cuts: Cuts, index: tuple[int]) -> layers.Call:
    return (partial(np.array, [cuts.span(*index)], object),)


def counting(dim: str, start: int, stop: int, chunk: int) -> xr.Variable:
    """The whole numbers from `start` to `stop`, which take no room in a graph."""
    return _counted(dim, Cuts.every(chunk, stop - start), start)


def _counted(dim: str, cuts: Cuts, start: int = 0) -> xr.Variable:
    name, call = f"count-{tokenize(dim, start, cuts)}", partial(_numbers, start, cuts)
    return xr.Variable(dim, layers.generated(name, {dim: cuts}, np.int64, call))


def _numbers(start: int, cuts: Cuts, index: tuple[int]) -> layers.Call:
    span = cuts.span(*index)
    return np.arange, start + span.start, start + span.stop


def ones(npix: int, dtype: Any = np.float64) -> xr.Variable:
    """A map of ones that takes no memory."""
    return xr.Variable("cells", da.ones(npix, dtype=dtype, chunks=(cell_chunks(npix),)))


def shared(values: np.ndarray) -> xr.Variable:
    """An input for `apply` that every block gets whole, and that the graph holds once."""
    return chunked(xr.Variable(PART, values), {})


def positions(tiles: xr.Variable) -> list[xr.Variable]:
    """Inputs for `apply` that give each tile its degrees and its orders."""
    return [_counted(dim, layout_of(tiles)[dim]) for dim in ("ell", "m")]


def apply(
    kernel: Callable[..., Any],
    *inputs: xr.Variable,
    core: Sequence[str] | Mapping[str, Any] = (),
    dtype: Any = np.float64,
    name: str | None = None,
    role: Role | None = None,
    concatenate: bool = True,
    **options: Any,
) -> xr.Variable:
    """Call `kernel(*blocks, **options)` on matching blocks, as one lazy Blockwise layer.

    The leading dimensions of the inputs are matched by name, and come to the kernel in one order,
    ready to broadcast. `core` names the trailing dimensions of the result. As a mapping it gives
    their chunks, or None to keep those of the first input that has the dimension. The kernel gets
    any other core dimension whole: as one array or, without `concatenate`, as lists of blocks.
    A kernel without `concatenate` is not fused with the next layer, so it runs just once even if
    that layer spreads its result over many blocks. `role` says why it is not to be repeated.
    """
    core = dict(core) if isinstance(core, Mapping) else dict.fromkeys(core)
    trailing = {*CORE_DIMS, PART, *core}
    cuts: dict[Hashable, Cuts] = {}
    for variable in inputs:
        cuts |= {dim: each for dim, each in layout_of(variable).items() if dim not in cuts}
    lead = [dim for dim in cuts if dim not in trailing]
    inputs = tuple(_lined_up(variable, lead, cuts) for variable in inputs)
    arrays = [(variable.data, variable.dims) for variable in inputs]
    layouts = tuple(_layout(variable.dims, lead, core, concatenate) for variable in inputs)
    out = {dim: cuts[dim] for dim in lead}
    out |= {dim: Cuts.of(tuple(chunks)) if chunks else cuts[dim] for dim, chunks in core.items()}
    # The thread count does not change a result, and a job may resume with another.
    settings = {key: value for key, value in options.items() if key != "threads"}
    structure = repr((layouts, [(array.name, dims) for array, dims in arrays], out))
    token = tokenize(_known_as(kernel), settings, structure)
    result = layers.mapped(
        f"{name or funcname(kernel).strip('_')}-{token}",
        Step(out, role),
        partial(_call, kernel, layouts, options),
        arrays,
        dtype,
        # Dask's own concatenation copies even a lone block. It never fuses False with None.
        concatenate=None if concatenate else False,
    )
    layers.note(result, recipe=(kernel, settings, layouts, [array.name for array, _ in arrays]))
    return xr.Variable(tuple(out), result)


def _known_as(kernel: Callable[..., Any]) -> Any:
    """The name of a function of ours, which is quicker to tokenize. Any other kernel, as it is."""
    if not isinstance(kernel, FunctionType) or "<" in kernel.__qualname__:
        return kernel
    ours = kernel.__module__.startswith("dasksparse.")
    return f"{kernel.__module__}.{kernel.__qualname__}" if ours else kernel


def _lined_up(
    variable: xr.Variable, lead: list[Hashable], cuts: Mapping[Hashable, Cuts]
) -> xr.Variable:
    first = tuple(dim for dim in lead if dim in variable.dims)
    if first != variable.dims[: len(first)]:
        variable = variable.transpose(*first, ...)
    # Inputs from `spans_of` have one entry for each block, so only their block count matches.
    wanted = {dim: cuts[dim] if n == cuts[dim].size else 1 for dim, n in variable.sizes.items()}
    ready = isinstance(variable.data, da.Array) and wanted == layout_of(variable)
    return variable if ready else chunked(variable, wanted)


def _layout(
    dims: tuple[Hashable, ...], lead: list[Hashable], core: Mapping[str, Any], concatenate: bool
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """An input's axes to join, and the leading axes that it lacks."""
    whole = [i for i, dim in enumerate(dims) if concatenate and dim not in (*lead, *core)]
    missing = [i for i, dim in enumerate(lead) if dim not in dims]
    return tuple(whole), tuple(missing) if len(missing) < len(lead) else ()


def _call(
    kernel: Callable[..., Any],
    layouts: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...],
    options: dict[str, Any],
    *blocks: Any,
) -> Any:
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
    layers.note(tiles.data, views=layers.Origin(of=dense.data))
    return xr.Variable(dense.dims, tiles.data)


def unsplit(tiles: xr.Variable) -> xr.Variable:
    """The larger blocks that these tiles are views of, if any. A pass over them takes few tasks."""
    dense = (layers.noted(tiles.data, "views") or {}).get("of")
    return tiles if dense is None else xr.Variable(tiles.dims, dense)


def with_origin(variable: xr.Variable, origin: Any) -> xr.Variable:
    """Note how an array was made, for operations that can work from that instead."""
    layers.note(variable.data, origin=layers.Origin(of=origin))
    return variable


def origin_of(variable: xr.Variable) -> Any:
    """What `with_origin` noted, unless the array has been changed in any way since."""
    return (layers.noted(variable.data, "origin") or {}).get("of")


def _tile(block: np.ndarray, row: np.ndarray, column: np.ndarray, in_rows: bool) -> np.ndarray:
    ell, m = row.item(), column.item()
    if m.start >= ell.stop:
        return tile_kernels.zeros((*block.shape[:-2], ell.stop - ell.start, m.stop - m.start))
    return block[..., slice(None) if in_rows else ell, m]


def tile_chunks(lmax: int) -> tuple[int, ...]:
    return da.core.normalize_chunks(model.tile_size(lmax), (lmax + 1,))[0]


def cell_chunks(npix: int) -> tuple[int, ...]:
    return da.core.normalize_chunks(model.chunk_shape({"cells": npix}, 8), (npix,))[0]
