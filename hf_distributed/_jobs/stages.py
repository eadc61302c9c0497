"""The stages, in the order in which a job runs them."""

from dataclasses import dataclass, fields
from importlib import import_module
from typing import Any

from . import options


@dataclass(frozen=True)
class Stage:
    """`module` has ``check_<verb>`` and ``run_<verb>``. It is slow to import, so that waits."""

    name: str
    options: Any
    module: str
    verb: str

    @property
    def output(self) -> str:
        """The option that says where the stage writes."""
        return next(item.name for item in fields(self.options) if item.metadata.get("written"))

    def check(self, given: Any) -> None:
        """Refuse what can be seen to be wrong before any stage has run."""
        self._function("check")(given)

    def run(self, given: Any, overwrite: bool) -> dict[str, Any]:
        """Do what is left to do, and return the facts of the result."""
        return dict(self._function("run")(given, overwrite))

    def _function(self, prefix: str) -> Any:
        return getattr(import_module(f".{self.module}", __package__), f"{prefix}_{self.verb}")


STAGES = {
    stage.name: stage
    for stage in (
        Stage("ingest", options.Ingest, "graphs", "ingest"),
        Stage("estimate-graph", options.EstimateGraph, "fitting", "estimate"),
        Stage("simulate", options.Simulate, "graphs", "simulate"),
        Stage("fit", options.Fit, "fitting", "fit"),
        Stage("predict", options.Predict, "predicting", "predict"),
    )
}
