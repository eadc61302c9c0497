"""The manual's examples run, its links lead somewhere, and it names everything public."""

import inspect
import re
from pathlib import Path

import pytest

import hf_distributed as hf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "deploy/README.md", *sorted(ROOT.glob("docs/*.md"))]


def public_objects():
    for name in hf.__all__:
        value = getattr(hf, name)
        if inspect.ismodule(value):
            yield from ((inner, getattr(value, inner)) for inner in value.__all__)
        elif name != "__version__":
            yield name, value


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/api.md",
        "docs/tuning.md",
        "docs/plots.md",
        "docs/results.md",
        "docs/responses.md",
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    assert names["model"].support_.any()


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
