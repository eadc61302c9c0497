"""The peers on the real tasks, each tuned on the same five folds. It runs in their environment.

A *family* yields the linear predictors of some rows along a descending path of penalties. A path
is left once its held-out loss has turned, which only saves the peers time.
"""

import random
import time
import warnings

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_softmax

L1_RATIOS = (1.0, 0.5, 0.1, 0.01)
WEB_L1_RATIOS = (1.0, 0.5, 0.1)  # nearer to ridge, which is tried too, a path takes minutes
WEB_ROWS = 4000
MULTINOMIAL_L1_RATIOS = (1.0, 0.1)  # since each of these paths takes minutes
RESOLUTIONS = (1, 10, 100)
SMOOTHING = (0.1, 1.0, 10.0, 100.0, 1000.0)  # the Laplacian's weight, for each unit of the lasso's
PER_DECADE, DECADES = 6, 5
MOST_SWEEPS = 10_000  # in one path of adelie's, which ends where they run out
# At its own tolerances, adelie had not tuned the largest multinomial task after ten minutes.
LOOSE, LOOSE_ENTRIES = {"tol": 1e-4, "irls_tol": 1e-3}, 100_000
ALMOST_RIDGE = 1e-3  # Coxnet refuses an l1_ratio of 0


def _read(path):
    return sp.load_npz(path).tocsr() if path.endswith(".npz") else np.load(path)


def _cox(f, y):
    """Breslow's negative log partial likelihood, summed over the rows."""
    order = np.argsort(y[:, 0], kind="stable")
    times, events, f = y[order, 0], y[order, 1], f[order]
    at_risk = np.logaddexp.accumulate(f[::-1])[::-1]
    return events @ (at_risk[np.searchsorted(times, times)] - f)


def held_out_loss(kind, f, y, held):
    """The summed loss of the rows `held`, given predictions `f` for every row."""
    if kind == "cox":
        return _cox(f, y) - _cox(f[~held], y[~held])
    f, y = f[held], y[held]
    if kind == "multinomial":
        return -log_softmax(f, axis=1)[np.arange(len(y)), y].sum()
    return ((y - f) ** 2).sum() if kind == "squared" else (np.logaddexp(0, f) - y * f).sum()


class Adelie:
    """adelie's elastic net, or its group lasso on the groups that `labels` gives."""

    def __init__(self, kind, X, y, l1_ratio, labels=None):
        self.kind, self.X, self.y, self.l1_ratio = kind, X, y, l1_ratio
        self.order = np.arange(X.shape[1]) if labels is None else np.argsort(labels, kind="stable")
        self.starts, sizes = None, np.ones(X.shape[1])
        if labels is not None:
            self.starts = np.flatnonzero(np.r_[True, np.diff(labels[self.order]) != 0])
            sizes = np.diff(np.r_[self.starts, len(labels)])
        gradient = -self._glm(np.arange(len(y)), gradient=True).reshape(len(y), -1)
        squares = (np.asarray(X.T @ gradient) ** 2).mean(axis=1)[self.order]
        squares = squares if labels is None else np.add.reduceat(squares, self.starts)
        top = np.sqrt(squares / sizes).max() / l1_ratio
        self.grid = top * np.logspace(0, -DECADES, PER_DECADE * DECADES + 1)

    def _glm(self, rows, gradient=False):
        from adelie import glm

        y = self.y[rows]
        y = np.eye(self.y.max() + 1)[y] if self.kind == "multinomial" else y.astype(float)
        if gradient:
            return (y - y.mean(axis=0)) / len(y)
        return {"squared": glm.gaussian, "logistic": glm.binomial}.get(self.kind, glm.multinomial)(
            y
        )

    def path(self, rows, X, count):
        """The predictions for `X`, at the first `count` penalties, from a fit to `rows`."""
        import adelie

        own = self.X[rows][:, self.order]
        slow = self.kind == "multinomial" and sp.issparse(X) and self.X.nnz > LOOSE_ENTRIES
        own = (
            adelie.matrix.sparse(sp.csc_matrix(own)) if sp.issparse(own) else np.asfortranarray(own)
        )
        state = adelie.grpnet(
            own, self._glm(rows), groups=self.starts, alpha=self.l1_ratio,
            lmda_path=self.grid[:count], early_exit=False,
            progress_bar=False, max_iters=MOST_SWEEPS, **(LOOSE if slow else {}),
        )  # fmt: skip
        X = X[:, self.order]
        for beta, intercept in zip(state.betas, state.intercepts, strict=True):
            f = X @ beta.toarray().reshape(X.shape[1], -1) + intercept
            yield f if self.kind == "multinomial" else f[:, 0]


class SquaredNet:
    """scikit-learn's elastic net, which is far quicker than adelie's on collinear columns."""

    def __init__(self, X, y, l1_ratio):
        self.X, self.y, self.l1_ratio, self.done = X, y, l1_ratio, {}
        top = np.abs(X.T @ (y - y.mean())).max() / len(y) / l1_ratio
        self.grid = top * np.logspace(0, -DECADES - 1, PER_DECADE * (DECADES + 1) + 1)

    def path(self, rows, X, count):
        from sklearn.linear_model import ElasticNet

        fresh = ElasticNet(
            l1_ratio=self.l1_ratio, warm_start=True, selection="random", random_state=0
        )
        model, fits = self.done.setdefault(rows.tobytes(), (fresh, []))
        for alpha in self.grid[len(fits) : count]:
            model.set_params(alpha=alpha).fit(self.X[rows], self.y[rows])
            fits.append((model.coef_.copy(), model.intercept_))
        return [X @ coef + intercept for coef, intercept in fits[:count]]


class Coxnet:
    """scikit-survival's elastic net. It needs NumPy 2, so it runs in our own environment."""

    def __init__(self, X, y, l1_ratio):
        self.X, self.l1_ratio = X.toarray() if sp.issparse(X) else X, l1_ratio
        self.y = np.rec.fromarrays([y[:, 1] > 0, y[:, 0]])
        top = self._fit(slice(None), n_alphas=2, alpha_min_ratio=0.9).alphas_[0]
        self.grid = top * np.logspace(0, -DECADES, PER_DECADE * DECADES + 1)

    def _fit(self, rows, **options):
        from sksurv.linear_model import CoxnetSurvivalAnalysis

        model = CoxnetSurvivalAnalysis(l1_ratio=self.l1_ratio, **options)
        return model.fit(self.X[rows], self.y[rows])

    def path(self, rows, X, count):
        try:
            return list((X @ self._fit(rows, alphas=self.grid[:count]).coef_).T)
        except ArithmeticError:  # its weights overflow on a path that goes too far
            return self.path(rows, X, count - 2)


class Ridge:
    """scikit-learn's ridge, which is far quicker on these tasks than coordinate descent."""

    def __init__(self, kind, X, y):
        self.kind, self.X, self.y = kind, X, y
        top = 30 * _top_eigenvalue(X, np.asarray(X.mean(axis=0)).ravel())
        self.grid = top * np.logspace(0, -9, PER_DECADE * 9 + 1)
        self.done = {}

    def path(self, rows, X, count):
        from sklearn.linear_model import LogisticRegression, Ridge

        model = (
            Ridge(tol=1e-6)
            if self.kind == "squared"
            else LogisticRegression(warm_start=True, max_iter=1000, tol=1e-5)
        )
        model, fits = self.done.setdefault(rows.tobytes(), (model, []))
        for alpha in self.grid[len(fits) : count] * len(rows):
            model.set_params(**{"alpha": alpha} if self.kind == "squared" else {"C": 1 / alpha})
            model.fit(self.X[rows], self.y[rows])
            fits.append((model.coef_.squeeze().T.copy(), model.intercept_))
        return [X @ coef + intercept for coef, intercept in fits[:count]]


class Laplacian:
    """The lasso plus a normalised Laplacian's quadratic form, as in Li and Li's method.

    No peer offers it for logistic loss, so it is fitted here by accelerated proximal gradient.
    """

    def __init__(self, kind, X, y, A, smoothing):
        self.kind, self.X, self.y, self.smoothing = kind, X, y.astype(float), smoothing
        degrees = np.asarray(A.sum(axis=1)).ravel()
        root = sp.diags(1 / np.sqrt(np.where(degrees > 0, degrees, np.inf)))
        self.L = (sp.identity(len(degrees)) - root @ A @ root).tocsr()
        self.smoothing /= self.y.std() if kind == "squared" else 1.0
        top = np.abs(X.T @ (self.y - self.y.mean())).max() / len(y)
        self.grid = top * np.logspace(0, -DECADES - 1, PER_DECADE * (DECADES + 1) + 1)
        self.done = {}

    def path(self, rows, X, count):
        own, y = self.X[rows], self.y[rows]
        means = np.asarray(own.mean(axis=0)).ravel()
        fits = self.done.setdefault(rows.tobytes(), [])
        bend = (1.0 if self.kind == "squared" else 0.25, _top_eigenvalue(own, means))
        for alpha in self.grid[len(fits) : count]:
            start = fits[-1] if fits else (np.zeros(len(means)), 0.0)
            fits.append(self._solve(own, y, means, alpha, bend, *start))
        return [X @ beta + level - means @ beta for beta, level in fits[:count]]

    def _shrink(self, beta, by):
        return beta - np.clip(beta, -by, by)

    def _solve(self, X, y, means, alpha, bend, beta, level, most=500):
        step = 1 / (bend[0] * bend[1] + 2 * alpha * self.smoothing)
        ahead, streak, XT = beta, 0, X.T
        for k in range(most):
            f = X @ ahead + level - means @ ahead
            errors = ((f if self.kind == "squared" else expit(f)) - y) / len(y)
            gradient = (
                XT @ errors - means * errors.sum() + alpha * self.smoothing * (self.L @ ahead)
            )
            moved = ahead - step * gradient
            new = self._shrink(moved, step * alpha)
            level -= errors.sum() / bend[0]
            if k > 5 and np.abs(new - ahead).max() < 1e-2 * step * alpha:
                return new, level
            streak = 0 if (ahead - new) @ (new - beta) > 0 else streak + 1
            beta, ahead = new, new + streak / (streak + 3) * (new - beta)
        return beta, level


class Groups(Laplacian):
    """The group lasso by the same steps, for sparse X, whose groups are too large for adelie."""

    def __init__(self, kind, X, y, labels):
        super().__init__(kind, X, y, sp.csr_matrix((len(labels), len(labels))), 0.0)
        self.labels, self.roots = labels, np.sqrt(np.bincount(labels))
        top = (self._norms(X.T @ (self.y - self.y.mean())) / self.roots).max() / len(y)
        self.grid *= top / self.grid[0]

    def _norms(self, beta):
        return np.sqrt(np.bincount(self.labels, beta**2)) + 1e-300

    def _shrink(self, beta, by):
        return beta * np.maximum(1 - by * self.roots / self._norms(beta), 0)[self.labels]


def _top_eigenvalue(X, means):
    v = np.random.default_rng(0).normal(size=len(means))
    for _ in range(30):
        f = X @ (v / np.linalg.norm(v))
        v = X.T @ (f - f.mean()) / X.shape[0]
    return 1.05 * np.linalg.norm(v)


def _search(kind, family, X, y, folds):
    """The least held-out loss along a family's path, and its place. It goes on by decades."""
    for count in range(2 * PER_DECADE + 1, len(family.grid) + 1, PER_DECADE):
        paths = [
            [
                held_out_loss(kind, f, y, folds == k)
                for f in family.path(np.flatnonzero(folds != k), X, count)
            ]
            for k in range(folds.max() + 1)
        ]
        losses = np.sum([path[: min(map(len, paths))] for path in paths], axis=0)
        fitting = losses.min() < 0.97 * losses[0]
        flat = fitting and losses.min() > 0.998 * losses[: max(count - PER_DECADE, 1)].min()
        if flat or losses[-2:].min() > 1.02 * losses.min() or len(losses) < count:
            break
    return losses.min(), int(losses.argmin())


def _clusterings(A):
    import igraph

    A = sp.triu(A).tocoo()
    graph = igraph.Graph(A.shape[0], np.column_stack([A.row, A.col]))
    for resolution in RESOLUTIONS:
        random.seed(0)
        yield np.array(graph.community_leiden("modularity", resolution=resolution).membership)


def tuned(method, kind, X, y, X_test, folds, adjacency, out):
    """Tune one method, fit it to all the training rows, and save its test predictions."""
    X, y, X_test, folds, A = map(_read, (X, y, X_test, folds, adjacency))
    start = time.process_time()

    def net(l1_ratio):
        if kind == "cox":
            return Coxnet(X, y, l1_ratio)
        dense_squared = kind == "squared" and not sp.issparse(X)
        return SquaredNet(X, y, l1_ratio) if dense_squared else Adelie(kind, X, y, l1_ratio)

    def groups(labels):
        return Groups(kind, X, y, labels) if sp.issparse(X) else Adelie(kind, X, y, 1.0, labels)

    warnings.simplefilter("ignore")  # scikit-learn warns of each fit that uses up its sweeps
    ratios = WEB_L1_RATIOS if len(y) >= WEB_ROWS else L1_RATIOS
    families = {
        "lasso": lambda: [net(1.0)],
        "elastic net": lambda: [
            *map(net, MULTINOMIAL_L1_RATIOS if kind == "multinomial" else ratios),
            net(ALMOST_RIDGE) if kind == "cox" else Ridge(kind, X, y),
        ],
        "group lasso": lambda: [groups(labels) for labels in _clusterings(A)],
        "Laplacian": lambda: [Laplacian(kind, X, y, A, weight) for weight in SMOOTHING],
    }[method]()
    found = [_search(kind, family, X, y, folds) for family in families]
    best = min(range(len(found)), key=found.__getitem__)
    *_, f = families[best].path(np.arange(len(y)), X_test, found[best][1] + 1)
    np.save(out, f)
    return {"seconds": time.process_time() - start}
