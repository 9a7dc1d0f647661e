"""What an ensemble costs the scheduler and the client. Prints Markdown tables.

    python benchmarks/scaling.py [tasks] [start] [cores] [more_cores] [--quick]

The job is map to regularized map, with its errors, all of it stored.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock as patching

import dask
import inputs
import psutil
import simulated
import xarray as xr
from measure import own_peak
from simulated import cluster

import dasksparse as dsp
from dasksparse.graph import parts
from dasksparse.graph.nodes import Node, span_of
from dasksparse.studies import mock

COMMAND = [sys.executable, "-m", "dasksparse"]


def drawn(nside: int, count: int) -> xr.DataArray:
    return dsp.simulate(mock.spectrum(nside), realizations=count, seed=1, nside=nside)


def fitted(sky: xr.DataArray) -> xr.Dataset:
    fit = dsp.regularize(dsp.analyze(sky), lam=0.975 * mock.noise_floor(sky.nside), scale="norm")
    return fit.merge(dsp.map_errors(sky, fit)).assign(map=dsp.synthesize(fit.alm, sky.nside))


def tasks(folder: Path, quick: bool) -> Iterator[str]:
    """Every key that the scheduler hears of while a real job runs on two workers."""
    yield "| Job | Maps | Tasks for each map |\n|---|---|---|"
    with cluster(2) as client, tempfile.TemporaryDirectory() as temporary:
        log, out = client.cluster.scheduler.transition_log, f"{temporary}/out.zarr"
        where = ["--scheduler", client.scheduler.address, "--overwrite"]

        def command(line: str) -> None:
            subprocess.run([*COMMAND, *line.split(), *where], check=True, capture_output=True)

        for nside, count in [(256, 64)] if quick else [(256, 128), (2048, 4)]:
            cl, maps = inputs.spectrum_file(folder, 4000), f"{temporary}/maps.zarr"
            files = f"{inputs.map_files(folder, nside, count)}/*.fits"
            fit = f"{out} --lam 1 --scale norm --save-map"
            draw = f"--nside {nside} --realizations {count} --lmax {mock.band_limit(nside)}"
            jobs: dict[str, Callable[[], Any]] = {
                "`simulate`": partial(command, f"simulate {cl} {maps} {draw}"),
                "`regularize`, a store": partial(command, f"regularize {maps} {fit}"),
                "`study error`, a store": partial(command, f"study error {maps} {out} --lam 1"),
                "`regularize`, a glob": partial(command, f"regularize {files} {fit}"),
                "`save`, from a spectrum": partial(
                    dsp.save, fitted(drawn(nside, count)), out, overwrite=True
                ),
            }
            if count >= 50:
                isotropy = f"study isotropy {files} {out} --lam 1"
                jobs["`study isotropy`, a glob"] = partial(command, isotropy)
            for name, job in jobs.items():
                log.clear()
                job()
                seen = {entry[0] for entry in log}
                yield f"| {name} | {count} at nside {nside} | {len(seen) / count:.2f} |"


def _first_chunk(line: list[Any], watch: float) -> tuple[float, int]:
    """The seconds until a chunk of a realization is stored, and the client's peak `watch` s on."""
    with tempfile.TemporaryDirectory() as temporary:
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        begun, job = time.perf_counter(), psutil.Popen(list(map(str, line)), cwd=temporary, **quiet)
        patterns = [f"{top}/{name}/c/*/*" for top in ("*/*/store", "*") for name in ("alm", "map")]
        while not any(next(Path(temporary).glob(each), None) for each in patterns):
            if job.poll():
                raise SystemExit(f"{line} failed")
            time.sleep(0.02)
        seconds = time.perf_counter() - begun
        time.sleep(watch)
        peak, family = own_peak(job.pid), [job, *job.children(recursive=True)]
        for process in family:
            process.kill()
        job.wait()
        time.sleep(0.3)
    return seconds, peak


def _jobs(folder: Path, nside: int, count: int) -> dict[str, list[Any]]:
    cl, out = inputs.spectrum_file(folder, 4000), ["out.zarr", "--workers", 2]
    draw = ["--nside", nside, "--lmax", mock.band_limit(nside), "--realizations", count]
    fit = [*out, "--lam", 1, "--scale", "norm", "--save-map"]
    store, files = (make(folder, nside, count) for make in (_linked_store, _linked_files))
    return {
        "`simulate`": [*COMMAND, "simulate", cl, *out, *draw],
        "`save`, from a spectrum": [
            sys.executable,
            Path(__file__).resolve(),
            "--save",
            nside,
            count,
        ],
        "`regularize`, a store": [*COMMAND, "regularize", store, *fit],
        "`regularize`, a glob": [*COMMAND, "regularize", files / "*.fits", *fit],
    }


def _linked_files(folder: Path, nside: int, count: int) -> Path:
    """More maps than the disk holds, as hard links to a few. An inode takes 65,000 links."""
    if not (path := folder / f"links{nside}x{count}").exists():
        few = sorted(inputs.map_files(folder, nside, count // 50_000 + 1).iterdir())
        path.mkdir()
        for number in range(count):
            os.link(few[number % len(few)], path / f"sim_{number}.fits")
    return path


def _linked_store(folder: Path, nside: int, count: int) -> Path:
    """As `_linked_files`: the chunks of most batches are links to those of a few real ones."""
    if (path := folder / f"links{nside}x{count}.zarr").exists():
        return path
    leaves, real = parts._leaves, {}

    def chunks(work: parts.Work, node: Node) -> list[str]:
        array = simulated.writer_of(work).targets["map"].array
        return [array.object(tuple(row[:-1])) for row in node.states["0"]["checksums"]["map"]]

    def linked(work: parts.Work, part: int, todo: list[int], setup: Any) -> Iterator[Node]:
        for batch in todo:
            span = span_of(work.batches, batch)
            if (kind := (span[1] - span[0], batch // 50_000)) not in real:
                (real[kind],) = leaves(work, part, [batch], setup)
            node = simulated.moved(work, real[kind], span)
            for source, link in zip(chunks(work, real[kind]), chunks(work, node), strict=True):
                if source != link:
                    os.makedirs(os.path.dirname(link), exist_ok=True)
                    os.link(source, link)
            yield node

    with patching.patch.object(parts, "_leaves", linked), dask.config.set(num_workers=1):
        dsp.save(drawn(nside, count), path)
    return path


def start(folder: Path, quick: bool) -> Iterator[str]:
    """Whole processes, each with a local cluster of two workers."""
    yield "| Job | Maps | First chunk | Over two maps | Client memory |\n|---|---|---|---|---|"
    for nside, count in [(256, 500_000), (2048, 20_000)][: 1 if quick else 2]:
        few, all_of_them = (_jobs(folder, nside, each) for each in (2, count))
        for name, line in all_of_them.items():
            (two, _), (many, peak) = _first_chunk(few[name], 0), _first_chunk(line, 5)
            figures = f"{many:.1f} s | {many / two:.2f}× | {peak / 1e6:.0f} MB"
            yield f"| {name} | {count:,} at nside {nside} | {figures} |"


def _busy(nside: int, count: int, threads: int) -> str:
    title = f"{count:,} at nside {nside}"
    return simulated.busy(title, lambda: fitted(drawn(nside, count)), threads)


def cores(_folder: Path, quick: bool) -> Iterator[str]:
    """Simulate 1000 cores."""
    yield simulated.HEADER
    yield _busy(256, 512_000, 1000)
    if not quick:
        yield _busy(2048, 8192, 1000)


def more_cores(_folder: Path, quick: bool) -> Iterator[str]:
    """Simulate 4000 cores."""
    yield simulated.HEADER
    yield _busy(256, 960_000, 4000)
    if not quick:
        yield _busy(2048, 20_000, 4000)


def main() -> None:
    tables = {each.__name__: each for each in (tasks, start, cores, more_cores)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; by default all")
    parser.add_argument("--quick", action="store_true", help="the smaller size only")
    parser.add_argument("--folder", type=Path, help="keep the inputs here, for another run")
    parser.add_argument("--save", nargs=2, type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.save:
        with cluster(2):
            return dsp.save(fitted(drawn(*options.save)), "out.zarr")
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.folder or Path(temporary)).resolve()
        folder.mkdir(exist_ok=True)
        for name in options.tables or tables:
            for line in tables[name](folder, options.quick):
                print(line, flush=True)
            print()
    return None


if __name__ == "__main__":
    main()
