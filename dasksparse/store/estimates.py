"""What a job would take, from its plan alone."""

import math
from typing import Any

import xarray as xr

from dasksparse.jobs.plan import outline
from dasksparse.store.writer import outputs_of


def estimate(dataset: xr.Dataset) -> dict[str, Any]:
    """The parts of the job, and the most files and bytes that its store can have."""
    outputs = outputs_of(dataset, "")
    targets: dict[str, Any] = {name: each.target for name, each in outputs.items()}
    chunks = {name: round(math.prod(t.array.grid) * t.share) for name, t in targets.items()}
    streamed = sum(dataset[name].nbytes * each.share for name, each in targets.items())
    others = [each for name, each in dataset.variables.items() if name not in targets]
    return {
        **outline(outputs),
        # Each array has its metadata. The root and the manifest are four more files.
        "files": sum(chunks.values()) + len(others) + len(dataset.variables) + 4,
        "bytes": round(streamed + sum(each.nbytes for each in others)),
    }
