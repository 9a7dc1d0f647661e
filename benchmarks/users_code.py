"""A user's own NumPy code, which both sides of a benchmark run."""

import numpy as np

BAND_WIDTH = 16

BANDS = 16


def in_bands(maps: np.ndarray) -> np.ndarray:
    """Split RING maps into bands of latitude with equal areas."""
    return maps.reshape(*maps.shape[:-1], BANDS, -1)


def band_variances(maps: np.ndarray) -> np.ndarray:
    return in_bands(maps).var(-1)


def summary(cl: np.ndarray, vectors: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return numbers to compare from all the results, in units of the sky's spread."""
    variance = cl @ np.arange(1, 2 * cl.size, 2) / (4 * np.pi)
    squares = np.r_[vectors.mean(0), vectors.std(0), in_bands(std**2).mean(-1)]
    return np.r_[squares / variance, in_bands(mean).mean(-1) / np.sqrt(variance)]


def bandpower_summary(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the logarithms of the mean and the scatter of TT, or of TT, EE and BB, by band."""
    std = np.sqrt(np.diag(covariance.reshape(mean.size, -1))).reshape(mean.shape)
    return np.log(np.abs([mean, std])[:, [0] if len(mean) == 1 else [0, 3, 5]])
