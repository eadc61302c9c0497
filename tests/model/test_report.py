"""The HTML report on a stored model."""

import base64
import html
import json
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
    assert "selected 10 of 20 features" in page and "gene12" in page
    assert "&lt;img src=&quot;x.png&quot;&gt;" in page and "\x07" not in page
    assert set(re.findall(r'(?:src|href)="(\w*:?)', page)) == {"data:"}
    images = re.findall(r'base64,([^"]*)', page)
    roots = [ElementTree.fromstring(base64.b64decode(image)) for image in images]
    assert [root.tag for root in roots] == ["{http://www.w3.org/2000/svg}svg"] * 6


def test_a_url_gets_the_same_page_whatever_the_settings(report):
    url = f"memory://{report.parent.name}/{report.stem}"
    hf.load(report.with_suffix("")).save(url)
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        assert write_report(url) == f"{url}.html"
    with fsspec.open(f"{url}.html") as file:
        assert file.read() == report.read_bytes()


def test_a_community_is_known_by_its_hub(tmp_path):
    """Each category has the smallest coefficient of its community."""
    items = [f"item{k}" for k in range(12)]
    edges = pd.DataFrame({"src": np.repeat(["shoes", "books"], 6), "dst": items})
    edges.loc[12] = ["a", "b"]
    coef = pd.Series([1.1] * 6 + [-1] * 6 + [0.9, -0.9, 0, 0], [*items, "shoes", "books", "a", "b"])
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 16)), columns=coef.index)
    model = hf.HeatFlowRegressor(edges, alpha=0.001, threshold=False).fit(X, X @ coef)
    page = Path(model.report(tmp_path / "page.html")).read_text()
    assert re.findall(r">(shoes|books)</td>", page) == ["shoes", "books"]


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


def test_a_model_in_memory_writes_its_report_with_the_shares_that_it_is_given(tmp_path):
    model = hf.HeatFlowRegressor(GRAPH).fit(X, Y)
    shares = pd.DataFrame({"share": 0.25}, X.columns)
    page = Path(model.report(tmp_path / "study.html", stability=shares)).read_text("utf-8")
    assert "<h1>study</h1>" in page and ">25%<" in page and "<h2>Stability</h2>" in page
    for answer in model.summary(stability=shares).answers:
        assert all(html.escape(sentence) in page for sentence in answer.sentences)


@pytest.mark.parametrize("name", ["regressor", "classifier"])
def test_models_stored_by_the_first_release(name, tmp_path):
    stored = Path(__file__).parents[1] / "stored/v1" / name
    page = Path(write_report(stored, tmp_path / "old.html")).read_text("utf-8")
    assert page.count("<section>") == 5 and "were not counted" in page
    assert ("stored without held-out predictions" in page) == (name == "classifier")


LOOK = """
const look = frame => {
  const page = frame.contentDocument, cards = [...page.querySelectorAll("#summary section")];
  return {
    images: [...page.images].map(image => image.naturalWidth > 0),
    questions: cards.map(card => card.querySelector("h3").innerText),
    bottom: Math.max(...cards.map(card => card.getBoundingClientRect().bottom)),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
    text: page.body.innerText,
  };
};
onload = () => {
  const seen = [...document.querySelectorAll("iframe")].map(look);
  document.body.textContent = JSON.stringify(seen);
};
"""


def in_browser(page, screens, folder):
    """What Chromium makes of a local page, on screens of these widths and heights."""
    if (browser := shutil.which("chromium")) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    # The report allows no scripts, so a page around it does the looking.
    frames = [f'<iframe src="{page.as_uri()}" width={w} height={h}></iframe>' for w, h in screens]
    (folder / "viewer.html").write_text(f"<script>{LOOK}</script>{''.join(frames)}")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--allow-file-access-from-files",
        "--dump-dom",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [browser, *flags, f"--user-data-dir={folder}/profile", folder / "viewer.html"]
    seen = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    return json.loads(html.unescape(re.search("<body>(.*)</body>", seen, re.DOTALL)[1]))


def test_a_browser_shows_five_answers_on_the_first_screen_and_names_as_text(report, tmp_path):
    laptop, phone = in_browser(report, [(1280, 720), (390, 800)], tmp_path)
    questions = [answer.question for answer in hf.load(report.with_suffix("")).summary().answers]
    assert laptop["questions"] == questions and len(questions) == 5
    assert 0 < laptop["bottom"] < 720
    for seen in (laptop, phone):
        assert seen["images"] == [True] * 6 and (seen["overflow"], seen["fetched"]) == (0, 0)
        assert all(name in seen["text"] for name in ("a&b.v2", *NAMES[:2], "基因"))
