"""Opening DATA in any format, and telling its layout from where its ids are found.

A *wide* table has a row for each sample, a *transposed* one a row for each feature, and a *long*
one a row for each cell.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._model.inputs.ids import IdTest
from ..._model.record.fitted import Fitted
from ..._runtime.errors import InputError, check_choice, some, suggestion
from ..._runtime.progress import log
from ..._tables.features.long import LongInput, open_cells, open_long
from ..._tables.features.matrices import MatrixInput, open_matrix
from ..._tables.features.repeats import check_repeats
from ..._tables.features.roles import ROLES, find_roles, names_ids
from ..._tables.features.transposed import TransposedInput, open_transposed
from ..._tables.features.wide import SideColumn, WideInput, open_named, open_wide, read_columns
from ..._tables.rows.headers import is_id_name, is_number
from ..._tables.rows.ids import as_ids
from ..._tables.rows.table import Table
from ..flags import LAYOUTS, DataFlags, PredictFlags, text_options
from .joining import BySample, id_columns, open_second, read_by_sample, strings

_CLEAR = 2  # times the evidence that one layout needs over the other
_SECOND_FILE = "go in a second file: pass --responses FILE."


class UnclearLayout(InputError):
    """The ids fit two layouts."""

    def __init__(self, label: str) -> None:
        super().__init__(
            f"{label} could have a row for each sample or a row for each feature, as its ids fit "
            "both. Pass --layout wide or --layout transposed."
        )


def given_layout(layout: str | None) -> str | None:
    return None if layout is None else check_choice("--layout", layout, LAYOUTS)


def share(cells: Sequence[str], knows: IdTest | None) -> float:
    """The share of `cells` that are known. It is 1 if there is no test to apply."""
    return 1.0 if knows is None else float(knows(strings(cells)).mean()) if cells else 0.0


def names_long(names: Sequence[str]) -> bool:
    """Whether a table's columns are named as a long one's are."""
    return {"feature", "value"} <= {name.casefold() for name in names}


def _says_long(options: DataFlags) -> bool:
    return options.layout == "long" or bool(options.value or options.repeats)


def as_long(
    data: str, options: DataFlags, features: IdTest | None
) -> tuple[Table, list[int]] | None:
    """DATA and its columns of samples, features and any values, unless it is no long table."""
    said = _says_long(options)
    try:
        table = open_cells(data, text_options(options))
        said = said or names_long(table.names)
        # Guessing the columns adds a note to the table, so a copy is used in case it is not long.
        roles = find_roles(replace(table, notes=[]), options.sample, options.feature, options.value)
    except InputError:
        if said:
            raise
        return None
    if said or (options.sample and options.feature):
        return table, roles.columns
    if _unlike_long(table, roles.columns, features):
        return None
    return (
        (table, roles.columns) if roles.plain or _is_log(table, roles.columns, features) else None
    )


def _is_log(table: Table, columns: list[int], features: IdTest | None) -> bool:
    """Whether a table that is not just three columns shows that it is no wide or transposed one."""
    rows, name = table.peek(columns[:2]), table.names[columns[1]]
    named = [feature for _, feature in rows]
    if len({sample for sample, _ in rows}) < len(rows) or not any(map(is_number, named)):
        return True
    if features is None:
        return names_ids(name)
    is_feature = table.named and share([name], features)
    return not is_feature and (names_ids(name) or share(named, features) > 0.5)


def _unlike_long(table: Table, columns: list[int], features: IdTest | None) -> bool:
    """Whether a table with the columns of a long one is really a narrow wide or transposed one."""
    index = [i for i, name in enumerate(table.names) if name in table.index and i not in columns]
    rows = table.peek(columns + index[:1])
    if table.framed or not rows:
        return bool(table.framed)
    names = [table.names[i] for i in columns] if table.named else rows[0]
    in_header = features is not None and share(names[1:3], features) == 1
    headed = not table.named and (not names[0] or is_id_name(names[0]))
    fractions = [row[1] for row in rows if is_number(row[1]) and not row[1].lstrip("-").isdigit()]
    measured = bool(fractions) and not (features and share(fractions, features))
    if index:
        labelled = not any(is_number(row[-1]) for row in rows)
        return in_header or measured or (labelled and all(is_number(row[1]) for row in rows))
    distinct = len({row[0] for row in rows}) == len(rows) > 1
    return distinct and (headed or measured or (in_header and table.named))


def samples_elsewhere(table: Table, columns: list[int], samples: IdTest) -> bool:
    """Whether the sample ids show that a table of whole numbers is not long after all.

    `columns` are those of its samples, features and values, if it is long.
    """
    index = [i for i, name in enumerate(table.names) if name in table.index]
    rows = table.peek(columns + [i for i in index if i not in columns][:1])
    if not rows or (table.named and share(table.names[1:], samples)):
        return bool(rows)
    first = [row[0] for row in rows]
    indexed = len(rows[0]) > len(columns)
    if indexed and share([row[-1] for row in rows], samples) > share(first, samples):
        return True
    top = [table.names[i] for i in columns] if table.named else rows[0]
    numbered = all(map(str.isdigit, top[1 : len(columns)])) and not is_number(top[0])
    return numbered and len(set(first)) == len(first) and not share(top[:1], samples)


def orientation(
    table: Table, ids: dict[str, list[str]], features: IdTest | None, samples: IdTest
) -> str:
    """Whether a table is "wide" or "transposed". `ids` has the columns that may label its rows."""
    header = [table.names[i] for i in table.ordinary() if table.names[i] not in ids]
    header = header if table.named else []

    def down(knows: IdTest | None) -> float:
        return max((share(cells, knows) for cells in ids.values()), default=0.0)

    by_samples = down(samples), share(header, samples)
    by_features = share(header, features), down(features)
    both = by_samples[0] * by_features[0], by_samples[1] * by_features[1]
    # Where one kind of id matches nothing, the other decides, and the mismatch is reported later.
    wide, transposed = next((pair for pair in (both, by_samples) if any(pair)), (0.0, 0.0))
    if not (wide or transposed):
        return "transposed" if by_features[1] > by_features[0] else "wide"
    if max(wide, transposed) < _CLEAR * min(wide, transposed):
        raise UnclearLayout(table.label)
    return "wide" if wide > transposed else "transposed"


def layout_for_model(
    options: PredictFlags, table: Table, model: Fitted, was: object, fitted_roles: bool
) -> str:
    """The layout of a table to predict from.

    `was` is the layout that the model was fitted on, and `fitted_roles` whether the table has the
    three columns of that fit's long table. There are no responses to look for, but all the
    model's features must be there, so they are counted.
    """
    names, knows = table.names, model.coefficients.knows
    across = int(knows(strings(names)).sum())
    complete = across == model.n_features and table.named
    if _says_long(options) or (not complete and (names_long(names) or fitted_roles)):
        return "long"
    long = None if complete else as_long(options.data, options, knows)
    if long and (options.sample or options.feature or options.offsets):
        return "long"
    down, rows = _features_down(table, options.feature, model, not across and was != "long")
    if across == model.n_features:
        # Ids that are numbers may be found in both places.
        only_down = down == rows == across < len(table.ordinary()) - 1 and was != "wide"
        if down == min(across, rows) and (was == "transposed" or only_down):
            raise UnclearLayout(table.label)
        return "wide"
    if down > across or options.feature:
        return "transposed"
    # A long table with no header has the columns 0, 1 and 2, which may be features too.
    if was == "long" and (len(names) <= len(ROLES) or not across):
        return "long"
    return "long" if long and _names_cells(*long, knows) else "wide"


def _names_cells(table: Table, columns: list[int], features: IdTest) -> bool:
    """Whether three columns show that they are long, with no responses to confirm it.

    Numbers could be a narrow table's values, and ids that never repeat two labels of its rows.
    """
    rows = table.peek(columns[:2])
    repeats = any(len(set(cells)) < len(rows) for cells in zip(*rows, strict=True))
    return repeats and share([name for _, name in rows if not is_number(name)], features) > 0


def _features_down(
    table: Table, given: str | None, model: Fitted, look_further: bool
) -> tuple[int, int]:
    """The most features that any column of ids names once each, and the rows looked at."""
    if not (table.named and model.named):
        return 0, 0
    columns, knows = id_columns(table, [given]), model.coefficients.knows
    if len(table.names) <= len(ROLES):  # it may be a long table of one sample, or of one feature
        columns = {name: cells for name, cells in columns.items() if name == table.names[0]}
        rows = table.peek(range(len(table.names)))
        if all(cell.isdigit() for row in rows for cell in row[:2]) and len(table.names) > 2:
            return 0, 0
    counts = [
        (int(knows(strings(cells)).sum()), len(cells))
        for cells in columns.values()
        if len(set(cells)) == len(cells) or not all(map(is_number, cells))
    ]
    most = max(counts, default=(0, 0))
    if not most[0] and look_further and columns:  # a small model's features may be far down
        with suppress(InputError):
            ids = read_columns(table, [SideColumn(next(iter(columns)), "feature", "labels")])[0]
            return int(knows(as_ids(ids).unique()).sum()), len(ids)
    return most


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
                    f"({shown}), so they go by their {name!r}. To join them to the graph, keep "
                    "one row for each.",
                    UserWarning,
                    stacklevel=2,
                )
            return mended
    raise InputError(
        f"{label} has features whose id in {key!r} is repeated or empty: {shown}. Keep or average "
        "one row for each, or name other ids with --feature."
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
    opened: WideInput | TransposedInput | LongInput | MatrixInput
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
    if layout in (None, "long") and (long := _open_long(request, second)):
        return long
    names = [request.id, options.sample, options.feature, *(second.names if second.named else ())]
    table = open_named(request.data, names, text)
    return _open_joined(request, table, second, layout)


def _open_long(request: Request, second: Table) -> Data | None:
    options = request.options
    if not (long := as_long(request.data, options, request.features)):
        return None
    table, columns = long
    names = [table.names[i] for i in columns[:2]] if table.named else []
    seen = strings([row[0] for row in table.peek(columns[:1])])
    responses = read_by_sample(second, request.sides, request.id, names[:1], seen)
    sample, feature = options.sample, options.feature
    said = _says_long(options) or names_long(table.names) or (sample and feature)
    if not said and samples_elsewhere(table, columns, responses.has):
        return None
    # In `item,user`, it is the responses' header that shows which of the two are the samples.
    if not (sample or feature or names_long(table.names)) and [responses.key] == names[1:]:
        feature, sample = names
    opened = open_long(
        table, sample=sample, feature=feature, value=options.value, repeats=options.repeats
    )
    return Data(request, opened, responses)


def _check_matrix(matrix: MatrixInput, request: Request) -> None:
    if request.options.layout or request.options.sample or _says_long(request.options):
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


def _open_alone(request: Request, layout: str | None) -> WideInput | TransposedInput:
    options = request.options
    long_hint = f"A long table's responses {_SECOND_FILE}"
    transposed_hint = f"Where the features are in the rows, the responses {_SECOND_FILE}"
    if _says_long(options):
        raise InputError(long_hint if request.sides else "A long table gives no correlations.")
    table = open_named(request.data, [request.id, *request.side_names], text_options(options))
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
