"""Run one side of a benchmark in a fresh process, and take its time and peak memory."""

import importlib
import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


def parse_memory(text: str) -> int:
    from dask.utils import parse_bytes  # Not at the top: the peers' processes import this file.

    return parse_bytes(text)


POOL = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
ERRORS = ("l2_error", "linf_error", "l2_error_unscaled", "linf_error_unscaled")


class Outcome(NamedTuple):
    seconds: float
    peak: int
    answer: np.ndarray | None


@dataclass(frozen=True)
class Side:
    """A function such as "ours.analysis" with its arguments, or a dasksparse command line.

    The time is that of the function's timed block or, if it has none, of the whole process.
    """

    what: str | list[Any]
    arguments: dict[str, Any] = field(default_factory=dict)
    environment: dict[str, str] = field(default_factory=dict)
    python: str = sys.executable

    def of_checkout(self, checkout: Path) -> "Side":
        """Return this side, with the package and its launcher taken from a checkout."""
        return replace(self, environment=self.environment | {"PYTHONPATH": str(checkout)})

    def run(self, scratch: Path) -> Outcome:
        scratch.mkdir()
        try:
            return self._run(scratch)
        finally:
            shutil.rmtree(scratch)
            os.sync()  # The next side does not pay for this one's writes.

    def _run(self, scratch: Path) -> Outcome:
        if isinstance(self.what, list):
            command = [Path(sys.executable).with_name("dasksparse"), *map(str, self.what), "--json"]
        else:
            command = [__file__, self.what, json.dumps(self.arguments, default=str)]
        with open(scratch / "stdout", "w") as stdout:
            start = time.perf_counter()
            process = subprocess.Popen(
                [self.python, *command],
                cwd=scratch,
                stdout=stdout,
                env=os.environ | self.environment,
            )
            peak = _watch(process)
            seconds = time.perf_counter() - start
        if "--memory" in command and peak > parse_memory(command[command.index("--memory") + 1]):
            raise SystemExit(f"{command} went over its budget, to {peak / 1e6:.0f} MB")
        record = json.loads((scratch / "stdout").read_text())
        answer = np.array([record[name] for name in ERRORS]) if ERRORS[0] in record else None
        if (scratch / "answer.npy").exists():
            answer = np.load(scratch / "answer.npy")
        return Outcome(record.get("seconds") or seconds, record.get("peak") or peak, answer)


@dataclass(frozen=True)
class Row:
    work: str
    ours: Side
    peer_name: str = ""
    peer: Side | None = None
    tolerance: float | None = None  # on the two answers, relative to the largest value
    counts: tuple[int, int] = (1, 1)  # realizations of each side, for a time per realization
    needs: str = ""  # a public name that an older checkout may lack


def own_peak(pid: int | str) -> int:
    """The kernel's high-water mark of a process's resident memory."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return 0


def _tree_peak(pid: int) -> int:
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += listing.read_text().split()
    return own_peak(pid) + sum(_tree_peak(int(child)) for child in children)


def _watch(process: subprocess.Popen) -> int:
    """Wait for a process, and return the sum of its own and its children's high-water marks."""
    peak = 0
    while process.poll() is None:
        with suppress(OSError):
            peak = max(peak, _tree_peak(process.pid))
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.05)
    if process.returncode:
        raise SystemExit(f"{process.args} failed")
    return peak


class Timer:
    """Times a block, and notes the peak memory of a lone process before its answer is checked."""

    def __init__(self) -> None:
        self.record: dict[str, float] = {}

    def __enter__(self) -> None:
        self._start = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self.record["seconds"] = time.perf_counter() - self._start
        if not os.times().children_user:
            self.record["peak"] = _tree_peak(os.getpid())


if __name__ == "__main__":
    module, name = sys.argv[1].split(".")
    timer = Timer()
    result = getattr(importlib.import_module(module), name)(timer, **json.loads(sys.argv[2]))
    if result is not None:
        np.save("answer.npy", result)
    print(json.dumps(timer.record))
