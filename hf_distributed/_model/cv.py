"""The estimators that choose their penalty by cross-validation."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .._runtime.cluster.tasks import one_blas_thread
from .._runtime.errors import InputError, check_choice, check_number, warn
from .._solve.objective.penalty import Penalty
from .._tables.user_types import FeaturesLike, SideLike
from .base import HeatFlowModel, fitted_record
from .documentation import documented
from .estimators import check_alphas
from .explain.held_out import held_out_frame
from .fit.checkpoints import Checkpoints
from .fit.huber import Thresholds, at_widest
from .fit.path import Courses, FitOptions
from .fit.training import TrainingData
from .inputs.samples import Samples, check_groups
from .nearby import with_scratch_nearby
from .outcomes import Classification, Regression
from .record.fitted import Fitted
from .record.parameters import INHERITED
from .record.search import SEARCHES, Candidate, SearchRecord
from .search import auto, paper
from .search.appraisal import loss_errors
from .search.fast import FastSearch, needed_folds
from .search.folds import Folded, Runner, Tried, fold_data
from .search.held_out import check_folds, complete, refit_folds
from .search.opening import Opening, Setting
from .search.scoring import Scorer
from .search.splits import Splits, are_fold_numbers, make_folds
from .search.tallies import Tallier
from .survival import Survival, breslow

SELECTIONS = ("two-means", "held-out")
# What each search chooses, and so does not take as fixed from an earlier model.
_SHAPE = ("balance", "l1_ratio", "smoothness")
_CHOSEN = {
    "paper": (),
    "auto": _SHAPE,
    "fast": (*_SHAPE, "n_reweights", "standardize", "scale_power"),
}
_FEW_ALPHAS = 10
_STEEP_EDGE = 0.05  # a last step that gains this share of the loss shows a grid that is too short


@dataclass(repr=False, eq=False, kw_only=True)
class Searching(HeatFlowModel):
    """The base of the estimators that search."""

    search: str = "paper"
    alphas: int | ArrayLike = 30
    ts: ArrayLike | None = None
    cv: Splits = 5
    one_se: bool = False
    scoring: str | Callable[..., float] | None = None
    selection: str | None = None

    @with_scratch_nearby
    def fit(
        self,
        X: FeaturesLike,
        y: SideLike,
        sample_weight: SideLike = None,
        offset: SideLike = None,
        groups: SideLike = None,
    ) -> Self:
        """Choose the penalty by held-out loss, and fit all the data with it.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Dask collection or LongTable
            Named columns are matched to vertices by name, and unnamed ones by position.
        y : array-like
            The response, with a row for each sample. For a LongTable, index it by sample id.
        sample_weight, offset : array-like of shape (n_samples,), optional
            Weights of the rows, and a known part of the linear predictor.
        groups : array-like of shape (n_samples,), optional
            Samples of one group, such as a patient's, stay in one fold.

        Returns
        -------
        self
        """
        earlier = self._earlier()
        inherited = {} if earlier is None else earlier.filling(self.get_params())
        for name in _CHOSEN[self.search]:
            inherited.pop(name, None)
        filled, opening = self._with(inherited), None
        options, automatic = filled._options(), self.search != "paper"
        ts, alphas = self._grids()
        with one_blas_thread(), ExitStack() as stack:
            given = {"y": y, "sample_weight": sample_weight, "offset": offset, "groups": groups}
            given |= {"cv": self.cv} if are_fold_numbers(self.cv) else {}
            plain, samples = filled._data(X, options.settings.seed, **given)
            fast = self._searches_fast()  # its first fold alone must be like the rest
            folds = make_folds(samples.sides.get("cv", self.cv), plain, X, samples, unsort=fast)
            folds = needed_folds(folds) if fast else folds
            data = plain.with_graph(ts or [None])
            jumps = auto.JUMPS if automatic else paper.JUMPS
            ts = [data.design.time(t) for t in ts or data.design.times_of(jumps)]
            if earlier is not None:
                opening = Opening.of(earlier, filled.get_params(), len(samples.kept))
                any_time = self.ts is None and data.design.given is None
                opening = opening.within(filled._penalty(), ts, any_time)
            training = fold_data(data, folds, ts)
            for part in (data, *training):
                stack.enter_context(closing(part))
            data, *training = (filled._with_threshold(part, alphas) for part in (data, *training))
            by_loss = self.selection == "held-out" if self.selection else automatic
            # Held-out selection comes after the search, so the search must not threshold or refit.
            searched = replace(options, threshold=False, refit=False) if by_loss else options
            tallier = Tallier(data, folds, check_groups(samples))
            folded = Folded(data, folds, training, searched, self._scorer(), tallier)
            search = filled._search_fast if fast else filled._search_paths
            record, courses = search(folded, ts, alphas, by_loss, _sample_ids(X, samples), opening)
            alpha = record.alphas[record.best]
            return self._fit_at(data, options, alpha, record.chosen, courses, record, inherited)

    def held_out_predictions(self) -> pd.DataFrame:
        """What the chosen penalty predicted for each sample, in each fold that held it out.

        These samples also chose the penalty, so a score of them is a little too hopeful.

        Returns
        -------
        pandas.DataFrame
            The columns are ``id``, ``fold``, ``response`` and ``prediction``. The id is from the
            index of X or y, or is the row's number in X. A classifier adds ``probability_LABEL``
            for each class, and a Cox model adds ``event`` to the time. Several responses each
            have ``response_NAME`` and ``prediction_NAME``.
        """
        return held_out_frame(fitted_record(self))

    def _with_threshold(self, data: TrainingData, alphas: int | np.ndarray) -> TrainingData:
        """Choose any default Huber threshold from these training rows. All the alphas share it."""
        least = float(np.min(alphas)) if np.ndim(alphas) else 0.0
        return Thresholds(at_widest(data)).at(0.0, Penalty(l1_ratio=self.l1_ratio), least)

    def _options(self) -> FitOptions:
        check_choice("search", self.search, SEARCHES)
        if self.selection is not None:
            check_choice("selection", self.selection, SELECTIONS)
        self._scorer()
        return super()._options()

    def _searches_fast(self) -> bool:
        return self.search == "fast"

    def _scorer(self) -> Scorer | None:
        return Scorer.of(self.scoring, breslow if isinstance(self, Survival) else None)

    def _grids(self) -> tuple[list[float] | None, int | np.ndarray]:
        """The checked times, and a count of alphas, one grid of them, or a grid for each time."""
        ts = (
            self.ts
            if self.ts is None
            else [check_number("Each of ts", t) for t in np.ravel(self.ts)]
        )
        if ts == []:
            raise InputError("ts is empty. Give some times, or leave it out.")
        if np.ndim(self.alphas) < 2:
            return ts, check_alphas(self.alphas)
        if ts is None or len(ts) != np.shape(self.alphas)[0]:
            raise InputError("alphas has a grid in each row, so ts must give a time for each row.")
        return ts, np.array([check_alphas(row) for row in np.asarray(self.alphas)])

    def _search_checkpoints(
        self, prefix: str, opening: Opening | None, short: bool
    ) -> Checkpoints | None:
        if opening is None:
            return self._checkpoints(prefix)
        settings = {name: value for name, value in self.get_params().items() if name in INHERITED}
        return self._checkpoints(prefix, {"opening": [opening.key, short, repr(settings)]})

    def _search_paths(
        self,
        folded: Folded,
        ts: list[float],
        alphas: int | np.ndarray,
        by_loss: bool,
        ids: pd.Index,
        opening: Opening | None,
    ) -> tuple[SearchRecord, None]:
        """Fit whole paths on every fold. The final fit then starts afresh."""
        runner, penalty = Runner(folded, folded.whole.small), self._penalty()

        def follow(settings: list[Setting], short: bool) -> Tried:
            checkpoints = self._search_checkpoints("folds", opening, short)
            if self.search == "auto":
                earlier = [Candidate(one.t, one.penalty) for one, _ in settings]
                return auto.auto_search(
                    folded, runner, ts, penalty, _listed(alphas), checkpoints, earlier, short
                )
            times = [one.t for one, _ in settings]
            times = times if short else [*ts, *(t for t in times if t not in ts)]
            candidates = [Candidate(t, penalty) for t in times]
            return paper.paper_search(folded, runner, candidates, alphas, checkpoints)

        tried = None
        if opening is not None and opening.loss is not None and np.ndim(alphas) < 2:
            tried = opening.if_it_holds(follow(opening.settings, True), folded)
        tried = tried or follow([] if opening is None else [opening.incumbent], False)
        record = self._choose(folded, tried)
        checked, count = refit_folds(folded, runner, record, by_loss)
        return complete(folded, replace(record, n_selected=count), tried, checked, ids), None

    def _search_fast(
        self,
        folded: Folded,
        ts: list[float],
        alphas: int | np.ndarray,
        by_loss: bool,
        ids: pd.Index,
        opening: Opening | None,
    ) -> tuple[SearchRecord, Courses]:
        """Probe on as few folds as will do. The final fit goes on from the chosen probe."""
        new_search, tried = partial(FastSearch, folded, ts, self._penalty(), _listed(alphas)), None
        if opening is not None and opening.loss is not None:
            search = new_search(self._search_checkpoints("search", opening, True))
            tried = opening.if_it_holds(search.run_short(opening), search.folded)
        if tried is None:
            search = new_search(self._search_checkpoints("search", opening, False))
            tried = search.run(opening)
        folded = search.folded
        record = self._choose(folded, tried)
        fitted = [search.fits(record.best, k) for k in range(len(folded.folds))]
        checked, count = check_folds(fitted, record, by_loss)
        record = complete(folded, replace(record, n_selected=count), tried, checked, ids)
        return record, partial(search.courses, record.best, record.tol or self.tol)

    def _choose(self, folded: Folded, tried: Tried) -> SearchRecord:
        weights = np.array(folded.fold_weights)
        scores = None if folded.scorer is None else tried.scores
        record = SearchRecord(
            tried.candidates, tried.alphas, tried.losses, weights, scores, method=self.search
        )
        record = replace(record, n_short=tried.n_short)
        if self.search == "fast" and tried.tallies is not None:  # it may have only one fold
            record = replace(record, errors=loss_errors(folded, record, tried.tallies))
        if tried.pseudo_count_losses is None or scores is not None:
            record = replace(record, best=record.choose(self.one_se))
        else:
            added = tried.pseudo_count_losses.copy()
            if tried.finalists is not None:
                added[np.setdiff1d(range(len(added)), tried.finalists)] = np.nan
            record = replace(record, best=record.choose_warily(self.one_se, added))
        if tried.n_unconverged:
            warn(
                f"{tried.n_unconverged} of the {np.isfinite(tried.losses).sum()} fits in "
                f"cross-validation did not reach tol within max_iter={self.max_iter} rounds. "
                "Raise max_iter or tol.",
                ConvergenceWarning,
            )
        # A grid of the user's own, or of only a few alphas, is coarse on purpose.
        whole_range = np.ndim(self.alphas) == 0 and record.alphas.shape[1] >= _FEW_ALPHAS
        if whole_range and (fall := record.fall_at_edge()) > _STEEP_EDGE:
            other = ", or use search='fast', which goes on longer" if self.search == "paper" else ""
            warn(
                f"The best alpha, {record.alphas[record.best]:.3g}, is the smallest that was "
                f"tried, and the held-out loss was still falling by {fall:.0%} a step. Give "
                f"smaller alphas{other}.",
            )
        if tried.objectives is None:
            return record
        objective = float(tried.objectives[record.best].mean())
        return replace(record, tol=auto.final_tol(self.tol, objective))

    def _keep(self, record: Fitted) -> None:
        super()._keep(record)
        if (search := record.search) is not None:
            self.ts_ = np.array([candidate.t for candidate in search.candidates])
            self.alphas_, self.cv_loss_ = search.alphas, search.losses
            self.best_params_ = search.best_parameters()
            if isinstance(self, Regression) and record.huber_delta is not None:
                self.best_params_["huber_delta"] = self.huber_delta_
            if record.added is not None:
                self.best_params_["all_vertices"] = True
            self.cv_results_: pd.DataFrame = search.table()


def _sample_ids(X: FeaturesLike, samples: Samples) -> pd.Index:
    """The ids of the rows with weight: the first index that does more than count the rows."""
    numbers = pd.RangeIndex(len(samples.kept))
    of_y = samples.sides["y"].index if hasattr(samples.sides["y"], "iloc") else None
    of_X = X.index if isinstance(X, pd.DataFrame) else getattr(X, "obs_names", None)
    indexes = (ids for ids in (of_X, of_y) if isinstance(ids, pd.Index) and not ids.equals(numbers))
    return next(indexes, numbers)[samples.kept]


def _listed(alphas: int | np.ndarray) -> np.ndarray | None:
    """A plain list of alphas. A search that makes its own grids has no use for any other."""
    return alphas if isinstance(alphas, np.ndarray) and alphas.ndim == 1 else None


@documented
@dataclass(repr=False, eq=False, kw_only=True)
class HeatFlowRegressorCV(Regression, Searching):
    """`HeatFlowRegressor` with its penalty chosen by cross-validation.

    {objective}

    Parameters
    ----------
    {graph}
    {search}
    {regression}
    {shared}

    Attributes
    ----------
    {regression_attributes}
    {search_attributes}
    {attributes}
    """

    __module__ = "hf_distributed"  # the path by which a pickle names it


@documented
@dataclass(repr=False, eq=False, kw_only=True)
class HeatFlowClassifierCV(Classification, Searching):
    """`HeatFlowClassifier` with its penalty chosen by cross-validation.

    {objective}

    Parameters
    ----------
    {graph}
    {search}
    {classification}
    {shared}

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted.
    {search_attributes}
    {attributes}
    """

    __module__ = "hf_distributed"  # the path by which a pickle names it


@documented
@dataclass(repr=False, eq=False, kw_only=True)
class HeatFlowSurvivalCV(Survival, Searching):
    """`HeatFlowSurvival` with its penalty chosen by cross-validation.

    {cox}

    {objective}

    Parameters
    ----------
    {graph}
    {search}
    {survival}
    {shared}

    Attributes
    ----------
    {survival_attributes}
    {search_attributes}
    {attributes}
    """

    __module__ = "hf_distributed"  # the path by which a pickle names it
