"""Each reader's time and memory at a usual size and at ten times that, beside a peer's."""

import multiprocessing
import threading
import time
import zlib
from concurrent.futures import ProcessPoolExecutor

import anndata
import h5py
import networkx as nx
import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import scipy.io
import scipy.sparse as sp
from common import fresh, main, table
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import hf_distributed as hf
from hf_distributed._jobs.flags import DataFlags
from hf_distributed._jobs.inputs.loading import load_data
from hf_distributed._jobs.inputs.open import Request, open_data
from hf_distributed._tables.features.wide import SideColumn
from hf_distributed._tables.graphs.edges import open_edges, read_edges

SAMPLES = 100
HADOOP_BLOCK = 2**18
ENDINGS = {"Excel": "xlsx", "Snappy": "snappy", "LZ4": "lz4"}
POLL_SECONDS = 0.002


def network(edges):
    return nx.relabel_nodes(nx.gnm_random_graph(edges // 5, edges, seed=0), "g{}".format)


def adjacency(cells):
    names = [f"g{k}" for k in range(int(cells**0.5))]
    edges = np.random.default_rng(0).random((len(names), len(names))) < 0.02
    return pd.DataFrame((edges | edges.T).astype(int), names, names)


def write_gmt(members, path):
    sets = np.random.default_rng(0).integers(20_000, size=(members // 100, 100))
    rows = (f"set{k}\tna\t" + "\t".join(f"g{g}" for g in row) + "\n" for k, row in enumerate(sets))
    path.write_text("".join(rows))


def write_npz(edges, path):
    with path.open("wb") as file:
        sp.save_npz(file, sp.random_array((edges // 5,) * 2, density=25 / edges, rng=0).tocsr())


def edge_frame(edges):
    ends = np.random.default_rng(0).integers(edges // 10, size=(edges, 2))
    return pd.DataFrame(ends, columns=["src", "dst"])


def edge_lines(pattern):
    def write(edges, path):
        rows = edge_frame(edges).to_numpy().tolist()
        path.write_text("".join(pattern.format(*row) + "\n" for row in rows))

    return write


def write_lists(edges, path):
    rows = edge_frame(edges)["dst"].to_numpy().reshape(-1, 10).tolist()
    path.write_text("".join(f"{k}\t{','.join(map(str, row))}\n" for k, row in enumerate(rows)))


def hadoop(codec):
    def write(edges, path):
        data = edge_frame(edges).to_csv(index=False).encode()
        with path.open("wb") as file:
            if codec == "deflate":
                file.write(zlib.compress(data))
                return
            for start in range(0, len(data), HADOOP_BLOCK):
                block = data[start : start + HADOOP_BLOCK]
                stored = pa.compress(block, codec, asbytes=True)
                file.write(len(block).to_bytes(4) + len(stored).to_bytes(4) + stored)

    return write


def write_named(edges, path):
    path.mkdir()
    edge_frame(edges).to_csv(path / "edges.txt", sep="\t", header=False, index=False)
    hosts = np.random.default_rng(1).permutation(edges // 10)
    (path / "vertices.txt").write_text("".join(f"{k}\tcom.host{h}\n" for k, h in enumerate(hosts)))


def ingest(path):
    return hf.ingest(path, fresh("readers-graph"))


def expression(cells):
    values = np.random.default_rng(0).normal(size=(cells // SAMPLES, SAMPLES)).round(3)
    genes = pd.Index([f"g{k}" for k in range(len(values))], name="gene")
    return pd.DataFrame(values, genes, [f"s{k}" for k in range(SAMPLES)])


def counts(entries):
    X = sp.random_array((entries // 1000, 20_000), density=0.05, rng=0).tocsr()
    X.data = np.ceil(9 * X.data)
    return X


def write_gct(cells, path):
    rows = expression(cells)
    rows.insert(0, "Description", "na")
    path.write_text(f"#1.2\n{len(rows)}\t{SAMPLES}\n" + rows.to_csv(sep="\t"))


def write_geo(cells, path):
    rows = expression(cells).to_csv(sep="\t")
    path.write_text(f"!Series_title\tx\n!series_matrix_table_begin\n{rows}!series_matrix_table_end")


def write_tenx(entries, path):
    X = counts(entries)
    path.mkdir()
    scipy.io.mmwrite(path / "matrix.mtx", X.T)
    (path / "features.tsv").write_text("".join(f"E{k}\tg{k}\n" for k in range(X.shape[1])))
    (path / "barcodes.tsv").write_text("".join(f"s{k}\n" for k in range(X.shape[0])))


def write_h5ad(entries, path):
    X = counts(entries)
    names = (pd.Index([f"s{k}" for k in range(n)], dtype=object) for n in X.shape)
    with h5py.File(path, "w") as root:
        for key, value in zip(("obs", "var"), names, strict=True):
            anndata.io.write_elem(root, key, pd.DataFrame(index=value))
        anndata.io.write_elem(root, "X", X)


def write_libsvm(entries, path):
    X = counts(entries)
    dump_svmlight_file(X, np.ones(X.shape[0]), str(path), zero_based=False)


def read_graph(path):
    return sum(len(b.source) for piece in open_edges(path).pieces for b in read_edges(piece))


def read_joined(path):
    responses = path.with_name("y.csv")
    responses.write_text("sample,y\n" + "".join(f"s{k},{k}\n" for k in range(SAMPLES)))
    return load_data(open_data(Request(str(path), DataFlags(), None, [SideColumn("y")], responses)))


def read_alone(path):
    return load_data(open_data(Request(str(path), DataFlags())))


def from_network(write):
    return lambda size, path: write(network(size), path)


def text(skip=0, **options):
    return lambda path: pd.read_csv(path, index_col=0, skiprows=skip, **options)


# For each format: what is counted, its usual number, the writer, our reader, and the peer's.
GRAPHS = {
    "adjacency CSV": ("cells", 10**6, lambda n, p: adjacency(n).to_csv(p), read_graph, text()),
    "adjacency Parquet": (
        "cells",
        10**6,
        lambda n, p: adjacency(n).to_parquet(p),
        read_graph,
        pd.read_parquet,
    ),
    "npz": ("edges", 10**6, write_npz, read_graph, sp.load_npz),
    "GraphML": ("edges", 10**4, from_network(nx.write_graphml), read_graph, nx.read_graphml),
    "GEXF": ("edges", 10**4, from_network(nx.write_gexf), read_graph, nx.read_gexf),
    "GML": ("edges", 10**4, from_network(nx.write_gml), read_graph, nx.read_gml),
    "Pajek": ("edges", 10**4, from_network(nx.write_pajek), read_graph, nx.read_pajek),
    "GMT": ("members", 3 * 10**5, write_gmt, read_graph, text(sep="\t")),
}
# Where no peer reads a format, the last entry is None. The names' peer is ingest without them.
PUBLISHED = {
    "JSON Lines": (
        "edges",
        5 * 10**5,
        edge_lines('{{"src":{},"dst":{}}}'),
        read_graph,
        lambda p: pd.read_json(p, lines=True, chunksize=10**5).read(),
    ),
    "ORC": ("edges", 5 * 10**5, lambda n, p: edge_frame(n).to_orc(p), read_graph, pd.read_orc),
    "deflate": ("edges", 5 * 10**5, hadoop("deflate"), read_graph, None),
    "Snappy": ("edges", 5 * 10**5, hadoop("snappy"), read_graph, None),
    "LZ4": ("edges", 5 * 10**5, hadoop("lz4_raw"), read_graph, None),
    "double colons": ("edges", 5 * 10**5, edge_lines("{}::{}"), read_graph, None),
    "tuples": ("edges", 2 * 10**5, edge_lines("({},{})"), read_graph, None),
    "N-Triples": ("edges", 10**5, edge_lines("<urn:{}> <urn:to> <urn:{}> ."), read_graph, None),
    "adjacency list": ("edges", 5 * 10**5, write_lists, read_graph, None),
    "ingest with names": (
        "edges",
        5 * 10**5,
        write_named,
        ingest,
        lambda p: ingest(p / "edges.txt"),
    ),
}
TABLES = {
    "transposed CSV": ("cells", 10**6, lambda n, p: expression(n).to_csv(p), read_joined, text()),
    "GCT": ("cells", 10**6, write_gct, read_joined, text(2, sep="\t")),
    "GEO": ("cells", 10**6, write_geo, read_joined, text(sep="\t", comment="!")),
    "Excel": (
        "cells",
        5 * 10**4,
        lambda n, p: expression(n).to_excel(p, engine="openpyxl"),
        read_joined,
        pd.read_excel,
    ),
    "10x": ("entries", 10**6, write_tenx, read_alone, lambda p: scipy.io.mmread(p / "matrix.mtx")),
    "h5ad": ("entries", 2 * 10**6, write_h5ad, read_alone, anndata.read_h5ad),
    "LIBSVM": ("entries", 5 * 10**5, write_libsvm, read_alone, load_svmlight_file),
}
FORMATS = GRAPHS | PUBLISHED | TABLES
WRITER, OURS, PEER = 2, 3, 4


def write(name, size, path):
    FORMATS[name][WRITER](size, path)


def measure(name, reader, small, path):
    """CPU seconds and peak megabytes of one read, after a small file has loaded the libraries."""
    if (read := FORMATS[name][reader]) is None:
        return np.nan, np.nan
    read(small)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.is_set():
            sizes.append(process.memory_info().rss)
            time.sleep(POLL_SECONDS)

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.process_time()
    try:
        read(path)
        watching = time.clock_gettime(time.pthread_getcpuclockid(watcher.ident))
        seconds = time.process_time() - start - watching
    finally:
        done.set()
    return seconds, (max(sizes) - sizes[0]) / 1e6


def apart(function, *arguments):
    """Call `function` in a process of its own, so that no memory is left from another."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments).result()


def compare(title, formats, repeats):
    rows = []
    for name, (unit, usual, *_) in formats.items():
        folder = fresh("readers")
        folder.mkdir()
        sizes = (usual // 50, usual, 10 * usual)
        small, *paths = (folder / f"{size}.{ENDINGS.get(name, 'in')}" for size in sizes)
        for size, path in zip(sizes, (small, *paths), strict=True):
            apart(write, name, size, path)
        once, tenfold, peer = (
            np.min([apart(measure, name, reader, small, path) for _ in range(repeats)], axis=0)
            for reader, path in ((OURS, paths[0]), (OURS, paths[1]), (PEER, paths[1]))
        )
        rows.append([name, f"{10 * usual:,} {unit}", *tenfold, *tenfold / once, *tenfold / peer])
    growth = ["Time, to a tenth's", "Memory, to a tenth's"]
    head = ["Format", "Size", "CPU seconds", "MB", *growth, "Time, to peer's", "Memory, to peer's"]
    table(title, head, rows)


if __name__ == "__main__":
    parts = {
        "graphs": lambda repeats: compare("Reading graphs", GRAPHS, repeats),
        "published": lambda repeats: compare("Reading published graphs", PUBLISHED, repeats),
        "tables": lambda repeats: compare("Reading features", TABLES, repeats),
    }
    main(__doc__, parts, {})
