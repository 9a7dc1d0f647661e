"""Lognormal fields s·(exp(g − σ_g²/2) − 1), cut at lmax, with a given expected spectrum."""

from functools import partial
from typing import NamedTuple

import ducc0
import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.kernels.shrinkage.shrink import divide, modes
from dasksparse.kernels.threads import claim_threads
from dasksparse.kernels.transforms import correlations, fields


def variance(cl: np.ndarray) -> float:
    return float(np.sum(modes(cl.size) * cl) / (4 * np.pi))


def _ring_count(lmax: int) -> int:
    """Gauss–Legendre rings on which the powers of g up to the third do not alias."""
    return 2 * lmax + 16


class Lognormal(NamedTuple):
    gaussian: Gaussian
    factor: np.ndarray  # for each degree of exp(g − σ_g²/2) − 1

    @classmethod
    def with_spectrum(cls, cl: np.ndarray, shift: float, seed: int) -> "Lognormal":
        """g has the correlation function log(1 + ξ/s²), as far as a spectrum up to lmax can.

        The exponential then gives some degrees a little too much power, and gives power to those
        that should have none. `factor` takes it out, degree by degree, which keeps isotropy.
        """
        theta = correlations.nodes(_ring_count(cl.size - 1))
        correlation = partial(correlations.correlation, theta=theta)

        def spectrum(values: np.ndarray) -> np.ndarray:
            return np.maximum(correlations.spectrum(values, cl.size - 1), 0)

        relative = correlation(cl) / shift**2
        if relative.min() <= -1:
            raise DasksparseError(
                f"No lognormal field with shift {shift:g} has this spectrum. The shift must "
                f"exceed {shift * np.sqrt(-relative.min()):g}."
            )
        gaussian = spectrum(np.log1p(relative))
        reached = spectrum(np.expm1(correlation(gaussian)))
        return cls(Gaussian(gaussian, seed), np.sqrt(divide(cl, reached)))

    def alm(self, realizations: np.ndarray, threads: int) -> np.ndarray:
        """The fields as (realization, ell, m)."""
        lmax = self.factor.size - 1
        packed = fields.pack(self.gaussian.alm(realizations))
        count = _ring_count(lmax)
        grid = np.empty((1, count, ducc0.fft.good_size(2 * count, True)))
        options = {
            "spin": 0,
            "lmax": lmax,
            "geometry": "GL",
            "nthreads": claim_threads(threads),
        }
        mean = variance(self.gaussian.cl) / 2
        for field in packed[:, None]:
            ducc0.sht.synthesis_2d(alm=field, map=grid, **options)
            grid -= mean
            ducc0.sht.analysis_2d(map=np.expm1(grid, out=grid), alm=field, **options)
        return fields.unpack(packed, lmax) * self.factor[:, None]
