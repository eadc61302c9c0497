"""The planted graphs that the speed benchmarks run on. They are written once and kept."""

from common import WORK

import hf_distributed as hf

MILLION = 1_000_000


def files(n_vertices, **options):
    """Ten edge rows a vertex and, for the even, unweighted graph, ten entries of X."""
    name = "-".join(["planted", str(n_vertices), *options])
    return hf.datasets.make_planted(
        WORK / name, n_vertices, n_samples=0 if options else None, **options
    )


def graph(n_vertices, **options):
    path = WORK / "-".join(["graph", str(n_vertices), *options])
    weight = "weight" if options.get("weighted") else None
    return hf.ingest(files(n_vertices, **options).edges, path, weight=weight, overwrite=True)
