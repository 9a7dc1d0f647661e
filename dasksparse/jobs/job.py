"""The life of an output: claimed, written beside its final place, resumed, and then put in place.

OUTPUT.partial/
    lock, job.json   who is writing, and with what parameters
    RUN/             the unfinished output, its records and its scratch data
"""

import json
import os
import re
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from typing import Any, Self, TypeVar

from dasksparse._version import __version__
from dasksparse.errors import DasksparseError, Option, OutputExistsError
from dasksparse.jobs import lock
from dasksparse.runtime import files
from dasksparse.runtime.records import Workspace
from dasksparse.runtime.worker_checks import check_visible

PARTIAL = ".partial"
DRAFT = r"(\.[0-9a-f]{32}\.tmp)?"
SYSTEM_FILE = re.compile(r"(.*/)?(\.DS_Store|\.nfs[0-9a-f]+)")
_WORKSPACE_ENTRY = re.compile(rf"(lock|lock-lease|job\.json|run-[0-9a-f]{{32}}){DRAFT}")
_MAX_NAME_BYTES = 255
_Result = TypeVar("_Result")


class StaleError(Exception):
    """The work on record is not this job's. The message says in what they differ."""


class Job(ABC):
    """The right to write one output. A subclass knows what the output is."""

    CONTENTS = "the input's contents"

    def __init__(
        self,
        output: Any,
        identity: Mapping[str, Any],
        contents: str = "",
        *,
        overwrite: bool = False,
    ) -> None:
        """Only a job with the same `identity` resumes. `overwrite` lets any other's work go.

        `contents` is a digest of the inputs. It may differ, if no record rests on what changed.
        """
        self.output = files.resolve(output)
        self.identity = json.loads(json.dumps({**identity, "version": __version__}))
        self._contents, self._overwrite = contents, overwrite
        self._partial = _partial_name(self.output)
        self._record: dict[str, Any] = {}
        self._complete = False
        self.resumed = False

    @property
    def run(self) -> str:
        """The name of the work, which resuming keeps. Tasks of discarded work write elsewhere."""
        return self._record["run"]

    @property
    def is_claimed(self) -> bool:
        return bool(self._record)

    @property
    def workspace(self) -> Workspace:
        folder = f"{self._partial}/{self.run}"
        return Workspace(folder, self._description, self._record.get("attempt", ""), self.resumed)

    @property
    def _description(self) -> str:
        return f"{self._partial}/job.json"

    @property
    def has_other_contents(self) -> bool:
        return self._record.get("contents") != self._contents

    def accept_contents(self) -> None:
        if self.has_other_contents:
            self._write_record(contents=self._contents)

    def remember(self, name: str, value: Any) -> Any:
        """Record a choice that a resumption must keep, or give the one recorded before."""
        if name not in self._record["drawn"]:
            self._record["drawn"][name] = value
            self._write_record()
        return self._record["drawn"][name]

    def recall(self, name: str) -> Any:
        """Return a choice that has been remembered, or None."""
        return self._record["drawn"].get(name)

    def check(self) -> None:
        """Refuse what starting the job would refuse, but write nothing."""
        self._check_place()
        self._record = self._read_record()
        self._resumes()

    def complete(self, attempt: Callable[[], _Result]) -> _Result:
        """Call `attempt`, which writes the output. If old work turns out stale, start afresh."""
        try:
            return attempt()
        except StaleError as stale:
            if self._has_records():
                self._check_may_discard(str(stale))
        self._start_afresh()
        return attempt()

    def __enter__(self) -> Self:
        self._check_place()
        if not files.entries(self._partial):
            self._check_output()
        with ExitStack() as stack:
            if not files.is_url(self.output):
                stack.enter_context(files.directory(self._partial))
            self._lock = lock.acquire(f"{self._partial}/lock", self.output)
            stack.callback(self._lock.release)
            stack.push(self._leave)
            self._claim()
            check_visible([self._description])
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)

    def check_lock(self) -> None:
        self._lock.check()

    @property
    @abstractmethod
    def finished(self) -> bool:
        """Whether the output is this very run's, and only the cleaning up is left."""

    @abstractmethod
    def _check_output(self) -> None:
        """Refuse an output that is in the way."""

    def _check_place(self) -> None:
        """Refuse to work in a directory that holds anything but a job's own files."""
        names = {name for name in files.entries(self._partial) if not SYSTEM_FILE.fullmatch(name)}
        names -= self._own_entries() if "job.json" in names else set()
        if files.is_file(self._partial) or not all(map(_WORKSPACE_ENTRY.fullmatch, names)):
            raise OutputExistsError(
                f"The job needs {self._partial} for its unfinished work, but something else is "
                "there. Move that, or choose another output."
            )

    def _own_entries(self) -> set[str]:
        """Return the further names that this kind of job may leave in its directory."""
        return set()

    def _claim(self) -> None:
        self._record = self._read_record()
        self.resumed = bool(self._record)  # From here on, a refusal leaves earlier work alone.
        self._recover()
        if self._resumes():
            self._write_record(attempt=uuid.uuid4().hex)  # The tasks of the last one must stop.
        else:
            self._start_afresh()

    def _recover(self) -> None:  # noqa: B027
        """Undo what a kill may have left halfway."""

    def _start_afresh(self) -> None:
        self._discard()
        self.resumed = False
        attempt = uuid.uuid4().hex
        names = {"run": f"run-{attempt}", "attempt": attempt}
        self._write_record(identity=self.identity, contents=self._contents, drawn={}, **names)

    def _resumes(self) -> bool:
        """Return whether the work on record may be this job's. What is in the way is refused."""
        same = self._record.get("identity") == self.identity
        if self._record and self.finished:
            same = same and not self.has_other_contents
        elif self._record and not same and self._has_records():
            self._check_may_discard(_differences(self._record["identity"], self.identity))
        if not (same and self.finished):
            self._check_output()
        return same

    def _check_may_discard(self, differences: str) -> None:
        if not self._overwrite:
            raise OutputExistsError(
                f"{self.output} is being made by an unfinished job that differs in {differences}. "
                "Repeat that job to resume it, or discard its work with ",
                Option("overwrite", True),
                ".",
            )

    def _leave(self, kind: type[BaseException] | None, *_: Any) -> None:
        """Clean up after success, and after an error that has no work to lose."""
        if kind and issubclass(kind, Exception):
            with suppress(OSError):  # A job that lost its lease may have failed in any way.
                self.check_lock()
        if kind is None or (issubclass(kind, Exception) and not self._has_work(kind)):
            self.check_lock()
            self._discard()

    def _has_work(self, error: type[BaseException]) -> bool:
        """Return whether to keep the workspace. A refused job keeps only parts and summaries."""
        if self.resumed or self._complete or not self._record:
            return self.resumed or self._complete
        if issubclass(error, DasksparseError):
            records = files.listing(self.workspace.records)
            return any(not name.startswith("chunks/") for name in records)
        return self._has_records()

    def _has_records(self) -> bool:
        return bool(files.listing(self.workspace.folder) - {"inputs"})

    def _discard(self) -> None:
        """Empty the workspace. job.json goes last, so that a kill leaves it recognisable."""
        for name in sorted(files.entries(self._partial), key=lambda name: name == "job.json"):
            if not name.startswith(("lock", ".nfs")):
                files.remove(f"{self._partial}/{name}")
        self._record = {}

    def _read_record(self) -> dict[str, Any]:
        with suppress(FileNotFoundError, ValueError):
            record = json.loads(files.get(self._description))
            if isinstance(record, dict) and {"identity", "run", "drawn"} <= set(record):
                return record
        return {}

    def _write_record(self, **changes: Any) -> None:
        self._record |= changes
        files.put(self._description, [json.dumps(self._record).encode()])


def _partial_name(output: str) -> str:
    folder, slash, name = output.rpartition("/")
    while len(os.fsencode(name + PARTIAL)) > _MAX_NAME_BYTES:
        name = name[:-1]
    return folder + slash + name + PARTIAL


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    return ", ".join(sorted(key for key in {*old, *new} if old.get(key) != new.get(key)))
