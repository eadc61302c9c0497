"""Starting a fit at an earlier model's coefficients, which are matched by id a shard at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._graph.dictionary import convert, id_type
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.cluster.tasks import current_client
from ..._runtime.errors import some, warn
from ..._runtime.progress import log
from ..._runtime.store.folder import Folder
from ..._solve.blocks.executor import Lane
from ..._solve.blocks.roles import PerFeature
from ..._solve.objective.problem import Point, Problem
from ..inputs.ids import look_up
from ..inputs.sharded import Sharded, VectorShard, over_shards, put_shard
from ..record.coefficients import Coefficients
from ..record.earlier import Earlier
from .path import Course
from .training import TrainingData

_FLOOR = 0.03  # high enough for zeros to regrow, and for new features to enter
_LEAST_RUN = 2**18  # earlier features that are looked up together


class _Run(NamedTuple):
    """Some earlier features: the least and the greatest id, all the ids, and each row's values."""

    first: int | str
    last: int | str
    ids: VectorShard
    rows: list[VectorShard]


def courses_from(
    earlier: Earlier, data: TrainingData, n_reweights: int, problems: list[Problem]
) -> list[Course | None]:
    """A course for each problem. One with None starts afresh.

    The solves before a reweighting's last set its weights, and so its optimum. They therefore run
    as in any other fit, and only the last one starts at the earlier coefficients.
    """
    if n_reweights and not earlier.settings["n_reweights"]:
        return [None] * len(problems)
    ids, order = data.feature_ids(), data.design.ordering.order
    folder = ids.folder
    if folder is None and current_client() is not None and problems[0].executor.local_lane is None:
        folder = scratch_folder()  # so that the lanes' tasks are not sent whole vectors
        order = order.copied(folder)
    mixing = earlier.mixing(data.response.classes, data.response.names)
    rows = _matched(earlier.record.coefficients, mixing, ids, folder)
    executor, count = problems[0].executor, len(rows) // len(problems)
    places = executor.places()
    courses: list[Course | None] = []
    for k, problem in enumerate(problems):
        coef = executor.over_features(_gather, places, order, rows[k * count : (k + 1) * count])
        point = _useful(problem, coef)
        courses.append(
            None if point is None else Course([*[None] * n_reweights, point], _FLOOR, near=True)
        )
    return courses


def _useful(problem: Problem, coef: PerFeature) -> Point | None:
    """The point at `coef`, unless it predicts no better than the all-zero model."""
    with np.errstate(all="ignore"):  # new units or a new response may overflow the loss
        point = problem.point_from(coef)
        if problem.loss.value(point.f) < problem.null.value:
            return point
    log.info("fit: the earlier coefficients do not suit this data, so it starts from zero")
    return None


def _matched(
    coefficients: Coefficients, mixing: np.ndarray, ids: Sharded, folder: Folder | None
) -> list[Sharded]:
    """Each mixed row of the coefficients at `ids`, with 0 at those that it lacks."""
    runs = list(_runs(coefficients, mixing, ids, folder))
    jobs, stored = [(shard,) for shard in ids.shards], ids.folder is not None
    by_shard = over_shards(
        "match coefficients", _match, jobs, runs, len(mixing), folder, stored=stored
    )
    shards, counts = zip(*by_shard, strict=True)
    if not sum(counts):
        theirs, ours = (some(names.head(6).to_pylist()) for names in (coefficients.ids, ids))
        warn(
            "The model of start_from has none of these features, so only its penalty is used. It "
            f"has {theirs}; X has {ours}."
        )
    return [Sharded(row, folder) for row in zip(*shards, strict=True)]


def _runs(
    coefficients: Coefficients, mixing: np.ndarray, ids: Sharded, folder: Folder | None
) -> Iterator[_Run]:
    """The earlier features in runs as long as the shards of `ids`, with ids of the same type."""
    count, step = len(coefficients.ids), max(int(np.diff(ids.starts).max()), _LEAST_RUN)
    bounds, kind = [*range(0, count, step), count], id_type(ids.head(1))
    vectors = (vector.windows(bounds) for vector in (coefficients.ids, *coefficients.rows))
    for names, *rows in zip(*vectors, strict=True):
        names = convert(names, kind)
        valid = names.is_valid().to_numpy(zero_copy_only=False)
        if valid.any():
            shards = [put_shard(folder, row) for row in mixing @ np.array(rows)[:, valid]]
            yield _Run(*_ends(names), put_shard(folder, names.drop_null()), shards)


def _ends(ids: pa.Array) -> tuple[int | str, int | str]:
    ends = pc.min_max(ids).as_py()
    return ends["min"], ends["max"]


def _match(
    shard: VectorShard, runs: Sequence[_Run], n_rows: int, folder: Folder | None
) -> tuple[list[VectorShard], int]:
    """One shard's coefficients, and how many of its ids were known.

    A table's ids are sorted, so a shard overlaps few of the runs.
    """
    ids, n_known = shard.load(), 0
    coef, (first, last) = np.zeros((n_rows, len(ids))), _ends(ids)
    for run in runs if len(ids) else ():
        if run.first <= last and first <= run.last:  # type: ignore[operator]
            at = look_up(ids, run.ids.load())
            known = np.flatnonzero(at >= 0)
            coef[:, known] = [row.load()[at[known]] for row in run.rows]
            n_known += len(known)
    return [put_shard(folder, row) for row in coef], n_known


def _gather(lane: Lane, places: PerFeature, order: Sharded, rows: list[Sharded]) -> PerFeature:
    columns = order.take(places)
    return np.array([row.take(columns) for row in rows])
