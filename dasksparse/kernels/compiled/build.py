"""Compiling the C kernels: a library for each precision and each set of instructions.

The installer runs this file before the package can be imported, so it needs only Python itself.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

FOLDER = Path(__file__).parent
_FLAGS = "-O3 -std=gnu11 -shared -fPIC -fno-math-errno -fno-strict-aliasing -ffp-contract=fast -w"
_NEEDS_GCC_9 = """#include <string.h>
typedef float floats __attribute__((vector_size(16)));
floats same(floats x) { return __builtin_convertvector(x, floats); }
"""
# The flags of each set of instructions, the slowest first.
INSTRUCTIONS = {"baseline": ""}
if platform.machine() == "x86_64":
    INSTRUCTIONS |= {"avx2": "-mavx2 -mfma", "avx512": "-mavx512f -mavx512dq -mavx512vl -mfma"}


@cache
def _digest() -> str:
    """Return a digest of the sources and flags. Libraries carry it, so a stale one never loads."""
    sources = b"".join(path.read_bytes() for path in sorted(FOLDER.glob("*.[ch]")))
    return hashlib.sha256(sources + repr((_FLAGS, INSTRUCTIONS)).encode()).hexdigest()[:12]


def path_of(instructions: str, precision: str) -> Path:
    return FOLDER / "lib" / f"{instructions}-{precision}-{_digest()}.so"


def system_compiler() -> list[str] | None:
    """Return the command in $CC, or else the first C compiler on the path that is new enough."""
    if chosen := os.environ.get("CC"):
        return shlex.split(chosen)
    for path in filter(None, map(shutil.which, ["cc", "gcc", "clang"])):
        check = [path, "-fsyntax-only", "-x", "c", "-"]
        if not subprocess.run(check, input=_NEEDS_GCC_9, capture_output=True, text=True).returncode:
            return [path]
    return None


def build(instructions: str, precision: str) -> Path:
    """Compile one library unless it is there, and return its path.

    Without a compiler of the system's this uses Zig's, which the installer then provides.
    """
    path = path_of(instructions, precision)
    if path.exists():
        return path
    path.parent.mkdir(exist_ok=True)
    compiler = system_compiler() or [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"]
    flags = f"{_FLAGS} {INSTRUCTIONS[instructions]} -DSINGLE={int(precision == 'single')}".split()
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:  # Others may be building it too.
        draft, sources = Path(folder, path.name), sorted(FOLDER.glob("*.c"))
        command = [*compiler, *flags, *map(str, sources), "-o", str(draft), "-lm"]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise OSError(f"{shlex.join(command)} failed: {done.stderr.strip()}")
        draft.replace(path)
    return path


def build_all() -> list[Path]:
    return [build(each, precision) for each in INSTRUCTIONS for precision in ("double", "single")]
