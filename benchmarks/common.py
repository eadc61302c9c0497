"""What the benchmarks share: where files go, the peers' process, timing and tables."""

import argparse
import json
import os
import platform
import shutil
import statistics
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import psutil
import scipy.sparse as sp
from distributed import Client, LocalCluster

from hf_distributed._jobs.cluster import LOCAL_SETTINGS

HERE = Path(__file__).parent
WORK = Path(os.environ.get("HEATFLOW_WORK", HERE / "work"))


def real_data():
    if not os.environ.get("HEATFLOW_DATA"):
        raise SystemExit("Set HEATFLOW_DATA to the folder of real data sets; see docs/data.md.")
    return Path(os.environ["HEATFLOW_DATA"])


def fresh(name):
    """A path in the work folder at which nothing lies."""
    shutil.rmtree(WORK / name, ignore_errors=True)
    return WORK / name


def stash(name, value):
    """Write an array or sparse matrix for the peers, and return its path."""
    if sp.issparse(value):
        sp.save_npz(WORK / f"{name}.npz", sp.csr_matrix(value), compressed=False)
        return WORK / f"{name}.npz"
    np.save(WORK / f"{name}.npy", value)
    return WORK / f"{name}.npy"


@contextmanager
def peers(threads=1):
    """Yield a function that calls one of `peers.py` in the peers' environment."""
    python = os.environ.get("HEATFLOW_PEERS", HERE.parent / ".venv-peers/bin/python")
    limits = dict.fromkeys(
        ["OMP_NUM_THREADS", "RAYON_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(threads)
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, HERE / "peers.py"], env=os.environ | limits, **pipes) as process:

        def call(name, **arguments):
            print(
                json.dumps({"call": name, **arguments}, default=str), file=process.stdin, flush=True
            )
            if not (answer := process.stdout.readline()):
                raise RuntimeError(f"The peer {name} failed.")
            return json.loads(answer)

        yield call


@contextmanager
def workers(count, memory_limit="8GiB", threads=1):
    """A client of `count` worker processes, set up as `heatflow --workers` sets them up."""
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(LOCAL_SETTINGS),
        LocalCluster(
            n_workers=count, threads_per_worker=threads, memory_limit=memory_limit, **addresses
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def timed(function):
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def median_seconds(function, repeats):
    return statistics.median(timed(function)[1] for _ in range(repeats))


def table(title, head, rows):
    """Print a Markdown table."""
    print(f"\n## {title}\n")
    for row in [head, ["---"] * len(head), *rows]:
        print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row) + " |")
    print(flush=True)


def main(description, parts, repeats, on_request=()):
    """Run the named parts, or all but those `on_request`. Each takes the number of repeats."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument(
        "--repeats", type=int, help="seeds, splits or timings, in place of the default"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    WORK.mkdir(parents=True, exist_ok=True)
    memory = psutil.virtual_memory().total / 2**30
    print(f"{os.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}")
    for name in arguments.parts or [name for name in parts if name not in on_request]:
        parts[name](arguments.repeats or repeats.get(name, 3))
