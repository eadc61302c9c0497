"""A quick sample of ``scripts/fault_sweep.py``, which makes the checks."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "fault_sweep.py"
# All but the search, whose passes are those of a fit on lanes, and ten times as many.
STAGES = [
    *("ingest", "estimate-graph", "simulate", "simulate-in-rounds"),
    *("fit-on-lanes", "fit-on-driver", "predict", "evaluate"),
]


@pytest.mark.skipif(sys.platform != "linux", reason="the sweep forks")
def test_every_kind_of_fault_and_every_stage():
    # The sweep forks, which is not safe in a process that has run a cluster, as this one may have.
    words = [sys.executable, SCRIPT, "--faults", "18", "--stages", *STAGES]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0 and "failed trials: 0" in done.stdout, done.stdout + done.stderr
    stages, *kinds, totals = map(str.split, done.stdout.split("\n\n")[0].splitlines())
    assert stages == [*STAGES, "all"] and len(kinds) == 15
    assert all(int(row[-1]) for row in kinds) and all(map(int, totals[1:]))
    assert int(totals[-1]) >= 18
