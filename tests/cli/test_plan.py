"""What `plan` foretells, with one figure for each cost."""

import json
from pathlib import Path

import numpy as np
import pytest

import hf_distributed as hf


@pytest.mark.parametrize("flags", ["", "--workers 2 --memory-limit 2GiB --entries 1000000000"])
def test_the_stages_agree_with_the_forecast(heatflow, flows, flags):
    plan = json.loads(heatflow(f"plan graph --json {flags}").out)
    simulate, fit, costs = plan["simulate"], plan["fit"], plan["forecast"]
    assert simulate["stored_bytes"] + simulate["temporary_bytes"] == costs["simulate"]["disk_bytes"]
    assert simulate["worker_bytes"] == costs["simulate"]["worker_bytes"]
    assert fit["temporary_bytes"] == costs["fit"]["disk_bytes"]
    assert fit["driver_bytes"] == costs["fit"]["driver_bytes"]
    if flags:
        assert fit["worker_bytes"] == costs["fit"]["worker_bytes"]
        # The entries take 8 bytes each, and two workers cannot hold more than their memory.
        assert 8e9 - 4 * 2**30 < fit["bytes_read_a_pass"] < 8e9
    assert heatflow(f"plan graph {flags}").out.count("worker_bytes") == len(costs)


def test_sources_and_plan(heatflow, flows):
    Path("some.txt").write_text("g3\ng11\n")
    heatflow("simulate graph few --sources some.txt")
    few = hf.load("few")
    assert np.array_equal(few.endpoints(), hf.load("flows").endpoints(few.source_positions()))
    plan = json.loads(heatflow("plan graph --sources some.txt --time 3 --json").out)
    assert plan["simulate"]["expected_jumps"] == 2 * 32 * 3
    assert "on workers" in heatflow("plan graph --workers 2 --entries 1000000000").out


def test_a_forecast_needs_only_the_sizes(heatflow):
    line = "plan --edge-rows 1000000000 --vertices 100000000 --json --workers {} --memory-limit {}"
    few, many, roomy = (
        json.loads(heatflow(line.format(*shape)).out)["forecast"]
        for shape in ((2, "8GiB"), (8, "8GiB"), (2, "32GiB"))
    )
    assert list(few) == ["ingest", "simulate", "fit"]
    for stage, cost in few.items():
        # More workers also cache more of a fit's blocks.
        assert cost["seconds"] / 5 < many[stage]["seconds"] <= cost["seconds"] / 4 + 1
        assert max(cost["worker_bytes"], cost["driver_bytes"]) < 8 * 2**30
    # A graph that fits a worker needs no storage for waiting walkers.
    assert 4 * 32 * 10**8 < roomy["simulate"]["disk_bytes"] < few["simulate"]["disk_bytes"] / 2


def test_a_fast_search(heatflow, flows):
    line = "plan --edge-rows 100000000 --vertices 10000000 --workers 2 --memory-limit 8GiB --json"
    one, given, own = (
        json.loads(heatflow(f"{line} {flags}").out)["forecast"]
        for flags in ("", "--search fast --time 2", "--search fast")
    )
    assert all(one[stage] == given[stage] == own[stage] for stage in ("ingest", "simulate"))
    for cost in ("seconds", "worker_bytes"):
        assert one["fit"][cost] < given["fit"][cost] < own["fit"][cost]
    assert own["fit"]["disk_bytes"] > one["fit"]["disk_bytes"] + 2 * 4 * 32 * 10**7  # two flows
    assert own["fit"]["driver_bytes"] == one["fit"]["driver_bytes"]
    plain, fast = (
        json.loads(heatflow(f"plan graph --json {s}").out) for s in ("", "--search fast")
    )
    assert all(plain[section].keys() == fast[section].keys() for section in plain)
    assert "fast" in heatflow("plan graph --search auto", 2).err
