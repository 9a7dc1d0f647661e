"""Check the choice between the compiled kernel and ducc0, on one thread and with the set-up.

    python benchmarks/choice.py
    DASKSPARSE_INSTRUCTIONS=avx2 DUCC0_MAX_PSABI_LEVEL=3 python benchmarks/choice.py

It prints how many times faster the kernel is, for the fewest skies that `batches.gains` gives it.
"""

import itertools
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np

from dasksparse.kernels.compiled import library
from dasksparse.kernels.transforms import batches, plans
from dasksparse.kernels.transforms.sht import Geometry
from dasksparse.runtime import heap


def seconds(work: Callable[[], object], compiled: bool) -> float:
    heap.trim()
    for cached in (plans.of_grid, plans.of_error, plans._recurrences):
        cached.cache_clear()
    with mock.patch.object(batches, "gains", return_value=compiled):
        start = time.thread_time()
        work()
        return time.thread_time() - start


def gain(work: Callable[[], object], repeats: int) -> float:
    turns = [[seconds(work, compiled) for compiled in (False, True)] for _ in range(repeats)]
    return np.divide(*np.min(turns, 0))


def main() -> None:
    print(f"With {library.instructions()}\n")
    print("| nside | lmax | Spin | Precision | Skies | Synthesis | Analysis | With 3 iterations |")
    print("|---" * 8 + "|")
    sizes = [(16, 47), (32, 64), (64, 128), (128, 256), (128, 383), (256, 512), (256, 767)]
    for (nside, lmax), spin, single in itertools.product(sizes, (0, 2), (False, True)):
        geometry, how = Geometry(nside, lmax, spin), {"spin": spin, "single": single}
        count = next((n for n in range(1, 65) if batches.gains(geometry, n, single)), None)
        if count is None:
            continue
        maps = np.random.default_rng(0).random((count, geometry.components, 12 * nside**2)) - 0.5
        works = [partial(batches.analyze, maps, nside, lmax, iterations=n, **how) for n in (0, 3)]
        works.insert(0, partial(batches.synthesize, works[0](), nside, **how))
        gains = [f"{gain(work, 3 if nside < 256 else 1):.2f}" for work in works]
        cells = [nside, lmax, spin, "single" if single else "double", count, *gains]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
