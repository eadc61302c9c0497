"""Opening DATA in any format and layout."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._model.inputs.ids import IdTest
from ..._runtime.errors import InputError, some, suggestion
from ..._runtime.progress import log
from ..._tables.features.long import LongInput, as_entries, is_nested, open_cells, open_long
from ..._tables.features.matrices import MatrixInput, open_matrix
from ..._tables.features.nested import NestedInput, open_nested
from ..._tables.features.repeats import check_repeats
from ..._tables.features.roles import names_values
from ..._tables.features.transposed import TransposedInput, open_transposed
from ..._tables.features.wide import SideColumn, WideInput, open_named, open_wide
from ..._tables.rows.table import Table
from ..flags import DataFlags, text_options
from .joining import BySample, id_columns, open_second, read_by_sample, strings
from .layouts import (
    as_long,
    given_layout,
    names_long,
    orientation,
    refuse_lists,
    samples_elsewhere,
    says_long,
    share,
)

_SECOND_FILE = "go in a second file: pass --responses FILE."


def feature_ids(
    labels: dict[str, pa.Array], given: str | None, features: IdTest | None, label: str
) -> pa.Array:
    """The features' ids: the labels that are `given`, or else those that `features` knows best.

    Symbols are often repeated or missing. Such a feature goes by a label that is its alone.
    """
    if given is not None and given not in labels:
        raise InputError(
            f"{label} has no labels {given!r} for its features, given as --feature."
            f"{suggestion(given, labels)} It has {some(labels, 8)}."
        )
    key = given or next(iter(labels))
    if given is None and len(labels) > 1:
        if features is not None:
            key = max(labels, key=lambda name: int(features(labels[name].unique()).sum()))
        log.info("%s: took the features' ids from %r.", label, key)
    ids = labels[key]
    if not (unfit := _unfit(ids)).any():
        return ids
    shown = some(ids.filter(unfit).unique()[:6].to_pylist())
    for name, other in labels.items():
        if not _unfit(mended := pc.if_else(unfit, other, ids)).any():
            if features is None or features(ids.filter(unfit)).any():
                warnings.warn(
                    f"{unfit.sum():,} features of {label} share their {key!r} or have none "
                    f"({shown}), so they go by their {name!r}. To join them to the graph, "
                    "combine those that share one.",
                    UserWarning,
                    stacklevel=2,
                )
            return mended
    raise InputError(
        f"{label} has features whose id in {key!r} is repeated or empty: {shown}. Name other ids "
        "with --feature, or combine the rows that share one."
    )


def _unfit(ids: pa.Array) -> np.ndarray:
    """Which ids are repeated or empty."""
    codes = pc.dictionary_encode(ids).indices.to_numpy()
    empty = np.asarray(pc.equal(ids.cast(pa.large_string()), ""))
    return (np.bincount(codes)[codes] > 1) | empty


@dataclass(frozen=True)
class Request:
    """What a stage wants of DATA. The side columns are in `responses`, if that file is given."""

    data: str
    options: DataFlags
    id: str | None = None
    sides: Sequence[SideColumn] = ()
    responses: str | None = None
    features: IdTest | None = None  # which ids are vertices, if there is a graph

    @property
    def side_names(self) -> list[str]:
        return [str(side.name) for side in self.sides]


@dataclass(frozen=True)
class Data:
    """An opened DATA. The responses of a matrix are read with it, so they are not here yet."""

    request: Request
    opened: WideInput | TransposedInput | LongInput | NestedInput | MatrixInput
    responses: BySample | None = field(default=None, repr=False)


def open_data(request: Request) -> Data:
    """Open DATA, and read the responses if they have a file of their own."""
    options, text = request.options, text_options(request.options)
    layout = given_layout(options.layout)
    if check_repeats(options.repeats) and layout not in (None, "long"):
        raise InputError(f"--repeats is for a long table, not a {layout} one. Leave it out.")
    if matrix := open_matrix(request.data, text):
        _check_matrix(matrix, request)
        return Data(request, matrix)
    if request.responses is None:
        return Data(request, _open_alone(request, layout))
    second = open_second(request.responses, [request.id, *request.side_names], options)
    table = None if layout == "transposed" else _opened_as_cells(request)
    if table and is_nested(table, options.feature):
        return _nested_joined(request, table, second)
    if table and layout != "wide" and (long := _open_long(request, table, second)):
        return long
    names = [request.id, options.sample, options.feature, *(second.names if second.named else ())]
    # Only text has a header to be judged again.
    table = open_named(table if table and not table.rows else request.data, names, text)
    return _open_joined(request, table, second, layout)


def _opened_as_cells(request: Request) -> Table | None:
    try:
        return open_cells(request.data, text_options(request.options))
    except InputError:
        if says_long(request.options):
            raise
        return None


def _open_nested(request: Request, table: Table, key: str | None) -> NestedInput:
    options = request.options
    return open_nested(
        table,
        id=key,
        sides=() if request.responses else request.sides,
        feature=options.feature,
        value=options.value,
        repeats=options.repeats,
        ignored=request.side_names,  # a copy of the response would predict it perfectly
        plain=() if options.layout == "long" else None,
    )


def _nested_joined(request: Request, table: Table, second: Table) -> Data:
    key = request.options.sample or (request.id if table.has(request.id) else None)
    if key is None and second.named:
        theirs = id_columns(second, [request.id], request.side_names)
        key = next((name for name in theirs if table.has(name)), None)
    opened = _open_nested(request, table, key)
    if opened.id_name is None:
        raise _no_ids(table, second.label)
    seen = strings([row[0] for row in table.peek([table.names.index(opened.id_name)])])
    key = request.id if second.has(request.id) else None
    responses = read_by_sample(second, request.sides, key, [opened.id_name], seen)
    long = request.options.layout == "long"
    return Data(request, as_entries(opened) if long else opened, responses)


def _no_ids(table: Table, second: str) -> InputError:
    return InputError(
        f"{table.label} has no column of sample ids to join {second} on. Add one, or name it with "
        "--sample."
    )


def _open_long(request: Request, table: Table, second: Table) -> Data | None:
    options = request.options
    if not (long := as_long(table, options, request.features)):
        return None
    columns = long[1]
    names = [table.names[i] for i in columns[:2]] if table.named else []
    seen = strings([row[0] for row in table.peek(columns[:1])])
    responses = read_by_sample(second, request.sides, request.id, names[:1], seen)
    sample, feature = options.sample, options.feature
    said = says_long(options) or names_long(table.names) or (sample and feature)
    if not said and samples_elsewhere(table, columns, responses.has):
        return None
    opened = open_long(
        table,
        sample=sample,
        feature=feature,
        value=options.value,
        repeats=options.repeats,
        key=responses.key,
    )
    sides = zip(responses.names, request.sides, strict=False)
    value, targets = opened.reading["value"], [name for name, side in sides if side.is_response]
    if not options.value and value in targets and not names_values(value):
        raise InputError(
            f"The column {value!r} of {table.label} has the name of the response, and a copy of "
            f"that would predict it perfectly. Pass --value none, or else --value {value}."
        )
    if request.features is not None:
        refuse_lists(table, opened.reading, request.features)
    return Data(request, opened, responses)


def _check_matrix(matrix: MatrixInput, request: Request) -> None:
    if request.options.layout or request.options.sample or says_long(request.options):
        raise InputError(
            f"The format of {request.data} fixes its layout. Leave out --layout, --sample, "
            "--value and --repeats."
        )
    if matrix.kind == "libsvm" and request.responses:
        raise InputError(
            "A LIBSVM file has no sample ids to join on, and its labels are the response. Leave "
            "out --responses."
        )
    if matrix.kind == "10x" and request.sides and not request.responses:
        raise InputError(f"A 10x folder has no responses, so they {_SECOND_FILE}")


def _open_alone(request: Request, layout: str | None) -> WideInput | TransposedInput | NestedInput:
    options = request.options
    long_hint = f"A long table's responses {_SECOND_FILE}"
    transposed_hint = f"Where the features are in the rows, the responses {_SECOND_FILE}"
    names = [request.id, *request.side_names]
    if says_long(options):
        table = open_cells(request.data, text_options(options))
    else:
        table = open_named(request.data, names, text_options(options))
    if layout in (None, "wide") and is_nested(table, options.feature):
        return _open_nested(request, table, options.sample or request.id)
    if says_long(options):
        raise InputError(long_hint if request.sides else "A long table gives no correlations.")
    if table.framed or layout == "transposed":
        if request.sides:
            raise InputError(transposed_hint)
        return open_transposed(table, options.feature)
    if options.sample or options.feature:
        raise InputError(f"--sample and --feature are for data whose responses {_SECOND_FILE}")
    try:
        return open_wide(table, id=request.id, sides=request.sides, leave_out=True)
    except InputError as error:
        if names_long(table.names):
            raise InputError(f"{error} {long_hint}") from None
        cells = next(iter(id_columns(table).values()), [])
        in_graph = request.features is not None and share(cells, request.features) > 0
        if in_graph or set(cells) & set(request.side_names):
            raise InputError(f"{error} {transposed_hint}") from None
        raise


def _open_joined(request: Request, table: Table, second: Table, layout: str | None) -> Data:
    options = request.options
    # One --id serves for whichever of the two files has such a column.
    in_data, in_second = (each.has(request.id) for each in (table, second))
    key = request.id if in_second or not in_data else None
    data_key = options.sample or (request.id if in_data else None)
    ids = id_columns(table, [data_key, options.feature], request.side_names)
    seen = strings([*table.names, *(cell for cells in ids.values() for cell in cells)])
    responses = read_by_sample(second, request.sides, key, list(ids), seen)
    if table.framed or (layout is None and options.feature):
        layout = "transposed"
    if (layout or orientation(table, ids, request.features, responses.has)) == "transposed":
        wanted = set(map(str, responses.ids.to_pylist()))
        return Data(request, open_transposed(table, options.feature, wanted), responses)
    if data_key is None:
        data_key = _sample_column(table, ids, responses, request.features)
    # A copy of the response among the features would predict it perfectly.
    opened = open_wide(table, id=data_key, ignored=responses.names)
    return Data(request, opened, responses)


def _sample_column(
    table: Table, ids: dict[str, list[str]], responses: BySample, features: IdTest | None
) -> str:
    """The column of a wide table that names its samples."""
    names = [name for name in ids if features is None or not share([name], features)]
    if not names:
        raise _no_ids(table, responses.file)
    key = next((name for name in names if share(ids[name], responses.has)), names[0])
    table.notes.append(f"took the sample ids from column {key!r}.")
    return key
