"""Transforms of a batch of skies, by our compiled kernel or by ducc0, whichever is quicker.

Maps are (sky, comp, pixel) in RING ordering, and coefficients (sky, comp, ell, m). `spin` is that
of a field with two components. `single` allows single precision inside the compiled kernel. The
results are arrays of doubles either way.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dasksparse.kernels.transforms import fields, healpix, lanes, sht, tiles
from dasksparse.kernels.transforms.lanes import Blocks
from dasksparse.kernels.transforms.quadrature import Stopping
from dasksparse.kernels.transforms.sht import Geometry

# The kernel has no test for convergence, which would end a longer iteration early.
_MOST_ITERATIONS = 10
# Outside these sums of squares, in double and in single precision, a sky is searched for blanks and
# rescaled. UNSEEN is above both.
_SAFE_SQUARES = {False: (1e-200, 1e55), True: (1e-18, 1e36)}
_SAFE_VALUES = 1e-8, 1e14
# A mean of this many standard deviations is taken out of a map before it is rounded to single.
_LARGE_MEAN = 2
_SAMPLED_PIXELS = 199


def length(single: bool) -> int:
    """Return the skies that fill the widest vector registers. It is the same on every processor."""
    return 16 if single else 8


def gains(geometry: Geometry, skies: int, single: bool, iterations: int = 0) -> bool:
    """Return whether the compiled kernel is quicker than ducc0 for so many skies, with its set-up.

    The limits are from `benchmarks/choice.py`. They depend on the shape alone, so that a
    job has the same digits on any number of cores.
    """
    largest_nside, largest_lmax = (512, 1024) if single else (256, 767)
    fewest = 8 if geometry.nside <= 128 else length(single)
    if geometry.nside <= 32 and iterations:
        fewest = 4
    fits = geometry.nside <= largest_nside and geometry.spin <= geometry.lmax <= largest_lmax
    return fits and skies >= fewest and iterations <= _MOST_ITERATIONS


def workspace_bytes(geometry: Geometry, iterations: int = 0) -> int:
    """Return the most that a thread of the compiled kernel holds, besides its input and output."""
    size = geometry.lmax + 1
    coefficients, lines = (3 if iterations else 1) * size * (size + 1) // 2, 64 * size
    return 128 * (geometry.components * (coefficients + lines) + 10 * geometry.nside + 8 * size)


def synthesize(
    alm: np.ndarray,
    nside: int,
    *,
    spin: int = 2,
    single: bool = False,
    threads: int = 1,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Return the maps of the coefficients. `out` may hold floats, and have any strides."""
    geometry = Geometry(nside, alm.shape[-1] - 1, sht.spin_of(alm.shape[1], spin))
    return synthesize_blocks([alm], geometry, single, threads, None if out is None else [out])[0]


def analyze(
    maps: np.ndarray,
    nside: int,
    lmax: int,
    *,
    iterations: int = 0,
    spin: int = 2,
    single: bool = False,
    threads: int = 1,
) -> np.ndarray:
    """Return the coefficients of `healpy.map2alm`. Without iterations they are (4π/npix)·Sᵀ·map."""
    geometry = Geometry(nside, lmax, sht.spin_of(maps.shape[1], spin))
    return analyze_blocks([maps], geometry, single, threads, iterations)[0]


def synthesize_blocks(
    alm: Blocks, geometry: Geometry, single: bool, threads: int, out: Blocks | None = None
) -> Blocks:
    """As `synthesize`, for one batch that lies in several blocks."""
    if not gains(geometry, sum(map(len, alm)), single):
        made = [synthesize_each(block, geometry, threads) for block in alm]
        for target, block in zip(out or (), made, strict=False):
            target[...] = block
        return out or made
    maps = out or [np.empty((*block.shape[:2], 12 * geometry.nside**2)) for block in alm]

    def transform(blocks: Blocks) -> np.ndarray:
        return lanes.synthesize(blocks, maps, geometry, single, threads)

    monopoles = np.concatenate([block[:, 0, 0, 0].real for block in alm])
    if not _are_safe(transform(alm), single) or not np.isfinite(monopoles).all():
        _redo_rescaled(transform, [tiles.finite(np.tril(block)) for block in alm], maps)
    return maps


def analyze_blocks(
    maps: Blocks,
    geometry: Geometry,
    single: bool,
    threads: int,
    iterations: int,
    fill: bool = False,
) -> Blocks:
    """As `analyze`, for one batch that lies in several blocks. With `fill`, blanks count as 0."""
    if not gains(geometry, sum(map(len, maps)), single, iterations):
        return [_analyze_each(block, geometry, iterations, threads, fill) for block in maps]
    maps = [_filled(block) for block in maps] if fill else maps
    size = geometry.lmax + 1
    alm = [np.empty((*block.shape[:2], size, size), np.complex128) for block in maps]

    def transform(blocks: Blocks) -> np.ndarray:
        means = np.concatenate([_large_means(block, single) for block in blocks])
        squares = lanes.analyze(blocks, means, alm, geometry, iterations, single, threads)
        if means.any():
            for sky, mean in zip((sky for block in alm for sky in block), means, strict=True):
                sky += mean * _analysis_of_ones(geometry, iterations)
        return squares

    if not _are_safe(transform(maps), single):
        for sky in (sky for block in maps if healpix.count_blanks(block) for sky in block):
            fields.refuse_blanks(healpix.count_blank_places(sky), sky.shape[-1])
        _redo_rescaled(transform, maps, alm)
    return alm


def synthesize_each(alm: np.ndarray, geometry: Geometry, threads: int) -> np.ndarray:
    """As `synthesize`, by ducc0."""
    nside, lmax, spin = geometry
    if lmax <= sht.RESAMPLE_SYNTHESIS:
        rings = healpix.rings(nside).paired()
        return tiles.finite(sht.squares_to_pixels(alm, rings, threads, spin))
    return _stacked([fields.synthesize([[sky]], nside, threads, spin) for sky in alm])


def _analyze_each(
    maps: np.ndarray, geometry: Geometry, iterations: int, threads: int, fill: bool
) -> np.ndarray:
    (nside, lmax, spin), stopping = geometry, Stopping(iterations)
    each = (
        fields.analyze([sky], nside, lmax, stopping, threads, fill=fill, spin=spin) for sky in maps
    )
    return _stacked([alm for alm, _ in each])


def _stacked(skies: list[np.ndarray]) -> np.ndarray:
    return np.stack(skies) if len(skies) > 1 else skies[0][None]


def _filled(maps: np.ndarray) -> np.ndarray:
    return np.where(healpix.is_blank(maps), 0, maps) if healpix.count_blanks(maps) else maps


def _are_safe(squares: np.ndarray, single: bool) -> bool:
    low, high = _SAFE_SQUARES[single]
    return bool(((low < squares) & (squares < high)).all())


def _redo_rescaled(transform: Callable[[Blocks], object], given: Blocks, made: Blocks) -> None:
    """Transform again if a sky is very large or small, in a power of two near its largest value."""
    units = []
    for block in given:
        largest = np.abs(block).max(tuple(range(1, block.ndim))).astype(np.float64)
        is_safe = (_SAFE_VALUES[0] < largest) & (largest < _SAFE_VALUES[1])
        units.append(np.where(is_safe, 1, np.ldexp(1.0, np.frexp(largest)[1])))
    if all((each == 1).all() for each in units):  # Some skies are zero, or constant.
        return
    transform([(block.T / unit).T for block, unit in zip(given, units, strict=True)])
    for block, unit in zip(made, units, strict=True):
        np.multiply(block.T, unit, out=block.T)


def _large_means(maps: np.ndarray, single: bool) -> np.ndarray:
    """Return about the mean of each scalar map where it would cost digits, and elsewhere 0."""
    if not single or maps.shape[1] > 1:
        return np.zeros(len(maps))
    sample = maps[:, 0, :: maps.shape[-1] // _SAMPLED_PIXELS + 1].astype(np.float64)
    with np.errstate(all="ignore"):  # Blanks are refused later.
        means = sample.mean(1)
        return np.where(abs(means) > _LARGE_MEAN * sample.std(1), means, 0)


@lru_cache(maxsize=2)
def _analysis_of_ones(geometry: Geometry, iterations: int) -> np.ndarray:
    return _analyze_each(np.ones((1, 1, 12 * geometry.nside**2)), geometry, iterations, 1, False)[0]
