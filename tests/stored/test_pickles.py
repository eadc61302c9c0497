"""Old pickles find the classes that they name, and new ones name only public paths."""

import copy
import gc
import pickle
import pickletools
import subprocess
import sys
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import hf_distributed as hf
from hf_distributed._flow.plan import make_walk
from hf_distributed._model.base import fitted_record
from hf_distributed._model.fit.design import simulate_for
from hf_distributed._model.inputs.sharded import Sharded
from hf_distributed._old_paths import MOVED

SECOND = Path(__file__).parent / "released-2"
# What a released pickle can name in the modules that have not moved. If a name leaves a module
# that stays, that module must still import it. If the module goes, it joins `MOVED`.
UNMOVED = {
    "_estimate.estimate": ["estimate_graph"],
    "_flow.flows": ["Flows"],
    "_flow.shards": ["Shard"],
    "_flow.simulate": ["simulate"],
    "_flow.spectrum": ["TimeSuggestion", "suggest_time"],
    "_graph.custom": ["Oracle"],
    "_graph.graph": ["Graph"],
    "_graph.ingest": ["ingest"],
    "_graph.lattices": ["chain_graph", "grid_graph"],
    "_graph.partitions": ["StoredOracle"],
    "_graph.vertex_table": ["VertexTable"],
    "_model.cv": ["HeatFlowRegressorCV", "HeatFlowClassifierCV", "HeatFlowSurvivalCV"],
    "_model.estimators": ["HeatFlowRegressor", "HeatFlowClassifier", "HeatFlowSurvival"],
    "_model.load": ["load"],
    "_model.stability": ["stability"],
    "_runtime.errors": ["InputError", "DamagedError"],
}


@pytest.mark.parametrize("module", MOVED | UNMOVED)
def test_every_old_path_resolves(module):
    for name in (MOVED | UNMOVED)[module]:
        value = pickle.loads(f"chf_distributed.{module}\n{name}\n.".encode())
        home = MOVED[module][name] if module in MOVED else module
        assert value is getattr(import_module(f"hf_distributed.{home}"), name)


def test_an_old_path_resolves_in_a_process_that_has_imported_nothing():
    code = r"import pickle; print(pickle.loads(b'chf_distributed._runtime.folder\nFolder\n.'))"
    assert b"store.folder.Folder" in subprocess.check_output([sys.executable, "-c", code])


def test_no_other_missing_module_resolves():
    with pytest.raises(ModuleNotFoundError):
        import_module("hf_distributed._model.nothing")


@pytest.fixture
def objects(monkeypatch):
    """Every kind of estimator, graph and flows."""
    monkeypatch.chdir(SECOND)
    everything = pickle.loads(Path("objects.pickle").read_bytes())
    kept = {k: v for k, v in everything.items() if isinstance(v, hf.Graph | hf.Flows)}
    return kept | {name: value for name, value in everything.items() if hasattr(value, "fit")}


def test_a_new_pickle_names_only_public_paths(objects):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 5))
    fresh = hf.HeatFlowRegressorCV(cv=2, alphas=2, ts=[1]).fit(X, X[:, 0])
    # Under protocol 3, one instruction holds both the module and the name.
    instructions = pickletools.genops(pickle.dumps([objects, fresh], protocol=3))
    names = {tuple(text.split()) for code, text, _ in instructions if code.name == "GLOBAL"}
    ours = {(module, name) for module, name in names if module.startswith("hf_distributed")}
    public = [name for name in hf.__all__ if name.startswith(("HeatFlow", "Graph", "Flows"))]
    assert ours == {("hf_distributed", name) for name in public}
    libraries = {module.partition(".")[0] for module, _ in names - ours}
    assert libraries <= {"builtins", "numpy", "pandas", "pyarrow"}


def _assert_same(left, right):
    assert type(left) is type(right)
    if isinstance(left, Sharded):
        assert_array_equal(left.whole(), right.whole(), strict=True)
    elif is_dataclass(left):
        for field in fields(left):
            _assert_same(getattr(left, field.name), getattr(right, field.name))
    elif isinstance(left, list):
        for pair in zip(left, right, strict=True):
            _assert_same(*pair)
    elif isinstance(left, hf.Graph | hf.Flows):
        assert repr(left) == repr(right)
    else:
        np.testing.assert_equal(left, right)


def test_every_field_of_a_record_survives_a_pickle_and_a_copy(objects):
    models = [model for model in objects.values() if hasattr(model, "alpha_")]
    assert len(models) == 11
    for model in models:
        for same in (pickle.loads(pickle.dumps(model)), copy.copy(model), copy.deepcopy(model)):
            assert vars(same).keys() == vars(model).keys()
            _assert_same(fitted_record(same), fitted_record(model))


def test_the_pickle_of_a_stored_graph_does_not_grow_with_its_edges(tmp_path):
    def size(count):
        edges = pd.DataFrame({"source": range(count), "target": range(1, count + 1)})
        graph = hf.ingest(edges, tmp_path / f"graph-{count}")
        return len(pickle.dumps(hf.simulate(graph, tmp_path / f"flows-{count}", t=1.0, n_walks=2)))

    assert size(5000) < size(5) + 100 < 3000


@pytest.mark.parametrize("copier", [copy.copy, copy.deepcopy])
def test_a_copy_of_flows_keeps_their_scratch_folder(copier, tmp_path):
    walk = make_walk(1.0, 2, "random-walk", 0, 1.0)
    with dask.config.set(heatflow={"scratch": str(tmp_path)}):
        flows = copier(simulate_for(hf.load(SECOND / "graph"), walk, None, False))
    gc.collect()
    assert flows.endpoints().shape == (12, 2)
    pickle.loads(pickle.dumps(flows))  # a worker's handle goes, and must not take the folder along
    gc.collect()
    assert flows.endpoints().shape == (12, 2)
    del flows
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_a_long_table_and_an_error_pickle_under_their_public_names():
    for value in (hf.LongTable("cells.csv", value="count"), hf.InputError("Bad.")):
        data = pickle.dumps(value)
        assert b"hf_distributed._" not in data
        copy = pickle.loads(data)
        assert (type(copy), vars(copy)) == (type(value), vars(value))
