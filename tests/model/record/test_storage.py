"""Saved models, and checkpoints of unfinished ones."""

import copy
import json
import shutil
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold
from solve.reference import adjacency, sample

import hf_distributed as hf
from hf_distributed._model.fit.checkpoints import Checkpoints
from hf_distributed._model.search import paper as paper_search
from hf_distributed._runtime.stage.output import Site
from hf_distributed._runtime.store.folder import LocalFolder, open_folder
from hf_distributed._runtime.store.manifest import read_manifest
from hf_distributed._runtime.store.parquet import to_parquet

FITTED = [
    "coef_",
    "intercept_",
    "support_",
    "alpha_",
    "t_",
    "dual_gap_",
    "n_iter_",
    "n_features_in_",
]
OPTIONAL = ["classes_", "feature_names_in_", "ts_", "alphas_", "cv_loss_"]
SEARCH = {"alphas": np.array([0.1, 0.02]), "cv": KFold(2)}


def assert_same(loaded, model, X):
    assert type(loaded) is type(model) and loaded._fitted.facts() == model._fitted.facts()
    for name in FITTED + OPTIONAL:
        assert_array_equal(getattr(loaded, name, "absent"), getattr(model, name, "absent"), name)
    assert repr(loaded.predict(X).tolist()) == repr(model.predict(X).tolist())
    pd.testing.assert_frame_equal(loaded.communities(), model.communities())


@pytest.mark.parametrize(
    "model",
    [
        hf.HeatFlowRegressor(unpenalized=[3], threshold=True),
        hf.HeatFlowRegressor(loss="poisson", solver="cd", learning_rate=lambda k: 0.05, tol=0.1),
        hf.HeatFlowRegressor(adjacency(), loss="huber", alpha=np.float32(99)),
        hf.HeatFlowRegressorCV(ts=range(2), **SEARCH),
        hf.HeatFlowClassifierCV(ts=[1], class_weight={np.int64(1): 2}, **SEARCH),
    ],
    ids=range(5),
)
@pytest.mark.parametrize("columns", [None, range(18), [str(k) for k in range(18)]])
def test_every_kind_of_model_comes_back(model, columns, tmp_path):
    X, y = sample()
    X, y = X if columns is None else pd.DataFrame(X, columns=columns), np.digitize(y, [1, 2])
    model = clone(model).fit(X, y)
    model.save(tmp_path / "model")
    loaded = hf.load(tmp_path / "model")
    assert_same(loaded, model, X)
    for name in ("loss", "class_weight", "unpenalized", "tol"):
        assert getattr(loaded, name, None) == getattr(model, name, None)
    assert loaded.flows_ is None


@pytest.mark.parametrize(
    "labels",
    [
        [False, True],
        [-1, 1],
        [1.0, 2.0],
        ["007", "7"],
        np.array(["=1+1", "Zürich", ""], object),
        [2**53, 2**53 + 1, 5],
        np.array([1, 2, 3], np.uint8),
    ],
    ids=str,
)
def test_labels_keep_their_type(labels, tmp_path):
    X = sample()[0]
    model = hf.HeatFlowClassifier(t=0).fit(X, np.resize(labels, 60))
    model.save(tmp_path)
    assert_same(hf.load(tmp_path), model, X)
    assert_array_equal(hf.load(tmp_path).predict_proba(X), model.predict_proba(X))


def test_a_model_is_plain_parquet_and_needs_no_graph(network, data, tmp_path):
    X, y = data
    model = hf.HeatFlowRegressor(hf.ingest(network, tmp_path / "graph")).fit(X, y)
    model.save(f"memory://{tmp_path.name}")
    model.save(tmp_path / "model")
    shutil.rmtree(tmp_path / "graph")
    moved = (tmp_path / "model").rename(tmp_path / "moved")
    for place in (moved, f"memory://{tmp_path.name}"):
        assert_same(hf.load(place), model, X.iloc[:, ::-1])
    table = pd.read_parquet(moved / "coefficients.parquet")
    assert table["feature"].tolist() == X.columns.tolist()
    assert_array_equal(table["coef"], model.coef_)
    assert_array_equal(table["selected"], model.support_)


@pytest.fixture
def saved(flows, data, tmp_path):
    model = hf.HeatFlowRegressor(flows).fit(*data)
    model.save(tmp_path / "model")
    return model, tmp_path / "model"


def test_what_saving_refuses(saved, data, tmp_path):
    model, path = saved
    hf.load(path).save(path)  # the same model, so there is nothing to refuse
    with pytest.raises(NotFittedError):
        clone(model).save(tmp_path / "other")
    with pytest.raises(hf.InputError, match="overwrite=True"):
        clone(model).fit(data[0], -data[1]).save(path)
    with pytest.raises(hf.InputError, match="never overwritten"):
        model.save(tmp_path, overwrite=True)
    with pytest.raises(hf.InputError, match="holds a model"):
        hf.HeatFlowRegressor(path).fit(*data)


def test_some_model_is_readable_at_every_step_of_an_overwrite(saved, data, tmp_path, monkeypatch):
    old, path = saved
    new, snapshots = clone(old).fit(data[0], -data[1]), []

    def watch(change):
        def watched(*arguments):
            change(*arguments)
            snapshots.append(shutil.copytree(path, tmp_path / f"step-{len(snapshots)}"))

        return watched

    with monkeypatch.context() as patch:
        for name in ("write", "remove"):
            patch.setattr(LocalFolder, name, watch(getattr(LocalFolder, name)))
        new.save(path, overwrite=True)
    is_new = [np.array_equal(hf.load(step).coef_, new.coef_) for step in snapshots]
    assert is_new == sorted(is_new) and not is_new[0] and is_new[-1]
    for step, switched in zip(snapshots, is_new, strict=True):
        assert_same(hf.load(step), new if switched else old, data[0])
        new.save(step, overwrite=True)  # as after a crash there
        assert_array_equal(pd.read_parquet(step / "coefficients.parquet")["coef"], new.coef_)
        assert_same(hf.load(step), new, data[0])


@pytest.mark.parametrize("name", ["coefficients.parquet", "data-*/links.parquet", "manifest.json"])
@pytest.mark.parametrize("harm", ["cut", "flip", "remove"])
def test_a_damaged_file_is_refused_and_saving_again_repairs_it(saved, data, name, harm):
    model, path = saved
    (file,) = path.glob(name)
    content = bytearray(file.read_bytes())
    content[content.index(b"hf-dist") if name == "manifest.json" else 20] ^= harm == "flip"
    file.write_bytes(content[:-9] if harm == "cut" else content)
    if harm == "remove":
        file.unlink()
    with pytest.raises(hf.InputError, match=file.name):
        hf.load(path)
    if (name, harm) != ("manifest.json", "flip"):  # which no longer looks like ours
        model.save(path)
        assert_same(hf.load(path), model, data[0])


def _places(value, way=()):
    yield way
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 1)):
            yield from _places(value[key], (*way, key))


_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def signed(tmp_path_factory):
    X, y = sample()
    path = tmp_path_factory.mktemp("signed")
    hf.HeatFlowClassifierCV(ts=[1], **SEARCH).fit(X, np.digitize(y, [1, 2])).save(path)
    return open_folder(path), read_manifest(open_folder(path)), X


@settings(max_examples=150)
@given(st.data(), _JSON, st.booleans())
def test_a_manifest_signed_anew_is_refused_or_gives_a_working_model(signed, choice, value, drop):
    folder, manifest, X = signed
    content = inner = copy.deepcopy({"info": manifest.info, "parts": manifest.parts})
    *way, last = choice.draw(st.sampled_from([way for way in _places(content) if way]))
    for key in way:
        inner = inner[key]
    inner[last] = value
    if drop and way:
        del inner[last]
    replace(manifest, **content).write(folder)
    try:
        model = hf.load(folder.url)
    except hf.InputError:
        return
    assert model.predict(X).shape == (60,)
    assert model.predict_proba(X).shape == (60, len(model.classes_))
    assert (
        model.communities()["size"].sum()
        == json.loads(json.dumps(model._fitted.facts()))["n_selected"]
    )


@pytest.mark.parametrize(
    "role, table",
    [
        ("links", {"source": [0], "target": [99]}),
        ("links", {"source": ["a"], "target": [None]}),
        ("coefficients", {"feature": range(18), "coef": [np.nan] * 18, "selected": [True] * 18}),
        ("coefficients", {"feature": [0.5] * 18, "coef": [1.0] * 18, "selected": [True] * 18}),
        ("coefficients", {"feature": [1], "coef": [1.0], "selected": [True]}),
        ("coefficients", {"other": [1]}),
        ("coefficients", b"PAR1" + bytes(20) + b"\x08\0\0\0PAR1"),
    ],
)
def test_other_tables_signed_anew_are_refused(saved, role, table):
    folder = open_folder(saved[1])
    manifest = read_manifest(folder)
    content = table if isinstance(table, bytes) else to_parquet(pa.table(table))
    manifest.parts[0]["files"][role] = folder.put("other.parquet", content)
    manifest.write(folder)
    with pytest.raises(hf.InputError, match="does not describe a model"):
        hf.load(saved[1])


def test_an_interrupted_fit_resumes_from_its_checkpoint(flows, data, tmp_path, monkeypatch):
    model = hf.HeatFlowRegressor(flows, alpha=0.05, solver="sd", tol=1e-7)
    whole, save, saves = clone(model).fit(*data), Checkpoints.save, []

    def save_then_stop(*arguments):
        saves.append(save(*arguments))
        if len(saves) == len(whole._fitted.certificate.history) - 3:
            raise KeyboardInterrupt

    model._site = Site(open_folder(tmp_path), "data")
    monkeypatch.setattr(Checkpoints, "save", save_then_stop)
    with dask.config.set({"heatflow.checkpoint-seconds": 0}), pytest.raises(KeyboardInterrupt):
        model.fit(*data)
    assert model.fit(*data).n_iter_ < whole.n_iter_
    assert_allclose(model.coef_, whole.coef_, atol=1e-4)
    (file,) = (path for path in tmp_path.rglob("*") if path.is_file())
    file.write_bytes(file.read_bytes()[:-20])
    assert_array_equal(model.fit(*data).coef_, whole.coef_)


def test_finished_folds_are_not_fitted_again(flows, data, tmp_path, monkeypatch):
    model = hf.HeatFlowRegressorCV(flows, **SEARCH)
    model._site = Site(open_folder(tmp_path), "data")
    losses = model.fit(*data).cv_loss_
    monkeypatch.setattr(paper_search, "FoldPath", None)
    assert_array_equal(model.fit(*data).cv_loss_, losses)
