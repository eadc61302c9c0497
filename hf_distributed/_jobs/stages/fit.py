"""The stages that learn from a table: fitting a model, and estimating a graph."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..._estimate.estimate import estimate_graph
from ..._flow.flows import Flows, feature_vertices, graph_behind, input_hash, open_stored
from ..._graph.graph import Graph
from ..._graph.ingest import refuse_overlap
from ..._model.base import HeatFlowModel, fitted_record, keep_checkpoints
from ..._model.cv import Searching
from ..._model.inputs.dask_input import is_dask
from ..._model.inputs.events import is_doubtful
from ..._model.inputs.ids import IdTest
from ..._model.load import open_model
from ..._model.outcomes import REGRESSION_LOSSES
from ..._model.record.fitted import Fitted
from ..._model.record.parameters import stored_parameters
from ..._model.record.storage import write_model
from ..._model.stability import stability
from ..._runtime.cluster.scratch import scratch_at
from ..._runtime.cluster.tasks import check_visible
from ..._runtime.errors import InputError, check_integer, some, warn
from ..._runtime.stage.output import Output, fingerprint_files, open_output
from ..._runtime.store.folder import LocalFolder, open_folder
from ..._solve.objective.losses import LOSSES
from ..._tables.features.long import LongInput
from ..._tables.features.matrices import LABEL, MatrixInput, open_matrix
from ..._tables.features.nested import NestedInput
from ..._tables.features.roles import NO_VALUE
from ..._tables.features.transposed import TransposedInput
from ..._tables.features.wide import SideColumn, WideInput
from ..._tables.files.find import find_files
from ..cluster import joined
from ..describe import Facts, describe
from ..flags import DataFlags, EstimateGraphFlags, FitFlags, TextFlags, text_options
from ..inputs.covariates import with_covariates
from ..inputs.layouts import UnclearLayout
from ..inputs.loading import LoadedData, load_data
from ..inputs.open import Data, Request, open_data
from .estimator import earlier_model, make_estimator, match_names, start_in_recipe

_COLUMNS = ("response", "id", "sample", "feature", "value", "sample_weight", "offset")
_LATER_FLAGS = ("layout", "event", "groups", "stability", "repeats")
_LAYOUTS = {
    WideInput: "wide",
    TransposedInput: "transposed",
    LongInput: "long",
    NestedInput: "nested",
    MatrixInput: "matrix",
}


def check_fit(options: FitFlags) -> None:
    _estimator(options, None)
    with suppress(UnclearLayout):  # the graph's ids may settle the layout, once it exists
        responses = _open_data(options, None).responses
        # Classes are judged later, since only those of the samples that match count.
        if responses is not None and not LOSSES[options.loss].classifies:
            _check_responses(_responses(options), responses.columns, options.loss)


def run_fit(options: FitFlags, overwrite: bool) -> Facts:
    graph = _open_graph(options.graph)
    model = _estimator(options, graph)
    # Listed before they are read, so that a commit in between never makes a model seem up to date.
    listed, places = find_files(options.responses) if options.responses else ([], [])
    data = _open_data(options, graph)
    opened = data.opened
    folder, files, roots = open_folder(options.model), {"data": opened.files}, list(opened.roots)
    if options.responses:
        files["responses"], roots = [file.url for file in listed], roots + places
    refuse_overlap(folder, roots + ([options.graph] if options.graph else []))
    inputs = {name: fingerprint_files(urls) for name, urls in files.items()}
    if graph is not None:
        inputs["graph"] = input_hash(graph)
    columns = {name: getattr(options, name) for name in _COLUMNS}
    if options.response and len(options.response) == 1:
        columns["response"] = options.response[0]
    parameters = {"loss": options.loss} | stored_parameters(model.get_params(deep=False)) | columns
    parameters |= asdict(text_options(options)) | start_in_recipe(options)
    # These are left out unless given, so that models stored without them stay up to date.
    later = {name: getattr(options, name) for name in _LATER_FLAGS}
    reading = opened.reading if isinstance(opened, LongInput | NestedInput) else None
    if (
        isinstance(opened, LongInput) and opened.reading["value"] is None
    ):  # the releases took a log's times for its values
        later["value"] = NO_VALUE
    parameters |= {name: value for name, value in later.items() if value is not None}
    with open_output(folder, "model", parameters, inputs, overwrite) as output:
        if not output.finished:
            model.start_from = earlier_model(options)
            with _workplace(output, isinstance(model, Searching)):
                loaded, covariates = with_covariates(load_data(data), options, _responses(options))
                record = _fit(model, output, options, loaded)
            if isinstance(opened, WideInput | NestedInput):
                columns["id"] = opened.id_name
            layout = _LAYOUTS[type(opened)]
            notes: Facts = {"columns": columns, "long": layout == "long", "layout": layout}
            notes["samples"] = loaded.counts
            if reading:
                notes["reading"] = reading
            if covariates:
                notes["covariates"] = covariates
            write_model(output, record, model.get_params(deep=False), notes)
    return describe(options.model)


def _estimator(options: FitFlags, graph: Graph | Flows | None) -> HeatFlowModel:
    model = make_estimator(options, graph)
    if options.stability is not None:
        check_integer("--stability", options.stability, 1)
    elif options.groups is not None and not isinstance(model, Searching):
        raise InputError("--groups is for a search or for --stability. Add --search fast.")
    return model


def _open_graph(path: str | None) -> Graph | Flows | None:
    graph = None if path is None else open_stored(path, open_model)
    if not isinstance(graph, Graph | Flows | None):
        raise InputError(f"{path} holds a model. Give --graph a stored graph or flows.")
    if isinstance(graph, Flows):
        graph_behind(graph)  # refuses stale flows, even if the model is finished
    return graph


def _others(options: FitFlags) -> dict[str, SideColumn]:
    """The side columns beside the response, by the argument of `fit` that takes each."""
    named = {"sample_weight": options.sample_weight, "offset": options.offset}
    sides = {
        role: SideColumn(name, role.replace("_", "-"), "numbers")
        for role, name in named.items()
        if name is not None
    }
    if options.groups is not None:
        sides["groups"] = SideColumn(options.groups, "groups", "labels")
    return sides


def _responses(options: FitFlags) -> list[SideColumn]:
    """The columns that make up y."""
    sides = [SideColumn(name) for name in options.response or ()]
    if not sides:
        matrix = open_matrix(options.data, text_options(options))
        if matrix is None or matrix.kind != "libsvm":
            raise InputError("Name the column to predict with --response COLUMN.")
        sides = [SideColumn(LABEL)]
    if len(sides) > 1 and options.loss not in REGRESSION_LOSSES:
        raise InputError(f"--loss {options.loss} takes one --response, not {len(sides)}.")
    if LOSSES[options.loss].survival != (options.event is not None):
        raise InputError("--loss cox and --event COLUMN go together, with the time as --response.")
    return sides if options.event is None else [*sides, SideColumn(options.event, "event")]


def _open_data(options: FitFlags, graph: Graph | Flows | None) -> Data:
    sides = [*_responses(options), *_others(options).values()]
    return open_data(
        Request(options.data, options, options.id, sides, options.responses, _in_graph(graph))
    )


def _in_graph(graph: Graph | Flows | None) -> IdTest | None:
    if graph is None:
        return None
    table = feature_vertices(graph)
    return lambda ids: table.find(ids) >= 0


def _workplace(output: Output, searches: bool) -> AbstractContextManager:
    """Keep temporary files with the unfinished model, where a rerun clears up after a kill."""
    if searches:  # workers save the folds that they finish
        check_visible(output.folder, f"{output.site.work}/_probe")
    if not (joined() or isinstance(output.folder, LocalFolder)):
        return nullcontext()  # our own disk is faster than an object store
    output.folder.remove(f"{output.site.work}/scratch")
    return scratch_at(f"{output.folder.url}/{output.site.work}/scratch")


def _fit(model: HeatFlowModel, output: Output, options: FitFlags, loaded: LoadedData) -> Fitted:
    sides, X = _responses(options), loaded.features
    columns, rest = loaded.columns[: len(sides)], loaded.columns[len(sides) :]
    others = dict(zip(_others(options), rest, strict=True))
    _check_responses(sides, columns, options.loss)
    if LOSSES[options.loss].classifies:
        _warn_of_spellings(columns[0], sides[0].name)
    y: np.ndarray | pd.Series | pd.DataFrame = columns[0]
    if len(columns) > 1:
        names = [side.name for side in sides]
        if options.event is not None:  # the flags say which is which, whatever the names suggest
            names = ["time", options.event if is_doubtful(options.event) else "event"]
        y = pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)
    if loaded.ids is not None and isinstance(model, Searching):  # for its held-out predictions
        y = y if isinstance(y, pd.DataFrame) else pd.Series(y, dtype=y.dtype)
        y = y.set_axis(pd.Index(loaded.ids.to_pandas(), name="id"))
    by_name = model.unpenalized is not None or model.penalty_factor is not None
    match_names(model, X.names if by_name else None, columns[0])
    keep_checkpoints(model, output.site)
    taken = {k: v for k, v in others.items() if k != "groups" or isinstance(model, Searching)}
    record = fitted_record(model.fit(X, y, **taken))
    if record.kind == "regression" and len(sides) == 1:
        record = replace(record, response_name=str(sides[0].name))
    if options.stability is None:
        return record
    shares = stability(model, X, y, n_halves=options.stability, random_state=options.seed, **others)
    return replace(record, stability=shares["share"].to_numpy())


def _check_responses(sides: list[SideColumn], columns: Sequence[np.ndarray], loss: str) -> None:
    """The values of the `sides` are the first of the `columns`."""
    for side, column in zip(sides, columns, strict=False):
        if side.option == "response":
            _check_response(column, side.name, loss)


def _warn_of_spellings(y: np.ndarray, name: object) -> None:
    labels = pd.Series(pd.unique(y)).astype(str)
    if (alike := labels.str.strip().str.casefold().duplicated(keep=False)).any():
        warn(
            f"The classes {some(sorted(labels[alike]))} of {name!r} differ only in case or spaces, "
            "but are fitted as different classes."
        )


def _check_response(y: np.ndarray, name: object, loss: str) -> None:
    classes = LOSSES[loss].classifies
    if classes and y.dtype.kind == "f" and (y % 1).any():
        raise InputError(
            f"--loss {loss} needs classes, but {name!r} holds numbers such as "
            f"{some(y[y % 1 != 0], 3)}. Use --loss squared."
        )
    if classes and len(labels := pd.unique(y)) == 1:
        raise InputError(
            f"The response {name!r} has only one class, {some(labels)}. Check the labels."
        )
    if not classes and y.dtype.kind == "O":
        words = pd.unique(y[pd.isna(pd.to_numeric(y, errors="coerce"))])
        raise InputError(
            f"The response {name!r} holds text, such as {some(words if len(words) else y, 3)}. "
            "Write numbers plainly, or for classes use --loss logistic."
        )


def check_estimate(options: EstimateGraphFlags) -> Data:
    text = {name: getattr(options, name) for name in TextFlags.__dataclass_fields__}
    form = DataFlags(layout=options.layout, feature=options.feature, **text)
    sides = [] if options.response is None else [SideColumn(options.response)]
    data = open_data(Request(options.data, form, options.id, sides))
    if isinstance(data.opened, NestedInput):
        raise InputError(f"{options.data} is nested, and gives no correlations. Give a wide table.")
    refuse_overlap(open_folder(options.graph), data.opened.roots)
    return data


def _sparse_frame(X: sparse.sparray, names: list[str | int]) -> pd.DataFrame:
    # DataFrame.sparse.from_spmatrix would make the absent cells NaN in some versions of pandas.
    by_column = sparse.csc_array(X)
    arrays = (pd.arrays.SparseArray.from_spmatrix(by_column[:, [k]]) for k in range(len(names)))
    return pd.DataFrame(dict(zip(names, arrays, strict=True)))


def run_estimate(options: EstimateGraphFlags, overwrite: bool) -> Facts:
    features = load_data(check_estimate(options)).features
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
