"""What a user's own experiment costs in tasks, repeated work and memory. Prints Markdown tables.

python benchmarks/experiments.py [tasks] [resume] [growth] [budget] [cores] [more_cores] [--quick]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import inputs
import numpy as np
import simulated
import xarray as xr
from measure import own_peak
from users_code import band_variances

import dasksparse as dsp
from dasksparse.studies import mock

OUTPUT, CALLS, BUDGET = "out.zarr", "calls", "600MB"


def drawn(nside: int, count: int) -> xr.DataArray:
    return dsp.simulate(mock.cmb_spectrum(2 * nside), realizations=count, seed=1, nside=nside)


def sky_alone(batch: xr.DataArray) -> dict[str, Any]:
    return {"sky": batch}


def sky_and_vector(batch: xr.DataArray) -> dict[str, Any]:
    return {"sky": batch, "vector": band_variances(batch.values)}


def sky_and_spectrum(batch: xr.DataArray) -> dict[str, Any]:
    return {"sky": batch, "cl": dsp.power_spectrum(batch)}


def counted(batch: xr.DataArray) -> dict[str, Any]:
    """Add a byte to a file for each sky, so that the count outlives a kill."""
    with open(CALLS, "ab") as calls:
        calls.write(bytes(batch.sizes["realization"]))
    return sky_alone(batch)


def inpainting_error(batch: xr.DataArray, mask: xr.DataArray) -> dict[str, Any]:
    fit = dsp.inpaint(batch, mask=mask, lam=15)
    return sky_and_vector((dsp.synthesize(fit.alm, batch.nside) - batch).compute())


def experiment(measure: Callable[[Any], Any], nside: int, count: int) -> xr.Dataset:
    return dsp.monte_carlo(measure, drawn(nside, count))


def _ensemble(nside: int, count: int, store: str) -> xr.DataArray:
    return dsp.open_map(store) if store else drawn(nside, count)


def _less_its_mean(*source: Any) -> xr.DataArray:
    sims = _ensemble(*source)
    return sims - sims.mean("realization")


def _shuffled(*source: Any) -> xr.DataArray:
    sims = _ensemble(*source)
    return sims.isel(realization=np.random.default_rng(0).permutation(sims.sizes["realization"]))


# What a fresh process can be asked to save.
JOBS: dict[str, Callable[..., Any]] = {
    "Moment maps, counted": partial(experiment, counted),
    "Moment maps": partial(experiment, sky_alone),
    "Moment maps, and each spectrum kept": partial(experiment, sky_and_spectrum),
    '`sims - sims.mean("realization")`': _less_its_mean,
    "A shuffled ensemble": _shuffled,
}


def _save(job: str, arguments: list[Any], memory: str | None) -> None:
    """Save a job in the working folder, and print its peak memory and all that it said."""
    refusal = []
    with warnings.catch_warnings(record=True) as caught:
        try:
            with dsp.configure(memory=memory, scratch=Path.cwd()):
                dsp.save(JOBS[job](*arguments), OUTPUT)
        except dsp.DasksparseError as error:
            refusal = [f"Refused: {error}"]
    said = [*(" ".join(str(each.message).split()) for each in caught), *refusal]
    print(json.dumps({"peak": own_peak("self"), "said": " ".join(said)}))


def _start(folder: Path, job: str, *arguments: Any, memory: str | None = None) -> subprocess.Popen:
    request = json.dumps([job, arguments, memory])
    command = [sys.executable, Path(__file__).resolve(), "--save", request]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE)


def _report(process: subprocess.Popen) -> dict[str, Any]:
    printed, _ = process.communicate()
    if process.returncode:
        raise SystemExit(f"{process.args} failed")
    return json.loads(printed)


def _scratch_bytes(folder: Path) -> int:
    """Return the size of all the files in a job's folder but its output, finished or not."""
    total = 0
    for parent, folders, names in os.walk(folder):
        folders[:] = set(folders) - {OUTPUT, "store"}
        for name in names:
            with suppress(FileNotFoundError):
                total += os.path.getsize(f"{parent}/{name}")
    return total


def _watched(job: str, *arguments: Any, memory: str | None = None) -> tuple[str, str]:
    """Save a job in a fresh process. Return its time, memory and scratch, and what it said."""
    with tempfile.TemporaryDirectory() as temporary:
        folder, begun, scratch = Path(temporary), time.perf_counter(), 0
        process = _start(folder, job, *arguments, memory=memory)
        while process.poll() is None:
            scratch = max(scratch, _scratch_bytes(folder))
            time.sleep(0.02)
        seconds, report = time.perf_counter() - begun, _report(process)
    return f"{seconds:.0f} s | {report['peak'] / 1e6:.0f} MB | {scratch / 1e6:.1f} MB", report[
        "said"
    ]


def tasks(folder: Path, quick: bool) -> Iterator[str]:
    """Count every key that the scheduler hears of, while a job is built and run on two workers."""
    nside, count = (8, 400) if quick else (128, 4000)
    save = partial(dsp.save, path=folder / OUTPUT, overwrite=True)
    moments = partial(experiment, sky_alone, nside, count)

    def spectra() -> xr.DataArray:
        return dsp.power_spectrum(drawn(nside, count))

    jobs: dict[str, Callable[[], Any]] = {
        "A mean and a variance map, by `save`": lambda: save(moments()),
        "The same, by `.compute()`": lambda: moments().compute(),
        "Saved spectra": lambda: save(spectra()),
        "The same, along `shell`": lambda: save(spectra().rename(realization="shell")),
    }
    yield "| Job | Skies | Tasks | For each sky |\n|---|---|---|---|"
    with simulated.cluster(2) as client:
        log = client.cluster.scheduler.transition_log
        for name, job in jobs.items():
            while client.cluster.scheduler.tasks:  # The last job's keys are still being released.
                time.sleep(0.05)
            log.clear()
            job()
            seen = len({entry[0] for entry in list(log)})
            yield f"| {name} | {count:,} at nside {nside} | {seen:,} | {seen / count:.4f} |"


def resume(folder: Path, quick: bool) -> Iterator[str]:
    """Kill a process once `measure` has seen 80% of the skies, and count all that the next sees."""
    nside, count = (32, 2000) if quick else (128, 4000)
    job = ("Moment maps, counted", nside, count)
    yield "| Skies | Killed at | Measured on resuming | As if unbroken |\n|---|---|---|---|"
    _report(_start(folder, *job))
    unbroken = dsp.open_store(folder / OUTPUT).compute()
    for attempt in range(1 if quick else 3):
        (own := folder / str(attempt)).mkdir()
        (calls := own / CALLS).touch()
        process = _start(own, *job)
        while process.poll() is None and calls.stat().st_size < 0.8 * count:
            time.sleep(0.002)
        process.kill()
        process.communicate()
        if (before := calls.stat().st_size) < 0.8 * count or (own / OUTPUT).exists():
            raise SystemExit("The job ended before it could be killed")
        _report(_start(own, *job))
        after = calls.stat().st_size - before
        equal = "yes" if dsp.open_store(own / OUTPUT).equals(unbroken) else "no"
        shares = f"{before / count:.1%} | {after / count:.1%}"
        yield f"| {count:,} at nside {nside} | {shares} | {equal} |"


def growth(_folder: Path, quick: bool) -> Iterator[str]:
    """Take the peaks of whole processes. Scratch space is sampled every 20 ms."""
    nside, counts = (8, (100, 1000)) if quick else (32, (10_000, 100_000))
    yield "| Job | Skies | Values kept | Time | Memory | Scratch |\n|---|---|---|---|---|---|"
    for job, kept in {
        "Moment maps": 0,
        "Moment maps, and each spectrum kept": 2 * nside + 1,
    }.items():
        for count in counts:
            figures, said = _watched(job, nside, count)
            if said:
                raise SystemExit(said)
            size = f"{8 * kept * count / 1e6:.1f} MB"
            yield f"| {job} | {count:,} at nside {nside} | {size} | {figures} |"


def budget(folder: Path, quick: bool) -> Iterator[str]:
    """Save 2 GB of maps that do not split along their ensemble, under a small budget."""
    nside, count = (32, 64) if quick else (256, 320)
    dsp.save(drawn(nside, count), store := str(folder / "sims.zarr"))
    yield f"| Saved under {BUDGET} | Maps | Time | Memory | Scratch | It says |\n{'|---' * 6}|"
    for job in ('`sims - sims.mean("realization")`', "A shuffled ensemble"):
        for origin, source in {"drawn": "", "stored": store}.items():
            figures, said = _watched(job, nside, count, source, memory=BUDGET)
            yield f"| {job} | {count} at nside {nside}, {origin} | {figures} | {said} |"


def _inpainted(folder: Path, nside: int, count: int, threads: int) -> str:
    mask = dsp.open_map(inputs.mask_file(folder, nside)).compute()
    build = partial(experiment, partial(inpainting_error, mask=mask), nside, count)
    return simulated.busy(f"{count:,} at nside {nside}, inpainted", build, threads)


def cores(folder: Path, quick: bool) -> Iterator[str]:
    """Simulate 1000 cores on moment maps and a vector: of a costly measure, and of a cheap one."""
    nside, count, threads = (8, 128, 4) if quick else (64, 2_048_000, 1000)
    yield simulated.HEADER
    yield _inpainted(folder, nside, count, threads)
    build = partial(experiment, sky_and_vector, nside, count)
    yield simulated.busy(f"{count:,} at nside {nside}, only drawn", build, threads)


def more_cores(folder: Path, quick: bool) -> Iterator[str]:
    """Simulate 4000 cores on the costly measure."""
    yield simulated.HEADER
    yield _inpainted(folder, *((8, 128, 8) if quick else (64, 3_072_000, 4000)))


def main() -> None:
    tables = {each.__name__: each for each in (tasks, resume, growth, budget, cores, more_cores)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--save", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.save:
        _save(*options.save)
        return
    if unknown := set(options.tables) - set(tables):
        parser.error(f"no such table: {', '.join(unknown)}")
    for name in options.tables or tables:
        with tempfile.TemporaryDirectory() as temporary:
            for line in tables[name](Path(temporary), options.quick):
                print(line, flush=True)
        print()


if __name__ == "__main__":
    main()
