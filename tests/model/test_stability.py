"""How often half-samples select each feature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from solve.reference import wide_estimator, wide_sample

import hf_distributed as hf
from hf_distributed._model import stability

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore:The columns of X have no names"
)


@pytest.fixture
def halves(monkeypatch):
    """Gets the rows of each half that is made."""
    found, make = [], stability.make_halves

    def watched(*arguments):
        found[:] = make(*arguments)
        return found

    monkeypatch.setattr(stability, "make_halves", watched)
    return found


@pytest.mark.parametrize("loss", ["squared", "multinomial", "several-squared", "cox"])
def test_shares_are_those_of_fitting_each_half(loss, flows, genes, halves):
    X, y = wide_sample(loss)
    X, weights = pd.DataFrame(X, columns=genes), 1 + np.arange(60) % 3
    options = {"alpha": 0.05, "balance": True, "penalty_factor": {"g1": 0, "g2": np.inf, "g3": 2}}
    model = wide_estimator(loss, flows, tol=1e-7, **options)
    table = hf.stability(model, X, y, n_halves=4, sample_weight=weights)
    assert not hasattr(model, "coef_")
    fits = [clone(model).fit(X.take(r), y.take(r, axis=0), weights[r]) for r in halves]
    assert table.index.tolist() == genes
    assert_allclose(table["share"], np.mean([fit.support_ for fit in fits], axis=0))
    assert_array_equal(table["selected"], model.fit(X, y, weights).support_)
    assert_array_equal(table["community"] >= 0, model.support_)


def test_each_half_estimates_its_own_graph(data, halves):
    (X, y), model = data, hf.HeatFlowRegressor(alpha=0.1, t=1.0, tol=1e-7)
    table = hf.stability(model, X, y, n_halves=4)
    expected = [clone(model).fit(X.take(rows), y[rows]).support_ for rows in halves]
    assert_allclose(table["share"], np.mean(expected, axis=0))


def test_a_search_is_run_once_and_selects_by_its_own_rule(flows, data):
    model = hf.HeatFlowRegressorCV(flows, alphas=[0.1, 0.01], cv=3, selection="held-out")
    table = hf.stability(model, *data, n_halves=6, groups=np.arange(60) // 2)
    assert table["share"].sum() == pytest.approx(table["selected"].sum())
    assert table["share"][:5].mean() > 0.7 > 0.2 > table["share"][5:].mean()


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("loss", ["multinomial", "cox"])
def test_every_half_has_its_share_of_what_is_rare(loss, count, flows, halves):
    (X, y), rare = wide_sample(loss), np.arange(60) < count
    y = y.assign(event=rare) if loss == "cox" else np.where(rare, 3, y)
    table = hf.stability(wide_estimator(loss, flows, alpha=0.05), X, y, n_halves=4)
    assert table["share"].between(0, 1).all()
    assert {rare[rows].sum() for rows in halves} <= {max(count // 2, 1), (count + 1) // 2}
    assert all(abs(len(rows) - 30) <= 1 for rows in halves)


def test_groups_stay_whole_and_the_seed_decides_the_halves(flows, halves):
    (X, y), groups = wide_sample("logistic"), np.arange(60) % 12
    model, seen, tables = hf.HeatFlowClassifier(flows).fit(X, y), [], []
    for seed in (1, 1, 2):
        tables.append(hf.stability(model, X, y, n_halves=6, groups=groups, random_state=seed))
        seen.append([tuple(rows) for rows in halves])
        assert all(set(np.bincount(groups[rows])) <= {0, 5} for rows in halves)
        assert sorted([*halves[0], *halves[1]]) == list(range(60))
    assert seen[0] == seen[1] != seen[2] and len(set(seen[0])) == 6
    assert_frame_equal(tables[0], tables[1])


def test_on_a_cluster(flows, data, request):
    model = hf.HeatFlowRegressor(flows).fit(*data)
    expected = hf.stability(model, *data, n_halves=4)
    client = request.getfixturevalue("client")

    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = executed()
    assert_frame_equal(hf.stability(model, *data, n_halves=4), expected)
    assert executed() >= before + 4


def test_a_loaded_model_needs_its_graph_back(flows, data, tmp_path):
    model = hf.HeatFlowRegressor(flows).fit(*data)
    model.save(tmp_path)
    with pytest.raises(hf.InputError, match=r"set_params\(graph="):
        hf.stability(hf.load(tmp_path), *data)
    found = hf.stability(hf.load(tmp_path).set_params(graph=flows), *data, n_halves=4)
    assert_frame_equal(found, hf.stability(model, *data, n_halves=4))


def test_bad_arguments_are_refused(flows, data):
    (X, y), model = data, hf.HeatFlowRegressor(flows).fit(*data)
    for message, call in {
        "heat-flow estimator": lambda: hf.stability("lasso", X, y),
        "n_halves": lambda: hf.stability(model, X, y, n_halves=0),
        "columns that the model": lambda: hf.stability(model, X.iloc[:, 1:], y),
        "two or more groups": lambda: hf.stability(model, X, y, groups=np.zeros(60)),
    }.items():
        with pytest.raises(hf.InputError, match=message):
            call()
