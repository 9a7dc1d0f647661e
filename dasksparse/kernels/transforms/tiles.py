"""Work on one tile of coefficients, an array (…, ell, m) with its degrees and orders."""

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.kernels.compiled import library

LEAVING_OUT = "To leave coefficients out, make them zero, as alm.where(condition, 0) does."


def zeros(shape: tuple[int, ...]) -> np.ndarray:
    """A tile of zeros that takes no memory."""
    return np.broadcast_to(np.complex128(0), shape)


def is_void(tile: np.ndarray, ell: np.ndarray, m: np.ndarray) -> bool:
    """Whether the tile is above the diagonal, or is one of `zeros`."""
    return m[0] > ell[-1] or (not any(tile.strides) and tile.flat[0] == 0)


def finite(values: np.ndarray) -> np.ndarray:
    """Return coefficients, or what a transform made of them, unless some are not finite."""
    with np.errstate(invalid="ignore", over="ignore"):
        if np.isfinite(values.sum()) or np.isfinite(values).all():
            return values
    raise DasksparseError(f"Some coefficients are NaN or infinite. {LEAVING_OUT}")


def clean(tile: np.ndarray, ell: np.ndarray, m: np.ndarray) -> np.ndarray:
    """A new complex128 tile that is zero where m > ℓ."""
    tile = np.array(tile, dtype=np.complex128, order="C")
    if m[-1] > ell[0]:
        np.copyto(tile, 0, where=m > ell[:, None])
    return tile


def _parts(tile: np.ndarray, ell: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Real and imaginary parts in turn, zero where m > ℓ. Only an unusual tile is copied."""
    usual = tile.dtype == np.complex128 and tile.strides[-1] == tile.itemsize
    if usual and m[-1] > ell[0]:
        start = np.searchsorted(m, ell[0])
        usual = not np.any(tile[..., start:].astype(bool) & (m[start:] > ell[:, None]))
    return (tile if usual else clean(tile, ell, m)).view(np.float64)


def power(tile: np.ndarray, ell: np.ndarray, m: np.ndarray) -> np.ndarray:
    """The tile's share of A_ℓ² = |a_ℓ0|² + 2 Σ_{m>0} |a_ℓm|²."""
    return overlap(tile, tile, ell, m)


def overlap(first: np.ndarray, second: np.ndarray, ell: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Two tiles' share of Σ_{m=−ℓ…ℓ} a_ℓm b*_ℓm."""
    if is_void(first, ell, m) or is_void(second, ell, m):
        return np.zeros(np.broadcast_shapes(first.shape, second.shape)[:-1])
    first, second = np.broadcast_arrays(*map(_with_adjacent_orders, (first, second)))
    rows = [library.addresses(each, each.ndim - 1) for each in (first, second)]
    total = np.empty(first.shape[:-1])
    lengths = np.zeros(total.shape, np.int64) + 2 * np.clip(ell + 1 - m[0], 0, first.shape[-1])
    inputs = (each.ctypes.data for each in (*rows, lengths))
    library.load().row_products(*inputs, total.size, total.ctypes.data)
    with np.errstate(invalid="ignore", over="ignore"):
        total *= 2
        if m[0] == 0:
            total -= (first[..., 0] * second[..., 0].conj()).real
    return total


def _with_adjacent_orders(tile: np.ndarray) -> np.ndarray:
    is_ready = tile.dtype == np.complex128 and tile.strides[-1] == 16 and tile.flags.aligned
    return tile if is_ready else np.array(tile, np.complex128, order="C")


def scale(tile: np.ndarray, factor: np.ndarray, ell: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Multiply each degree by its factor."""
    shape = np.broadcast_shapes(tile.shape, (*factor.shape, 1))
    if is_void(tile, ell, m) or not factor.any():
        return zeros(shape)
    scaled = np.multiply(_parts(tile, ell, m), factor[..., None], order="C").view(np.complex128)
    scaled[np.broadcast_to(factor == 0, shape[:-1])] = 0  # −0.0 would compress worse.
    return scaled


def soft_threshold(values: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """Move real or complex values towards zero by `threshold`, and stop there."""
    size = np.abs(values)
    excess = size - threshold
    return values * np.divide(excess, size, out=np.zeros(excess.shape), where=excess > 0)


def shrink_l1(
    tile: np.ndarray, threshold: np.ndarray, ell: np.ndarray, m: np.ndarray, *, real: bool
) -> np.ndarray:
    """The minimiser of ½‖a − tile‖² + Σ threshold_ℓ |a_ℓm|, in the complex or the real basis.

    The real basis has the coefficients a_ℓ0, √2 Re a_ℓm and √2 Im a_ℓm.
    """
    threshold = threshold[..., None]
    if is_void(tile, ell, m):
        return zeros(np.broadcast_shapes(tile.shape, threshold.shape))
    tile = clean(tile, ell, m)
    if not real:
        return soft_threshold(tile, threshold)
    threshold = threshold * np.where(m == 0, 1, np.sqrt(0.5))
    return soft_threshold(tile.real, threshold) + 1j * soft_threshold(tile.imag, threshold)


def compare(
    observed: np.ndarray, shrunk: np.ndarray, ell: np.ndarray, m: np.ndarray, *, real: bool
) -> np.ndarray:
    """For each degree: ‖a^r‖², ‖a^o − a^r‖², ⟨a^o − a^r, a^r⟩ and the count of a^r ≠ 0."""
    if is_void(observed, ell, m):
        return np.zeros((*shrunk.shape[:-1], 4))
    residual = clean(observed, ell, m) - shrunk
    copies = np.where(m == 0, 1, 2)
    overlap = (residual * shrunk.conj()).real * copies
    count = 1 * (shrunk.real != 0) + (shrunk.imag != 0) if real else copies * (shrunk != 0)
    sums = power(shrunk, ell, m), power(residual, ell, m), overlap.sum(-1), count.sum(-1)
    return np.stack(sums, axis=-1)
