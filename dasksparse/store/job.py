"""The life of an output: claimed, written beside its final place, resumed, and then swapped in.

OUTPUT.partial/
    lock, job.json   who is writing, and with what parameters
    RUN/store/       the new store (at a free URL, since nothing can be renamed: OUTPUT itself)
    RUN/…            progress records and scratch data
    old/             the store being replaced, during the swap
"""

import json
import os
import uuid
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

from dasksparse._version import __version__
from dasksparse.errors import DasksparseError, OutputExistsError
from dasksparse.jobs import lock
from dasksparse.runtime import files
from dasksparse.runtime.execute import execute_each
from dasksparse.runtime.worker_checks import check_visible
from dasksparse.store import layout, outputs


class Job:
    """The right to write one output."""

    def __init__(
        self,
        output: Any,
        identity: Mapping[str, Any],
        *,
        overwrite: bool = False,
        replace: bool = False,
        inputs: Sequence[str] = (),
    ) -> None:
        """`identity` is everything that decides the result. Only the same identity resumes.

        `replace` lets a finished store go, and `overwrite` another job's unfinished work too.
        """
        self.output = files.resolve(output)
        self.identity = json.loads(json.dumps({**identity, "version": __version__}))
        self._partial = self.output + layout.PARTIAL
        self._overwrite, self._replace, self._inputs = overwrite, overwrite or replace, inputs
        self._remote = files.is_url(self.output)
        self._record: dict[str, Any] = {}
        self._complete = False
        self.resumed = False

    @property
    def run(self) -> str:
        """Names this attempt and its resumptions. Tasks of a discarded one write elsewhere."""
        return self._record["run"]

    @property
    def workspace(self) -> str:
        return f"{self._partial}/{self.run}"

    @property
    def records(self) -> str:
        """Where parts and summaries leave their results."""
        return f"{self.workspace}/checkpoints"

    @property
    def description(self) -> str:
        """The file that says what the job is. A worker that sees it has the job's storage."""
        return f"{self._partial}/job.json"

    @property
    def store(self) -> str:
        """Where the new store is written."""
        return self.output if self._record.get("in_place") else f"{self.workspace}/store"

    @property
    def finished(self) -> bool:
        """Whether the output is this very run's, and only the cleaning up is left."""
        nodes = layout.nodes_of(layout.read_root(self.output))
        return nodes.get(layout.MANIFEST, {}).get("attributes", {}).get("run") == self.run

    def remember(self, name: str, value: Any) -> Any:
        """Record a choice that a resumption must keep, or give the one recorded before."""
        if name not in self._record["drawn"]:
            self._record["drawn"][name] = value
            self._write_record()
        return self._record["drawn"][name]

    def recall(self, name: str) -> Any:
        """What `remember` has recorded, or None."""
        return self._record["drawn"].get(name)

    def check(self) -> None:
        """Refuse what starting the job would refuse, but write nothing."""
        outputs.check_place(self.output, self._inputs)
        outputs.check_workspace(self._partial)
        self._record = self._read_record()
        self._resumes()

    def __enter__(self) -> "Job":
        outputs.check_place(self.output, self._inputs)
        outputs.check_workspace(self._partial)
        if not files.entries(self._partial):
            self._check_output()
        with ExitStack() as stack:
            if not self._remote:
                stack.enter_context(files.directory(self._partial))
            self._lock = lock.acquire(f"{self._partial}/lock", self.output)
            stack.callback(self._lock.release)
            stack.push(self._leave)
            self._claim()
            check_visible([self.description])
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)

    def make_room(self) -> None:
        """Call this before the first chunk is written."""
        if self.store == self.output:
            self._take_url()

    def _take_url(self) -> None:
        """Empty the output on object storage, and record that all there is now this job's."""
        if self._record.get("output") != "writing":
            self.check_lock()
            self._check_output()
            self._write_record(output="clearing")
            files.remove(f"{self.output}/{layout.ROOT}")
            files.remove(self.output)
            self._write_record(output="writing")

    def check_lock(self) -> None:
        self._lock.check()

    def commit(self) -> None:
        """Put the complete store in the output's place."""
        if self.store == self.output:
            return
        self._complete = True
        self._check_output()
        if self._remote:
            self._copy_into_place()
        else:
            self._swap()

    def _copy_into_place(self) -> None:
        """The root goes last: without it there is no store."""
        self._take_url()
        names = sorted(files.listing(self.store) - {layout.ROOT})
        execute_each(files.copy, [(f"{self.store}/{n}", f"{self.output}/{n}") for n in names])
        self.check_lock()
        files.copy((f"{self.store}/{layout.ROOT}", f"{self.output}/{layout.ROOT}"))

    def _swap(self) -> None:
        try:
            if os.path.exists(self.output):
                os.rename(self.output, f"{self._partial}/old")
            os.rename(self.store, self.output)
        finally:
            self._restore_old()

    def _restore_old(self) -> None:
        """Undo a swap that stopped halfway."""
        old = f"{self._partial}/old"
        halfway = self._record and os.path.exists(old) and os.path.exists(self.store)
        if halfway and not os.path.exists(self.output):
            os.rename(old, self.output)

    def _finish_copy(self) -> None:
        """Complete a copy that stopped halfway. The old store is gone, so this is the only one."""
        if self._output_is_draft() and files.exists(f"{self.store}/{layout.ROOT}"):
            self._copy_into_place()

    def _claim(self) -> None:
        self._record = self._read_record()
        self.resumed = bool(self._record)  # From here on, a refusal leaves earlier work alone.
        self._restore_old()
        if not self._resumes():
            self._finish_copy()
            self._discard()
            self.resumed = False
            run = f"run-{uuid.uuid4().hex}"
            in_place = self._remote and not files.entries(self.output)
            self._write_record(identity=self.identity, run=run, drawn={}, in_place=in_place)

    def _resumes(self) -> bool:
        """Whether the work on record is this job's. What is in the job's way is refused."""
        same = self._record.get("identity") == self.identity
        unfinished = bool(self._record) and not self.finished
        if unfinished and not same and not self._overwrite:
            raise OutputExistsError(
                f"{self.output} is being made by an unfinished job that differs in "
                f"{_differences(self._record['identity'], self.identity)}. Repeat that job to "
                "resume it, or discard its work with --overwrite (overwrite=True in Python)."
            )
        if unfinished or not same:
            self._check_output()
        return same

    def _leave(self, kind: type[BaseException] | None, *_: Any) -> None:
        """Clean up after success, and after an error that has no work to lose."""
        if kind and issubclass(kind, Exception):
            with suppress(OSError):  # A job that lost its lease may have failed in any way.
                self.check_lock()
        if kind is None or (issubclass(kind, Exception) and not self._has_work(kind)):
            self.check_lock()
            self._discard()

    def _has_work(self, error: type[BaseException]) -> bool:
        """Whether to keep the workspace. What refused a job will refuse its resumption too."""
        if self.resumed or self._complete:
            return True
        if not self._record:
            return False
        if issubclass(error, DasksparseError):
            return bool(files.listing(self.records))
        return self._output_is_draft() or bool(files.listing(self.workspace))

    def _discard(self) -> None:
        """Empty the workspace. job.json goes last, so that a kill leaves it recognisable."""
        if self._output_is_draft():
            outputs.check_only_store(self.output)
            files.remove(self.output)
        for name in sorted(files.entries(self._partial), key=lambda name: name == "job.json"):
            if not name.startswith(("lock", ".nfs")):
                files.remove(f"{self._partial}/{name}")
        self._record = {}

    def _read_record(self) -> dict[str, Any]:
        with suppress(FileNotFoundError, ValueError):
            record = json.loads(files.get(self.description))
            if isinstance(record, dict) and {"identity", "run", "drawn"} <= set(record):
                return record
        return {}

    def _write_record(self, **changes: Any) -> None:
        self._record |= changes
        files.put(self.description, [json.dumps(self._record).encode()])

    def _output_is_draft(self) -> bool:
        """Whether the output, on object storage, holds this job's unfinished store."""
        return "output" in self._record and not files.exists(f"{self.output}/{layout.ROOT}")

    def _check_output(self) -> None:
        if self._output_is_draft():
            outputs.check_only_store(self.output)
            return
        outputs.check_free(self.output, overwrite=self._replace)
        self._record.pop("output", None)  # Whatever is there now, this job did not write it.


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    return ", ".join(sorted(key for key in {*old, *new} if old.get(key) != new.get(key)))
