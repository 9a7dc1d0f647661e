"""What a map, a set of coefficients and a spectrum are.

map           (…, cells)    HEALPix pixels. The `cell_ids` coordinate names the grid.
coefficients  (…, ell, m)   complex, m ≥ 0, zero for m > ℓ, as healpy normalises them.
per degree    (…, ell)      float64 norms, spectra and weights, from ℓ = 0.

`units` and `frame` travel in attrs.
"""

import functools
import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dasksparse import checks, orderings, quantities
from dasksparse.errors import DasksparseError, brief, warn

MAX_NSIDE = 32_768
MAX_LMAX = 65_536
MAX_REALIZATIONS = 10_000_000
MAX_CHUNKS = 2_000_000

CORE_DIMS = ("cells", "ell", "m")
# The dimensions that a list of λ or of other targets adds to a result.
CHOICES = ("lam", "target")
# Those of a polarised result: T, E, B, and the I, Q, U of its maps.
FIELDS = ("field", "stokes")
# Beside `field`, in the spectra of every pair of fields.
SECOND_FIELD = "field2"
# The dimensions that one sky and its results may have. An ensemble runs along any other.
OF_ONE_SKY = (*CORE_DIMS, *CHOICES, *FIELDS, SECOND_FIELD, "band", "pair", "pair2")
# The coordinates that say how one analysis went.
CONVERGENCE = ("iterations", "residual", "converged")
# The coordinates that give the spin of a pair other than Q, U, and the names of its two maps.
SPIN_RECORD = ("spin", "spin_fields")
# The attrs by which a variable of another program says what it is.
NAMES = ("long_name", "standard_name")
# An encoding, which xarray keeps through a selection and drops in any arithmetic.
AS_MADE = "dasksparse_as_made"
# An attr of `field`: its labels are those of scalars, however much they look like polarisation's.
SCALARS = "scalars"
CHUNK_BYTES = 2**23
_MAX_TILE = 640
_CELL_IDS = "dasksparse-cell-ids"
ORDERING_MARKS = (*orderings.CELL_MARKS.values(), *orderings.SCALAR_MARKS.values())


def check_lmax(lmax: Any) -> int:
    return checks.integer("lmax", lmax, 0, MAX_LMAX)


def is_npix(size: int) -> bool:
    """Whether a whole sky can have this many pixels."""
    return size > 0 and 12 * math.isqrt(size // 12) ** 2 == size


@dataclass(frozen=True)
class Grid:
    """A HEALPix grid. `ordering` is normalised to "RING" or "NESTED"."""

    nside: int
    ordering: str

    def __post_init__(self) -> None:
        ordering = orderings.SPELLINGS.get(str(self.ordering).strip().upper())
        if ordering is None:
            raise DasksparseError(f"ordering must be RING or NESTED, not {brief(self.ordering)}.")
        object.__setattr__(self, "ordering", ordering)
        object.__setattr__(self, "nside", checks.integer("nside", self.nside, 1, MAX_NSIDE))
        if ordering == "NESTED" and self.level is None:
            raise DasksparseError(
                f"NESTED ordering needs an nside that is a power of two, not {self.nside}. "
                "Use RING ordering."
            )

    @classmethod
    def from_npix(cls, npix: int, ordering: str) -> "Grid":
        if not is_npix(npix):
            raise DasksparseError(
                f"A HEALPix map has 12·nside² pixels, and {npix:,} is not such a number. "
                "Give the whole sky, with NaN where there are no data."
            )
        return cls(math.isqrt(npix // 12), ordering)

    @property
    def npix(self) -> int:
        return 12 * self.nside**2

    @property
    def level(self) -> int | None:
        """log₂ nside, if that is a whole number."""
        return None if self.nside & (self.nside - 1) else self.nside.bit_length() - 1

    @property
    def pixel_area(self) -> float:
        return 4 * math.pi / self.npix

    def cell_ids(self) -> xr.Variable:
        """The lazy coordinate that names this grid as xdggs expects."""
        size = {"nside": self.nside} if self.level is None else {"level": self.level}
        attrs = {"grid_name": "healpix", **size, "indexing_scheme": self.ordering.lower()}
        ids, _ = _along_cells(self.npix, _cells_per_chunk(self.npix))
        return xr.Variable("cells", ids.copy(), attrs)

    def marks(self) -> dict[str, xr.Variable]:
        """The coordinates that keep this ordering from being mixed with the other."""
        _, zeros = _along_cells(self.npix, _cells_per_chunk(self.npix))
        return {
            orderings.SCALAR_MARKS[self.ordering]: xr.Variable((), np.uint8(1)),
            orderings.CELL_MARKS[self.ordering]: xr.Variable("cells", zeros.copy()),
        }


@functools.lru_cache(maxsize=16)
def _along_cells(npix: int, chunk: int) -> tuple[da.Array, da.Array]:
    """Pixel numbers and zeros, which every map needs. Copy them: assignment changes an Array."""
    checks.no_query_planning()
    ids = da.arange(npix, chunks=chunk, dtype=np.int64)
    named = ids.map_blocks(np.asarray, name=f"{_CELL_IDS}-{npix}", meta=ids._meta)
    return named, da.zeros(npix, chunks=chunk, dtype=np.uint8)


def has_own_cell_ids(obj: xr.DataArray | xr.Dataset) -> bool:
    """Whether `cell_ids` is known to be 0, 1, 2, … without a look at it."""
    ids = obj.coords.variables.get("cell_ids")
    return ids is not None and getattr(ids.data, "name", "") == f"{_CELL_IDS}-{ids.size}"


def grid_of(sky: Any) -> Grid:
    """The grid of a whole-sky map."""
    if not isinstance(sky, xr.DataArray) or "cells" not in sky.dims:
        raise DasksparseError(
            f"Expected a map, a DataArray with a 'cells' dimension, but got {describe(sky)}. "
            "Make one with open_map(path) or as_map(array, ordering=...)."
        )
    if sky.dtype.kind not in "fiub":
        raise DasksparseError(f"A map holds real numbers, not {sky.dtype}.")
    marked = orderings.marked_ordering(sky)
    ids = sky.coords.variables["cell_ids"].attrs if "cell_ids" in sky.coords else {}
    ids = ids or orderings.decoded_grid(sky.xindexes.get("cell_ids"))
    ordering = ids.get("indexing_scheme", marked or sky.attrs.get("ordering"))
    if ordering is None:
        raise DasksparseError(
            "The map does not say whether it is RING or NESTED. Use as_map(map, ordering=...)."
        )
    nside = 2 ** int(ids["level"]) if "level" in ids else ids.get("nside", sky.attrs.get("nside"))
    if nside is None and orderings.cell_mark(sky) is None and orderings.has_grid_mapping(sky):
        raise DasksparseError("The map's grid is in another program's terms. Use as_map(map).")
    if nside is not None and 12 * nside**2 != sky.sizes["cells"]:
        raise DasksparseError(
            f"The map has {sky.sizes['cells']:,} of the {12 * nside**2:,} pixels of nside {nside}. "
            "Keep the whole sky, with NaN where there are no data. as_map fills in the rest."
        )
    return Grid.from_npix(sky.sizes["cells"], ordering)


def check_unmixed(obj: Any) -> None:
    """Refuse an array or a Dataset that has a map made of two orderings, or of two grids."""
    for array in obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]:
        if isinstance(array, xr.DataArray) and "cells" in array.dims:
            orderings.marked_ordering(array)


def describes_grid(name: Hashable, coord: Any) -> bool:
    """Return whether a coordinate says which grid a map is on, as our marks and CF's `crs` do."""
    return name in ORDERING_MARKS or bool({"grid_mapping_name", "grid_name"} & set(coord.attrs))


def leading_coords(array: xr.DataArray, *core: Hashable) -> dict[Hashable, xr.Variable]:
    """Return the coordinates that neither run along the `core` dimensions nor describe a grid."""
    return {
        name: coord
        for name, coord in array.coords.variables.items()
        if set(core).isdisjoint(coord.dims) and not describes_grid(name, coord)
    }


def is_humidity_or_wind(array: xr.DataArray) -> bool:
    """Return whether the array's names or units say so. Models call those Q and U too."""
    said = " ".join(map(str, attrs_of(array, *NAMES).values())).lower()
    units = re.sub(r"[\W_]", "", str(array.attrs.get("units")).lower())
    by_name = re.search("humidity|wind|velocity|vapou?r", said)
    return bool(by_name or re.fullmatch("c?ms1?|k?gkg1?", units))


def _are_scalars(sky: xr.DataArray) -> bool:
    """Return whether a map's fields are scalars that a transform would take for polarisation."""
    if "cells" not in sky.dims or "field" not in sky.dims or "field" not in sky.coords:
        return False
    fields = set(map(str, sky.coords.variables["field"].values))
    if {"Q", "U"} <= fields:
        return is_humidity_or_wind(sky)
    return {name.upper() for name in fields} == set("TEB") and not {"E", "B"} <= fields


def doubt_name(values: xr.DataArray, problem: str, wanted: str) -> None:
    """Refuse values whose name says that they are the wrong thing, if the name can be trusted.

    Our results keep their names through arithmetic, which may or may not have converted them.
    """
    rename = f"rename({wanted!r})"
    if values.encoding.get(AS_MADE) or "long_name" not in values.attrs:
        raise DasksparseError(f"{problem}. If its name {values.name!r} is wrong, use {rename}.")
    warn(
        f"These values derive from {values.name!r}, and are taken to be converted. If so, {rename} "
        f"ends this warning. If not: {problem}."
    )


def attrs_of(obj: xr.DataArray | xr.Dataset, *keys: str) -> dict[str, Any]:
    """Return the attrs with these keys, leaving out any that are absent."""
    return {key: obj.attrs[key] for key in keys if key in obj.attrs}


def describe(obj: Any) -> str:
    """Return a few words on an argument of the wrong kind, for a message."""
    if isinstance(obj, xr.DataArray):
        return f"a DataArray with dimensions {obj.dims}"
    if isinstance(obj, xr.Dataset):
        return f"a Dataset (pick one of {', '.join(map(str, obj.data_vars))})"
    if isinstance(obj, np.ndarray | da.Array):
        return f"a bare array of shape {obj.shape}"
    return f"an object of type {type(obj).__name__}"


def _cells_per_chunk(npix: int) -> int:
    return min(npix, max(CHUNK_BYTES // 8, -(-npix // 768)))


def tile_size(lmax: int) -> int:
    """The side of a tile of coefficients: the tiles divide L + 1 as evenly as they can."""
    return math.ceil((lmax + 1) / math.ceil((lmax + 1) / _MAX_TILE))


def chunk_shape(sizes: Mapping[Any, int], itemsize: int, larger: int = 1) -> tuple[int, ...]:
    """The chunks of an array with these dimensions, in memory and in a store.

    They depend on the shape alone, so a job resumes under another memory budget. Fields that
    fit in one chunk share it with their neighbours, a power of two at a time. Such
    chunks may be so many times `larger` than usual.
    """
    chunks = {dim: size for dim, size in sizes.items() if dim in CORE_DIMS}
    if "cells" in sizes:
        chunks["cells"], itemsize = _cells_per_chunk(sizes["cells"]), 8
    if "ell" in sizes and "m" in sizes:
        side = tile_size(max(sizes["ell"], 1) - 1)
        chunks.update(ell=side, m=min(side, sizes["m"]))
    whole = all(chunks[dim] == sizes[dim] for dim in chunks)
    room = larger * CHUNK_BYTES // (itemsize * max(math.prod(chunks.values()), 1)) if whole else 1
    for dim in reversed([dim for dim in sizes if dim not in chunks]):
        chunks[dim] = sizes[dim] if sizes[dim] <= room else 1 << (max(room, 1).bit_length() - 1)
        room //= max(chunks[dim], 1)
    return tuple(max(chunks[dim], 1) for dim in sizes)


@dataclass(frozen=True)
class Labels:
    """What passes through an operation: leading dimensions, their coordinates, units and frame."""

    dims: tuple[Hashable, ...] = ()
    coords: Mapping[Any, Any] | None = None
    units: str | None = None
    frame: str | None = None
    # Of the dimensions that arguments have added.
    sizes: Mapping[Hashable, int] = field(default_factory=dict, kw_only=True)

    @classmethod
    def of(cls, obj: xr.DataArray) -> "Labels":
        coords = {k: c for k, c in leading_coords(obj, *CORE_DIMS).items() if k not in CORE_DIMS}
        dims = tuple(dim for dim in obj.dims if dim not in CORE_DIMS)
        labels = cls(dims, coords, quantities.units_of(obj), obj.attrs.get("frame"))
        return labels.as_scalars() if _are_scalars(obj) else labels

    @property
    def are_scalars(self) -> bool:
        """Whether the fields are marked as scalars, whatever their labels."""
        return SCALARS in getattr((self.coords or {}).get("field"), "attrs", {})

    def as_scalars(self) -> "Labels":
        """Return the labels with that mark, if their fields have names that need it."""
        names = np.asarray((self.coords or {}).get("field", ()))
        if not set(names.flat) & set("QUEBeb"):
            return self
        return self.with_coords(field=xr.Variable(("field",) * names.ndim, names, {SCALARS: 1}))

    def with_coords(self, **coords: Any) -> "Labels":
        """Return the labels with these coordinates, in place of any that have their names."""
        return replace(self, coords={**(self.coords or {}), **coords})

    def without(self, *names: Hashable) -> "Labels":
        """Return the labels less the coordinates that have these names, or run along them."""
        coords = {
            name: coord
            for name, coord in (self.coords or {}).items()
            if not {name, *getattr(coord, "dims", ())} & set(names)
        }
        return replace(self, coords=coords)

    def outdated(self, *names: Hashable) -> "Labels":
        """Return the labels less an earlier step's record under these names. Dimensions stay."""
        return self.without(*set(names) - set(self.dims))

    def array(
        self, data: Any, name: str, core: Mapping[str, Any] | None = None, **attrs: Any
    ) -> xr.DataArray:
        """Label `data`. `core` gives its trailing dimensions, each with its coordinate or None."""
        core = core or {}
        coords = {**(self.coords or {}), **{k: v for k, v in core.items() if v is not None}}
        attrs = {"units": self.units, "frame": self.frame, **attrs}
        attrs = {key: value for key, value in attrs.items() if value is not None}
        # The constructor would copy each of an ensemble's paths, which may be very many.
        paths = {"file": coords.pop("file")} if "file" in coords else None
        array = xr.DataArray(data, coords, (*self.dims, *core), name, attrs)
        return array.assign_coords(paths) if paths else array

    def map(self, data: Any, grid: Grid) -> xr.DataArray:
        return self.with_coords(**grid.marks(), cell_ids=grid.cell_ids()).array(
            data, "map", {"cells": None}, long_name="map", nside=grid.nside, ordering=grid.ordering
        )

    def alm(self, data: Any) -> xr.DataArray:
        size = data.shape[-1]
        core = {"ell": ell_coordinate(size), "m": m_coordinate(size)}
        return self.array(data, "alm", core, long_name="spherical-harmonic coefficients")

    def per_degree(self, data: Any, name: str, **attrs: Any) -> xr.DataArray:
        values = self.array(data, name, {"ell": ell_coordinate(data.shape[-1])}, **attrs)
        values.encoding[AS_MADE] = True
        return values


def ell_coordinate(size: int) -> xr.Variable:
    return xr.Variable("ell", np.arange(size), {"long_name": "degree ℓ"})


def m_coordinate(size: int) -> xr.Variable:
    return xr.Variable("m", np.arange(size), {"long_name": "order m"})


def squared(units: str | None) -> str | None:
    """The units of a square: "uK" gives "uK^2"."""
    if not units:
        return None
    return f"{units}^2" if units.replace("_", "").isalpha() else f"({units})^2"


def square_root(units: str | None) -> str | None:
    """The units of a field, from those of its spectrum: "uK^2" gives "uK"."""
    if not units or not units.endswith("^2"):
        return None
    root = units.removesuffix("^2")
    return root[1:-1] if root.startswith("(") and root.endswith(")") else root
