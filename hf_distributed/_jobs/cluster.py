"""Starting or joining the Dask cluster that a command runs on."""

import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.util import find_spec
from multiprocessing import resource_tracker
from typing import TYPE_CHECKING

import dask
from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes

from .._runtime.cluster.clients import (
    ask_for_worker,
    check_scheduler,
    check_workers,
    current_client,
)
from .._runtime.cluster.memory import WORKER_BASE_BYTES, process_limit, release, usable
from .._runtime.cluster.scratch import clear_leftovers, scratch_near
from .._runtime.cluster.tasks import on_every_process
from .._runtime.errors import InputError, check_integer
from .._runtime.progress import log
from .._runtime.text import counted
from .flags import ClusterFlags

if TYPE_CHECKING:
    from distributed import Client

_WAIT_SECONDS = 1800  # for a first worker, which may be in a batch queue
_LOOPBACK = "127.0.0.1"
# Dask's profiler wakes a hundred times a second, on the same cores as the workers.
LOCAL_SETTINGS = {"distributed.worker.profile.enabled": False}


def overridden(written: ClusterFlags, flags: ClusterFlags) -> ClusterFlags:
    """A job file's cluster with the flags' changes. A flag may also switch the kind of cluster."""
    given = {name: value for name, value in vars(flags).items() if value is not None}
    if flags.scheduler:
        written = replace(written, workers=None, memory_limit=None, threads=None)
    elif _starts(flags):
        written = replace(written, scheduler=None, tls_ca_file=None, tls_cert=None, tls_key=None)
    return replace(written, **given)


def _starts(options: ClusterFlags) -> bool:
    return (options.workers, options.memory_limit, options.threads) != (None, None, None)


def scheduler_address(options: ClusterFlags) -> str | None:
    """The scheduler to join, if any. Refuses options that contradict each other."""
    local = _starts(options)
    if local and options.scheduler:
        raise InputError(
            "--scheduler joins a cluster, and --workers, --memory-limit and --threads start one. "
            "Give one or the other."
        )
    address = None if local else options.scheduler or dask.config.get("scheduler-address", None)
    files = [file for file in (options.tls_ca_file, options.tls_cert, options.tls_key) if file]
    if files and not (address and options.tls_ca_file and options.tls_cert):
        raise InputError("TLS needs all of --scheduler, --tls-ca-file and --tls-cert.")
    for file in files:
        if not os.path.isfile(file):
            raise FileNotFoundError(f"No such file: {file}")
    return str(address) if address else None


def local_shape(options: ClusterFlags) -> tuple[int, int, int] | None:
    """The workers to start, and the threads and bytes of each, if any were asked for."""
    if not _starts(options):
        return None
    threads = 1 if options.threads is None else check_integer("--threads", options.threads, 1, 1024)
    workers = max(CPU_COUNT // threads, 1) if options.workers is None else options.workers
    check_integer("--workers", workers, 1, 1024)
    try:
        limit = parse_bytes(options.memory_limit or process_limit() // workers)
    except (ValueError, OverflowError):
        raise InputError(
            f"--memory-limit must be a size such as 4GiB, not {options.memory_limit!r}."
        ) from None
    if not usable(limit):
        raise InputError(
            f"A worker with {format_bytes(limit)} has no room to work, as its libraries take "
            f"{format_bytes(WORKER_BASE_BYTES)}. Give --memory-limit 1GiB or more."
        )
    return workers, threads, limit


@contextmanager
def open_cluster(options: ClusterFlags) -> Iterator[None]:
    """Make the cluster of `options` current. With none, work runs on this process's threads."""
    address, shape = scheduler_address(options), local_shape(options)
    if address:
        with _join(address, options) as client:
            check_scheduler(client)  # before any wait for a worker
            with _first_worker(client):
                check_workers(client)
                count = len(client.nthreads())
                log.info("joined %s, with %d workers", client.scheduler.address, count)
                _release_leftovers(client)
                yield
    elif shape:
        with _start(*shape):
            yield
    else:
        yield


@contextmanager
def _start(workers: int, threads: int, limit: int) -> Iterator[None]:
    from distributed import Client, LocalCluster

    with _deaf_children(), dask.config.set(LOCAL_SETTINGS):
        # Whoever reaches one of these ports can run code as this user.
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            memory_limit=limit,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            silence_logs=logging.CRITICAL,  # a task's error is reported once, by the driver
        )
    try:
        with Client(cluster):
            shape = f"{counted(workers, 'worker')} of {format_bytes(limit)}"
            log.info("started a local cluster: %s", shape)
            if find_spec("bokeh"):
                log.info("dashboard: %s", cluster.dashboard_link)
            yield
    finally:
        with suppress(TimeoutError):  # workers end with this process in any case
            cluster.close(timeout=10)


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Threads and processes started within never get Ctrl-C, which is the driver's to handle."""
    if os.name != "posix":
        yield
        return
    # Python's resource tracker unblocks SIGINT when it starts, so it is started first. It frees a
    # stopped job's semaphores, and the filter keeps it from warning that they leaked.
    sys.warnoptions.append("ignore:resource_tracker")
    resource_tracker.ensure_running()
    sys.warnoptions.pop()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _join(address: str, options: ClusterFlags) -> "Client":
    from distributed import Client, Security

    try:
        security = None
        if options.tls_ca_file:
            security = Security(
                tls_ca_file=options.tls_ca_file,
                tls_client_cert=options.tls_cert,
                tls_client_key=options.tls_key,
                require_encryption=True,
            )
            address = address if "://" in address else f"tls://{address}"
        return Client(address, security=security)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot use the scheduler {address}: {error}. Give tcp://HOST:PORT, or "
            "tls://HOST:PORT with --tls-ca-file, --tls-cert and --tls-key."
        ) from None
    except OSError as error:
        raise ConnectionError(
            f"Cannot join the scheduler at {address}: {error.__cause__ or error}. Check the "
            "address and the TLS settings."
        ) from None


@contextmanager
def _first_worker(client: "Client") -> Iterator[None]:
    """Wait for a worker, and keep an adaptive cluster from giving it up between stages."""
    try:
        future = None if client.nthreads() else ask_for_worker(client, _WAIT_SECONDS)
    except TimeoutError:
        raise TimeoutError(
            f"No worker joined {client.scheduler.address} in {_WAIT_SECONDS / 60:g} minutes. "
            "Start one, and repeat the command."
        ) from None
    yield
    del future


def _release_leftovers(client: "Client") -> None:
    """If no other client is connected, what the workers keep was left by a driver that died."""
    with suppress(Exception):  # a scheduler may refuse to run code; leftovers expire in any case
        clients = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.clients))
        if set(clients) <= {client.id, "fire-and-forget"}:
            on_every_process(release)


def joined() -> bool:
    """Whether the current cluster was started elsewhere, and so may not share our disks."""
    client = current_client()
    return client is not None and client.cluster is None


@contextmanager
def scratch_for(options: object) -> Iterator[None]:
    """Let a stage put temporary files beside its graph, its model, its output or its data."""
    roles = ("graph", "model", "out", "data")
    with scratch_near(*(getattr(options, role, None) for role in roles)):
        if joined():
            clear_leftovers()
        yield
