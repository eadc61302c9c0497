"""A search's candidates, losses and choice in the manifest. Its other fields store themselves."""

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import pyarrow as pa

from ..._runtime.store.manifest import COUNT, JsonObject, amount, fits, list_of
from ..._solve.objective.penalty import Penalty
from .fields import manifest_keys, read_fields, require
from .search import Candidate, SearchRecord, listed

PENALTY = {"balance": bool, "l1_ratio": amount, "smoothness": amount}
_EXTRAS = {"n_reweights": COUNT, "scale_power": amount}


def search_info(search: SearchRecord) -> JsonObject:
    info: JsonObject = {
        "ts_": [candidate.t for candidate in search.candidates],
        "alphas_": search.alphas.tolist(),
        "cv_loss_": listed(search.losses),
    }
    if search.held_out is None:  # it was stored with those three alone
        return info
    if any(extras := [candidate.extras() for candidate in search.candidates]):
        info["extras"] = extras
    return info | {
        "penalties": [asdict(candidate.penalty) for candidate in search.candidates],
        "fold_weights": search.fold_weights.tolist(),
        "scores": None if search.scores is None else listed(search.scores),
        "best": list(search.best),
        **manifest_keys(search),
    }


def read_search(
    info: JsonObject, tables: Mapping[str, pa.Table], alpha: float, t: float, n_features: int
) -> SearchRecord:
    """Raises `ValueError` or `LookupError` if the parts do not agree."""
    ts, alphas, losses = (np.array(info[name], float) for name in ("ts_", "alphas_", "cv_loss_"))
    require(losses.ndim == 3 and losses.shape[:2] == alphas.shape and ts.shape == alphas.shape[:1])
    penalties = info.get("penalties", [asdict(Penalty())] * len(ts))
    require(fits(penalties, list_of(PENALTY)) and np.isfinite(np.c_[ts, alphas]).all())
    extras = info.get("extras", [{}] * len(ts))
    require(all(fits(extra, {name: _EXTRAS[name] for name in extra}) for extra in extras))
    candidates = [
        Candidate(time, Penalty(**penalty), **extra)
        for time, penalty, extra in zip(ts.tolist(), penalties, extras, strict=True)
    ]
    if "best" not in info:
        row, column = np.unravel_index(
            np.argmax((alphas == alpha) & (ts == t)[:, None]), alphas.shape
        )
        best = int(row), int(column)
        return SearchRecord(candidates, alphas, losses, np.ones(losses.shape[2]), best=best)
    scores = (
        None if info["scores"] is None else np.array(info["scores"], float).reshape(losses.shape)
    )
    require(fits(info["best"], list_of(COUNT)))
    weights, (row, column) = np.array(info["fold_weights"], float), info["best"]
    require(weights.shape == losses.shape[2:] and (weights > 0).all())
    tried = ~np.isnan(losses)
    require(alphas[row, column] == alpha and tried[row, column].all())
    require((tried.any(axis=2) == tried.all(axis=2)).all())
    require(scores is None or np.isfinite(scores[tried]).all())
    require("held_out" in tables and "fold_share" in tables)
    optional = read_fields(SearchRecord, info, tables, n_features)
    errors = [optional[name] for name in ("errors", "paired_errors") if name in optional]
    require(all(each.shape == alphas.shape for each in errors))
    return SearchRecord(candidates, alphas, losses, weights, scores, (row, column), **optional)
