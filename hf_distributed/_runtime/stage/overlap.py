"""Running several jobs at once within a task, so that one computes while others wait for a store.

A job on an object store waits for its reads, its writes and its receipt about as long as it works.
So a task takes a *group* of jobs, which also spares the scheduler. On a disk each job is a task.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import nullcontext
from itertools import pairwise
from typing import Any, TypeVar

from dask.delayed import Delayed

from ..cluster.clients import as_task, this_worker, working_for
from ..cluster.memory import worker_memory
from ..cluster.tasks import run_tasks, worker_threads
from ..progress import silenced
from ..store.folder import Folder
from ..store.pool import writing_together
from ..store.spill import is_concurrent

T = TypeVar("T")

JOB_BYTES = 200 * 2**20  # what a job on one chunk or one partition of the usual size takes
MOST_AT_ONCE = 4
_GROUP_JOBS = 16


def jobs_at_once(room: float, threads: int, job_bytes: float = JOB_BYTES) -> int:
    """How many jobs each of `threads` tasks may run at once, within `room` bytes for them all."""
    return int(min(max(room // (threads * job_bytes), 1), MOST_AT_ONCE))


def count_groups(n_jobs: int, threads: int) -> int:
    """Into how many tasks the jobs are grouped: a number that leaves no thread idle."""
    return min(threads * -(-n_jobs // (threads * _GROUP_JOBS)), n_jobs)


def run_overlapped(
    label: str,
    task: Callable[..., T],
    jobs: Sequence[tuple],
    folder: Folder,
    job_bytes: float = JOB_BYTES,
    room: float | None = None,
) -> list[T]:
    """`run_tasks` for jobs that read or write `folder`, each of which takes about `job_bytes`.

    `room` is what they may take on a worker, if that is not all that its tasks may use.
    """
    at_once = 1
    if is_concurrent(folder) and _can_group(jobs):
        usable, threads = worker_memory()
        at_once = jobs_at_once(usable if room is None else room, threads, job_bytes)
    if at_once == 1:
        return run_tasks(label, task, jobs, local=not folder.shared)
    count = count_groups(len(jobs), max(len(worker_threads()), 1))
    # What all the jobs share stays an argument of the task, which is then sent only once.
    shared = [all(value is column[0] for value in column) for column in zip(*jobs, strict=True)]
    common = [value if same else None for value, same in zip(jobs[0], shared, strict=True)]
    own = [{at: value for at, value in enumerate(job) if not shared[at]} for job in jobs]
    bounds = pairwise(k * len(jobs) // count for k in range(count + 1))
    groups = [(task, at_once, own[low:high], *common) for low, high in bounds]
    return [result for results in run_tasks(label, _run_group, groups) for result in results]


def _can_group(jobs: Sequence[tuple]) -> bool:
    lazy = any(isinstance(argument, Delayed) for job in jobs for argument in job)
    return len(jobs) > 1 and len(set(map(len, jobs))) == 1 and not lazy


def _run_group(
    task: Callable[..., T], at_once: int, own: list[dict[int, Any]], *common: Any
) -> list[T]:
    def together(*job: Any) -> T:
        with writing_together():
            return task(*job)

    jobs = [tuple(job.get(at, value) for at, value in enumerate(common)) for job in own]
    return overlapped(together, jobs, at_once)


def overlapped(task: Callable[..., T], jobs: Sequence[tuple], at_once: int) -> list[T]:
    """``[task(*job) for job in jobs]`` within a task, `at_once` at a time."""
    if min(at_once, len(jobs)) <= 1:
        return [task(*job) for job in jobs]
    worker = this_worker()

    def run(job: tuple) -> T:
        with nullcontext() if worker is None else working_for(worker), as_task(), silenced():
            return task(*job)

    pool = ThreadPoolExecutor(at_once, "heatflow-job")
    try:
        futures = [pool.submit(run, job) for job in jobs]
        wait(futures, return_when=FIRST_EXCEPTION)
    finally:
        pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]
