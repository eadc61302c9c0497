"""Giving the vertices their names, by a join in which no process holds all ids or all names.

The ids of the edges and of the names go into one dictionary. Each of its ranges gathers its ids'
names, and these go into a second dictionary, whose ranks are the positions. A chunk of edges then
asks the ranges for its ids' positions. So the edges stay coded, and no name is copied for an edge.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._runtime.errors import InputError, some
from .._runtime.stage.output import Output, Site
from .._runtime.store.manifest import Part
from .._runtime.store.spill import get_slot, put_slots
from .._tables.graphs.reading import FIRST_SIDE
from .._tables.rows.ids import block_ids
from .._tables.rows.pieces import Piece
from .dictionary import ID_TYPES, Dictionary, build_dictionary, code_chunk, flat, id_type
from .shuffle import Inbox, Shuffle, bytes_to_sort

_RANGE_IDS = 2_000_000
_SHOWN = 3
_NAMES = pa.schema({"rank": pa.int32(), "name": pa.large_string()})
_REQUESTS = pa.schema({"rank": pa.int32(), "degree": pa.int32()})
_POSITIONS = pa.schema({"position": pa.int32()})


@dataclass(frozen=True)
class _Named(Dictionary):
    """The dictionary of the names. Its replies are the positions that the chunks asked for."""

    by_id: Dictionary

    def ranks(self, c: int, chunk: Part) -> np.ndarray:
        positions = np.asarray(self.replies.receive(chunk["answers"])[0]["position"].to_numpy())
        if chunk["type"] == self.by_id.kind:
            return positions
        # The chunk asked in the order of the ranks, and integers among strings change their order.
        return positions[np.argsort(np.argsort(self.by_id.ranks(c, chunk)))]


def number_by_name(
    pieces: list[Piece], two_sided: bool, output: Output, chunks: list[Part], n_partitions: int
) -> Dictionary:
    """As `build_dictionary`, but with each id replaced by the name that `pieces` give it."""
    site = output.site
    scanned = output.prepare("read names", _scan, [(piece,) for piece in pieces])
    tables = [chunk for part in scanned for chunk in part["chunks"]]
    if not tables:
        raise InputError("The table of names= (--names) has no rows. Export it again.")
    n_names, n_ends = (sum(chunk["ids"] for chunk in group) for group in (tables, chunks))
    n_ranges = max(n_partitions, math.ceil((n_names + n_ends) / _RANGE_IDS))
    by_id = build_dictionary(output, chunks + tables, n_ranges)

    names = Shuffle.plan(site, "names", _NAMES, len(tables), n_ranges, n_names)
    requests = Shuffle.plan(site, "requests", _REQUESTS, len(chunks), n_ranges, n_ends)
    sent = output.prepare("send names", _send_names, [(t, by_id, names) for t in tables])
    asked = output.prepare("ask for names", _ask, [(c, by_id, requests) for c in chunks])
    output.discard(f"{site.spill}/named")
    given, inboxes = names.deliver(output, sent), requests.deliver(output, asked)

    # A dictionary's files have fixed names, so the second one gets a folder of its own.
    inner = copy.copy(output)
    inner.site = Site(site.folder, f"{site.spill}/by-name")
    numeric = not two_sided and all(table["name_type"] == "integer" for table in tables)
    join = _Join(by_id, names, requests, inner.site, "integer" if numeric else "string", two_sided)
    jobs = [(join, *pair) for pair in zip(given, inboxes, strict=True)]
    joined = output.prepare("join names", _join, jobs, bytes_to_sort(given + inboxes))
    names.discard(output)
    _refuse_faults(joined)
    ranges = [part.get("chunk") for part in joined]
    by_name = build_dictionary(inner, [chunk for chunk in ranges if chunk], n_partitions)
    if by_name.starts[-1] < by_id.starts[-1]:
        raise _repeated_names(output, by_name, [chunk for chunk in ranges if chunk])

    answers = Shuffle.plan(site, "answers", _POSITIONS, n_ranges, len(chunks), n_ends)
    calls = [(join, by_name, *pair, answers) for pair in zip(ranges, inboxes, strict=True)]
    answered = output.prepare("place names", _answer, calls)
    requests.discard(output)
    for chunk, inbox in zip(chunks, answers.deliver(output, answered), strict=True):
        chunk["answers"] = inbox
    return _Named(by_name.site, by_name.kind, by_name.starts, answers, by_id)


@dataclass(frozen=True)
class _Join:
    """What the tasks of all the ranges of ids share."""

    by_id: Dictionary
    names: Shuffle
    requests: Shuffle
    inner: Site
    kind: str  # of the names
    two_sided: bool


def _scan(site: Site, k: int, piece: Piece) -> Part:
    chunks = []
    for b, block in enumerate(piece.blocks()):
        if len(block.columns[0]):
            names = block_ids(block, 1)
            codes, chunk = code_chunk(site, f"names-{k}-{b}", block_ids(block, 0))
            columns = {"code": codes, "name": names.cast(pa.large_string())}
            put_slots(site.folder, f"{site.spill}/named/{chunk['name']}", columns)
            chunks.append(chunk | {"name_type": id_type(names)})
    return {"chunks": chunks}


def _send(shuffle: Shuffle, sender: int, rows: pa.Table, starts: np.ndarray) -> Part:
    """Send each row to the range that has the rank in its first column."""
    rows = rows.sort_by(rows.column_names[0])
    columns = {name: flat(rows[name]) for name in rows.column_names}
    return shuffle.send(sender, columns, np.searchsorted(rows[0].to_numpy(), starts))


def _send_names(site: Site, c: int, chunk: Part, by_id: Dictionary, names: Shuffle) -> Part:
    table = get_slot(site.folder, f"{site.spill}/named/{chunk['name']}")
    ranks = by_id.ranks(c, chunk)[table["code"].to_numpy()]
    return _send(names, c, pa.table([ranks, table["name"]], schema=_NAMES), by_id.starts)


def _ask(site: Site, c: int, chunk: Part, by_id: Dictionary, requests: Shuffle) -> Part:
    edges, ranks = (
        get_slot(site.folder, f"{site.spill}/coded/{chunk['name']}"),
        by_id.ranks(c, chunk),
    )
    ends = np.concatenate([edges["source"].to_numpy(), edges["target"].to_numpy()])
    degrees = np.bincount(ends, minlength=len(ranks))
    return _send(requests, c, pa.table([ranks, degrees], schema=_REQUESTS), by_id.starts)


def _join(site: Site, k: int, join: _Join, names_inbox: Inbox, requests_inbox: Inbox) -> Part:
    """Find the name of each id of range k, and code the names as a chunk."""
    ids, start = join.by_id.ids(k), join.by_id.starts[k]
    if not len(ids):
        return {}
    table = join.names.receive(names_inbox)[0]
    owners, given = table["rank"].to_numpy() - start, flat(table["name"])
    row = np.full(len(ids), -1)
    row[owners] = np.arange(len(owners))
    names = given.take(pa.array(row, mask=row < 0))
    if join.two_sided:  # the names are those of the second side
        text = ids.cast(pa.large_string())
        names = pc.coalesce(names, pc.if_else(pc.starts_with(text, FIRST_SIDE), text, None))
    twice = ids.take(np.unique(owners[np.asarray(pc.not_equal(given, names.take(owners)))]))
    unnamed = ids.filter(names.is_null())
    if len(twice) or len(unnamed):
        return {"twice": _tally(twice), "unnamed": _tally(unnamed)}
    names = names.cast(ID_TYPES[join.kind])
    codes, chunk = code_chunk(join.inner, str(k), names)
    put_slots(site.folder, f"{join.inner.spill}/codes/{k}", {"code": codes})
    # Partitions are to have equal numbers of edges, so the names are sampled by their degrees.
    asked = join.requests.receive(requests_inbox)[0]
    load = 1 + np.bincount(asked["rank"].to_numpy() - start, asked["degree"].to_numpy(), len(ids))
    drawn = np.random.default_rng(0).choice(len(ids), len(chunk["sample"]), p=load / load.sum())
    return {"chunk": chunk | {"sample": names.take(drawn).to_pylist(), "ids": int(load.sum())}}


def _positions(by_name: Dictionary, chunk: Part) -> np.ndarray:
    """The position of each id of a range."""
    site = by_name.site
    codes = get_slot(site.folder, f"{site.spill}/codes/{chunk['name']}")["code"].to_numpy()
    return np.asarray(by_name.ranks(0, chunk)[codes])


def _answer(
    site: Site,
    k: int,
    join: _Join,
    by_name: Dictionary,
    chunk: Part | None,
    inbox: Inbox,
    answers: Shuffle,
) -> Part:
    asked, senders, counts = join.requests.receive(inbox)
    positions = _positions(by_name, chunk) if chunk else np.empty(0, np.int32)
    bounds = np.zeros(answers.n_receivers + 1, np.int64)
    bounds[senders + 1] = counts
    wanted = positions[asked["rank"].to_numpy() - join.by_id.starts[k]]
    return answers.send(k, {"position": wanted}, np.cumsum(bounds))


def _tally(ids: pa.Array) -> Part:
    return {"count": len(ids), "examples": ids[:_SHOWN].to_pylist()}


def _listed(tallies: list[Part]) -> str:
    """Some examples with the count of all, or nothing if there are none."""
    count = sum(tally["count"] for tally in tallies)
    examples = [example for tally in tallies for example in tally["examples"]]
    return f"{some(examples, _SHOWN)} ({count:,} in all)" if count else ""


def _refuse_faults(joined: list[Part]) -> None:
    if twice := _listed([part["twice"] for part in joined if "twice" in part]):
        raise InputError(
            f"The table of names gives more than one name to the ids {twice}. Keep one for each."
        )
    if unnamed := _listed([part["unnamed"] for part in joined if "unnamed" in part]):
        raise InputError(
            f"The table of names lacks the ids {unnamed}. Check that it is whole and belongs to "
            "these edges, or add a row for each. An id may be its own name."
        )


def _repeated_names(output: Output, by_name: Dictionary, ranges: list[Part]) -> InputError:
    """Only a refusal pays for the shuffle that finds which names repeat."""
    n_receivers, n_rows = len(by_name.starts) - 1, int(by_name.starts[-1])
    uses = Shuffle.plan(output.site, "uses", _POSITIONS, len(ranges), n_receivers, n_rows)
    sent = output.prepare("count names", _send_uses, [(c, by_name, uses) for c in ranges])
    jobs = [(by_name, uses, inbox) for inbox in uses.deliver(output, sent)]
    repeated = _listed(output.prepare("compare names", _find_repeats, jobs))
    return InputError(
        f"Several ids share each of the names {repeated}, so a feature could not tell their "
        "vertices apart. Make the names distinct, such as by adding the id to those that repeat."
    )


def _send_uses(site: Site, c: int, chunk: Part, by_name: Dictionary, uses: Shuffle) -> Part:
    rows = pa.table([_positions(by_name, chunk)], schema=_POSITIONS)
    return _send(uses, c, rows, by_name.starts)


def _find_repeats(site: Site, k: int, by_name: Dictionary, uses: Shuffle, inbox: Inbox) -> Part:
    counts = np.bincount(uses.receive(inbox)[0]["position"].to_numpy() - by_name.starts[k])
    return _tally(by_name.ids(k).take(np.flatnonzero(counts > 1)))
