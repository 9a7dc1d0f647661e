"""Maps and coefficients, seen through a beam."""

import numpy as np
import xarray as xr

from dasksparse.aliases import Beam
from dasksparse.graph.arguments import alm_blocks, map_blocks
from dasksparse.graph.blocks import PART, apply, scale_degrees
from dasksparse.kernels.transforms import healpix
from dasksparse.model import Labels
from dasksparse.ops import doubts, masks, matching, pairs, parameters, windows
from dasksparse.ops.analysis import as_coefficients, is_map
from dasksparse.ops.synthesis import synthesize


def smooth(
    obj: xr.DataArray,
    beam: Beam,
    *,
    deconvolve: bool = False,
    mask: xr.DataArray | None = None,
    lmax: int | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    blank: str = "refuse",
    scalar: bool = False,
    spin: int | None = None,
) -> xr.DataArray:
    """Multiply each degree by b_ℓ, as `healpy.smoothalm` and `healpy.smoothing` do.

    Parameters
    ----------
    obj : DataArray
        A map or coefficients.
    beam : function of ℓ, array from ℓ = 0, DataArray, or a list of those
        b_ℓ. A list is the product. A DataArray may give each field its own, along `field`:
        T, E and B for a map of I, Q and U.
    deconvolve : bool
        Divide by b_ℓ instead. A degree of which the beam leaves less than 1e-15 is refused.
    mask : DataArray, optional
        For a map, as in `analyze`. The pixels that it hides are blank in the result.
    lmax : int, optional
        The last degree to keep. By default 2·nside, or where the coefficients end. The default
        gives a warning if the map and the beam leave more than about 3% of the rms beyond it.
    iterations, tol, blank
        For a map, as in `analyze`. With ``blank="zero"`` the blank pixels are blank again in the
        result, and their zeros pull down the pixels around them.
    scalar : bool
        Treat Q, U, E and B as scalar fields.
    spin : int, optional
        That of a pair of fields, as in `analyze` and `synthesize`.

    Returns
    -------
    DataArray
        Coefficients for coefficients, and for a map a map on the same grid.

    Examples
    --------
    A beam of 10° leaves this share of the power at ℓ = 0, 10 and 20.

    >>> alm = dsp.simulate(np.ones(21), seed=0).isel(realization=0)
    >>> seen = dsp.smooth(alm, dsp.gaussian_beam(600))
    >>> (dsp.power_spectrum(seen) / dsp.power_spectrum(alm)).values[::10].round(2)
    array([1.  , 0.55, 0.1 ])
    """
    parameters.check_map_or_alm(obj)
    alm = as_coefficients(
        obj, lmax, mask=mask, iterations=iterations, tol=tol, blank=blank, scalar=scalar, spin=spin
    )
    smoothed, factor = _through(alm, beam, scalar, deconvolve)
    if not is_map(obj):
        return smoothed
    pair = pairs.in_map(obj, spin, scalar) is not None
    sky = as_map_like(smoothed, obj, scalar=not pair)
    # Deconvolution has to stop somewhere, and above 2·nside it would amplify aliasing.
    if lmax is None and not deconvolve and doubts.may_cut(factor):
        sums = doubts.Summed.of(masks.weighted(obj, mask), None)
        check = doubts.cut_beam(sums, alm, factor, pair, "smoothed")
        sky = sky.copy(deep=False, data=doubts.checked(sky.variable, check).data)
    has_blanks = mask is not None or blank == "zero"
    return _blank_like(sky, masks.hidden(obj, mask)) if has_blanks else sky


def _through(
    alm: xr.DataArray, beam: Beam, scalar: bool, deconvolve: bool
) -> tuple[xr.DataArray, xr.Variable]:
    """Return the coefficients as seen through the beam, and the factor on each degree."""
    tiles, labels = alm_blocks(alm)
    lmax = tiles.sizes["ell"] - 1
    window = windows.factor(beam, lmax, labels, scalar=scalar, deconvolve=deconvolve)
    factor, labels = matching.matched("The beam", window, tiles, labels)
    return labels.alm(scale_degrees(tiles, factor).transpose(*labels.dims, ...).data), factor


def as_map_like(alm: xr.DataArray, sky: xr.DataArray, *, scalar: bool) -> xr.DataArray:
    """Coefficients that came from `sky` as a map again, on its grid and with its fields."""
    _, grid, labels = map_blocks(sky)
    result = synthesize(alm, grid.nside, ordering=grid.ordering, scalar=scalar)
    if scalar:
        return result
    if "field" not in (coords := labels.coords or {}):
        return result.drop_vars("field")
    return result.assign_coords(field=coords["field"])


def _blank_like(result: xr.DataArray, sky: xr.DataArray) -> xr.DataArray:
    """`result` with the blank pixels of `sky`. They wait as bits, so that the map need not."""
    pixels, grid, _ = map_blocks(sky)
    chunks = pixels.chunksizes["cells"]
    rows = {"cells": (1,) * len(chunks), PART: (-(-chunks[0] // 8),)}
    bits = apply(_blank_bits, pixels, core=rows, dtype=np.uint8, concatenate=False)
    blanked = apply(_blanked, result.variable, bits, core=["cells"])
    return Labels.of(result).map(blanked.data, grid)


def _blank_bits(pixels: np.ndarray) -> np.ndarray:
    return np.packbits(healpix.is_blank(pixels), axis=-1)[..., None, :]


def _blanked(pixels: np.ndarray, bits: np.ndarray) -> np.ndarray:
    blank = np.unpackbits(bits[..., 0, :], axis=-1, count=pixels.shape[-1])
    return np.where(blank, np.nan, pixels)
