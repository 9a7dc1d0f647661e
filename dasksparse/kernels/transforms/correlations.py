"""Spectra and correlation functions, and the correction of a spectrum for a mask.

    ξ(θ) = Σ_ℓ (2ℓ + 1)/4π · C_ℓ P_ℓ(cos θ)

A mask multiplies a field's ξ by its own, which is the share of the pairs of points at that
separation that it leaves. So dividing by it undoes the mask (Szapudi et al. 2001), as in PolSpice.
"""

import ducc0
import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.kernels.shrinkage.shrink import modes
from dasksparse.kernels.transforms import sht

# A separation with less than the first share of the average pairs has none, and one with more than
# the second has some. In between, it depends on how well lmax resolves the mask.
_FEW_PAIRS = (1e-4, 0.25)


def _scale(size: int) -> np.ndarray:
    return np.sqrt(modes(size) / (4 * np.pi))


def correlation(cl: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """ξ at these separations, for one spectrum."""
    block = (cl * _scale(cl.size)).astype(np.complex128)[None, None]
    return sht.block_to_leg(block, theta, sht.Orders(0, 1, cl.size - 1), 1)[0, :, 0].real


def spectrum(values: np.ndarray, lmax: int) -> np.ndarray:
    """C_ℓ, from one ξ on Gauss's nodes."""
    theta, weights = nodes(values.size), ducc0.misc.GL_weights(values.size, 1)
    leg = (values * weights).astype(np.complex128)[None, :, None]
    return sht.leg_to_block(leg, theta, sht.Orders(0, 1, lmax), 1)[0, 0].real / _scale(lmax + 1)


def nodes(count: int) -> np.ndarray:
    return ducc0.misc.GL_thetas(count)


def pairs(mask_cl: np.ndarray) -> np.ndarray:
    """The ξ of one mask on lmax + 1 nodes, if it leaves pairs at every separation."""
    average = mask_cl[0] / (4 * np.pi)
    if not average:
        raise DasksparseError(
            "The mask hides the whole sky, or a map is blank wherever it does not. A mask must be "
            "1 where the sky is seen."
        )
    theta = np.append(nodes(mask_cl.size), np.pi)
    found = correlation(mask_cl, theta)
    # Sharp edges have as much power beyond lmax as in the octave below it, and ξ lacks that.
    last_octave = np.sum((_scale(mask_cl.size) ** 2 * mask_cl)[(mask_cl.size + 1) // 2 :])
    least = average * np.clip(2 * last_octave / average, *_FEW_PAIRS)
    if (found <= least).any():
        raise DasksparseError(
            f"The mask leaves no pairs of points {np.degrees(theta[found <= least][0]):.0f}° "
            f"apart, or too few to tell from none at lmax {mask_cl.size - 1}. The correlation "
            "function is unknown there, so single degrees cannot be recovered. Use bandpowers, "
            "which takes any footprint, or a mask that leaves more of the sky."
        )
    return found[:-1]


def unmasked(cl: np.ndarray, mask_pairs: np.ndarray) -> np.ndarray:
    """The spectra (…, ell) of masked fields, corrected for their masks' `pairs`."""
    cl, mask_pairs = np.broadcast_arrays(cl, mask_pairs)
    theta, out = nodes(cl.shape[-1]), np.empty(cl.shape)
    for index in np.ndindex(cl.shape[:-1]):
        out[index] = spectrum(correlation(cl[index], theta) / mask_pairs[index], theta.size - 1)
    return out
