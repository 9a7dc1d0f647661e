"""The posterior of a Gaussian sky behind a mask: its mean, and skies drawn from it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, variables
from dasksparse.aliases import Beam, ByDegree
from dasksparse.errors import DasksparseError, Option
from dasksparse.graph import sizing
from dasksparse.graph.blocks import apply, entry, made_together, split_tiles
from dasksparse.graph.chunking import chunked
from dasksparse.graph.steps import Role
from dasksparse.kernels.posterior import solver, tasks
from dasksparse.kernels.transforms.quadrature import Stopping
from dasksparse.ops import matching
from dasksparse.runtime.budget import Budget
from dasksparse.studies.posterior_problem import Problem
from dasksparse.studies.simulation import checked_seed, lazy_numbers, numbers_of

TOL, ITERATIONS = 1e-3, solver.ITERATIONS
# Below this, rounding errors could exceed the bound.
_LEAST_TOL = 1e-8


def wiener_filter(
    map: xr.DataArray,
    cl: ByDegree,
    *,
    mask: xr.DataArray | None = None,
    pixel_noise: float | xr.DataArray,
    beam: Beam | None = None,
    lmax: int | None = None,
    tol: float = TOL,
    iterations: int = ITERATIONS,
    remove: str | None = None,
) -> xr.Dataset:
    """Return the posterior mean of a Gaussian sky, given the seen pixels of a noisy map.

    The seen pixels are taken to be the synthesis of b_ℓ a_ℓm plus independent noise, where a is
    Gaussian with the spectrum `cl`. The result is a, without the beam. It fades where the data say
    little, so it has less power than a sky. For statistics, use `constrained_realizations`.

    Parameters
    ----------
    map : DataArray
        One field, or several along `field`, such as I, Q, U. It may be an ensemble, whose maps
        share one set-up if they have the same blank pixels.
    cl : DataArray or array
        C_ℓ from ℓ = 0, in the square of the map's units. Several fields need a covariance, as
        `read_spectrum(path, column="TEB")` gives.
    mask : DataArray, optional
        From 0 (hidden) to 1 (seen), as for `inpaint`. A weight between them multiplies the pixel's
        inverse variance. Pixels that are blank in the map, the mask or the noise are hidden.
    pixel_noise : float or DataArray
        The noise's standard deviation in each pixel, as for `simulate`, but above 0. Count in it
        what the map has above lmax.
    beam : optional
        The map's b_ℓ, as for `simulate`.
    lmax : int, optional
        By default the end of the spectrum, and at most 2·nside.
    tol : float
        The most that a map of the result may differ from the exact one, as an rms over the whole
        sky and relative to its own. It holds for each scalar field, and for Q with U.
    iterations : int
        The cap, where a warning is given.
    remove : {"monopole", "dipole"}, optional
        Marginalize this in each scalar field: the result is the same whatever the map has of it.

    Returns
    -------
    Dataset
        Lazy. It has `alm`, with T, E, B for I, Q, U, and for each map `iterations`, `converged`,
        `error_bound`, which `tol` limits, and `chi2`. That is χ² of the data under the model for
        each degree of freedom, and is near 1 if the model fits. Far more gives a warning.

    Examples
    --------
    A sky of four degrees comes back in its hidden polar cap.

    >>> sky = dsp.simulate(np.ones(4), seed=1, nside=4).isel(realization=0)
    >>> mean = dsp.wiener_filter(sky.where(sky.cell_ids >= 24), np.ones(4), pixel_noise=0.001)
    >>> sky.values[:4].round(1), dsp.synthesize(mean["alm"], 4).values[:4].round(1)
    (array([ 1.5,  0.1, -0.6,  0.3]), array([ 1.5,  0.1, -0.6,  0.3]))
    """
    stopping = _stopping(iterations, tol)
    problem = Problem.of(map, cl, mask, pixel_noise, beam, lmax, remove)
    together = dict.fromkeys(problem.ensemble[-1:], tasks.skies_at_once(problem.model))
    maps = chunked(problem.maps, dict.fromkeys(problem.ensemble, 1) | together)
    solved = _solved(tasks.means, problem, stopping, maps, axes=len(problem.ensemble))
    record = entry(solved, "record", dtype=solver.RECORD)
    found = {"alm": _coefficients(solved, problem)}
    found |= {name: entry(record, name) for name in solver.RECORD.names or ()}
    result = variables.result(
        found, problem.labels, kind="wiener filter", lmax=problem.model.lmax, tol=stopping.tol
    )
    result["alm"].attrs["long_name"] = "posterior mean of the coefficients"
    return result


def constrained_realizations(
    map: xr.DataArray,
    cl: ByDegree,
    *,
    mask: xr.DataArray | None = None,
    pixel_noise: float | xr.DataArray,
    beam: Beam | None = None,
    lmax: int | None = None,
    tol: float = TOL,
    iterations: int = ITERATIONS,
    remove: str | None = None,
    realizations: int | Sequence[int] | np.ndarray = 1,
    seed: int | None = None,
) -> xr.DataArray:
    """Draw Gaussian skies that agree with the seen pixels of a noisy map, along `realization`.

    They are samples of the posterior whose mean `wiener_filter` gives, so their spread is the
    error bar of any statistic. A seed and a number fix a sky, to within `tol`.

    Parameters
    ----------
    map, cl, mask, pixel_noise, beam, lmax, tol, iterations, remove
        As in `wiener_filter`. An ensemble of maps must run along another dimension than
        `realization`. All its maps get the same random numbers.
    realizations : int or list of int
        How many, or a list of their numbers.
    seed : int, optional
        By default one is drawn. Either way it is in `attrs["seed"]`. The draws are independent of
        those of `simulate` with the same seed.

    Returns
    -------
    DataArray
        Lazy coefficients (`realization`, …, `ell`, `m`), without the beam. The coordinate
        `converged` is false for a sky that stopped at the cap.

    Examples
    --------
    The skies differ in the hidden north, and agree in the south.

    >>> sky = dsp.simulate(np.ones(9), seed=1, nside=4).isel(realization=0)
    >>> skies = dsp.constrained_realizations(
    ...     sky.where(sky.cell_ids >= 96), np.ones(9), pixel_noise=0.01, realizations=200, seed=2
    ... )
    >>> dsp.synthesize(skies, 4).std("realization").values[[0, -1]].round()
    array([2., 0.])
    """
    stopping = _stopping(iterations, tol)
    problem = Problem.of(map, cl, mask, pixel_noise, beam, lmax, remove)
    matching.check_free(problem.labels, "realization")
    seed, numbers = checked_seed(seed), numbers_of(realizations)
    which = lazy_numbers(numbers, tasks.skies_at_once(problem.model))
    maps = chunked(problem.maps, dict.fromkeys(problem.ensemble, 1))
    solved = _solved(tasks.skies, problem, stopping, which, maps, seed=seed)
    labels = problem.labels.without("realization")
    coords = {**(labels.coords or {}), "realization": xr.Variable("realization", numbers)}
    labels = replace(labels, dims=("realization", *labels.dims), coords=coords)
    skies = labels.alm(_coefficients(solved, problem).data)
    skies.coords["converged"] = entry(entry(solved, "record", dtype=solver.RECORD), "converged")
    return skies.assign_attrs(kind="constrained realizations", seed=seed, tol=stopping.tol)


def _stopping(iterations: int, tol: float) -> Stopping:
    tol = checks.number("tol", tol, high=0.1, positive=True)
    if tol < _LEAST_TOL:
        raise DasksparseError(
            Option("tol"), f" must be at least {_LEAST_TOL:g}, or rounding errors could exceed it."
        )
    return Stopping(checks.integer("iterations", iterations, 1, 10**7), tol)


def _solved(
    kernel: Callable[..., Any],
    problem: Problem,
    stopping: Stopping,
    *inputs: xr.Variable,
    **own: Any,
) -> xr.Variable:
    """Return the lazy dict of each block of skies. One task sets up the solver for all of them."""
    prior, budget = problem.model, Budget.current()
    layer = partial(apply, role=Role.COSTLY, concatenate=False, dtype=object)
    count, skies = sizing.blocks_of(layer(kernel, *inputs))
    what = f"The posterior at nside {prior.nside} and lmax {prior.lmax}"
    budget.require(what, tasks.peak_bytes(prior, skies), count)
    shared = layer(
        tasks.set_up,
        problem.first_map,
        problem.mask,
        problem.sigma,
        name="posterior-set-up",
        model=prior,
        cap=stopping.iterations,
        threads=budget.threads(1),
    )
    threads = budget.threads(count)
    solved = layer(
        kernel, *inputs, shared, name="posterior", stopping=stopping, threads=threads, **own
    )
    return made_together(solved, skies)


def _coefficients(solved: xr.Variable, problem: Problem) -> xr.Variable:
    size = (problem.model.lmax + 1,)
    fields = {"field": (problem.model.fields,)} if "field" in problem.labels.dims else {}
    core = {**fields, "ell": size, "m": size}
    return split_tiles(
        apply(tasks.coefficients, solved, core=core, dtype=np.complex128, axes=len(core))
    )
