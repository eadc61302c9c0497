"""How often each feature is selected, over many halves of the samples."""

from contextlib import closing
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._graph.dictionary import to_numpy
from .._runtime.cluster.tasks import one_blas_thread
from .._runtime.errors import InputError, check_integer, warn
from .._tables.user_types import FeaturesLike, SideLike
from .base import HeatFlowModel, fitted_record
from .cv import Searching
from .fit.huber import with_delta
from .fit.path import FitOptions, Path
from .fit.selection import select, union
from .fit.training import TrainingData
from .inputs.samples import check_groups
from .nearby import with_scratch_nearby
from .record.search import Candidate
from .search.folds import Runner
from .search.splits import make_halves

_MOST_HALVES = 100_000


class _Choice(NamedTuple):
    """What every half is fitted with."""

    options: FitOptions
    candidate: Candidate
    alpha: float
    tol: float | None
    n_selected: int | None


@with_scratch_nearby
def stability(
    model: HeatFlowModel,
    X: FeaturesLike,
    y: SideLike,
    *,
    n_halves: int = 50,
    groups: SideLike = None,
    sample_weight: SideLike = None,
    offset: SideLike = None,
    random_state: int = 0,
) -> pd.DataFrame:
    """The share of half-samples that select each feature.

    Each half is fitted with the model's penalty and alpha, and selects by the model's rule. The
    halves run on the current Dask cluster if there is one, and otherwise on threads.

    Parameters
    ----------
    model : estimator
        One of this package's. If it is not fitted, a copy is first fitted to all the data, which
        settles a default alpha or runs its search. The model is left as it is.
    X, y, sample_weight, offset
        As for the model's `fit`.
    n_halves : int, default 50
        How many halves to fit. They come in pairs that share no sample, and keep the shares of
        the classes or of the events.
    groups : array-like of shape (n_samples,), optional
        Samples of one group stay in one half.
    random_state : int, default 0
        Seeds the halves.

    Returns
    -------
    pandas.DataFrame
        A row for each column of X, indexed by ``feature``. ``share`` is the share of the halves
        that select it. ``selected`` and ``community`` are those of the fit to all the data, where
        -1 is no community.
    """
    if not isinstance(model, HeatFlowModel):
        raise InputError(f"model must be a heat-flow estimator, not a {type(model).__name__}.")
    count = check_integer("n_halves", n_halves, 1, _MOST_HALVES)
    rng = np.random.default_rng(check_integer("random_state", random_state, 0))
    if not model.__sklearn_is_fitted__():
        grouped = {"groups": groups} if isinstance(model, Searching) else {}
        model = clone(model).fit(X, y, sample_weight, offset, **grouped)
    # The halves start from zero, since an earlier model has seen the rows that each leaves out.
    record, model = fitted_record(model), model._alone()
    options = model._options()
    if model.graph is None and record.flows is None and (record.t > 0 or record.added is not None):
        raise InputError(
            "A loaded model has no graph to fit the halves on. Give it back with "
            "set_params(graph=...) or, if it was estimated from X, fit the model again."
        )
    search = record.search
    tol, n_selected = (None, None) if search is None else (search.tol, search.n_selected)
    candidate = Candidate(record.t, record.penalty) if search is None else search.chosen
    choice = _Choice(options.of(candidate), candidate, record.alpha, tol, n_selected)
    with one_blas_thread():
        given = {"y": y, "sample_weight": sample_weight, "offset": offset, "groups": groups}
        data, samples = model._data(X, options.settings.seed, **given)
        if data.response.default_delta and record.huber_delta is not None:
            data = with_delta(data, record.huber_delta)
        if not data.feature_ids().whole().equals(record.ids):
            raise InputError("X must have the columns that the model was fitted to, in that order.")
        halves = make_halves(data, check_groups(samples), count, rng)
        with closing(data):
            jobs = [(rows, choice) for rows in halves]
            selections = Runner(data, data.small).map("stability", _select_in_half, jobs)
    if short := sum(not converged for _, converged in selections):
        message = f"{short} of the {count} halves did not reach tol. Raise max_iter or tol."
        warn(message, ConvergenceWarning)
    times = np.bincount(
        np.concatenate([chosen for chosen, _ in selections]), minlength=record.n_features
    )
    columns = {"share": times / count, "selected": record.support, "community": record.labels}
    return pd.DataFrame(columns, pd.Index(to_numpy(record.ids), name="feature"))


def _select_in_half(
    data: TrainingData, rows: np.ndarray, choice: _Choice
) -> tuple[np.ndarray, bool]:
    """The columns that one half selects, and whether its fit converged."""
    candidate = choice.candidate
    half = data.on_rows(rows).with_graph([candidate.t])
    paths = [
        Path(problem, choice.options)
        for problem in half.problems(candidate.t, candidate.penalty, candidate.scale_power)
    ]
    fits = [path.fit(choice.alpha, tol=choice.tol) for path in paths]
    support = union(select(fits, half.factor, choice.n_selected))
    if half.design is not data.design:  # it has a graph and executors of its own
        half.close()
    return half.design.ordering.order.take(support), all(fit.converged for fit in fits)
