"""Reusing freed memory for a moment, and then giving it back to the operating system.

glibc keeps freed blocks of a chunk's size, and small results that live on split them, so that they
cannot serve the next chunk. Left alone, a process grows by a tenth of all that streams through it.
Dask's nannies have it give back every block at once instead. Then each task pays again for the
pages of its temporary arrays, which takes a third of its time.
"""

import ctypes
import time

_INTERVAL_SECONDS = 1.0
# M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, at the highest values that glibc would choose by itself.
_THRESHOLDS = {-1: 2**26, -3: 2**25}
_libc = ctypes.CDLL(None)
_last = 0.0


def trim() -> None:
    """Release the free pages of the heap, unless that was done a moment ago. Only on glibc."""
    global _last
    if time.monotonic() - _last > _INTERVAL_SECONDS and hasattr(_libc, "malloc_trim"):
        _last = time.monotonic()
        _libc.malloc_trim(0)
        for option, size in _THRESHOLDS.items():
            _libc.mallopt(option, size)
