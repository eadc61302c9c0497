"""The passes over blocks. The same functions run on the driver and on the workers.

`beta` is in the units of X. The penalty applies to ``scale * beta``. `grip` is each term's cost
divided by its `eta`, so that ``P @ grip`` is the weight of the ridge that majorises the penalty.
"""

import numpy as np

from .blocks import Block, Vectors, Visits


def measure_columns(blocks: Visits, common: Vectors, features: Vectors) -> tuple[Vectors, Vectors]:
    """Each column's standard deviation, and the heat of the solo features at 1."""
    spread, heat = np.empty(len(features["index"])), np.zeros(common["n_terms"])
    for at, block in blocks:
        spread[at] = block.columns.moments(common["weights"])[1]
        block.heat.push(block.solo.astype(float), heat)
    return {"solo_heat": heat}, {"spread": spread}


def evaluate(blocks: Visits, common: Vectors, features: Vectors) -> tuple[Vectors, Vectors]:
    """``X @ beta``, and the heat."""
    f, heat = np.zeros(common["n_samples"]), np.zeros(common["n_terms"])
    for at, block in blocks:
        beta = features["beta"][at]
        block.columns.add_to(f, beta)
        block.heat.push(beta * features["scale"][at], heat)
    return {"f": f, "heat": heat}, {}


def pull_back(blocks: Visits, common: Vectors, features: Vectors) -> tuple[Vectors, Vectors]:
    """``P @ values``."""
    found = np.empty(len(features["index"]))
    for at, block in blocks:
        found[at] = block.heat.pull(common["values"])
    return {}, {"pulled": found}


def certify(blocks: Visits, common: Vectors, features: Vectors) -> tuple[Vectors, Vectors]:
    """The heat of ``gradient / ridge weight``, which bounds the dual norm; and those weights."""
    heat, weights = np.zeros(len(common["grip"])), np.empty(len(features["scale"]), np.float32)
    for at, block in blocks:
        weight = block.heat.pull(common["grip"])
        block.heat.push(
            block.columns.correlate(common["dual"]) / (features["scale"][at] * weight), heat
        )
        weights[at] = np.where(block.solo, 0.0, weight * common["unit"])
    return {"heat": heat}, {"weight": weights}


def extract(blocks: Visits, common: Vectors, features: Vectors) -> tuple[Vectors, Vectors]:
    """The chosen features, as a block for each lane."""
    parts = [block.take(np.flatnonzero(features["chosen"][at])) for at, block in blocks]
    return {"blocks": [Block.join(parts)]}, {}


def descend(blocks: Visits, common: Vectors, features: Vectors) -> tuple[Vectors, Vectors]:
    """One step on every coordinate (Algorithms 3 and 4), and the heat after it.

    A block step touches that block's columns and endpoints alone. `together` is how many
    coordinates step from the same point: 1, more, or None for all.
    """
    errors, together = common["errors"].copy(), common["together"]
    beta, heat = features["beta"].copy(), np.zeros_like(common["grip"])
    rng = np.random.default_rng([common["seed"], common.get("lane", 0)])
    moved = np.zeros(len(errors)) if together is None else None
    totals = np.zeros(3)  # the intercept's change, the model's fall, and its second-order term
    for at, block in blocks:
        scale, count = features["scale"][at], len(block.solo)
        strength = common["alpha"] * block.heat.pull(common["grip"]) * scale
        strength *= np.where(block.solo, 1.0, scale)
        fixed = None if common["rate"] is None else common["unit"] * scale**2 / common["rate"]
        model = (
            strength,
            block.solo,
            fixed,
            common["weights"],
            common["centring"],
            common["stiffness"],
        )
        if together in (1, None):
            # Neighbouring dense columns are often alike, and a fixed order is then very slow.
            order = rng.permutation(count) if block.columns.rows is None else np.arange(count)
            totals[0], *rest = block.columns.descend(
                order, beta[at], *model, errors, moved, totals[0]
            )
            totals[1:] += rest
        else:
            for group in np.split(rng.permutation(count), range(together, count, together)):
                totals += _step_together(block, group, beta[at], model, errors)
        block.heat.push(beta[at] * scale / common["heat_unit"], heat)
    change = errors - common["errors"] if moved is None else moved
    change += totals[0] if together in (1, None) else 0.0
    if moved is None:
        totals[2] = _curved(change, common["weights"])
    return {"change": change, "heat": heat, "totals": totals}, {"beta": beta}


def _curved(change: np.ndarray, weights: np.ndarray | None) -> float:
    return float((change if weights is None else weights * change) @ change / 2)


def _step_together(
    block: Block, group: np.ndarray, beta: np.ndarray, model: tuple, errors: np.ndarray
) -> np.ndarray:
    """Step a group of coordinates from one point, as far as the model keeps falling."""
    old, moved = beta[group], np.zeros(len(errors))
    shift, fall, second = block.columns.descend(group, beta, *model, errors, moved, 0.0)
    moved += shift
    fixed, weights = model[2:4]
    curved = _curved(moved, weights)
    length = fall / (fall + curved - second) if fixed is None and curved > second else 1.0
    if length < 1:
        beta[group] = old + length * (beta[group] - old)
    errors += length * moved
    return length * np.array([shift, fall, second])
