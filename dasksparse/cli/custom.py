"""`study custom`: the experiment that a user's file declares."""

import sys
from contextlib import AbstractContextManager, ExitStack, nullcontext, redirect_stdout
from typing import Any, Unpack

import click
import cloudpickle
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import flags, output, studies, tables, tracebacks
from dasksparse.cli.experiment_file import ExperimentFile
from dasksparse.cli.given import Given
from dasksparse.cli.session import Session, computes
from dasksparse.errors import DasksparseError, warn
from dasksparse.measured import TABULATED, Measured, measured_in
from dasksparse.model import CORE_DIMS
from dasksparse.runtime.budget import current_client
from dasksparse.store.writer import identity_of

_REQUIRED, _OPTIONAL = ("measure", "skies"), ("keep", "covariance", "observed", "dim")
_LABELLED = (xr.DataArray, xr.Dataset)
_MOST_IN_CELL = 3
_TITLES = {"p_value": "p-value", "chi2": "χ²", "chi2_p_value": "p-value of χ²"}


@click.command()
@click.argument("experiment", metavar="EXPERIMENT.py")
@flags.output_argument("OUTPUT.zarr")
@studies.size_options
@computes
def custom(session: Session, **given: Unpack[Given]) -> None:
    """Run your own measurement over your own skies.

    EXPERIMENT.py defines `skies` and `measure`, and may define `keep`, `covariance`, `observed` and
    `dim`. They are the arguments of dasksparse.monte_carlo:

    \b
        import dasksparse as dsp
        cl = dsp.read_spectrum("theory.txt")
        def skies(numbers):
            return dsp.simulate(cl, nside=128, realizations=numbers, seed=1)
        def measure(batch):
            return {"cl": dsp.power_spectrum(batch), "sky": batch}
        covariance = "cl"

    Workers need no copy of the file, nor of the modules beside it that it imports at its top. An
    `if __name__ == "__main__"` block does not run.
    """
    file, path = ExperimentFile(given["experiment"]), given["output"]
    in_place = studies.extends_in_place(given)

    def build() -> xr.Dataset:
        earlier = dsp.open_store(given["extend"]) if given["extend"] else None
        with _prints_aside(session.as_json):
            return dsp.monte_carlo(**arguments, realizations=given["realizations"], extend=earlier)

    with file.importable(), tracebacks.as_users_own(file), ExitStack() as stack:
        with _prints_aside(session.as_json):
            file.run()
        file.find_neighbours()
        arguments = _arguments(file, given)
        study = build()
        imported_late = file.find_neighbours()
        _warn_of_unseeded(file, study)
        identity, contents = identity_of(study)
        session.also_decisive |= identity | file.digests()
        if not session.dry_run:
            stack.enter_context(_prints_aside(session.as_json))
            if current_client():
                stack.enter_context(file.by_value())
                _check_sendable(arguments, imported_late)
        read = [] if in_place else [given["extend"]]
        result = build if session.dry_run else lambda: study  # A plan notes what building needs.
        stored = session.store(path, read, result, replace=in_place, contents=contents)
    _report(session, stored, path)


def _prints_aside(as_json: bool) -> AbstractContextManager[Any]:
    """Keep what the user's code prints out of the JSON."""
    return redirect_stdout(sys.stderr) if as_json else nullcontext()


def _arguments(file: ExperimentFile, given: Given) -> dict[str, Any]:
    """Return the arguments of `monte_carlo` that the file defines."""
    names = vars(file.module)
    if lacking := [name for name in _REQUIRED if name not in names]:
        raise DasksparseError(
            f"{given['experiment']} must define {' and '.join(lacking)}, outside any "
            '`if __name__ == "__main__"` block. See --help.'
        )
    if callable(names["skies"]) and given["realizations"] is None:
        raise DasksparseError("A function as skies needs --realizations, the number to make.")
    return {name: names[name] for name in (*_REQUIRED, *_OPTIONAL) if name in names}


def _warn_of_unseeded(file: ExperimentFile, study: xr.Dataset) -> None:
    drawn = f" These skies have seed={study.attrs['seed']}." if "seed" in study.attrs else ""
    for place in file.unseeded_draws():
        warn(
            f"{place} draws without a seed, so each run differs, and this one cannot be resumed or "
            f"extended as it stands. Give it seed=.{drawn}"
        )


def _check_sendable(arguments: dict[str, Any], imported_late: list[str]) -> None:
    if imported_late:
        warn(
            f"{imported_late[0]} is imported inside a function, so each worker needs its own copy. "
            "Import it at the top of the file, and it is sent to them."
        )
    for name in _REQUIRED:
        try:
            cloudpickle.dumps(None if isinstance(arguments[name], _LABELLED) else arguments[name])
        except Exception as error:
            raise DasksparseError(
                f"{name} uses something that cannot be sent to workers ({error}). An open file, a "
                "lock or a function under functools.cache cannot: use a plain value in its place."
            ) from error


def _report(session: Session, study: xr.Dataset, path: str) -> None:
    values = measured_in(study)
    names = [f"{value.name}_{suffix}" for value in values for suffix in TABULATED]
    small = [name for name in names if name in study and not {*CORE_DIMS} & {*study[name].dims}]
    shown = output.loaded(study[small])
    record = studies.summary(shown, path) | {"variables": {k: v.dims for k, v in study.items()}}
    session.report(record, [tables.size_line(study), *_table(values, shown), f"Wrote {path}"])


def _table(values: list[Measured], shown: xr.Dataset) -> list[str]:
    """Return a line for each value, with those of its results that are a few numbers."""
    rows = [["value", "sizes", *(_TITLES.get(suffix, suffix) for suffix in TABULATED)]]
    for value in values:
        cells = (_cell(shown.get(f"{value.name}_{suffix}")) for suffix in TABULATED)
        rows.append([value.name, output.sizes_of(value.mean), *cells])
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    left = 1 + any(value.mean.ndim for value in values)
    return output.table(list(zip(*columns, strict=True)), left=left)


def _cell(result: xr.DataArray | None) -> str:
    if result is None or result.size > _MOST_IN_CELL:
        return ""
    return ", ".join(f"{each:.4g}" for each in result.values.ravel())
