"""A job that writes plain files, which get their names when all of them are complete."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dasksparse.errors import DasksparseError, OutputExistsError
from dasksparse.jobs.job import Job
from dasksparse.jobs.overwriting import check_file_free
from dasksparse.runtime import files


class FileJob(Job):
    @property
    def finished(self) -> bool:
        """A file does not say which job made it."""
        return False

    @property
    def drafts(self) -> str:
        """The folder of the files that tasks are writing."""
        return f"{self.workspace.folder}/unfinished"

    @property
    def whole_drafts(self) -> str:
        """That folder once they are complete, under a name that no late task writes to."""
        return f"{self.workspace.folder}/complete"

    @property
    def is_publishing(self) -> bool:
        """Whether the files are complete, and some may have their names already."""
        return bool(self._record) and files.exists(self.whole_drafts)

    def start_publishing(self) -> None:
        self.check_lock()
        os.rename(self.drafts, self.whole_drafts)
        self._complete = True

    def check_free(self, path: Any) -> None:
        check_file_free(path, overwrite=self._overwrite)

    def put(self, content: bytes) -> None:
        """Write the whole output at once."""
        self._check_output()
        if self.is_claimed:
            self._write_record(checksum=files.checksum(content))
        files.put(self.output, [content])
        files.remove_drafts([self.output])

    def _check_output(self) -> None:
        if not (self.is_publishing or self._is_put()):
            self.check_free(self.output)

    def _is_put(self) -> bool:
        """Return whether the output is what this job put there, just before it was killed."""
        if "checksum" not in self._record or not files.is_file(self.output):
            return False
        return files.checksum(files.get(self.output)) == self._record["checksum"]

    def _recover(self) -> None:
        if "in_place" in self._record:
            raise OutputExistsError(
                f"{self._partial} holds an unfinished store. Choose another output."
            )


@contextmanager
def explaining_errors(path: Any) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, DasksparseError):
            raise
        raise DasksparseError(
            f"Cannot write {files.resolve(path)}: {error.strerror or error}. Choose a directory "
            "that has room, and that you and every worker can write to."
        ) from error
