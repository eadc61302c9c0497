"""The parts of the docstring that the estimators share."""

from typing import TypeVar

T = TypeVar("T", bound=type)

_SECTIONS = {
    "objective": """\
By default it minimises ``mean loss + alpha * sum(sqrt(P.T @ beta**2))``, where ``P[j, i]`` is
    the share of the walks from feature j that end at vertex i, and `beta` holds the coefficients
    of the standardised features. At ``t=0`` that is the lasso. `balance`, `l1_ratio` and
    `smoothness` widen the penalty.""",
    "cox": """\
The loss is the negative log partial likelihood over the number of samples, with
    Breslow's ties. y is a data frame or a structured array with a time and an event.""",
    "graph": """\
graph : Flows, Graph, path, SciPy matrix, NetworkX graph or None
        Flows are used as they are, and then `n_walks` and `laplacian` are theirs. On a graph,
        walks are simulated from the features. With None, the graph is estimated from X.""",
    "single": """\
alpha : float, optional
        The strength of the penalty. By default, ``alpha_max / 20``. A pure ridge has no
        ``alpha_max``, and takes a twentieth of the loss's curvature along its gradient.
    t : float, optional
        How long the heat flows. By default, the time of two expected jumps.""",
    "search": """\
search : {"paper", "auto", "fast"}, default "paper"
        "paper" scores every alpha at every time, for the penalty that is set. "auto" also chooses
        among the lasso, the elastic net, ridge and the graph's penalties, on grids of its own.
        It keeps an `l1_ratio` or a `smoothness` that is not the default. "fast" makes the same
        choice, and also chooses `n_reweights` and `scale_power`, in the time of a few fits and at
        any size. It keeps whatever is set away from its default.
    alphas : int or array-like, default 30
        The values to try, or how many, spaced evenly in logarithm from ``alpha_max`` to a
        thousandth of it. A table has a row of values for each of `ts`. "auto" and "fast" use
        only a plain list of values.
    ts : array-like, optional
        The times to try. By default 0 and those of 0.5, 2 and 8 expected jumps; with Flows, 0
        and their own.
    cv : int, splitter, iterable of splits or array of fold numbers, default 5
        As in scikit-learn. The graph, if estimated, and the scaling are fitted in each fold.
        "fast" uses only as many of the folds as it needs.
    one_se : bool, default False
        Take the largest alpha whose held-out loss is within one standard error of the best.
    scoring : str or callable, optional
        A scikit-learn scorer or its name, to choose by in place of the held-out loss. A survival
        model takes "concordance".
    selection : {"two-means", "held-out"}, optional
        How `support_` is found. "two-means" is Algorithm 5, and the default under "paper".
        "held-out" is the default under "auto" and "fast": the fewest largest coefficients whose
        held-out loss is within a standard error of the whole model's.""",
    "survival": """\
event_value : optional
        The value in y's event column that means the event was seen. By default it is 1, True,
        2 of the codes 1 and 2, or a word such as "dead".""",
    "survival_attributes": """\
baseline_survival_ : pandas.Series
        The chance that the average training sample lasts beyond each event time.""",
    "regression": """\
loss : {"squared", "huber", "poisson"}, default "squared"
        Squared loss is ``(y - f)**2 / 2``. Poisson loss is half the deviance, with a log link.
    huber_delta : float or list of float, optional
        Where the Huber loss turns linear, for all responses or for each. By default, 1.345 robust
        standard deviations of the residuals. The value that was used is `huber_delta_`.""",
    "classification": """\
class_weight : dict or "balanced", optional
        Multiplies the sample weights of each class.
    multi_class : {"ovr", "multinomial"}, default "ovr"
        With three or more classes, fit each against the rest, or fit one softmax model whose
        classes share their communities.""",
    "shared": """\
balance : bool, default False
        Charge less for a term that many features share, so that the fit does not favour the
        features with the fewest edges.
    l1_ratio : float, default 1.0
        The share of the penalty that selects. The rest is a ridge, as in the elastic net.
    smoothness : float, default 0.0
        From 0 to under 1: how much of the penalty is waived when neighbours' coefficients agree.
    penalty_factor : array-like, dict or Series, optional
        A multiplier of each coefficient inside the penalty, by position or by name. 0 frees the
        feature, and infinity drops it. A feature that is not named has 1.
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
        The most passes over the endpoints in one convex solve.
    fit_intercept : bool, default True
        Fit an unpenalised intercept.
    standardize : bool, default True
        Penalise the coefficients of features scaled to unit variance. Sparse X stays sparse.
    scale_power : float, default 1.0
        From 0 to 1: with `standardize`, each column is divided by its standard deviation to this
        power. Under 1, a constant column takes the root mean square of the other columns' scales.
    all_vertices : bool, optional
        Make every vertex, or every source of Flows, a feature, as if X had a column of zeros for
        each that it lacks. With `smoothness`, those take coefficients from their neighbours. By
        default it is true only for a long table under ``search="fast"``, and then not if the
        graph has over ten times as many vertices as X has features, or thirty times if the table
        has fewer than two rows for each feature.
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
        Seeds the walks and the order of the blocks.
    start_from : fitted estimator or path, optional
        An earlier model. Its coefficients are matched by feature id, and start the fit. Its
        penalty fills in the parameters that are at their defaults: `alpha`, `t`, `balance`,
        `l1_ratio`, `smoothness`, `n_reweights`, the scaling, `all_vertices` and the walks. A search
        takes only the penalty, and starts there.""",
    "attributes": """\
coef_ : ndarray
        In the units and column order of X. Shapes are as in scikit-learn's linear models. Under
        `all_vertices`, `feature_names_in_` has the order.
    intercept_ : float or ndarray
        0 if none is fitted.
    support_ : ndarray of bool, shape (n_features,)
        The selected features: the upper of two clusters of ``abs(beta)`` (Algorithm 5), unless a
        search selects by held-out loss.
    alpha_, t_ : float
        The values used.
    dual_gap_ : float
        A bound on how far the objective is above its minimum, before `threshold` or `refit`.
    n_iter_ : int
        Passes over the endpoints.
    flows_ : Flows or None
        The flows used.""",
    "search_attributes": """\
best_params_ : dict
        The arguments that give the same fit in the estimator that does not search. Under "fast"
        they include `n_reweights` and `scale_power` if the search chose them, and `all_vertices`
        if that was true.
    cv_results_ : pandas.DataFrame
        A row for each penalty and alpha that was tried, with its held-out loss and score.
        Under "fast" it also has `n_reweights` and `scale_power`, if the search chose them.
        `held_out_predictions()` gives the chosen row's prediction for each held-out sample.
    ts_ : ndarray of shape (n_paths,)
        The time of each path. Under "paper" there is one path for each time.
    alphas_ : ndarray of shape (n_paths, n_alphas)
        The alphas of each path, descending.
    cv_loss_ : ndarray of shape (n_paths, n_alphas, n_folds)
        The mean loss on each held-out fold. It is NaN at the alphas that a search passed over.
        Under "fast" it has only the folds that were used.""",
}


def documented(cls: T) -> T:
    """Fill the ``{section}`` marks in a class's docstring."""
    cls.__doc__ = cls.__doc__ and cls.__doc__.format(**_SECTIONS)
    return cls
