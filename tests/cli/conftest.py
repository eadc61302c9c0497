"""A small problem as files in the working directory, and the command called in this process."""

import shlex
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from hf_distributed._cli import run

JOB = """
output = "out"
[ingest]
edges = "edges.csv"
[simulate]
walks = 8
[fit]
data = "wide.csv"
response = "y"
id = "name"
alpha = 0.05
[predict]
data = "wide.csv"
"""


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Three cliques of four features, of which the first matters."""
    monkeypatch.chdir(tmp_path)
    names = [f"g{k}" for k in range(12)]
    pairs = [(names[a], names[b]) for a in range(12) for b in range(a) if a // 4 == b // 4]
    pd.DataFrame(pairs, columns=["src", "dst"]).to_csv("edges.csv", index=False)
    rng = np.random.default_rng(0)
    index = pd.Index([f"s{k:02d}" for k in range(60)], name="name")
    table = pd.DataFrame(rng.normal(size=(60, 12)).round(3), index, names)
    table["y"] = (table[names[:4]].sum(axis=1) + rng.normal(3, 0.1, 60)).round(3)
    table.to_csv("wide.csv")
    cells = table[names].reset_index().melt("name", var_name="feature")
    cells.to_parquet("long.parquet")
    table[["y"]][::-1].to_csv("y.csv")
    (tmp_path / "job.toml").write_text(JOB)
    return table


@pytest.fixture
def heatflow(table, capsys):
    def call(line, status=0):
        found = run(shlex.split(line))
        out, err = capsys.readouterr()
        assert found == status, err
        assert "Traceback" not in err
        return SimpleNamespace(out=out, err=err)

    return call


@pytest.fixture
def flows(heatflow):
    heatflow("ingest edges.csv graph")
    heatflow("simulate graph flows")
