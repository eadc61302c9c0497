"""In memory, streamed through the driver or on the workers, a fit reaches the same optimum."""

from contextlib import contextmanager

import dask
import dask.array as da
import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from solve.reference import Objective, sample, walk_kernel

import hf_distributed as hf
from hf_distributed._model.fit import training

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "ignore:.*not in the graph"
)
PATHS = ("memory", "streamed", "workers")
TOL = 1e-4


@pytest.fixture
def path(request, monkeypatch):
    """A context in which fits take one of the paths, and are seen to."""
    used, place = set(), training.place

    def watched(*arguments):
        found = place(*arguments)
        scratch = getattr(found.executor, "scratch", "held")
        used.add({"held": "memory", None: "streamed"}.get(scratch, "workers"))
        return found

    @contextmanager
    def context():
        monkeypatch.setattr(training, "place", watched)
        with dask.config.set(
            {"heatflow.driver-memory": 2**30 if request.param == "memory" else 64}
        ):
            if request.param == "workers":
                with Client(request.getfixturevalue("cluster")):
                    yield
            else:
                yield
        assert used == {request.param}

    return context


def on_each_path(names, cases, on_workers):
    """Every case in memory and streamed. A fit on workers is slow, so only some run there."""
    rows = [
        pytest.param(path, *(case if "," in names else [case]), id=f"{path}-{case}")
        for path in PATHS
        for k, case in enumerate(cases)
        if path != "workers" or k in on_workers
    ]
    return pytest.mark.parametrize(f"path, {names}", rows, indirect=["path"])


def by_name(model, columns):
    return pd.Series(model.coef_.ravel(), model.feature_names_in_)[columns].to_numpy()


@on_each_path("form", ["scipy", "array", "frame", "long"], [0, 1])
@pytest.mark.filterwarnings("ignore:The columns of X have no names")
def test_every_form_of_x(path, form, flows, data, melt, request):
    tol = 1e-3 if "workers" in request.node.name else TOL  # a round on the workers is slow
    X, y = data[0][flows.vertex_ids()], data[1]
    given = {
        "scipy": lambda: sp.csr_array(X),
        "array": lambda: da.from_array(X.to_numpy(), (25, 7)),
        "frame": lambda: dd.from_pandas(X, 3),
        "long": lambda: melt(X),
    }[form]()
    with path():
        model = hf.HeatFlowRegressor(flows, alpha=0.05, tol=tol).fit(given, y)
        assert_allclose(model.predict(given), X @ model.coef_ + model.intercept_)
    objective = Objective("squared", X.to_numpy(), y, walk_kernel(flows))
    assert objective.of(model) - objective.minimum(0.05) <= model.dual_gap_ <= tol * y.var() / 2


@on_each_path("unit", [1e-9, 1e9], [])
def test_the_gap_is_true_in_any_units(path, unit, flows, data):
    X, y = data[0][flows.vertex_ids()], data[1]
    with path():
        model = hf.HeatFlowRegressor(flows, alpha=0.05 * unit, tol=TOL).fit(X, y * unit)
    model.coef_, model.intercept_ = model.coef_ / unit, model.intercept_ / unit
    model.alpha_, gap = 0.05, model.dual_gap_ / unit**2
    objective = Objective("squared", X.to_numpy(), y, walk_kernel(flows))
    assert objective.of(model) - objective.minimum(0.05) <= gap <= TOL * y.var() / 2


class Lookup:
    def __init__(self, network):
        self.network = network

    def edges_from(self, ids):
        return [(id, other) for id in ids for other in self.network[id]]


@pytest.fixture(scope="module")
def few_features(tmp_path_factory, genes):
    """Flows on a graph of which the features are a small part, and the rows of P for them."""
    folder = tmp_path_factory.mktemp("large")
    network = nx.relabel_nodes(nx.circulant_graph(3000, [1, 2]), "g{}".format)
    graph, options = hf.ingest(network, folder / "graph"), {"n_walks": 8, "n_shards": 3}
    everyone = hf.simulate(graph, folder / "all", **options)
    forms = {
        "graph": graph,
        "flows": everyone,
        "sources": hf.simulate(graph, folder / "some", sources=[*genes, "g100"], **options),
        "oracle": hf.simulate(Lookup(network), folder / "oracle", sources=genes, **options),
    }
    return forms, walk_kernel(everyone, np.searchsorted(graph.vertex_ids(), genes))


@on_each_path("form", ["graph", "flows", "sources", "oracle"], [2])
def test_few_features_with_strangers_covariates_weights_and_offsets(
    path, form, few_features, genes
):
    (forms, P), strangers = few_features, [] if form == "oracle" else ["new", "other"]
    columns = [*genes, *strangers, "age"]
    X, y = sample("logistic", p=len(columns))
    weights, offset = np.arange(60) % 3, np.sin(np.arange(60))
    frame = dd.from_pandas(
        pd.DataFrame(X, columns=columns).sample(frac=1, axis=1, random_state=0), 2
    )
    model = hf.HeatFlowClassifier(forms[form], alpha=0.02, n_walks=8, unpenalized="age", tol=1e-3)
    with path():
        model.fit(frame, y, weights, offset)
    P = sp.block_diag([P, np.eye(len(strangers))]).toarray()
    objective = Objective("logistic", X, y, P, weights, offset)
    value = objective.at(0.02, by_name(model, columns), model.intercept_)
    assert value - objective.minimum(0.02) <= model.dual_gap_ < 1e-3


@on_each_path(
    "options",
    [{"n_reweights": 1, "threshold": True}, {"refit": True}, {"t": 0}, {"alpha": 0}],
    [0, 3],
)
def test_what_follows_the_convex_fit(path, options, flows, genes, melt):
    X, y = sample(p=19)
    X = pd.DataFrame(X, columns=[*genes, "age"])
    model = hf.HeatFlowRegressor(flows, alpha=0.05, unpenalized=["age"]).set_params(**options)
    expected = clone(model).set_params(tol=1e-9).fit(X[sorted(X)], y)
    with path():
        model.fit(melt(X), y)
    assert_allclose(model.coef_, expected.coef_, atol=5e-3)
    assert_array_equal(model.support_, expected.support_)
    assert model.communities()["size"].tolist() == expected.communities()["size"].tolist()


@on_each_path("estimated, ts", [(False, [2]), (True, [0, 2])], [0])
def test_cross_validation(path, estimated, ts, flows, data):
    X, y = data
    model = hf.HeatFlowRegressorCV(None if estimated else flows, alphas=[0.3], ts=ts, cv=2)
    expected = clone(model).set_params(tol=1e-8).fit(X, y)
    with path():
        model.set_params(tol=1e-3).fit(dd.from_pandas(X, 2), y)
    assert_allclose(model.cv_loss_, expected.cv_loss_, rtol=0.02)
    assert_allclose(model.coef_, expected.coef_, atol=0.02)


def test_alpha_max_is_the_same_when_streamed(flows, data, request):
    model = hf.HeatFlowRegressor(flows)
    expected = model.alpha_max(*data)
    request.getfixturevalue("little_memory")
    assert model.alpha_max(*data) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("form", ["frame", "long"])
@pytest.mark.parametrize(
    "options", [{"n_walks": 8}, {"n_walks": None}, {"t": 0}, {"solver": "cd"}], ids=str
)
def test_sizes_of_shards_blocks_and_batches_do_not_matter(
    options, form, network, genes, melt, monkeypatch, request
):
    X, y = sample(p=21)
    X = pd.DataFrame(X, columns=["new", *genes[1:], "other", "third", "age"]).sort_index(axis=1)
    model = hf.HeatFlowRegressor(network, alpha=0.05, unpenalized="age", tol=1e-7, **options)
    expected = clone(model).fit(X, y)
    for name, size in {
        "_flow.shards.SHARD_ENDPOINTS": 60,
        "_model.fit.design._BLOCK_ENTRIES": 100,
        "_model.fit.design._ALONE_WIDTH": 2,
        "_model.inputs.features._BATCH_ENTRIES": 300,
        "_model.inputs.long_table._RANGE_ENTRIES": 100,
        "_model.record.communities._BATCH": 2,
        "_model.inputs.ordering._CELL_BITS": 2,
    }.items():
        monkeypatch.setattr(f"hf_distributed.{name}", size)
    request.getfixturevalue("little_memory")
    model.set_params(tol=1e-5).fit(melt(X) if form == "long" else dd.from_pandas(X, 2), y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-3)
    assert_array_equal(model._fitted.labels, expected._fitted.labels)
