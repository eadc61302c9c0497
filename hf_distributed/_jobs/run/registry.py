"""The stages, in the order in which a job runs them.

A stage's code is imported only when it is needed, so that ``heatflow --help`` stays quick.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ..flags import (
    EstimateGraphFlags,
    EvaluateFlags,
    FitFlags,
    IngestFlags,
    PredictFlags,
    SimulateFlags,
)

if TYPE_CHECKING:
    from ..describe import Facts

StageFlags = (
    IngestFlags | EstimateGraphFlags | SimulateFlags | FitFlags | EvaluateFlags | PredictFlags
)
F = TypeVar("F", bound=StageFlags)

# The function that checks a stage's flags, and the one that runs it.
Functions = tuple[Callable[[F], object], Callable[[F, bool], "Facts"]]


@dataclass(frozen=True)
class Stage(Generic[F]):
    """One step of a job: the class of its flags, and a function that imports its code."""

    options: type[F]
    load: Callable[[], Functions[F]]

    @property
    def output(self) -> str | None:
        """The option that says where the stage writes, if it does."""
        written = (item.name for item in fields(self.options) if item.metadata.get("written"))
        return next(written, None)

    def check(self, given: F) -> None:
        """Refuse what can be seen to be wrong before any stage has run."""
        from ..._runtime.store.memo import remembering

        check, _ = self.load()
        with remembering():
            check(given)

    def run(self, given: F, overwrite: bool) -> "Facts":
        """Do what is left to do, and return the facts of the result."""
        from ..._runtime.store.memo import remembering
        from ..cluster import scratch_for

        _, run = self.load()
        with scratch_for(given), remembering():
            return run(given, overwrite)


def _ingest() -> Functions[IngestFlags]:
    from ..stages.graphs import check_ingest, run_ingest

    return check_ingest, run_ingest


def _estimate_graph() -> Functions[EstimateGraphFlags]:
    from ..stages.fit import check_estimate, run_estimate

    return check_estimate, run_estimate


def _simulate() -> Functions[SimulateFlags]:
    from ..stages.graphs import check_simulate, run_simulate

    return check_simulate, run_simulate


def _fit() -> Functions[FitFlags]:
    from ..stages.fit import check_fit, run_fit

    return check_fit, run_fit


def _evaluate() -> Functions[EvaluateFlags]:
    from ..stages.evaluate import check_evaluate, run_evaluate

    return check_evaluate, run_evaluate


def _predict() -> Functions[PredictFlags]:
    from ..stages.predict import check_predict, run_predict

    return check_predict, run_predict


STAGES: dict[str, Stage[Any]] = {
    "ingest": Stage(IngestFlags, _ingest),
    "estimate-graph": Stage(EstimateGraphFlags, _estimate_graph),
    "simulate": Stage(SimulateFlags, _simulate),
    "fit": Stage(FitFlags, _fit),
    "evaluate": Stage(EvaluateFlags, _evaluate),
    "predict": Stage(PredictFlags, _predict),
}
