"""The steps of a transform in blocks. Producers give lists of pieces; consumers take one of each.

    analysis    map chunk → (ring, m) pieces → block of orders → (m, ell) pieces → tile
    synthesis   tile → (ell, m) pieces → block of orders → (ring, m) pieces → map chunk
    reordering  map chunk → (place, value) pieces → map chunk

No task takes more than one chunk or tile, so the memory in use does not depend on the order in
which the scheduler runs them. A chunk of a RING map is a band of rings, two of them in part.

Blocks hold one field: their leading axes have length 1, but for the 2 of a pair.
"""

import itertools
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from dasksparse.kernels.transforms import fields, healpix, quadrature, sht
from dasksparse.kernels.transforms.quadrature import Stopping
from dasksparse.kernels.transforms.sht import Geometry, Orders


class Parcel(Protocol):
    def read(self, index: int, dtype: Any) -> np.ndarray: ...


def highest_order(geometry: Geometry, band: slice) -> int:
    """Return the highest order that matters on these rings: Y_ℓm dies off fast past m = ℓ sin θ."""
    sine = np.sin(healpix.rings(geometry.nside).theta[band]).max()
    return min(geometry.lmax, int(geometry.lmax * (sine + 0.02)) + 128)


def band_of(geometry: Geometry, cells: slice) -> slice:
    """Return the rings that hold these RING pixels."""
    return healpix.rings(geometry.nside).holding(cells)


def spans(chunks: Sequence[int]) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate(chunks, initial=0))]


def analyze_band(chunk: np.ndarray, cells: slice, geometry: Geometry) -> list[np.ndarray]:
    """A chunk's share of the ring spectra, for each block of orders, and last its blank count."""
    band, rings = band_of(geometry, cells), healpix.rings(geometry.nside)
    margins = cells.start - rings.edges[band.start], rings.edges[band.stop] - cells.stop
    pixels = np.pad(chunk.reshape(geometry.components, -1), [(0, 0), margins])
    leg, blanks = fields.band_to_leg(pixels, rings.take(band), highest_order(geometry, band), 1)
    blanks = blanks and healpix.count_blank_places(pixels)
    return [*(leg[:, :, each.m] for each in sht.order_blocks(geometry.lmax)), np.array([blanks])]


def refuse_blanks(geometry: Geometry, bands: Sequence[Parcel]) -> None:
    count = sum(int(band.read(-1, np.int64)[0]) for band in bands)
    fields.refuse_blanks(count, 12 * geometry.nside**2)


def analyze_orders(
    parcels: Sequence[Parcel],
    bands: Sequence[slice],
    orders: Orders,
    geometry: Geometry,
    stopping: Stopping,
    sides: Sequence[int],
) -> list[np.ndarray]:
    """The coefficients of these orders for each row of tiles, and last the iteration's report."""
    nside, components = geometry.nside, geometry.components
    leg = np.zeros((components, 4 * nside - 1, orders.shape[0]), np.complex128)
    for parcel, band in zip(parcels, bands, strict=True):
        piece = parcel.read(orders.start // sht.ORDERS_PER_BLOCK, np.complex128)
        piece = piece.reshape(components, band.stop - band.start, -1)
        leg[:, band, : piece.shape[2]] += piece
    block = quadrature.first_estimate(leg, healpix.rings(nside).theta, nside, orders, 1)
    del leg
    report = quadrature.refine(block, nside, orders, stopping, 1)
    return [*(block[:, :, _within(row, orders.start)] for row in spans(sides)), report]


def tile(
    blocks: Sequence[Parcel], row: int, ell: slice, m: slice, geometry: Geometry, lead: tuple
) -> np.ndarray:
    """One tile, on or below the diagonal, from the parcels of `analyze_orders`."""
    out = np.zeros((geometry.components, ell.stop - ell.start, m.stop - m.start), np.complex128)
    for parcel, orders in zip(blocks, sht.order_blocks(geometry.lmax), strict=True):
        low, high = max(m.start, orders.start), min(m.stop, orders.stop)
        if low < high:
            piece = parcel.read(row, np.complex128).reshape(len(out), orders.shape[0], -1)
            part = piece[:, low - orders.start : high - orders.start].swapaxes(1, 2)
            out[:, -part.shape[1] :, low - m.start : high - m.start] = part
    return out.reshape(*lead, *out.shape[1:])


def report(blocks: Sequence[Parcel], lead: tuple) -> np.ndarray:
    merged = fields.merge_reports([parcel.read(-1, np.float64) for parcel in blocks])
    return np.broadcast_to(merged, (*lead, 3))


def split_tile(tile: np.ndarray, m: slice, geometry: Geometry) -> list[np.ndarray]:
    """A tile's columns for each block of orders. An empty piece means zeros."""
    tile = tile.reshape(geometry.components, *tile.shape[-2:])
    if not tile[:, -1].any() and not tile.any():
        tile = tile[:, :, :0]
    return [tile[:, :, _within(each.m, m.start)] for each in sht.order_blocks(geometry.lmax)]


def _within(span: slice, origin: int) -> slice:
    return slice(max(span.start - origin, 0), max(span.stop - origin, 0))


def lower_tiles(sides: Sequence[int]) -> list[tuple[int, int]]:
    """The row and column of each tile on or below the diagonal."""
    return [(row, column) for row in range(len(sides)) for column in range(row + 1)]


def synthesize_orders(
    tiles: Sequence[Parcel],
    sides: Sequence[int],
    orders: Orders,
    geometry: Geometry,
    bands: Sequence[slice],
) -> list[np.ndarray]:
    """The ring spectra of these orders for each chunk of the map. An empty piece means zeros."""
    ranges = spans(sides)
    column = np.zeros((geometry.components, orders.lmax + 1, orders.shape[0]), np.complex128)
    for parcel, (ell, m) in zip(tiles, lower_tiles(sides), strict=True):
        piece = parcel.read(orders.start // sht.ORDERS_PER_BLOCK, np.complex128)
        piece = piece.reshape(geometry.components, sides[ell], -1)
        first = max(ranges[m].start - orders.start, 0)
        column[:, ranges[ell], first : first + piece.shape[2]] = piece
    leg = fields.orders_to_leg([column], healpix.rings(geometry.nside).theta, orders, 1)
    if not leg[:, leg.shape[1] // 2].any() and not leg.any():
        leg = leg[:, :, :0]
    return [
        leg[:, band, : max(highest_order(geometry, band) + 1 - orders.start, 0)] for band in bands
    ]


def map_chunk(
    blocks: Sequence[Parcel], number: int, cells: slice, geometry: Geometry, lead: tuple
) -> np.ndarray:
    """One chunk of a RING map from the parcels of `synthesize_orders`."""
    band = band_of(geometry, cells)
    shape = (geometry.components, band.stop - band.start)
    leg = np.zeros((*shape, highest_order(geometry, band) + 1), np.complex128)
    for parcel, orders in zip(blocks, sht.order_blocks(geometry.lmax), strict=True):
        piece = parcel.read(number, np.complex128).reshape(*shape, -1)
        leg[:, :, orders.start : orders.start + piece.shape[2]] = piece
    return fields.cells_of(leg, geometry.nside, cells).reshape(*lead, -1)


def scatter(
    chunk: np.ndarray, cells: slice, nside: int, ordering: str, chunks: Sequence[int]
) -> list[np.ndarray]:
    """For each chunk in the other ordering, the places and then the values that this one gives."""
    numbers = healpix.renumber(nside, ordering, cells.start, cells.stop)
    target = numbers // chunks[0]
    numbers -= target * chunks[0]
    target = target.astype(np.min_scalar_type(len(chunks)))
    order = np.argsort(target, kind="stable")  # For small integers this is a radix sort.
    edges = np.searchsorted(target.take(order), np.arange(1, len(chunks), dtype=target.dtype))
    places = np.split(numbers.astype(np.int32).take(order), edges)
    return [*places, *np.split(chunk.reshape(-1).take(order), edges)]


def collect(
    sources: Sequence[Parcel], number: int, shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray:
    """One chunk from the parcels of `scatter`."""
    out = np.empty(shape[-1], dtype)
    for parcel in sources:
        out[parcel.read(number, np.int32)] = parcel.read(len(sources) + number, dtype)
    return out.reshape(shape)
