"""Blank pixels, however a file or an array marks them, become NaN."""

import dask.array as da
import numpy as np

from dasksparse.kernels.transforms.healpix import UNSEEN


def blank_pixels(values: np.ndarray, bad: float | None = None) -> np.ndarray | None:
    """Return where float pixels are UNSEEN, infinite or `bad`, or None if none is.

    UNSEEN drifts when maps are averaged, so it is matched to 10⁻⁵ as in healpy, and to 10⁻⁴ in
    single precision. A wider match would catch real values in large units.
    """
    if not values.size:
        return None
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    drift = 1e-4 if values.itemsize == 4 else 1e-5
    if bad is None and low > UNSEEN * (1 - drift) and high < np.inf:
        return None
    blank = (values >= UNSEEN * (1 + drift)) & (values <= UNSEEN * (1 - drift)) | np.isinf(values)
    if bad is not None:
        with np.errstate(over="ignore"):
            blank |= (values == values.dtype.type(bad)) | (values == np.float32(bad))
    return blank if blank.any() else None


def as_pixels(values: np.ndarray, bad: float | None = None) -> np.ndarray:
    """Native float32 or float64 with NaN for blanks. A copy only if something changes."""
    plain = np.asarray(np.ma.getdata(values), dtype=_pixel_type(values.dtype))
    for blank in (blank_pixels(plain, bad), np.ma.getmask(values)):
        if blank is not None and blank.any():
            plain = np.where(blank, np.nan, plain)
    return plain


def as_lazy_pixels(data: da.Array, bad: float | None = None) -> da.Array:
    """`as_pixels`, block by block."""
    meta = np.empty((0,) * data.ndim, _pixel_type(data.dtype))
    return data.map_blocks(as_pixels, bad, meta=meta, dtype=meta.dtype)


def _pixel_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float32 if (dtype.kind, dtype.itemsize) == ("f", 4) else np.float64)
