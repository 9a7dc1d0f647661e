"""Transforms of many skies by our compiled kernel, which gives each sky a lane of a vector.

The skies come in blocks: maps (sky, comp, pixel) in RING ordering, and coefficients
(sky, comp, ell, m). Results go into the blocks that are given. Single precision changes the
kernel's arithmetic, and not the types of the arrays. `batches` decides when to come here.
"""

import ctypes
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from dasksparse.kernels.compiled import library
from dasksparse.kernels.transforms import plans, quadrature
from dasksparse.kernels.transforms.sht import Geometry

Blocks = Sequence[np.ndarray]


class _Skies(ctypes.Structure):
    """Where the numbers of some skies lie, as in compiled/skies.h."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("starts", "offsets")),
        *((name, ctypes.c_int64) for name in ("count", "item_bytes", "stride")),
    )


class _End:
    """The input or the output of a transform: blocks (sky, comp, number) of one type and stride."""

    def __init__(self, blocks: Blocks, offsets: np.ndarray | None = None) -> None:
        ((self._item_bytes, self._stride),) = {(b.itemsize, b.strides[-1]) for b in blocks}
        self.starts = np.concatenate([library.addresses(b, 2)[:, [0, -1]] for b in blocks]).copy(
            "C"
        )
        self._blocks = blocks  # This keeps them alive.
        self._offsets = np.zeros(len(self.starts)) if offsets is None else offsets

    def part(self, skies: slice) -> _Skies:
        starts, offsets = self.starts[skies], self._offsets[skies]
        places = starts.ctypes.data, offsets.ctypes.data
        return _Skies(*places, len(starts), self._item_bytes, self._stride)


def count(single: bool) -> int:
    """Return how many skies the kernel takes at a time on this processor."""
    return ctypes.c_int64.in_dll(library.load(single), "lane_count").value


def workspace_bytes(geometry: Geometry, iterations: int, single: bool) -> int:
    """Return the memory that each thread of the kernel works in."""
    plan = ctypes.byref(plans.of_grid(geometry, single))
    return library.load(single).workspace_bytes(plan, iterations)


def synthesize(
    alm: Blocks, maps: Blocks, geometry: Geometry, single: bool, threads: int
) -> np.ndarray:
    """Fill the maps, and return for each sky the sum of its squared coefficients but a_00.

    The monopole is added to the pixels in double precision.
    """
    alm = [np.ascontiguousarray(block, np.complex128) for block in alm]
    means = np.concatenate([block[:, 0, 0, 0].real for block in alm]) / np.sqrt(4 * np.pi)
    plan = ctypes.byref(plans.of_grid(geometry, single))
    kernel = partial(library.load(single).synthesize, plan)
    ends = _End(_as_numbers(alm)), _End(maps, None if geometry.spin else means)
    return _run(kernel, ends, workspace_bytes(geometry, 0, single), single, threads)


def analyze(
    maps: Blocks,
    offsets: np.ndarray,
    alm: Blocks,
    geometry: Geometry,
    iterations: int,
    single: bool,
    threads: int,
) -> np.ndarray:
    """Fill in the coefficients of the maps less their offsets, and return their sums of squares."""
    kinds = {(block.dtype, block.strides[-1], block.flags.aligned) for block in maps}
    if len(kinds) > 1 or maps[0].dtype not in (np.float32, np.float64) or not maps[0].flags.aligned:
        maps = [np.array(block, np.float64, order="C") for block in maps]
    plan = ctypes.byref(plans.of_grid(geometry, single))
    error = ctypes.byref(plans.of_error(geometry, single)) if iterations else plan
    # Single precision cannot see the later updates of the orders that converge quickly.
    settles, size = single and plans.has_virtual_rings(geometry), geometry.lmax + 1
    later_orders = min(quadrature.SLOW_ORDERS, size) if settles else size
    kernel = partial(library.load(single).analyze, plan, error, iterations, later_orders)
    ends = _End(maps, offsets), _End(_as_numbers(alm))
    return _run(kernel, ends, workspace_bytes(geometry, iterations, single), single, threads)


def _as_numbers(alm: Blocks) -> Blocks:
    """Return views of contiguous coefficients as (sky, comp, number)."""
    return [block.reshape(*block.shape[:2], -1).view(np.float64) for block in alm]


def _run(
    kernel: Callable[..., None],
    ends: Sequence[_End],
    workspace_size: int,
    single: bool,
    threads: int,
) -> np.ndarray:
    """Give each thread whole groups of skies, and return what the kernel finds of each sky."""
    squares, lanes = np.empty(len(ends[0].starts)), count(single)
    share = -(-len(squares) // (lanes * threads)) * lanes

    def run(start: int) -> None:
        skies, workspace = slice(start, start + share), np.empty(workspace_size, np.uint8)
        parts = (ctypes.byref(end.part(skies)) for end in ends)
        kernel(*parts, squares[skies].ctypes.data, workspace.ctypes.data)

    if share >= len(squares):
        run(0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(run, range(0, len(squares), share)))
    return squares
