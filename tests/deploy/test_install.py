"""A wheel and a git URL each install outside the checkout, and run what the README offers."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = [pytest.mark.install, pytest.mark.timeout(1800)]
ROOT = Path(__file__).parents[2]


def call(folder, *words):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    env["HEATFLOW_FULL_NOTEBOOKS"] = "1"
    done = subprocess.run(words, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module", params=["wheel", "git"])
def programs(request, tmp_path_factory):
    """The folder of programs of a new environment, which has the package and none of its extras."""
    folder = tmp_path_factory.mktemp(request.param)
    call(folder, sys.executable, "-m", "venv", "venv")
    python, wanted = partial(call, folder, folder / "venv/bin/python"), f"git+{ROOT.as_uri()}"
    if request.param == "wheel":
        python("-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", ROOT)
        (wanted,) = folder.glob("dist/*.whl")
    python("-m", "pip", "install", wanted)
    home = Path(python("-c", "import hf_distributed; print(hf_distributed.__file__)").strip())
    assert home.is_relative_to(folder) and home.with_name("py.typed").exists()
    return folder / "venv/bin"


def write_inputs(folder):
    """The README's three files, for 20 rings of 10 items. Return y without its noise."""
    rng, items = np.random.default_rng(0), np.arange(200)
    edges = pd.DataFrame({"source": items, "target": items // 10 * 10 + (items + 1) % 10})
    edges.to_csv(folder / "edges.csv", index=False)
    events = pd.DataFrame({"user": np.arange(12_000) % 600, "item": rng.choice(items, 12_000)})
    events.assign(time="2025-01-31 12:00:00").to_csv(folder / "events.csv", index=False)
    signal = (events["item"] < 20).groupby(events["user"]).sum().rename("y")
    (signal + rng.normal(0, 0.3, len(signal)))[:400].to_csv(folder / "training.csv")
    return signal


@pytest.mark.parametrize("cluster", [[], ["--workers", "2"]], ids=["threads", "workers"])
def test_the_readmes_job(programs, cluster, tmp_path):
    readme, signal = (ROOT / "README.md").read_text(), write_inputs(tmp_path)
    job, script = (re.search(rf"```{kind}\n(.*?)```", readme, re.S)[1] for kind in ("toml", "sh"))
    (tmp_path / "job.toml").write_text(job)
    for line in script.splitlines():
        program, *words = shlex.split(line, comments=True)
        call(tmp_path, programs / program, *words, *(cluster if words[0] == "run" else []))

    results = tmp_path / "results"
    record = json.loads((results / "report.json").read_text())
    assert record["status"] == "done" and record["stages"]["fit"]["search"] == "fast"
    predictions = pd.read_parquet(results / "predictions.parquet").set_index("user")["prediction"]
    assert len(predictions) == len(signal) and predictions.corr(signal[400:]) > 0.9
    assert "Did the graph help?" in (results / "model.html").read_text()


def test_the_demo(programs, tmp_path):
    shown = call(tmp_path, programs / "heatflow", "demo")
    ours, lasso = shown.replace(",", "").split("true features found")[1].split()[:2]
    assert int(ours) > int(lasso)


def test_the_notebooks(programs, tmp_path):
    python = partial(call, tmp_path, programs / "python", "-m")
    python("pip", "install", "ipykernel", "nbclient", "pytest", "pytest-timeout")
    shutil.copytree(ROOT / "notebooks", tmp_path / "notebooks")
    (tmp_path / "tests").mkdir()
    shutil.copy(ROOT / "tests/test_notebooks.py", tmp_path / "tests")
    count = len(list(ROOT.glob("notebooks/*.ipynb")))
    assert f"{count} passed" in python("pytest", "tests", "-k", "runs_and_draws")
