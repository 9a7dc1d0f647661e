"""The posterior on the blocks of an ensemble, and the memory that takes."""

import math
from typing import Any, NamedTuple

import numpy as np

from dasksparse.errors import Option, warn
from dasksparse.kernels.posterior import checks, modes
from dasksparse.kernels.posterior.preconditioner import dense_lmax
from dasksparse.kernels.posterior.solver import RECORD, Solver
from dasksparse.kernels.posterior.system import Model
from dasksparse.kernels.transforms import batches, healpix
from dasksparse.kernels.transforms.quadrature import Stopping

# Tiny skies go together up to this many pixels, and large ones up to this memory.
_BATCH_PIXELS, _BATCH_BYTES = 2**18, 2**31


def skies_at_once(model: Model) -> int:
    """Return how many skies iterate together. It is a power of two."""
    wanted = max(batches.length(single=True), _BATCH_PIXELS // (model.fields * model.npix))
    return 2 ** int(math.log2(max(min(wanted, _BATCH_BYTES // _sky_bytes(model)), 1)))


def _sky_bytes(model: Model) -> int:
    """Return the peak for each sky of an iteration: maps, ring spectra, squares and modes."""
    size = model.lmax + 1
    return model.fields * (3 * 8 * model.npix + 64 * model.nside * size + (32 + 7 * 8) * size**2)


def peak_bytes(model: Model, skies: int) -> int:
    """Return the peak of a task with so many skies, or of the set-up if that is more."""
    counts = [group.stop - group.start for group in model.groups]
    rows = [count * modes.length(dense_lmax(model.lmax, count)) for count in counts]
    # Weights and bumps, then the templates as maps and as modes, and then the dense blocks.
    held = 8 * model.fields * (3 * model.npix + 5 * model.fields * modes.length(model.lmax))
    held += 8 * model.scalars * model.templates * (model.npix + model.fields * model.lmax**2)
    held += 4 * sum(count**2 for count in rows)
    dense = max(rows) * (12 * max(rows) + 64 * model.nside * max(counts))
    return held + max(dense, max(skies, 3) * _sky_bytes(model))


class SetUp(NamedTuple):
    """What all the maps of an ensemble share."""

    weights: np.ndarray  # mask/σ², as (field, pixel), whatever the maps' blanks
    solver: Solver  # for the blank pixels of the first map

    def solver_for(self, map: np.ndarray, cap: int, threads: int) -> Solver:
        """Return the shared solver, or a new one if this map has other blank pixels."""
        if self.serves(map):
            return self.solver
        warn(
            "The maps differ in their blank pixels, so each needs its own set-up, which is slow. "
            "To share one, hide the blanks of all of them with ",
            Option("mask"),
            ".",
        )
        return Solver.of(self.solver.system.model, _unblank(self.weights, map), cap, threads)

    def serves(self, map: np.ndarray) -> bool:
        """Return whether this map has the seen pixels of the shared solver."""
        return np.array_equal(_unblank(self.weights, map), self.solver.system.weights)


def set_up(map: Any, mask: Any, sigma: Any, *, model: Model, cap: int, threads: int) -> np.ndarray:
    """Return the `SetUp`, in an array without dimensions."""
    map, mask, sigma = (np.reshape(each, (-1, model.npix)) for each in (map, mask, sigma))
    seen = np.broadcast_to((mask > 0) & ~np.isnan(sigma), map.shape)
    checks.check_noise(np.broadcast_to(sigma, map.shape)[seen & ~healpix.is_blank(map)])
    weights = np.divide(mask, sigma**2, out=np.zeros(map.shape), where=seen & (sigma > 0))
    shared = np.empty((), object)
    shared[()] = SetUp(weights, Solver.of(model, _unblank(weights, map), cap, threads))
    return shared


def _unblank(weights: np.ndarray, map: np.ndarray) -> np.ndarray:
    """Return the weights with zeros where the map is blank."""
    blank = healpix.is_blank(map) & (weights > 0)
    return np.where(blank, 0, weights) if blank.any() else weights


def means(
    block: Any, shared: np.ndarray, *, axes: int, stopping: Stopping, threads: int
) -> dict[str, np.ndarray]:
    """Return the posterior means of a block of maps with so many leading axes, and their record."""
    while isinstance(block, list):
        (block,) = block
    common: SetUp = shared.item()
    model, maps = common.solver.system.model, block.reshape(-1, *common.weights.shape)
    alm = np.zeros((len(maps), model.fields, model.lmax + 1, model.lmax + 1), np.complex128)
    record, served = np.zeros(len(maps), RECORD), np.array([common.serves(each) for each in maps])
    for rows in [np.flatnonzero(served), *np.argwhere(~served)]:
        if rows.size:
            solver = common.solver_for(maps[rows[0]], stopping.iterations, threads)
            alm[rows], record[rows] = solver.means(maps[rows], stopping, threads)
    lead = block.shape[:axes]
    return {"alm": alm.reshape(*lead, *alm.shape[1:]), "record": record.reshape(lead)}


def skies(
    numbers: np.ndarray,
    map: Any,
    shared: np.ndarray,
    *,
    seed: int,
    stopping: Stopping,
    threads: int,
) -> dict[str, np.ndarray]:
    """Return the realizations of these numbers for one map, and their record."""
    common: SetUp = shared.item()
    map = np.reshape(map, common.weights.shape)
    solver = common.solver_for(map, stopping.iterations, threads)
    alm, record = solver.skies(map, numbers.ravel(), seed, stopping, threads)
    lead = numbers.shape
    return {"alm": alm.reshape(*lead, *alm.shape[1:]), "record": record.reshape(lead)}


def coefficients(solved: dict[str, np.ndarray], axes: int) -> np.ndarray:
    """Return those of `means` or `skies`, as (…, field, ell, m) or with 2 axes as (…, ell, m)."""
    return solved["alm"] if axes == 3 else solved["alm"][..., 0, :, :]
