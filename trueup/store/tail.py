"""The tail: live commits that wait in the ledger's database, to be sealed as one event.

A commit in the tail is durable, and is listed among the files as if the next event had added it.
So trueup's own reads find it like any file. Every other event seals the tail first.
"""

import hashlib
import json
import secrets
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from trueup.correction.rules import RULES
from trueup.errors import DamagedFileError
from trueup.store import damage
from trueup.store.change import Change
from trueup.store.events import CONTENTS, Arrival, Counts, Facts, FileEntry, Input, Provenance
from trueup.store.files import keys, parquet
from trueup.store.files.disk import UNSEALED
from trueup.store.files.encoded import describe
from trueup.store.ledger import derived, tallies
from trueup.store.ledger.tables import files, tail
from trueup.store.shelf import unsealed_rows
from trueup.summary import first_few

#: The tail never holds more commits or rows, which bounds how long a seal keeps a sender waiting.
MOST_COMMITS, MOST_ROWS = 400, 5_000
_NAMED = 3
_IN_TAIL = files.c.added_in >= sa.bindparam("seq")
_SIZE = sa.select(sa.func.count(), sa.func.sum(files.c.row_count)).where(_IN_TAIL)


@dataclass(frozen=True)
class Waiting:
    """One commit's corrected or quarantined rows. The first of a commit has its `counts`."""

    entry: FileEntry
    arrival: Arrival
    counts: Counts | None
    content: bytes

    def rows(self) -> pa.Table:
        return unsealed_rows(self.entry.name, self.entry.sha256, self.content)


def waiting(db: sa.Connection) -> list[Waiting]:
    """What the tail holds, oldest first."""
    return list(map(_read, db.execute(tail.select().order_by(tail.c.name))))


def _read(row: Any) -> Waiting:
    facts = json.loads(row.facts)
    counts = facts["counts"] and Counts(**facts["counts"])
    return Waiting(FileEntry.of(facts["entry"]), Arrival.of(facts["arrival"]), counts, row.content)


def list_files(db: sa.Connection, parts: Sequence[Waiting], seq: int) -> None:
    """Enter what waits for event `seq` in a table of files that is being derived afresh."""
    for part in parts:
        derived.add_files(db, [part.entry], seq, part.arrival.input.sha256)


def is_empty(db: sa.Connection) -> bool:
    """Whether all that is stored is sealed."""
    return db.scalar(sa.select(tail.c.name).limit(1)) is None


def has_room(change: Change, rows: int) -> bool:
    """Whether a commit of so many rows fits in the tail."""
    commits, held = change.db.execute(_SIZE, {"seq": change.seq}).one()
    return bool(commits < MOST_COMMITS and (held or 0) + rows <= MOST_ROWS)


def append(
    change: Change,
    corrected: pa.Table,
    set_aside: pa.Table,
    arrival: Arrival,
    counts: Counts,
    level: float,
) -> None:
    """Leave a commit that only adds rows in the tail. `change` then makes no event."""
    receipt, parts = arrival.text(), []
    if len(corrected):
        column = pa.DictionaryArray.from_arrays(np.zeros(len(corrected), np.int32), [receipt])
        rows = parquet.as_stored(corrected.append_column("receipt", column))
        parts.append((rows, replace(describe("corrected", rows), levels=[level], rules=RULES)))
    if len(set_aside):
        parts.append((set_aside, describe("quarantine", set_aside)))
    first, entries = change.db.execute(_SIZE, {"seq": change.seq}).one()[0], []
    for position, (rows, entry) in enumerate(parts):
        name = f"{change.seq:010d}-{first + position:03d}-{secrets.token_hex(8)}{UNSEALED}"
        if entry.folder == "corrected":
            change.keys.remember(name, np.sort(keys.key_hashes(rows)))
        content = _as_bytes(rows)
        sha256 = hashlib.sha256(content).hexdigest()
        entries.append(replace(entry, name=name, sha256=sha256, size=len(content)))
        own = None if position else vars(counts)
        told = json.dumps({"entry": entries[-1].json(), "arrival": receipt, "counts": own})
        change.db.execute(tail.insert(), {"name": name, "facts": told, "content": content})
    derived.add_files(change.db, entries, change.seq, arrival.input.sha256)
    tallies.note(change.db, entries)


def _as_bytes(table: pa.Table) -> bytes:
    """As an Arrow stream, which is written and read in a tenth of the time of a Parquet file."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def seal(change: Change) -> None:
    """Record all that waits as one event, and leave `change` ready for the next."""
    if not (parts := waiting(change.db)):
        return
    alike: dict[tuple[str, tuple[float, ...], int], list[pa.Table]] = defaultdict(list)
    lost: list[FileEntry] = []
    for part in parts:
        try:
            rows = part.rows()
        except DamagedFileError as error:  # no backup has it, and all else must go on
            damage.note(change.disk, error.name, error.fault)
            lost.append(FileEntry.of(part.entry.json(without=CONTENTS)))
        else:
            alike[part.entry.folder, tuple(part.entry.levels), part.entry.rules].append(rows)
    for (folder, levels, rules), tables in sorted(alike.items()):
        if folder == "corrected":
            change.add_readings(parquet.in_one_piece(tables), levels, rules)
        else:
            change.add_file(folder, parquet.in_one_piece(tables))
    change.added += lost
    change.db.execute(files.delete().where(_IN_TAIL), {"seq": change.seq})
    change.db.execute(tail.delete())

    commits = [part for part in parts if part.counts]
    totals: Counter[str] = Counter()
    for part in commits:
        totals.update({name: n for name, n in vars(part.counts).items() if n is not None})
    level = next((part.entry.levels[0] for part in reversed(parts) if part.entry.levels), None)
    several = len(commits) if len(commits) > 1 else None
    facts = Facts(Counts(**totals), level, sealed=several, lost=[each.name for each in lost])
    last = parts[-1].arrival
    source = _summed_up([part.arrival.input for part in commits]) if several else last.input
    who = Provenance(last.who, "a commit was damaged in the tail" if lost else None, last.flow_run)
    change.record("correct", who, source, facts, [part.entry for part in parts])
    change.begin()


def _summed_up(sources: list[Input]) -> Input:
    """One input that stands for several: their commonest names, and a hash of their hashes."""
    names = Counter(each.name for each in sources)
    name = first_few([name for name, _ in names.most_common()], _NAMED)
    sha256 = hashlib.sha256("".join(each.sha256 for each in sources).encode()).hexdigest()
    return Input(name, sha256, received=sources[0].received)
