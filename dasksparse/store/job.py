"""A job that writes a store, and swaps it in when it is complete.

OUTPUT.partial/
    RUN/store/       the new store (at a free URL, since nothing can be renamed: OUTPUT itself)
    old/             the store being replaced, during the swap
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from dasksparse.jobs.job import Job
from dasksparse.runtime import files
from dasksparse.runtime.execute import execute_each
from dasksparse.store import layout, outputs


class StoreJob(Job):
    def __init__(
        self,
        output: Any,
        identity: Mapping[str, Any],
        contents: str = "",
        *,
        overwrite: bool = False,
        replace: bool = False,
        inputs: Sequence[str] = (),
    ) -> None:
        """`replace` lets a finished store go, and `overwrite` another job's unfinished work too."""
        super().__init__(output, identity, contents, overwrite=overwrite)
        self._replace, self._inputs = overwrite or replace, inputs

    @property
    def store(self) -> str:
        """Where the new store is written."""
        return self.output if self._record.get("in_place") else f"{self.workspace.folder}/store"

    @property
    def finished(self) -> bool:
        nodes = layout.nodes_of(layout.read_root(self.output))
        return nodes.get(layout.MANIFEST, {}).get("attributes", {}).get("run") == self.run

    def make_room(self) -> None:
        """Call this before the first chunk is written."""
        if self.store == self.output:
            self._take_url()

    def commit(self) -> None:
        """Put the complete store in the output's place."""
        if self.store == self.output:
            return
        self._complete = True
        self._check_output()
        if files.is_url(self.output):
            self._copy_into_place()
        else:
            self._swap()

    def _take_url(self) -> None:
        """Empty the output on object storage, and record that all there is now this job's."""
        if self._record.get("output") != "writing":
            self.check_lock()
            self._check_output()
            self._write_record(output="clearing")
            files.remove(f"{self.output}/{layout.ROOT}")
            files.remove(self.output)
            self._write_record(output="writing")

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
            self._recover()

    def _recover(self) -> None:
        """Undo a swap that stopped halfway."""
        old = f"{self._partial}/old"
        halfway = self._record and os.path.exists(old) and os.path.exists(self.store)
        if halfway and not os.path.exists(self.output):
            os.rename(old, self.output)

    def _start_afresh(self) -> None:
        """First complete a copy that stopped halfway. It is the only whole store."""
        if self._output_is_draft() and files.exists(f"{self.store}/{layout.ROOT}"):
            self._copy_into_place()
        super()._start_afresh()
        self._write_record(in_place=files.is_url(self.output) and not files.entries(self.output))

    def _has_records(self) -> bool:
        return self._output_is_draft() or super()._has_records()

    def _discard(self) -> None:
        if self._output_is_draft():
            outputs.check_only_store(self.output)
            files.remove(self.output)
        super()._discard()

    def _own_entries(self) -> set[str]:
        return {"old"}

    def _check_place(self) -> None:
        outputs.check_place(self.output, self._inputs)
        super()._check_place()

    def _output_is_draft(self) -> bool:
        """Whether the output, on object storage, holds this job's unfinished store."""
        return "output" in self._record and not files.exists(f"{self.output}/{layout.ROOT}")

    def _check_output(self) -> None:
        if self._output_is_draft():
            outputs.check_only_store(self.output)
            return
        outputs.check_free(self.output, overwrite=self._replace)
        self._record.pop("output", None)  # Whatever is there now, this job did not write it.
