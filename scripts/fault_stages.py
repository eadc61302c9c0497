"""The stages that `fault_sweep.py` strikes: a small problem, its commands and their results."""

import io
import json
import shutil
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from dask.system import CPU_COUNT
from faulty_storage import PREFIX
from scipy import sparse

import hf_distributed as hf
from hf_distributed._cli import run
from hf_distributed._flow.plan import make_walk, plan_simulation

STAGES = (
    "ingest",
    "estimate-graph",
    "simulate",
    "simulate-in-rounds",
    "fit-on-lanes",
    "fit-on-driver",
    "search",
    "predict",
    "evaluate",
)
FILES = {"predict": "predict.parquet", "evaluate": "evaluate.json"}  # the other results are folders
_VERTICES, _SAMPLES, _WALKS, _TIME, _ALPHA, _FILES = 2000, 600, 4, 3, 0.01, 4
_ROUNDING = 1e-12
# Much of the penalty is fixed, since a free search makes thirty times the passes of a fit.
_SEARCH = "--search fast --cv 2 --tol 0.03 --l1-ratio 0.9 --smoothness 0.5 --alphas 0.005,0.002"


class Stages:
    """Under `root` are the inputs and each stage's undisturbed result, beside an outdated one."""

    def __init__(self, root: Path, searches: bool) -> None:
        self.root = root
        sizes = {"n_edges": 60 * _VERTICES, "community_size": 200, "n_samples": _SAMPLES}
        self.data = hf.datasets.make_planted(root / "planted", _VERTICES, weighted=True, **sizes)
        _in_several_files(pd.read_parquet(self.data.edges), root / "edges")
        cells = _in_several_files(pd.read_parquet(self.data.features), root / "features")
        self.X = sparse.csr_array((cells["value"], (cells["sample"], cells["feature"])))
        self.y = pd.read_parquet(self.data.responses).set_index("sample")["y"].sort_index()
        wide = hf.datasets.make_block_correlated(400, 40).X
        _in_several_files(pd.DataFrame(wide).add_prefix("x"), root / "wide")
        for stage in ("ingest", "estimate-graph", "simulate", "fit-on-lanes", "predict"):
            _run(self.command(stage, self.right(stage)))
        self.graph, self.flows = hf.load(root / "ingest"), hf.load(root / "simulate")
        self.optima: dict[str, float] = {}
        _run([*self.command("ingest", self.outdated("ingest")), "--partitions", "2"])
        _run([*self.command("simulate", self.outdated("simulate")), "--seed", "1"])
        _run([*self.command("estimate-graph", self.outdated("estimate")), "--neighbors", "1"])
        # These take the other paths, so that forks of this process have those kernels loaded too.
        with dask.config.set(self.settings("simulate-in-rounds", CPU_COUNT)):
            _run(self.command("simulate", root / "in-rounds"))
        with dask.config.set(self.settings("fit-on-lanes", CPU_COUNT)):
            _run([*self.command("fit-on-lanes", root / "on-lanes"), "--tol", "0.1"])
            _run([*self.command("fit-on-driver", self.outdated("fit")), "--tol", "0.1"])
            if searches:
                _run(self.command("search", self.right("search")))
                shutil.copytree(self.outdated("fit"), self.outdated("search"))
        pd.DataFrame({"prediction": [0.0]}).to_parquet(self.outdated("predict"))
        self.outdated("evaluate").write_text("{}")
        self.right("evaluate").write_text(_run(self.command("evaluate", root)))

    def right(self, stage: str) -> Path:
        return self.root / FILES.get(stage, stage.split("-")[0])

    def outdated(self, stage: str) -> Path:
        return self.root / f"outdated-{self.right(stage).name}"

    def command(self, stage: str, out: Path, stored: bool = False) -> list[str]:
        """If `stored`, every input and output is reached as on an object store."""
        root = self.root
        if stage == "ingest":
            words = ["ingest", root / "edges", out, "--weight", "weight", "--partitions", 8]
        elif stage == "estimate-graph":
            words = ["estimate-graph", root / "wide", out]
        elif stage.startswith("simulate"):
            words = ["simulate", root / "ingest", out, "--walks", _WALKS, "--time", _TIME]
        elif stage == "predict":
            words = ["predict", root / "fit", root / "features", out]
        elif stage == "evaluate":  # it only prints, and the sweep saves that at `out`
            words = ["evaluate", root / "fit", root / "features", "--json"]
            words += ["--responses", Path(self.data.responses), "--against", root / "on-lanes"]
        else:
            words = ["fit", root / "features", out, "--graph", root / "simulate"]
            words += ["--responses", Path(self.data.responses), "--response", "y"]
            words += ["--no-standardize"] + ["--solver", "cd"] * (stage == "fit-on-driver")
            if stage == "search":
                words += _SEARCH.split()
            else:
                words += ["--alpha", _ALPHA, "--tol", 1e-3]
        if stage not in FILES:
            words.append("--overwrite")
        return [f"{PREFIX}{w}" if stored and isinstance(w, Path) else str(w) for w in words]

    def settings(self, stage: str, threads: int) -> dict[str, object]:
        """The Dask settings that force a stage onto its path."""
        if stage == "estimate-graph":
            return {"heatflow.driver-memory": 10_000}
        if stage.startswith(("fit", "search")):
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
        if stage == "evaluate":
            ours, theirs = (_numbers_in(file) for file in (out, self.right(stage)))
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9)
            return
        found = hf.load(out)
        if stage in ("ingest", "estimate-graph"):
            graph = hf.load(self.right(stage))
            assert np.array_equal(found.vertex_ids(), graph.vertex_ids()), "the ids differ"
            assert (found.to_scipy() != graph.to_scipy()).nnz == 0, "the edges differ"
        elif stage.startswith("simulate"):
            assert np.array_equal(found.endpoints(), self.flows.endpoints()), "the endpoints differ"
        else:
            if stage == "search":
                choices = found.best_params_, hf.load(self.right(stage)).best_params_
                ours, theirs = (choice | {"tol": None} for choice in choices)
                assert ours == theirs, f"the search chose {ours}, and not {theirs}"
            excess, gap = self._objective(found) - self._least(found), found.dual_gap_
            assert excess <= gap + _ROUNDING, f"the objective is {excess} too high, with gap {gap}"
            assert gap <= found.tol * self.y.var(ddof=0) / 2, f"the gap of {gap} is over tol"

    def check_whole(self, out: Path) -> None:
        _run(["verify", str(out)])

    def _least(self, model: hf.HeatFlowRegressor) -> float:
        """The optimum of the model's problem, from a much tighter fit in memory."""
        if (key := str(settings := _penalty_of(model))) not in self.optima:
            tight = hf.HeatFlowRegressor(self.flows, standardize=False, tol=1e-9, **settings)
            self.optima[key] = self._objective(tight.fit(self.X, self.y.to_numpy()))
        return self.optima[key]

    def _objective(self, model: hf.HeatFlowRegressor) -> float:
        """The objective as docs/method.md gives it, from the endpoints alone."""
        chosen, beta, ends = _penalty_of(model), model.coef_, self.flows.endpoints()
        assert chosen["t"] == _TIME and not chosen["n_reweights"], f"no formula for {chosen}"
        starts = np.repeat(np.arange(_VERTICES), _WALKS)
        spread = sparse.csr_array((np.full(ends.size, 1 / _WALKS), (ends.ravel(), starts)))
        spread = spread[spread.sum(axis=1) > 0]  # P.T, less the terms that nothing heats
        mass = spread.sum(axis=1)
        kappa = np.where(np.diff(spread.indptr) > 1, chosen["smoothness"], 0)
        q = spread @ beta**2 - kappa * (spread @ beta) ** 2 / mass
        size, ratio = mass**2 / (spread**2).sum(axis=1), np.sqrt(2 * np.log(_VERTICES))
        cost = (1 + ratio / np.sqrt(size)) / (1 + ratio) if chosen["balance"] else 1
        share = chosen["l1_ratio"]
        penalty = share * (cost * np.sqrt(q)).sum() + (1 - share) * q.sum() / 2
        residuals = self.y - self.X @ beta - model.intercept_
        return (residuals**2).mean() / 2 + chosen["alpha"] * penalty


def _penalty_of(model: hf.HeatFlowRegressor) -> dict[str, object]:
    found = model.get_params() | getattr(model, "best_params_", {})
    names = ("balance", "l1_ratio", "smoothness", "n_reweights")
    return {"alpha": model.alpha_, "t": model.t_} | {name: found[name] for name in names}


def _in_several_files(table: pd.DataFrame, folder: Path) -> pd.DataFrame:
    folder.mkdir()
    for k in range(_FILES):
        table[k::_FILES].to_parquet(folder / f"{k}.parquet", index=False)
    return table


def _numbers_in(file: Path) -> pd.DataFrame:
    return pd.json_normalize(json.loads(file.read_text())).select_dtypes("number")


def _run(words: list[str]) -> str:
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()) as log:
        status = run(words)
    assert status == 0, log.getvalue()
    return printed.getvalue()
