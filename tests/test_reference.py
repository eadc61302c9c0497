"""The generated reference is up to date, and has everything that a program can rely on."""

import inspect
import re
import runpy
from pathlib import Path

import public_surface
import pytest
from numpydoc.docscrape import NumpyDocString

import hf_distributed as hf
from hf_distributed._jobs.run.job import read_job

ROOT = Path(__file__).parents[1]
PYTHON = (ROOT / "docs/reference/python.md").read_text()
COMMANDS = (ROOT / "docs/reference/commands.md").read_text()
ESTIMATORS = [name for name in hf.__all__ if name.startswith("HeatFlow")]


def under(heading, page):
    """The text of every section with this heading, down to the next heading."""
    return "".join(re.findall(rf"^#+ {re.escape(heading)}\n(.*?)(?=^#|\Z)", page, re.M | re.S))


def entries(text):
    """The names that start the items of a list, such as a and b in "- `a`, `b` (int): ..."."""
    heads = re.findall(r"^- ((?:`[^`]+`(?:, )?)+)", text, re.M)
    return {name for head in heads for name in re.findall(r"`\**([\w.-]+)[^`]*`", head)}


def bare(marked):
    """The names in what `public_surface` gives, without their marks and defaults."""
    return {word.lstrip("*/.").partition("=")[0] for word in marked} - {"self"}


def test_the_pages_are_up_to_date():
    for path, text in runpy.run_path(str(ROOT / "docs/tools/reference.py"))["pages"]().items():
        assert path.read_text() == text, f"{path.name} is stale. Run `make reference`."


def test_every_public_name_and_argument_has_an_entry():
    estimators = PYTHON.split("\n## ")[1]
    for name, arguments in public_surface.calls().items():
        owner, _, member = name.partition(".")
        if name == "__version__" or inspect.ismodule(getattr(hf, name, None)):
            assert name in PYTHON
        elif name in ESTIMATORS:
            assert {name, *bare(arguments)} <= entries(estimators)
        elif owner in ESTIMATORS and member.endswith("_"):
            assert member in entries(estimators)
        else:
            text = under(f"`{member if owner in ESTIMATORS else name}`", PYTHON)
            assert text, name
            assert name == "Oracle" or bare(arguments) <= entries(text), name


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_documents_its_own_parameters_and_no_others(name):
    estimator = getattr(hf, name)
    documented = NumpyDocString(estimator.__doc__)["Parameters"]
    assert {item.name for item in documented} == set(estimator().get_params())


def test_every_attribute_of_a_stored_result_has_an_entry():
    manifests = [*ROOT.glob("tests/stored/v1*/*/manifest.json")]
    results = [hf.load(manifest.parent) for manifest in manifests]
    assert {"Graph", "Flows", "HeatFlowRegressorCV"} <= {type(each).__name__ for each in results}
    for result in results:
        if isinstance(result, hf.Graph | hf.Flows):
            names = {name for name in vars(result) if not name.startswith("_")}
            assert names <= entries(under(f"`{type(result).__name__}`", PYTHON))
        else:
            assert set(filter(re.compile(r"[a-z]\w*_$").match, dir(result))) <= entries(PYTHON)


def test_the_flags_are_those_of_the_commands():
    commands = public_surface.commands()
    flags = {flag for words in commands.values() for flag in bare(words) if flag.startswith("--")}
    assert set(re.findall(r"--[a-z][a-z0-9-]*", COMMANDS)) - {"--help"} == flags
    del commands["heatflow"]
    for name, words in commands.items():
        text = under(f"`{name}`", COMMANDS)
        assert f"| [`{name}`](#{name}) |" in COMMANDS
        for group in re.findall(r"\[(\w+ flags)\]", text):
            text += under(group.capitalize(), COMMANDS)
        listed = {entry for entry in entries(text) if entry.startswith("--")}
        assert listed == bare(words) & flags, name


def test_every_job_key_is_listed(tmp_path):
    items = under("Job keys", COMMANDS).split("\n- ")[1:]
    listed = {table: set(keys) for table, *keys in (re.findall(r"`(.*?)`", i) for i in items)}
    tables = public_surface.job_keys()
    for table, keys in tables.items():
        assert {key.replace("_", "-") for key in bare(keys)} <= listed[f"[{table}]"]

    (tmp_path / "job.toml").write_text("zzzz = 1")
    with pytest.raises(hf.InputError, match="The keys are") as refusal:
        read_job(str(tmp_path / "job.toml"))
    top = set(str(refusal.value).split("The keys are ")[1].rstrip(".").split(", "))
    assert top - set(tables) == entries(under("`run`", COMMANDS)) & top
