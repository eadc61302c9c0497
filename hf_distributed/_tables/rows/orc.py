"""Reading ORC files by runs of stripes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from ..._runtime.errors import InputError
from ..._runtime.store.urls import is_local, resolve
from ..files.find import File, open_raw
from ..files.guards import check_held, parsing
from .pieces import RowBlock, block_rows, folder_value, piece_rows, rows_from

_TRANSACTIONAL = {"operation", "originalTransaction", "rowId", "row"}


@dataclass(frozen=True)
class OrcFile:
    """What an ORC file says about itself."""

    file: File
    names: list[str]
    n_rows: int
    n_stripes: int

    def parts(self, names: tuple[str, ...]) -> Iterator["OrcPart"]:
        """Runs of stripes, each about one task's worth. Arrow tells only their mean size."""
        rows, most = max(self.n_rows // self.n_stripes, 1), piece_rows(len(names))
        cure = "Write it with a smaller orc.stripe.size, or as Parquet."
        check_held(f"A stripe of {self.file.name}", 8 * rows * len(names), cure)
        step = max(most // rows, 1)
        for start in range(0, self.n_stripes, step):
            stripes = range(start, min(start + step, self.n_stripes))
            yield OrcPart(self.file, stripes, names, max(len(stripes) * rows / most, 0.001))


@dataclass(frozen=True)
class OrcPart:
    """Some columns of some stripes."""

    file: File
    stripes: range
    names: tuple[str, ...]
    load: float

    def blocks(self) -> Iterator[RowBlock]:
        step = block_rows(len(self.names))
        with _open(self.file) as orc:
            present = set(orc.schema.names)
            keys = {key: value for key, value in self.file.keys if key not in present}
            stored = [name for name in dict.fromkeys(self.names) if name not in keys]
            if not present.issuperset(stored) or self.stripes.stop > orc.nstripes:
                raise InputError(f"{self.file.name} changed while it was being read. Run again.")
            for stripe in self.stripes:
                with parsing(self.file.name, "ORC"):
                    batch = orc.read_stripe(stripe, stored or orc.schema.names[:1])
                    batch.validate(full=True)
                place = f"{self.file.url}, stripe {stripe + 1}" if stripe else self.file.url
                for start in range(0, len(batch), step):
                    rows = batch.slice(start, step)
                    columns = [
                        pa.repeat(folder_value(keys[name]), len(rows))
                        if name in keys
                        else rows[name]
                        for name in self.names
                    ]
                    yield RowBlock(columns, self.names, rows_from(place, start))


def read_orc(file: File) -> OrcFile:
    """Read the columns and the size of `file`."""
    with _open(file) as orc, parsing(file.name, "ORC"):
        if _TRANSACTIONAL.issubset(orc.schema.names):
            raise InputError(
                f"{file.name} is part of a transactional Hive table, whose files also hold deleted "
                "rows. Export the table with INSERT OVERWRITE DIRECTORY."
            )
        return OrcFile(file, orc.schema.names, orc.nrows if orc.nstripes else 0, orc.nstripes)


@contextmanager
def _open(file: File) -> Iterator[Any]:
    from pyarrow import orc  # some builds of Arrow lack it

    fs, path = resolve(file.url)
    with open_raw(file) as raw:
        with parsing(file.name, "ORC"):
            opened = orc.ORCFile(path if is_local(fs) else raw)
        yield opened
