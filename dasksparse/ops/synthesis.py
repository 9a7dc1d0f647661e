"""From coefficients to maps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks
from dasksparse.errors import DasksparseError, brief, warn
from dasksparse.graph import blocks, out_of_core, sizing
from dasksparse.graph.arguments import alm_blocks, pick
from dasksparse.graph.blocks import apply
from dasksparse.graph.chunking import chunked
from dasksparse.graph.groups import Grouping
from dasksparse.graph.steps import Role
from dasksparse.kernels.transforms import batches, fields, healpix
from dasksparse.kernels.transforms.sht import Geometry
from dasksparse.model import Grid, Labels
from dasksparse.ops import pairs
from dasksparse.ops.like import cells_to_match, labelled_like
from dasksparse.ops.ordering import in_ordering
from dasksparse.ops.spin import by_spin, each_field

Tiles = list[list[np.ndarray]]


def synthesize(
    alm: xr.DataArray,
    nside: int | None = None,
    *,
    ordering: str | None = None,
    like: xr.DataArray | None = None,
    bands: int | Sequence[int] | None = None,
    scalar: bool = False,
    spin: int | None = None,
) -> xr.DataArray:
    """The map Σ a_ℓm Y_ℓm at the pixel centres, equal to `healpy.alm2map`.

    Parameters
    ----------
    alm : DataArray
        Coefficients. T, E, B along `field` give I, Q, U.
    nside : int, optional
        By default the smallest power of two with 2·nside ≥ lmax. Degrees from 3·nside up alias,
        which gives a warning.
    ordering : {"RING", "NESTED"}, optional
        That of the map. By default RING, or that of `like`.
    like : DataArray, optional
        A map, or an array that `as_map` takes. The result has its grid, its cells in their order,
        their dimension and coordinates, and its name and attrs, so the two can be subtracted.
    bands : int or sequence of int, optional
        A width, or edges [ℓ₀, ℓ₁, …], for one map of the degrees ℓ_i ≤ ℓ < ℓ_{i+1} each. They lie
        along `band`, which is labelled by the first degree and has `ell_max` for the last.
    scalar : bool
        Synthesize E and B as scalars.
    spin : int, optional
        That of E and B, as in `healpy.alm2map_spin`. By default the one that `analyze` noted, and
        the maps have the names that they had there. Without such a note it is 2, and the maps are
        Q, U for spin 2, theta, phi for spin 1, and else real, imag.

    Returns
    -------
    DataArray
        A lazy map along `cells`, or laid out as `like` is.

    Examples
    --------
    >>> alm = dsp.simulate(np.ones(9), seed=1)[0]
    >>> dict(dsp.synthesize(alm, nside=4, bands=[0, 2, 9]).sizes)
    {'band': 2, 'cells': 192}
    """
    alm = pairs.with_spin(alm, spin, scalar)
    if like is not None:
        like = pick(like, "map")
        cells = cells_to_match(like, nside, ordering)
        grid = cells.grid
        sky = synthesize(alm, grid.nside, ordering=grid.ordering, bands=bands, scalar=scalar)
        return labelled_like(sky, like, cells)
    ordering = "RING" if ordering is None else ordering
    sky = sampled(alm, nside, ordering=ordering, bands=bands, scalar=scalar)
    top = int((pick(alm, "alm")["ell"] if bands is None else sky["ell_max"]).values.max())
    if top >= (limit := 3 * sky.attrs["nside"]):
        warn(
            f"A map of nside {sky.attrs['nside']} holds degrees up to {limit - 1}, "
            f"and these reach {top}. Its pixels are exact samples, but the higher degrees alias "
            "in its spectrum. Raise nside, or lower lmax."
        )
    return sky


def sampled(
    alm: xr.DataArray,
    nside: int | None,
    *,
    ordering: str = "RING",
    bands: int | Sequence[int] | None = None,
    scalar: bool = False,
) -> xr.DataArray:
    """As `synthesize`, where only the values at the pixel centres matter, so nothing aliases."""
    variable, labels = alm_blocks(alm)
    lmax = variable.sizes["ell"] - 1
    grid = Grid(default_nside(lmax) if nside is None else nside, ordering)
    if bands is not None:
        variable, labels = _in_bands(variable, labels, bands)

    def transform(part: xr.Variable, spin: int) -> list[xr.Variable]:
        return [_synthesize(part, Geometry(grid.nside, lmax, spin))]

    (ring,), labels = by_spin(
        transform, variable, labels, pairs.in_coefficients(labels, scalar), lmax=lmax
    )
    return labels.map(in_ordering(ring, Grid(grid.nside, "RING"), grid.ordering).data, grid)


def default_nside(lmax: int) -> int:
    return 1 << max((lmax + 1) // 2 - 1, 0).bit_length()


def _synthesize(variable: xr.Variable, geometry: Geometry) -> xr.Variable:
    npix = 12 * geometry.nside**2
    variable = blocks.fit_lead(variable, npix, geometry.components)
    if grouping := Grouping.of(variable, geometry):
        return grouping.apply(batches.synthesize_blocks, variable, {"cells": npix})
    threads = sizing.whole_threads("Synthesis", variable, geometry)
    if threads is None:
        return out_of_core.synthesize(variable, geometry)
    chunks = blocks.cell_chunks(npix)
    options: dict[str, Any] = {"geometry": geometry, "threads": threads}
    options |= {"role": Role.COSTLY, "concatenate": False}
    if len(chunks) == 1:
        return apply(_small_maps, variable, core={"cells": chunks}, name="synthesize", **options)
    # The ring spectra are held whole. The map is made a chunk at a time, as it is used.
    sizes = {"ring": (4 * geometry.nside - 1,), "order": (geometry.lmax + 1,)}
    leg = apply(_to_leg, variable, core=sizes, dtype=np.complex128, name="leg", **options)
    leg = xr.Variable((*leg.dims[:-2], blocks.PART, "m"), leg.data)  # Kernels get these whole.
    places = blocks.spans_of(chunks, "cells")
    return apply(_pixels, leg, places, core={"cells": chunks}, nside=geometry.nside)


def _each_field(kernel: Callable[..., np.ndarray], rows: Tiles, components: int) -> np.ndarray:
    def one(index: tuple) -> list[np.ndarray]:
        return [kernel([[tile[index] for tile in row] for row in rows])]

    return each_field(one, rows[0][0].shape[:-2], components)[0]


def _small_maps(rows: Tiles, geometry: Geometry, threads: int) -> np.ndarray:
    if len(rows) == 1:
        ((alm,),) = rows
        skies = alm.reshape(-1, geometry.components, *alm.shape[-2:])
        return batches.synthesize_each(skies, geometry, threads).reshape(*alm.shape[:-2], -1)
    kernel = partial(fields.synthesize, nside=geometry.nside, threads=threads, spin=geometry.spin)
    return _each_field(kernel, rows, geometry.components)


def _to_leg(rows: Tiles, geometry: Geometry, threads: int) -> np.ndarray:
    kernel = partial(
        fields.to_leg,
        theta=healpix.rings(geometry.nside).theta,
        threads=threads,
        spin=geometry.spin,
    )
    return _each_field(kernel, rows, geometry.components)


def _pixels(leg: np.ndarray, span: np.ndarray, nside: int) -> np.ndarray:
    cells = span.item()
    band = leg[..., healpix.rings(nside).holding(cells), :]
    pixels = fields.cells_of(band.reshape(-1, *band.shape[-2:]), nside, cells)
    return pixels.reshape(*leg.shape[:-2], -1)


def _in_bands(variable: xr.Variable, labels: Labels, bands: Any) -> tuple[xr.Variable, Labels]:
    size = variable.sizes["ell"]
    if np.ndim(bands) == 0:
        edges = np.append(np.arange(0, size, checks.integer("bands", bands, 1, 10**9)), size)
    else:
        edges = np.array([checks.integer("A band edge", edge, 0, size) for edge in bands])
    if edges.size < 2 or (np.diff(edges) <= 0).any() or "band" in labels.dims:
        raise DasksparseError(
            f"bands must be a width, or two or more increasing edges, not {brief(bands)}, and the "
            "coefficients must not have a `band` dimension already."
        )
    ell = np.arange(size)
    windows = xr.Variable(("band", "ell"), (edges[:-1, None] <= ell) & (ell < edges[1:, None]))
    coords = {
        **(labels.coords or {}),
        "band": xr.Variable("band", edges[:-1], {"long_name": "first degree ℓ of the band"}),
        "ell_max": xr.Variable("band", edges[1:] - 1, {"long_name": "last degree ℓ of the band"}),
    }
    banded = blocks.scale_degrees(variable, chunked(windows, {"band": 1}))
    return banded, replace(labels, dims=(*labels.dims, "band"), coords=coords)
