"""The posterior's mean, and skies drawn from it, each to a tolerance on the error of its map.

The mean solves A x = Gᵀ W d. With white ω, and noise n like that of the data, the solution of
A x = Gᵀ W (d + n) + ω has that mean and the covariance A⁻¹ (Wandelt et al. 2004).

Since A ≥ 1, the error of a map has ‖F e‖² ≤ max C_ℓ · eᵀ A e, in the holes as anywhere else.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dasksparse.kernels.posterior import checks, modes
from dasksparse.kernels.posterior.conjugate_gradients import Iteration, least_eigenvalue
from dasksparse.kernels.posterior.preconditioner import Preconditioner
from dasksparse.kernels.posterior.system import Model, System
from dasksparse.kernels.random_fields import draws
from dasksparse.kernels.threads import one_blas_thread
from dasksparse.kernels.transforms import real
from dasksparse.kernels.transforms.quadrature import Stopping

RECORD = np.dtype([("iterations", "i8"), ("converged", "?"), ("error_bound", "f8"), ("chi2", "f8")])
ITERATIONS = 5000
# A map that is empty, where another is not, is measured against this share of its due.
_FAINTEST = 1e-3


@dataclass(frozen=True)
class Solver:
    """All that skies with the same model, noise and seen pixels share."""

    system: System
    preconditioner: Preconditioner
    least_eigenvalue: float

    @classmethod
    def of(cls, model: Model, weights: np.ndarray, cap: int, threads: int) -> "Solver":
        checks.check_weights(model, weights)
        with one_blas_thread():
            system = System.of(model, weights, threads)
            preconditioner = Preconditioner.of(system, threads)
            noise, white = _draws(system, np.array([0]), 0, draws.PROBE)
            source = system.source(system.without_templates(noise), threads) + white
            probe = _iteration(system, preconditioner, source, threads)
            least = least_eigenvalue(probe, cap := max(cap, ITERATIONS))
        if least is None:
            raise checks.too_hard(cap)
        return cls(system, preconditioner, least)

    def means(self, maps: np.ndarray, stopping: Stopping, threads: int) -> tuple[np.ndarray, ...]:
        """Return the coefficients and the record for each of the maps (sky, field, pixel)."""
        with one_blas_thread():
            return self._solved(self._data(maps), None, stopping, threads)

    def skies(
        self, map: np.ndarray, numbers: np.ndarray, seed: int, stopping: Stopping, threads: int
    ) -> tuple[np.ndarray, ...]:
        """Return the coefficients and the records of these realizations, given (field, pixel)."""
        with one_blas_thread():
            data, white = _draws(self.system, numbers, seed, draws.CONSTRAINED)
            data = self.system.without_templates(data)
            data += self._data(map[None])
            return self._solved(data, white, stopping, threads)

    def _data(self, maps: np.ndarray) -> np.ndarray:
        seen = np.where(self.system.weights > 0, maps, np.float64(0))
        data = self.system.without_templates(seen)
        checks.doubt_power(self.system, data)
        return data

    def _solved(
        self, data: np.ndarray, white: np.ndarray | None, stopping: Stopping, threads: int
    ) -> tuple[np.ndarray, np.ndarray]:
        system, centre = self.system, 0.0 if white is None else white
        x, record = self._iterated(system.source(data, threads) + centre, stopping, threads)
        # Its least value is dᵀ (G Gᵀ + N)⁻¹ d. The draws add as much again as the model expects.
        objective = system.misfit(data, x, threads) + modes.inner(x - centre, x - centre)
        record["chi2"] = objective / checks.degrees_of_freedom(system) - (white is not None)
        checks.doubt_result(system, x, record, stopping)
        return modes.to_alm(system.model.factors, x), record

    def _iterated(
        self, source: np.ndarray, stopping: Stopping, threads: int
    ) -> tuple[np.ndarray, np.ndarray]:
        state = _iteration(self.system, self.preconditioner, source, threads)
        record = np.zeros(len(source), RECORD)
        for step in range(stopping.iterations + 1):
            energy = state.energy_bound(self.least_eigenvalue)
            record["error_bound"] = _error_bound(self.system.model, state.solution, energy)
            record["converged"] |= record["error_bound"] <= stopping.tol
            if record["converged"].all() or step == stopping.iterations:
                break
            state.advance(~record["converged"])
            record["iterations"] += ~record["converged"]
        return state.solution, record


def _iteration(
    system: System, preconditioner: Preconditioner, source: np.ndarray, threads: int
) -> Iteration:
    matrix, inverse = (partial(each, threads=threads) for each in (system, preconditioner))
    return Iteration(matrix, inverse, source)


def _error_bound(model: Model, x: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Return a bound on the rms error over the rms, of the worst map: a scalar, or Q with U."""
    factors = [model.factors[:, group] for group in model.groups if model.factors[:, group].any()]
    skies = (modes.mixed(each, x) for each in factors)
    norms = np.sqrt([modes.inner(sky, sky) for sky in skies])
    counts = 2 * np.arange(model.lmax + 1) + 1
    expected = np.sqrt([[counts @ np.sum(each**2, (1, 2))] for each in factors])
    norms = np.maximum(norms, _FAINTEST * expected * np.max(norms / expected, 0))
    errors = np.sqrt([np.sum(each**2, (1, 2)).max() * energy for each in factors])
    unknown = np.where(errors > 0, np.inf, 0)
    return np.divide(errors, norms - errors, out=unknown, where=norms > errors).max(0)


def _draws(
    system: System, numbers: np.ndarray, seed: int, purpose: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the noise n and the white modes ω. A field's stream has all of n, and then ω."""
    model, weights = system.model, system.weights
    streams = [draws.Words(seed, field, purpose) for field in range(model.fields)]
    words = (model.npix + modes.length(model.lmax)) // 2
    normals = np.stack([stream.normals(numbers, 0, words) for stream in streams], 1)
    sigma = np.divide(1, np.sqrt(weights), out=np.zeros_like(weights), where=weights > 0)
    noise = normals[..., : model.npix] * (np.sqrt(2) * sigma)
    white = normals[..., model.npix :] * np.sqrt(2)
    white[..., real.edges(white)[:-1] + 1] = 0
    return noise, white
