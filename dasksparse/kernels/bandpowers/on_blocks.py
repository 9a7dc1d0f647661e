"""The steps of `bandpowers` on blocks, whose leading axes may hold a `Decoupling` for each mask."""

from collections.abc import Sequence

import numpy as np

from dasksparse.kernels.bandpowers import purification
from dasksparse.kernels.bandpowers.decoupling import Decoupling, Design
from dasksparse.kernels.shrinkage.shrink import modes


def per_mode(power: np.ndarray) -> np.ndarray:
    """Return C_ℓ from the sums over m."""
    return power / modes(power.shape[-1])


def share_of_mean_square(weights: np.ndarray, npix: int) -> np.ndarray:
    """Return one chunk's share of the mean of w², as (…, 1)."""
    return np.sum(weights**2, -1, keepdims=True) / npix


def _stacked(spectra: Sequence[np.ndarray]) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*spectra), -2)


def decouple(*blocks: list[np.ndarray], design: Design, threads: int) -> np.ndarray:
    """Return the `Decoupling` of a mask's spectrum and of the beams, in an array of one."""
    mask_cl, *beams = (np.concatenate(each, -1) for each in blocks)
    one = np.empty((1,) * (max(each.ndim for each in (mask_cl, *beams)) - 1), object)
    if design.purify:
        purification.doubt_sharp(mask_cl.ravel())
    products = np.stack([each.ravel() for each in beams])
    one.flat[0] = Decoupling.of(mask_cl.ravel(), products, design, threads)
    return one


def bandpowers(decoupling: np.ndarray, *powers: np.ndarray) -> np.ndarray:
    """Return (…, spectrum, band), from the sums over m of each pair of components."""
    each = np.vectorize(Decoupling.bandpowers, [float], signature="(),(s,l)->(s,b)")
    return each(decoupling, per_mode(_stacked(powers)))


def noise_bias(
    decoupling: np.ndarray, mask_cl: np.ndarray, mean_square: np.ndarray, *noise: np.ndarray
) -> np.ndarray:
    """Return what each component's noise adds to `bandpowers`."""
    each = np.vectorize(Decoupling.noise_bias, [float], signature="(),(c,l),(k),()->(s,b)")
    return each(decoupling, _stacked(noise), mask_cl, mean_square)


def window(
    row: np.ndarray,
    column: np.ndarray,
    *decouplings: np.ndarray,
    places: list[tuple[int, list[int]]],
) -> np.ndarray:
    """Return the window of one pair and one pair of the theory, as (…, 1, band, 1, ell)."""
    (system, own), (source, true) = (places[each.item().start] for each in (row, column))
    decoupling = decouplings[system].item()
    total = np.broadcast_to(0.0, decoupling.rows[0, 0].shape)
    if system == source:
        total = sum((decoupling.window(own[0], each) for each in true), total)
    return np.expand_dims(total[None, :, None], tuple(range(decouplings[system].ndim)))
