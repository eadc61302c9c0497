"""The stages that learn from a table: fitting a model, and estimating a graph."""

from contextlib import nullcontext, suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from .._estimate.estimate import estimate_graph
from .._flow.flows import Flows
from .._graph.dictionary import convert
from .._graph.graph import Graph
from .._graph.ingest import refuse_overlap
from .._model.cv import HeatFlowClassifierCV, HeatFlowRegressorCV
from .._model.estimators import HeatFlowClassifier, HeatFlowRegressor
from .._model.features import is_dask
from .._model.storage import stored_parameters, write_model
from .._runtime.errors import InputError, check_choice, check_integer, check_number, some
from .._runtime.fingerprints import fingerprint_files
from .._runtime.folder import LocalFolder, open_folder
from .._runtime.output import Output, open_output
from .._runtime.tasks import check_visible
from .._tables.files import find_files
from .._tables.libsvm import LABEL
from .._tables.long import LongInput
from .._tables.matrices import MatrixInput, open_matrix
from .._tables.side import SideColumn
from .._tables.transposed import TransposedInput
from .._tables.wide import WideInput
from .cluster import joined, scratch_at
from .data import Data, Request, open_data
from .describe import Facts, describe, open_stored
from .graphs import text_options, walk_of
from .layouts import Knows, UnclearLayout
from .options import LOSSES, EstimateGraph, Fit, Long, Text
from .tables import Samples, read_samples

_COLUMNS = ("response", "id", "sample", "feature", "value", "sample_weight", "offset")
_LAYOUTS = {
    WideInput: "wide",
    TransposedInput: "transposed",
    LongInput: "long",
    MatrixInput: "matrix",
}


def check_fit(options: Fit) -> None:
    _estimator(options, None)
    with suppress(UnclearLayout):  # the graph may settle it, and a job has yet to make the graph
        _open_data(options, None)


def run_fit(options: Fit, overwrite: bool) -> Facts:
    graph = _open_graph(options.graph)
    model, data = _estimator(options, graph), _open_data(options, graph)
    opened = data.opened
    folder, files, roots = open_folder(options.model), {"data": opened.files}, list(opened.roots)
    if options.responses:
        found, places = find_files(options.responses)
        files["responses"], roots = [file.url for file in found], roots + places
    refuse_overlap(folder, roots + ([options.graph] if options.graph else []))
    inputs = {name: fingerprint_files(urls) for name, urls in files.items()}
    if graph is not None:
        inputs["graph"] = graph._manifest.key if isinstance(graph, Flows) else graph._content
    columns = {name: getattr(options, name) for name in _COLUMNS}
    parameters = {"loss": options.loss} | stored_parameters(model) | columns
    parameters |= asdict(text_options(options))
    if options.layout:  # left out otherwise, so that models stored without it stay up to date
        parameters["layout"] = options.layout
    with open_output(folder, "model", parameters, inputs, overwrite) as output:
        if not output.finished:
            with _workplace(output, options):
                samples = read_samples(data)
                _fit(model, output, options, samples)
            columns["id"] = opened.id_name if isinstance(opened, WideInput) else options.id
            layout = _LAYOUTS[type(opened)]
            notes = {"columns": columns, "long": layout == "long", "layout": layout}
            write_model(output, model, notes | {"samples": samples.counts})
    return describe(options.model)


def _open_graph(path: str | None) -> Graph | Flows | None:
    graph = None if path is None else open_stored(path)
    if not isinstance(graph, Graph | Flows | None):
        raise InputError(f"{path} holds a model. Give --graph a stored graph or flows.")
    if isinstance(graph, Flows):
        graph._graph()  # refuses stale flows, even if the model is finished
    return graph


def _estimator(options: Fit, graph: Graph | Flows | None) -> Any:
    walk = walk_of(options)
    walking = {"n_walks": walk.n_walks, "laplacian": walk.laplacian}
    if isinstance(graph, Flows):
        walking = {"n_walks": graph.n_walks, "laplacian": graph.laplacian}
        for flag, used in zip(("walks", "laplacian"), walking.values(), strict=True):
            if getattr(options, flag) not in (None, used):
                raise InputError(
                    f"The flows were simulated with --{flag} {used}. Leave --{flag} out, or give "
                    "the graph in place of the flows."
                )
    parameters: dict[str, Any] = walking | {
        "solver": options.solver,
        "tol": options.tol,
        "max_iter": options.max_iter,
        "fit_intercept": options.intercept,
        "standardize": options.standardize,
        "threshold": options.threshold,
        "refit": options.refit,
        "n_reweights": options.reweights,
        "unpenalized": options.unpenalized or None,
        "random_state": options.seed,
    }
    if not (logistic := check_choice("--loss", options.loss, LOSSES) == "logistic"):
        parameters["loss"] = options.loss
    if options.alpha is not None:
        check_number("--alpha", options.alpha)
    kind: Any = HeatFlowClassifier if logistic else HeatFlowRegressor
    if options.cv is None:
        parameters |= {"alpha": options.alpha, "t": options.time}
    else:
        kind = HeatFlowClassifierCV if logistic else HeatFlowRegressorCV
        parameters["cv"] = check_integer("--cv", options.cv, 2)
        given = {"alphas": options.alpha, "ts": options.time}
        parameters |= {name: [value] for name, value in given.items() if value is not None}
    model = kind(graph, **parameters)
    model._recipe()  # checks the parameters
    return model


def _others(options: Fit) -> dict[str, SideColumn]:
    """The side columns beside the response, by the argument of `fit` that takes each."""
    named = {"sample_weight": options.sample_weight, "offset": options.offset}
    return {
        role: SideColumn(name, role.replace("_", "-"), "numbers")
        for role, name in named.items()
        if name is not None
    }


def _response(options: Fit) -> SideColumn:
    if options.response is not None:
        return SideColumn(options.response)
    matrix = open_matrix(options.data, text_options(options))
    if matrix is None or matrix.kind != "libsvm":
        raise InputError("Name the column to predict with --response COLUMN.")
    return SideColumn(LABEL)


def _open_data(options: Fit, graph: Graph | Flows | None) -> Data:
    sides = [_response(options), *_others(options).values()]
    return open_data(
        Request(options.data, options, options.id, sides, options.responses, _in_graph(graph))
    )


def _in_graph(graph: Graph | Flows | None) -> Knows | None:
    if graph is None:
        return None
    table = graph._sources if isinstance(graph, Flows) else graph._vertices
    return lambda ids: table.find(ids) >= 0


def _workplace(output: Output, options: Fit) -> Any:
    """Keep temporary files with the unfinished model, where a rerun clears up after a kill."""
    if options.cv:  # workers save the folds that they finish
        check_visible(output.folder, f"{output.site.work}/_probe")
    if not (joined() or isinstance(output.folder, LocalFolder)):
        return nullcontext()  # our own disk is faster than an object store
    output.folder.remove(f"{output.site.work}/scratch")
    return scratch_at(f"{output.folder.url}/{output.site.work}/scratch")


def _fit(model: Any, output: Output, options: Fit, samples: Samples) -> None:
    y, *others = samples.columns
    _check_response(y, options)
    names = samples.features.names
    if options.unpenalized and names is not None and names.type == pa.int64():
        numbers = convert(pa.array(options.unpenalized, pa.large_string()), "integer").to_pylist()
        pairs = zip(options.unpenalized, numbers, strict=True)
        model.unpenalized = [name if number is None else number for name, number in pairs]
    model._site = output.site
    model.fit(samples.features, y, **dict(zip(_others(options), others, strict=True)))


def _check_response(y: np.ndarray, options: Fit) -> None:
    if options.loss == "logistic" and y.dtype.kind == "f" and (y % 1).any():
        raise InputError(
            f"--loss logistic needs classes, but {options.response or LABEL!r} holds numbers "
            f"such as {some(y[y % 1 != 0], 3)}. Use --loss squared."
        )
    if options.loss != "logistic" and y.dtype.kind == "O":
        words = pd.unique(y[pd.isna(pd.to_numeric(y, errors="coerce"))])
        raise InputError(
            f"The response {options.response!r} holds text, such as "
            f"{some(words if len(words) else y, 3)}. Write numbers plainly, or for classes use "
            "--loss logistic."
        )


def check_estimate(options: EstimateGraph) -> Data:
    text = {name: getattr(options, name) for name in Text.__dataclass_fields__}
    form = Long(layout=options.layout, feature=options.feature, **text)
    sides = [] if options.response is None else [SideColumn(options.response)]
    data = open_data(Request(options.data, form, options.id, sides))
    refuse_overlap(open_folder(options.graph), data.opened.roots)
    return data


def _sparse_frame(X: sparse.sparray, names: list[str | int]) -> pd.DataFrame:
    # DataFrame.sparse.from_spmatrix would make the absent cells NaN in some versions of pandas.
    by_column = sparse.csc_array(X)
    arrays = (pd.arrays.SparseArray.from_spmatrix(by_column[:, [k]]) for k in range(len(names)))
    return pd.DataFrame(dict(zip(names, arrays, strict=True)))


def run_estimate(options: EstimateGraph, overwrite: bool) -> Facts:
    features = read_samples(check_estimate(options)).features
    assert features.names is not None
    X, names = features.matrix, features.names.to_pylist()
    if is_dask(X):
        frame = X.to_dask_dataframe(names)
    elif sparse.issparse(X):
        frame = _sparse_frame(X, names)
    else:
        frame = pd.DataFrame(X, columns=names, copy=False)
    rule = options.quantile, options.neighbors, options.covariance
    estimate_graph(frame, *rule, path=options.graph, overwrite=overwrite)
    return describe(options.graph)
