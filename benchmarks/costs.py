"""The projections of docs/scaling.md, from the cost model that `heatflow plan` uses."""

import math

from common import table

from hf_distributed._jobs.run.plan import Sizes, forecast
from hf_distributed._runtime.cluster.memory import usable

GIB = 2**30
WALKS, JUMPS = 32, 2
FAR = 0.15  # the share of a lane's endpoints outside its own communities, on planted data

# The edge rows, the vertices, the one-thread workers and the GiB of each.
PROJECTED = {
    "10 billion rows": (10**10, 10**9, 64, 32),
    "100 billion rows": (10**11, 10**9, 256, 32),
}


def _project(rows, p, workers, memory):
    sizes = Sizes(rows, p, p, WALKS, JUMPS, p // 50, 2 * p, workers, 1, usable(memory * GIB))
    chunks, partitions = math.ceil(rows / 2**20), math.ceil(rows / 1e6)
    heated = p / workers + p * (1 - math.exp(-FAR * WALKS / workers))
    figures = {
        "Ingest: tasks": 3 * chunks + 2 * partitions,
        "Ingest: slots": sizes.slots,
        "Simulate: regions": sizes.regions,
    }
    for stage, cost in forecast(sizes).items():
        figures[f"{stage.capitalize()}: core-hours"] = cost.seconds * workers / 3600
        figures[f"{stage.capitalize()}: disk peak, GiB"] = cost.disk_bytes / GIB
    return figures | {
        "Fit: a lane's vectors, GiB": (10 * heated + 28 * p / workers + 40 * sizes.samples) / GIB,
        "Fit: driver peak, GiB": cost.driver_bytes / GIB,
        "Fit: exchanged a round, GiB": workers * (16 * heated + 64 * sizes.samples) / GIB,
    }


def report():
    models = [_project(*size) for size in PROJECTED.values()]
    rows = [[name, *(f"{float(f'{m[name]:.3g}'):,.12g}" for m in models)] for name in models[0]]
    table("Projections of the cost model", ["", *PROJECTED], rows)
