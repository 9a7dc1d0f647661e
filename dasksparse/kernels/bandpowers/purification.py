"""Pure B modes (Smith 2006; Grain et al. 2009), which no E mode enters behind a smooth mask w.

    B_ℓm = B₂[w P] + 2 B₁[w₁* P]/√((ℓ + 2)(ℓ − 1)) − B₀[w₂* P]/√((ℓ + 2)!/(ℓ − 2)!)

P is Q + iU, w_s is the mask's derivative of spin s, and B_s is the B of an analysis of spin s.
"""

import numpy as np

from dasksparse.errors import warn
from dasksparse.kernels.bandpowers.coupling import spin_factor
from dasksparse.kernels.shrinkage.shrink import modes
from dasksparse.kernels.transforms import healpix

# The share of the mask's squared gradient in the upper half of its degrees. An edge has a half,
# and a taper over four pixels under a tenth.
_SHARP = 0.2


def derivative_factors(lmax: int, spin: int) -> np.ndarray:
    """Return the factors (component, ell) from the mask's coefficients to the E and B of w_s."""
    ell = np.arange(lmax + 1.0)
    of_e = -np.sqrt(ell * (ell + 1)) if spin == 1 else -spin_factor(lmax)
    return np.stack([of_e, np.zeros(ell.size)])


def term_factors(lmax: int, spin: int) -> np.ndarray:
    """Return the factor on each degree of the B of w_s* P."""
    ell, factors = np.arange(2.0, lmax + 1), np.zeros(lmax + 1)
    factors[2:] = 2 / np.sqrt((ell + 2) * (ell - 1)) if spin == 1 else -1 / spin_factor(lmax)[2:]
    return factors


def times_conjugate(
    q: np.ndarray, u: np.ndarray, real: np.ndarray, imaginary: np.ndarray
) -> np.ndarray:
    """Return w_s* P as (…, 2, pixel), from the parts of each. A blank pixel counts as zero."""
    if healpix.count_blanks(q) or healpix.count_blanks(u):
        q, u = (np.where(healpix.is_blank(each), 0, each) for each in (q, u))
    return np.stack([real * q + imaginary * u, real * u - imaginary * q], -2)


def added_noise(mask_cl: np.ndarray, lmax: int) -> np.ndarray:
    """Return what the two further terms add to the masked BB of white noise with N_ℓ = 1."""
    power = mask_cl * modes(mask_cl.size) / (4 * np.pi)
    first, second = (
        power @ derivative_factors(power.size - 1, spin)[0] ** 2 * term_factors(lmax, spin) ** 2
        for spin in (1, 2)
    )
    return first + second


def doubt_sharp(mask_cl: np.ndarray) -> None:
    """Warn of a mask whose derivatives its pixels do not resolve."""
    ell = np.arange(mask_cl.size)
    gradient = mask_cl * modes(ell.size) * ell * (ell + 1)
    if gradient[ell.size // 2 :].sum() > _SHARP * max(gradient.sum(), mask_cl[0]):
        warn(
            "The mask is too sharp to purify B, which takes its derivatives. BB will be biased "
            "and noisy. Taper it over several pixels or more, with apodize(mask, radius), once "
            "it has the map's nside and hides its blank pixels."
        )
