"""The manual's examples run, its links lead somewhere, and it names everything public."""

import inspect
import json
import re
import shlex
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import hf_distributed as hf
from hf_distributed._cli import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "deploy/README.md", *sorted(ROOT.glob("docs/*.md"))]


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
                    command, *words = shlex.split(line)
                    assert command == "heatflow" and run(words) == 0, line
        return names

    return steps


@pytest.mark.parametrize("page", ["api", "tuning", "plots", "results", "responses"])
def test_examples_run(page, follow):
    assert follow(f"docs/{page}.md")["model"].support_.any()


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_output_is_as_shown(page, follow, capsys):
    follow(page)
    printed = capsys.readouterr().out
    shown = "".join(text for language, text in blocks(page) if language == "text")
    # Which of two close penalties wins may depend on the machine, so only the rest is compared.
    fixed = re.findall(r"^.*\?$|^\w+: .*, at |\d+ of \d+ features had an edge", shown, re.MULTILINE)
    assert fixed and not [text for text in fixed if text not in printed]
    scores = [
        [float(score) for score in re.findall(r"(?:AUC|accuracy|new images:) +([\d.]+)", text)]
        for text in (printed, shown)
    ]
    assert scores[0] and scores[0] == pytest.approx(scores[1], abs=0.02)


def test_the_recipes_find_what_they_planted(follow):
    names = follow("docs/recipes.md")
    planted = set(names["genes"][names["data"].coef != 0])
    exported = set(dict(nx.read_graphml("genes.graphml").nodes(data="name")).values())
    assert len(exported & planted) > 0.75 * len(exported)
    image = np.zeros((8, 8))
    image[names["mask"]] = names["model"].coef_
    assert (image[2:5, 2:5] ** 2).sum() > 0.9 * (image**2).sum()
    assert json.loads(Path("results/report.json").read_text())["status"] == "done"


def test_the_readme_lists_every_page():
    listed = (ROOT / "README.md").read_text().split("## Manual")[1]
    assert not [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in listed]


def test_the_reference_has_every_parameter():
    reference = (ROOT / "docs/api.md").read_text()
    estimators = [getattr(hf, name)() for name in hf.__all__ if name.startswith("HeatFlow")]
    parameters = {name for estimator in estimators for name in estimator.get_params()}
    assert not [name for name in parameters if f"`{name}`" not in reference]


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
    manual = (ROOT / "docs/api.md").read_text() + (ROOT / "docs/plots.md").read_text()
    assert re.search(rf"\b{name}\b", manual)
    assert value.__doc__
    if inspect.isfunction(value) or name.startswith("HeatFlow"):
        for parameter in inspect.signature(value).parameters:
            assert re.search(rf"\b{parameter}\b", value.__doc__), parameter
