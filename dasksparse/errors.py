"""What dasksparse raises and warns with.

A message that advises an option holds it as data, so that each front end can spell it:

    raise DasksparseError("The file has several maps. Choose one with ", Option("column"), ".")

Python shows `column=`, and the command line `--column` or, for a mask's file, `--mask-column`.
"""

import pickle
import reprlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 80


@dataclass(frozen=True)
class Option:
    """A keyword argument that a message names, and the value that it advises, if any.

    owner: the input that it is for, such as "mask", where that is not the main one.
    """

    name: str
    value: str | bool | None = None
    owner: str | None = None

    def __str__(self) -> str:
        return f"{self.name}={'' if self.value is None else repr(self.value)}"


Part = str | Option


class Message(Exception):
    """Text and options, in order. `str` gives the message as Python spells it."""

    def __init__(self, *parts: Part) -> None:
        super().__init__("".join(map(str, parts)))
        self.parts = parts

    def __reduce__(self) -> tuple[type, tuple[Part, ...], dict[str, object]]:
        """Keep the parts and `__notes__`. Left to itself, Dask cannot rebuild our OSErrors."""
        return type(self), self.parts, vars(self)

    def append(self, text: str) -> None:
        """Add what only a caller knows, such as the file that the refused values came from."""
        self.parts, self.args = (*self.parts, text), (self.args[0] + text, *self.args[1:])

    def spelled(self, spell: Callable[[Option], str]) -> str:
        """Return the message with each option as `spell` writes it."""
        return "".join(
            spell(part) if isinstance(part, Option) else str(part) for part in self.parts
        )


class DasksparseError(Message, ValueError):
    """A refusal. The message names the cause and the way out."""


class MissingInputError(DasksparseError, FileNotFoundError):
    """An input path does not exist."""


class OutputExistsError(DasksparseError, FileExistsError):
    """An output path is taken."""


class DasksparseWarning(Message, UserWarning):
    """A result that is valid, but probably not what the user wanted."""


def brief(value: object) -> str:
    """Return a value for a message: its `repr` if that is short, and never a whole array."""
    shape = getattr(value, "shape", None)
    if isinstance(shape, tuple) and (shape or hasattr(value, "dims")):
        return f"an array of shape {shape}"
    text = _BRIEF.repr(value)
    return text if len(text) <= 200 and "\n" not in text else f"a long {type(value).__name__}"


# The owner of each option that a warning may name, while another input than the main one is read.
_OWNERS: ContextVar[dict[str, str] | None] = ContextVar("owners", default=None)


@contextmanager
def options_of(owner: str, *names: str) -> Iterator[None]:
    """Make a refusal or a warning from inside name these options as those of `owner`."""
    token = _OWNERS.set((_OWNERS.get() or {}) | dict.fromkeys(names, owner))
    try:
        yield
    except DasksparseError as error:
        error.parts = _with_owners(error.parts)
        raise
    finally:
        _OWNERS.reset(token)


def _with_owners(parts: tuple[Part, ...]) -> tuple[Part, ...]:
    owners = _OWNERS.get() or {}
    return tuple(
        replace(part, owner=part.owner or owners.get(part.name))
        if isinstance(part, Option)
        else part
        for part in parts
    )


def warn(*parts: Part) -> None:
    """Warn at the user's own line or, from a task on a cluster, in the user's process."""
    message = DasksparseWarning(*_with_owners(parts))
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
    warnings.warn(message, stacklevel=level)
