"""The steps of a transform in blocks. Producers give lists of pieces; consumers take one of each.

    map chunks ─ bands ─▶ (ring, m) pieces ─ orders ─▶ (m, ell) pieces ─▶ tiles     analysis
    tiles ─ orders ─▶ (ring, m) pieces ─▶ map chunks                                synthesis
    map chunks ─▶ (position, value) pieces ─▶ map chunks                            reordering

Blocks hold one field: their leading axes have length 1, but for the 2 of a spin-2 field.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dasksparse.kernels import fields, healpix, quadrature, sht
from dasksparse.kernels.quadrature import Stopping
from dasksparse.kernels.sht import Orders


class Parcel(Protocol):
    def read(self, index: int, dtype: Any) -> np.ndarray: ...


class Geometry(NamedTuple):
    nside: int
    lmax: int
    components: int

    def reach(self, band: slice) -> int:
        """The highest order that matters on these rings: Y_ℓm dies off fast past m = ℓ sin θ."""
        sine = np.sin(healpix.rings(self.nside).theta[band]).max()
        return min(self.lmax, int(self.lmax * (sine + 0.02)) + 128)

    def band_of(self, cells: slice) -> slice:
        """The rings that hold these RING pixels."""
        edges = healpix.rings(self.nside).edges
        first, last = np.searchsorted(edges, [cells.start, cells.stop - 1], side="right")
        return slice(int(first) - 1, int(last))


def spans(chunks: Sequence[int]) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate(chunks, initial=0))]


def analyze_band(
    chunks: list[np.ndarray], cells: slice, band: slice, geometry: Geometry
) -> list[np.ndarray]:
    """A band's ring spectra for each block of orders, and last its count of blank pixels."""
    nside, lmax, components = geometry
    pixels = fields.cut(chunks, cells.start, cells.stop).reshape(components, -1)
    rings = healpix.rings(nside).take(band)
    leg, blanks = fields.band_to_leg(pixels, rings, geometry.reach(band), 1)
    return [*(leg[:, :, orders.m] for orders in sht.order_blocks(lmax)), np.array([blanks])]


def refuse_blanks(geometry: Geometry, bands: Sequence[Parcel]) -> None:
    count = sum(int(band.read(-1, np.int64)[0]) for band in bands)
    fields.refuse_blanks(count, geometry.components * 12 * geometry.nside**2)


def analyze_orders(
    bands: Sequence[Parcel],
    orders: Orders,
    geometry: Geometry,
    stopping: Stopping,
    sides: Sequence[int],
) -> list[np.ndarray]:
    """The coefficients of these orders for each row of tiles, and last the iteration's report."""
    nside, lmax, components = geometry
    leg = np.zeros((components, 4 * nside - 1, orders.shape[0]), np.complex128)
    for parcel, band in zip(bands, fields.bands(nside, lmax), strict=True):
        piece = parcel.read(orders.start // sht.ORDERS_PER_BLOCK, np.complex128)
        piece = piece.reshape(components, band.stop - band.start, -1)
        leg[:, band, : piece.shape[2]] = piece
    block = quadrature.first_estimate(leg, nside, orders, 1)
    del leg
    report = quadrature.refine(block, nside, orders, stopping, 1)
    rows = (
        slice(max(r.start - orders.start, 0), max(r.stop - orders.start, 0)) for r in spans(sides)
    )
    return [*(block[:, :, row] for row in rows), report]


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


def synthesize_orders(
    tiles: list[list[np.ndarray]],
    columns: slice,
    orders: Orders,
    geometry: Geometry,
    chunks: Sequence[int],
) -> list[np.ndarray]:
    """The ring spectra of these orders for each chunk of the map. An empty piece means zeros."""
    rows = [fields.cut(row, columns.start, columns.stop) for row in tiles]
    rows = [row.reshape(geometry.components, *row.shape[-2:]) for row in rows]
    if not any(row.any() for row in rows):
        return [np.empty(0)] * len(chunks)
    leg = fields.orders_to_leg(rows, healpix.rings(geometry.nside).theta, orders, 1)
    bands = map(geometry.band_of, spans(chunks))
    return [leg[:, band, : max(geometry.reach(band) + 1 - orders.start, 0)] for band in bands]


def map_chunk(
    blocks: Sequence[Parcel], number: int, cells: slice, geometry: Geometry, lead: tuple
) -> np.ndarray:
    """One chunk of a RING map from the parcels of `synthesize_orders`."""
    band, rings = geometry.band_of(cells), healpix.rings(geometry.nside)
    shape = (geometry.components, band.stop - band.start)
    leg = np.zeros((*shape, geometry.reach(band) + 1), np.complex128)
    for parcel, orders in zip(blocks, sht.order_blocks(geometry.lmax), strict=True):
        piece = parcel.read(number, np.complex128).reshape(*shape, -1)
        leg[:, :, orders.start : orders.start + piece.shape[2]] = piece
    pixels, offset = sht.leg_to_pixels(leg, rings.take(band), 1), rings.edges[band.start]
    return pixels[:, cells.start - offset : cells.stop - offset].reshape(*lead, -1)


def scatter(
    chunk: np.ndarray, cells: slice, nside: int, ordering: str, chunks: Sequence[int]
) -> list[np.ndarray]:
    """For each chunk in the other ordering, the places and then the values that this one gives."""
    target, place = np.divmod(healpix.renumber(nside, ordering, cells.start, cells.stop), chunks[0])
    order = np.argsort(target.astype(np.uint16), kind="stable")  # a radix sort
    edges = np.cumsum(np.bincount(target, minlength=len(chunks)))[:-1]
    places = np.split(place.astype(np.int32).take(order), edges)
    return [*places, *np.split(chunk.reshape(-1).take(order), edges)]


def collect(
    sources: Sequence[Parcel], number: int, shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray:
    """One chunk from the parcels of `scatter`."""
    out = np.empty(shape[-1], dtype)
    for parcel in sources:
        out[parcel.read(number, np.int32)] = parcel.read(len(sources) + number, dtype)
    return out.reshape(shape)
