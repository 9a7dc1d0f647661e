"""Giving freed memory back to the operating system.

glibc keeps freed blocks of a chunk's size, and small results that live on split them, so that they
cannot serve the next chunk. Left alone, a process grows by a tenth of all that streams through it.
"""

import ctypes
import time

_INTERVAL_SECONDS = 1.0
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # Other C libraries have none.
_last = time.monotonic()


def trim() -> None:
    """Release the free pages of the heap, unless that was done a moment ago."""
    global _last
    if _malloc_trim and time.monotonic() - _last > _INTERVAL_SECONDS:
        _last = time.monotonic()
        _malloc_trim(0)
