"""What the releases offered and stored keeps working.

Everything in ``stored/released`` was made by the first release (81ba85a), and everything in
``stored/released-2`` by the second (106687f). Never write them again. In the second's pickle, the
stored graph and flows have paths that are relative to the pickle's folder.
"""

import json
import pickle
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from public_surface import PARTS
from sklearn.base import clone

import hf_distributed as hf
from hf_distributed._cli import run
from hf_distributed._model.search import auto as auto_search
from hf_distributed._model.search import paper as paper_search
from hf_distributed._solve.minimiser import Minimiser

RELEASED = Path(__file__).parent / "released"
SECOND = RELEASED.with_name("released-2")
SURFACES = [json.loads((folder / "surface.json").read_text()) for folder in (RELEASED, SECOND)]
SECOND_ANSWERS = json.loads((SECOND / "answers.json").read_text())
ANSWERS = json.loads((RELEASED / "answers.json").read_text())
TABLE = pd.read_csv(RELEASED / "data.csv")
X, Y = TABLE.drop(columns="y"), TABLE["y"]


def _positional(arguments):
    """The names alone, in order."""
    return [argument.partition("=")[0] for argument in arguments if not argument.startswith("*")]


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("part", PARTS)
def test_the_released_surface_is_kept(part):
    today = PARTS[part]()
    for name, released in (item for surface in SURFACES for item in surface[part].items()):
        assert name in today
        # What had to be given may since have gained a default.
        kept = {*today[name], *(item.partition("=")[0] for item in today[name])}
        assert set(released) - kept == set(), name
        if part != "attributes":
            leading = _positional(released)
            assert _positional(today[name])[: len(leading)] == leading, name
            assert all("=" in item for item in today[name] if item not in released), name


@pytest.fixture
def fit(tmp_path, monkeypatch):
    """Repeats the release's command on a copy of what it left."""
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "released"))

    def fit(model, flags):
        line = f"fit data.csv {model} --graph graph --response y --walks 8 --tol 1e-8 {flags}"
        assert run(shlex.split(line)) == 0
        assert not list(Path(model).rglob("_work"))
        return hf.load(model)

    return fit


def _spy(monkeypatch, owner, name):
    """A list that gets the arguments of each call."""
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


def test_a_finished_fit_is_up_to_date(fit, monkeypatch, capsys):
    solves = _spy(monkeypatch, Minimiser, "solve")
    model = fit("finished", "--alpha 0.05")
    assert "up to date" in capsys.readouterr().err and not solves
    manifest = Path("finished/manifest.json")
    assert manifest.read_bytes() == (RELEASED / manifest).read_bytes()
    assert_allclose(fit("fresh", "--alpha 0.05").coef_, model.coef_, atol=1e-4)


def test_an_unfinished_fit_goes_on_from_its_checkpoint(fit, monkeypatch):
    solves = _spy(monkeypatch, Minimiser, "solve")
    model, expected = fit("unfinished", "--alpha 0.05 --solver cd"), hf.load("finished")
    assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    # The columns are shuffled and differ in scale, so a misread checkpoint would be far off.
    ((_, _, start, *_),) = solves
    assert_allclose(start.f[0], expected.predict(X), atol=0.02 * Y.std())


def test_an_unfinished_search_keeps_its_finished_folds(fit, monkeypatch):
    done = len(list(Path("unfinished-cv").rglob("folds-*")))
    paths = _spy(monkeypatch, paper_search, "FoldPath")
    model = fit("unfinished-cv", "--cv 3")
    assert 0 < len(paths) == 4 * 3 - done < 4 * 3
    assert (model.alpha_, model.t_) == pytest.approx((ANSWERS["alpha"], ANSWERS["t"]), rel=1e-5)
    assert_allclose(model.cv_loss_.mean(axis=2)[:, ::5], ANSWERS["cv_loss"], rtol=2e-3)
    assert_allclose(model.coef_, ANSWERS["coef"], atol=1e-4)


@pytest.mark.parametrize("name", ["regressor", "lasso", "classifier"])
def test_a_pickled_estimator_predicts_saves_and_fits_again(name, tmp_path):
    model = pickle.loads((RELEASED / "estimators.pickle").read_bytes())[name]
    given, y, method = X.to_numpy(), Y, "predict"
    if name == "classifier":
        given, method = X, "decision_function"
        y = model.classes_[np.searchsorted(np.quantile(Y, [1 / 3, 2 / 3]), Y)]
    model.save(tmp_path)
    for same in (model, hf.load(tmp_path), pickle.loads(pickle.dumps(model))):
        assert_allclose(getattr(same, method)(given[:3]), ANSWERS[name])
        assert same.communities()["size"].sum() == model.support_.sum() > 0
    again = clone(model).fit(given, y)
    assert_allclose(again.coef_, model.coef_, atol=1e-3)
    assert_array_equal(again.flows_.endpoints(), model.flows_.endpoints())


def _assert_answers(model, answers):
    """The model predicts and reports what it did in the second release."""
    scores = getattr(model, "decision_function", model.predict)(X[:3])
    assert_allclose(scores, answers["scores"])
    assert model.communities()["features"].map(list).tolist() == answers["communities"]
    assert all(hasattr(model, name) for name in answers["attributes"])
    for name, value in answers.get("best_params", {}).items():
        assert_allclose(model.best_params_[name], value)
    # The wording may change, but the table of held-out scores keeps its figures.
    tables = re.findall(r"^ {4}\D.*", answers["summary"], re.MULTILINE)
    figures = re.findall(r"\d\.\d{3}\b", "".join(tables))
    assert all(figure in repr(model.summary()) for figure in figures)


@pytest.fixture
def search(tmp_path, monkeypatch):
    """Repeats the second release's search for a kind of response, on a copy of what it left."""
    monkeypatch.chdir(shutil.copytree(SECOND, tmp_path / "released"))

    def search(model, kind):
        line = (
            f"fit data.csv {model} --graph graph --id id --responses responses.csv --walks 8 "
            f"--tol 1e-7 --cv 3 {SECOND_ANSWERS['flags'][kind]}"
        )
        assert run(shlex.split(line)) == 0
        assert not list(Path(model).rglob("_work"))
        return hf.load(model)

    return search


@pytest.mark.parametrize("kind", SECOND_ANSWERS["stored"])
def test_a_finished_search_is_up_to_date_and_is_saved_as_it_was(kind, search, monkeypatch, capsys):
    solves = _spy(monkeypatch, Minimiser, "solve")
    model = search(kind, kind)
    assert "up to date" in capsys.readouterr().err and not solves
    _assert_answers(model, SECOND_ANSWERS["stored"][kind])
    model.save("again")
    old, new = (json.loads(Path(name, "manifest.json").read_text()) for name in (kind, "again"))
    # A job puts its notes first, and of those a model keeps only the counts of the join.
    assert new["info"].pop("samples") == old["info"]["samples"]
    of_the_job = ("columns", "layout", "long", "covariates", "samples")
    info = {key: value for key, value in old["info"].items() if key not in of_the_job}
    assert json.dumps(new["info"]) == json.dumps(info)
    old_files, new_files = (manifest["parts"][0]["files"] for manifest in (old, new))
    assert list(new_files) == list(old_files)
    for role, entry in old_files.items():
        table = pd.read_parquet(Path("again", new_files[role]["path"]))
        pd.testing.assert_frame_equal(table, pd.read_parquet(Path(kind, entry["path"])))


@pytest.mark.parametrize(
    ("name", "kind", "module", "paths_in_each"),
    [("unfinished-auto", "squared", auto_search, 3), ("unfinished-paper", "cox", paper_search, 1)],
    ids=["auto", "paper"],
)
def test_a_search_of_the_second_release_goes_on(
    name, kind, module, paths_in_each, search, monkeypatch
):
    done, expected = len(list(Path(name).rglob("folds-*"))), hf.load(kind)
    paths = _spy(monkeypatch, module, "FoldPath")
    model = search(name, kind)
    assert 0 < len(paths) == 3 * len(model.ts_) - paths_in_each * done < 3 * len(model.ts_)
    assert model.best_params_ == pytest.approx(expected.best_params_, rel=1e-5)
    assert_allclose(model.cv_loss_, expected.cv_loss_, rtol=2e-2)
    assert_allclose(model.coef_, expected.coef_, atol=1e-3)


@pytest.fixture
def pickled(monkeypatch):
    monkeypatch.chdir(SECOND)
    return pickle.loads(Path("objects.pickle").read_bytes())


@pytest.mark.parametrize("name", SECOND_ANSWERS["pickled"])
def test_an_estimator_that_the_second_release_pickled_is_whole(name, pickled, tmp_path):
    model = pickled[name]
    model.save(tmp_path)
    again = pickle.loads(pickle.dumps(model))
    for same in (model, hf.load(tmp_path), again):
        _assert_answers(same, SECOND_ANSWERS["pickled"][name])
    if name != "loaded":
        assert_array_equal(again.flows_.endpoints(), model.flows_.endpoints())
    if name in ("lasso", "long", "large"):
        assert_allclose(clone(model).fit(X, Y).predict(X), model.predict(X), atol=1e-2)


def test_the_other_objects_that_the_second_release_pickled_are_whole(pickled):
    graph = hf.load("graph")
    for same in (pickled["graph"], pickled["held-graph"], pickled["unfitted"].graph):
        assert_array_equal(same.vertex_ids(), graph.vertex_ids())
        assert_array_equal(same.to_scipy().toarray() > 0, graph.to_scipy().toarray() > 0)
    for flows in (pickled["flows"], pickled["held-flows"], hf.load("flows")):
        assert flows.endpoints().tolist() == SECOND_ANSWERS["endpoints"]
    assert_allclose(pickled["long"].predict(pickled["long-table"]), pickled["long"].predict(X))
    assert (
        pickled["summary"].to_dict()["held_out"] == pickled["auto"].summary().to_dict()["held_out"]
    )
    assert repr(pickled["summary"]) == SECOND_ANSWERS["pickled"]["auto"]["summary"]
    assert pickled["time"].t == SECOND_ANSWERS["time"][0]
    assert type(pickled["error"]) is hf.InputError and str(pickled["error"]) == "Bad input."
    assert isinstance(pickled["damage"], hf.InputError)


@pytest.mark.parametrize(
    "folder", sorted(RELEASED.parent.glob("[!_]*/")), ids=lambda path: path.name
)
def test_the_samples_name_no_place_on_the_machine_that_made_them(folder):
    for file in folder.rglob("*"):
        if file.is_file():
            assert not re.search(rb"/(tmp|home|root|work|Users)/", file.read_bytes()), file
