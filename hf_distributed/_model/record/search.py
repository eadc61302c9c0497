"""What a search tried, what it chose, and what that says of the graph."""

from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import stdtrit

from ..._runtime.store.manifest import COUNT, amount, or_null
from ..._solve.objective.penalty import Penalty
from .fields import in_file, in_manifest

_TIE = 1e-9
# The graph's best is the best of many, and folds share their training rows. Both make a plain
# test too eager, so the claim needs a high confidence and a gain that matters.
_CONFIDENCE, _LEAST_GAIN = 0.975, 0.02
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
    responses, or a time and an event.
    """

    y: np.ndarray
    scores: np.ndarray
    null_scores: np.ndarray
    weights: np.ndarray
    folds: np.ndarray


def _held_out_table(held: HeldOut, _: object) -> pa.Table:
    columns = {"fold": held.folds, "weight": held.weights}
    for name in ("y", "scores", "null_scores"):
        columns |= {f"{name}_{k}": column for k, column in enumerate(getattr(held, name).T)}
    return pa.table(columns)


def _read_held_out(table: pa.Table, _: int) -> HeldOut:
    def matrix(stem: str) -> np.ndarray:
        names = [name for name in table.column_names if name.rpartition("_")[0] == stem]
        return np.column_stack([table[name] for name in names])

    weights, folds = table["weight"].to_numpy(), table["fold"].to_numpy()
    return HeldOut(matrix("y"), matrix("scores"), matrix("null_scores"), weights, folds)


def _shares_table(shares: np.ndarray, _: object) -> pa.Table:
    chosen = np.flatnonzero(shares)
    return pa.table({"column": chosen, "share": shares[chosen]})


def _read_shares(table: pa.Table, n_features: int) -> np.ndarray:
    shares = np.zeros(n_features, np.float32)
    shares[table["column"].to_numpy()] = table["share"].to_numpy()
    return shares


class GraphEffect(NamedTuple):
    """The best held-out loss with the graph and without it. `error` is that of the gain."""

    with_graph: float
    without_graph: float
    error: float
    helped: bool

    def describe(self) -> str:
        gain, spread = 1 - self.with_graph / self.without_graph, self.error / self.without_graph
        verdict = "The graph helped" if self.helped else "There is no clear gain from the graph"
        return (
            f"{verdict}: the best held-out loss was {self.with_graph:.4g} with it and "
            f"{self.without_graph:.4g} without it, which is {abs(gain):.1%} "
            f"{'lower' if gain >= 0 else 'higher'}, give or take {spread:.1%} over the folds."
        )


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
    # For each feature, the share of folds that select it.
    fold_share: np.ndarray | None = in_file(_shares_table, _read_shares)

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

    def choose(self, one_se: bool) -> tuple[int, int]:
        """The best candidate and alpha. A tie goes to the lower loss, and then to the first."""
        badness = self.losses if self.scores is None else -self.scores
        mean, loss = (np.nan_to_num(self._mean(v), nan=np.inf) for v in (badness, self.losses))
        loss[mean > mean.min() + _TIE * abs(mean.min())] = np.inf
        row, column = np.unravel_index(np.argmax(loss <= loss.min() * (1 + _TIE)), loss.shape)
        if one_se:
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
        sure = len(ours) > 1 and gain > stdtrit(len(ours) - 1, _CONFIDENCE) * error
        helped = bool(sure and gain > _LEAST_GAIN * self._mean(theirs))
        return GraphEffect(float(self._mean(ours)), float(self._mean(theirs)), error, helped)

    def table(self) -> pd.DataFrame:
        """A row for each candidate and alpha that was tried."""
        rows, columns = np.nonzero(~np.isnan(self.losses).all(axis=2))
        table = pd.DataFrame([candidate.parameters() for candidate in self.candidates]).iloc[rows]
        table = table.reset_index(drop=True).assign(alpha=self.alphas[rows, columns])
        losses = self.losses[rows, columns]
        scores = -losses if self.scores is None else self.scores[rows, columns]
        added = {
            "mean_loss": self._mean(losses),
            "se_loss": self.standard_error(losses),
            "mean_test_score": self._mean(scores),
            "se_test_score": self.standard_error(scores),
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
