"""Reading from many threads at once, as a worker does."""

import ast
import gc
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import dasksparse as dsp


def at_depth(depth, work):
    return at_depth(depth - 1, work) if depth else work()


def in_switching_threads(work):
    """Dask's workers time the collector with a callback, in which another thread may take over."""

    def let_another_run(*_):
        if sys._getframe(1).f_code is ast.parse.__code__:
            time.sleep(1e-4)

    thresholds = gc.get_threshold()
    gc.callbacks.append(let_another_run)
    gc.set_threshold(1, 10**6, 10**6)
    try:
        with ThreadPoolExecutor(8) as pool:
            return list(pool.map(lambda depth: at_depth(depth, work), range(64)))
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(let_another_run)


def test_threads_open_npy_files_side_by_side(tmp_path):
    np.save(path := tmp_path / "map.npy", np.zeros(48))
    sizes = in_switching_threads(lambda: dsp.open_map(path, ordering="ring").size)
    assert sizes == [48] * 64
