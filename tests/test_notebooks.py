"""The notebooks, and how the package behaves in a real kernel."""

import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
# Only `make test-install` has the time for the cluster's notebook at its full size.
N_FEATURES = 1_000_000 if os.environ.get("HEATFLOW_FULL_NOTEBOOKS") else 50_000
SUMMARIES = {
    "fit-a-first-model": ["<b>Graph</b>", "<b>Fitted model</b>"],
    "launch-on-a-cluster": ["<b>Flows</b>", f"{N_FEATURES:,}", "<progress", "<th>tcp://"],
    "reproduce-the-paper": ["Specificity"],
}


def run(notebook, folder, **options):
    NotebookClient(notebook, resources={"metadata": {"path": folder}}, **options).execute()
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def shown(cell, kind):
    return [output.data[kind] for output in cell.outputs if kind in output.get("data", {})]


@pytest.mark.timeout(600)
@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "store it without outputs"
    for cell in notebook.cells:
        cell.source = cell.source.replace("n_features = 1_000_000", f"n_features = {N_FEATURES}")
    cells = run(notebook, tmp_path)

    drawing = [c for c in cells if "hf.plots." in c.source or "plt.subplots" in c.source]
    assert len(drawing) >= 3
    for cell in drawing:
        assert len(shown(cell, "image/png")) == 1, cell.source
    pages = ["".join(shown(cell, "text/html")) for cell in cells]
    expected = ["The search chose", *SUMMARIES[path.stem]]
    assert all(text in "".join(pages) for text in expected)
    assert all(page.count("<progress") <= 1 for page in pages)
    assert not list(tmp_path.iterdir())


def test_progress_takes_one_line_and_an_interrupt_cancels_the_tasks(tmp_path):
    sources = [
        """
import os, signal, threading, time
from distributed import Client
from hf_distributed._runtime.cluster.tasks import run_tasks

for label in ("first step", "<last> step"):
    run_tasks(label, time.sleep, [(1,)])
""",
        """
client = Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None,
                host="127.0.0.1", protocol="tcp://")
tasks, names = client.cluster.scheduler.tasks, set()

def interrupt():
    while len(tasks) < 100:
        time.sleep(0.05)
    names.update(task.prefix.name for task in list(tasks.values()))
    time.sleep(1)
    os.kill(os.getpid(), signal.SIGINT)

threading.Thread(target=interrupt).start()
run_tasks("long wait", time.sleep, [(0.5,)] * 100)
""",
        """
deadline = time.monotonic() + 10
while tasks and time.monotonic() < deadline:
    time.sleep(0.05)
len(tasks), names
""",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    steps, stopped, after = run(notebook, tmp_path, allow_error_names=["KeyboardInterrupt"])
    (bar,) = shown(steps, "text/html")
    assert "&lt;last&gt; step: 1/1" in bar
    (bar,) = shown(stopped, "text/html")
    assert "/100, stopped" in bar and stopped.outputs[-1].ename == "KeyboardInterrupt"
    assert shown(after, "text/plain") == ["(0, {'long-wait'})"]
