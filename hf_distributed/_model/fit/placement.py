"""Choosing where a fit's passes run."""

from dataclasses import dataclass, replace
from functools import cached_property

from ..._flow.flows import Flows
from ..._runtime.cluster.memory import driver_memory
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.cluster.tasks import current_client, inside_task, worker_threads
from ..._solve.blocks.executor import Executor, InProcess
from ..._solve.cluster.lanes import Lanes
from ..._solve.cluster.reorder import by_community, by_length
from ..._solve.objective import passes
from ..._solve.objective.penalty import Survey
from ..inputs.column_blocks import store
from ..inputs.features import Matrix
from .design import Design

_THREADED_ENTRIES = 4_000_000  # from which a pass in memory outweighs handing it to threads


@dataclass(frozen=True)
class Placed:
    flows: Flows | None
    executor: Executor

    @cached_property
    def survey(self) -> Survey:
        """How the features share each term, which every penalty and fold at this time needs."""
        return self.executor.over_features(passes.survey)


def place(design: Design, t: float, solver: str) -> Placed:
    """Simulate the flows at time `t`, and give them and X to the executor that suits them.

    A small problem is held in memory. A large one runs on the workers, or with no cluster on this
    process's threads. The paper's solvers take the blocks one at a time, on the driver.
    """
    flows, n_samples = design.flows(t), design.features.n_samples
    if design.small and not design.by_shard:
        columns, (rows, n_terms) = design.columns[0].load(), design.whole_rows(flows)
        entries, sparse = columns.n_entries + rows.n_entries, columns.rows is not None
        shared = solver == "auto" and flows is not None and sparse and entries > _THREADED_ENTRIES
        if shared and current_client() is None and (threads := len(worker_threads())) > 1:
            return Placed(flows, by_length(columns, rows, n_terms, threads))
        return Placed(flows, InProcess.holding(columns, rows, n_terms))
    blocks, n_terms = design.blocks(flows)
    if solver != "auto" or inside_task():
        return Placed(flows, InProcess.streaming(blocks, n_samples, n_terms, driver_memory()))
    scratch = None if current_client() is None else scratch_folder()
    if scratch is not None and isinstance(design.features, Matrix):
        blocks = [
            replace(block, columns=store(scratch, f"X/{k}", block.columns.load()))
            for k, block in enumerate(blocks)
        ]
    # Communities are found from sampled walks, most of which must end at other features.
    if flows is not None and flows.n_walks and 2 * design.n_linked >= flows.n_vertices:
        return Placed(flows, by_community(blocks, n_samples, n_terms, scratch))
    return Placed(flows, Lanes(blocks, n_samples, n_terms, scratch))
