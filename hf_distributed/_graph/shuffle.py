"""A shuffle through storage, whose requests grow little faster than its rows.

Each sender writes one file. With few senders or few receivers, the file has a *piece* for each
receiver. Otherwise that would make too many, so a piece serves a *band* of receivers, and tasks
called *relays* gather each band's pieces and cut them into narrower bands. Writers tell the driver
where their pieces lie, so a piece is read in one request, and an empty one in none.

A piece is a checksum, a count of *runs*, the runs, and an Arrow batch. A run is the rows that one
sender has for one receiver, and is stored as (sender, receiver, rows) in 32 bits each.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from .._runtime.stage.output import Output, Site
from .._runtime.stage.overlap import JOB_BYTES
from .._runtime.store.folder import checksum
from .._runtime.store.manifest import Part
from .._runtime.store.spill import is_remote, read_concurrently

Inbox = np.ndarray  # a row of (file, start, stop) for each piece that one task reads

# Below this many rows, a piece's request costs more than passing its rows through a relay.
_LOCAL_PIECE_ROWS, _REMOTE_PIECE_ROWS = 2**10, 2**16
_LEAST_PIECES, _MOST_PIECES = 16, 1280  # the range of the limit on the pieces in a file
_SENDER, _RECEIVER, _ROWS = range(3)
_HEAD_BYTES, _RUN_BYTES = 16, 12


def band_widths(n_senders: int, n_receivers: int, n_rows: int, remote: bool) -> tuple[int, ...]:
    """How many receivers a piece serves at each level. The last width is 1."""
    affordable = n_rows // (n_senders * (_REMOTE_PIECE_ROWS if remote else _LOCAL_PIECE_ROWS))
    most = min(max(affordable, _LEAST_PIECES), _MOST_PIECES)
    if min(n_senders, n_receivers) <= most:
        return (1,)
    levels = next(count for count in range(2, 32) if most**count >= n_receivers)
    pieces = next(count for count in range(2, most + 1) if count**levels >= n_receivers)
    return tuple(pieces**level for level in reversed(range(levels)))


@dataclass(frozen=True)
class Shuffle:
    """Tasks `send`, then the driver calls `deliver`, and then tasks `receive`."""

    site: Site
    name: str
    schema: pa.Schema
    n_receivers: int
    widths: tuple[int, ...]

    @classmethod
    def plan(
        cls, site: Site, name: str, schema: pa.Schema, n_senders: int, n_receivers: int, n_rows: int
    ) -> "Shuffle":
        """A shuffle of about `n_rows` rows in all."""
        widths = band_widths(n_senders, n_receivers, n_rows, is_remote(site.folder))
        return cls(site, name, schema, n_receivers, widths)

    def send(
        self, sender: int, columns: Mapping[str, np.ndarray | pa.Array], bounds: np.ndarray
    ) -> Part:
        """Send rows ``bounds[k]:bounds[k + 1]`` to receiver k. Returns what `deliver` needs."""
        counts = np.diff(bounds)
        receivers = np.flatnonzero(counts)
        runs = np.c_[np.full(len(receivers), sender), receivers, counts[receivers]]
        return self._write(0, sender, pa.record_batch(dict(columns), schema=self.schema), runs)

    def deliver(self, output: Output, sent: Sequence[Part]) -> list[Inbox]:
        """Run the relays, if there are any, and return each receiver's inbox."""
        if any(part.get("width") != self.widths[0] for part in sent):  # as an older release's are
            raise self.site.folder.damaged(self._stem(0), "was left by another kind of shuffle")
        # However unevenly the rows fall, a relay holds no more than some sender has held.
        room = max(part["offsets"][-1] for part in sent)
        for level in range(1, len(self.widths)):
            jobs = [
                (self, level, share)
                for inbox in self._inboxes(level - 1, sent)
                for share in _shares(inbox, room)
            ]
            sent = output.prepare(
                f"relay {self.name} {level}", _relay, jobs, max(JOB_BYTES, 5 * room)
            )
            output.discard(self._stem(level - 1))
        return self._inboxes(len(self.widths) - 1, sent)

    def receive(self, inbox: Inbox) -> tuple[pa.Table, np.ndarray, np.ndarray]:
        """The rows in the order of their senders, the senders that had any, and how many."""
        table, runs = self._read(len(self.widths) - 1, inbox)
        return table, runs[:, _SENDER], runs[:, _ROWS]

    def discard(self, output: Output) -> None:
        """Delete the files, once every receiver has finished."""
        output.discard(self._stem(len(self.widths) - 1))

    def _stem(self, level: int) -> str:
        return f"{self.site.spill}/{self.name}" + (f"-{level}" if level else "")

    def _inboxes(self, level: int, sent: Sequence[Part]) -> list[Inbox]:
        """For each band of a level, its pieces in the order of their files."""
        files = np.repeat(np.arange(len(sent)), [len(part["bands"]) for part in sent])
        bands = np.fromiter((band for part in sent for band in part["bands"]), np.int64)
        starts = np.fromiter((at for part in sent for at in part["offsets"][:-1]), np.int64)
        stops = np.fromiter((at for part in sent for at in part["offsets"][1:]), np.int64)
        order, n_bands = (
            np.argsort(bands, kind="stable"),
            -(-self.n_receivers // self.widths[level]),
        )
        cuts = np.searchsorted(bands[order], np.arange(1, n_bands))
        return np.split(np.c_[files, starts, stops][order], cuts)

    def _write(self, level: int, file: int, batch: pa.RecordBatch, runs: np.ndarray) -> Part:
        """Write runs that are in the order of their receivers, as a piece for each band."""
        bands, firsts = np.unique(runs[:, _RECEIVER] // self.widths[level], return_index=True)
        rows, pool = np.r_[0, np.cumsum(runs[:, _ROWS])].tolist(), pa.system_memory_pool()
        offsets, buffers = [0], []
        for low, high in pairwise([*firsts.tolist(), len(runs)]):
            listing = runs[low:high].astype("<i4").tobytes()
            head = (high - low).to_bytes(8, "little") + listing + bytes(-len(listing) % 8)
            body = batch.slice(rows[low], rows[high] - rows[low]).serialize(pool)
            buffers += [bytes.fromhex(checksum(head, body)), head, body]
            offsets.append(offsets[-1] + 8 + len(head) + body.size)
        if buffers:
            self.site.folder.write(f"{self._stem(level)}/{file}", *buffers)
        return {"width": self.widths[level], "bands": bands.tolist(), "offsets": offsets}

    def _read(self, level: int, inbox: Inbox) -> tuple[pa.Table, np.ndarray]:
        """The rows and the runs of some of a band's pieces."""
        folder, stem = self.site.folder, self._stem(level)

        def read(span: list[int]) -> tuple[pa.RecordBatch, np.ndarray]:
            file, start, stop = span
            data = memoryview(folder.get_ranges(f"{stem}/{file}", [start], [stop])[0])
            if data[:8].hex() != checksum(data[8:]):
                raise folder.damaged(f"{stem}/{file}")
            size = _RUN_BYTES * int.from_bytes(data[8:_HEAD_BYTES], "little")
            runs = np.frombuffer(data[_HEAD_BYTES : _HEAD_BYTES + size], "<i4").reshape(-1, 3)
            body = pa.py_buffer(data[_HEAD_BYTES + size + -size % 8 :])
            return pa.ipc.read_record_batch(body, self.schema), runs

        pieces = read_concurrently(folder, read, inbox.tolist())
        runs = np.concatenate([np.empty((0, 3), np.int64), *(runs for _, runs in pieces)])
        return pa.Table.from_batches([batch for batch, _ in pieces], self.schema), runs


def bytes_to_sort(inboxes: Sequence[Inbox]) -> int:
    """About the most memory that one receiver takes, which is more if there are few of them."""
    return max([JOB_BYTES, *(10 * int(np.sum(inbox[:, 2] - inbox[:, 1])) for inbox in inboxes)])


def _shares(inbox: Inbox, room: int) -> Iterator[Inbox]:
    """Cut an inbox into consecutive shares of at most `room` bytes, or else of one piece."""
    totals, low = np.r_[0, np.cumsum(inbox[:, 2] - inbox[:, 1])], 0
    while low < len(inbox):
        high = max(int(np.searchsorted(totals, totals[low] + room, "right")) - 1, low + 1)
        yield inbox[low:high]
        low = high


def _relay(site: Site, k: int, shuffle: Shuffle, level: int, share: Inbox) -> Part:
    table, runs = shuffle._read(level - 1, share)
    starts = np.cumsum(runs[:, _ROWS]) - runs[:, _ROWS]
    order = np.argsort(runs[:, _RECEIVER], kind="stable")  # which keeps the senders in order
    counts = runs[order, _ROWS]
    rows = np.repeat(starts[order] - (np.cumsum(counts) - counts), counts)
    rows += np.arange(len(rows))
    (batch,) = table.combine_chunks().to_batches()
    del table
    return shuffle._write(level, k, batch.take(rows), runs[order])
