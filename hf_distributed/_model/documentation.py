"""The parts of the docstring that the four estimators share."""

from typing import TypeVar

T = TypeVar("T", bound=type)

_SECTIONS = {
    "objective": """\
It minimises ``mean loss + alpha * sum(sqrt(P.T @ beta**2))``, where ``P[j, i]`` is the share
    of the walks from feature j that end at vertex i, and `beta` holds the coefficients of the
    standardised features. At ``t=0`` that is the lasso.""",
    "graph": """\
graph : Flows, Graph, path, SciPy matrix, NetworkX graph or None
        Flows are used as they are, and then `n_walks` and `laplacian` are theirs. On a graph,
        walks are simulated from the features. With None, the graph is estimated from X.""",
    "single": """\
alpha : float, optional
        The strength of the penalty. By default, ``alpha_max / 20``.
    t : float, optional
        How long the heat flows. By default, the time of two expected jumps.""",
    "search": """\
alphas : int or array-like, default 30
        The values to try, or how many, spaced evenly in logarithm from ``alpha_max`` to a
        thousandth of it.
    ts : array-like, optional
        The times to try. By default 0 and those of 0.5, 2 and 8 expected jumps; with Flows, 0
        and their own.
    cv : int, splitter or iterable, default 5
        As in scikit-learn. The graph, if estimated, and the scaling are fitted in each fold.
    one_se : bool, default False
        Take the largest alpha whose held-out loss is within one standard error of the best.""",
    "regression": """\
loss : {"squared", "huber", "poisson"}, default "squared"
        Squared loss is ``(y - f)**2 / 2``. Poisson loss is half the deviance, with a log link.
    huber_delta : float, optional
        Where the Huber loss turns linear. By default, 1.345 robust standard deviations of y.""",
    "classification": """\
class_weight : dict or "balanced", optional
        Multiplies the sample weights of each class.""",
    "shared": """\
n_walks : int or None, default 32
        Walks from each feature. None uses the exact kernel, for up to 5,000 vertices.
    laplacian : {"random-walk", "combinatorial"}, default "random-walk"
        Whether a walk leaves a vertex at rate 1, or at the rate of its weighted degree.
    solver : {"auto", "cd", "sd"}, default "auto"
        "cd" is block coordinate descent over shards (Algorithm 4), and "sd" is subgradient
        descent (Algorithm 3). "auto" is the fastest way to the same optimum.
    tol : float, default 1e-4
        Stop once the duality gap is under `tol` times the all-zero model's objective.
    max_iter : int, default 10000
        The most passes over the features in one convex solve.
    fit_intercept : bool, default True
        Fit an unpenalised intercept.
    standardize : bool, default True
        Penalise the coefficients of features scaled to unit variance. Sparse X stays sparse.
    threshold : bool, default False
        Set the coefficients outside `support_` to zero.
    refit : bool, default False
        Fit the features of `support_` again, alone and with no penalty.
    n_reweights : int, default 0
        Further fits, at twice `alpha`, that ease the penalty where the last found signal.
    unpenalized : list, optional
        Names or indices of columns of X, such as age, that are neither penalised nor vertices.
    graph_options : dict, optional
        `quantile`, `n_neighbors` or `covariance` for `estimate_graph`, when `graph` is None.
    learning_rate : float or callable, optional
        For "cd" and "sd": take the paper's plain subgradient steps, at this rate or at
        ``learning_rate(number of the pass)``. By default step lengths need no tuning.
    block_size : int, optional
        For "cd": how many random coordinates of a shard step from one point. By default, 1.
    random_state : int, default 0
        Seeds the walks and the order of the blocks.""",
    "attributes": """\
coef_ : ndarray
        In the units and column order of X. Shapes are as in scikit-learn's linear models.
    intercept_ : float or ndarray
        0 if none is fitted.
    support_ : ndarray of bool, shape (n_features,)
        The selected features: the upper of two clusters of ``abs(beta)`` (Algorithm 5).
    alpha_, t_ : float
        The values used.
    dual_gap_ : float
        A bound on how far the objective is above its minimum, before `threshold` or `refit`.
    n_iter_ : int
        Passes over the features, and Newton steps.
    flows_ : Flows or None
        The flows used.""",
    "search_attributes": """\
ts_ : ndarray of shape (n_ts,)
        The times tried.
    alphas_ : ndarray of shape (n_ts, n_alphas)
        The alphas tried at each time, descending.
    cv_loss_ : ndarray of shape (n_ts, n_alphas, n_folds)
        The mean loss on each held-out fold.""",
}


def documented(cls: T) -> T:
    """Fill the ``{section}`` marks in a class's docstring."""
    cls.__doc__ = cls.__doc__ and cls.__doc__.format(**_SECTIONS)
    return cls
