"""The communities as a reader wants them: which way each pushes, and how stable it is."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._graph.dictionary import to_numpy
from ..._runtime.errors import InputError
from ..record.communities import NOTABLE, community_table, on_one_scale
from ..record.fitted import Fitted

_MOST_LINKS = 20_000  # for cohesive communities that nobody asked for; these take seconds
_AGREEING = 0.5  # a sum under this share of the sum of sizes: over a quarter pushes the other way
_MOST_NAMED = 3


class Shares(NamedTuple):
    """The share of refits that select each feature. `of` says what was refitted.

    If there are `columns`, the values are of those alone, and no refit selects any other.
    """

    values: np.ndarray
    of: str
    columns: np.ndarray | None = None

    def at(self, columns: np.ndarray) -> np.ndarray:
        if self.columns is None:
            return np.asarray(self.values[columns])
        places = np.searchsorted(self.columns, columns)
        return np.where(
            np.r_[self.columns, -1][places] == columns, np.r_[self.values, 0][places], 0
        )


def with_stability(record: Fitted, stability: pd.DataFrame | None) -> Fitted:
    """The record with the shares that `hf.stability` returned, if there are any."""
    if stability is None:
        return record
    cure = "Give the frame that hf.stability(model, X, y) returns for this model."
    if not isinstance(stability, pd.DataFrame) or "share" not in stability:
        raise InputError(f"stability must be a data frame with the column 'share'. {cure}")
    shares = pd.to_numeric(stability["share"], errors="coerce")
    shares = shares[~shares.index.duplicated(keep=False)].reindex(to_numpy(record.ids))
    if not shares.between(0, 1).all():
        raise InputError(f"stability needs one share, from 0 to 1, for each feature. {cure}")
    return replace(record, stability=shares.to_numpy(float))


def selection_shares(record: Fitted) -> Shares | None:
    """Those of half-samples if there are any, and otherwise those of the search's folds."""
    if record.stability is not None:
        return Shares(record.stability, "half-samples")
    if record.search is None or record.search.fold_share is None:
        return None
    if len(record.search.fold_weights) == 1:  # one refit shows nothing of stability
        return None
    pairs = record.search.fold_share
    return Shares(pairs["share"].astype(float).round(6), "folds", pairs["column"])


@dataclass(frozen=True)
class Grouping:
    """`pieces` has each selected feature's community. `table` has a row for each community."""

    cohesive: bool
    pieces: np.ndarray
    table: pd.DataFrame


def group(record: Fitted, cohesive: bool | None = None) -> Grouping:
    """By default the communities are cohesive, unless finding those would be slow."""
    if cohesive is None:
        cohesive = record.links.shape[1] <= _MOST_LINKS
    labels = record.cohesive_pieces() if cohesive else record.pieces
    table = community_table(*record.coefficients.selection, labels)
    shares, stable = selection_shares(record), np.full(len(table), np.nan)
    if shares is not None and len(table):
        selected = shares.at(record.coefficients.chosen)
        stable = np.bincount(labels, selected) / table["size"].to_numpy()
    table.insert(3, "direction", _directions(record, labels))
    table.insert(4, "stability", stable)
    return Grouping(cohesive, labels, table)


def hubs(record: Fitted, labels: np.ndarray, count: int) -> list[object]:
    """In each of the first `count` communities, the member with the most selected neighbours."""
    chosen = record.coefficients.chosen
    degrees = np.bincount(np.searchsorted(chosen, record.links.ravel()), minlength=len(chosen))
    order = np.lexsort((-degrees, labels))
    firsts = order[np.searchsorted(labels[order], np.arange(count))]
    return list(record.coefficients.selection.ids.take(firsts).to_pylist())


def _directions(record: Fitted, labels: np.ndarray) -> list[str]:
    """In words, what higher values of each community's features predict."""
    if not len(labels):
        return []
    coef = record.coefficients.selection.coef
    if record.classes is None:  # responses may differ in their units
        coef = on_one_scale(coef)
    sums, sizes = (np.array([np.bincount(labels, row) for row in v]) for v in (coef, abs(coef)))
    strongest = np.argsort(-abs(sums), axis=0, kind="stable")[:_MOST_NAMED]
    pushes, size = (np.take_along_axis(v, strongest, 0) for v in (sums, sizes))
    named = (abs(pushes) >= NOTABLE * abs(pushes[0])) & (abs(pushes[0]) > _AGREEING * size[0])
    # A code is a row's number from 1, with the sign of its push. Few sets of codes differ.
    codes = np.sort((strongest + 1) * np.sign(pushes).astype(int) * named, axis=0)
    distinct, which = np.unique(codes, axis=1, return_inverse=True)
    words = np.array([_in_words(record, pattern) for pattern in distinct.T.tolist()], object)
    return list(np.where(sizes.any(axis=0), words[which.ravel()], "none"))


def _in_words(record: Fitted, codes: list[int]) -> str:
    (up, down), names = _words(record)
    raised = ", ".join(names[code - 1][0] for code in codes if code > 0)
    lowered = ", ".join(names[-code - 1][1] for code in codes[::-1] if code < 0)
    parts = [f"{word} {what}" for word, what in ((up, raised), (down, lowered)) if what]
    return "; ".join(parts) or "both ways"


def _words(record: Fitted) -> tuple[tuple[str, str], list[tuple[str, str]]]:
    """What to say of a positive coefficient and of a negative one, and of what, for each row."""
    if record.classes is None:
        names = ["risk"] if record.kind == "survival" else response_names(record)
        return ("higher", "lower"), [(name, name) for name in names]
    names = [repr(c) if isinstance(c, str) else f"class {c}" for c in record.classes.tolist()]
    if len(names) == 2:
        return ("towards", "towards"), [(names[1], names[0])]
    return ("towards", "away from"), [(name, name) for name in names]


def response_names(record: Fitted) -> list[str]:
    """What to call each response of a regression."""
    if record.response_r2 is None:
        return [record.response_name or "response"]
    return [f"response {name}" if name.isdigit() else name for name in record.response_r2]
