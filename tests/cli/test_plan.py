"""What `plan` foretells, with one figure for each cost."""

import json
from pathlib import Path

import numpy as np
import pytest

import hf_distributed as hf
from hf_distributed._jobs.run import steps
from hf_distributed._jobs.run.sizes import Sizes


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
    assert list(few) == ["ingest", "simulate", "fit", "predict"]
    # Every worker of a prediction reads the whole model, so that gains less from more of them.
    assert many["predict"]["seconds"] < few.pop("predict")["seconds"] / 1.5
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
    shown = heatflow(f"{line.removesuffix('--json')} --search fast").out
    seconds = sum(cost["seconds"] for stage, cost in own.items() if stage != "simulate")
    minutes = int(shown.partition("stages take about ")[2].split()[0])
    assert "simulate" not in shown and minutes == pytest.approx(seconds / 60, abs=1)


def test_a_stores_latency_slows_every_stage(heatflow):
    line = "plan --edge-rows 30000000 --vertices 3000000 --workers 2 --memory-limit 8GiB --json"
    disk, near, far = (
        json.loads(heatflow(f"{line} {flags}").out)["forecast"]
        for flags in ("", "--latency 0.03", "--latency 0.3")
    )
    assert all(disk[s]["seconds"] < near[s]["seconds"] < far[s]["seconds"] for s in disk)
    assert "--latency" in heatflow(f"{line} --latency -1", 2).err


def test_a_graph_on_a_store_is_taken_to_be_30_ms_away(heatflow, flows):
    hf.ingest(hf.load("graph").to_scipy(), "memory://planned")
    here, there, told = (
        json.loads(heatflow(f"plan {words} --json").out)["cluster"]["latency_seconds"]
        for words in ("graph", "memory://planned", "memory://planned --latency 0")
    )
    assert (here, there, told) == (0, 0.03, 0)


@pytest.mark.parametrize("at_once", [1, 2, 4])
@pytest.mark.parametrize("wait", [0.5, 2.0])
def test_the_waiting_of_overlapped_jobs_agrees_with_a_simulation(at_once, wait):
    """Each of 16 jobs waits and then works for a second, with random lengths, on one core."""
    rng, ends = np.random.default_rng(0), []
    for _ in range(300):
        arrivals, now = list(rng.exponential(wait, at_once)), 0.0
        for started in range(at_once, 16 + at_once):
            arrivals.sort()
            now = max(now, arrivals.pop(0)) + rng.exponential()
            arrivals += [now + rng.exponential(wait)] if started < 16 else []
        ends.append(now)
    sizes = Sizes(1, 1, 1, 1, 1, 1, 1, workers=1, threads=1, room=1, latency=wait, cluster=False)
    foretold = steps.total(sizes, [steps.Step(16, 16e9, waits=16, at_once=at_once)])
    assert foretold.seconds == pytest.approx(np.mean(ends), rel=0.1)
