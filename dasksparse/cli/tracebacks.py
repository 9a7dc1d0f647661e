"""Errors in a user's code, shown as that code's own."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath
from traceback import FrameSummary, StackSummary, TracebackException, extract_tb

import click

from dasksparse.cli.experiment_file import ExperimentFile
from dasksparse.cli.output import note
from dasksparse.errors import DasksparseError
from dasksparse.studies.experiments.measuring import WHERE

_MACHINERY = {"dasksparse", "dask", "distributed"}
_SENT = "<dynamic-code>"  # The file of any code that cloudpickle has sent by value.


@contextmanager
def as_users_own(file: ExperimentFile) -> Iterator[None]:
    """End the command with the user's traceback, or with a refusal that names their line."""
    try:
        yield
    except (MemoryError, click.exceptions.Exit):
        raise
    except Exception as error:
        file.find_neighbours()
        frames = _with_files(extract_tb(error.__traceback__), file)
        own = [each for each in frames if _is_users(each, file)]
        notes = getattr(error, "__notes__", [])
        if not (own or isinstance(error, SyntaxError) or any(n.startswith(WHERE) for n in notes)):
            raise
        if isinstance(error, DasksparseError):
            refusal = DasksparseError(str(error))  # Its options are Python's, and not flags.
            lines = [f"See line {each.lineno} of {each.filename}." for each in own[-1:]]
            refusal.__notes__ = [*notes, *lines]
            raise refusal from error
        shown = TracebackException.from_exception(error)
        _trim(shown, file)
        for line in "".join(shown.format()).splitlines():
            note(line)
        raise click.exceptions.Exit(1) from error


def _with_files(stack: StackSummary, file: ExperimentFile) -> list[FrameSummary]:
    """Return the frames, with the files that code has lost on its way to a worker."""
    frames = list(stack)
    for i, frame in enumerate(frames):
        if frame.filename == _SENT and (path := file.defining(frame.name, frame.lineno or 0)):
            frames[i] = FrameSummary(path, frame.lineno, frame.name)
    return frames


def _is_users(frame: FrameSummary, file: ExperimentFile) -> bool:
    return frame.filename in (_SENT, *file.files.values())


def _trim(shown: TracebackException, file: ExperimentFile) -> None:
    """Keep the frames from the user's first on, but for ours and Dask's."""
    frames = _with_files(shown.stack, file)
    first = next((i for i, each in enumerate(frames) if _is_users(each, file)), len(frames))
    kept = [each for each in frames[first:] if _is_users(each, file) or not _is_machinery(each)]
    shown.stack = StackSummary.from_list(kept)
    for earlier in filter(None, (shown.__cause__, shown.__context__)):
        _trim(earlier, file)


def _is_machinery(frame: FrameSummary) -> bool:
    folders = PurePath(frame.filename).parts[-4:-1]
    return frame.filename.startswith("<frozen") or not _MACHINERY.isdisjoint(folders)
