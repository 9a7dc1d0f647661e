"""From the fields that files hold to one lazy array, in the package's own chunks."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Protocol

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef

from dasksparse.formats.conventions import Default, listed
from dasksparse.graph import layers, steps
from dasksparse.graph.chunking import copied
from dasksparse.graph.input_files import InputFiles
from dasksparse.graph.steps import Cuts, Index, Layout, Role, Step
from dasksparse.kernels.transforms.tiles import zeros
from dasksparse.model import Grid, Labels, chunk_shape
from dasksparse.runtime.budget import STREAM_BYTES, Budget

Window = tuple[slice, ...]


class Reader(Protocol):
    """One map, or one set of coefficients. Small to pickle, and named by its repr."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def seekable(self) -> bool:
        """Whether a window costs much less than the whole."""

    def read(self, window: Window) -> np.ndarray: ...


@dataclass(frozen=True)
class Readers(Sequence[Reader]):
    """One for each field, in C order. A subclass may hold just a sample, and make the others."""

    sample: Sequence[Reader]

    def __len__(self) -> int:
        return len(self.sample)

    def __getitem__(self, number: Any) -> Any:
        return self.sample[number]

    @cached_property
    def dtype(self) -> np.dtype:
        return np.result_type(*{reader.dtype for reader in self.sample})

    @cached_property
    def unseekable(self) -> int:
        """How many of the sample are."""
        return sum(not reader.seekable for reader in self.sample)

    def token(self) -> str:
        return tokenize(repr(self.sample))


@dataclass(frozen=True)
class Fields:
    """What one input holds: a reader for each field, in C order, or else a Dask array."""

    path: str
    source: str
    labels: Labels
    shape: tuple[int, ...]
    data: Sequence[Reader] | da.Array
    grid: Grid | None = None  # None for coefficients
    defaults: tuple[Default, ...] = ()
    # Of local files: the path and the stamp behind each entry of the first dimension, and a token
    # of how they are read.
    files: tuple[Sequence[str], np.ndarray, str] | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)  # its own names for what it holds

    @property
    def sizes(self) -> dict[Any, int]:
        core = ("cells",) if self.grid else ("ell", "m")
        return dict(zip((*self.labels.dims, *core), self.shape, strict=True))

    def facts(self, joined: Hashable | None = None) -> dict[str, Any]:
        """Return what files must share, if they are stacked or are joined along a dimension."""
        size = {"nside": self.grid.nside} if self.grid else {"lmax": self.shape[-1] - 1}
        names = xr.Coordinates(self.labels.coords).get("field") if self.labels.coords else None
        return {
            **size,
            "ordering": self.grid and self.grid.ordering,
            "shape": {dim: size for dim, size in self.sizes.items() if dim != joined},
            "frame": self.labels.frame,
            "units": self.labels.units,
            "field": None if names is None else listed(np.atleast_1d(names.values).tolist(), 999),
        }

    def array(self) -> da.Array:
        if isinstance(self.data, da.Array):
            return self.data.rechunk(chunk_shape(self.sizes, self.data.dtype.itemsize))
        readers = self.data if isinstance(self.data, Readers) else Readers(self.data)
        return _read_lazily(self.path, readers, self.sizes)

    def labelled(self) -> xr.DataArray:
        data = self.array() if self.files is None else _noting_files(self.array(), *self.files)
        result = self.labels.map(data, self.grid) if self.grid else self.labels.alm(data)
        return result.assign_attrs(self.attrs, source=self.source)


def _noting_files(data: da.Array, paths: Sequence[str], stamps: np.ndarray, how: str) -> da.Array:
    """Return the array in a layer that knows its files, so that a job can tell which changed."""
    if (step := layers.noted(data, "step")) is None:
        data = copied(xr.Variable(list(map(str, range(data.ndim))), data), {}).data
        step = layers.noted(data, "step")
    files = InputFiles(paths, stamps, next(iter(step.blocks.values())))
    layers.note(data, input_files=files, loose_recipe=(how, data.dtype))
    return data


def _read_lazily(path: str, readers: Readers, sizes: Mapping[Any, int]) -> da.Array:
    """One task for each chunk. A field that cannot be read in pieces is read once, then cut."""
    dtype = readers.dtype
    chunks = zip(sizes.items(), chunk_shape(sizes, dtype.itemsize), strict=True)
    blocks = {dim: Cuts.every(chunk, size) for (dim, size), chunk in chunks}
    core = ["cells"] if "cells" in sizes else ["ell", "m"]
    name = f"open-{'map' if 'cells' in sizes else 'alm'}-{tokenize(readers.token(), blocks)}"
    numbers = np.arange(len(readers)).reshape(tuple(sizes.values())[: -len(core)])
    in_pieces = any(len(blocks[dim]) > 1 for dim in core)
    held = readers.unseekable if in_pieces else 0
    whole_name = f"whole-{name}"
    whole = {**blocks, **{dim: Cuts.every(sizes[dim], sizes[dim]) for dim in core}}
    read = partial(_call, readers, numbers, dtype)
    if not held:
        return layers.generated(name, blocks, dtype, partial(read, None, blocks))
    what = f"Reading {os.path.basename(path)}, which is compressed or not in order,"
    field_bytes = math.prod(sizes[dim] for dim in core) * dtype.itemsize
    Budget.current().require(what, 2 * field_bytes + STREAM_BYTES, held)
    layer = layers.Generated(whole_name, Step(whole, Role.COSTLY), partial(read, None, whole))
    return layers.generated(
        name, blocks, dtype, partial(read, whole_name, blocks), layers.as_array(layer, dtype)
    )


def _call(
    readers: Readers,
    numbers: np.ndarray,
    dtype: np.dtype,
    whole_name: str | None,
    cut: Layout,
    index: Index,
) -> layers.Call:
    """The task of one block. `whole_name` is the layer that reads the fields that cannot seek."""
    place, lead = steps.window(cut, index), numbers.ndim
    window, shape = place[lead:], tuple(s.stop - s.start for s in place)
    group = _Group(readers[int(i)] for i in np.asarray(numbers[place[:lead]]).flat)
    if len(window) == 2 and window[1].start >= window[0].stop:
        return zeros, shape
    if whole_name is None or group[0].seekable:
        return _read_block, group, window, shape, dtype
    return _cut, TaskRef((whole_name, *index[:lead], *[0] * len(window))), window


class _Group(tuple[Reader, ...]):
    """Readers that Dask passes to a task as they are."""


def _read_block(
    readers: Sequence[Reader], window: Window, shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray:
    fields = [reader.read(window) for reader in readers]
    block = fields[0] if len(fields) == 1 else np.stack(fields)
    return block.astype(dtype, copy=False).reshape(shape)


def _cut(field: np.ndarray, window: Window) -> np.ndarray:
    return field[(slice(None),) * (field.ndim - len(window)) + window].copy()
