"""The HTML report on a stored model."""

import base64
import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import fsspec
import matplotlib
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

import hf_distributed as hf
from hf_distributed._jobs.report import write_report

NAMES = ['<img src="x.png">', r"$\bad{$", "基因\x07", *(f"gene{k}" for k in range(3, 20))]
GRAPH = nx.relabel_nodes(nx.ring_of_cliques(4, 5), dict(enumerate(NAMES)))
X = pd.DataFrame(np.random.default_rng(0).standard_normal((80, 20)), columns=NAMES)
Y = X.to_numpy() @ np.repeat([1.0, 0, -0.8, 0], 5)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "a&b.v2"
    hf.HeatFlowRegressorCV(GRAPH, alphas=4, ts=[0, 2], cv=2).fit(X, Y).save(path)
    return Path(write_report(f"{path}/"))


def page_of(model, folder):
    model.save(folder / "model")
    return Path(write_report(folder / "model")).read_text("utf-8")


def test_it_lies_beside_the_model_and_holds_everything(report):
    assert sorted(path.name for path in report.parent.iterdir()) == ["a&b.v2", "a&b.v2.html"]
    page = report.read_text("utf-8")
    assert "<h1>a&amp;b.v2</h1>" in page and "<b>Converged.</b>" in page
    assert "<b>10</b> of 20 features" in page and "<code>gene12</code>" in page
    assert "<code>&lt;img src=&quot;x.png&quot;&gt;</code>" in page
    assert set(re.findall(r'(?:src|href)="(\w*:?)', page)) == {"data:"}
    images = re.findall(r'base64,([^"]*)', page)
    roots = [ElementTree.fromstring(base64.b64decode(image)) for image in images]
    assert [root.tag for root in roots] == ["{http://www.w3.org/2000/svg}svg"] * 3


def test_a_url_gets_the_same_page_whatever_the_settings(report):
    url = f"memory://{report.parent.name}/{report.stem}"
    hf.load(report.with_suffix("")).save(url)
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        assert write_report(url) == f"{url}.html"
    with fsspec.open(f"{url}.html") as file:
        assert file.read() == report.read_bytes()


def test_an_empty_selection(tmp_path):
    page = page_of(hf.HeatFlowRegressor(GRAPH, alpha=100).fit(X, Y), tmp_path)
    assert "No feature is selected" in page and page.count("<img") == 1


def test_several_classes_that_did_not_converge(tmp_path):
    model = hf.HeatFlowClassifier(GRAPH, solver="sd", max_iter=1)
    with pytest.warns(ConvergenceWarning):
        model.fit(X, np.digitize(Y, [-1, 1]))
    assert "<b>Not converged.</b>" in page_of(model, tmp_path)


def test_wrong_paths_are_refused(report, tmp_path):
    model = report.with_suffix("")
    hf.ingest(GRAPH, tmp_path / "graph")
    for arguments, message in [
        ((model, model / "report.html"), "inside the model"),
        ((model, tmp_path / "data.csv"), r"ends in \.html"),
        ((model, report / "report.html"), "Cannot write"),
        ((tmp_path / "graph",), "graph"),
    ]:
        with pytest.raises(hf.InputError, match=message):
            write_report(*arguments)
    with pytest.raises(FileNotFoundError):
        write_report(tmp_path / "nothing")
    assert [path.name for path in tmp_path.iterdir()] == ["graph"]


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on PATH")
def test_a_browser_shows_the_plots_and_names_as_text(report, tmp_path):
    # The report allows no scripts, so a page around it does the looking.
    (tmp_path / "viewer.html").write_text(
        f'<iframe src="{report.as_uri()}" onload="const page = this.contentDocument;'
        "document.body.textContent = [...page.images].map(i => i.naturalWidth > 0)"
        ' + page.body.innerText"></iframe>'
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--allow-file-access-from-files",
        "--dump-dom",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = ["chromium", *flags, f"--user-data-dir={tmp_path}/profile", tmp_path / "viewer.html"]
    seen = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    assert "<body>true,true,truea&amp;b.v2" in seen
    assert '&lt;img src="x.png"&gt;' in seen and NAMES[1] in seen
