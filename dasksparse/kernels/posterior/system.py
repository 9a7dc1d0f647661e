"""The equations of the posterior, in modes x that the prior makes white.

The sky is a = F x, with F Fᵀ = C for each degree. The data are d = G x + noise, where G is the
synthesis of b F, and W holds the inverse variance of each pixel. The posterior of x then has the
inverse covariance A = 1 + Gᵀ W G, and its mean solves A x = Gᵀ W d.

To marginalize templates T, the columns of which are orthonormal under W, replace W by
W − W T Tᵀ W (Rybicki & Press 1992).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dasksparse.errors import DasksparseError, Option
from dasksparse.kernels.posterior import modes
from dasksparse.kernels.transforms import healpix


class Model(NamedTuple):
    """What is known before any pixel is seen. If it is polarised, E and B are its last fields."""

    nside: int
    factors: np.ndarray  # F, as (ell, field, mode)
    beam: np.ndarray  # (ell, field)
    polarised: bool
    templates: int  # of each scalar field: none, the monopole, or the four up to the dipole

    @property
    def lmax(self) -> int:
        return len(self.factors) - 1

    @property
    def fields(self) -> int:
        return self.factors.shape[1]

    @property
    def scalars(self) -> int:
        return self.fields - 2 * self.polarised

    @property
    def free_degrees(self) -> int:
        """How many degrees the templates take up."""
        return math.isqrt(self.templates)

    @property
    def npix(self) -> int:
        return 12 * self.nside**2

    @property
    def pixel_area(self) -> float:
        return 4 * np.pi / self.npix

    @property
    def response(self) -> np.ndarray:
        """b F, which takes white modes to the coefficients of the smoothed sky."""
        return self.beam[..., None] * self.factors

    @property
    def groups(self) -> list[slice]:
        """The fields that are transformed together: each scalar alone, and then the pair."""
        pair = [slice(self.scalars, self.fields)] * self.polarised
        return [slice(field, field + 1) for field in range(self.scalars)] + pair


@dataclass(frozen=True)
class System:
    """The matrix A of a model and of weights."""

    model: Model
    weights: np.ndarray  # W, as (field, pixel)
    templates: np.ndarray  # T, as (scalar field, template, pixel)
    absorbed: np.ndarray  # Gᵀ W T, with a row for each template of each field

    @classmethod
    def of(cls, model: Model, weights: np.ndarray, threads: int) -> "System":
        templates = np.zeros((model.scalars, model.templates, model.npix))
        absorbed = np.zeros((*templates.shape[:2], model.fields, modes.length(model.lmax)))
        for field in range(model.scalars if model.templates else 0):
            templates[field] = _all_templates(model, weights[field])
            maps = (templates[field] * weights[field] / model.pixel_area)[:, None]
            absorbed[field] = modes.from_maps(
                model.response[:, [field]], maps, model.nside, threads
            )
        return cls(model, weights, templates, absorbed.reshape(-1, *absorbed.shape[2:]))

    def __call__(self, x: np.ndarray, threads: int) -> np.ndarray:
        """Return A x."""
        product = x.copy()
        for group in self.model.groups:
            maps = modes.to_maps(self.model.response[:, group], x, self.model.nside, threads)
            maps *= self.weights[group]
            product += self._transposed(maps, group, threads)
        if len(self.absorbed):
            product -= modes.along(self.absorbed.reshape(len(self.absorbed), -1), x)
        return product

    def without_templates(self, maps: np.ndarray) -> np.ndarray:
        """Subtract from maps (sky, field, pixel), in place, the templates that fit them best."""
        for field, templates in enumerate(self.templates if self.model.templates else ()):
            maps[:, field] -= (maps[:, field] * self.weights[field]) @ templates.T @ templates
        return maps

    def source(self, maps: np.ndarray, threads: int) -> np.ndarray:
        """Return Gᵀ W d, for maps d without templates."""
        groups = self.model.groups
        parts = (self._transposed(maps[:, g] * self.weights[g], g, threads) for g in groups)
        return sum(parts, np.zeros(()))

    def misfit(self, maps: np.ndarray, x: np.ndarray, threads: int) -> np.ndarray:
        """Return (d − G x)ᵀ W (d − G x) for each sky. The maps d are overwritten."""
        for group in self.model.groups:
            maps[:, group] -= modes.to_maps(
                self.model.response[:, group], x, self.model.nside, threads
            )
        maps = self.without_templates(maps)
        return np.einsum("sfp,sfp,fp->s", maps, maps, self.weights)

    def _transposed(self, maps: np.ndarray, group: slice, threads: int) -> np.ndarray:
        response = self.model.response[:, group] / self.model.pixel_area
        return modes.from_maps(response, maps, self.model.nside, threads)


def orthonormal_templates(count: int, weights: np.ndarray, nside: int) -> np.ndarray:
    """Return combinations (template, pixel) of 1, x, y and z that are orthonormal under weights.

    count: 0, 1 for the monopole alone, or 4. Those that the weights do not determine are left out.
    """
    basis = np.ones((count, weights.size))
    if count > 1:
        basis[1:] = healpix.unit_vectors(nside, "RING", 0, weights.size).T
    values, vectors = np.linalg.eigh((basis * weights) @ basis.T)
    known = values > 1e-12 * values.max(initial=0)
    return (vectors[:, known] / np.sqrt(values[known])).T @ basis


def _all_templates(model: Model, weights: np.ndarray) -> np.ndarray:
    templates = orthonormal_templates(model.templates, weights, model.nside)
    if len(templates) < model.templates:
        raise DasksparseError(
            f"The {np.count_nonzero(weights)} seen pixels do not determine a "
            f"{'dipole' if model.templates > 1 else 'monopole'}. Give more of the sky, or leave "
            "out ",
            Option("remove"),
            ".",
        )
    return templates
