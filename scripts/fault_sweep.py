"""Strike each stage at many points, repeat the command, and compare with an undisturbed run.

    python scripts/fault_sweep.py [--points N] [--stages NAME ...] [--faults KIND ...]

A point is one of the stage's writes, counted over the driver and the workers.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from functools import cache
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pandas as pd
import psutil
from dask.system import CPU_COUNT

import hf_distributed as hf
from hf_distributed._cli import run
from hf_distributed._flow import shards
from hf_distributed._flow.plan import make_walk, plan_simulation

STAGES = ("ingest", "simulate", "simulate-in-rounds", "fit-on-driver", "fit-on-workers")
FAULTS = ("kill-worker", "kill-driver", "full-disk", "failed-write", "terminate", "interrupt")
LAUNCHER = Path(__file__).with_name("faulty_heatflow.py")
VERTICES, WALKS, SHARD_ENDPOINTS = 2000, 4, 1400


class Sweep:
    """A small planted problem under `root`, and the undisturbed result of each stage."""

    def __init__(self, root: Path) -> None:
        self.root, self.trials = root, 0
        sizes = {"n_edges": 100 * VERTICES, "community_size": 200, "n_samples": 600}
        self.data = hf.datasets.make_planted(root / "input", VERTICES, weighted=True, **sizes)
        self.repeat("ingest", root / "graph")
        self.graph = hf.load(root / "graph")
        self.repeat("simulate", root / "flows")
        self.flows = hf.load(root / "flows")
        self.repeat("fit-on-driver", root / "model")
        self.model = hf.load(root / "model")

    def command(self, stage: str, out: Path) -> list[str]:
        if stage == "ingest":
            words = ["ingest", self.data.edges, out, "--weight", "weight", "--partitions", 8]
        elif stage.startswith("simulate"):
            words = ["simulate", self.root / "graph", out, "--walks", WALKS, "--time", 3]
        else:
            words = ["fit", self.data.features, out, "--graph", self.root / "flows"]
            words += ["--responses", self.data.responses, "--response", "y"]
            words += ["--no-standardize", "--alpha", 0.01]
            words += ["--solver", "cd"] * (stage == "fit-on-driver")
        return list(map(str, words))

    def settings(self, stage: str, threads: int) -> dict[str, int]:
        """The Dask settings that force a stage onto its path."""
        if stage.startswith("fit"):
            return {"checkpoint-seconds": 0, "driver-memory": 100_000}
        if stage != "simulate-in-rounds":
            return {}
        walk = make_walk(3.0, WALKS, "random-walk", 0, 1.0)
        for room in range(100_000, 100_000_000, 100_000):
            with suppress(hf.InputError):
                if plan_simulation(self.graph, walk, VERTICES, room, threads).strategy == "rounds":
                    return {"worker-memory": room + 200_000 * threads}
        raise AssertionError("no memory setting gives rounds")

    def repeat(self, stage: str, out: Path) -> str:
        """Run a stage in this process with no fault, and return its log."""
        settings = {f"heatflow.{k}": v for k, v in self.settings(stage, CPU_COUNT).items()}
        with ExitStack() as stack:
            stack.enter_context(mock.patch.object(shards, "SHARD_ENDPOINTS", SHARD_ENDPOINTS))
            stack.enter_context(dask.config.set(settings))
            stack.enter_context(redirect_stdout(io.StringIO()))
            log = stack.enter_context(redirect_stderr(io.StringIO()))
            status = run(self.command(stage, out))
        assert status == 0, log.getvalue()
        return log.getvalue()

    def launch(self, stage: str, kind: str, at: int, workers: bool) -> tuple[Path, int, str]:
        """Run a stage in a new process with a fault. Returns its folder, status and log."""
        self.trials += 1
        folder = self.root / f"trial-{self.trials}"
        folder.mkdir()
        fault = {"kind": kind, "at": at, "after": at % 2, "folder": str(folder)}
        env = os.environ | {"FAULT": json.dumps(fault | {"shard_endpoints": SHARD_ENDPOINTS})}
        env["DASK_TEMPORARY_DIRECTORY"] = str(folder)
        for name, value in self.settings(stage, 1 if workers else CPU_COUNT).items():
            env[f"DASK_HEATFLOW__{name.upper().replace('-', '_')}"] = str(value)
        words = [sys.executable, LAUNCHER, *self.command(stage, folder / "out")]
        words += ["--workers", "2"] * workers
        with open(folder / "log", "w") as log:
            job = subprocess.Popen(words, env=env, stdout=log, stderr=log, start_new_session=True)
        try:
            status = job.wait(240)
            for _ in range(300):
                if not members(job.pid):
                    break
                time.sleep(0.1)
            assert not members(job.pid), "processes were left behind"
        finally:
            for process in members(job.pid):
                process.kill()
        return folder, status, (folder / "log").read_text()

    def writers(self, stage: str, workers: bool) -> str:
        """A letter for each write of an undisturbed run: d for the driver, w for a worker."""
        folder, status, log = self.launch(stage, "none", 10**9, workers)
        assert status == 0, log
        self.compare(stage, folder / "out")
        return (folder / "writes").read_text()

    def trial(self, stage: str, kind: str, at: int, workers: bool) -> Counter:
        """Strike once, and check what a repeat of the command makes of it."""
        folder, status, log = self.launch(stage, kind, at, workers)
        out, struck = folder / "out", (folder / "struck").exists()
        expected = {"kill-worker": 0, "kill-driver": -9}.get(kind, 1) if struck else 0
        assert status == expected, f"status {status}\n{log}"
        assert kind.startswith("kill") or "Traceback" not in log, log
        whole = (out / "manifest.json").exists()
        if whole:  # whatever looks finished is finished
            self.compare(stage, out)
        kept = finished_files(out)
        saved = not whole and any(out.glob("data-*/_work/checkpoints/[!.]*"))
        log = self.repeat(stage, out)
        self.compare(stage, out)
        assert {path: identity(path) for path in kept} == kept, "a finished part was redone"
        assert not saved or "resuming from a checkpoint" in log, "the checkpoint was not used"
        return Counter(trials=1, struck=struck, files_kept=len(kept), checkpoints_used=saved)

    def compare(self, stage: str, out: Path) -> None:
        found = hf.load(out)
        if stage == "ingest":
            assert np.array_equal(found.vertex_ids(), self.graph.vertex_ids())
            assert (found.to_scipy() != self.graph.to_scipy()).nnz == 0
        elif stage.startswith("simulate"):
            assert np.array_equal(found.endpoints(), self.flows.endpoints())
        else:
            y = pd.read_parquet(self.data.responses).set_index("sample")["y"]
            distance = abs(self.objective(found, y) - self.objective(self.model, y))
            assert distance <= found.tol * y.var(ddof=0) / 2

    def objective(self, model: hf.HeatFlowRegressor, y: pd.Series) -> float:
        residuals = y - model.predict(hf.LongTable(self.data.features))
        return (residuals**2).mean() / 2 + model.alpha_ * self.flows.penalty(model.coef_)


def spread(writers: str, kind: str, count: int) -> list[int]:
    """Writes from all through a run, and different ones for each kind of fault."""
    writes = [k + 1 for k, writer in enumerate(writers) if writer == "w" or kind != "kill-worker"]
    shift = (FAULTS.index(kind) + 0.5) / len(FAULTS)
    return sorted({writes[int(k)] for k in (np.arange(count) + 1 - shift) * len(writes) / count})


def members(group: int) -> list[psutil.Process]:
    """The living processes of a group that we started."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, ProcessLookupError):
            if os.getpgid(process.pid) == group and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def identity(path: Path) -> tuple[int, int]:
    return path.stat().st_ino, path.stat().st_mtime_ns


def finished_files(out: Path) -> dict[Path, tuple[int, int]]:
    """The files of each part that has a receipt or is in the manifest."""
    parts = [json.loads(path.read_text()) for path in out.glob("data-*/_work/done/part-*.json")]
    if (out / "manifest.json").exists():
        parts += json.loads((out / "manifest.json").read_text())["parts"]
    paths = [out / entry["path"] for part in parts for entry in part["files"].values()]
    return {path: identity(path) for path in paths}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=4, help="for each stage and fault")
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=STAGES)
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=FAULTS)
    asked, total = parser.parse_args(), Counter()
    with tempfile.TemporaryDirectory() as root:
        sweep = Sweep(Path(root))
        writers = cache(sweep.writers)
        for stage in asked.stages:
            for kind in asked.faults:
                # A failed write needs no workers, which are slow to start.
                workers = stage == "fit-on-workers" or kind not in ("full-disk", "failed-write")
                counts = Counter()
                for at in spread(writers(stage, workers), kind, asked.points):
                    try:
                        counts += sweep.trial(stage, kind, at, workers)
                    except AssertionError as error:
                        print(f"FAILED {stage}, {kind} at write {at}: {error}")
                        counts += Counter(trials=1, failed=1)
                print(f"{stage:<20}{kind:<14}{dict(counts)}", flush=True)
                total += counts
    print(f"{total['trials'] - total['failed']} passed, {total['failed']} failed\n{dict(total)}")
    return int(total["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
