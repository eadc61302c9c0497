"""The plots of searches, held-out predictions, stability and images."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import confusion_matrix, roc_auc_score
from sklearn.model_selection import KFold, cross_val_predict

import hf_distributed as hf
from hf_distributed import plots
from hf_distributed._model.base import fitted_record


@pytest.mark.parametrize("kind", ["several", "two", "multinomial", "cox"])
def test_every_kind_of_loaded_model_has_a_whole_report(problem, kind, tmp_path, new_axes):
    problem.fitted(kind)[0].save(tmp_path / "model")
    model = hf.load(tmp_path / "model")
    page = Path(model.report(tmp_path / "page.html")).read_text("utf-8")
    assert page.count("<img") == 6 + hasattr(model, "classes_")
    plots.image(model, (4, 5), ax=new_axes()).figure.savefig(io.BytesIO())


def test_an_automatic_search_has_a_row_for_each_penalty(problem, new_axes):
    model = hf.HeatFlowRegressorCV(problem.graph, search="auto", cv=2).fit(problem.X, problem.y)
    assert np.isnan(model.cv_loss_).any() and len(set(model.ts_)) < len(model.ts_)
    table = model.cv_results_
    paths = table.groupby(["t", "l1_ratio", "smoothness"])["mean_loss"]

    ax = plots.cross_validation(model, ax=new_axes())
    bands = [mesh.get_array()[0].tolist() for mesh in ax.collections]
    assert sorted(bands) == sorted(paths.agg(list))
    assert len({label.get_text() for label in ax.get_yticklabels()}) == len(bands)
    assert ax.get_xlim()[0] > table["alpha"].max() and 0 < ax.get_xlim()[1] < table["alpha"].min()
    alpha, row = ax.lines[0].get_xydata()[0]
    assert alpha == model.alpha_ and min(bands[int(row)]) == table["mean_loss"].min()

    ax = plots.penalties(model, ax=new_axes())
    points = np.vstack([bars.lines[0].get_xydata() for bars in ax.containers])
    np.testing.assert_allclose(points[np.argsort(-points[:, 1]), 0], np.sort(paths.min()))
    assert len(ax.containers[1].lines[0].get_xdata()) == (model.ts_ == 0).sum()
    assert ax.lines[-1].get_xydata().tolist() == [[table["mean_loss"].min(), len(bands) - 1]]


def test_the_fit_the_roc_and_the_confusion_are_of_held_out_predictions(problem, new_axes):
    def predicted(estimator, method):
        plain = estimator(problem.graph, **model.best_params_)
        return cross_val_predict(plain, problem.X, y, cv=KFold(3), method=method)

    model, y = problem.fitted("regression")
    points = plots.held_out(model, ax=new_axes()).collections[0].get_offsets()
    expected = np.c_[y, predicted(hf.HeatFlowRegressor, "predict")]
    np.testing.assert_allclose(sorted(points.tolist()), sorted(expected.tolist()), atol=0.05)

    model, y = problem.fitted("ovr")
    chances = predicted(hf.HeatFlowClassifier, "predict_proba")
    false, true = plots.held_out(model, target="c", ax=new_axes()).lines[0].get_data()
    area = roc_auc_score(y == "c", chances[:, 2])
    assert np.trapezoid(true, false) == pytest.approx(area, abs=5e-3)
    counts = [
        int(text.get_text()) for text in plots.held_out(model, "confusion", ax=new_axes()).texts
    ]
    expected = confusion_matrix(y, model.classes_[chances.argmax(axis=1)])
    np.testing.assert_allclose(counts, expected.ravel(), atol=1)


def test_survival_curves_are_scipys_kaplan_meier_estimates(problem, new_axes):
    model, y = problem.fitted("cox")
    thirds = pd.qcut(fitted_record(model).search.held_out.scores[:, 0], 3, labels=False)
    lines = plots.held_out(model, ax=new_axes()).lines
    for line, (_, own) in zip(lines, y.groupby(thirds), strict=True):
        curve = stats.ecdf(stats.CensoredData.right_censored(own["time"], ~own["event"])).sf
        np.testing.assert_allclose(line.get_ydata(), curve.evaluate(line.get_xdata()), atol=1e-12)


def test_stability_has_a_bar_for_each_community_and_one_for_the_rest(problem, new_axes):
    model, _ = problem.fitted("regression")
    shares = pd.DataFrame({"share": np.linspace(0, 1, 20)}, problem.X.columns)
    ax = plots.stability(model, shares, ax=new_axes())
    groups = [*model.communities(cohesive=True)["features"], problem.X.columns[~model.support_]]
    expected = [shares["share"][members].mean() for members in groups]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx(expected)


def test_an_image_puts_each_coefficient_in_its_cell(problem, new_axes):
    mask = np.arange(24).reshape(4, 6) % 6 > 0
    X = (
        problem.X.set_axis(range(20), axis=1)
        .iloc[:, ::-1]
        .rename(columns=str)
        .assign(age=problem.y)
    )
    model = hf.HeatFlowRegressor(hf.grid_graph(mask), unpenalized="age", alpha=0.01)
    model.fit(X, X["7"] - X["13"])
    cells = plots.image(model, mask, ax=new_axes()).images[0].get_array()
    np.testing.assert_array_equal(cells.mask, ~mask)
    assert (cells.argmax(), cells.argmin()) == tuple(np.flatnonzero(mask)[[7, 13]])


def test_a_volume_is_drawn_in_slices_and_a_chain_as_a_line(problem, new_axes):
    model, _ = problem.fitted("multinomial")
    ax = plots.image(model, (2, 5, 2), target="_b", ax=new_axes())
    sheet, volume = ax.images[0].get_array(), model.coef_[1].reshape(2, 5, 2)
    assert [text.get_text() for text in ax.texts] == ["0", "1"]
    for k, text in enumerate(ax.texts):
        left, top = np.ceil(text.get_position()).astype(int)
        np.testing.assert_array_equal(sheet[top : top + 2, left : left + 5], volume[:, :, k])
    line = plots.image(model, (20,), ax=new_axes()).lines[-1]
    np.testing.assert_allclose(line.get_ydata(), np.linalg.norm(model.coef_, axis=0))


def test_wrong_arguments_are_named(problem):
    model, several = problem.fitted("regression")[0], problem.fitted("several")[0]
    plain = hf.HeatFlowRegressor(t=0).fit(problem.X, problem.y)
    old = hf.load(Path(__file__).parents[2] / "stored/v1/classifier")
    for call, message in [
        (lambda: plots.held_out(plain), "RegressorCV"),
        (lambda: plots.penalties(plain), "RegressorCV"),
        (lambda: plots.held_out(old), "Fit it again"),
        (lambda: plots.held_out(model, "roc"), "one of 'fit'"),
        (lambda: plots.held_out(several, target="w"), "'u', 'v'"),
        (lambda: plots.stability(plain), r"hf\.stability"),
        (lambda: plots.image(model, (3, 3)), "9 cells"),
        (lambda: plots.image(model, (4, 5), target=0), "Leave target out"),
    ]:
        with pytest.raises(hf.InputError, match=message):
            call()
