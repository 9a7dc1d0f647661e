"""What dasksparse raises and warns with."""

import pickle
import sys
import warnings
from pathlib import Path


class DasksparseError(ValueError):
    """A refusal. The message names the cause and the way out."""


class MissingInputError(DasksparseError, FileNotFoundError):
    """An input path does not exist."""


class OutputExistsError(DasksparseError, FileExistsError):
    """An output path is taken."""


class DasksparseWarning(UserWarning):
    """A result that is valid, but probably not what the user wanted."""


def warn(message: str) -> None:
    """Warn at the user's own line or, from a task on a cluster, in the user's process."""
    if "distributed" in sys.modules:
        import distributed

        try:
            worker = distributed.get_worker()
        except ValueError:
            pass
        else:
            # The event behind distributed.warn, which would also print the warning on the worker.
            event = {"message": message, "category": DasksparseWarning}
            worker.log_event("warn", {key: pickle.dumps(each) for key, each in event.items()})
            return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(str(Path(__file__).parent)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DasksparseWarning, stacklevel=level)
