"""The scheduler that a command runs on. The library itself never starts a cluster."""

import json
import logging
import os
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT

from dasksparse import checks
from dasksparse.errors import DasksparseError, MissingInputError
from dasksparse.runtime import budget
from dasksparse.runtime.budget import PROCESS_BYTES, STREAM_BYTES, WORKER_SHARE, format_size

MAX_WORKERS = 1024
_DASHBOARD_PORT = 8787


@contextmanager
def scheduler(
    address: str | None, workers: int | None, threads: int | None, memory: str | None
) -> Iterator[Any]:
    """Threads in this process, a local cluster, or a running one. Yields the client, if any."""
    if address and (workers is not None or threads is not None):
        raise DasksparseError(
            "--scheduler joins a cluster that has its own workers. "
            "Leave out --workers and --threads."
        )
    with ExitStack() as stack:
        if threads is not None:
            threads = checks.integer("--threads", threads, 1, 4096)
            stack.enter_context(dask.config.set(num_workers=threads))
        stack.enter_context(budget.configure(memory=memory))
        logging.getLogger("asyncio").addFilter(_is_news)
        if address:
            stack.enter_context(_quiet_client())
            client = stack.enter_context(_join(address))
            stack.enter_context(dask.config.set(scheduler=client))
            yield client
        elif workers is not None:
            count = checks.integer("--workers", workers, 1, MAX_WORKERS)
            stack.enter_context(_quiet_client())  # The cluster's own silence ends before it does.
            yield stack.enter_context(_local(count, threads))
        else:
            if dask.config.get("scheduler", None) is None:
                # Unless it is given the function itself, Dask imports distributed to seek a client.
                stack.enter_context(dask.config.set(scheduler=dask.threaded.get))
            yield None


def _is_news(record: logging.LogRecord) -> bool:
    """After Ctrl-C, asyncio logs a traceback for each result that the client was waiting for."""
    return not record.exc_info or type(record.exc_info[1]).__name__ != "AllExit"


@contextmanager
def _quiet_client() -> Iterator[None]:
    """What the client logs is either mended by a retry, or raised and reported once."""
    from distributed.utils import silence_logging_cmgr

    with silence_logging_cmgr(logging.CRITICAL):
        yield


def _join(address: str) -> Any:
    from distributed import Client

    if os.path.exists(address) or ":" not in address:
        address = _address_in(address)
    try:
        return Client(address, set_as_default=False)  # Or it stays so after failing to connect.
    except (OSError, RuntimeError, TypeError, ValueError, KeyError) as error:
        raise DasksparseError(
            f"Cannot join the scheduler at {address}: {error}. Check that it runs, and that "
            "Dask's TLS settings (distributed.comm.tls) match its own."
        ) from None


def _address_in(file: str) -> str:
    """The address in a scheduler file. Dask itself would wait for a wrong one for ever."""
    if not os.path.isfile(file):
        raise MissingInputError(
            f"--scheduler takes an address such as tcp://host:8786, or a scheduler file, and there "
            f"is no file {file}."
        )
    for _ in range(10):  # The scheduler may be writing it just now.
        with suppress(ValueError, KeyError, TypeError), open(file) as stream:
            return str(json.load(stream)["address"])
        time.sleep(0.1)
    raise DasksparseError(
        f"{file} is not a scheduler file. Give the one from `dask scheduler --scheduler-file`."
    )


@contextmanager
def _local(workers: int, threads: int | None) -> Iterator[Any]:
    """Workers on loopback that share the cores, and the memory that this process leaves."""
    from distributed import Client, LocalCluster

    memory = budget.Budget.current().memory
    limit = (memory - PROCESS_BYTES) // workers
    least = (PROCESS_BYTES + STREAM_BYTES) / WORKER_SHARE
    if limit < least:
        raise DasksparseError(
            f"{workers} workers need {format_size(PROCESS_BYTES + workers * least)} of memory or "
            f"more, and the budget is {format_size(memory)}. Raise --memory, or use fewer workers."
        )
    cores = max(CPU_COUNT // workers, 1)
    with ExitStack() as stack:
        with _deaf_children(), warnings.catch_warnings():
            # Dask then takes a free port, and the command prints the address.
            warnings.filterwarnings("ignore", r"Port \d+ is already in use")
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=threads
                or budget.affordable_threads(int(limit * WORKER_SHARE), cores),
                memory_limit=limit,
                host="127.0.0.1",
                dashboard_address=f"127.0.0.1:{_DASHBOARD_PORT}",
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(Client(cluster))
            stack.enter_context(dask.config.set({budget.LOCAL_WORKERS: True}))
        yield client


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Hold back Ctrl-C, for good in the threads and processes started here.

    A terminal sends it to all of them, and it is this process that must stop the others.
    """
    _start_resource_tracker()  # Starting it unblocks the signal.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_resource_tracker() -> None:
    """Start Python's resource tracker so that it does not warn after a worker is killed."""
    from multiprocessing import resource_tracker

    sys.warnoptions.append("ignore:resource_tracker")  # A new interpreter inherits these.
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()
