"""Choosing how to simulate."""

import pytest

import hf_distributed as hf
from hf_distributed._flow import plan


def test_a_few_walks_on_a_store_fetch_their_lists_if_no_partition_fits(
    tmp_path, edges, monkeypatch
):
    graph = hf.ingest(edges, tmp_path / "g", n_partitions=1)
    walk, size = plan.make_walk(1.0, 4, "random-walk", 0, 1.0), int(graph._oracle.sizes().sum())
    monkeypatch.setattr(plan, "is_remote", lambda folder: True)
    assert plan.plan_simulation(graph, walk, 1, 10 * size, 1).strategy == "resident"
    assert plan.plan_simulation(graph, walk, 1, size, 1).strategy == "fetch"
    with pytest.raises(hf.InputError, match="working memory"):
        plan.plan_simulation(graph, walk, 400, size, 1)
