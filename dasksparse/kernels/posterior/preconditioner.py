"""An approximate inverse M of A, which all skies share. It is a sum of three parts.

- The lowest degrees get the inverse of their dense block of A.
- The other degrees get the inverse that A would have if the whole sky were seen, with even noise.
  That is far too small in the holes, where the prior alone rules.
- So bumps ψ of a few widths, one at each pixel, add ψ ψᵀ/(ψᵀ A ψ) there. This is the additive
  multigrid of Bramble, Pasciak & Xu (1990). Seljebotn et al. (2019) treat a mask in a like way.

M changes the number of iterations and not the solution, so it works in single precision.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import ducc0
import numpy as np

from dasksparse.kernels.posterior import low_degrees, modes
from dasksparse.kernels.posterior.system import System, orthonormal_templates
from dasksparse.kernels.transforms import fields, sht
from dasksparse.kernels.transforms.quadrature import Stopping

# The most rows of a dense block. With more, it costs more than the iterations that it spares.
DENSE_ROWS = 2600
# The narrowest bumps are exp(−ℓ²/2w²), with w this share of the last degree that beats the noise.
# Those of E and B gain a factor ℓ², so they must fall sooner.
_FIRST_WIDTH, _FIRST_POLARISED_WIDTH = 0.5, 0.3
_WIDTH_STEP = 3
# Bumps are left to the dense block once they are this near to those of its last degree.
_LAST_WIDTH = 1.8
# Bumps end at this many times w.
_REACH = 4
# Neighbouring bumps overlap, and so would correct the same error several times.
_DAMPING = 0.75


class _Dense(NamedTuple):
    """The inverse of a dense block as Rᵀ R, which rounding cannot make indefinite."""

    own: slice  # its fields
    lmax: int
    root: np.ndarray

    @classmethod
    def of(cls, system: System, own: slice, threads: int) -> "_Dense":
        from scipy.linalg import cholesky, lapack

        lmax = dense_lmax(system.model.lmax, own.stop - own.start)
        matrix = low_degrees.block(system, own, lmax, threads).T
        lower = cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        return cls(own, lmax, lapack.dtrtri(lower, lower=1, overwrite_c=1)[0].astype(np.float32))

    def put(self, residual: np.ndarray, out: np.ndarray) -> None:
        part = np.s_[:, self.own, : modes.length(self.lmax)]
        out[part] = modes.along(self.root, residual[part].astype(np.float32))


def dense_lmax(lmax: int, fields: int) -> int:
    """Return the last degree in the dense block of this many fields."""
    return min(lmax, math.isqrt(DENSE_ROWS // fields) - 2)


class _Bumps(NamedTuple):
    """Bumps of one width in one field, at the pixels of a grid that just resolves them."""

    shape: np.ndarray  # their white modes, as (ell, 1, field)
    nside: int
    gain: np.ndarray  # of each
    barred: np.ndarray  # rows of modes: the sums of bumps that are left out

    @classmethod
    def of(
        cls, shape: np.ndarray, nside: int, gain: np.ndarray, templates: int, threads: int
    ) -> "_Bumps":
        """templates: those that a sum of bumps must be free of, as in `orthonormal_templates`."""
        shape = shape[:, None] / abs(shape).max()
        maps = orthonormal_templates(templates, gain, nside) * gain * np.sqrt(gain.size / 4 / np.pi)
        barred = [modes.from_maps(shape, each[None, None], nside, threads) for each in maps]
        length = shape.shape[2] * modes.length(len(shape) - 1)
        return cls(shape, nside, gain, np.reshape(barred, (-1, length)))

    def add(self, residual: np.ndarray, out: np.ndarray, threads: int) -> None:
        heights = modes.to_maps(self.shape, residual, self.nside, threads, single=True)
        heights *= self.gain
        correction = modes.from_maps(self.shape, heights, self.nside, threads, single=True)
        part = np.s_[..., : correction.shape[-1]]
        out[part] += correction
        if len(self.barred):
            out[part] -= modes.along(self.barred, residual[part])


@dataclass(frozen=True)
class Preconditioner:
    whole_sky: np.ndarray  # (ell, field, field)
    dense: list[_Dense]
    bumps: list[_Bumps]

    @classmethod
    def of(cls, system: System, threads: int) -> "Preconditioner":
        model, response = system.model, system.model.response
        weighted = response.mT * mean_weights(system) / model.pixel_area
        whole_sky = np.linalg.inv(np.eye(model.fields) + weighted @ response)
        dense = [_Dense.of(system, group, threads) for group in model.groups]
        bumps = [
            each
            for block in dense
            for field in range(block.own.start, block.own.stop)
            for each in _bumps(system, field, (whole_sky @ weighted)[..., field], block, threads)
        ]
        return cls(whole_sky, dense, bumps)

    def __call__(self, residual: np.ndarray, threads: int) -> np.ndarray:
        """Return M r."""
        out = modes.mixed(self.whole_sky, residual)
        for block in self.dense:
            block.put(residual, out)
        for bumps in self.bumps:
            bumps.add(residual, out, threads)
        return out


def mean_weights(system: System) -> np.ndarray:
    """Return the mean of W over the seen pixels of each field."""
    return system.weights.sum(1) / np.maximum(np.count_nonzero(system.weights, axis=1), 1)


def _bumps(
    system: System, field: int, wiener: np.ndarray, dense: _Dense, threads: int
) -> list[_Bumps]:
    """Return the bumps of a field, from the narrowest to those that the dense block holds.

    wiener: the white modes (ell, field) that the whole sky's filter makes of a unit of this field.
    """
    model, found = system.model, []
    passed = np.vecdot(model.response[:, field], wiener)
    share = _FIRST_WIDTH if field < model.scalars else _FIRST_POLARISED_WIDTH
    width = share * np.flatnonzero(passed > 0.5).max(initial=0)
    weights = system.weights[dense.own].mean(0)
    # Without a monopole and a dipole, a sum of bumps that needs them would spill out of its hole.
    is_bound = field < model.scalars and passed[model.free_degrees : 2].min(initial=1) < 0.5
    while width > _LAST_WIDTH * share * dense.lmax:
        ell = np.arange(min(int(_REACH * width), model.lmax) + 1)
        profile = np.exp(-ell * (ell + 1) / (2 * width**2))
        if field >= model.scalars:  # Q and U are local in the potentials of E and B, not in those.
            profile *= np.sqrt((ell - 1.0) * ell * (ell + 1) * (ell + 2))
        shape = wiener[: ell.size] * profile[:, None]
        norm = np.sqrt(np.sum(shape.T**2 * (2 * ell + 1)) / (4 * np.pi))
        nside = min(1 << (ell.size // 3).bit_length(), model.nside)
        signal = passed[: ell.size] * profile / norm
        seen, whole = _data_terms(signal, weights, field >= model.scalars, nside, threads)
        gain = _DAMPING * np.maximum(1 / (1 + seen) - 1 / (1 + whole), 0)
        found.append(_Bumps.of(shape, nside, gain, 4 * is_bound, threads))
        width /= _WIDTH_STEP
    return found


def _data_terms(
    signal: np.ndarray, weights: np.ndarray, polarised: bool, nside: int, threads: int
) -> tuple[np.ndarray, float]:
    """Return Σ W ψ² for a bump at each pixel of this nside, and what it is far from any hole.

    signal: the bump's transfer function. The sum is W, smoothed by the square of the bump.
    """
    lmax, own = 2 * (signal.size - 1), math.isqrt(weights.size // 12)
    ell, theta = np.arange(lmax + 1), ducc0.misc.GL_thetas(lmax + 1)
    zonal = np.sqrt((2 * ell + 1) / (4 * np.pi))
    bump = np.zeros((1 + polarised, 1, signal.size), np.complex128)
    bump[0] = signal * zonal[: signal.size]
    values = sht.block_to_leg(bump, theta, sht.Orders(0, 1, signal.size - 1), threads)
    square = np.sum(abs(values) ** 2, 0) * ducc0.misc.GL_weights(lmax + 1, 1)[:, None]
    window = sht.leg_to_block(square[None] + 0j, theta, sht.Orders(0, 1, lmax), threads)
    window = window.real.ravel() / zonal * weights.size / (4 * np.pi)
    alm = fields.analyze([weights[None]], own, lmax, Stopping(0), threads)[0]
    alm *= window[:, None]
    seen = np.maximum(fields.synthesize([[alm]], nside, threads)[0], 0)
    return seen, window[0] * weights.sum() / max(np.count_nonzero(weights), 1)
