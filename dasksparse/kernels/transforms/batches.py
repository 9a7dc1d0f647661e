"""Transforms of many small skies at once, in single precision.

The skies lie along the last axis: RING pixels (pixel, sky) and coefficients (index, sky), with
a_ℓm at index ℓ(ℓ + 1)/2 + m. The sum over ℓ is then a matrix product with a table of Y_ℓm(θ, 0),
and one FFT serves a ring of every sky. That is several times quicker than a transform for each,
but the table grows as nside³, so larger skies go through `fields` one by one.

A ring and its mirror image share the table: the terms with even ℓ − m are the same on both, and
those with odd ℓ − m change sign. So ring spectra are (m, parity, northern ring, sky).
"""

import threading
from functools import lru_cache
from typing import NamedTuple

import ducc0
import numpy as np

from dasksparse.kernels.transforms import fields, healpix
from dasksparse.kernels.transforms.quadrature import Stopping

_MAX_TABLE_BYTES = 300_000_000
_ORDERS_AT_ONCE = 16
_RINGS_AT_ONCE = 8
# Near the poles the high orders are smaller than this, which single precision cannot see.
_NEGLIGIBLE = 1e-9

_table_lock = threading.Lock()


class _Orders(NamedTuple):
    """The table for some orders, on the rings where they matter."""

    m: slice
    rings: slice
    harmonics: np.ndarray  # (m, parity, degree, ring)
    places: np.ndarray  # (m, parity, degree): each index or, past lmax, one beyond the last


class _Band(NamedTuple):
    """Northern rings of one length, and the pixels of those and of their mirror images."""

    rings: slice
    length: int
    north: slice
    south: slice
    phases: np.ndarray  # e^{imφ₀} as (m, 1, ring, 1), for the orders that matter here


def _coefficient_count(lmax: int) -> int:
    return (lmax + 1) * (lmax + 2) // 2


def table_bytes(nside: int, lmax: int) -> int:
    """The memory that a process keeps for these transforms. It is 0 if they use no table."""
    size = 4 * 2 * nside * _coefficient_count(lmax)
    return size if size <= _MAX_TABLE_BYTES else 0


def from_squares(alm: np.ndarray) -> np.ndarray:
    """(sky, ell, m) as (index, sky)."""
    return alm[(slice(None), *np.tril_indices(alm.shape[-1]))].T


def power(alm: np.ndarray, lmax: int) -> np.ndarray:
    """A_ℓ² as (ell, sky), in double precision."""
    ell = np.arange(lmax + 1)
    starts = ell * (ell + 1) // 2
    squares = alm.real**2 + alm.imag**2
    return 2 * np.add.reduceat(squares, starts, dtype=np.float64) - squares[starts]


def synthesize(alm: np.ndarray, nside: int, lmax: int) -> np.ndarray:
    """The maps of the coefficients."""
    maps = np.empty((12 * nside**2, alm.shape[1]), np.float32)
    if not table_bytes(nside, lmax):
        square = np.zeros((1, lmax + 1, lmax + 1), np.complex128)
        for sky in range(alm.shape[1]):
            square[0][np.tril_indices(lmax + 1)] = alm[:, sky]
            maps[:, sky] = fields.synthesize([[square]], nside, 1)[0]
        return maps
    table, bands = _plan(nside, lmax)
    alm = np.ascontiguousarray(alm, np.complex64).view(np.float32)
    spectra = np.empty((lmax + 1, 2, 2 * nside, alm.shape[1]), np.float32)
    for orders in table:
        terms = alm.take(orders.places, 0, mode="clip")
        np.matmul(orders.harmonics.mT, terms, out=spectra[orders.m, :, orders.rings])
    for band in bands:
        _write_band(spectra.view(np.complex64), band, maps)
    return maps


def analyze(maps: np.ndarray, nside: int, lmax: int) -> np.ndarray:
    """(4π/npix) Σ_p f_p Y*_ℓm(x_p), which is `healpy.map2alm` without iteration."""
    count, skies = _coefficient_count(lmax), maps.shape[1]
    if not table_bytes(nside, lmax):
        each = (fields.analyze([sky[None]], nside, lmax, Stopping(0), 1)[0] for sky in maps.T)
        return np.concatenate([from_squares(alm).astype(np.complex64) for alm in each], 1)
    table, bands = _plan(nside, lmax)
    spectra = np.empty((lmax + 1, 2, 2 * nside, skies), np.complex64)
    for band in bands:
        _read_band(maps, band, spectra)
    alm = np.empty((count + 1, 2 * skies), np.float32)
    for orders in table:
        alm[orders.places] = orders.harmonics @ spectra.view(np.float32)[orders.m, :, orders.rings]
    alm[:count] *= np.float32(np.pi / (3 * nside**2))
    return alm[:count].view(np.complex64)


def _rings_of(maps: np.ndarray, band: _Band) -> tuple[np.ndarray, np.ndarray]:
    """Views (pixel, ring, sky) of the band and of its mirror image."""
    north, south = (
        maps[cells].reshape(-1, band.length, maps.shape[1]).swapaxes(0, 1)
        for cells in (band.north, band.south)
    )
    return north, south[:, ::-1]


def _write_band(spectra: np.ndarray, band: _Band, maps: np.ndarray) -> None:
    folded = _folded(spectra[: len(band.phases), :, band.rings] * band.phases, band.length)
    parts = ducc0.fft.c2r(folded, (0,), band.length, forward=False, allow_overwriting_input=True)
    north, south = _rings_of(maps, band)
    np.subtract(parts[:, 0], parts[:, 1], out=south)
    np.add(parts[:, 0], parts[:, 1], out=north)


def _read_band(maps: np.ndarray, band: _Band, spectra: np.ndarray) -> None:
    north, south = _rings_of(maps, band)
    parts = np.empty((band.length, 2, *north.shape[1:]), np.float32)
    np.add(north, south, out=parts[:, 0])
    np.subtract(north, south, out=parts[:, 1])
    if band.north == band.south:  # The equator is its own mirror image.
        parts /= 2
    unfolded = _unfolded(ducc0.fft.r2c(parts, (0,)), len(band.phases))
    np.multiply(unfolded, band.phases.conj(), out=spectra[: len(unfolded), :, band.rings])


def _folded(orders: np.ndarray, length: int) -> np.ndarray:
    """The frequencies 0…length/2 of a ring, on which order m looks like ±m modulo its length."""
    half = length // 2
    if len(orders) == half + 1:
        orders[half] *= 2
        return orders
    folded = np.zeros((half + 1, *orders.shape[1:]), orders.dtype)
    for start in range(0, len(orders), length):
        rising = orders[start : start + half + 1]
        falling = orders[start + half : start + length + 1]
        folded[: len(rising)] += rising
        folded[::-1][: len(falling)] += falling.conj()
    return folded


def _unfolded(frequencies: np.ndarray, count: int) -> np.ndarray:
    """The first `count` orders of a ring, from its frequencies."""
    if count <= len(frequencies):
        return frequencies[:count]
    period = np.concatenate([frequencies, frequencies[-2:0:-1].conj()])
    return period.take(np.arange(count), 0, mode="wrap")


def _plan(nside: int, lmax: int) -> tuple[list[_Orders], list[_Band]]:
    with _table_lock:  # Or each thread would make its own.
        return _cached_plan(nside, lmax)


@lru_cache(maxsize=4)
def _cached_plan(nside: int, lmax: int) -> tuple[list[_Orders], list[_Band]]:
    rings = healpix.rings(nside)
    belt = [*range(nside - 1, 2 * nside - 1, _RINGS_AT_ONCE), 2 * nside - 1, 2 * nside]
    tops = np.array([*range(nside - 1), *belt])
    table = [
        _orders(np.arange(lmax + 1)[start : start + _ORDERS_AT_ONCE], lmax, rings.theta, tops)
        for start in range(0, lmax + 1, _ORDERS_AT_ONCE)
    ]
    bands = []
    for top, stop in zip(tops[:-1].tolist(), tops[1:].tolist(), strict=True):
        m = np.arange(max(orders.m.stop for orders in table if orders.rings.start <= top))
        phases = np.exp(1j * np.outer(m, rings.phi0[top:stop])).astype(np.complex64)
        first, end, npix = rings.edges[[top, stop, -1]].tolist()
        cells = slice(first, end), slice(npix - end, npix - first)
        bands.append(
            _Band(slice(top, stop), int(rings.nphi[top]), *cells, phases[:, None, :, None])
        )
    return table, bands


def _orders(m: np.ndarray, lmax: int, theta: np.ndarray, tops: np.ndarray) -> _Orders:
    """The table for these orders. It starts at one of `tops`, the first rings of the bands."""
    steps = np.arange(2 * ((lmax - m[0]) // 2 + 1))
    ell = m[:, None] + steps
    harmonics = _harmonics(m, steps.size, theta[: tops[-1]])
    harmonics[(np.abs(harmonics) < _NEGLIGIBLE) | (ell > lmax)[..., None]] = 0
    first = int(tops[tops <= np.argmax(harmonics.any((0, 1)))][-1])
    index = np.where(ell > lmax, _coefficient_count(lmax), ell * (ell + 1) // 2 + m[:, None])

    def by_parity(values: np.ndarray) -> np.ndarray:
        return np.stack([values[:, 0::2], values[:, 1::2]], 1)

    table = by_parity(harmonics[..., first:].astype(np.float32))
    return _Orders(slice(m[0], m[-1] + 1), slice(first, None), table, by_parity(index))


def _harmonics(m: np.ndarray, count: int, theta: np.ndarray) -> np.ndarray:
    """Y_ℓm(θ, 0) for `count` degrees from ℓ = m up, as (m, degree, ring), by recurrence in ℓ."""
    k = np.arange(1, m[-1] + 1)
    start = np.cumprod(np.append((4 * np.pi) ** -0.5, -np.sqrt(1 + 0.5 / k)))[m]
    m, cosine = m[:, None], np.cos(theta)
    values = np.zeros((len(m), count + 1, theta.size))  # The first row is ℓ = m − 1.
    values[:, 1] = start[:, None] * np.sin(theta) ** m
    before = np.zeros(m.shape)
    for step in range(1, count):
        ratio = np.sqrt(((m + step) ** 2 - m**2) / (4 * (m + step) ** 2 - 1))
        values[:, step + 1] = (cosine * values[:, step] - before * values[:, step - 1]) / ratio
        before = ratio
    return values[:, 1:]
