"""The life of an output: claimed, written beside its final place, resumed, and then swapped in.

OUTPUT.partial/
    lock, job.json   who is writing, and with what parameters
    RUN/store/       the new store (on object storage, which cannot rename: OUTPUT itself)
    RUN/…            progress records and scratch data
    old/             the store being replaced, during the swap
"""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import dask

from dasksparse._version import __version__
from dasksparse.errors import DasksparseError, OutputExistsError
from dasksparse.io import layout, lock
from dasksparse.runtime import files
from dasksparse.runtime.execute import check_visible
from dasksparse.runtime.scratch import JOB_SCRATCH


class Job:
    """The right to write one output. Graphs built inside it keep their scratch data with it."""

    def __init__(
        self,
        output: Any,
        identity: Mapping[str, Any],
        *,
        overwrite: bool = False,
        inputs: Sequence[str] = (),
    ) -> None:
        """`identity` is everything that decides the result. Only the same identity resumes."""
        self.output = files.resolve(output)
        self.identity = json.loads(json.dumps({**identity, "version": __version__}))
        self._partial = self.output + layout.PARTIAL
        self._overwrite, self._inputs = overwrite, inputs
        self._remote = files.is_url(self.output)
        self._record: dict[str, Any] = {}
        self.resumed = False

    @property
    def run(self) -> str:
        """Names this attempt and its resumptions. Tasks of a discarded one write elsewhere."""
        return self._record["run"]

    @property
    def workspace(self) -> str:
        return f"{self._partial}/{self.run}"

    @property
    def store(self) -> str:
        """Where the new store is written."""
        return self.output if self._remote else f"{self.workspace}/store"

    @property
    def finished(self) -> bool:
        """Whether the output is this very run's, and only the cleaning up is left."""
        nodes = layout.nodes_of(layout.read_root(self.output))
        return nodes.get(layout.MANIFEST, {}).get("attributes", {}).get("run") == self.run

    def remember(self, name: str, value: Any) -> Any:
        """Record a value that was drawn at random, or give the one recorded before."""
        if name not in self._record["drawn"]:
            self._record["drawn"][name] = value
            self._write_record()
        return self._record["drawn"][name]

    def __enter__(self) -> "Job":
        self._check_workspace()
        if not files.exists(f"{self._partial}/job.json"):
            self._check_output()
        with ExitStack() as stack:
            self._lock = lock.acquire(f"{self._partial}/lock", self.output)
            stack.callback(self._lock.release)
            stack.push(self._leave)
            self._claim()
            check_visible([*self._inputs, f"{self._partial}/job.json"])
            stack.enter_context(dask.config.set({JOB_SCRATCH: f"{self.workspace}/scratch"}))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)

    def make_room(self) -> None:
        """On object storage the old store goes before the first chunk is written."""
        if self._remote and not self._record.get("writing"):
            files.remove(f"{self.output}/{layout.ROOT}")
            files.remove(self.output)
            self._record["writing"] = True
            self._write_record()

    def check_lock(self) -> None:
        self._lock.check()

    def commit(self) -> None:
        """Put the complete store in the output's place."""
        if self._remote:
            return
        self._check_output()
        if os.path.exists(self.output):
            os.rename(self.output, f"{self._partial}/old")
        os.rename(self.store, self.output)

    def _claim(self) -> None:
        if os.path.exists(f"{self._partial}/old") and not os.path.exists(self.output):
            os.rename(f"{self._partial}/old", self.output)
        with suppress(FileNotFoundError, ValueError):
            self._record = json.loads(files.get(f"{self._partial}/job.json"))
        self.resumed = bool(self._record)  # From here on, a refusal leaves earlier work alone.
        if self._record.get("identity") == self.identity:
            if not self.finished and not self._record.get("writing"):
                self._check_output()
            return
        unfinished = bool(self._record) and not self.finished
        if unfinished and not self._overwrite:
            raise OutputExistsError(
                f"{self.output} is being made by an unfinished job that differs in "
                f"{_differences(self._record['identity'], self.identity)}. Repeat that job to "
                "resume it, or discard its work with --overwrite (overwrite=True in Python)."
            )
        if unfinished and self._record.get("writing"):
            files.remove(self.output)
        self._check_output()
        self._clear()
        self.resumed = False
        self._record = {"identity": self.identity, "run": f"run-{uuid.uuid4().hex}", "drawn": {}}
        self._write_record()

    def _leave(self, kind: type[BaseException] | None, *_: Any) -> None:
        """Clean up after success, and after a refusal that has no work to lose."""
        refused = kind is not None and issubclass(kind, DasksparseError) and not self.resumed
        if kind is None or (refused and not self._has_work()):
            self._lock.check()
            self._clear()
            files.remove(self._partial)

    def _has_work(self) -> bool:
        if self._record.get("writing") and files.exists(self.output):
            return True
        return bool(self._record) and files.exists(f"{self.workspace}/checkpoints")

    def _clear(self) -> None:
        """Empty the workspace. job.json goes last, so that a kill leaves it recognisable."""
        for name in sorted(_entries(self._partial), key=lambda name: name == "job.json"):
            if not name.startswith("lock"):
                files.remove(f"{self._partial}/{name}")

    def _write_record(self) -> None:
        files.put(f"{self._partial}/job.json", [json.dumps(self._record).encode()])

    def _check_workspace(self) -> None:
        ours = ("lock", "job.json", "run-", "old")
        names = _entries(self._partial)
        claimed = not names or any(name.startswith(ours[:2]) for name in names)
        if (
            os.path.isfile(self._partial)
            or not claimed
            or not all(n.startswith(ours) for n in names)
        ):
            raise OutputExistsError(
                f"The job needs {self._partial} for its unfinished work, but something else is "
                "there. Move that, or choose another output."
            )

    def _check_output(self) -> None:
        for source in self._inputs:
            if f"{source}/".startswith((f"{self.output}/", f"{self._partial}/")):
                raise OutputExistsError(
                    f"The output {self.output} would replace the input. Choose another output."
                )
            if self.output.startswith(f"{source}/"):
                raise OutputExistsError(
                    f"The output {self.output} is inside the input. Choose another output."
                )
        names = _entries(self.output)
        if not names and not files.filesystem(self.output).isfile(self.output):
            return
        if not self._overwrite:
            raise OutputExistsError(
                f"{self.output} exists. Choose another output, or replace it with --overwrite "
                "(overwrite=True in Python)."
            )
        if not layout.has_manifest(self.output):
            raise OutputExistsError(
                f"{self.output} is not a dasksparse store, and only those are ever replaced. "
                "Choose another output, or remove it yourself."
            )
        known = layout.nodes_of(layout.read_root(self.output))
        for name in sorted(names - {layout.ROOT, ".DS_Store", *known}):
            if not files.exists(f"{self.output}/{name}/{layout.ROOT}"):
                raise OutputExistsError(
                    f"{self.output} holds {name}, which is not part of the store and would be "
                    "lost with it. Move it out, or choose another output."
                )


def _entries(location: str) -> set[str]:
    filesystem = files.filesystem(location)
    if not filesystem.isdir(location):
        return set()
    return {name.rstrip("/").rpartition("/")[2] for name in filesystem.ls(location, detail=False)}


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    return ", ".join(sorted(key for key in {*old, *new} if old.get(key) != new.get(key)))


def fingerprint(locations: Sequence[str]) -> str:
    """A digest that changes when an input does: from sizes and times, or a store's own record."""
    marks: list[Any] = []
    for location in locations:
        if manifest := layout.nodes_of(layout.read_root(location)).get(layout.MANIFEST):
            marks.append(manifest["attributes"])
            continue
        found = files.filesystem(location).find(location, detail=True)
        keys = ("size", "mtime", "ETag", "LastModified")
        marks += [[name, *map(found[name].get, keys)] for name in sorted(found)]
    return hashlib.sha256(json.dumps(marks, default=str).encode()).hexdigest()[:32]
