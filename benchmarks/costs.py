"""The cost model of docs/scaling.md, beside a measured run and projected from it."""

import math
from typing import NamedTuple

from common import table

from hf_distributed._runtime.memory import usable

GIB = 2**30
WALKS, T = 32, 2
BASE = 0.4 * GIB  # a driver that has loaded everything and holds its own scheduler


class Size(NamedTuple):
    rows: float
    vertices: float
    workers: int  # of one thread
    memory: float


MEASURED = Size(1e8, 1e7, 2, GIB)
PROJECTED = {
    "1 billion rows": Size(1e9, 1e8, 16, 8 * GIB),
    "100 billion rows": Size(1e11, 1e9, 256, 32 * GIB),
}


def model(size):
    m, p, lanes, memory = size
    samples, entries, walks = p / 10, 10 * p, WALKS * p
    chunks, partitions = math.ceil(m / 2**21), math.ceil(m / 1e6)
    regions = math.ceil(8 * (m + p) / (usable(memory) - 96 * 2**20))
    leaving = (1 - (1 + T) * math.exp(-T)) * (1 - 1 / regions)  # with a second jump to make
    spilled = (4 + 34 * leaving) * walks if regions > 1 else 0
    heated = p * (1 - math.exp(-WALKS / lanes))  # at most, if ids are scattered
    return {
        "Ingest: tasks": 3 * chunks + 2 * partitions,
        "Ingest: slots": 3 * chunks * partitions,
        "Ingest: disk peak, GiB": 32 * m / GIB,
        "Graph, GiB": (8 * m + 12 * p) / GIB,
        "Simulate: regions": regions,
        "Simulate: disk peak, GiB": max(spilled, 4 * walks) / GIB,
        "Flows, GiB": (4 * walks + 8 * p) / GIB,
        "Fit: disk peak, GiB": 44 * entries / GIB,
        "Fit: a lane's vectors, GiB": (10 * heated + 28 * p / lanes + 40 * samples) / GIB,
        "Fit: driver peak, GiB": (BASE + 64 * (p + samples)) / GIB,
        "Fit: exchanged a round, GiB": lanes * (16 * heated + 48 * samples) / GIB,
    }


def report(run):
    """Print the model beside `run`, the measurements at `MEASURED`, and project from it."""
    seen = {
        "Graph, GiB": run["ingest"]["stored"],
        "Flows, GiB": run["simulate"]["stored"],
        "Fit: driver peak, GiB": run["fit"]["driver"],
    } | {f"{s.capitalize()}: disk peak, GiB": run[s]["disk"] for s in ("ingest", "simulate", "fit")}
    sizes = [MEASURED, *PROJECTED.values()]
    models = [model(size) for size in sizes]
    rows = [[name, seen.get(name, ""), *(_rounded(m[name]) for m in models)] for name in models[0]]
    for stage, grows in {"ingest": "rows", "simulate": "vertices", "one pass": "vertices"}.items():
        each = run[stage]["seconds"] * MEASURED.workers / getattr(MEASURED, grows) / 60
        minutes = [_rounded(each * getattr(size, grows)) for size in sizes]
        rows.append([f"{stage.capitalize()}: core-minutes", minutes[0], "", *minutes[1:]])
    head = ["", "Measured", "Model", *(f"Projected: {name}" for name in PROJECTED)]
    table("The cost model, at 100 million rows and beyond", head, rows)


def _rounded(value):
    return f"{float(f'{value:.3g}'):,.12g}"
