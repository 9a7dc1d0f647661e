"""What all computing commands share: where they run, their output, and resuming it."""

import functools
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

import click
import dask
import xarray as xr

from dasksparse.cli import dry_runs, output
from dasksparse.errors import DasksparseError
from dasksparse.formats.file_job import FileJob
from dasksparse.formats.fits import export
from dasksparse.formats.fits.draft import local
from dasksparse.formats.text.csv import write_csv
from dasksparse.graph.exchange import JOB_SCRATCH
from dasksparse.io.fingerprints import fingerprint
from dasksparse.io.kinds import input_kind
from dasksparse.io.paths import globs_expanded_once, input_files, listing_of_all
from dasksparse.jobs.job import Job
from dasksparse.jobs.overwriting import check_not_input
from dasksparse.model import attrs_of
from dasksparse.runtime import cluster, files
from dasksparse.runtime import precision as precisions
from dasksparse.runtime.budget import configure
from dasksparse.runtime.progress import progress_bars
from dasksparse.runtime.worker_checks import check_visible
from dasksparse.store import writer
from dasksparse.store.estimates import estimate
from dasksparse.store.job import StoreJob
from dasksparse.store.reader import open_store

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_Result = TypeVar("_Result")
# Every worker looks for the inputs before a job starts. Of more, it looks for a sample.
_MOST_SOUGHT = 100
_SINGLE_UNUSED = (
    "--precision single changed nothing. It acts on the transforms of many skies, up to nside 256."
)


def options(*decorators: _Decorator) -> _Decorator:
    """Several click options as one decorator."""
    return lambda command: functools.reduce(lambda f, add: add(f), reversed(decorators), command)


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")

_shared = options(
    click.option("--scheduler", metavar="ADDRESS_OR_FILE", help="Join a running Dask cluster."),
    click.option("--workers", type=int, metavar="N", help="Start a local cluster of N processes."),
    click.option(
        "--threads", type=int, metavar="N", help="Threads for each process.  [default: all cores]"
    ),
    click.option("--memory", metavar="SIZE", help="Resident memory of the whole job, such as 4GB."),
    click.option(
        "--precision",
        type=click.Choice(precisions.CHOICES),
        help="Of an ensemble's transforms. single is faster, and good to 1e-5.  [default: double]",
    ),
    click.option("--overwrite", is_flag=True, help="Replace an earlier result."),
    json_option,
)


class Session:
    """One run of a command. `parameters` are its own arguments, which decide the result."""

    def __init__(
        self,
        command: str,
        parameters: dict[str, Any],
        overwrite: bool,
        as_json: bool,
        dry_run: bool,
    ) -> None:
        self.command, self.parameters = command, parameters
        self.overwrite, self.as_json, self.dry_run = overwrite, as_json, dry_run
        # What else decides the result, such as the code of an experiment.
        self.also_decisive: dict[str, Any] = {}
        self._job: Job | None = None

    def store(
        self,
        path: str,
        inputs: Sequence[Any],
        build: Callable[[], Any],
        *,
        replace: bool = False,
        contents: str = "",
    ) -> xr.Dataset:
        """Build a result inside its job, store it with its parameters, and open the store.

        `inputs` are the files that `build` reads. None among them is skipped. `contents` is a
        digest of any others.
        """
        sources = listing_of_all(inputs)

        def result() -> xr.Dataset:
            return writer.with_precision(writer.as_dataset(build()), self.parameters.get("dtype"))

        identity, contents = self._identity(), fingerprint(sources) + contents
        given = json.dumps(self._given)
        attrs = {"command": self.command, "parameters": given, "input_fingerprint": contents}
        attrs |= precisions.as_attrs(precisions.is_single())
        how: dict[str, Any] = {"replace": replace, "inputs": sources.targets}
        job = StoreJob(path, identity, contents, overwrite=self.overwrite, **how)
        self._plan_if_dry(job, path, lambda: estimate(result()))
        with job:
            if not job.finished:
                job.complete(self._in(job, lambda: writer.write(result().assign_attrs(attrs), job)))
        return open_store(path)

    def remember(self, name: str, value: Any) -> Any:
        """A value that was drawn at random or, in a resumed job, the one drawn at first."""
        return self._job.remember(name, value) if self._job else value

    def export(self, path: str, inputs: Sequence[Any], build: Callable[[], Any]) -> Any:
        """Build a map or coefficients, write them as FITS, and return them."""
        job, sources = self._file_job(local(path), inputs)
        how = path, job, self.parameters.get("dtype"), sources

        def result() -> xr.DataArray:
            """{file} in a name serves a lone input as it does those of an ensemble."""
            built = build()
            if "file" in built.coords:
                return built
            return built.assign_coords(file=input_files(self.parameters["source"])[0])

        def attempt() -> xr.DataArray:
            export.write(built := result(), *how)
            return built

        self._plan_if_dry(job, path, lambda: export.estimate(result(), *how))
        with job:
            return job.complete(self._in(job, attempt))

    def table(self, path: str, inputs: Sequence[Any], build: Callable[[], Any]) -> xr.Dataset:
        """Build a table, write it as CSV, and return it, computed."""
        self.refuse_dry_run()
        job, _ = self._file_job(path, inputs)
        return write_csv(self._in(job, build), job)

    def refuse_dry_run(self) -> None:
        """For a command that is about to compute a table, and not a store."""
        if self.dry_run:
            raise DasksparseError("--dry-run gives the plan of a store. Name a .zarr OUTPUT.")

    @property
    def _given(self) -> dict[str, Any]:
        return {k: v for k, v in self.parameters.items() if v not in (None, ()) and k != "output"}

    def _identity(self) -> dict[str, Any]:
        """What must stay the same for a job to resume, under the names that a refusal will use."""
        identity = {_spelling(name): value for name, value in self._given.items()}
        identity |= {"--precision": "single"} if precisions.is_single() else {}
        return identity | {"the command": self.command, **self.also_decisive}

    def _file_job(self, path: str, inputs: Sequence[Any]) -> tuple[FileJob, list[str]]:
        sources = listing_of_all(inputs)
        check_not_input(path, sources.targets)
        job = FileJob(path, self._identity(), fingerprint(sources), overwrite=self.overwrite)
        return job, sources.targets

    def _plan_if_dry(self, job: Job, path: str, estimate: Callable[[], dict[str, Any]]) -> None:
        if self.dry_run:
            job.check()
            dry_runs.show(path, estimate, self.as_json)

    def _in(self, job: Job, work: Callable[[], _Result]) -> Callable[[], _Result]:
        """Return `work` as a part of the job, whose workspace then holds its scratch files."""

        def inside() -> _Result:
            self._job = job if job.is_claimed else None
            if job.resumed:
                output.note(f"Resuming the unfinished {job.output}")
            scratch = f"{job.workspace.folder}/scratch" if job.is_claimed else None
            with dask.config.set({JOB_SCRATCH: scratch}):
                return work()

        return inside

    def deliver(self, path: str, inputs: Sequence[Any], build: Callable[[], Any]) -> xr.DataArray:
        """Write a map or coefficients: as FITS if the name says so, and otherwise as a store."""
        if is_fits(path):
            return self.export(path, inputs, build)
        return next(iter(self.store(path, inputs, build).data_vars.values()))

    def report(self, record: Mapping[str, Any], lines: Sequence[str]) -> None:
        if self.as_json:
            output.say_json(record)
        else:
            output.say(*lines)

    def report_written(self, result: xr.DataArray, path: str, **more: Any) -> None:
        sizes = output.sizes_of(result)
        facts = attrs_of(result, "nside", "ordering", "seed", "units", "frame")
        if "ell" in result.dims:
            facts["lmax"] = result.sizes["ell"] - 1
        record = {"output": path, "kind": result.name, "sizes": dict(result.sizes), **facts, **more}
        words = "".join(f", {key} {value}" for key, value in facts.items())
        self.report(record, [f"Wrote {path}: {result.name} ({sizes}){words}."])


def is_fits(path: str) -> bool:
    return path.lower().removesuffix(".gz").endswith((".fits", ".fit", ".fts"))


def _spelling(parameter: str) -> str:
    if parameter in ("source", "experiment"):
        return "the input"
    return f"--{parameter.removeprefix('to_').replace('_', '-')}"


def computes(command: Callable[..., Any]) -> Callable[..., Any]:
    """As `runs`, for a command that makes one result, whose plan `--dry-run` prints."""
    text = "Print the parts, memory, files and bytes of the job, and write nothing."
    return click.option("--dry-run", is_flag=True, help=text)(runs(command))


def runs(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command the shared options, and call it with a Session on the chosen scheduler."""

    @functools.wraps(command)
    def wrapper(
        scheduler: Any,
        workers: Any,
        threads: Any,
        memory: Any,
        precision: Any,
        overwrite: bool,
        as_json: bool,
        dry_run: bool = False,
        **own: Any,
    ) -> Any:
        name = click.get_current_context().command_path.partition(" ")[2]
        with globs_expanded_once(), ExitStack() as stack:
            client = stack.enter_context(cluster.scheduler(scheduler, workers, threads, memory))
            # Left to choose, Dask imports distributed to look for a cluster.
            stack.enter_context(dask.config.set({"array.rechunk.method": "tasks"}))
            stack.enter_context(configure(precision=precision))
            if client:
                _introduce(client)
                check_visible(_read_by_workers(own))
            if sys.stderr.isatty():
                stack.enter_context(progress_bars())
            session = Session(name, dict(sorted(own.items())), overwrite, as_json, dry_run)
            with precisions.uses() as uses:
                result = command(session, **own)
            if precision == "single" and not uses:
                output.note(_SINGLE_UNUSED)
            return result

    return _shared(wrapper)


def _read_by_workers(given: Mapping[str, Any]) -> list[str]:
    """The maps, coefficients and stores. Spectra and other tables are read by this process."""
    source = given.get("source") or ()
    sources = listing_of_all([source] if isinstance(source, str) else source).targets
    sources = sources[:: len(sources) // _MOST_SOUGHT + 1]
    with suppress(DasksparseError):  # The command itself says what is wrong with its input.
        if sources and input_kind(sources) == "spectrum":
            sources = []
    return list(filter(files.exists, [*sources, *listing_of_all([given.get("extend")]).targets]))


def _introduce(client: Any) -> None:
    count = len(client.scheduler_info(n_workers=-1)["workers"])
    waiting = "" if count else " The job starts when one joins."
    output.note(
        f"Cluster of {count} worker{'s' * (count != 1)}, with a dashboard at "
        f"{client.dashboard_link}.{waiting}"
    )
