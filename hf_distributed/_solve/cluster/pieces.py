"""The pieces of fields that a worker keeps, in memory if there is room or else on a shelf."""

import threading
from collections import OrderedDict
from dataclasses import dataclass, field

import numpy as np

from .shelves import Joined, Shelf, Shelved

# A piece is cold if it has sat out this many passes that make fields, of which a round has three.
_COLD_PASSES = 8


@dataclass(eq=False)
class Piece:
    """One lane's or owner's part of a field. It has an `array`, a `source` to load, or both."""

    shelf: Shelf
    array: np.ndarray | None
    source: Shelved | Joined | None = None
    checkpointed: bool = False  # whether the driver relies on the source, and will remove it
    lock: threading.Lock = field(default_factory=threading.Lock)

    def save(self) -> Shelved | Joined | None:
        with self.lock:
            if self.source is None and self.array is not None:
                self.source = self.shelf.put(self.array)
            return self.source

    def spill(self) -> None:
        self.save()
        self.array = None

    def erase(self) -> None:
        with self.lock:
            source, self.array, self.source = self.source, None, None
        if isinstance(source, Shelved) and source.folder is not None and not self.checkpointed:
            source.folder.remove(source.entry["path"])


class Memory:
    """The pieces that one worker has in memory, for all its fits.

    Rounds use their pieces in turn, so the one that was used longest ago is needed next. It makes
    way for another only if it has gone cold. Otherwise the newcomer goes to its shelf.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pieces: OrderedDict[Piece, tuple[int, int]] = OrderedDict()  # last use, and bytes
        self.used = self.clock = 0

    def admit(self, piece: Piece, budget: float) -> None:
        """Keep a new piece's array, or else spill it."""
        if (array := piece.array) is not None and not self._make_room(piece, array.nbytes, budget):
            piece.spill()

    def load(self, piece: Piece, budget: float) -> np.ndarray:
        if (array := piece.array) is not None:
            with self._lock:
                if (entry := self._pieces.pop(piece, None)) is not None:
                    self._pieces[piece] = self.clock, entry[1]
            return array
        assert piece.source is not None
        array = piece.source.load()
        if self._make_room(piece, array.nbytes, budget):
            piece.array = array
        return array

    def free(self, piece: Piece) -> None:
        with self._lock:
            self.used -= self._pieces.pop(piece, (0, 0))[1]
        piece.erase()

    def _make_room(self, piece: Piece, nbytes: int, budget: float) -> bool:
        cold = []
        with self._lock:
            if piece in self._pieces:
                return True
            while self._pieces and self.used + nbytes > budget:
                oldest, (last_use, size) = next(iter(self._pieces.items()))
                if last_use > self.clock - _COLD_PASSES:
                    break
                del self._pieces[oldest]
                self.used -= size
                cold.append(oldest)
            if fits := self.used + nbytes <= budget:
                self._pieces[piece] = self.clock, nbytes
                self.used += nbytes
        for other in cold:
            other.spill()
        return fits
