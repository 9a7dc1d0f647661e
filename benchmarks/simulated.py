"""A large cluster on a small machine, by repeating the result of one real part.

The scheduler, the workers, the plan, the merges, the records and the final writes are real. Each
part sleeps for as long as the first really took on one thread, and then gives a copy of its node.
"""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from unittest import mock as patching

import dask
import psutil
import xarray as xr

import dasksparse as dsp
from dasksparse.graph import parts
from dasksparse.graph.nodes import Node, Span, span_of
from dasksparse.jobs.plan import Plan
from dasksparse.runtime import heap
from dasksparse.runtime.budget import Budget
from dasksparse.runtime.execute import execute_here
from dasksparse.store import writer
from dasksparse.store.job import StoreJob

HEADER = (
    "| Skies | Threads | Parts | Time | Busy | Load on the real cores |\n|---|---|---|---|---|---|"
)
THREADS_PER_WORKER = 250


@contextmanager
def cluster(workers: int, threads: int = 1, memory: Any = "auto") -> Iterator[Any]:
    from distributed import Client, LocalCluster

    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    how = {"n_workers": workers, "threads_per_worker": threads, "memory_limit": memory}
    with LocalCluster(**how, **where) as local, Client(local) as client:
        client.run(dsp.weights.constant)  # The workers import the package.
        yield client


def writer_of(work: parts.Work) -> Any:
    """Return the object that writes a fold's chunks, or None if the fold only reduces."""
    return getattr(work.combines[0], "__self__", None)


def moved(work: parts.Work, node: Node, span: Span) -> Node:
    """Return a node as if it had come from another span of the same length, with shared values."""
    shift = span[0] - node.span[0]
    if span[1] - node.span[1] != shift:
        raise ValueError(f"{span} is not as long as {node.span}. Take a whole number of parts.")
    blocks = {(name, start + shift): rows for (name, start), rows in node.blocks.items()}
    node = replace(node, span=span, rows=dict(node.rows), blocks=blocks, records=[])
    if writing := writer_of(work):
        (state,) = node.states.values()
        checksums = {name: table.copy() for name, table in state["checksums"].items()}
        for name, table in checksums.items():
            chunks = writing.targets[name].blocks
            table[:, list(chunks).index(writing.dim)] += shift // chunks[writing.dim].longest
        node.states = {"0": state | {"span": state["span"] + shift, "checksums": checksums}}
    return node


def _first_part(dataset: xr.Dataset) -> tuple[Node, float, int]:
    """Return the first part's node, its seconds on one thread, and the number of parts."""
    with tempfile.TemporaryDirectory() as folder, StoreJob(f"{folder}/out.zarr", {}) as job:
        job.make_room()
        (tree,) = Plan.of(writer.outputs_of(dataset, job.store), job.workspace).in_parts
        keys = [(tree.name("plan"),)]
        (ready,) = execute_here(tree.layers().needed(keys), keys)
        # The costs of a first call would lengthen every sleep, and so flatter the result.
        next(parts._leaves(ready.work.value, 0, [len(tree.fold.batches) - 1], ready.setup))
        begun = time.perf_counter()
        node = parts.run_part(0, ready)
        return node, time.perf_counter() - begun, len(tree.levels[0])


def _sleep_in_place_of_batches(node: Node, seconds: float) -> None:
    def nodes_of_part(work: parts.Work, number: int, *_: Any) -> Iterator[Node]:
        heap.trim()  # As a real batch does.
        time.sleep(seconds)
        yield moved(work, node, span_of(work.levels[0], number))

    parts._nodes_of_part = nodes_of_part
    # A thread that waits for the GIL wakes once in each interval, to ask for it. At Python's 5 ms,
    # a thousand that end their sleep together leave two cores no time for anything else.
    sys.setswitchinterval(1.0)


def busy(title: str, build: Callable[[], xr.Dataset], cores: int) -> str:
    """Return a row under HEADER. Its time is from calling `build` until its result is saved."""
    import distributed  # noqa: F401  Or its defaults would go with the settings below.

    threads = min(cores, THREADS_PER_WORKER)
    budget = Budget(10**15, threads, threads, cores // threads)
    with patching.patch.object(Budget, "current", lambda: budget):
        node, seconds, count = _first_part(build())
    # Sampling the stacks of 1000 threads would fill this machine. Real workers have their own.
    settings = {"distributed.worker.profile.enabled": False, "dasksparse.memory": "1PB"}
    with (
        dask.config.set(settings),
        tempfile.TemporaryDirectory() as folder,
        cluster(cores // threads, threads, 0) as client,
    ):
        client.run(_sleep_in_place_of_batches, node, seconds)
        psutil.cpu_percent()
        begun = time.perf_counter()
        dsp.save(build(), f"{folder}/out.zarr")
        wall, load = time.perf_counter() - begun, psutil.cpu_percent()
    figures = f"{wall:.0f} s | {count * seconds / (wall * cores):.0%} | {load:.0f}%"
    return f"| {title} | {cores} | {count:,} of {seconds:.1f} s | {figures} |"
