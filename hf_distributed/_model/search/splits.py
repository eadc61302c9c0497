"""Splitting the samples: into folds for a search, and into halves for stability."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    PredefinedSplit,
    StratifiedGroupKFold,
    StratifiedKFold,
    check_cv,
)

from ..._runtime.errors import InputError, some, warn
from ..._solve.objective.losses import Cox
from ..._tables.user_types import FeaturesLike
from ..fit.training import Response, TrainingData
from ..inputs.dask_input import is_dask
from ..inputs.samples import Samples, check_groups

# A number of folds, a splitter of any library, pairs of row indices, or each sample's fold number.
Splits: TypeAlias = Any

_DEFAULT_FOLDS = 5
_ROWS_A_CASE = 20  # the most that one group, event or sample of a rarer class counts for
_LOPSIDED, _LOPSIDED_CHANCE = 0.7, 0.001  # standard deviations of the response's rank; and luck
_MOST_RANKED = 4  # columns of the response whose order is looked at
_LEAST_COPIES = 0.02  # of the held-out samples; fewer hardly move a score
_AGREEING = 1.1  # responses for each repeated row of X, up to which the rows look like copies


class Fold(NamedTuple):
    train: np.ndarray
    held: np.ndarray
    number: int = 0  # its place among the folds of `cv`
    worth: int = 0  # how many ordinary rows would tell as much as those that it holds out


def make_folds(
    cv: Splits, data: TrainingData, X: FeaturesLike, samples: Samples, unsort: bool = False
) -> list[Fold]:
    """The folds that the estimator's `cv` asks for, checked. They count the rows with weight.

    With `unsort`, a number of folds shuffles rows that are sorted by their response.
    """
    response, kept, groups = data.response, samples.kept, check_groups(samples)
    try:
        splits = _split(_DEFAULT_FOLDS if cv is None else cv, response, X, kept, groups, unsort)
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"Cannot split {kept.sum()} samples (rows) into folds with cv={cv!r:.80}: {error}"
        ) from None
    folds = [
        fold._replace(number=k, worth=_worth(response, groups, fold.held))
        for k, fold in enumerate(f for f in splits if len(f.held))
    ]
    if not folds:
        raise InputError("cv gave no fold with rows to hold out.")
    for fold in folds:
        check_trainable(response, fold.train, "A training fold")
    if groups is not None:
        _warn_of_split_groups(folds, groups)
    return folds


def _worth(response: Response, groups: np.ndarray | None, held: np.ndarray) -> int:
    """Rows tell less if they come in few groups, or have few events or few of a rarer class."""
    limits = [len(held)]
    if groups is not None:
        limits.append(_ROWS_A_CASE * len(pd.unique(groups[held])))
    if response.strata is not None:
        strata = response.strata[held].astype(int)
        survival = response.classes is None
        cases = strata.sum() if survival else len(held) - np.bincount(strata).max()
        limits.append(_ROWS_A_CASE * int(cases))
    return max(min(limits), 1)


def _split(
    cv: Splits,
    response: Response,
    X: FeaturesLike,
    kept: np.ndarray,
    groups: np.ndarray | None,
    unsort: bool,
) -> list[Fold]:
    strata = response.strata
    y = response.losses[0].y[0] if strata is None else strata
    if isinstance(cv, numbers.Integral):
        plain = KFold if groups is None else GroupKFold
        stratified = StratifiedKFold if groups is None else StratifiedGroupKFold
        shuffle = unsort and groups is None and _is_sorted(response)
        splitter = plain if strata is None else stratified
        cv = splitter(int(cv), shuffle=True, random_state=0) if shuffle else splitter(int(cv))
    if are_fold_numbers(cv):
        labels = np.asarray(cv)
        if labels.shape != kept.shape or pd.isna(labels := labels[kept]).any():
            raise ValueError("Fold numbers need one number for each sample.")
        # As in scikit-learn's PredefinedSplit, a sample numbered -1 is never held out.
        masks = [labels == k for k in np.unique(labels) if k != -1]
        return [Fold(np.flatnonzero(~held), np.flatnonzero(held)) for held in masks]
    if type(cv).__module__.startswith("sklearn.") and not isinstance(cv, PredefinedSplit):
        # These only count the rows. Rows of no weight must not move the folds' boundaries.
        grouped = cv.get_metadata_routing().consumes("split", ["groups"])
        splits = cv.split(np.empty((len(y), 0)), y, groups if grouped else None)
        return [Fold(train, held) for train, held in splits]
    # Any other folds may name rows by their place in X.
    if not hasattr(X, "shape") or is_dask(X):
        X = np.empty((len(kept), 0))
    place = np.maximum(np.cumsum(kept) - 1, 0)
    splits = check_cv(cv).split(X, y[place], None if groups is None else groups[place])
    return [Fold(place[train][kept[train]], place[held][kept[held]]) for train, held in splits]


def _is_sorted(response: Response) -> bool:
    """Whether a numeric response, or the time to an event, only rises or only falls."""
    if response.classes is not None:
        return False
    loss = response.losses[0]
    steps = np.diff(loss.times[None] if isinstance(loss, Cox) else loss.y)
    return bool(((steps > 0).any(axis=1) != (steps < 0).any(axis=1)).any())


def look_ahead(folds: Sequence[Fold]) -> bool:
    """Whether every fold predicts later rows from earlier ones, as for a time series."""
    return all(fold.train.max() < fold.held.min() for fold in folds)


def are_lopsided(folds: Sequence[Fold], y: np.ndarray) -> bool:
    """Whether some fold holds out responses that are far from those that it trains on."""
    by_chance = ndtri(1 - _LOPSIDED_CHANCE / len(folds))
    for column in y.T[:_MOST_RANKED]:
        ranks = pd.Series(column).rank().to_numpy()
        spread = ranks.std()
        for train, held, *_ in folds:
            least = max(_LOPSIDED, by_chance * np.sqrt(1 / len(held) + 1 / len(train)))
            if abs(ranks[held].mean() - ranks[train].mean()) > least * spread > 0:
                return True
    return False


def count_copies(
    folds: Sequence[Fold], fingerprints: np.ndarray, y: np.ndarray, ids: pd.Index | None
) -> int:
    """How many held-out samples their fold also trains on, or 0 if they are too few to matter.

    A copy is the same row, or has the same id, or the same features and response. Discrete
    features repeat by themselves, but then their responses differ, so those do not count.
    """
    keys = [np.arange(len(y))]
    # Bare row numbers start again when tables are joined end to end.
    if ids is not None and ids.has_duplicates and (any(ids.names) or ids.dtype.kind not in "iu"):
        keys.append(pd.factorize(ids, use_na_sentinel=False)[0])
    rows = pd.factorize(fingerprints.view(np.int64) >> 8)[0]  # without the bits that rounding moves
    if (repeated := np.bincount(rows)[rows] > 1).any():
        hashes = pd.util.hash_pandas_object(pd.DataFrame(np.c_[rows, y]), index=False)
        samples = pd.factorize(hashes)[0]
        if len(np.unique(samples[repeated])) <= _AGREEING * len(np.unique(rows[repeated])):
            # Rows with no features at all are alike, but teach nothing.
            keys.append(np.where(fingerprints == 0, len(y) + keys[0], samples))
    held, copied = np.zeros((2, len(y)), bool)
    for fold in folds:
        held[fold.held] = True
        for key in keys:
            copied[fold.held] |= np.isin(key[fold.held], key[fold.train], kind="table")
    return int(copied.sum()) if copied.sum() >= _LEAST_COPIES * held.sum() else 0


def are_fold_numbers(cv: Splits) -> bool:
    """Whether `cv` gives each sample the number of its fold."""
    if getattr(cv, "ndim", None) == 1 and is_dask(cv):
        return True
    listed = hasattr(cv, "__len__") and not isinstance(cv, str) and not hasattr(cv, "split")
    return listed and len(cv) > 0 and np.isscalar(next(iter(cv)))


def _warn_of_split_groups(folds: list[Fold], groups: np.ndarray) -> None:
    codes, labels = pd.factorize(groups)
    shared = [np.intersect1d(codes[fold.train], codes[fold.held]) for fold in folds]
    if len(split := np.unique(np.concatenate(shared))):
        warn(
            f"cv puts samples of {len(split):,} groups, such as {some(labels[split], 3)}, on both "
            "sides of a fold, so the held-out loss is too hopeful. Give cv as a number of folds, "
            "or as a splitter that keeps groups whole, such as GroupKFold."
        )


def check_trainable(response: Response, rows: np.ndarray, what: str) -> None:
    """Refuse training rows that lack a class, or any event."""
    if not len(rows):
        raise InputError(f"{what} is empty. Use fewer folds, or more samples.")
    if response.classes is not None:
        if len(absent := np.setdiff1d(response.classes, response.labels[rows])):
            raise InputError(
                f"{what} lacks one of the classes: {some(absent)}. Drop that class or merge it "
                "with another, or split so that every class is always among the training rows."
            )
    elif response.strata is not None and not response.strata[rows].any():
        raise InputError(f"{what} has no event. There are too few events to hold any out.")


def make_halves(
    data: TrainingData, groups: np.ndarray | None, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """The rows of `count` half-samples, which come in complementary pairs.

    Whole groups are dealt out, and each stratum is split as evenly as its groups allow. A stratum
    that lies in a single group goes to both halves, as neither could be fitted without it.
    """
    live, strata = np.flatnonzero(data.weights), data.response.strata
    units = np.arange(len(live)) if groups is None else pd.factorize(groups[live])[0]
    kinds = np.zeros(len(live), int) if strata is None else pd.factorize(strata[live])[0]
    if units.max() < 1:
        raise InputError("Halves need two or more samples, in two or more groups.")
    # A group counts as being of the rarest stratum that it has.
    rarity = np.argsort(np.argsort(np.bincount(kinds), kind="stable"))
    unit_kind = np.full(units.max() + 1, len(rarity))
    np.minimum.at(unit_kind, units, rarity[kinds])
    halves: list[np.ndarray] = []
    while len(halves) < count:
        order = rng.permutation(len(unit_kind))
        order = order[np.argsort(unit_kind[order], kind="stable")]
        side = np.empty(len(order), int)
        side[order] = np.arange(len(order)) % 2
        for half in (side[units] == 0, side[units] == 1):
            lacking = ~np.isin(kinds, kinds[half])
            halves.append(live[half | np.isin(units, units[lacking])])
    return halves[:count]
