"""The user's choice of precision for the transforms of ensembles."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import dask

from dasksparse import checks

SETTING = "dasksparse.precision"
CHOICES = ("double", "single")
# Set while a task builds graphs of its own, since a worker does not have the client's settings.
_OF_TASK: ContextVar[bool | None] = ContextVar("single precision", default=None)
_USES: ContextVar[list[str] | None] = ContextVar("uses of single precision", default=None)


def checked(precision: Any) -> str:
    return checks.choice("precision", precision, CHOICES)


def is_single() -> bool:
    """Return whether a graph that is built now may transform in single precision."""
    of_task = _OF_TASK.get()
    return checked(dask.config.get(SETTING, "double")) == "single" if of_task is None else of_task


def as_attrs(single: bool) -> dict[str, str]:
    """Return the attr by which a result says so. Without it a result is in double precision."""
    return {"precision": "single"} if single else {}


@contextmanager
def on_this_thread(single: bool) -> Iterator[None]:
    """Build graphs for this choice on this thread, whatever the setting is."""
    token = _OF_TASK.set(single)
    try:
        yield
    finally:
        _OF_TASK.reset(token)


def note_use(step: str) -> None:
    """Tell `uses` that the choice may act on a step that is being built."""
    if (steps := _USES.get()) is not None:
        steps.append(step)


@contextmanager
def uses() -> Iterator[list[str]]:
    """Collect the steps built inside the block that the choice may act on."""
    steps: list[str] = []
    token = _USES.set(steps)
    try:
        yield steps
    finally:
        _USES.reset(token)
