"""The nightly job, replayed on periods of a real log of who answered or commented on whom.

A sample is a user who wrote in some period, and its features are the users that it wrote to then.
The response is whether it writes again in the next period. So the job that runs as a period ends
learns from the period before, and predicts from the one that has just ended.
"""

import json
import shutil
import sys
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
from common import fresh, real_data, table
from sklearn.metrics import roc_auc_score

from hf_distributed._cli import run

JOB = """
output = "nights/{period}"
in-use = "in-use"

[ingest]
edges = "input/{period}/history.parquet"
source = "src"
target = "dst"

[fit]
data = "input/{period}/earlier-events.parquet"
sample = "src"
feature = "dst"
value = "none"
repeats = "once"
responses = "input/{period}/training.parquet"
response = "returned"
loss = "logistic"
search = "fast"
start-from = "in-use"

[evaluate]
data = "input/{period}/earlier-events.parquet"
responses = "input/{period}/held-out.parquet"
max-loss-ratio = 1.05

[predict]
data = "input/{period}/events.parquet"
"""


def write_inputs(known, folder, shuffled):
    """One night's files, from the events that are `known` by then, which have their periods."""
    now, events = known["period"].max(), known[["src", "dst", "time"]]
    folder.mkdir(parents=True)
    # The latest period's edges would give away who returned, so the graph stops before it.
    events[known["period"] < now].to_parquet(folder / "history.parquet", index=False)
    earlier, latest = (events[known["period"] == period] for period in (now - 1, now))
    earlier.to_parquet(folder / "earlier-events.parquet", index=False)
    latest.to_parquet(folder / "events.parquet", index=False)
    users = np.unique(earlier["src"])
    returned = np.isin(users, latest["src"]).astype(int)
    if shuffled:
        returned = np.random.default_rng(0).permutation(returned)
    labels, held = pd.DataFrame({"src": users, "returned": returned}), users % 4 == 0
    labels[~held].to_parquet(folder / "training.parquet", index=False)
    labels[held].to_parquet(folder / "held-out.parquet", index=False)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def replay(events, folder, n_nights, shuffled):
    """Run the nights 1 to `n_nights`, and return their reports. One has its labels `shuffled`."""
    # Each night needs the period before, and one more period shows how the last one predicted.
    events = events.assign(period=pd.cut(events["time"], n_nights + 2, labels=False))
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "job.toml").write_text(JOB)
    reports = {}
    for night in range(1, n_nights + 1):
        inputs, output = folder / f"input/{night}", folder / f"nights/{night}"
        write_inputs(events[events["period"] <= night], inputs, night == shuffled)
        before = contents(folder / "in-use")
        with redirect_stdout(sys.stderr):
            status = run(["run", str(folder / "job.toml"), "--set", f"period={night}"])
        assert status in (0, 3), f"night {night} failed"
        report = json.loads((output / "report.json").read_text())
        report |= {"exit": status, "untouched": contents(folder / "in-use") == before}
        if (output / "predictions.parquet").exists():
            predicted = pd.read_parquet(output / "predictions.parquet")
            returned = predicted["src"].isin(events["src"][events["period"] == night + 1])
            report["later AUC"] = roc_auc_score(returned, predicted["probability_1"])
        reports[night] = report
    stopped = reports[shuffled]
    assert stopped["exit"] == 3 and stopped["untouched"] and "later AUC" not in stopped
    return reports


def mathoverflow(_):
    events = pd.read_csv(real_data() / "web/mathoverflow/edges.csv.gz")
    rows, folder = [], fresh("replay")
    for night, report in replay(events, folder, n_nights=10, shuffled=6).items():
        stages = report["stages"]
        judged = stages["evaluate"]
        other = judged.get("against", {})
        row = [night, stages["ingest"]["n_edges"], stages["fit"]["n_samples"], judged["n_samples"]]
        row += [judged["loss"], other.get("loss", ""), other.get("ratio", "")]
        row += [judged["no_features"]["loss"], judged["measures"]["AUC"], report["exit"]]
        row += ["untouched" if report["untouched"] else "replaced"]
        rows.append([*row, report.get("later AUC", ""), report["seconds"]])
    head = ["Night", "Edges", "Fitted", "Held out", "Log loss", "Of the model in use", "Ratio"]
    head += ["With no features", "AUC", "Status", "Model in use", "AUC, next period", "Seconds"]
    table("Ten nights of mathoverflow. The labels of the sixth are shuffled", head, rows)
    shutil.rmtree(folder)
