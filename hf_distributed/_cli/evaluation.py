"""Showing an evaluation as text."""

from collections.abc import Mapping
from typing import Any

from .._runtime.errors import some
from .console import say

_SHOWN = 3  # communities; the JSON lists more


def say_evaluation(facts: Mapping[str, Any]) -> None:
    other = facts.get("against")
    models = [facts, other] if other else [facts]
    against = f", against {other['model']}" if other else ""
    say(f"Evaluation: {facts['model']} on {facts['n_samples']:,} samples{against}")
    columns = [model["measures"] for model in models]
    if "log loss" not in columns[0]:  # which is a classifier's loss
        columns = [{"loss": model["loss"]} | model["measures"] for model in models]
    width = max(map(len, columns[0]))
    if other:
        say(f"  {'':<{width}}{'this model':>12}{'the other':>12}")
    for name in columns[0]:
        values = "".join(f"{_number(column.get(name)):>12}" for column in columns)
        say(f"  {name:<{width}}{values}")
    _say_difference("with no features", facts["no_features"])
    if not other:
        return
    _say_difference("the other model's", other)
    if facts["max_loss_ratio"] is not None:
        ratio, most = _number(other["ratio"]), facts["max_loss_ratio"]
        verdict = "is rejected" if facts["rejected"] else "passes"
        say(f"  The losses' ratio is {ratio}, and the limit is {most:g}. The model {verdict}.")
    for name in ("features", "communities"):
        kept, came, went = (other[name][change] for change in ("kept", "came", "went"))
        say(f"  Selected {name}: {kept:,} kept, {came['count']:,} came, {went['count']:,} went")
        for change, listed in (("came", came["strongest"]), ("went", went["strongest"])):
            if name == "communities":
                for community in [each for each in listed if each["size"] > 1][:_SHOWN]:
                    say(f"    {change}: {community['size']:,} with {some(community['features'])}")
            elif listed:
                say(f"    {change}: {some(listed)}")


def _say_difference(what: str, facts: Mapping[str, Any]) -> None:
    if (difference := facts["difference"]) is None:
        return
    size = f"{abs(difference):.4g} {'higher' if difference > 0 else 'lower'}"
    error = _number(facts["standard_error"])
    say(f"  The loss is {size} than {what}, and the standard error of that is {error}.")


def _number(value: float | None) -> str:
    return "undefined" if value is None else f"{value:.4g}"
