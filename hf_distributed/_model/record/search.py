"""What a search tried, what it chose, and what that says of the graph."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import stdtrit

from ..._runtime.store.manifest import COUNT, JsonObject, amount, list_of, or_null
from ..._solve.objective.penalty import Penalty
from .fields import in_file, in_manifest, require

SEARCHES = ("paper", "auto", "fast")
LEAST_GAIN = 0.02  # of the held-out loss, under which the graph's help does not matter
PERFECT = 0.9995  # a measure from here on is shown as 1.000
_TIE = 1e-9
_FOLDS_CONFIDENCE = 0.975  # of a test over the folds, which is too eager at the usual level
_SHARE = np.dtype([("column", np.int64), ("share", np.float32)])
_LEAST_LEAD = 0.5  # standard errors, by which a fit on the graph must win in order to be chosen


@dataclass(frozen=True)
class Candidate:
    """A penalty at one time of the flow. A search fits it at several alphas.

    The last two fields are None unless the search chose them in place of the estimator's own.
    """

    t: float
    penalty: Penalty
    n_reweights: int | None = None
    scale_power: float | None = None

    def parameters(self) -> dict[str, object]:
        return {"t": self.t, **asdict(self.penalty), **self.extras()}

    def extras(self) -> dict[str, object]:
        """The parameters that are set beside the penalty and the time."""
        named = {"n_reweights": self.n_reweights, "scale_power": self.scale_power}
        return {name: value for name, value in named.items() if value is not None}

    def describe(self) -> str:
        """Its name in the field's words."""
        ratio, smoothness = self.penalty.l1_ratio, self.penalty.smoothness
        name, traits = "lasso" if ratio == 1 else "elastic net" if ratio else "ridge", []
        if self.t:
            name = f"{'heat-flow ' if ratio else ''}{name} at t={self.t:.3g}"
            traits += ["balanced"] if self.penalty.balance and ratio > 0 else []
            traits += [f"smoothness {smoothness:g}"] if smoothness > 0 else []
        return ", ".join([name, *traits, *self.describe_extras()])

    def describe_extras(self) -> list[str]:
        """The words for its reweighting and its scaling, where those are not the defaults."""
        words = ["reweighted"] if self.n_reweights else []
        if self.scale_power not in (None, 1):
            words.append(f"scale power {self.scale_power:g}" if self.scale_power else "unscaled")
        return words


@dataclass(frozen=True)
class HeldOut:
    """The chosen model's linear predictors for rows that it had not seen, with a row for each.

    `null_scores` are those of a model with no penalised features. `y` has class numbers, the
    responses, or a time and an event. `folds` has each fold's number in `cv`.
    """

    y: np.ndarray
    scores: np.ndarray
    null_scores: np.ndarray
    weights: np.ndarray
    folds: np.ndarray
    ids: pa.Array | None = None


def _held_out_table(held: HeldOut, _: object) -> pa.Table:
    columns = {"fold": held.folds, "weight": held.weights}
    for name in ("y", "scores", "null_scores"):
        columns |= {f"{name}_{k}": column for k, column in enumerate(getattr(held, name).T)}
    return pa.table(columns if held.ids is None else columns | {"id": held.ids})


def _read_held_out(table: pa.Table, _: int) -> HeldOut:
    def matrix(stem: str) -> np.ndarray:
        names = [name for name in table.column_names if name.rpartition("_")[0] == stem]
        return np.column_stack([table[name] for name in names])

    weights, folds = table["weight"].to_numpy(), table["fold"].to_numpy()
    ids = table["id"].combine_chunks() if "id" in table.column_names else None
    return HeldOut(matrix("y"), matrix("scores"), matrix("null_scores"), weights, folds, ids)


def shares_of(selections: Sequence[np.ndarray]) -> np.ndarray:
    """The columns that any fold selects, ascending, each with the share of folds that do."""
    columns, counts = np.unique(np.concatenate(selections), return_counts=True)
    return _shares(columns, counts / len(selections))


def _shares(columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    pairs = np.empty(len(columns), _SHARE)
    pairs["column"], pairs["share"] = columns, shares
    return pairs


def _shares_table(pairs: np.ndarray, _: object) -> pa.Table:
    return pa.table({name: pairs[name].copy() for name in ("column", "share")})


def _read_shares(table: pa.Table, n_features: int) -> np.ndarray:
    pairs = _shares(table["column"].to_numpy(), table["share"].to_numpy())
    require((np.diff(np.r_[-1, pairs["column"], n_features]) > 0).all())
    return pairs


@dataclass(frozen=True)
class GraphEffect:
    """The held-out loss with the graph and without it. `error` is that of the gain, if known.

    The graph is `needless` if a fit without it is all but perfect.
    """

    with_graph: float
    without_graph: float
    error: float | None
    helped: bool
    needless: bool = False

    def describe(self) -> str:
        if self.needless:
            return "There is no clear gain from the graph: a fit without it is all but perfect."
        gain = 1 - self.with_graph / self.without_graph
        spread = f"{(self.error or 0.0) / self.without_graph:.1%}"
        doubt = "" if spread == "0.0%" else f", give or take {spread}"
        verdict = "The graph helped" if self.helped else "There is no clear gain from the graph"
        return (
            f"{verdict}: the held-out loss was {self.with_graph:.4g} with it and "
            f"{self.without_graph:.4g} without it, which is {abs(gain):.1%} "
            f"{'lower' if gain >= 0 else 'higher'}{doubt}."
        )


@dataclass(frozen=True)
class Measured:
    """A measure of the held-out predictions. The choice's `flattery` has been taken off `value`."""

    measure: str
    value: float
    error: float | None
    no_features: float
    flattery: float


@dataclass(frozen=True)
class Appraisal:
    """What the held-out samples say of a search's choice. The errors count `n_units` of `unit`."""

    scores: list[Measured]
    beats_no_features: bool
    graph: GraphEffect | None
    n_samples: int  # that were held out, each counted once
    n_units: int
    unit: str
    n_copies: int = 0  # held-out samples that their own fold also trained on
    lopsided: bool = False  # whether a fold held out responses unlike those that it trained on


def _finite(value: object) -> bool:
    return type(value) is float and bool(np.isfinite(value))


_MEASURED = {
    "measure": str,
    "value": _finite,
    "error": or_null(amount),
    "no_features": _finite,
    "flattery": amount,
}
_GRAPH_EFFECT = {
    "with_graph": amount,
    "without_graph": lambda loss: amount(loss) and loss > 0,
    "error": or_null(amount),
    "helped": bool,
    "needless": bool,
}
_APPRAISAL = {
    "scores": list_of(_MEASURED),
    "beats_no_features": bool,
    "graph": or_null(_GRAPH_EFFECT),
    "n_samples": COUNT,
    "n_units": COUNT,
    "unit": ("sample", "group", "run"),
    "n_copies": COUNT,
    "lopsided": bool,
}


def _read_appraisal(stored: JsonObject) -> Appraisal:
    known = {name: stored[name] for name in _APPRAISAL}
    known["scores"] = [Measured(**{k: score[k] for k in _MEASURED}) for score in known["scores"]]
    if (graph := known["graph"]) is not None:
        known["graph"] = GraphEffect(**{name: graph[name] for name in _GRAPH_EFFECT})
    return Appraisal(**known)


def listed(values: np.ndarray) -> list[object]:
    """As nested lists, with None for NaN, which JSON lacks."""
    return list(np.where(np.isnan(values), np.array(None), values).tolist())


def _errors_field() -> Any:
    shape = list_of(list_of(or_null(amount)))
    return in_manifest(shape, write=listed, read=lambda errors: np.array(errors, float))


@dataclass(frozen=True)
class SearchRecord:
    """`losses` and `scores` run over candidates, alphas and folds, and are NaN where untried."""

    candidates: list[Candidate]
    alphas: np.ndarray
    losses: np.ndarray
    fold_weights: np.ndarray
    scores: np.ndarray | None = None  # by the user's scorer; higher is better
    best: tuple[int, int] = (0, 0)
    # The final fit's `tol` if it had to be below the estimator's, and held-out selection's count.
    tol: float | None = in_manifest(or_null(amount), always=True)
    n_selected: int | None = in_manifest(or_null(COUNT), always=True)
    held_out: HeldOut | None = in_file(_held_out_table, _read_held_out)
    fold_share: np.ndarray | None = in_file(_shares_table, _read_shares)  # see `shares_of`
    method: str | None = in_manifest(SEARCHES)  # the estimator's `search`
    appraisal: Appraisal | None = in_manifest(_APPRAISAL, write=asdict, read=_read_appraisal)
    # Where the folds may be too few to give them: the standard errors over the samples of each
    # fit's loss, and of its difference from the chosen fit's.
    errors: np.ndarray | None = _errors_field()
    paired_errors: np.ndarray | None = _errors_field()
    stopped_at_budget: bool | None = in_manifest(bool)  # whether the final fit did, uncertified
    n_short: int | None = in_manifest(COUNT)  # short searches in a row, ending in this one

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if (shares := self.fold_share) is not None and shares.dtype != _SHARE:
            # The second release pickled a share for every feature.
            vars(self)["fold_share"] = _shares(np.flatnonzero(shares), shares[shares != 0])

    @property
    def chosen(self) -> Candidate:
        return self.candidates[self.best[0]]

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.average(values, axis=-1, weights=self.fold_weights))

    def mean_losses(self) -> np.ndarray:
        """The held-out loss of each candidate and alpha, over all the folds."""
        return self._mean(self.losses)

    def standard_error(self, values: np.ndarray) -> np.ndarray:
        """The standard error of the mean over the folds, which run along the last axis."""
        spread = self._mean((values - self._mean(values)[..., None]) ** 2)
        return np.sqrt(spread / max(len(self.fold_weights) - 1, 1))

    def loss_error(self, row: int, column: int) -> float:
        """The standard error of one fit's held-out loss, or 0 if nothing can show it."""
        if self.errors is None:
            return float(self.standard_error(self.losses[row, column]))
        return float(np.nan_to_num(self.errors[row, column]))

    def choose(self, one_se: bool) -> tuple[int, int]:
        """The best candidate and alpha. A tie goes to the lower loss, and then to the first."""
        badness = self.losses if self.scores is None else -self.scores
        mean, loss = (np.nan_to_num(self._mean(v), nan=np.inf) for v in (badness, self.losses))
        loss[mean > mean.min() + _TIE * abs(mean.min())] = np.inf
        row, column = np.unravel_index(np.argmax(loss <= loss.min() * (1 + _TIE)), loss.shape)
        # One fold gives a scorer no error, so the loss stands in for it.
        if one_se and self.errors is not None and (self.scores is None or badness.shape[2] == 1):
            losses = self._mean(self.losses[row])
            column = np.argmax(losses <= losses[column] + self.loss_error(int(row), int(column)))
        elif one_se:
            column = np.argmax(
                mean[row] <= mean[row, column] + self.standard_error(badness[row, column])
            )
        return int(row), int(column)

    def choose_warily(self, one_se: bool, pseudo_counts: np.ndarray) -> tuple[int, int]:
        """`choose`, with a pseudo-count's losses added, and the graph having to earn its place.

        Most candidates use the graph, so even a useless one would often win by chance.
        """
        padded = replace(self, losses=self.losses + pseudo_counts)
        uses_graph = np.array([candidate.t > 0 for candidate in self.candidates])
        if uses_graph[(best := padded.choose(False))[0]] and not uses_graph.all():
            losses = np.where(uses_graph[:, None, None], np.nan, padded.losses)
            plain = replace(self, losses=losses)
            gains = losses[plain.choose(False)] - padded.losses[best]
            if self._mean(gains) < _LEAST_LEAD * self.standard_error(gains):
                return plain.choose(one_se)
        return padded.choose(one_se)

    def best_parameters(self) -> dict[str, object]:
        parameters = {
            "alpha": float(self.alphas[self.best]),
            **self.chosen.parameters(),
        }
        return parameters if self.tol is None else parameters | {"tol": self.tol}

    def fall_at_edge(self) -> float:
        """The share by which the loss fell at the grid's last alpha, if that was chosen, or 0."""
        row, column = self.best
        if not 0 < column == self.alphas.shape[1] - 1 or not self.alphas[self.best]:
            return 0.0
        before, last = self._mean(self.losses[row, -2:])
        return float(1 - last / before) if before > last else 0.0

    def graph_effect(self) -> GraphEffect | None:
        """None unless the search tried fits both with the graph and without it."""
        return self._graph_effect_by_folds() if self.appraisal is None else self.appraisal.graph

    def _graph_effect_by_folds(self) -> GraphEffect | None:
        """All that can be said of a model that was stored without an appraisal."""
        uses_graph = np.array([candidate.t > 0 for candidate in self.candidates])
        if uses_graph.all() or not uses_graph.any():
            return None
        tried = (
            self.losses[side].reshape(-1, self.losses.shape[2])
            for side in (uses_graph, ~uses_graph)
        )
        ours, theirs = (losses[np.nanargmin(self._mean(losses))] for losses in tried)
        if not self._mean(theirs) > 0:
            return None
        gain, error = float(self._mean(theirs - ours)), float(self.standard_error(theirs - ours))
        sure = len(ours) > 1 and gain > stdtrit(len(ours) - 1, _FOLDS_CONFIDENCE) * error
        helped = bool(sure and gain > LEAST_GAIN * self._mean(theirs))
        return GraphEffect(float(self._mean(ours)), float(self._mean(theirs)), error, helped)

    def table(self) -> pd.DataFrame:
        """A row for each candidate and alpha that was tried."""
        rows, columns = np.nonzero(~np.isnan(self.losses).all(axis=2))
        table = pd.DataFrame([candidate.parameters() for candidate in self.candidates]).iloc[rows]
        table = table.reset_index(drop=True).assign(alpha=self.alphas[rows, columns])
        losses = self.losses[rows, columns]
        scores = -losses if self.scores is None else self.scores[rows, columns]
        errors = self.standard_error(losses) if self.errors is None else self.errors[rows, columns]
        score_errors = errors
        if self.scores is not None:
            one_fold = len(self.fold_weights) == 1
            score_errors = np.full(len(rows), np.nan) if one_fold else self.standard_error(scores)
        added = {
            "mean_loss": self._mean(losses),
            "se_loss": errors,
            "mean_test_score": self._mean(scores),
            "se_test_score": score_errors,
            "rank_test_score": pd.Series(-self._mean(scores)).rank(method="min").astype(int),
            "chosen": (rows == self.best[0]) & (columns == self.best[1]),
        }
        return table.assign(**added, **{f"split{k}_test_score": s for k, s in enumerate(scores.T)})

    def facts(self) -> dict[str, object]:
        facts: dict[str, object] = {
            "chosen": self.chosen.describe(),
            "held_out_loss": float(self._mean(self.losses[self.best])),
        }
        if (effect := self.graph_effect()) is not None:
            facts |= {"graph_helped": effect.helped, "graph_effect": effect.describe()}
        return facts
