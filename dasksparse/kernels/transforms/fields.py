"""Transforms of one whole field: RING pixels (comp, pixel) and coefficients (comp, ell, m).

`spin` is that of a field with two components, as in `sht`.
"""

from collections.abc import Iterator, Sequence

import ducc0
import numpy as np

from dasksparse.errors import DasksparseError, Option
from dasksparse.kernels.threads import claim_threads
from dasksparse.kernels.transforms import aliasing, healpix, quadrature, sht
from dasksparse.kernels.transforms.healpix import Rings
from dasksparse.kernels.transforms.quadrature import Stopping
from dasksparse.kernels.transforms.sht import Orders
from dasksparse.kernels.transforms.tiles import finite

_BAND_PIXELS = 2**20
# Up to this many points, summing on each point's own ring beats ducc0's non-uniform FFT.
FEW_POINTS = 256


def _bands(nside: int) -> Iterator[tuple[slice, slice]]:
    """Northern bands of rings, each with its mirror image. The equator counts as northern."""
    height, count = max(32, _BAND_PIXELS // (8 * nside)), 4 * nside - 1
    for top in range(0, 2 * nside, height):
        stop = min(top + height, 2 * nside)
        yield slice(top, stop), slice(max(count - stop, 2 * nside), count - top)


def cut(pieces: Sequence[np.ndarray], start: int, stop: int) -> np.ndarray:
    """np.concatenate(pieces, -1)[..., start:stop], without the rest of the concatenation."""
    parts, offset = [], 0
    for piece in pieces:
        if offset < stop and offset + piece.shape[-1] > start:
            parts.append(piece[..., max(start - offset, 0) : stop - offset])
        offset += piece.shape[-1]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)


def band_to_leg(
    pixels: np.ndarray, rings: Rings, lmax: int, threads: int, out: np.ndarray | None = None
) -> tuple[np.ndarray, int]:
    """The ring spectra of a band with its blank pixels as zeros, and the number of those."""
    leg = sht.pixels_to_leg(pixels, rings, lmax, threads, out)
    # A blank pixel makes every order of its ring huge or NaN, so most bands need no search.
    if np.abs(leg[:, :, :4]).max() < -healpix.UNSEEN / 1e9:
        return leg, 0
    blank = healpix.is_blank(pixels)
    leg = sht.pixels_to_leg(np.where(blank, 0, pixels), rings, lmax, threads, leg)
    return leg, int(blank.sum())


def refuse_blanks(count: int, pixels: int) -> None:
    if count == pixels:
        raise DasksparseError(
            "A map is blank (UNSEEN, NaN or infinite) in every pixel. Mend it or leave it out. "
            f"{healpix.FINDING_BLANKS}"
        )
    if count:
        raise DasksparseError(
            f"The map has {count} blank pixels (UNSEEN, NaN or infinite) among {pixels}. "
            "Fill them with zeros by ",
            Option("blank", "zero"),
            ", or reconstruct the sky behind them with inpaint. For a spectrum, ",
            Option("blank", "mask"),
            f" corrects for them. {healpix.FINDING_BLANKS}",
        )


def _ring_spectra(
    pieces: Sequence[np.ndarray], nside: int, lmax: int, threads: int, fill: bool
) -> np.ndarray:
    """Those of a whole map, in the order of `Rings.paired`."""
    rings, components = healpix.rings(nside), len(pieces[0])
    edges, blanks = rings.edges, 0
    leg = np.empty((components, rings.theta.size, lmax + 1), np.complex128)
    for pair in _bands(nside):
        halves = [cut(pieces, edges[b.start], edges[b.stop]) for b in pair if b.start < b.stop]
        band, top = rings.take(np.r_[pair]).paired(), 2 * pair[0].start
        pixels = np.concatenate(halves, -1, dtype=np.float64)
        blanks += band_to_leg(pixels, band, lmax, threads, leg[:, top : top + band.theta.size])[1]
    if not fill:
        refuse_blanks(blanks, components * edges[-1])
    return leg


def _place(block: np.ndarray, orders: Orders, alm: np.ndarray) -> None:
    alm[:, : orders.start, orders.m] = 0
    alm[:, orders.start :, orders.m] = block.swapaxes(1, 2)


def analyze(
    pieces: Sequence[np.ndarray],
    nside: int,
    lmax: int,
    stopping: Stopping,
    threads: int,
    *,
    fill: bool = False,
    spin: int = 2,
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of a map given as consecutive pieces, and the iteration's report."""
    leg = _ring_spectra(pieces, nside, lmax, threads, fill)
    if aliasing.is_sparse(nside, lmax, spin) and stopping.iterations and not stopping.tol:
        return _analyze_aliased(leg, nside, stopping, threads, spin)

    local, theta = quadrature.is_local(nside, lmax, spin), healpix.rings(nside).paired().theta
    within = stopping if local else Stopping(0)
    # The coefficients of each block replace its ring spectra, which spares touching fresh memory.
    square = (len(leg), lmax + 1, lmax + 1)
    in_place = local or (not stopping.iterations and lmax < leg.shape[1])
    alm, reports = leg[:, : lmax + 1] if in_place else np.empty(square, np.complex128), []
    for orders in sht.order_blocks(lmax, spin):
        block = quadrature.first_estimate(leg[:, :, orders.m], theta, nside, orders, threads)
        reports.append(quadrature.refine(block, nside, orders, within, threads))
        _place(block, orders, alm)
    if local or not stopping.iterations:
        return alm, merge_reports(reports)
    del leg

    def round_trip(step: np.ndarray) -> np.ndarray:
        pixels = synthesize([[step]], nside, threads, spin)
        return analyze([pixels], nside, lmax, Stopping(0), threads, fill=True, spin=spin)[0]

    if stopping.tol and lmax > 2 * nside:
        return alm, quadrature.solve(alm, round_trip, stopping)
    return alm, quadrature.iterate(alm, lambda step: round_trip(step) - step, stopping)


def _analyze_aliased(
    leg: np.ndarray, nside: int, stopping: Stopping, threads: int, spin: int
) -> tuple[np.ndarray, np.ndarray]:
    """As `analyze`, where all blocks of orders iterate together. The result replaces `leg`."""
    theta, lmax = healpix.rings(nside).paired().theta, leg.shape[-1] - 1
    error = aliasing.Error(nside, lmax, len(leg), threads, spin)
    flat, alm = error.empty(), leg[:, : lmax + 1]
    for orders, block in error.blocks(flat):
        block[...] = quadrature.first_estimate(leg[:, :, orders.m], theta, nside, orders, threads)
    report = quadrature.iterate(flat, error, stopping)
    for orders, block in error.blocks(flat):
        _place(block, orders, alm)
    return alm, report


def merge_reports(reports: Sequence[np.ndarray]) -> np.ndarray:
    """The report of `quadrature.iterate` for a field, from those of its parts."""
    return np.concatenate([np.max(reports, 0)[:1], np.sum(reports, 0)[1:]])


def orders_to_leg(
    rows: Sequence[np.ndarray],
    theta: np.ndarray,
    orders: Orders,
    threads: int,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Synthesize these orders on rings. `rows` are their pieces (comp, ell, m), up to ℓ = lmax.

    Trailing degrees that are all zero cost nothing, so a sparse field is quicker.
    """
    if out is None:
        out = np.empty((len(rows[0]), theta.size, orders.shape[0]), np.complex128)
    rows, lmax = list(rows), orders.lmax
    first = lmax + 1 - sum(row.shape[1] for row in rows)
    while rows and not rows[-1][:, -1].any() and not rows[-1].any():
        lmax -= rows.pop().shape[1]
    if rows and not rows[-1][:, -1].any():
        lmax -= int(np.argmax(np.flip(rows[-1].any(axis=(0, 2)))))
    if lmax < max(orders.start, sht.spin_of(len(out), orders.spin)):
        out[...] = 0
        return out
    used = orders._replace(stop=min(orders.stop, lmax + 1), lmax=lmax)
    count = used.shape[0]
    block = np.empty((len(out), *used.shape), np.complex128)
    for row in rows:
        low, high = max(first, used.start), min(first + row.shape[1], lmax + 1)
        if low < high:
            part = row[:, low - first : high - first, :count]
            block[:, :, low - used.start : high - used.start] = part.swapaxes(1, 2)
        first += row.shape[1]
    sht.block_to_leg(block, theta, used, threads, out[:, :, :count])
    out[:, :, count:] = 0
    return finite(out)


def to_leg(
    tiles: Sequence[Sequence[np.ndarray]], theta: np.ndarray, threads: int, spin: int
) -> np.ndarray:
    """The ring spectra of coefficients given as rows of tiles."""
    lmax = sum(row[0].shape[1] for row in tiles) - 1
    leg = np.empty((len(tiles[0][0]), theta.size, lmax + 1), np.complex128)
    tops = np.cumsum([row[0].shape[1] for row in tiles])
    for orders in sht.order_blocks(lmax, spin):
        below = [row for row, top in zip(tiles, tops, strict=True) if top > orders.start]
        rows = [cut(row, orders.start, orders.stop) for row in below]
        orders_to_leg(rows, theta, orders, threads, leg[:, :, orders.m])
    return leg


def synthesize(
    tiles: Sequence[Sequence[np.ndarray]], nside: int, threads: int, spin: int = 2
) -> np.ndarray:
    """The RING map of coefficients given as rows of tiles."""
    rings = healpix.rings(nside).paired()
    return sht.leg_to_pixels(to_leg(tiles, rings.theta, threads, spin), rings, threads)


def cells_of(leg: np.ndarray, nside: int, cells: slice) -> np.ndarray:
    """A run of RING pixels, from the spectra of the rings that hold it."""
    rings = healpix.rings(nside)
    band = rings.holding(cells)
    pixels, offset = sht.leg_to_pixels(leg, rings.take(band), 1), rings.edges[band.start]
    return pixels[:, cells.start - offset : cells.stop - offset]


def _columns(size: int) -> Iterator[tuple[int, slice]]:
    """Each order m with its place in healpy's packed layout."""
    for m in range(size):
        start = m * size - m * (m - 1) // 2
        yield m, slice(start, start + size - m)


def pack(alm: np.ndarray) -> np.ndarray:
    """(…, ell, m) to healpy's layout."""
    size = alm.shape[-1]
    packed = np.empty((*alm.shape[:-2], size * (size + 1) // 2), np.complex128)
    for m, place in _columns(size):
        packed[..., place] = alm[..., m:, m]
    return packed


def unpack(packed: np.ndarray, lmax: int) -> np.ndarray:
    """healpy's layout, with any mmax, to (…, ell, m)."""
    alm = np.zeros((*packed.shape[:-1], lmax + 1, lmax + 1), np.complex128)
    for m, place in _columns(lmax + 1):
        if place.start < packed.shape[-1]:
            alm[..., m:, m] = packed[..., place]
    return alm


def rotate(alm: np.ndarray, angles: tuple[float, float, float], threads: int) -> np.ndarray:
    """Rotate (…, ell, m) by the Euler angles ψ, θ, φ."""
    lmax, packed = alm.shape[-1] - 1, pack(alm)
    for field in packed.reshape(-1, packed.shape[-1]):
        ducc0.sht.rotate_alm(field, lmax, *angles, claim_threads(threads), out=field)
    return unpack(finite(packed), lmax)


def evaluate(
    alm: np.ndarray, theta: np.ndarray, phi: np.ndarray, threads: int, spin: int = 2
) -> np.ndarray:
    """The values (comp, point) of coefficients (comp, ell, m)."""
    lmax, spin = alm.shape[-1] - 1, sht.spin_of(len(alm), spin)
    if theta.size <= FEW_POINTS or lmax < 2:
        m = np.arange(lmax + 1)
        phases = np.exp(1j * m * phi[:, None]) * np.where(m == 0, 1, 2)
        return np.sum((to_leg([[alm]], theta, threads, spin) * phases).real, -1)
    return ducc0.sht.synthesis_general(
        alm=finite(pack(alm)),
        spin=spin,
        lmax=lmax,
        loc=np.stack([theta, phi % (2 * np.pi)], axis=1),
        epsilon=1e-12,
        nthreads=claim_threads(threads),
    )
