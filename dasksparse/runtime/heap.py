"""Reusing freed memory for a moment, and then giving it back to the operating system.

glibc keeps freed blocks of a chunk's size, and small results that live on split them, so that they
cannot serve the next chunk. Left alone, a process grows by a tenth of all that streams through it.
"""

import ctypes
import time

import numpy as np

_INTERVAL_SECONDS = 1.0
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # Other C libraries have none.
_last = 0.0


def trim() -> None:
    """Release the free pages of the heap, unless that was done a moment ago."""
    global _last
    if _malloc_trim and time.monotonic() - _last > _INTERVAL_SECONDS:
        _last = time.monotonic()
        _malloc_trim(0)
        # glibc reuses blocks up to the size of the largest that it has seen freed, at most 32 MiB.
        # Without this, each task pays again for the pages of its temporary arrays.
        np.empty(2**25 - 2**16, np.uint8)
