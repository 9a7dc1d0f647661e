"""Graphs for one field that is larger than memory: by bands of rings and blocks of orders."""

from collections.abc import Iterator, Sequence
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import List, TaskRef

from dasksparse.kernels import fields, healpix, parcels, sht
from dasksparse.kernels.parcels import Geometry, spans
from dasksparse.kernels.quadrature import Stopping
from dasksparse.kernels.tiles import zeros
from dasksparse.model import Grid
from dasksparse.runtime.blocks import PART, cell_chunks, tile_chunks
from dasksparse.runtime.graphs import reread
from dasksparse.runtime.scratch import Call, Exchange, Index


class _Fields:
    """An array with one field in each block of its leading axes."""

    def __init__(self, variable: xr.Variable, core: int, components: int = 1) -> None:
        self.dims = variable.dims[:-core]
        self.lead = (1,) * (len(self.dims) - 1) + (components,) if self.dims else ()
        self.array = variable.data.rechunk((*self.lead, *variable.data.chunks[-core:]))
        self.chunks = self.array.chunks[:-core]

    def __iter__(self) -> Iterator[Index]:
        return np.ndindex(*map(len, self.chunks))

    def refs(self, index: Index, numbers: Sequence[int]) -> List:
        return List(*(TaskRef((self.array.name, *index, number)) for number in numbers))


def _covering(chunks: Sequence[int], start: int, stop: int) -> tuple[range, slice]:
    """The chunks that hold start…stop, and the place of that range within them."""
    edges = np.cumsum((0, *chunks))
    first, last = np.searchsorted(edges, [start, stop - 1], side="right") - 1
    return range(first, last + 1), slice(int(start - edges[first]), int(stop - edges[first]))


def analyze(
    pixels: xr.Variable, geometry: Geometry, stopping: Stopping, *, fill: bool
) -> tuple[xr.Variable, xr.Variable]:
    """The tiles of a RING map, and the iteration's reports."""
    source = _Fields(pixels, 1, geometry.components)
    token = tokenize(source.array, geometry, stopping, fill)
    nside, lmax, _ = geometry
    edges, sides = healpix.rings(nside).edges, tile_chunks(lmax)
    places = [
        (band, *_covering(source.array.chunks[-1], edges[band.start], edges[band.stop]))
        for band in fields.bands(nside, lmax)
    ]
    bands = Exchange(
        f"bands-{token}",
        source.array,
        lambda field: [
            (parcels.analyze_band, source.refs(field, numbers), cells, band, geometry)
            for band, numbers, cells in places
        ],
        source,
        check=None if fill else partial(parcels.refuse_blanks, geometry),
    )
    blocks = Exchange(
        f"orders-{token}",
        bands,
        lambda field: [
            (parcels.analyze_orders, bands.parcels(field), orders, geometry, stopping, sides)
            for orders in sht.order_blocks(lmax)
        ],
        source,
    )
    ranges = spans(sides)

    def tile(index: Index) -> Call:
        row, column = index[-2:]
        if column > row:
            return zeros, (*source.lead, sides[row], sides[column])
        field = blocks.parcels(index[:-2])
        return parcels.tile, field, row, ranges[row], ranges[column], geometry, source.lead

    tiles = blocks.array(f"tile-{token}", (*source.chunks, sides, sides), np.complex128, tile)
    reports = blocks.array(
        f"report-{token}",
        (*source.chunks, (3,)),
        np.float64,
        lambda index: (parcels.report, blocks.parcels(index[:-1]), source.lead),
    )
    return xr.Variable((*source.dims, "ell", "m"), tiles), xr.Variable(
        (*source.dims, PART), reports
    )


def synthesize(tiles: xr.Variable, geometry: Geometry) -> xr.Variable:
    """The RING map of tiles."""
    # Other readers of the tiles go by rows. Sharing with them would hold the field in memory.
    source = _Fields(reread(tiles), 2, geometry.components)
    token = tokenize(source.array, geometry)
    sides, chunks = source.array.chunks[-1], cell_chunks(12 * geometry.nside**2)

    def producer(field: Index, orders: sht.Orders) -> Call:
        numbers, columns = _covering(sides, orders.start, orders.stop)
        rows = List(*(source.refs((*field, row), numbers) for row in range(numbers[0], len(sides))))
        return parcels.synthesize_orders, rows, columns, orders, geometry, chunks

    blocks = Exchange(
        f"rings-{token}",
        source.array,
        lambda field: [producer(field, orders) for orders in sht.order_blocks(geometry.lmax)],
        source,
    )
    ranges = spans(chunks)

    def chunk(index: Index) -> Call:
        field, number = blocks.parcels(index[:-1]), index[-1]
        return parcels.map_chunk, field, number, ranges[number], geometry, source.lead

    pixels = blocks.array(f"pixels-{token}", (*source.chunks, chunks), np.float64, chunk)
    return xr.Variable((*source.dims, "cells"), pixels)


def reorder(pixels: xr.Variable, grid: Grid) -> xr.Variable:
    """A map on `grid`, in the other ordering."""
    source = _Fields(pixels, 1)
    array: da.Array = source.array
    token, chunks = tokenize(array, grid), array.chunks[-1]
    scattered = Exchange(
        f"scatter-{token}",
        array,
        lambda field: [
            (
                parcels.scatter,
                TaskRef((array.name, *field, i)),
                cells,
                grid.nside,
                grid.ordering,
                chunks,
            )
            for i, cells in enumerate(spans(chunks))
        ],
        source,
    )

    def chunk(index: Index) -> Call:
        shape = (*source.lead, chunks[index[-1]])
        return parcels.collect, scattered.parcels(index[:-1]), index[-1], shape, array.dtype

    return xr.Variable(
        pixels.dims, scattered.array(f"collect-{token}", array.chunks, array.dtype, chunk)
    )
