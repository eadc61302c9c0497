"""The record of a fitted model, which plots, jobs and storage read."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import expit, log_expit, softmax

from ..._flow.flows import Flows
from ..._graph.graph import Graph
from ..._runtime.errors import warn
from ..._runtime.store.manifest import COUNT, list_of, or_null
from ..._solve.objective.losses import LOSSES
from ..._solve.objective.penalty import Penalty
from ..._tables.features.nested import nested_in_frame
from ..._tables.rows.frames import native_frame
from ..._tables.rows.ids import as_ids
from ..._tables.user_types import FeaturesLike, SideLike
from ..inputs.events import R_CODING
from ..inputs.features import Counts
from ..inputs.ids import look_up
from ..inputs.long_table import LongTable
from ..inputs.rows import UNREPEATABLE, by_id, by_response, line_up
from ..inputs.samples import Samples, check_samples, leave_out_blanks, per_sample
from .coefficients import Coefficients
from .communities import community_table, label_cohesive, label_communities
from .fields import in_file, in_manifest
from .parameters import INHERITED
from .prediction import Linear
from .search import SearchRecord
from .training_notes import NOTES, TrainingNotes


@dataclass(frozen=True)
class Coverage:
    """Counts for the summary. `without_vertex` and `without_edge` count only penalised features."""

    graph: str  # "given", "estimated" or "none"
    without_vertex: int
    without_edge: int | None  # None if the graph behind the flows was out of reach
    unpenalized: int
    dropped: int  # by an infinite penalty factor
    samples_without_weight: int


# The shapes of a manifest's "coverage", and of its "samples", which counts a join on sample ids.
COVERAGE = {
    "graph": ("given", "estimated", "none"),
    "without_edge": or_null(COUNT),
} | dict.fromkeys(["without_vertex", "unpenalized", "dropped", "samples_without_weight"], COUNT)
JOIN = dict.fromkeys(["matched", "without_response", "without_features"], COUNT)


@dataclass(frozen=True)
class Certificate:
    """The duality gap that a fit reached, and the gap that `tol` asked for.

    `history` has pairs of a number of passes and the gap after them. If each class was fitted on
    its own, these are of the class with the largest gap.
    """

    converged: bool
    gap: float
    target: float
    history: list[list[float]]
    n_iter: int

    @classmethod
    def stored(cls, facts: Mapping[str, Any], gap: float, n_iter: int) -> "Certificate":
        """From a manifest's "certificate", which leaves out the gap and the number of passes."""
        return cls(facts["converged"], float(gap), facts["target"], facts["history"], n_iter)


@dataclass(frozen=True)
class Baseline:
    """Breslow's cumulative hazard at each event time, for a linear predictor of 0."""

    times: np.ndarray
    log_hazard: np.ndarray
    n_events: int

    def survival(self, scores: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The chance of lasting beyond each of `times`, with a row for each score."""
        steps = np.r_[-np.inf, self.log_hazard][np.searchsorted(self.times, times, "right")]
        with np.errstate(over="ignore"):  # an infinite hazard is a chance of 0
            return np.asarray(np.exp(-np.exp(scores[:, None] + steps)))


@dataclass(frozen=True)
class Fitted:
    """All that is known of a fitted model.

    The coefficients and `intercept` have a row for each response, or for each of three or more
    classes. Two classes share one row. `ids`, `coef`, `support` and `labels` assemble a vector over
    all the features each time, so whatever needs only the selected ones reads `coefficients`.
    """

    estimator: str
    loss: str
    coefficients: Coefficients
    named: bool  # whether X named its columns
    intercept: np.ndarray
    links: np.ndarray  # the edges among the selected features, as two rows of column indices
    alpha: float
    t: float
    penalty: Penalty
    certificate: Certificate
    n_samples: int
    classes: np.ndarray | None = None
    baseline: Baseline | None = None
    search: SearchRecord | None = None
    unsaved: tuple[str, ...] | None = ()  # the parameters that saving lost; None if unknown
    # For each feature, the share of halves that select it.
    stability: np.ndarray | None = in_file(
        write=lambda shares, ids: pa.table({"feature": ids.whole(), "share": shares}),
        read=lambda table, n_features: np.array(table["share"], float).reshape(n_features),
    )
    # The threshold of each response.
    huber_delta: np.ndarray | None = in_manifest(
        or_null(list), write=np.ndarray.tolist, read=lambda deltas: np.array(deltas, float)
    )
    # The R2 of each of several responses, on the training rows.
    response_r2: dict[str, float] | None = in_manifest(
        list,
        key="responses",
        write=lambda r2: [list(pair) for pair in r2.items()],
        read=lambda pairs: {str(name): float(r2) for name, r2 in pairs} or None,
    )
    coverage: Coverage | None = in_manifest(
        COVERAGE, write=asdict, read=lambda counts: Coverage(**counts)
    )
    training: TrainingNotes | None = in_manifest(
        NOTES, write=asdict, read=lambda notes: TrainingNotes(**notes)
    )
    # The samples that a join on their ids kept and dropped.
    join: Counts | None = in_manifest(or_null(JOIN), key="samples")
    reading: dict[str, Any] | None = in_manifest(dict)  # how a long or nested table was read
    response_name: str | None = in_manifest(str)  # of a single response, if it had one
    event_coding: str | None = in_manifest((R_CODING,))  # if it was fitted on R's event codes
    # Under `all_vertices`, the columns that were put after those of X. A long table has none.
    added: range | None = in_manifest(
        lambda ends: list_of(COUNT)(ends) and len(ends) == 2,
        write=lambda columns: [columns.start, columns.stop],
        read=lambda ends: range(*ends),
    )
    # The parameters that `start_from` filled in.
    inherited: dict[str, Any] | None = in_manifest(
        lambda filled: isinstance(filled, dict) and filled.keys() <= INHERITED.keys()
    )
    # The last three are not stored. A fit at t=0 has no flows, and keeps the other two instead.
    flows: Flows | None = None
    graph: Graph | None = None
    positions: np.ndarray | None = None  # of the features in `graph`

    @property
    def kind(self) -> Literal["regression", "classification", "survival"]:
        if self.classes is not None:
            return "classification"
        return "regression" if self.baseline is None else "survival"

    @property
    def row_names(self) -> list[Any] | None:
        """What each row of `coef` stands for, if there are several."""
        if self.n_rows == 1:
            return None
        return list(self.response_r2 or {}) if self.classes is None else self.classes.tolist()

    @property
    def n_rows(self) -> int:
        return len(self.coefficients.rows)

    @property
    def n_features(self) -> int:
        return len(self.coefficients.ids)

    @property
    def n_selected(self) -> int:
        return len(self.coefficients.chosen)

    @property
    def ids(self) -> pa.Array:
        return self.coefficients.ids.whole()

    @property
    def coef(self) -> np.ndarray:
        return self.coefficients.matrix()

    @property
    def support(self) -> np.ndarray:
        return self.coefficients.support()

    @property
    def labels(self) -> np.ndarray:
        """Each feature's community, numbered from the strongest; -1 if it is not selected."""
        return self.coefficients.spread(self.pieces, -1)

    @property
    def edges(self) -> np.ndarray:
        """The links, as indices among the selected features."""
        chosen = self.coefficients.chosen.astype(np.int32)
        return np.array([np.searchsorted(chosen, ends).astype(np.int32) for ends in self.links])

    @cached_property
    def pieces(self) -> np.ndarray:
        """Each selected feature's community, numbered from the strongest."""
        return label_communities(self.coefficients.selection.coef, self.edges)

    def cohesive_pieces(self) -> np.ndarray:
        coef = self.coefficients.selection.coef
        return label_cohesive(coef, self.edges, self.classes is not None)

    def communities(self) -> pd.DataFrame:
        return community_table(*self.coefficients.selection, self.pieces)

    def scores(
        self, X: FeaturesLike, offset: SideLike = None
    ) -> tuple[np.ndarray, pd.Index | None]:
        """The linear predictors, with a row for each sample; and a long table's sample ids."""
        scores, rows, sides = self._linear.times(X, {"offset": offset})
        if isinstance(X, LongTable):
            offset, index = by_id(sides["offset"].values, rows.ids), rows.ids
        else:
            offset, index = line_up(rows, sides)["offset"], None
        if rows.shuffles:
            warn(f"X {UNREPEATABLE}. To know whose each prediction is, persist() the frame first.")
        offset = per_sample("offset", offset, len(scores), 0.0)
        return scores + self.intercept + offset[:, None], index

    def scores_beside(
        self,
        X: FeaturesLike,
        given: Mapping[str, SideLike],
        read_y: Callable[[SideLike], np.ndarray],
    ) -> tuple[np.ndarray, Samples]:
        """The linear predictors of the samples that have weight, and their y and weights."""
        scores, rows, unordered = self._linear.times(X, given)
        if isinstance(X, LongTable):
            ids, sides = by_response(unordered)
            at = look_up(as_ids(ids), as_ids(rows.ids))
            scores = np.where(at[:, None] < 0, 0.0, scores[at])  # with no row, it is all zeros
            sides = leave_out_blanks(ids, sides)[1]
        else:
            sides = line_up(rows, unordered)
            if nested_in_frame(native_frame(X)):
                sides = leave_out_blanks(pd.RangeIndex(len(scores)), sides)[1]
        samples = check_samples(sides, len(scores), read_y)
        return scores[samples.kept] + self.intercept + samples.offset[:, None], samples

    @property
    def _linear(self) -> Linear:
        return Linear.of(self)

    def predictions(self, scores: np.ndarray) -> np.ndarray:
        return predictions(self.loss, self.classes, scores)

    def probabilities(self, scores: np.ndarray) -> np.ndarray:
        return probabilities(self.loss, scores)

    def facts(self) -> dict[str, object]:
        """What every summary shows."""
        facts = {
            "estimator": self.estimator,
            "loss": self.loss,
            "n_samples": self.n_samples,
            "n_features": self.n_features,
            "n_selected": self.n_selected,
            "n_used_to_predict": self.coefficients.n_used,
            "n_communities": int(self.pieces.max(initial=-1)) + 1,
            "alpha": self.alpha,
            "t": self.t,
            "dual_gap": self.certificate.gap,
            "converged": self.certificate.converged,
            "n_iter": self.certificate.n_iter,
        }
        if self.penalty != Penalty():
            facts |= asdict(self.penalty)
        if self.baseline is not None:
            facts["n_events"] = self.baseline.n_events
        if self.response_r2 is not None:
            facts["training_r2"] = self.response_r2
        return facts | ({} if self.search is None else self.search.facts())


def predictions(loss: str, classes: np.ndarray | None, scores: np.ndarray) -> np.ndarray:
    """What `predict` gives for linear predictors with a row for each sample."""
    if classes is not None:
        best = (scores[:, 0] > 0).astype(int) if scores.shape[1] == 1 else scores.argmax(axis=1)
        return np.asarray(classes[best])
    return LOSSES[loss].inverse_link(scores[:, 0] if scores.shape[1] == 1 else scores)


def class_numbers(scores: np.ndarray) -> np.ndarray:
    """The number of each row's predicted class."""
    return predictions("logistic", np.arange(max(scores.shape[1], 2)), scores)


def class_scores(loss: str, scores: np.ndarray) -> np.ndarray:
    """A column for each class, which ranks the rows as that class's probability does."""
    return scores * [-1, 1] if scores.shape[1] == 1 else log_probabilities(loss, scores)


def log_probabilities(loss: str, scores: np.ndarray) -> np.ndarray:
    """The logarithm of each class's probability. Fits against the rest are normalised."""
    if scores.shape[1] == 1:
        return np.asarray(log_expit(scores * [-1, 1]))
    odds = scores if LOSSES[loss].relative_rows else log_expit(scores)
    return np.asarray(odds - np.logaddexp.reduce(odds, axis=1, keepdims=True))


def probabilities(loss: str, scores: np.ndarray) -> np.ndarray:
    if scores.shape[1] == 1:
        return np.asarray(expit(scores * [-1, 1]))
    return np.asarray(softmax(log_probabilities(loss, scores), axis=1))
