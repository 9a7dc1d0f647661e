"""From maps to coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, model
from dasksparse.errors import DasksparseError, warn
from dasksparse.graph import out_of_core, sizing
from dasksparse.graph.arguments import alm_blocks, map_blocks, pick
from dasksparse.graph.blocks import PART, apply, entry, split_tiles
from dasksparse.graph.groups import Grouping
from dasksparse.graph.steps import Role
from dasksparse.kernels.shrinkage.shrink import divide
from dasksparse.kernels.transforms import batches, fields, healpix, quadrature
from dasksparse.kernels.transforms.quadrature import Stopping
from dasksparse.kernels.transforms.sht import Geometry
from dasksparse.ops import doubts, masks, matching, pairs
from dasksparse.ops.ordering import in_ordering
from dasksparse.ops.spin import by_spin, each_field

_CONVERGENCE = np.dtype([("iterations", "i8"), ("residual", "f8"), ("converged", "?")])


def analyze(
    map: xr.DataArray,
    lmax: int | None = None,
    *,
    mask: xr.DataArray | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    blank: str = "refuse",
    scalar: bool = False,
    spin: int | None = None,
) -> xr.DataArray:
    """The coefficients a_ℓm of a map, equal to `healpy.map2alm` at the same iteration count.

    As in healpy, a monopole far above the rest leaks into higher degrees. Use `remove_monopole`.
    Behind a mask or blank pixels a much smaller one does, and gives a warning.

    Parameters
    ----------
    map : DataArray
        In either ordering. I, Q, U along `field` give T, E, B.
    lmax : int, optional
        By default 2·nside, the most that HEALPix resolves well.
    mask : DataArray, optional
        Weights from 0 (hidden) to 1 (seen), as for `inpaint`. The map is multiplied by them, so
        hidden pixels may be blank. Nothing corrects for it: `power_spectrum` and `inpaint` do.
    iterations : int, optional
        By default 3. With `tol` it is the cap, by default 1000.
    tol : float, optional
        Iterate until an update is this small relative to the coefficients. The result then has
        the coordinates `converged`, `iterations` and `residual`, and a miss gives a warning.
    blank : {"refuse", "zero"}
        Whether blank pixels raise an error when the computation meets them, or count as zeros.
    scalar : bool
        Transform Q and U as scalars.
    spin : int, optional
        That of a pair along `field`, which gives E and B: 2 for shear, 1 for winds. With
        ``iterations=0`` they are those of `healpy.map2alm_spin`. Labels such as g1, g2 tell which
        is which, and two fields that they do not are taken in order. Those such as u, v point
        east and north, and enter as (−v, u), along θ and φ. Any other field is a scalar. The result
        notes the pair in the coordinates `spin` and `spin_fields`, which `synthesize` follows.

    Returns
    -------
    DataArray
        Lazy coefficients along `ell` and `m`, for m ≥ 0.

    Examples
    --------
    A map of ones has a_00 = √(4π):

    >>> alm = dsp.analyze(dsp.as_map(np.ones(12 * 8**2), ordering="RING"))
    >>> alm.sel(ell=0, m=0).values.real.round(4)
    np.float64(3.5449)
    """
    lmax = checked_lmax(lmax, model.grid_of(pick(map, "map")).nside)
    sky = masks.weighted(map, mask)
    alm = analyze_to(
        sky, lmax, iterations=iterations, tol=tol, blank=blank, scalar=scalar, spin=spin
    )
    if mask is None and blank == "refuse":
        return alm
    sums = doubts.Summed.of(sky, mask)
    if pair := pairs.in_map(sky, spin, scalar):  # It has no monopole to remove.
        others = ~np.isin(np.arange(alm.sizes["field"]), pair.places)
        sums = sums._replace(has_mean=xr.Variable("field", others))
    check = doubts.mean_behind_mask(sums)
    return alm.copy(deep=False, data=doubts.checked(alm.variable, check).data)


def analyze_to(
    sky: xr.DataArray,
    lmax: int,
    *,
    iterations: int | None,
    tol: float | None = None,
    blank: str,
    scalar: bool,
    spin: int | None = None,
) -> xr.DataArray:
    """As `analyze`, for a caller that knows how far it trusts the degrees up to lmax."""
    pixels, grid, labels = map_blocks(sky)
    labels = labels.outdated(*model.CONVERGENCE)
    stopping = _stopping(iterations, tol)
    fill = checks.choice("blank", blank, ["refuse", "zero"]) == "zero"
    pair = pairs.to_analyze(sky, spin, scalar)

    def transform(part: xr.Variable, spin: int) -> Sequence[xr.Variable]:
        """Return the coefficients and, with `tol`, the reports of the iteration."""
        geometry = Geometry(grid.nside, lmax, spin)
        if tol is not None:
            return _analyze_each(part, geometry, stopping, fill)
        if grouping := Grouping.of(part, geometry, stopping.iterations):
            square = {"ell": lmax + 1, "m": lmax + 1}
            options = {"iterations": stopping.iterations, "fill": fill}
            return [split_tiles(grouping.apply(batches.analyze_blocks, part, square, **options))]
        return _analyze_each(part, geometry, stopping, fill)[:1]

    ring = in_ordering(pixels, grid, "RING")
    (tiles, *reports), labels = by_spin(transform, ring, labels, pair, lmax=lmax)
    alm = labels.alm(tiles.data)
    if tol is None:
        return alm
    matching.check_free(labels, *model.CONVERGENCE)
    state = apply(
        _convergence, *reports, dtype=_CONVERGENCE, name="convergence", role=Role.SUMMARY, tol=tol
    )
    return alm.assign_coords({name: entry(state, name) for name in _CONVERGENCE.names or ()})


def is_map(obj: Any) -> bool:
    """Whether this is a map. A Dataset that has coefficients too counts as those."""
    return "cells" in getattr(pick(obj, "alm"), "dims", ())


def as_coefficients(
    obj: Any,
    lmax: int | None,
    *,
    iterations: int | None,
    blank: str,
    scalar: bool,
    mask: xr.DataArray | None = None,
    tol: float | None = None,
    spin: int | None = None,
) -> xr.DataArray:
    """The analysis of a map, or coefficients up to lmax."""
    if is_map(obj):
        return analyze(
            obj,
            lmax,
            mask=mask,
            iterations=iterations,
            tol=tol,
            blank=blank,
            scalar=scalar,
            spin=spin,
        )
    tiles, labels = alm_blocks(pairs.with_spin(obj, spin, scalar))
    if iterations is not None or blank != "refuse":
        raise DasksparseError("iterations and blank are for maps. Leave them out for coefficients.")
    if mask is not None or tol is not None:
        raise DasksparseError("mask and tol are for maps. Leave them out for coefficients.")
    last = tiles.sizes["ell"] - 1
    if lmax is None or checks.integer("lmax of these coefficients", lmax, 0, last) == last:
        return labels.alm(tiles.data)
    return labels.alm(tiles.data[..., : int(lmax) + 1, : int(lmax) + 1])


def checked_lmax(lmax: Any, nside: int) -> int:
    lmax = model.check_lmax(2 * nside if lmax is None else lmax)
    if lmax > 2 * nside:
        warn(
            f"HEALPix at nside {nside} resolves degrees up to {2 * nside} well. With lmax {lmax} "
            "the coefficients can be wrong by several per cent, and the analysis is slower."
        )
    return lmax


def _stopping(iterations: int | None, tol: float | None) -> Stopping:
    if tol is None:
        return Stopping(
            checks.integer("iterations", 3 if iterations is None else iterations, 0, 10_000)
        )
    cap = checks.integer("iterations", 1000 if iterations is None else iterations, 1, 10_000)
    return Stopping(cap, checks.number("tol", tol, high=0.1, positive=True))


def _analyze_each(
    pixels: xr.Variable, geometry: Geometry, stopping: Stopping, fill: bool
) -> tuple[xr.Variable, xr.Variable]:
    local = quadrature.is_local(*geometry)
    must_be_whole = bool(stopping.tol) and not local
    threads = sizing.whole_threads("Analysis", pixels, geometry, must_be_whole=must_be_whole)
    if threads is None and local:
        return out_of_core.analyze(pixels, geometry, stopping, fill=fill)
    if threads is None:
        return _iterate_in_blocks(pixels, geometry, stopping.iterations, fill)
    square = {"ell": (geometry.lmax + 1,), "m": (geometry.lmax + 1,)}
    both = apply(
        _analyze_whole,
        pixels,
        name="analyze",
        role=Role.COSTLY,
        concatenate=False,
        geometry=geometry,
        stopping=stopping,
        fill=fill,
        threads=threads,
    )
    tiles = split_tiles(entry(both, "alm", square, np.complex128))
    return tiles, entry(both, "report", {PART: (3,)}, np.float64)


def _analyze_whole(
    chunks: list[np.ndarray], geometry: Geometry, stopping: Stopping, fill: bool, threads: int
) -> dict[str, np.ndarray]:
    (nside, lmax, spin), components = geometry, geometry.components

    def one(index: tuple) -> tuple[np.ndarray, np.ndarray]:
        pieces = [chunk[index] for chunk in chunks]
        if components > 1 and not fill:
            fields.refuse_blanks(sum(map(healpix.count_blank_places, pieces)), 12 * nside**2)
        alm, report = fields.analyze(pieces, nside, lmax, stopping, threads, fill=fill, spin=spin)
        return alm, np.tile(report, (components, 1))

    alm, report = each_field(one, chunks[0].shape[:-1], components)
    return {"alm": alm, "report": report}


def _iterate_in_blocks(
    pixels: xr.Variable, geometry: Geometry, iterations: int, fill: bool
) -> tuple[xr.Variable, xr.Variable]:
    """Σ_k (−E)^k a₀ with a pair of full transforms for each term."""
    alm, reports = out_of_core.analyze(pixels, geometry, Stopping(0), fill=fill)
    step = alm
    for _ in range(iterations):
        again = out_of_core.synthesize(step, geometry)
        step = step - out_of_core.analyze(again, geometry, Stopping(0), fill=True)[0]
        alm = alm + step
    return alm, reports


def _convergence(reports: np.ndarray, tol: float) -> np.ndarray:
    state = np.empty(reports.shape[:-1], _CONVERGENCE)
    state["iterations"] = reports[..., 0]
    state["residual"] = np.sqrt(divide(reports[..., 1], reports[..., 2]))
    state["converged"] = state["residual"] <= tol
    if not state["converged"].all():
        warn(
            f"The analysis stopped after {state['iterations'].max()} iterations with an update of "
            f"{state['residual'].max():.1e}, above tol = {tol:g}. Allow more iterations, or "
            "lower lmax."
        )
    return state
