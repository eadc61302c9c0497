"""A few points of the sweep in ``scripts/fault_sweep.py``, which makes the checks."""

import runpy
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "fault_sweep.py"


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    return runpy.run_path(str(SCRIPT))["Sweep"](tmp_path_factory.mktemp("sweep"))


@pytest.mark.parametrize(
    "stage, fault, write, workers, reused",
    [
        ("ingest", "full-disk", 50, False, "files_kept"),
        ("simulate", "kill-driver", 13, True, "files_kept"),
        ("simulate-in-rounds", "kill-worker", 9, True, "files_kept"),
        ("simulate", "interrupt", 13, True, "files_kept"),
        ("fit-on-driver", "terminate", 25, False, "checkpoints_used"),
    ],
)
def test_a_rerun_finishes_the_same(sweep, stage, fault, write, workers, reused):
    counts = sweep.trial(stage, fault, write, workers)
    assert counts["struck"] and counts[reused]
