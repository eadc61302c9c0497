"""`plan` gives one figure for each cost."""

import json

import pytest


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
