"""Whether a cluster can run this version, and see a job's files."""

from collections.abc import Sequence

import cloudpickle

from dasksparse._version import __version__
from dasksparse.errors import DasksparseError
from dasksparse.runtime import files
from dasksparse.runtime.budget import current_client

_CANNOT_SEE = "cannot see"


class UnseenError(DasksparseError):
    """A worker cannot see a path or a URL."""


def check_visible(locations: Sequence[str]) -> None:
    """Refuse to start on a cluster that lacks this version, or cannot see these paths or URLs.

    A cluster without workers is asked for one, and that one is checked.
    """
    client = current_client()
    if client is None:
        return
    try:
        _refuse("scheduler", client.run_on_scheduler(_problem, [], __version__))
    except ImportError as error:
        _refuse("scheduler", error)
    while not (answers := client.run(_problem, list(locations), __version__, on_error="return")):
        client.submit(int, pure=False).result()  # A task that any worker can load.
    for worker, answer in answers.items():
        # A worker that has just died gives a broken connection, and is no reason to refuse.
        if not isinstance(answer, OSError):
            _refuse(f"worker {worker}", answer)


def check_can_be_sent(functions: object) -> None:
    """Refuse functions of the user's that cannot go to the workers of the current cluster."""
    if current_client() is None:
        return
    try:
        cloudpickle.dumps(functions)
    except Exception as error:
        raise DasksparseError(
            f"The functions cannot be sent to the workers: {error}. Make such an object, as a lock "
            "or an open file, inside the function, or in a module that the workers can import."
        ) from None


def _refuse(who: str, problem: str | Exception) -> None:
    if isinstance(problem, Exception):
        problem = f"cannot run dasksparse ({problem}). Give it the same environment."
    if problem:
        kind = UnseenError if problem.startswith(_CANNOT_SEE) else DasksparseError
        raise kind(f"The {who} {problem}") from None


def _problem(locations: list[str], version: str) -> str:
    if version != __version__:
        return f"has dasksparse {__version__}, not {version}. Give it the same environment."
    for location in locations:
        try:
            reason = None if files.exists(location) else ""
        except (OSError, DasksparseError) as error:
            reason = f" ({error})"
        if reason is not None:
            return (
                f"{_CANNOT_SEE} {location}{reason}. Workers read and write the data themselves, so "
                "use a shared file system or an object-storage URL."
            )
    return ""
