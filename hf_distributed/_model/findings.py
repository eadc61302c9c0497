"""The communities as a reader wants them: which way each pushes, and how stable it is."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._graph.dictionary import to_numpy
from .._runtime.errors import InputError
from .communities import NOTABLE, community_table, on_one_scale
from .fitted import Fitted

_MOST_LINKS = 100_000  # for cohesive communities that nobody asked for; these take seconds
_AGREEING = 0.5  # a sum under this share of the sum of sizes: over a quarter pushes the other way
_MOST_NAMED = 3


class Shares(NamedTuple):
    """For each feature, the share of refits that select it. `of` says what was refitted."""

    values: np.ndarray
    of: str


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
    return Shares(record.search.fold_share.astype(float).round(6), "folds")


@dataclass(frozen=True)
class Grouping:
    """`labels` has each feature's community, or -1. `table` has a row for each community."""

    cohesive: bool
    labels: np.ndarray
    table: pd.DataFrame


def group(record: Fitted, cohesive: bool | None = None) -> Grouping:
    """By default the communities are cohesive, unless finding those would be slow."""
    if cohesive is None:
        cohesive = record.links.shape[1] <= _MOST_LINKS
    labels = record.cohesive_labels() if cohesive else record.labels
    table, chosen = community_table(record.ids, record.coef, labels), np.flatnonzero(labels >= 0)
    shares, stable = selection_shares(record), np.full(len(table), np.nan)
    if shares is not None and len(table):
        stable = np.bincount(labels[chosen], shares.values[chosen]) / table["size"].to_numpy()
    table.insert(3, "direction", _directions(record, labels[chosen], chosen))
    table.insert(4, "stability", stable)
    return Grouping(cohesive, labels, table)


def _directions(record: Fitted, labels: np.ndarray, chosen: np.ndarray) -> list[str]:
    """In words, what higher values of each community's features predict."""
    if not len(chosen):
        return []
    coef = record.coef[:, chosen]
    if record.classes is None:  # responses may differ in their units
        coef = on_one_scale(coef)
    sums, sizes = (np.array([np.bincount(labels, row) for row in v]) for v in (coef, abs(coef)))
    (up, down), names = _words(record)
    found = []
    for push, size in zip(sums.T, sizes.T, strict=True):
        rows = np.argsort(-abs(push), kind="stable")[:_MOST_NAMED]
        if (strongest := abs(push[rows[0]])) <= _AGREEING * size[rows[0]]:
            found.append("both ways" if size.any() else "none")
            continue
        rows = np.sort(rows[abs(push[rows]) >= NOTABLE * strongest])
        sides = (up, rows[push[rows] > 0], 0), (down, rows[push[rows] < 0], 1)
        parts = [
            f"{word} {', '.join(names[k][i] for k in own)}" for word, own, i in sides if len(own)
        ]
        found.append("; ".join(parts))
    return found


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
