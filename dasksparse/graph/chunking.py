"""Arrays in blocks, and in other blocks, by layers whose size does not grow with an ensemble."""

import operator
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import xxhash
from dask.base import tokenize
from dask.task_spec import List, TaskRef

from dasksparse.errors import DasksparseError
from dasksparse.graph import layers, steps
from dasksparse.graph.layers import Call
from dasksparse.graph.steps import Cuts, Index, Layout

# Larger arrays in memory are not copied into a graph.
_COPY_BYTES = 2**26


def layout_of(variable: xr.Variable) -> Layout:
    data = variable.data  # `variable.chunks` takes ten times as long.
    chunks = data.chunks if isinstance(data, da.Array) else [(n,) for n in data.shape]
    return steps.layout(variable.dims, chunks)


def chunked(variable: xr.Variable, wanted: Mapping[Any, Any]) -> xr.Variable:
    """As `variable.chunk`: each entry is a length, −1 for all, or the length of every block."""
    old = layout_of(variable)
    new = {dim: _cuts(wanted.get(dim, cuts), cuts.size) for dim, cuts in old.items()}
    data = variable.data
    if not isinstance(data, da.Array):
        data = _from_memory(np.asarray(data), new)
    elif new != old:
        data = _rechunked(data, old, new)
    return xr.Variable(variable.dims, data)


def _cuts(wanted: Cuts | int | tuple[int, ...], size: int) -> Cuts:
    if isinstance(wanted, tuple):
        return Cuts.of(wanted)
    if isinstance(wanted, Cuts):
        return wanted
    return Cuts.every(size if wanted == -1 else wanted, size)


def _rechunked(array: da.Array, old: Layout, new: Layout) -> da.Array:
    changes = {np.sign(len(new[dim]) - len(old[dim])) for dim in old}
    if {-1, 1} <= changes:  # Rows into columns, which Dask does in stages.
        return array.rechunk(tuple(cuts.chunks for cuts in new.values()))
    return _regrouped("regroup", array, old, new)


def _regrouped(
    step: str, array: da.Array, old: Layout, new: Layout, share: bool = True
) -> da.Array:
    """Return what the `new` blocks cover. With `share`, a block that stays whole is not copied."""
    call = partial(_regroup, array.name, old, new, share)
    return layers.generated(f"{step}-{tokenize(array.name, new)}", new, array.dtype, call, array)


def corner(variable: xr.Variable, sizes: Mapping[str, int]) -> xr.Variable:
    """Return the first entries along these dimensions, at most so many, in one block."""
    old = layout_of(variable)
    first = {dim: Cuts.every(size, min(size, old[dim].size)) for dim, size in sizes.items()}
    return xr.Variable(variable.dims, _regrouped("corner", variable.data, old, {**old, **first}))


def copied(variable: xr.Variable, wanted: Mapping[Any, Any]) -> xr.Variable:
    """As `chunked` for a lazy array, in blocks that share no memory, and so may be changed.

    Cuts that start after the first entry, or end before the last, select what they cover.
    """
    old = layout_of(variable)
    new = {dim: _cuts(wanted.get(dim, cuts), cuts.size) for dim, cuts in old.items()}
    return xr.Variable(variable.dims, _regrouped("copy", variable.data, old, new, share=False))


def _regroup(source: str, old: Layout, new: Layout, share: bool, index: Index) -> Call:
    window = steps.window(new, index)
    sources = list(steps.indices(old, dict(zip(new, window, strict=True))))
    blocks = List(*(TaskRef((source, *each)) for each in sources))
    places = [steps.window(old, each) for each in sources]
    if share and places == [window]:
        return operator.getitem, blocks, 0
    return partial(_assemble, window, places), blocks


def _assemble(
    window: tuple[slice, ...], places: list[tuple[slice, ...]], blocks: list[np.ndarray]
) -> np.ndarray:
    """What `window` shows of an array, from its blocks at `places`."""
    out = np.empty([span.stop - span.start for span in window], blocks[0].dtype)
    for place, block in zip(places, blocks, strict=True):
        out[_overlap(window, place)] = block[_overlap(place, window)]
    return out


def _overlap(own: tuple[slice, ...], other: tuple[slice, ...]) -> tuple[slice, ...]:
    """The part of `own` that lies in `other` too, counted from the start of `own`."""
    return tuple(
        slice(max(a.start, b.start) - a.start, min(a.stop, b.stop) - a.start)
        for a, b in zip(own, other, strict=True)
    )


def picked(
    variables: Sequence[xr.Variable], dim: Hashable, groups: Sequence[Sequence[int]]
) -> xr.Variable:
    """Entries of `variables`, numbered as if joined along `dim`, with a block for each group."""
    first, cuts = variables[0], Cuts.of(tuple(map(len, groups)))
    in_order = [number for group in groups for number in group] == list(range(cuts.size))
    if in_order and len(variables) == 1 and first.chunks and layout_of(first)[dim] == cuts:
        return first
    others = {name: own for name, own in layout_of(first).items() if name != dim}
    variables = [chunked(each.transpose(*first.dims), others) for each in variables]
    entries = [
        (each.data.name, block, offset)
        for each in variables
        for block, length in enumerate(each.chunksizes[dim])
        for offset in range(length)
    ]
    chosen = [[entries[number] for number in group] for group in groups]
    blocks = {**layout_of(first), dim: cuts}
    call = partial(_pick, first.dims.index(dim), chosen)
    name, arrays = f"pick-{tokenize(dim, chosen)}", (each.data for each in variables)
    return xr.Variable(first.dims, layers.generated(name, blocks, first.dtype, call, *arrays))


def _pick(axis: int, chosen: list[list[tuple[str, int, int]]], index: Index) -> Call:
    before, group, after = index[:axis], chosen[index[axis]], index[axis + 1 :]
    blocks = List(*(TaskRef((name, *before, block, *after)) for name, block, _ in group))
    return partial(_take, axis, [offset for *_, offset in group]), blocks


def _take(axis: int, offsets: list[int], blocks: list[np.ndarray]) -> np.ndarray:
    lead = (slice(None),) * axis
    views = [block[(*lead, slice(i, i + 1))] for block, i in zip(blocks, offsets, strict=True)]
    return np.concatenate(views, axis) if len(views) > 1 else views[0]


def _from_memory(array: np.ndarray, blocks: Layout) -> da.Array:
    """A small array is copied. A large one is not, and is refused if it has changed by its turn."""
    if array.nbytes <= _COPY_BYTES:
        array, digests = array.copy(), None
    else:
        digests = {i: digest(array[steps.window(blocks, i)]) for i in steps.indices(blocks)}
    contents = digest(array) if digests is None else list(digests.values())
    name = f"array-{tokenize(contents, blocks, array.dtype)}"
    lazy = layers.generated(name, blocks, array.dtype, partial(_view, array, blocks, digests))
    layers.note(lazy, nbytes=array.nbytes)
    return lazy


def _view(array: np.ndarray, blocks: Layout, digests: Any, index: Index) -> Call:
    view = np.asarray(array[steps.window(blocks, index)])
    return (np.asarray, view) if digests is None else (_unchanged, view, digests[index])


def digest(array: np.ndarray) -> str:
    """Return a hash of the values in their order. Dask's token may be that of a transpose too."""
    if array.dtype.hasobject or array.dtype.kind == "T":
        items = array.ravel().tolist()
        is_text = all(isinstance(item, str) for item in items)  # Such as half a million paths.
        return tokenize("\0".join(items) if is_text else items)
    rows = array if array.ndim > 1 and not array.flags.c_contiguous else [array]
    state = xxhash.xxh3_128()
    for row in rows:
        state.update(np.ascontiguousarray(row).reshape(-1).view(np.uint8).data)
    return state.hexdigest()


def _unchanged(view: np.ndarray, expected: str) -> np.ndarray:
    if digest(view) != expected:
        raise DasksparseError(
            "An array was changed after a lazy result was made from it. Compute the result first, "
            "or pass a copy."
        )
    return view
