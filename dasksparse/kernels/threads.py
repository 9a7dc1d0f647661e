"""The thread pools of ducc0 and BLAS, which belong to the process and not to a task."""

import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import ducc0

_pool_lock = threading.Lock()


def claim_threads(threads: int) -> int:
    """Make ducc0 honour `threads`, as far as there are cores for them, and return how many.

    Under OMP_NUM_THREADS=1, as on a worker, its pool starts with one.
    """
    cores = _allowed_cores()
    threads = min(threads, cores)
    with _pool_lock:
        if ducc0.misc.thread_pool_size() < threads:
            # The pool must not change under a running transform, so it grows once, to the full.
            ducc0.misc.resize_thread_pool(cores)
    return threads


def _allowed_cores() -> int:
    """The cores that this process may run on, which a batch system makes fewer than the node's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(os.getpid()))
    return os.cpu_count() or 1


@lru_cache(maxsize=1)
def _controller(_modules: int) -> Any:
    """Finding the libraries takes milliseconds, so it is done again only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """One BLAS thread, whether the count belongs to the process (OpenBLAS) or to a thread (MKL).

    threadpoolctl lets only the thread that set a process's count restore it, and the last task to
    leave is seldom the first that came. So a thread of our own does both.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        limit = partial(_controller(len(sys.modules)).limit, limits=1, user_api="blas")
        with self._lock:
            if not self._users:
                self._keeper = ThreadPoolExecutor(1)
                self._limits = self._keeper.submit(limit).result()
            self._users += 1
        try:
            with limit():
                yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    with self._keeper:
                        self._keeper.submit(self._limits.restore_original_limits).result()


one_blas_thread = _BlasLimit()
