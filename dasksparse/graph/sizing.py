"""Whether a field is transformed whole, in one task, or in blocks, and the memory that takes."""

import math

import dask
import xarray as xr

from dasksparse import checks, model
from dasksparse.graph import exchange
from dasksparse.graph.blocks import cell_chunks
from dasksparse.kernels.transforms import quadrature
from dasksparse.kernels.transforms.sht import ORDERS_PER_BLOCK, Geometry
from dasksparse.runtime.budget import STREAM_BYTES, Budget

# From this nside on, a transform is worth spreading over workers that would otherwise idle.
_SPREAD_NSIDE = 1024


def blocks_of(variable: xr.Variable) -> tuple[int, int]:
    """How many blocks the leading dimensions have, and the most fields in one."""
    lead = [variable.chunksizes[dim] for dim in variable.dims if dim not in model.CORE_DIMS]
    return math.prod(map(len, lead)), math.prod(map(max, lead))


def alm_bytes(lmax: int) -> int:
    return 16 * (lmax + 1) ** 2


def whole_bytes(geometry: Geometry, fields: int) -> float:
    """The peak of a job on whole fields: two maps, the ring spectra and copies of coefficients."""
    nside, lmax, components = geometry.nside, geometry.lmax, geometry.components
    pixels, leg = 96 * nside**2, 64 * nside * (lmax + 1)
    iteration = 0 if quadrature.is_local(*geometry) else pixels + 3 * alm_bytes(lmax)
    return fields * (2.5 * pixels + 2 * alm_bytes(lmax)) + components * (leg + iteration)


def blocked_bytes(geometry: Geometry) -> float:
    """The peak of a task on one block of orders, or on one chunk of the map."""
    nside, lmax, components = geometry.nside, geometry.lmax, geometry.components
    block = ORDERS_PER_BLOCK * (64 * nside + 4 * 16 * (lmax + 1))
    chunk = 48 * cell_chunks(12 * nside**2)[0]  # with its ring spectra, or its permutation
    return components * (max(block, chunk) + STREAM_BYTES / 2)


def _forced() -> str:
    """The Dask setting `dasksparse.transforms`, which tests and benchmarks use to pick a path."""
    path = dask.config.get("dasksparse.transforms", "auto")
    return checks.choice("dasksparse.transforms", path, ["auto", "whole", "blocked"])


def is_forced() -> bool:
    return _forced() != "auto"


def whole_threads(
    what: str, variable: xr.Variable, geometry: Geometry, *, must_be_whole: bool = False
) -> int | None:
    """The threads for each whole-field task, or None to work in blocks. Refuses if neither fits."""
    budget, (tasks, fields) = Budget.current(), blocks_of(variable)
    whole, blocked = whole_bytes(geometry, fields), blocked_bytes(geometry)
    what += f" at nside {geometry.nside} and lmax {geometry.lmax}"
    if must_be_whole or _forced() == "whole":
        budget.require(f"{what}, on whole fields,", whole, tasks)
        return budget.threads(tasks)
    idle = (budget.workers or 0) > tasks and geometry.nside >= _SPREAD_NSIDE
    spread = idle and exchange.is_shared() and quadrature.is_local(*geometry)
    if _forced() == "auto" and not (spread and budget.fits(blocked)):
        if budget.fits(whole, tasks):
            return budget.threads(tasks)
        if whole < blocked:
            budget.require(what, whole, tasks)
    budget.require(what, blocked)
    return None


def can_hold(variable: xr.Variable, copies: float) -> bool:
    """Whether this many copies of each field in progress may stay in memory."""
    tasks, fields = blocks_of(variable)
    core = math.prod(size for dim, size in variable.sizes.items() if dim in model.CORE_DIMS)
    size = copies * fields * core * max(variable.dtype.itemsize, 8)
    return _forced() != "blocked" and Budget.current().fits(size, tasks)


def field_threads(what: str, variable: xr.Variable, field_bytes: float) -> int:
    """The threads for each task of an operation that cannot split a field."""
    budget, (tasks, fields) = Budget.current(), blocks_of(variable)
    budget.require(f"{what} holds whole fields, so it", fields * field_bytes, tasks)
    return budget.threads(tasks)
