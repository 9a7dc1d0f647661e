"""One job at a time for each output. A lock ends with its process, however that ends."""

import errno
import fcntl
import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

import psutil

from dasksparse.errors import DasksparseError
from dasksparse.runtime import files

LEASE_SECONDS = 60


def acquire(location: str, output: str) -> "FileLock | Lease":
    try:
        if not files.is_url(location):
            try:
                return FileLock(location, output)
            except OSError as error:  # Some cluster file systems are mounted without locks.
                if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                    raise
                files.remove(location)
                location += "-lease"
        return Lease(location, output)
    except (FileNotFoundError, PermissionError, NotImplementedError) as error:
        raise files.unwritable(output, error) from None


def _taken(output: str, advice: str = "") -> DasksparseError:
    return DasksparseError(
        f"Another job is writing {output}. Wait for it, or choose another output.{advice}"
    )


class FileLock:
    """The operating system's lock."""

    def __init__(self, location: str, output: str) -> None:
        self._location = location
        try:
            self._file = open(location, "a")  # noqa: SIM115
        except FileNotFoundError:  # A job that was just finishing has removed the directory.
            raise _taken(output) from None
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # A job that was just finishing may have deleted the file that we opened.
            if not os.path.samestat(os.fstat(self._file.fileno()), os.stat(location)):
                raise BlockingIOError
        except OSError as error:
            self._file.close()
            if isinstance(error, BlockingIOError | FileNotFoundError):
                raise _taken(output) from None
            raise

    def check(self) -> None:
        """Nobody can take this lock away."""

    def release(self) -> None:
        with self._file:
            files.remove(self._location)


class Lease:
    """An object that its holder rewrites every few seconds, and others take over when it stops."""

    def __init__(self, location: str, output: str) -> None:
        self._location, self._output = location, output
        self._owner = {"id": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
        try:
            files.create(location, self._stamp())
        except FileExistsError:
            self._take_over()
        self._stop = threading.Event()
        self._renewal = threading.Thread(target=self._renew, daemon=True)
        self._renewal.start()

    def check(self) -> None:
        """Raise if another job has taken the lease over."""
        if not self._is_ours():
            raise DasksparseError(
                f"Another job took {self._output} over while this one was held up. Run "
                "`dasksparse verify` on it when that job ends, since both may have written there."
            )

    def _is_ours(self) -> bool:
        return self._holder().get("id") == self._owner["id"]

    def release(self) -> None:
        self._stop.set()
        self._renewal.join()
        if self._is_ours():
            files.remove(self._location)

    def _stamp(self) -> bytes:
        return json.dumps({**self._owner, "time": time.time()}).encode()

    def _holder(self) -> dict[str, Any]:
        try:
            return json.loads(files.get(self._location))
        except (FileNotFoundError, ValueError):
            return {}

    def _take_over(self) -> None:
        holder = self._holder()
        if holder.get("id") == self._owner["id"]:
            return  # The reply to our request was lost, and its repetition met our own object.
        died = holder.get("host") == self._owner["host"] and not psutil.pid_exists(holder["pid"])
        if not died and time.time() - holder.get("time", 0) < LEASE_SECONDS:
            raise _taken(self._output, f" If it was killed, try again in {LEASE_SECONDS} s.")
        files.put(self._location, [self._stamp()])
        time.sleep(1)  # Of two jobs that take over at once, the one that wrote last stays.
        if not self._is_ours():
            raise _taken(self._output)

    def _renew(self) -> None:
        while not self._stop.wait(LEASE_SECONDS / 6):
            with suppress(OSError):
                if not self._is_ours():
                    return
                files.put(self._location, [self._stamp()])
