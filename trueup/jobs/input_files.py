"""Reading a job's input files, and telling of the rows that were set aside."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import pyarrow as pa

from trueup import readers
from trueup.options import given
from trueup.readers.options import JobOptions, Purpose
from trueup.readers.reader import Reader
from trueup.readers.source import check_unchanged, state_of
from trueup.settings.file import Settings
from trueup.store import Input
from trueup.summary import optional

#: How many of a kind, such as a file's bad rows, a summary names.
SHOWN = 5


@dataclass(frozen=True)
class Rejection:
    """A row that was set aside, and the cell at fault if there is one."""

    file: str
    row: int
    cause: str
    cell: str | None = optional()


def first_rejections(name: str, rejected: pa.Table) -> list[Rejection]:
    """The first few rejected rows of the file `name`. The store's quarantine has them all."""
    found = []
    for row in rejected.slice(0, SHOWN).to_pylist():
        # A cause starts with its column's name.
        cell = json.loads(row["values"]).get(row["cause"].partition(" ")[0])
        shown = str(cell)[:80] if cell else None
        found.append(Rejection(name, row["input_row"], row["cause"], cell=shown))
    return found


def as_input(source: readers.Source) -> Input:
    """A file as the ledger records it."""
    return Input(source.name, source.sha256, source.details)


def read_options(
    chosen: Mapping[str, object] | None,
    settings: Settings,
    purpose: Purpose = "any",
    reserved: Sequence[str] = (),
) -> readers.ReadOptions:
    """The file options that were given, over the store's settings.

    The `reserved` columns keep the file's own names.
    """
    options = given(chosen or {})
    return JobOptions(
        **{"timezone": settings.timezone, **options},
        purpose=purpose,
        zone_is_default="timezone" not in options,
        reserved=tuple(reserved),
    )


def as_read(source: readers.Source, reader: Reader) -> readers.Source:
    """A file's name and hash, with what its reader has detected."""
    return replace(source, details=reader.details | source.details, notices=tuple(reader.notices))


def read_whole(path: str | Path, options: readers.ReadOptions) -> tuple[readers.Source, pa.Table]:
    """A file as one table, with its name and hash."""
    state = state_of(path)
    reader = Reader(path, options).settle()
    source = as_read(readers.describe(path), reader)
    table = pa.concat_tables(reader.batches())
    check_unchanged(path, state)
    return source, table


class Batches:
    """A file's batches, from a `read` that can be tried again after it has failed."""

    def __init__(self, from_start: Callable[[], Iterator[pa.Table]]) -> None:
        self._open = from_start
        self._batches: Iterator[pa.Table] | None = None
        self._delivered = 0

    def read(self) -> pa.Table | None:
        """The next batch, or None after the last."""
        # A generator that has raised looks finished, which would drop the rest of the file.
        # So it is kept only once it has answered, and otherwise opened again.
        batches, self._batches = self._batches, None
        if batches is None:
            batches = islice(self._open(), self._delivered, None)
        batch = next(batches, None)
        self._batches = batches
        self._delivered += 1
        return batch
