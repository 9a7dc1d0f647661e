"""Our FITS headers, Zarr chunks and chains of tasks, beside astropy's, Zarr's and Dask's own."""

import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import healpy as hp
import numpy as np
import zarr
from astropy.io import fits
from dask._task_spec import fuse_linear_task_spec  # noqa: TID251 (it is the peer)
from dask.core import flatten
from dask.task_spec import List, Task, TaskRef
from distributed import Client
from zarr.codecs import BloscCodec, Crc32cCodec

import dasksparse as dsp
from dasksparse.formats.binary import File
from dasksparse.formats.fits.hdus import read_hdus
from dasksparse.graph.layers import Graph
from dasksparse.runtime import task_graphs
from dasksparse.store.chunks import StoredArray
from dasksparse.studies import mock

ROUNDS = 5
Work = Callable[[int], object]


def compare(title: str, ours: Work, theirs: Work, count: int) -> None:
    """Print the best time of each side for one of `count` items. The sides take turns."""
    best = [np.inf, np.inf]
    for _ in range(ROUNDS):
        for side, work in enumerate((ours, theirs)):
            start = time.perf_counter()
            for item in range(count):
                work(item)
            best[side] = min(best[side], 1e3 * (time.perf_counter() - start) / count)
    print(f"| {title} | {best[0]:.2f} | {best[1]:.2f} | {best[1] / best[0]:.1f} |", flush=True)


def headers(folder: Path) -> None:
    path = str(folder / "sky.fits")
    hp.write_map(path, np.ones((3, 3072)), dtype=np.float32, coord="G", column_units="K")

    def ours(_: int) -> list[str]:
        return [column.name for column in read_hdus(File.at(path))[1].columns]

    def opened(_: int) -> list[str]:
        with fits.open(path) as hdus:
            return hdus[1].columns.names

    def cards_alone(_: int) -> list[str]:
        with open(path, "rb") as stream:
            cards = [dict(fits.Header.fromfile(stream)) for _ in range(2)][1]
        return [cards[f"TTYPE{n + 1}"] for n in range(cards["TFIELDS"])]

    def starting(modules: str) -> Work:
        return lambda _: subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)

    assert ours(0) == opened(0) == cards_alone(0)
    compare("A map's headers, beside `fits.open`", ours, opened, 100)
    compare("The same, beside `Header.fromfile`", ours, cards_alone, 100)
    parser = read_hdus.__module__
    compare("Starting Python", starting(parser), starting(f"{parser}, astropy.io.fits"), 1)


def chunks(folder: Path, title: str, block: np.ndarray, count: int) -> None:
    """Zarr's array is opened once, and is spared the checksums that a manifest needs."""
    shape, chunk = (count, *block.shape), (1, *block.shape)
    ours = StoredArray(str(folder / f"ours{block.size}"), shape, chunk, block.dtype)
    theirs = zarr.create_array(
        folder / f"theirs{block.size}",
        shape=shape,
        chunks=chunk,
        dtype=block.dtype,
        compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle"), Crc32cCodec()],
        config={"write_empty_chunks": True},  # Its search for empty chunks is slow.
    )
    corner, checksums = (0,) * block.ndim, {}

    def write(i: int) -> None:
        checksums[i] = ours.write((i, *corner), block[None])

    def read(i: int) -> np.ndarray:
        return ours.read((i, *corner), checksums[i])

    compare(f"Writing {title}", write, lambda i: theirs.set_block_selection(i, block[None]), count)
    compare(f"Reading {title}", read, theirs.get_block_selection, count)
    assert np.array_equal(read(0), theirs.blocks[0])


def chains() -> None:
    """The paper-sized job in blocks, with kernels that do nothing, on two workers."""
    with dask.config.set({"dasksparse.transforms": "blocked"}):
        sky = mock.sky(2048)
        fit = dsp.regularize(dsp.analyze(sky), lam=1, scale="norm")
        errors = dsp.map_errors(sky, fit)["l2_error"].data
    keys = list(flatten(errors.__dask_keys__()))
    real = Graph.of(errors).fused([errors.name]).needed(keys)
    idle = {key: Task(key, len, List(*map(TaskRef, t.dependencies))) for key, t in real.items()}
    ours, theirs = task_graphs.joined(idle, keys), fuse_linear_task_spec(idle, keys)
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **where) as client:

        def run(tasks: dict[Any, Any]) -> Work:
            def once(_: int) -> None:
                tag = uuid.uuid4().hex
                client.get(
                    task_graphs.renamed(tasks, tag), [task_graphs.tagged(key, tag) for key in keys]
                )

            return once

        title = f"Scheduling one sky: {len(ours)} tasks against {len(theirs)}"
        compare(title, run(ours), run(theirs), 1)


if __name__ == "__main__":
    print("| Task | Ours, ms | The library's, ms | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        noise = np.random.default_rng(0).standard_normal
        headers(Path(name))
        chunks(Path(name), "2²⁰ pixels", noise(2**20), 8)
        chunks(Path(name), "a tile of 513²", np.tril(noise((513, 1026)).view(complex)), 8)
        chunks(Path(name), "513 norms", noise(513), 50)
    chains()
