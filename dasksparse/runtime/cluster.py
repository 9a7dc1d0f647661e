"""The scheduler that a command runs on. The library itself never starts a cluster."""

import logging
import os
import signal
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from dask.system import CPU_COUNT

from dasksparse import model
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
            threads = model.check_integer("--threads", threads, 1, 4096)
            stack.enter_context(dask.config.set(num_workers=threads))
        stack.enter_context(budget.configure(memory=memory))
        if address:
            yield stack.enter_context(_join(address))
        elif workers is not None:
            count = model.check_integer("--workers", workers, 1, MAX_WORKERS)
            yield stack.enter_context(_local(count, threads))
        else:
            yield None


def _join(address: str) -> Any:
    from distributed import Client

    is_file = os.path.exists(address) or ":" not in address
    if is_file and not os.path.isfile(address):
        raise MissingInputError(
            f"--scheduler takes an address such as tcp://host:8786, or a scheduler file, and there "
            f"is no file {address}."
        )
    try:
        return Client(scheduler_file=address) if is_file else Client(address)
    except (OSError, RuntimeError, TypeError, ValueError, KeyError) as error:
        raise DasksparseError(
            f"Cannot join the scheduler at {address}: {error}. Check that it runs, and that "
            "Dask's TLS settings (distributed.comm.tls) match its own."
        ) from None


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
        with _deaf_children():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=threads
                or budget.affordable_threads(int(limit * WORKER_SHARE), cores),
                memory_limit=limit,
                host="127.0.0.1",
                dashboard_address=f"127.0.0.1:{_free_port(_DASHBOARD_PORT)}",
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
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Starting it unblocks the signal.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _free_port(preferred: int) -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", preferred))
        except OSError:
            return 0
    return preferred
