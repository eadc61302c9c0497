"""What the first release offered and stored keeps working.

Everything in ``stored/released`` was made by that release. Never write it again.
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
from hf_distributed._model.search import paper as paper_search
from hf_distributed._solve.minimiser import Minimiser

RELEASED = Path(__file__).parent / "stored" / "released"
SURFACE = json.loads((RELEASED / "surface.json").read_text())
ANSWERS = json.loads((RELEASED / "answers.json").read_text())
TABLE = pd.read_csv(RELEASED / "data.csv")
X, Y = TABLE.drop(columns="y"), TABLE["y"]


def _positional(arguments):
    """The names alone, in order."""
    return [argument.partition("=")[0] for argument in arguments if not argument.startswith("*")]


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("part", SURFACE)
def test_the_released_surface_is_kept(part):
    today = PARTS[part]()
    for name, released in SURFACE[part].items():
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


@pytest.mark.parametrize(
    "folder", sorted(RELEASED.parent.glob("[!_]*/")), ids=lambda path: path.name
)
def test_the_samples_name_no_place_on_the_machine_that_made_them(folder):
    for file in folder.rglob("*"):
        if file.is_file():
            assert not re.search(rb"/(tmp|home|root|work|Users)/", file.read_bytes()), file
