"""Storing a search's record: its small arrays in the manifest, and its long ones in files."""

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import pyarrow as pa

from ..._runtime.store.shapes import COUNT, JsonObject, amount, fits
from ..._solve.objective.penalty import Penalty
from .search import Candidate, HeldOut, SearchRecord

PENALTY = {"balance": bool, "l1_ratio": amount, "smoothness": amount}
_CHOICE = {
    "tol": lambda tol: tol is None or amount(tol),
    "n_selected": lambda count: count is None or fits(count, COUNT),
    "best": lambda best: isinstance(best, list) and all(fits(at, COUNT) for at in best),
}
_MATRICES = ("y", "scores", "null_scores")


def search_info(search: SearchRecord) -> JsonObject:
    info = {
        "ts_": [candidate.t for candidate in search.candidates],
        "alphas_": search.alphas.tolist(),
        "cv_loss_": _listed(search.losses),
    }
    if search.held_out is None:  # it was stored with those three alone
        return info
    return info | {
        "penalties": [asdict(candidate.penalty) for candidate in search.candidates],
        "fold_weights": search.fold_weights.tolist(),
        "scores": None if search.scores is None else _listed(search.scores),
        "best": list(search.best),
        "tol": search.tol,
        "n_selected": search.n_selected,
    }


def _listed(values: np.ndarray) -> list[object]:
    """As nested lists, with None for NaN, which JSON lacks."""
    return list(np.where(np.isnan(values), np.array(None), values).tolist())


def search_tables(search: SearchRecord) -> dict[str, pa.Table]:
    if (held := search.held_out) is None or search.fold_share is None:
        return {}
    columns = {"fold": held.folds, "weight": held.weights}
    for name in _MATRICES:
        columns |= {f"{name}_{k}": column for k, column in enumerate(getattr(held, name).T)}
    chosen = np.flatnonzero(search.fold_share)
    shares = pa.table({"column": chosen, "share": search.fold_share[chosen]})
    return {"held_out": pa.table(columns), "fold_share": shares}


def read_search(
    info: JsonObject, tables: Mapping[str, pa.Table], alpha: float, t: float, n_features: int
) -> SearchRecord:
    """Raises `ValueError` or `LookupError` if the parts do not agree."""
    ts, alphas, losses = (np.array(info[name], float) for name in ("ts_", "alphas_", "cv_loss_"))
    if losses.ndim != 3 or losses.shape[:2] != alphas.shape or ts.shape != alphas.shape[:1]:
        raise ValueError("The search's arrays differ in shape.")
    stored = info.get("penalties", [asdict(Penalty())] * len(ts))
    if not (all(fits(own, PENALTY) for own in stored) and np.isfinite(np.c_[ts, alphas]).all()):
        raise ValueError("The search's candidates make no sense.")
    penalties = [Penalty(**own) for own in stored]
    candidates = [Candidate(*pair) for pair in zip(ts.tolist(), penalties, strict=True)]
    if "best" not in info:
        row, column = np.unravel_index(
            np.argmax((alphas == alpha) & (ts == t)[:, None]), alphas.shape
        )
        best = int(row), int(column)
        return SearchRecord(candidates, alphas, losses, np.ones(losses.shape[2]), best=best)
    scores = (
        None if info["scores"] is None else np.array(info["scores"], float).reshape(losses.shape)
    )
    weights, (row, column) = np.array(info["fold_weights"], float), info["best"]
    if weights.shape != losses.shape[2:] or alphas[row, column] != alpha or not (weights > 0).all():
        raise ValueError("The search's choice is not the model's.")
    tried = ~np.isnan(losses)
    whole = tried[row, column].all() and (tried.any(axis=2) == tried.all(axis=2)).all()
    if not (fits(info, _CHOICE) and whole and (scores is None or np.isfinite(scores[tried]).all())):
        raise ValueError("The search's results make no sense.")
    held, shares = tables["held_out"], tables["fold_share"]
    share = np.zeros(n_features, np.float32)
    share[shares["column"].to_numpy()] = shares["share"].to_numpy()
    matrices = [
        np.column_stack([held[own] for own in held.column_names if own.rpartition("_")[0] == name])
        for name in _MATRICES
    ]
    y, predicted, null = matrices
    held_out = HeldOut(y, predicted, null, held["weight"].to_numpy(), held["fold"].to_numpy())
    chosen = (row, column), info["tol"], info["n_selected"]
    return SearchRecord(candidates, alphas, losses, weights, scores, *chosen, held_out, share)
