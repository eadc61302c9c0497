"""The stages that `fault_sweep.py` strikes: a small problem, its commands and their results."""

import io
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from dask.system import CPU_COUNT
from scipy import sparse

import hf_distributed as hf
from hf_distributed._cli import run
from hf_distributed._flow.plan import make_walk, plan_simulation

STAGES = ("ingest", "simulate", "simulate-in-rounds", "fit-on-lanes", "fit-on-driver", "predict")
_VERTICES, _SAMPLES, _WALKS, _TIME, _ALPHA, _FILES = 2000, 600, 4, 3, 0.01, 4
_ROUNDING = 1e-12


class Stages:
    """Under `root` are the inputs and each stage's undisturbed result, beside an outdated one."""

    def __init__(self, root: Path) -> None:
        self.root = root
        sizes = {"n_edges": 60 * _VERTICES, "community_size": 200, "n_samples": _SAMPLES}
        self.data = hf.datasets.make_planted(root / "planted", _VERTICES, weighted=True, **sizes)
        _in_several_files(self.data.edges, root / "edges")
        cells = _in_several_files(self.data.features, root / "features")
        self.X = sparse.csr_array((cells["value"], (cells["sample"], cells["feature"])))
        self.y = pd.read_parquet(self.data.responses).set_index("sample")["y"].sort_index()
        for stage in ("ingest", "simulate", "fit-on-lanes", "predict"):
            _run(self.command(stage, self.right(stage)) + ["--tol", "1e-9"] * ("fit" in stage))
        self.graph, self.flows = hf.load(root / "ingest"), hf.load(root / "simulate")
        self.least = self._objective(hf.load(root / "fit"))
        _run([*self.command("ingest", self.outdated("ingest")), "--partitions", "2"])
        _run([*self.command("simulate", self.outdated("simulate")), "--seed", "1"])
        # These take the other paths, so that forks of this process have those kernels loaded too.
        with dask.config.set(self.settings("simulate-in-rounds", CPU_COUNT)):
            _run(self.command("simulate", root / "in-rounds"))
        with dask.config.set(self.settings("fit-on-lanes", CPU_COUNT)):
            _run([*self.command("fit-on-lanes", root / "on-lanes"), "--tol", "0.1"])
            _run([*self.command("fit-on-driver", self.outdated("fit")), "--tol", "0.1"])
        pd.DataFrame({"prediction": [0.0]}).to_parquet(self.outdated("predict"))

    def right(self, stage: str) -> Path:
        return self.root / ("predict.parquet" if stage == "predict" else stage.split("-")[0])

    def outdated(self, stage: str) -> Path:
        return self.root / f"outdated-{self.right(stage).name}"

    def command(self, stage: str, out: Path) -> list[str]:
        root = self.root
        if stage == "ingest":
            words = ["ingest", root / "edges", out, "--weight", "weight", "--partitions", 8]
        elif stage.startswith("simulate"):
            words = ["simulate", root / "ingest", out, "--walks", _WALKS, "--time", _TIME]
        elif stage == "predict":
            return list(map(str, ["predict", root / "fit", root / "features", out]))
        else:
            words = ["fit", root / "features", out, "--graph", root / "simulate"]
            words += ["--responses", self.data.responses, "--response", "y"]
            words += ["--no-standardize", "--alpha", _ALPHA, "--tol", 1e-3]
            words += ["--solver", "cd"] * (stage == "fit-on-driver")
        return [*map(str, words), "--overwrite"]

    def settings(self, stage: str, threads: int) -> dict[str, object]:
        """The Dask settings that force a stage onto its path."""
        if stage.startswith("fit"):
            return {"heatflow.checkpoint-seconds": 0, "heatflow.driver-memory": 100_000}
        if stage != "simulate-in-rounds":
            return {}
        walk = make_walk(_TIME, _WALKS, "random-walk", 0, 1.0)
        for room in range(100_000, 100_000_000, 100_000):
            with suppress(hf.InputError):
                if plan_simulation(self.graph, walk, _VERTICES, room, threads).strategy == "rounds":
                    return {"heatflow.worker-memory": room + 200_000 * threads}
        raise AssertionError("no memory setting gives rounds")

    def check(self, stage: str, out: Path) -> None:
        """Compare a finished result with the undisturbed one."""
        if stage == "predict":
            expected = pd.read_parquet(self.right(stage))
            pd.testing.assert_frame_equal(pd.read_parquet(out), expected, rtol=0, atol=_ROUNDING)
            return
        found = hf.load(out)
        if stage == "ingest":
            assert np.array_equal(found.vertex_ids(), self.graph.vertex_ids()), "the ids differ"
            assert (found.to_scipy() != self.graph.to_scipy()).nnz == 0, "the edges differ"
        elif stage.startswith("simulate"):
            assert np.array_equal(found.endpoints(), self.flows.endpoints()), "the endpoints differ"
        else:
            excess, gap = self._objective(found) - self.least, found.dual_gap_
            assert excess <= gap + _ROUNDING, f"the objective is {excess} too high, with gap {gap}"
            assert gap <= found.tol * self.y.var(ddof=0) / 2, f"the gap of {gap} is over tol"

    def check_whole(self, out: Path) -> None:
        _run(["verify", str(out)])

    def _objective(self, model: hf.HeatFlowRegressor) -> float:
        residuals = self.y - self.X @ model.coef_ - model.intercept_
        return (residuals**2).mean() / 2 + _ALPHA * self.flows.penalty(model.coef_)


def _in_several_files(source: str, folder: Path) -> pd.DataFrame:
    table = pd.read_parquet(source)
    folder.mkdir()
    for k in range(_FILES):
        table[k::_FILES].to_parquet(folder / f"{k}.parquet", index=False)
    return table


def _run(words: list[str]) -> None:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as log:
        status = run(words)
    assert status == 0, log.getvalue()
