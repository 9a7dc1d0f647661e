"""Loading the C kernels that suit this processor."""

import ctypes
import os
import threading
from functools import cache

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.kernels.compiled import build

# Names a slower set of instructions than the processor's best, for tests and benchmarks.
_CHOICE = "DASKSPARSE_INSTRUCTIONS"
_ADDRESS, _INTEGER = ctypes.c_void_p, ctypes.c_int64
_TRANSFORMS = {
    "workspace_bytes": [_ADDRESS, _INTEGER],
    "synthesize": [_ADDRESS] * 5,
    "analyze": [_ADDRESS] * 2 + [_INTEGER] * 2 + [_ADDRESS] * 4,
}
_IN_DOUBLE_ALONE = {
    "normal_pairs": [_ADDRESS] * 2 + [_INTEGER] * 3 + [_ADDRESS],
    "add_noise": [_ADDRESS] + [_INTEGER] * 3 + [_ADDRESS] * 2 + [_INTEGER, _ADDRESS],
    "add_directions": [_ADDRESS] * 2 + [_INTEGER] * 4 + [_ADDRESS] * 3,
    "row_products": [_ADDRESS] * 3 + [_INTEGER, _ADDRESS],
}
_lock = threading.Lock()


def load(single: bool = False) -> ctypes.CDLL:
    """Return the library of one precision. Its functions release the GIL."""
    with _lock:
        return _load(instructions(), single)


def addresses(array: np.ndarray, axes: int) -> np.ndarray:
    """Return where the entries along the array's first axes start in memory."""
    steps = (
        np.arange(n) * stride for n, stride in zip(array.shape[:axes], array.strides, strict=False)
    )
    return np.ascontiguousarray(sum(np.ix_(*steps), array.ctypes.data), np.int64)


def instructions() -> str:
    """Return the name of the set of instructions to use."""
    chosen = os.environ.get(_CHOICE) or supported()[-1]
    if chosen not in supported():
        raise DasksparseError(
            f"{_CHOICE} is {chosen!r}, and this processor has {', '.join(supported())}. Choose one "
            "of those, or unset it."
        )
    return chosen


@cache
def supported() -> list[str]:
    """Return the sets of instructions that this processor has, the slowest first."""
    return list(build.INSTRUCTIONS)[: _load("baseline", False).instruction_level() + 1]


@cache
def _load(instructions: str, single: bool) -> ctypes.CDLL:
    """An installation has its libraries. A checkout whose C has changed builds them now."""
    try:
        library = ctypes.CDLL(str(build.build(instructions, "single" if single else "double")))
    except OSError as error:
        raise DasksparseError(
            f"The compiled kernels are missing or unusable. Install dasksparse again. ({error})"
        ) from None
    for name, arguments in (_TRANSFORMS if single else _TRANSFORMS | _IN_DOUBLE_ALONE).items():
        getattr(library, name).argtypes = arguments
    library.workspace_bytes.restype = _INTEGER
    return library
