"""The manual's examples run, they agree with deploy/, and its links lead somewhere."""

import inspect
import json
import re
import shlex
import tomllib
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import hf_distributed as hf
from hf_distributed._cli import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "deploy/README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def public_objects():
    for name in hf.__all__:
        value = getattr(hf, name)
        if inspect.ismodule(value):
            yield from ((inner, getattr(value, inner)) for inner in value.__all__)
        elif name != "__version__":
            yield name, value


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Do what a page says, in an empty folder, and return the names that its Python defined."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")

    def steps(page):
        names = {}
        for language, text in blocks(page):
            if language == "python":
                exec(text, names)
            elif language == "toml":
                Path("job.toml").write_text(text)
            elif language == "sh":
                for line in text.replace("\\\n", "").splitlines():
                    command, *words = shlex.split(line, comments=True)
                    assert command == "heatflow" and run(words) == 0, line
        return names

    return steps


def job_files(page):
    return [tomllib.loads(text) for language, text in blocks(page) if language == "toml"]


def assert_as_shown(page, printed):
    """Which of two close penalties wins may depend on the machine, so figures may differ a bit."""
    shown = "".join(text for language, text in blocks(page) if language == "text")
    fixed = re.findall(r"^.*\?$|^\w[\w ]+:|The graph helped", shown, re.MULTILINE)
    assert fixed and not [text for text in fixed if text not in printed]
    scores = [
        [float(score) for score in re.findall(r"(?:^ +R2|new images:) +([\d.]+)", text, re.M)]
        for text in (printed, shown)
    ]
    assert scores[0] and scores[0] == pytest.approx(scores[1], abs=0.02)


@pytest.mark.parametrize("page", ["models", "results"])
def test_examples_run(page, follow):
    assert follow(f"docs/guide/{page}.md")["model"].support_.any()


def test_the_python_page_prints_what_it_shows(follow, capsys):
    assert follow("docs/guide/python.md")["model"].support_.any()
    assert_as_shown("docs/guide/python.md", capsys.readouterr().out)


def test_the_readmes_job_finds_what_the_guide_planted(follow, capsys):
    language, make_input = blocks("docs/guide/jobs.md")[0]
    assert language == "python"
    exec(make_input, {})
    follow("README.md")
    assert_as_shown("README.md", capsys.readouterr().out)
    table = pd.read_parquet("results/model/coefficients.parquet")
    assert (table.nlargest(40, "coef")["feature"] < 40).mean() > 0.9
    assert len(pd.read_parquet("results/predictions.parquet")) == 1000
    assert "Did the graph help?" in Path("results/model.html").read_text()

    follow("docs/guide/jobs.md")  # its job is the same, so nothing is left to do
    report = json.loads(Path("results/report.json").read_text())
    assert report["status"] == "done"
    assert [stage["status"] for stage in report["stages"].values()] == ["skipped"] * 3


def test_the_job_files_are_those_of_deploy():
    local, nightly = (
        tomllib.loads((ROOT / f"deploy/jobs/{name}.toml").read_text())
        for name in ("local", "nightly")
    )
    del local["cluster"]
    assert job_files("README.md") == [local]
    assert job_files("docs/guide/jobs.md") == [local, nightly]


def test_the_recipes_find_what_they_planted(follow):
    names = follow("docs/guide/recipes.md")
    planted = set(names["genes"][names["data"].coef != 0])
    exported = set(dict(nx.read_graphml("genes.graphml").nodes(data="name")).values())
    assert len(exported & planted) > 0.75 * len(exported)
    image = np.zeros((8, 8))
    image[names["mask"]] = names["model"].coef_
    assert (image[2:5, 2:5] ** 2).sum() > 0.9 * (image**2).sum()


def test_the_readme_lists_every_page():
    listed = (ROOT / "README.md").read_text().split("## Manual")[1]
    assert not [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in listed]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(("name", "value"), list(public_objects()))
def test_public_names_are_documented(name, value):
    assert value.__doc__
    if inspect.isfunction(value) or name.startswith("HeatFlow"):
        for parameter in inspect.signature(value).parameters:
            assert re.search(rf"\b{parameter}\b", value.__doc__), parameter
