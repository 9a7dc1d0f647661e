"""Regularization of a masked sky, an extension of the paper."""

from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from dasksparse import checks, model, quantities
from dasksparse.aliases import Numbers, PerDegree
from dasksparse.errors import DasksparseError
from dasksparse.graph import sizing
from dasksparse.graph.arguments import map_blocks
from dasksparse.graph.blocks import apply, entry, merged, ones, split_tiles
from dasksparse.graph.chunking import chunked
from dasksparse.graph.steps import Role
from dasksparse.kernels.shrinkage import inpainting, inpainting_steps, validation
from dasksparse.kernels.transforms.quadrature import Stopping
from dasksparse.kernels.transforms.sht import Geometry
from dasksparse.model import CORE_DIMS, Grid, Labels
from dasksparse.ops import masks, matching, parameters, spin
from dasksparse.ops.analysis import checked_lmax
from dasksparse.ops.cleaning import remove_dipole, remove_monopole
from dasksparse.ops.ordering import in_ordering
from dasksparse.ops.regularization import as_fit
from dasksparse.ops.synthesis import synthesize

TOL = 1e-6
ITERATIONS = 5000

_REMOVE = {"monopole": remove_monopole, "dipole": remove_dipole}


def inpaint(
    map: xr.DataArray,
    *,
    mask: xr.DataArray | None = None,
    lam: Numbers | Literal["cv"],
    beta: PerDegree | None = None,
    lmax: int | None = None,
    tol: float = TOL,
    iterations: int = ITERATIONS,
    scalar: bool = False,
    validate: bool = False,
    remove: str | None = None,
    keep_seen: bool = False,
) -> xr.Dataset:
    """Regularize a masked map, and so fill in the sky behind the mask.

    This extension of the paper minimises ½ (4π/npix) Σ_p w_p (T(x_p) − y_p)² + λ Σ_ℓ β_ℓ A_ℓ over
    the coefficients of T, by accelerated proximal gradients (Beck & Teboulle 2009).

    Parameters
    ----------
    map : DataArray
        The pixels y.
    mask : DataArray, optional
        A map of the weights w, from 0 (hidden) to 1 (seen). Pixels that are blank in the map or in
        the mask have weight 0. The mask is converted to the map's ordering and nside; a pixel that
        covers several of the mask's takes their least weight.
    lam : float, sequence, DataArray or "cv"
        As in `regularize`, but above 0. With "cv", each field gets the λ that best predicts
        held-out patches, which are shaped like the mask's holes.
    beta : float, array, function of ℓ or DataArray, optional
        As in `regularize`. For a Gaussian sky, `weights.wiener` comes closest to the Wiener filter.
    lmax : int, optional
        By default 2·nside.
    tol : float
        Stop when the duality gap is this small relative to the objective.
    iterations : int
        The cap, where a warning is given. Each costs a synthesis and its adjoint.
    scalar : bool
        As in `analyze`. Otherwise I, Q, U along `field` give T, E, B.
    validate : bool
        Try a given λ on the held-out patches too. This and "cv" add `holdout_error`, the rms error
        there over that of a constant fill, and warn if it is above 1.
    remove : {"monopole", "dipole"}, optional
        Fit this to the seen pixels, and subtract it first.
    keep_seen : bool
        Add the variable `map`, the completed sky w·y + (1 − w)·T on the input's grid.

    Returns
    -------
    Dataset
        Like that of `regularize`, with `objective`, `gap`, `iterations` and `converged`.
        `discrepancy` is (4π/npix) Σ_p w_p (T(x_p) − y_p)², `relative_error` is over the same
        pixels, and `gamma` is 1. `norm_observed` belongs to the completed sky, whose degrees
        `alpha` shrinks to the solution. E and B are one problem, so both hold its errors, its
        solver's record and, with "cv", its one λ.

    Examples
    --------
    A sky of four degrees comes back in its hidden polar cap.

    >>> sky = dsp.simulate(np.ones(4), seed=1, nside=4).isel(realization=0)
    >>> holed = sky.where(sky.cell_ids >= 24)
    >>> fit = dsp.inpaint(holed, lam="cv", lmax=3, keep_seen=True).compute()
    >>> sky.values[:4].round(1), fit["map"].values[:4].round(1)
    (array([ 1.5,  0.1, -0.6,  0.3]), array([ 1.5,  0.1, -0.6,  0.3]))
    """
    if remove is not None:
        subtract = _REMOVE[checks.choice("remove", remove, list(_REMOVE))]
        map = subtract(map if mask is None else masks.hidden(map, mask))
    pixels, grid, labels = map_blocks(map)
    labels = labels.outdated(*model.CONVERGENCE)
    lmax = checked_lmax(lmax, grid.nside)
    stopping = Stopping(
        checks.integer("iterations", iterations, 1, 10**7),
        checks.number("tol", tol, high=0.1, positive=True),
    )
    if not scalar:
        spin.check_stokes(labels)
    matching.check_free(labels, "lam")
    chooses = _is_cv(lam)
    task = inpainting_steps.Task(stopping, chooses, validates=chooses or bool(validate))
    lam = 1.0 if chooses else quantities.amount("lam", lam, labels.units)  # 1 holds its place
    seen, labels = _seen(mask, pixels, grid, labels)
    harmonic = labels if scalar else spin.renamed(labels, spin.TO_HARMONIC)
    weights, harmonic = matching.matched_to_map(
        "beta", parameters.weights(beta, lmax), pixels, harmonic
    )
    target, harmonic = matching.matched_to_map("lam", _positive(lam), pixels, harmonic)

    def solve(part: xr.Variable, own_spin: int, *others: xr.Variable) -> list[xr.Variable]:
        return _solve([part, *others], Geometry(grid.nside, lmax, own_spin), task)

    ring = in_ordering(pixels, grid, "RING")
    pair = spin.stokes_pair(labels, spin.TO_HARMONIC, scalar)
    (tiles, scalars, by_degree), _ = spin.by_spin(
        solve, ring, labels, pair, seen, weights, target, lmax=lmax
    )
    found = {"alm": tiles, "beta": weights, **_columns(scalars), **_columns(by_degree, "ell")}
    if not task.validates:
        del found["holdout_error"]
    if "lam" in target.dims:
        found["lam"] = xr.Variable("lam", np.asarray(lam, np.float64))
    how = {"method": "group", "rule": "cv" if chooses else "lam", "scale": "none", "lmax": lmax}
    fit = as_fit(found, harmonic, **how, tol=stopping.tol)
    if not keep_seen:
        return fit
    completed = _completed(fit["alm"], ring, seen, grid, scalar)
    return with_map(fit, completed).assign_attrs(keep_seen=True)


def _is_cv(lam: Any) -> bool:
    if isinstance(lam, str) and lam != "cv":
        raise DasksparseError(f"lam must be numbers above 0, or 'cv' to choose it, not {lam!r}.")
    return isinstance(lam, str)


def _completed(
    alm: xr.DataArray, ring: xr.Variable, seen: xr.Variable, grid: Grid, scalar: bool
) -> xr.DataArray:
    field, ring_grid, labels = map_blocks(synthesize(alm, grid.nside, scalar=scalar))
    pixels = apply(inpainting.complete, field, ring, seen, core=["cells"])
    return labels.map(in_ordering(pixels, ring_grid, grid.ordering).data, grid)


def with_map(fit: xr.Dataset, sky: xr.DataArray) -> xr.Dataset:
    """The fit with this map of its fields. Beside T, E and B, maps run along `stokes`."""
    if "field" in sky.dims and not sky["field"].variable.equals(fit["field"].variable):
        sky = sky.rename(field="stokes")
    return fit.assign(map=sky.drop_vars(set(sky.coords) & set(fit.coords) - set(sky.dims)))


def zero_filled(map: xr.DataArray, mask: xr.DataArray | None) -> xr.DataArray:
    """The map in RING ordering, with zeros on the pixels that `inpaint` does not see."""
    pixels, grid, labels = map_blocks(map)
    seen, labels = _seen(mask, pixels, grid, labels)
    filled = apply(inpainting.hide, in_ordering(pixels, grid, "RING"), seen, core=["cells"])
    return labels.map(filled.transpose(*labels.dims, ...).data, Grid(grid.nside, "RING"))


def _positive(lam: Any) -> xr.DataArray:
    target = parameters.per_field("lam", lam, "lam")
    if target.chunks is None:
        inpainting_steps.check_positive(target.values)
    return target


def _seen(mask: Any, pixels: xr.Variable, grid: Grid, labels: Labels) -> tuple[xr.Variable, Labels]:
    """The weights of the map's pixels, in RING ordering."""
    if mask is None:
        weights = xr.DataArray(ones(grid.npix, bool))
    else:
        weights = masks.on_grid(mask, Grid(grid.nside, "RING"), labels)
    return matching.matched_to_map("The mask", weights, pixels, labels)


def _one_field(variable: xr.Variable, components: int) -> xr.Variable:
    sizes = {**dict.fromkeys(CORE_DIMS, -1), "field": components}
    return chunked(variable, {dim: sizes.get(str(dim), 1) for dim in variable.dims})


def _field_bytes(geometry: Geometry, folds: int) -> float:
    """The peak for one component: six maps, the ring spectra and twelve sets of coefficients.

    Each fold of a validation adds up to three maps and three sets.
    """
    nside, lmax, _ = geometry
    maps, sets = 6 + 3 * folds, 12 + 3 * folds
    return maps * 96 * nside**2 + 64 * nside * (lmax + 1) + sets * sizing.alm_bytes(lmax)


def _solve(
    inputs: list[xr.Variable], geometry: Geometry, task: inpainting_steps.Task
) -> list[xr.Variable]:
    """The tiles, the scalars and the values by degree, from one task for each field."""
    inputs = [_one_field(each, geometry.components) for each in inputs]
    layer = partial(
        apply, _solve_field, *inputs, name="inpaint", role=Role.COSTLY, concatenate=False, task=task
    )
    what = f"Inpainting at nside {geometry.nside} and lmax {geometry.lmax}"
    # The tasks are counted on a draft of the layer, since λ, β and the mask may each add some.
    draft = layer()
    folds = validation.FOLDS if task.validates else 0
    threads = sizing.field_threads(what, draft, _field_bytes(geometry, folds))
    lead = tuple(chunks[0] for chunks in draft.data.chunks)
    solved = layer(geometry=geometry, lead=lead, threads=threads)
    size = (geometry.lmax + 1,)
    return [
        split_tiles(entry(solved, "alm", {"ell": size, "m": size}, np.complex128)),
        entry(solved, "scalars", dtype=inpainting_steps.SCALARS),
        entry(solved, "by_degree", {"ell": size}, inpainting_steps.BY_DEGREE),
    ]


def _columns(records: xr.Variable, *core: str) -> dict[str, xr.Variable]:
    """The variables in records, many fields to a block."""
    together = merged(records)
    kept = apply(
        np.asarray, together, core=core, dtype=records.dtype, name="inpaint", role=Role.SUMMARY
    )
    return {name: entry(kept, name, core) for name in records.dtype.names or ()}


def _rows(block: Any) -> np.ndarray:
    """An array (comp, …), from the list of the one block that holds a field."""
    return block[0].reshape(-1, block[0].shape[-1])


def _solve_field(
    pixels: Any,
    seen: Any,
    beta: Any,
    lam: np.ndarray,
    *,
    geometry: Geometry,
    task: inpainting_steps.Task,
    lead: tuple[int, ...],
    threads: int,
) -> dict[str, np.ndarray]:
    misfit = inpainting.Misfit(_rows(pixels), _rows(seen), geometry.lmax, threads)
    found = inpainting_steps.solve(misfit, _rows(beta), np.reshape(lam, -1), task)
    return {name: each.reshape((*lead, *each.shape[1:])) for name, each in found.items()}
