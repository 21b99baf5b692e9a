"""Rows that were set aside, each recorded once with its cause."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.errors import StoreError
from trueup.schemas.extras import NESTED, nested_names
from trueup.schemas.feed import FEED_ARROW
from trueup.schemas.screen import REJECTED_ARROW
from trueup.store.change import Change
from trueup.store.events import Input, storable
from trueup.store.files import parquet
from trueup.store.ledger.tables import events, files, from_micros, inputs, to_micros
from trueup.store.storage import Storage
from trueup.summary import Json

_COLUMNS = ["input", "input_id", *REJECTED_ARROW.names]
#: How far back quarantined rows count as news, and how many inputs are told of.
RECENT_HOURS, _INPUTS = 24, 5
_NEWEST_FIRST = files.c.added_in.desc(), files.c.name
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
        self._reading, self._disk = storage.reading, storage.disk

    def read(self) -> pd.DataFrame:
        """Every row, oldest first."""
        names = self._rows(sa.select(files.c.name).order_by(files.c.name))
        parts = [self._table(name) for (name,) in names]
        return pa.concat_tables(parts).to_pandas() if parts else pd.DataFrame(columns=_COLUMNS)

    def page(self, skip: int, limit: int) -> tuple[list[Json], int]:
        """Some rows, from the newest file back, and the number of them all."""
        found = self._rows(sa.select(files.c.name, files.c.row_count).order_by(*_NEWEST_FIRST))
        rows: list[Json] = []
        for name, count in found:
            if skip < count and len(rows) < limit:
                rows += self._table(name).slice(skip, limit - len(rows)).to_pylist()
            skip = max(skip - count, 0)
        return rows, sum(count for _, count in found)

    def recent(self, hours: float = RECENT_HOURS) -> Recent:
        """What was set aside in the last so many hours."""
        since = to_micros(datetime.now(UTC) - timedelta(hours=hours))
        joined = files.join(events, events.c.seq == files.c.added_in)
        joined = joined.join(inputs, inputs.c.sha256 == files.c.input)
        recent = sa.select().select_from(joined).where(events.c.time >= since)
        name, total = inputs.c.name, sa.func.sum(files.c.row_count)
        by_input = recent.add_columns(name, total, sa.func.max(events.c.time)).group_by(name)
        found, told = self._rows(by_input.order_by(total.desc(), name)), []
        for own, rows, last in found[:_INPUTS]:
            latest = recent.add_columns(files.c.name).where(name == own).order_by(*_NEWEST_FIRST)
            names = [each for (each,) in self._rows(latest.limit(_SAMPLE_FILES))]
            try:
                cause, file = self._commonest(names), self._disk.where("quarantine", names[0])
            except StoreError as error:  # the rest of a status matters most just then
                cause, file = commonest([f"unknown, as {error}"]), None
            told.append(RecentInput(own, int(rows), from_micros(last), cause, file))
        return Recent(hours, sum(int(rows) for _, rows, _ in found), told)

    def _rows(self, query: sa.Select[Any]) -> list[Any]:
        with self._reading() as db:
            return list(db.execute(query.where(files.c.folder == "quarantine")))

    def _table(self, name: str) -> pa.Table:
        with parquet.opened(self._disk, "quarantine", name) as file:
            return file.read()

    def _commonest(self, names: list[str]) -> str:
        causes: list[str] = []
        for name in names:
            if len(causes) < _SAMPLE_ROWS:
                with parquet.opened(self._disk, "quarantine", name) as file:
                    first = next(file.iter_batches(_SAMPLE_ROWS, columns=["cause"]))
                causes += first["cause"].to_pylist()
        return commonest(causes)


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
    earlier = sa.select(files.c.name).where(
        files.c.input == source.sha256,
        files.c.folder == "quarantine",
        files.c.first_row <= span["max"],
        files.c.last_row >= span["min"],
    )
    # The values count as well: other options can make other readings of the same row.
    identity, name = ["input_row", "values"], None
    for name in change.db.scalars(earlier.order_by(files.c.name)).all():
        with parquet.opened(change.disk, "quarantine", name) as file:
            rows = rows.join(file.read(identity), identity, join_type="left anti")
        if not rows.num_rows:
            break
    if rows.num_rows:
        rows = rows.sort_by("input_row")
        rows = rows.append_column("input", pa.repeat(storable(source.name), rows.num_rows))
        rows = rows.append_column("input_id", pa.repeat(source.id, rows.num_rows))
        name = change.add_file("quarantine", rows.select(_COLUMNS))
    return change.disk.where("quarantine", str(name))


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


def _json_field(name: str, column: pa.ChunkedArray) -> pa.Array:
    """`"name":"value"` for each row. Numbers go as text, which keeps every digit and infinity."""
    text = pc.dictionary_encode(column.cast(pa.string()).combine_chunks())
    lines = pd.DataFrame({name: text.dictionary.to_pandas()}).to_json(orient="records", lines=True)
    objects = pc.split_pattern(pa.array([lines], pa.large_string()), "\n").flatten()
    return pc.utf8_slice_codeunits(objects, 1, -1).cast(pa.string()).take(text.indices)
