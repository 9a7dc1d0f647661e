"""Graphs for one field that is larger than memory: by bands of rings and blocks of orders."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef

from dasksparse.graph import layers
from dasksparse.graph.blocks import PART, cell_chunks, tile_chunks
from dasksparse.graph.chunking import chunked, layout_of
from dasksparse.graph.exchange import Exchange
from dasksparse.graph.layers import Call
from dasksparse.graph.steps import Cuts, Index, Layout
from dasksparse.kernels.transforms import in_blocks, sht
from dasksparse.kernels.transforms.in_blocks import spans
from dasksparse.kernels.transforms.quadrature import Stopping
from dasksparse.kernels.transforms.sht import Geometry
from dasksparse.kernels.transforms.tiles import zeros
from dasksparse.model import Grid


def _by_field(
    variable: xr.Variable, core: int, components: int = 1
) -> tuple[xr.Variable, Layout, Index]:
    """Return the array with one field to a block, its leading layout, and a block's lead shape."""
    dims = variable.dims[:-core]
    lead = (1,) * (len(dims) - 1) + (components,) if dims else ()
    variable = chunked(variable, dict(zip(dims, lead, strict=True)))
    return variable, {dim: cuts for dim, cuts in layout_of(variable).items() if dim in dims}, lead


def _block(name: str) -> Callable[..., TaskRef]:
    """Refers to a block by its index, without keeping the array's graph."""
    return lambda *index: TaskRef((name, *index))


def _consumers(
    name: str,
    exchange: Exchange,
    fields: Layout,
    core: Mapping[str, tuple[int, ...]],
    dtype: Any,
    call: Callable[..., Call],
) -> xr.Variable:
    """The array whose blocks are the calls `call(parcels of the field, *index within it)`."""
    blocks = {**fields, **{dim: Cuts.of(chunks) for dim, chunks in core.items()}}
    gathered, lead = _block(exchange.name), len(fields)
    array = layers.generated(
        f"{name}-{tokenize(exchange.name)}",
        blocks,
        dtype,
        lambda index: call(gathered(*index[:lead]), *index[lead:]),
        exchange,
    )
    return xr.Variable(tuple(blocks), array)


def analyze(
    pixels: xr.Variable, geometry: Geometry, stopping: Stopping, *, fill: bool
) -> tuple[xr.Variable, xr.Variable]:
    """The tiles of a RING map, and the iteration's reports."""
    pixels, fields, lead = _by_field(pixels, 1, geometry.components)
    token, chunk = tokenize(geometry, stopping, fill), _block(pixels.data.name)
    sides, cells = tile_chunks(geometry.lmax), spans(pixels.chunksizes["cells"])
    rings, ranges = [in_blocks.band_of(geometry, span) for span in cells], spans(sides)
    orders = list(sht.order_blocks(geometry.lmax, geometry.spin))

    def band(field: Index, i: int) -> Call:
        return in_blocks.analyze_band, chunk(*field, i), cells[i], geometry

    check = None if fill else partial(in_blocks.refuse_blanks, geometry)
    bands = Exchange(f"bands-{token}", pixels.data, fields, len(cells), band, check)
    of_bands = _block(bands.name)

    def block(field: Index, i: int) -> Call:
        return (
            in_blocks.analyze_orders,
            of_bands(*field),
            rings,
            orders[i],
            geometry,
            stopping,
            sides,
        )

    def tile(field: TaskRef, row: int, column: int) -> Call:
        if column > row:
            return zeros, (*lead, sides[row], sides[column])
        return in_blocks.tile, field, row, ranges[row], ranges[column], geometry, lead

    def report(field: TaskRef, _: int) -> Call:
        return in_blocks.report, field, lead

    blocks = Exchange("orders", bands, fields, len(orders), block)
    return (
        _consumers("tile", blocks, fields, {"ell": sides, "m": sides}, np.complex128, tile),
        _consumers("report", blocks, fields, {PART: (3,)}, np.float64, report),
    )


def synthesize(tiles: xr.Variable, geometry: Geometry) -> xr.Variable:
    """The RING map of tiles."""
    tiles, fields, lead = _by_field(tiles, 2, geometry.components)
    sides, chunks = tiles.chunksizes["m"], cell_chunks(12 * geometry.nside**2)
    tile, columns, cells = _block(tiles.data.name), spans(sides), spans(chunks)
    rings = [in_blocks.band_of(geometry, span) for span in cells]
    lower, orders = (
        list(in_blocks.lower_tiles(sides)),
        list(sht.order_blocks(geometry.lmax, geometry.spin)),
    )

    def piece(field: Index, i: int) -> Call:
        return in_blocks.split_tile, tile(*field, *lower[i]), columns[lower[i][1]], geometry

    pieces = Exchange(f"columns-{tokenize(geometry)}", tiles.data, fields, len(lower), piece)
    of_pieces = _block(pieces.name)

    def block(field: Index, i: int) -> Call:
        return in_blocks.synthesize_orders, of_pieces(*field), sides, orders[i], geometry, rings

    def chunk(field: TaskRef, i: int) -> Call:
        return in_blocks.map_chunk, field, i, cells[i], geometry, lead

    blocks = Exchange("rings", pieces, fields, len(orders), block)
    return _consumers("pixels", blocks, fields, {"cells": chunks}, np.float64, chunk)


def reorder(pixels: xr.Variable, grid: Grid) -> xr.Variable:
    """A map on `grid`, in the other ordering."""
    pixels, fields, lead = _by_field(pixels, 1)
    chunk, chunks, dtype = _block(pixels.data.name), pixels.chunksizes["cells"], pixels.dtype
    cells = spans(chunks)

    def scatter(field: Index, i: int) -> Call:
        return in_blocks.scatter, chunk(*field, i), cells[i], grid.nside, grid.ordering, chunks

    def collect(field: TaskRef, i: int) -> Call:
        return in_blocks.collect, field, i, (*lead, chunks[i]), dtype

    scattered = Exchange(f"scatter-{tokenize(grid)}", pixels.data, fields, len(cells), scatter)
    return _consumers("collect", scattered, fields, {"cells": chunks}, dtype, collect)
