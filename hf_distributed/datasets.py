"""Synthetic problems whose answer is known: the paper's designs, and large planted graphs."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from sklearn.utils import Bunch

from ._runtime.cluster.tasks import check_visible, run_tasks
from ._runtime.errors import InputError, check_choice, check_integer, check_number
from ._runtime.limits import MAX_SAMPLES, MAX_VERTICES
from ._runtime.store.folder import Entry, Folder, open_folder
from ._runtime.store.lock import LEASE, MARKER, exclusive
from ._runtime.store.parquet import to_parquet
from ._runtime.store.urls import PathLike

__all__ = ["make_block_correlated", "make_block_model", "make_free_field", "make_planted"]

_RECORD = "_planted.json"  # the parameters, and once they are all written, the files
_PLACES = {
    "edges": "edges",
    "features": "features",
    "responses": "responses.parquet",
    "truth": "truth.parquet",
}
_PART_ROWS = 2**20
_IDS, _ORDER, _COEF, _EDGES, _SAMPLES = range(5)  # independent random streams


def make_block_correlated(
    n_samples: int = 200,
    n_features: int = 100,
    *,
    correlations: Sequence[float] = (0.6, 0.9, 0.7, 0.4),
    noise: float = 0.3,
    random_state: int = 0,
) -> Bunch:
    """Gaussian features in four independent, equicorrelated groups (the paper's Table 1).

    The groups hold 16, 24, 40 and 20% of the features. Coefficients are uniform in (0.5, 0.7)
    on the first, in (-0.7, -0.5) on the third, and zero elsewhere.

    Parameters
    ----------
    n_samples, n_features : int, default 200 and 100
        The shape of X, which has 10 to 5,000 columns.
    correlations : four floats, default (0.6, 0.9, 0.7, 0.4)
        The correlation within each group.
    noise : float, default 0.3
        The standard deviation of ``y - X @ coef``.
    random_state : int, default 0
        The seed.

    Returns
    -------
    sklearn.utils.Bunch
        `X`, `y`, `coef`, `groups` (0 to 3 for each feature), and `adjacency`, the true graph
        as a SciPy array. Here it has a clique for each group.
    """
    rng, groups, same = _groups(n_features, random_state)
    if np.shape(correlations) != (4,):
        raise InputError(f"correlations must be four numbers, one a group, not {correlations!r}.")
    rho = np.array([_check_share("Each correlation", value) for value in correlations])
    return _draw(rng, np.eye(n_features) + same * rho[groups], same, groups, n_samples, noise)


def make_free_field(
    n_samples: int = 200,
    n_features: int = 100,
    *,
    within: float = 0.5,
    between: float = 0.01,
    noise: float = 0.5,
    random_state: int = 0,
) -> Bunch:
    """A Gaussian free field on a stochastic block model (the paper's Table 2).

    The covariance is ``inv(L + mass * I)``, where the mass is the fifth smallest eigenvalue of
    the graph's Laplacian L.

    Parameters
    ----------
    n_samples, n_features, noise, random_state
        As for `make_block_correlated`, whose groups and coefficients this shares.
    within, between : float, default 0.5 and 0.01
        The chance of an edge within a group, and between two.

    Returns
    -------
    sklearn.utils.Bunch
        `X`, `y`, `coef`, `groups` and `adjacency`.
    """
    rng, groups, same = _groups(n_features, random_state)
    edges = _block_model(rng, same, within, between)[1]
    laplacian = np.diag(edges.sum(axis=1)) - edges
    if (mass := np.linalg.eigvalsh(laplacian)[4]) < 1e-9:
        raise InputError("The graph fell into over four pieces. Raise within or n_features.")
    covariance = np.linalg.inv(laplacian + mass * np.eye(n_features))
    return _draw(rng, covariance, edges, groups, n_samples, noise)


def make_block_model(
    n_samples: int = 200,
    n_features: int = 100,
    *,
    within: float = 0.5,
    between: float = 0.01,
    noise: float = 0.3,
    random_state: int = 0,
) -> Bunch:
    """Gaussian features correlated by a block model's edge chances (the paper's section 5.2).

    Parameters
    ----------
    n_samples, n_features, noise, random_state
        As for `make_block_correlated`, whose groups and coefficients this shares.
    within, between : float, default 0.5 and 0.01
        The correlation, and the chance of an edge, within a group and between two.

    Returns
    -------
    sklearn.utils.Bunch
        `X`, `y`, `coef`, `groups` and `adjacency`, which is one draw of the block model.
    """
    rng, groups, same = _groups(n_features, random_state)
    chances, edges = _block_model(rng, same, within, between)
    return _draw(rng, np.eye(n_features) + chances, edges, groups, n_samples, noise)


def _check_share(name: str, value: Any) -> float:
    if check_number(name, value) > 1:
        raise InputError(f"{name} must be from 0 to 1, not {value!r}.")
    return float(value)


def _groups(n_features: int, seed: int) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
    """A generator, each feature's group, and which pairs of distinct features share one."""
    p = check_integer("n_features", n_features, 10, 5_000)
    groups = np.searchsorted(np.array([16, 40, 80]) * p // 100, np.arange(p), side="right")
    same = (groups[:, None] == groups) & ~np.eye(p, dtype=bool)
    return np.random.default_rng(check_integer("random_state", seed, 0)), groups, same


def _block_model(
    rng: np.random.Generator, same: np.ndarray, within: float, between: float
) -> tuple[np.ndarray, np.ndarray]:
    """The chance of each edge, and one draw of them all."""
    if _check_share("between", between) > _check_share("within", within):
        raise InputError(f"between={between} must not be above within={within}. Swap them.")
    chances = np.where(same, within, between) * (1 - np.eye(len(same)))
    upper = np.triu(rng.random(same.shape) < chances)
    return chances, upper | upper.T


def _draw(
    rng: np.random.Generator, covariance: Any, edges: Any, groups: Any, n: int, noise: float
) -> Bunch:
    n, p = check_integer("n_samples", n, 1), len(groups)
    coef = np.array([1, 0, -1, 0])[groups] * rng.uniform(0.5, 0.7, p)
    # Cholesky's factor is unique, so every LAPACK draws alike. The ridge admits correlation 1.
    X = rng.standard_normal((n, p)) @ np.linalg.cholesky(covariance + 1e-10 * np.eye(p)).T
    y = X @ coef + check_number("noise", noise) * rng.standard_normal(n)
    return Bunch(X=X, y=y, coef=coef, groups=groups, adjacency=sp.csr_array(edges, dtype=float))


def make_planted(
    path: PathLike,
    n_vertices: int = 100_000,
    *,
    n_edges: int | None = None,
    community_size: int = 100,
    mixing: float = 0.05,
    n_active: int | None = None,
    n_samples: int | None = None,
    entries_per_sample: int = 100,
    noise: float = 0.5,
    degrees: str = "even",
    weighted: bool = False,
    random_state: int = 0,
    overwrite: bool = False,
) -> Bunch:
    """Write a graph of planted communities, and a sparse regression problem on its vertices.

    The files are written in parallel and in bounded memory, and do not depend on the workers.

    Parameters
    ----------
    path : path or URL
        The folder to write. Repeating a call reuses it.
    n_vertices : int, default 100,000
        The ids are ``0 .. n_vertices - 1``, and a community's are scattered among them.
    n_edges : int, optional
        Rows of the edge list, some of which repeat. At least one a vertex; by default ten.
    community_size : int, default 100
        The last community also takes the vertices that are left over.
    mixing : float, default 0.05
        The share of rows that leave their community.
    n_active : int, optional
        Communities with signal: by default 1% of them, and at least one. Their coefficients
        are uniform in (0.5, 0.7), with one sign a community.
    n_samples : int, optional
        Rows of X, by default ``n_vertices // 10``. With 0, only the graph is written.
    entries_per_sample : int, default 100
        Standard normal values in each row of X, at distinct random columns.
    noise : float, default 0.5
        The standard deviation of ``y - X @ coef``.
    degrees : {"even", "power-law"}, default "even"
        Whether rows end at any vertex alike, or favour hubs (a tail of exponent 2.5).
    weighted : bool, default False
        Add a column `weight`, uniform in (0.5, 1.5).
    random_state : int, default 0
        The seed.
    overwrite : bool, default False
        Replace what this function wrote with other parameters.

    Returns
    -------
    sklearn.utils.Bunch
        Paths of Parquet: the folders `edges` (src, dst) and `features` (sample, feature,
        value), and the files `responses` (sample, y) and `truth` (feature, coef, community;
        non-zero coefficients only). All but `edges` are None if there are no samples.
    """
    n = check_integer("n_vertices", n_vertices, 2, MAX_VERTICES)
    size = min(check_integer("community_size", community_size, 2), n)
    n_active = max(n // size // 100, 1) if n_active is None else n_active
    n_samples = n // 10 if n_samples is None else n_samples
    plan = _Planted(
        n,
        check_integer("n_edges", 10 * n if n_edges is None else n_edges, n),
        size,
        _check_share("mixing", mixing),
        check_integer("n_active", n_active, 0, n // size),
        check_integer("n_samples", n_samples, 0, MAX_SAMPLES),
        check_integer("entries_per_sample", entries_per_sample, 1, n) if n_samples else 0,
        check_number("noise", noise),
        check_choice("degrees", degrees, ("even", "power-law")),
        bool(weighted),
        check_integer("random_state", random_state, 0),
    )
    folder = open_folder(path)
    if not _is_written(folder, plan, overwrite):
        with exclusive(folder):
            if not _is_written(folder, plan, overwrite):  # another job may have just finished
                _write(folder, plan)
    paths = {key: f"{folder.url}/{name}" for key, name in _PLACES.items()}
    return Bunch(**(paths if n_samples else dict.fromkeys(paths) | {"edges": paths["edges"]}))


@dataclass(frozen=True)
class _Planted:
    """A planted problem. Communities are runs of *slots*, and ids are the slots permuted."""

    n_vertices: int
    n_edges: int
    community_size: int
    mixing: float
    n_active: int
    n_samples: int
    entries_per_sample: int
    noise: float
    degrees: str
    weighted: bool
    random_state: int

    def rng(self, stream: int, part: int = 0) -> np.random.Generator:
        return np.random.default_rng([stream, part, self.random_state])

    def permute(self, values: np.ndarray, stream: int = _IDS) -> np.ndarray:
        """A permutation of the slots that needs no table of them all: a Feistel network."""
        side = math.isqrt(self.n_vertices - 1) + 1
        rounds = self.rng(stream).integers(side, size=(4, side), dtype=np.uint32)
        left, right = np.divmod(values.astype(np.uint32), np.uint32(side))
        for table in rounds:
            left += table.take(right)
            left, right = right, np.minimum(left, left - side)  # modulo, as unsigned values wrap
        result = left.astype(np.int64) * side + right
        # The network permutes a square. Following its cycles leads back into range.
        if (outside := result >= self.n_vertices).any():
            result[outside] = self.permute(result[outside], stream)
        return result

    def community(self, slots: np.ndarray) -> np.ndarray:
        return np.minimum(slots // self.community_size, self.n_vertices // self.community_size - 1)

    def coef(self) -> np.ndarray:
        """The coefficients of the first slots, which are the active ones."""
        rng, size = self.rng(_COEF), self.community_size
        count = self.n_active * size
        count = self.n_vertices if count + size > self.n_vertices else count
        signs = rng.choice([-1.0, 1.0], self.n_active)
        return signs[self.community(np.arange(count))] * rng.uniform(0.5, 0.7, count)


def _is_written(folder: Folder, plan: _Planted, overwrite: bool) -> bool:
    """Whether `folder` holds all of `plan`. Refuses a folder that may not be replaced."""
    if not (names := set(folder.names()) - {MARKER, LEASE}):
        return False
    try:
        record = json.loads(bytes(folder.read(_RECORD))) if _RECORD in names else {}
        old, files = record["parameters"], record["files"]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder} exists and was not made by make_planted, so it is never overwritten. "
            "Choose a new or empty folder."
        ) from None
    changed = [f"{k}={old.get(k)!r}, not {v!r}" for k, v in asdict(plan).items() if old.get(k) != v]
    if changed and files and not overwrite:
        raise InputError(
            f"{folder} already holds data made with different parameters ({changed[0]}). "
            "Pass overwrite=True to replace it, or choose another path."
        )
    jobs = [(entry,) for entry in files]
    return bool(files) and not changed and not any(run_tasks("verify", folder.fault, jobs))


def _write(folder: Folder, plan: _Planted) -> None:
    folder.write(_RECORD, json.dumps({"parameters": asdict(plan), "files": []}).encode())
    check_visible(folder, "_probe")
    for name in _PLACES.values():
        folder.remove(name)
    jobs = [(folder, plan, *part) for part in _parts(plan.n_edges, _PART_ROWS)]
    files = run_tasks("write edges", _write_edges, jobs)
    if plan.n_samples:
        step = max(_PART_ROWS // plan.entries_per_sample, 1)
        jobs = [(folder, plan, *part) for part in _parts(plan.n_samples, step)]
        entries, responses = zip(*run_tasks("write features", _write_samples, jobs), strict=True)
        y, coef = np.concatenate(responses), plan.coef()
        slots = np.argsort(ids := plan.permute(np.arange(len(coef))))
        truth = {"feature": ids[slots], "coef": coef[slots], "community": plan.community(slots)}
        files += [*entries, _put(folder, _PLACES["truth"], truth)]
        files.append(_put(folder, _PLACES["responses"], {"sample": np.arange(len(y)), "y": y}))
    folder.write(_RECORD, json.dumps({"parameters": asdict(plan), "files": files}).encode())


def _parts(total: int, step: int) -> list[tuple[int, int, int]]:
    return [(k, low, min(low + step, total)) for k, low in enumerate(range(0, total, step))]


def _put(folder: Folder, name: str, columns: dict[str, np.ndarray]) -> Entry:
    return folder.put(name, to_parquet(pa.table(columns), use_dictionary=False))


def _write_edges(folder: Folder, plan: _Planted, k: int, low: int, high: int) -> Entry:
    rng, n, size = plan.rng(_EDGES, k), plan.n_vertices, plan.community_size
    source = plan.permute(np.arange(low, high) % n, _ORDER)  # in turns, so that all occur
    home, count = plan.community(source), n // size
    # A community's first slots are its hubs: cubing draws rank r in proportion to r^(-2/3).
    rank = rng.random(high - low) ** (3 if plan.degrees == "power-law" else 1)
    others = np.where(home == count - 1, size + n % size, size) - 1
    target = home * size + (rank * others).astype(np.int64)
    target += target >= source
    if count > 1:
        leaves = np.flatnonzero(rng.random(high - low) < plan.mixing)
        offset, away = np.divmod((rank[leaves] * ((count - 1) * size)).astype(np.int64), count - 1)
        target[leaves] = (away + (away >= home[leaves])) * size + offset
    columns = {"src": plan.permute(source), "dst": plan.permute(target)}
    if plan.weighted:
        columns["weight"] = rng.uniform(0.5, 1.5, high - low)
    return _put(folder, f"edges/part-{k:05d}.parquet", columns)


def _write_samples(
    folder: Folder, plan: _Planted, k: int, low: int, high: int
) -> tuple[Entry, np.ndarray]:
    rng, n, width = plan.rng(_SAMPLES, k), plan.n_vertices, plan.entries_per_sample
    if 4 * width > n:  # redrawing repeats would take too many rounds
        slots = rng.random((high - low, n)).argsort(axis=1)[:, :width]
    else:
        slots = np.sort(rng.integers(n, size=(high - low, width)))
        while (repeats := slots[:, 1:] == slots[:, :-1]).any():
            slots[:, 1:][repeats] = rng.integers(n, size=repeats.sum())
            slots.sort()
    values = rng.standard_normal(slots.shape, np.float32)
    signal = (np.r_[plan.coef(), 0.0].take(slots, mode="clip") * values).sum(axis=1)
    samples = np.repeat(np.arange(low, high), width)
    columns = {"sample": samples, "feature": plan.permute(slots.ravel()), "value": values.ravel()}
    entry = _put(folder, f"features/part-{k:05d}.parquet", columns)
    return entry, signal + plan.noise * rng.standard_normal(high - low)
