"""Joining the small files that a live feed leaves into larger ones."""

from collections.abc import Iterator

import pyarrow as pa
import sqlalchemy as sa

from trueup.store.events import Provenance
from trueup.store.files import parquet
from trueup.store.ledger import catalogue
from trueup.store.ledger.tables import files
from trueup.store.storage import Storage

#: A file with fewer rows is small. A joined file has about the second number at most.
SMALL_ROWS, JOINED_ROWS = 100_000, 250_000
#: The most files joined by one event, which bounds how long live feeds wait for the lock.
MAX_FILES = 200


def compact(storage: Storage, provenance: Provenance) -> list[int]:
    """One pass over the store. Returns the number of files that each event joined."""
    query = (
        sa.select(files.c.name, files.c.row_count)
        .where(files.c.folder == "corrected", files.c.removed_in.is_(None))
        .order_by(files.c.first_time, files.c.name)
    )
    with storage.reading() as db:
        current = [(name, rows) for name, rows in db.execute(query)]
    joined = (join(storage, list(run), provenance) for run in _runs(current) if len(run) > 1)
    return [count for count in joined if count]


def join(storage: Storage, names: list[str], provenance: Provenance) -> int:
    """Replace these files by one, as one event; they move to history/. Returns how many went.

    That is none if another writer has replaced one of them meanwhile.
    """
    # A file has intervals of one level, which is how reprocessing and replay know a row's.
    by_level: dict[tuple[float, ...], list[str]] = {}
    with storage.reading() as db:
        for name in names:
            by_level.setdefault(tuple(catalogue.entry(db, name).levels), []).append(name)
    joins = [(own, _joined(storage, own)) for own in by_level.values() if len(own) > 1]
    with storage.change() as change:
        if not joins or not all(catalogue.is_current(change.db, name) for name in names):
            return 0
        for own, table in joins:
            change.rewrite(own, table)
        change.record("compact", provenance)
    return len(change.removed)


def _joined(storage: Storage, names: list[str]) -> pa.Table:
    table = pa.concat_tables(parquet.read_readings(storage.disk, name) for name in names)
    return table.unify_dictionaries().combine_chunks()


def _runs(current: list[tuple[str, int]]) -> Iterator[dict[str, int]]:
    """Runs of small files, neighbours in time, that are worth joining."""
    run: dict[str, int] = {}
    for name, rows in [*current, ("", SMALL_ROWS)]:
        if rows >= SMALL_ROWS or len(run) == MAX_FILES or sum(run.values()) + rows > JOINED_ROWS:
            # history/ keeps every version, so a file is copied again only to double in size.
            while run and 2 * max(run.values()) > sum(run.values()):
                del run[max(run, key=run.__getitem__)]
            yield run
            run = {}
        if rows < SMALL_ROWS:
            run[name] = rows
