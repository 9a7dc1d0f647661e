"""The HEALPix grid of a file or an open array, from the metadata of xdggs, CF or ICON."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dasksparse import checks, model, orderings
from dasksparse.errors import DasksparseError, warn
from dasksparse.formats import conventions as names
from dasksparse.formats import geodesy
from dasksparse.formats.columns import grid_for
from dasksparse.formats.pixels import Scatter
from dasksparse.kernels.transforms import healpix
from dasksparse.model import Grid
from dasksparse.runtime.budget import Budget

_LEVELS = ("level", "refinement_level", "healpix_level", "order", "resolution", "depth", "zoom")
# Cell ids count as sorted if this many at each end are. The tasks check the rest.
_PROBE = 2**16


@dataclass(frozen=True)
class Cells:
    """The dimension of pixels, and the variable that numbers them, if there is one."""

    dim: Hashable
    ids: Hashable | None
    grid: Grid
    in_order: bool


def cells_of_array(where: str, array: xr.DataArray, ordering: Any) -> Cells:
    """Return the cells of an open array. Failing any other sign, they run along its last axis."""
    if not array.ndim:
        raise DasksparseError(f"{where} has no dimensions, and so no pixels.")
    dataset = array.to_dataset(name="_values")
    orderings.marked_ordering(array)  # This refuses a mixture.
    mapping = array.attrs.get("grid_mapping", array.encoding.get("grid_mapping"))
    lacks_mapping = isinstance(mapping, str) and mapping not in array.coords
    if lacks_mapping and not _ordering(_grid_facts(where, dataset)):
        name = names.shown(mapping)
        problem = (
            f"{where} has left its grid mapping {name!r} behind in its Dataset. Bring it along "
            f"with assign_coords({name}=dataset[{name!r}].squeeze())."
        )
        if ordering is None:
            raise DasksparseError(problem)
        warn(f"{problem} Without it, the ordering is not checked, and the size gives the nside.")
    return find_cells(where, dataset, ordering, array.dims)


def find_cells(
    path: str, dataset: xr.Dataset, ordering: Any, axes: Sequence[Hashable] = ()
) -> Cells:
    """Return the cells of a dataset. `axes` are the dimensions of its one array, if it has one."""
    facts = _grid_facts(path, dataset)
    if facts.get("compression") not in (None, "none"):
        raise DasksparseError(f"{path} has compressed cell ids. Save it with one id for each cell.")
    ids = _ids_variable(dataset, facts)
    nside = _nside(path, facts)
    dim = dataset[ids].dims[0] if ids else _cell_dim(path, dataset, facts, nside, axes)
    ids = ids or _ids_along(dataset, dim)
    size = dataset.sizes[dim]
    ordering = names.settle_ordering(path, _ordering(facts), ordering)
    grid = grid_for(path, ordering, npix=size, nside=nside)
    if ids and _is_coarsened(dataset.variables[ids], grid):
        return Cells(dim, None, Grid.from_npix(size, ordering), True)
    if not ids and size != grid.npix:
        raise DasksparseError(
            f"{path} has {size:,} of the {grid.npix:,} cells of nside {grid.nside}, and no "
            "coordinate that says which. Add their ids, or keep the whole sky. If it was "
            "coarsened, correct the nside that it states."
        )
    if ids == "cell_ids" and model.has_own_cell_ids(dataset):
        ids = None
    in_order = not ids or (size == grid.npix and _seem_sorted(dataset.variables[ids]))
    if in_order:
        _check_latitudes(path, dataset, dim, grid)
    return Cells(dim, ids, grid, in_order)


def _is_coarsened(ids: xr.Variable, grid: Grid) -> bool:
    """Return whether these are the means of a NESTED map's ids, as xarray's `coarsen` leaves."""
    is_coarser = model.is_npix(ids.size) and ids.size < grid.npix and not grid.npix % ids.size
    if grid.ordering != "NESTED" or ids.dtype.kind != "f" or not is_coarser:
        return False
    children = grid.npix // ids.size
    means = xr.Variable(ids.dims, da.arange(ids.size) * children + (children - 1) / 2)
    return bool((ids.to_base_variable() == means).all())


def _grid_facts(path: str, dataset: xr.Dataset) -> Mapping[str, Any]:
    """The attributes of the cell ids (xdggs), the grid mapping (CF) or the group (Zarr's dggs)."""
    holders = [variable.attrs for variable in dataset.variables.values()]
    holders += filter(None, map(orderings.decoded_grid, dataset.xindexes.values()))
    if isinstance(dggs := dataset.attrs.get("dggs"), Mapping):
        holders.append({"grid_name": dggs.get("name"), **dggs})
    grids = [(a.get("grid_name") or a.get("grid_mapping_name"), a) for a in holders]
    ours = [attrs for name, attrs in grids if names.key(name) == "healpix"]
    nsides = {_nside(path, attrs) for attrs in ours}
    schemes = {names.ordering_of(stated) or stated for stated in map(_ordering, ours)}
    if len(nsides - {None}) > 1 or len(schemes - {None}) > 1:
        raise DasksparseError(
            f"{path} describes several HEALPix grids. Keep the description that is true of it, "
            "or save each grid on its own."
        )
    if ours:
        return {name: value for attrs in ours for name, value in attrs.items()}
    # Beside a dimension of cells, this mapping gives just the figure of the Earth.
    others = [name for name, _ in grids if name and names.key(name) != "latitudelongitude"]
    if others:
        raise DasksparseError(
            f"{path} is on the grid '{names.shown(others[0])}'. Regrid it to HEALPix first."
        )
    if any(name for name, _ in grids) and not _named_cells(dataset.dims):
        raise geodesy.grid_error(f"{path} is")
    plain = ("nside", "ordering", "nest", "indexing_scheme")
    return {
        name: value
        for attrs in (dataset.attrs, *holders)
        for spelling, value in attrs.items()
        if (name := str(spelling).lower()) in plain or name.startswith("healpix_")
    }


def _nside(path: str, facts: Mapping[str, Any]) -> int | None:
    for name in ("nside", "healpix_nside"):
        if facts.get(name) is not None:
            return checks.integer(f"{name} in {path}", facts[name], 1, model.MAX_NSIDE)
    top = model.MAX_NSIDE.bit_length() - 1
    for name in _LEVELS:
        if facts.get(name) is not None:
            return 2 ** checks.integer(f"{name} in {path}", facts[name], 0, top)
    return None


def _ordering(facts: Mapping[str, Any]) -> str | None:
    for name in ("indexing_scheme", "healpix_order", "ordering"):
        if isinstance(facts.get(name), str):
            return facts[name]
    return names.ordering_if_nest(facts.get("nest", facts.get("healpix_nest")))


def _ids_variable(dataset: xr.Dataset, facts: Mapping[str, Any]) -> Hashable | None:
    for name, variable in dataset.variables.items():
        marked = (
            "grid_name" in variable.attrs or variable.attrs.get("standard_name") == "healpix_index"
        )
        if variable.ndim == 1 and (marked or name in ("cell_ids", facts.get("coordinate"))):
            return name
    return None


def _ids_along(dataset: xr.Dataset, dim: Hashable) -> Hashable | None:
    """Return the coordinate that numbers the cells, by its name, where no attribute marks one."""
    for name in (*_named_cells(set(dataset.coords) - {dim}), dim):
        coord = dataset.coords.variables.get(name)
        if coord is not None and coord.dims == (dim,) and coord.dtype.kind in "iuf":
            return name
    return None


def _named_cells(candidates: Iterable[Hashable]) -> list[Hashable]:
    found = (name for name in candidates if names.key(name) in orderings.CELL_DIMS)
    return sorted(found, key=lambda name: (name != "cells", str(name)))


def _cell_dim(
    path: str,
    dataset: xr.Dataset,
    facts: Mapping[str, Any],
    nside: int | None,
    axes: Sequence[Hashable],
) -> Hashable:
    dims = [dim for dim in dataset.dims if dim == facts.get("spatial_dimension")]
    dims += _named_cells(dataset.dims)
    dims += [dim for dim, size in dataset.sizes.items() if nside and size == 12 * nside**2]
    if angles := [dim for dim in dims[:1] or dataset.dims if geodesy.is_angular(dataset, dim)]:
        raise geodesy.grid_error(f"Along {names.listed(angles)}, {path} is")
    if dims:
        return dims[0]
    if set(map(names.key, axes[-2:])) in ({"x", "y"}, {"theta", "phi"}, {"ra", "dec"}):
        raise geodesy.grid_error(f"Along {names.listed(axes[-2:])}, {path} is")
    if axes and axes[-1] in ("time", "realization", "field", "ell", "m"):
        raise DasksparseError(
            f"{path} has the dimensions {axes}, and pixels do not run along {axes[-1]!r}. Name "
            "the dimension of pixels 'cells'."
        )
    if not axes and len(dataset.dims) != 1:
        raise DasksparseError(
            f"{path} has no HEALPix dimension: its dimensions are "
            f"{names.listed(list(dataset.dims)) or 'none'}. Give it xdggs or CF HEALPix metadata, "
            "or open it with xarray and use as_map."
        )
    return (axes or list(dataset.dims))[-1]


def _seem_sorted(ids: xr.Variable) -> bool:
    """Return whether the ids start and end in order. Lazy ones are not computed to find out."""
    if ids.chunks is not None:  # A map of one chunk costs nothing to put in order.
        return 8 * ids.size > model.CHUNK_BYTES
    ends = (slice(0, min(_PROBE, ids.size)), slice(max(ids.size - _PROBE, 0), ids.size))
    return all(np.array_equal(ids[end].values, np.arange(end.start, end.stop)) for end in ends)


def _check_latitudes(path: str, dataset: xr.Dataset, dim: Hashable, grid: Grid) -> None:
    """Refuse cells whose own latitudes are not those of the grid, as after sorting or cutting."""
    count = min(grid.npix, 1024)
    for name, coord in dataset.coords.variables.items():
        in_degrees = names.key(coord.attrs.get("units")) in ("degreesnorth", "degreenorth")
        if not in_degrees or coord.dims != (dim,) or coord.chunks is not None:
            continue
        z = healpix.unit_vectors(grid.nside, grid.ordering, 0, count)[:, 2]
        # The margin covers geodetic latitudes, which differ by up to 0.2°.
        if (abs(coord[:count].values - np.degrees(np.arcsin(z))) > 0.5).any():
            raise DasksparseError(
                f"{path} has latitudes in {names.shown(name)} that are not those of a whole "
                f"{grid.ordering} map of nside {grid.nside}. Check the ordering. If the cells were "
                "sorted or selected, give them their ids first."
            )


def placed(path: str, values: np.ndarray, ids: np.ndarray, grid: Grid) -> np.ndarray:
    """Return what `on_whole_sky` does, for arrays in memory. Whole maps in order are not copied."""
    wanted = np.arange(grid.npix)
    return values if np.array_equal(ids, wanted) else _scatter(values, ids, wanted, path, grid.npix)


def on_whole_sky(path: str, values: da.Array, ids: da.Array, cells: Cells) -> da.Array:
    """Values (…, cells) at these ids as whole maps in pixel order, with NaN elsewhere."""
    lead, npix = tuple(f"lead{i}" for i in range(values.ndim - 1)), cells.grid.npix
    sizes = dict(zip((*lead, "cells"), (*values.shape[:-1], npix), strict=True))
    *lead_chunks, step = model.chunk_shape(sizes, values.dtype.itemsize)
    wanted = da.arange(npix, chunks=step)
    if cells.in_order:
        values, ids = values.rechunk((*lead_chunks, step)), ids.rechunk(step)
        return da.map_blocks(_check_order, values, ids, wanted, path, meta=values._meta)
    values, ids = values.rechunk((*lead_chunks, -1)), ids.rechunk(-1)
    held = 2 * np.prod(values.chunksize) * values.dtype.itemsize + 3 * ids.nbytes
    Budget.current().require(f"Putting the cells of {path} in order", held)
    return da.blockwise(
        _scatter,
        (*lead, "cells"),
        *(values, (*lead, "given"), ids, ("given",), wanted, ("cells",)),
        path=path,
        npix=npix,
        concatenate=True,
        meta=values._meta,
    )


def _check_order(values: np.ndarray, ids: np.ndarray, wanted: np.ndarray, path: str) -> np.ndarray:
    if not np.array_equal(ids, wanted):
        raise DasksparseError(
            f"The cell ids of {path} start and end in order, but cell "
            f"{wanted[np.argmax(ids != wanted)]} is out of place. Sort the dataset by its cell ids."
        )
    return values


def _scatter(
    values: np.ndarray, ids: np.ndarray, wanted: np.ndarray, path: str, npix: int
) -> np.ndarray:
    pixels = np.full((*values.shape[:-1], wanted.size), np.nan, values.dtype)
    inside, places = Scatter(path, npix, int(wanted[0]), wanted.size).place(ids)
    pixels[..., places] = values[..., inside]
    return pixels
