"""One job at a time for each output, by a lease that works alike on any host and any storage.

The operating system's locks will not do: of two hosts that share a directory, either may have none,
or have locks that the other cannot see.
"""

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
# Time enough for a write that another job has begun to arrive.
_SETTLE_SECONDS_AT_URL, _SETTLE_SECONDS_AT_PATH = 1.0, 0.25

# Who holds a lease, and when they last renewed it. Empty if the lease is absent or unreadable.
Stamp = dict[str, Any]


def acquire(location: str, output: str) -> "Lease":
    """Return the lease at `location`, or raise if another job is writing `output`."""
    try:
        if not files.is_url(location):
            _respect_earlier_version(location, output)
        return Lease(location, output)
    except (FileNotFoundError, PermissionError, NotImplementedError) as error:
        if isinstance(error, FileNotFoundError) and not files.is_url(location):
            raise _taken(output) from None  # A job that was just finishing removed the directory.
        raise files.unwritable(output, error) from None


class Lease:
    """An object that its holder rewrites every few seconds, and others take over when it stops."""

    def __init__(self, location: str, output: str) -> None:
        self._location, self._output = location, output
        self._owner = {"id": uuid.uuid4().hex, "pid": os.getpid(), **_this_host()}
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

    def release(self) -> None:
        """Stop renewing the lease, and delete it unless another job has taken it over."""
        self._stop.set()
        self._renewal.join()
        if self._is_ours():
            files.remove_drafts([self._location])  # of a holder that was killed as it renewed
            files.remove(self._location)

    def _is_ours(self) -> bool:
        return _read(self._location).get("id") == self._owner["id"]

    def _stamp(self) -> bytes:
        return json.dumps({**self._owner, "time": time.time()}).encode()

    def _take_over(self) -> None:
        settle = _SETTLE_SECONDS_AT_URL if files.is_url(self._location) else _SETTLE_SECONDS_AT_PATH
        if not (holder := _read(self._location)):
            time.sleep(settle)  # A new file is empty until its maker has written to it.
            holder = _read(self._location)
        if holder.get("id") == self._owner["id"]:
            return  # The reply to our request was lost, and its repetition met our own object.
        _refuse_if_live(holder, self._output)
        files.put(self._location, [self._stamp()])
        time.sleep(settle)  # Of two jobs that take over at once, the one that wrote last stays.
        if not self._is_ours():
            raise _taken(self._output)

    def _renew(self) -> None:
        while not self._stop.wait(LEASE_SECONDS / 6):
            with suppress(OSError):
                if not self._is_ours():
                    return
                files.put(self._location, [self._stamp()])


def _read(location: str) -> Stamp:
    try:
        stamp = json.loads(files.get(location))
    except (FileNotFoundError, ValueError):
        return {}
    return stamp if isinstance(stamp, dict) else {}


def _this_host() -> Stamp:
    """Return what two processes share if each can look the other up by its process id."""
    host: Stamp = {"host": socket.gethostname()}
    with suppress(OSError):  # Containers may share a host name, and not their processes.
        host["pid_namespace"] = os.readlink("/proc/self/ns/pid")
    return host


def _process_status(holder: Stamp) -> str | None:
    """Return psutil's status of the holder's process, or None if this host cannot tell."""
    if any(holder.get(key) != value for key, value in _this_host().items()):
        return None
    try:
        return psutil.Process(holder["pid"]).status()
    except psutil.NoSuchProcess:
        return psutil.STATUS_DEAD if not psutil.pid_exists(holder["pid"]) else None
    except psutil.AccessDenied:
        return None


def _refuse_if_live(holder: Stamp, output: str) -> None:
    status = _process_status(holder)
    if status in (psutil.STATUS_DEAD, psutil.STATUS_ZOMBIE):
        return
    if status == psutil.STATUS_STOPPED:
        raise _taken(output, f" It is suspended: continue or end process {holder['pid']}.")
    if time.time() - holder.get("time", 0) < LEASE_SECONDS:
        raise _taken(output, f" If it was killed, try again in {LEASE_SECONDS} s.")


def _respect_earlier_version(location: str, output: str) -> None:
    """Raise if a job of an earlier version runs. Those held `flock`, or else a lease beside it."""
    if files.exists(lease := f"{location}-lease"):
        _refuse_if_live(_read(lease), output)
        files.remove_drafts([lease])
        files.remove(lease)
    try:
        with open(location, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        raise _taken(output) from None
    except OSError:
        pass  # There is no such file, or this host has no locks.


def _taken(output: str, advice: str = "") -> DasksparseError:
    return DasksparseError(
        f"Another job is writing {output}. Wait for it, or choose another output.{advice}"
    )
