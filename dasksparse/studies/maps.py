"""The coefficients of an ensemble of maps.

The quadrature leaks a part of the monopole into higher degrees, in the same pattern for every map.
Over an ensemble that adds up to a preferred axis. The pattern is the analysis of a constant map.
"""

from typing import Any

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError, Option
from dasksparse.graph.arguments import alm_blocks, map_blocks
from dasksparse.graph.blocks import apply, ones, positions
from dasksparse.graph.chunking import corner
from dasksparse.kernels.transforms import healpix
from dasksparse.model import Grid, Labels
from dasksparse.ops import spin
from dasksparse.ops.analysis import analyze

# The leak is taken out where a_00 is this many times the norm of the other degrees up to _LOW.
# Below that no study can see it, and the coefficients stay those of `analyze`.
_DOMINANT = 10
_LOW = 64


def coefficients(maps: xr.DataArray, lmax: Any) -> xr.DataArray:
    """As `analyze`, less the leak of a large monopole."""
    pixels, grid, labels = map_blocks(maps)
    spin.check_stokes(labels, ["run analyze first, with ", Option("scalar", True)])
    seen = apply(_all_seen, pixels, core=["cells"], dtype=pixels.dtype)
    tiles, labels = alm_blocks(analyze(labels.map(seen.data, grid), lmax))
    constant = Labels().map(ones(grid.npix).data, Grid(grid.nside, "RING"))
    pattern = alm_blocks(analyze(constant, tiles.sizes["ell"] - 1))[0]
    low = {"ell": _LOW + 1, "m": _LOW + 1}
    level = apply(_level, corner(tiles, low), corner(pattern, low))
    inputs = (tiles, pattern, level, *positions(tiles))
    return labels.alm(apply(_less_leak, *inputs, core=["ell", "m"], dtype=np.complex128).data)


def _all_seen(pixels: np.ndarray) -> np.ndarray:
    if healpix.count_blanks(pixels):
        raise DasksparseError(
            "The ensemble has blank pixels (UNSEEN, NaN or infinite), and a study needs whole "
            "skies. Give it the coefficients that inpaint reconstructs, or run analyze first, "
            "with ",
            Option("blank", "zero"),
            f". {healpix.FINDING_BLANKS}",
        )
    return pixels


def _level(alm: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """The mean of each map where it is dominant, and otherwise zero."""
    monopole, rest = alm[..., 0, 0].real, np.linalg.norm(alm[..., 1:, :], axis=(-2, -1))
    return np.where(abs(monopole) > _DOMINANT * rest, monopole / pattern[0, 0].real, 0)


def _less_leak(
    tile: np.ndarray, pattern: np.ndarray, level: np.ndarray, ell: np.ndarray, m: np.ndarray
) -> np.ndarray:
    if not level.any() or m[0] > ell[-1]:
        return tile
    exact = np.sqrt(4 * np.pi) * np.outer(ell == 0, m == 0)
    return tile - level[..., None, None] * (pattern - exact)
