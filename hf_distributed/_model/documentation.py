"""The parts of the docstring that the estimators share."""

from inspect import cleandoc
from typing import TypeVar

T = TypeVar("T", bound=type)

_SECTIONS = {
    "objective": """\
By default it minimises ``mean loss + alpha * sum(sqrt(P.T @ beta**2))``, where ``P[j, i]`` is
    the share of the walks from feature j that end at vertex i, and `beta` holds the coefficients
    of the standardised features. At ``t=0`` that is the lasso. `balance`, `l1_ratio` and
    `smoothness` widen the penalty.

    It follows scikit-learn, and works in its `Pipeline` and `GridSearchCV` and with dask-ml. Only
    `graph` may be given without its name.""",
    "cox": """\
The loss is the negative log partial likelihood over the number of samples, with
    Breslow's ties. y is a data frame or a structured array with a time and an event.""",
    "graph": """\
graph : Graph, Flows, path, SciPy matrix, data frame, NetworkX or igraph graph, optional
        On a graph, walks are simulated from the features' vertices. Flows are used as they are,
        with their own `n_walks` and `laplacian`: leave `t` unset, or set it to 0 to ignore the
        graph. A path must hold a stored graph or flows, so `ingest` a file of edges first. The
        weights of a NetworkX or igraph graph, or of a frame of edges, are ignored unless it goes
        through ``ingest(graph, path, weight="weight")``. By default, the graph is estimated
        from X.""",
    "single": """\
alpha : float, optional
        The strength of the penalty. By default, ``alpha_max / 20``. A pure ridge has no
        ``alpha_max``, and takes a twentieth of the loss's curvature along its gradient.
    t : float, optional
        How long the heat flows. By default, the time of two expected jumps.""",
    "search": """\
search : {"fast", "auto", "paper"}, default "paper"
        Use "fast". It chooses among the lasso, the elastic net, ridge and the graph's penalties,
        and also chooses `n_reweights` and `scale_power`, in the time of a few fits and at any
        size. It keeps whatever is set away from its default. "auto" chooses among the same
        penalties from full paths on every fold, and keeps an `l1_ratio` or a `smoothness` that is
        not the default. "paper" scores every alpha at every time, for the penalty that is set.
    alphas : int or array-like, default 30
        The values to try, or how many, spaced evenly in logarithm from ``alpha_max`` to a
        thousandth of it. A table has a row of values for each of `ts`. "auto" and "fast" use
        only a plain list of values.
    ts : array-like, optional
        The times to try. By default 0 and those of 0.5, 2 and 8 expected jumps; with Flows, 0
        and their own.
    cv : int, splitter, iterable of splits or array of fold numbers, default 5
        As in scikit-learn. "fast" uses only as many of the folds as it needs. The scaling, an
        estimated graph and the default `huber_delta` are fitted inside each fold. The grid of
        alphas and balanced class weights come from all the rows.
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
        2 of the codes 1 and 2, or a word such as "dead". It must be given for other words, for
        three codes, and for a column whose name leaves a doubt, such as "censored".""",
    "survival_attributes": """\
baseline_survival_ : pandas.Series
        The chance that the average training sample lasts beyond each event time.""",
    "regression": """\
loss : {"squared", "huber", "poisson"}, default "squared"
        Squared loss is ``(y - f)**2 / 2``. Poisson loss is half the deviance, with a log link.
    huber_delta : float or list of float, optional
        Where the Huber loss turns linear, for all responses or for each. By default, 1.345 robust
        standard deviations of the residuals. With more features than samples that can stay high
        and clip little, so give it if the noise is known.""",
    "regression_attributes": """\
huber_delta_ : float or list of float
        Where the Huber loss turned linear, for each response. Other losses lack it.""",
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
        feature, and infinity drops it. A feature that is not named has 1. For the default alpha
        and grids, a factor under a tenth of the usual one counts as the usual one, which is the
        median or 1, whichever is less.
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
        The most iterations in one convex solve, as `n_iter_` counts them.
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
        has fewer than two rows for each feature. The added vertices follow the columns of X in
        sorted order, and new data may lack them. Indices in `unpenalized` and `penalty_factor`
        still count the columns of X.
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
        An earlier model of the same kind. Its coefficients start the fit, unless they predict no
        better than zeros. Features are matched by id, classes by label, and responses by name or
        else by position. Whatever is new starts at 0.

        Its penalty fills in the parameters that are at their defaults: `alpha`, `t`, `balance`,
        `l1_ratio`, `smoothness`, `n_reweights`, the scaling, `all_vertices` and the walks. Flows
        keep their own time, unless the model's is 0, and `alpha` is not carried between the
        Poisson loss and another. A search takes only the penalty, and starts there.""",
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
        The iterations of the last fit, with those of its reweightings and none of a search's.
        They are rounds of the default solver, or passes under "cd" and "sd". Where a small problem
        at ``t=0`` is solved by coordinate descent, each working set counts as one. With a fit for
        each class, it is the largest count.
    flows_ : Flows or None
        The flows used. It is None for a loaded model, and for the lasso with no graph.
    n_features_in_ : int
        The number of columns of X, with any that `all_vertices` added.
    feature_names_in_ : ndarray of str
        Their names, if X had any.""",
    "search_attributes": """\
best_params_ : dict
        The arguments that give the same fit in the estimator that does not search. Under "fast"
        they include `n_reweights` and `scale_power` if the search chose them, and `all_vertices`
        if that was true. That estimator selects by "two-means", so after "held-out" selection the
        fits agree only before `threshold` or `refit`.
    cv_results_ : pandas.DataFrame
        A row for each penalty and alpha that was tried, with its held-out loss and score.
        Under "fast" it also has `n_reweights` and `scale_power`, if the search chose them.
        `held_out_predictions()` gives the chosen row's prediction for each held-out sample.
    ts_ : ndarray of shape (n_paths,)
        The time of each path, which is one penalty over its alphas. Under "paper" there is one
        path for each time.
    alphas_ : ndarray of shape (n_paths, n_alphas)
        The alphas of each path, descending.
    cv_loss_ : ndarray of shape (n_paths, n_alphas, n_folds)
        The mean loss on each held-out fold. It is NaN at the alphas that a search passed over.
        Under "fast" it has only the folds that were used.""",
}


def documented(cls: T) -> T:
    """Fill the ``{section}`` marks in a class's docstring."""
    # Some versions of Python strip a docstring's indent, so it is taken off both.
    sections = {name: text.replace("\n    ", "\n") for name, text in _SECTIONS.items()}
    cls.__doc__ = cls.__doc__ and cleandoc(cls.__doc__).format(**sections)
    return cls
