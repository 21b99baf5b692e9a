"""Rows that were set aside, each recorded once with its cause."""

import hashlib
import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.errors import DamagedFileError, StoreError
from trueup.schemas.extras import NESTED, nested_names
from trueup.schemas.feed import FEED_ARROW
from trueup.schemas.screen import REJECTED_ARROW
from trueup.store import tail
from trueup.store.change import Change
from trueup.store.events import Input, storable
from trueup.store.files import parquet
from trueup.store.files.disk import UNSEALED
from trueup.store.files.encoded import BLOCKED
from trueup.store.ledger import chain
from trueup.store.ledger.tables import events, files, from_micros, to_micros
from trueup.store.shelf import MovedOnError, afresh
from trueup.store.storage import Storage
from trueup.summary import Json

_COLUMNS = ["input", "input_id", *REJECTED_ARROW.names]
#: How far back quarantined rows count as news, and how many inputs are told of.
RECENT_HOURS, _INPUTS = 24, 5
_KEPT = (files.c.folder == "quarantine") & files.c.dropped_in.is_(None)
_NEWEST_FIRST = files.c.added_in.desc(), files.c.name
#: How many seals back a live input's rows are known to have been set aside already.
_SEALS_BACK = 10
_SAMPLE_FILES, _SAMPLE_ROWS = 20, 10_000
_LONGEST_CAUSE = 300
_PARTICULARS = re.compile(r" \(.*")


@dataclass(frozen=True)
class RecentInput:
    """A feed or file whose rows were set aside of late. `file` holds the latest of them."""

    input: str
    rows: int
    last: datetime
    cause: str
    file: str | None


@dataclass(frozen=True)
class Recent:
    """The rows set aside in the last hours, and the inputs that most of them came from."""

    hours: float
    rows: int
    inputs: list[RecentInput]


class Quarantine:
    """Reads the rows that were set aside."""

    def __init__(self, storage: Storage) -> None:
        self._storage, self._shelf = storage, storage.shelf

    @afresh
    def read(self) -> pd.DataFrame:
        """Every row, oldest first."""
        names = self._rows(sa.select(files.c.name).order_by(files.c.name))
        parts = [self._table(name) for (name,) in names]
        return pa.concat_tables(parts).to_pandas() if parts else pd.DataFrame(columns=_COLUMNS)

    @afresh
    def page(self, skip: int, limit: int) -> tuple[list[Json], int]:
        """Some rows, from the newest file back, and the number of them all."""
        found = self._rows(sa.select(files.c.name, files.c.row_count).order_by(*_NEWEST_FIRST))
        rows: list[Json] = []
        for name, count in found:
            if skip < count and len(rows) < limit:
                rows += self._table(name).slice(skip, limit - len(rows)).to_pylist()
            skip = max(skip - count, 0)
        return rows, sum(count for _, count in found)

    @afresh
    def recent(self, hours: float = RECENT_HOURS) -> Recent:
        """What was set aside in the last so many hours."""
        since = datetime.now(UTC) - timedelta(hours=hours)
        c, sent = files.c, defaultdict[str, list[tuple[int, int, str]]](list)
        with self._storage.reading() as db:
            first = chain.last_at(db, since) + 1
            joined = files.join(events, events.c.seq == c.added_in)
            query = sa.select(c.name, c.row_count, events).select_from(joined)
            query = query.where(_KEPT, c.added_in >= first).order_by(c.added_in)
            found = [(row.name, row.row_count, chain.parsed(row)) for row in db.execute(query)]
            parts = [part for part in tail.waiting(db) if part.entry.folder == "quarantine"]
        for name, count, event in found:
            source = event.facts.input
            for own, rows in event.entry(name).senders or [(source.name if source else "", count)]:
                sent[own].append((rows, to_micros(event.time), name))
        for part in parts:
            source = part.arrival.input
            sent[source.name].append((part.entry.row_count, source.received or 0, part.entry.name))
        totals = Counter({own: sum(each[0] for each in sent[own]) for own in sorted(sent)})
        told = [self._told(own, rows, sent[own]) for own, rows in totals.most_common(_INPUTS)]
        rows = sum(count for _, count, _ in found) + sum(part.entry.row_count for part in parts)
        return Recent(hours, rows, told)

    def waiting(self) -> int:
        """How many rows a damaged file has kept out, that `repair` has yet to take in."""
        return int(self._rows(sa.select(sa.func.sum(files.c.waiting)))[0][0] or 0)

    def blocked(self) -> Iterator[tuple[str, Input, pa.Table]]:
        """Those of the waiting rows that are sealed, with their file and their input."""
        query = sa.select(files.c.name, files.c.source).where(files.c.waiting > 0)
        for name, sha256 in self._rows(query.order_by(files.c.name)):
            if name.endswith(UNSEALED):
                continue
            rows = self._table(name).filter(pc.starts_with(pc.field("cause"), BLOCKED))
            for id in pc.unique(rows["input_id"]).to_pylist():
                own = rows.filter(pc.field("input_id") == id)
                # A seal keeps only the start of each input's hash.
                whole = sha256 or hashlib.sha256(f"{name} {id}".encode()).hexdigest()
                details = {"readmitted_from": name, "input_id": id}
                yield name, Input(own["input"][0].as_py(), whole, details), _as_sent(own)

    def _told(self, input: str, rows: int, sent: list[tuple[int, int, str]]) -> RecentInput:
        names = [name for _, _, name in sent[: -_SAMPLE_FILES - 1 : -1]]
        sealed = (self._shelf.where("quarantine", n) for n in names if not n.endswith(UNSEALED))
        try:
            cause, file = self._commonest(input, names), next(sealed, None)
        except MovedOnError:
            raise
        except StoreError as error:  # the rest of a status matters most just then
            cause, file = commonest([f"unknown, as {error}"]), None
        return RecentInput(input, rows, from_micros(sent[-1][1]), cause, file)

    def _rows(self, query: sa.Select[Any]) -> list[Any]:
        with self._storage.reading() as db:
            return list(db.execute(query.where(_KEPT)))

    def _table(self, name: str) -> pa.Table:
        with parquet.opened(self._shelf, "quarantine", name) as file:
            return file.read()

    def _commonest(self, input: str, names: list[str]) -> str:
        causes: list[str] = []
        for name in names:
            if len(causes) < _SAMPLE_ROWS:
                with parquet.opened(self._shelf, "quarantine", name) as file:
                    first = next(file.iter_batches(_SAMPLE_ROWS, columns=["input", "cause"]))
                causes += first.filter(pc.field("input") == input)["cause"].to_pylist()
        return commonest(causes or ["unknown"])


def commonest(causes: Iterable[str]) -> str:
    """The cause that occurs most. What follows a bracket, such as a conflict's row, is ignored."""
    counts, examples = Counter[str](), dict[str, str]()
    for cause, count in Counter(cause[:_LONGEST_CAUSE] for cause in causes).items():
        counts[kind := _PARTICULARS.sub("", cause)] += count
        examples.setdefault(kind, cause)
    return examples[counts.most_common(1)[0][0]]


def set_aside(change: Change, rows: pa.Table, source: Input) -> str | None:
    """Stage those rows that this input has not had quarantined before; name a file with some."""
    if not rows.num_rows:
        return None
    rows = rows.cast(REJECTED_ARROW)
    span = pc.min_max(rows["input_row"]).as_py()
    c, identity, name = files.c, ["input_row", "values"], None
    # A seal's file has no one input. The values count as well: other options can make other
    # readings of the same row.
    own = (c.source == source.sha256) & (c.first_row <= span["max"]) & (c.last_row >= span["min"])
    sealed = c.source.is_(None) & (c.added_in >= change.seq - _SEALS_BACK)
    earlier = [
        n for w in (own, sealed) for n in change.db.scalars(sa.select(c.name).where(_KEPT, w))
    ]
    causes = pc.unique(rows["cause"])
    for each in sorted(earlier):
        with suppress(DamagedFileError), parquet.opened(change.shelf, "quarantine", each) as file:
            had = file.read([*identity, "cause", "input_id"])
            # A row that waited for a repair may now have another cause, which is news.
            alike = ~pc.starts_with(pc.field("cause"), BLOCKED) | pc.field("cause").isin(causes)
            had = had.filter((pc.field("input_id") == source.id) & alike)
            rows, name = rows.join(had.select(identity), identity, join_type="left anti"), each
        if not rows.num_rows:
            break
    if rows.num_rows:
        rows = rows.sort_by("input_row")
        rows = rows.append_column("input", pa.repeat(storable(source.name), rows.num_rows))
        rows = rows.append_column("input_id", pa.repeat(source.id, rows.num_rows))
        name = change.add_file("quarantine", rows.select(_COLUMNS))
    return change.shelf.where("quarantine", str(name))


def describe_conflicts(sent: pa.Table, standing: pa.Table, differences: pa.Array) -> pa.Table:
    """Conflicting rows as rejected ones, each naming the version that it contradicts."""
    cause = pc.binary_join_element_wise(
        "conflict: differs in '",
        differences,
        "' from the reading stored for this channel and time (",
        standing["reading"].cast(pa.string()).fill_null("missing"),
        ", row ",
        standing["input_row"].cast(pa.string()),
        " of input ",
        standing["input_id"].cast(pa.string()),
        "), which is kept; if both are real, give each a reading_id",
        "",
    )
    return _rejected(sent, cause)


def describe_blocked(sent: pa.Table, error: DamagedFileError) -> pa.Table:
    """Rows that cannot be compared with what is stored, as rejected ones."""
    cause = f"{BLOCKED}{error.fault}, and may hold this reading"
    return _rejected(sent, pa.repeat(storable(cause), len(sent)))


def _rejected(sent: pa.Table, cause: pa.Array) -> pa.Table:
    columns = {name: sent[name] for name in FEED_ARROW.names if name not in (*NESTED, "input_row")}
    for nested in NESTED:
        for name in nested_names(sent[nested]):
            columns[f"{nested}.{name}"] = pc.map_lookup(sent[nested], name, "first")
    # One field at a time, absent ones left out, so that a row's text is the same in any batch.
    fields = [
        _json_field(name, column)
        for name, column in columns.items()
        if column.null_count < len(column)
    ]
    joined = pc.binary_join_element_wise(*fields, ",", null_handling="skip")
    values = pc.binary_join_element_wise("{", joined, "}", "")
    return pa.table([sent["input_row"], cause, values], names=REJECTED_ARROW.names).cast(
        REJECTED_ARROW
    )


def _as_sent(rejected: pa.Table) -> pa.Table:
    """The rows, in FEED_ARROW, of which `_rejected` made these."""
    records = list(map(json.loads, rejected["values"].to_pylist()))

    def column(field: pa.Field) -> pa.Array:
        if field.name == "input_row":
            return rejected["input_row"]
        if field.name not in NESTED:
            return pa.array([each.get(field.name) for each in records], pa.string())
        start = f"{field.name}."
        own = [[(k[len(start) :], v) for k, v in r.items() if k.startswith(start)] for r in records]
        return pa.array([each or None for each in own], pa.map_(pa.string(), pa.string()))

    return pa.table(list(map(column, FEED_ARROW)), FEED_ARROW.names).cast(FEED_ARROW)


def _json_field(name: str, column: pa.ChunkedArray) -> pa.Array:
    """`"name":"value"` for each row. Numbers go as text, which keeps every digit and infinity."""
    text = pc.dictionary_encode(column.cast(pa.string()).combine_chunks())
    lines = pd.DataFrame({name: text.dictionary.to_pandas()}).to_json(orient="records", lines=True)
    objects = pc.split_pattern(pa.array([lines], pa.large_string()), "\n").flatten()
    return pc.utf8_slice_codeunits(objects, 1, -1).cast(pa.string()).take(text.indices)
