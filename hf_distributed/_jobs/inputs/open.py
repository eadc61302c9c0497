"""Opening the DATA that a stage learns from, whatever its format and layout."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..._model.inputs.ids import IdTest
from ..._runtime.errors import InputError
from ..._tables.features.long import LongInput, open_long
from ..._tables.features.matrices import MatrixInput, open_matrix
from ..._tables.features.transposed import TransposedInput, open_transposed
from ..._tables.features.wide import SideColumn, WideInput, open_named, open_wide
from ..._tables.rows.table import Table
from ..flags import DataFlags, text_options
from .joining import BySample, id_columns, open_second, read_by_sample, strings
from .layouts import as_long, given_layout, names_long, orientation, samples_elsewhere, share

_SECOND_FILE = "go in a second file: pass --responses FILE."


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
    opened: WideInput | TransposedInput | LongInput | MatrixInput
    responses: BySample | None = field(default=None, repr=False)


def open_data(request: Request) -> Data:
    """Open DATA, and read the responses if they have a file of their own."""
    options, text = request.options, text_options(request.options)
    layout = given_layout(options.layout)
    if matrix := open_matrix(request.data, text):
        _check_matrix(matrix, request)
        return Data(request, matrix)
    if request.responses is None:
        return Data(request, _open_alone(request, layout))
    second = open_second(request.responses, [request.id, *request.side_names], options)
    if layout in (None, "long") and (long := as_long(request.data, options, request.features)):
        table, columns = long
        seen = strings([row[0] for row in table.peek(columns[:1])])
        likely = [table.names[columns[0]]] if table.named else []
        responses = read_by_sample(second, request.sides, request.id, likely, seen)
        said = layout or options.value or names_long(table.names)
        if said or not samples_elsewhere(table, columns, responses.has):
            return Data(
                request,
                open_long(
                    table, sample=options.sample, feature=options.feature, value=options.value
                ),
                responses,
            )
    names = [request.id, options.sample, options.feature, *(second.names if second.named else ())]
    table = open_named(request.data, names, text)
    return _open_joined(request, table, second, layout)


def _check_matrix(matrix: MatrixInput, request: Request) -> None:
    if request.options.layout or request.options.value or request.options.sample:
        raise InputError(
            f"The format of {request.data} fixes its layout. Leave out --layout, --sample and "
            "--value."
        )
    if matrix.kind == "libsvm" and request.responses:
        raise InputError(
            "A LIBSVM file has no sample ids to join on, and its labels are the response. Leave "
            "out --responses."
        )
    if matrix.kind == "10x" and request.sides and not request.responses:
        raise InputError(f"A 10x folder has no responses, so they {_SECOND_FILE}")


def _open_alone(request: Request, layout: str | None) -> WideInput | TransposedInput:
    options = request.options
    long_hint = f"A long table's responses {_SECOND_FILE}"
    transposed_hint = f"Where the features are in the rows, the responses {_SECOND_FILE}"
    if layout == "long" or options.value:
        raise InputError(long_hint if request.sides else "A long table gives no correlations.")
    table = open_named(request.data, [request.id, *request.side_names], text_options(options))
    if table.framed or layout == "transposed":
        if request.sides:
            raise InputError(transposed_hint)
        return open_transposed(table, options.feature)
    if options.sample or options.feature:
        raise InputError(f"--sample and --feature are for data whose responses {_SECOND_FILE}")
    try:
        return open_wide(table, id=request.id, sides=request.sides)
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
    in_data, in_second = (_has_column(each, request.id) for each in (table, second))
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


def _has_column(table: Table, name: str | None) -> bool:
    return name is not None and name.casefold() in map(str.casefold, table.names)


def _sample_column(
    table: Table, ids: dict[str, list[str]], responses: BySample, features: IdTest | None
) -> str:
    """The column of a wide table that names its samples."""
    names = [name for name in ids if features is None or not share([name], features)]
    if not names:
        raise InputError(
            f"{table.label} has no column of sample ids to join {responses.file} on. Add one, or "
            "name it with --sample."
        )
    key = next((name for name in names if share(ids[name], responses.has)), names[0])
    table.notes.append(f"took the sample ids from column {key!r}.")
    return key
