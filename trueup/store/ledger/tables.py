"""The ledger's SQL tables. Times are microseconds since 1970 in UTC, on every database."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

import sqlalchemy as sa
from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    String,
    Table,
    Text,
)

#: Raised with each migration, whose Alembic revision is this number in four digits.
FORMAT = 2
FLAGS = (1, 2, 3, 4, 9)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

metadata = MetaData()

# Keeps its shape for ever, so that any release can say who wrote a store that it cannot read.
store_format = Table(
    "store_format",
    metadata,
    Column("version", Integer, primary_key=True, autoincrement=False),
    Column("software", Text, nullable=False),
)

events = Table(
    "events",
    metadata,
    Column("seq", BigInteger, primary_key=True, autoincrement=False),
    Column("time", BigInteger, nullable=False),
    Column("kind", Text, nullable=False),
    Column("previous", String(64), nullable=False),
    Column("hash", String(64), nullable=False),
    Column("body", Text, nullable=False),
    Index("events_by_time", "time", "seq"),
    Index("events_by_kind", "kind", "seq"),
)

# The time promised to an input that no event names yet. It moves into the input's first event.
receipts = Table(
    "receipts",
    metadata,
    Column("sha256", String(64), primary_key=True),
    Column("received", BigInteger, nullable=False),
)

# In force from event `published_in` (for one that was held, its approval) until `revoked_in`.
# `gates` is null for an interpolation and for nothing else. `pattern` is true or null.
calibrations = Table(
    "calibrations",
    metadata,
    Column("id", String(16), primary_key=True),
    Column("event", BigInteger, nullable=False),
    Column("position", Integer, nullable=False),
    Column("instrument_id", Text, nullable=False),
    Column("quantity", Text, nullable=False),
    Column("fingerprint", Text, nullable=False),
    Column("valid_from", BigInteger),
    Column("valid_to", BigInteger),
    Column("document", Text, nullable=False),
    Column("state", Text, nullable=False),
    Column("published_in", BigInteger),
    Column("revoked_in", BigInteger),
    Column("gates", Text),
    Column("as_found", Text),
    Column("unit", Text),
    Column("reference_unit", Text),
    Column("line", Text),
    Column("pattern", Boolean),
    Index("calibrations_by_pattern", "pattern"),
    Index("calibrations_by_channel", "instrument_id", "quantity"),
    Index("calibrations_by_publication", "published_in"),
    Index("calibrations_by_revocation", "revoked_in"),
)

# A calibration, and the id of a standard or calibration that it rests on directly. The store need
# not have that one: the calibration may have been imported.
supports = Table(
    "supports",
    metadata,
    Column("support_id", String(16), primary_key=True),
    Column("calibration_id", String(16), primary_key=True),
    Column("event", BigInteger, nullable=False),
    Index("supports_by_calibration", "calibration_id"),
)

# A statement stands from its `event` until event `withdrawn_in`. `content` is JSON.
statements = Table(
    "statements",
    metadata,
    Column("id", Text, primary_key=True),
    Column("event", BigInteger, nullable=False),
    Column("position", Integer, nullable=False),
    Column("kind", Text, nullable=False),
    Column("subject", Text, nullable=False),
    Column("start_time", BigInteger),
    Column("end_time", BigInteger),
    Column("content", Text, nullable=False),
    Column("withdrawn_in", BigInteger),
    Index("statements_by_subject", "kind", "subject"),
    Index("statements_by_end", "kind", "end_time"),
)

# Live commits that are durable, but wait for their event. Each is a row of `files` too.
tail = Table(
    "tail",
    metadata,
    Column("name", Text, primary_key=True),
    Column("facts", Text, nullable=False),
    Column("content", LargeBinary, nullable=False),
)

# A file is current from event `added_in` up to, but not including, event `removed_in`. One that
# has been joined into another has no row. `entry` is null for a file of format 1. `source` is
# the hash of its event's input.
files = Table(
    "files",
    metadata,
    Column("name", Text, primary_key=True),
    Column("folder", Text, nullable=False),
    Column("sha256", String(64), nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("row_count", BigInteger, nullable=False),
    Column("first_time", BigInteger),
    Column("last_time", BigInteger),
    Column("first_row", BigInteger),
    Column("last_row", BigInteger),
    Column("source", String(64)),
    Column("added_in", BigInteger, nullable=False),
    Column("removed_in", BigInteger),
    Column("first_group", Integer),
    Column("last_group", Integer),
    Column("periods", Text),
    Column("since", BigInteger),
    Column("joinable", Boolean),
    Column("pack", Text),
    Column("dropped_in", BigInteger),
    Column("entry", Text),
    Column("waiting", BigInteger),
    Index("files_by_time", "folder", "last_time"),
    Index("files_by_input", "source", "folder"),
    Index("files_by_addition", "added_in"),
    Index("files_by_removal", "removed_in"),
)

channels = Table(
    "channels",
    metadata,
    Column("instrument_id", Text, primary_key=True),
    Column("quantity", Text, primary_key=True),
    Column("last_time", BigInteger),
    *(Column(f"flag_{flag}", BigInteger, nullable=False) for flag in FLAGS),
)

# The current readings of a channel that one calibration corrected; "" stands for none.
spans = Table(
    "spans",
    metadata,
    Column("instrument_id", Text, primary_key=True),
    Column("quantity", Text, primary_key=True),
    Column("calibration_id", Text, primary_key=True),
    Column("first_time", BigInteger, nullable=False),
    Column("last_time", BigInteger, nullable=False),
    Column("readings", BigInteger, nullable=False),
)

inputs = Table(
    "inputs",
    metadata,
    Column("sha256", String(64), primary_key=True),
    Column("name", Text, nullable=False),
    Column("received", BigInteger, nullable=False),
    Column("event", BigInteger, nullable=False),
)

extra_columns = Table(
    "extra_columns",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("name", Text, primary_key=True),
)

#: These follow from the events, the files and the tail, and can be rebuilt from them.
DERIVED = (calibrations, supports, statements, files, channels, spans, inputs, extra_columns)


def rows_with(
    db: sa.Connection, query: sa.Select[Any], column: Column[Any], values: Iterable[Any]
) -> Iterator[Any]:
    """The rows whose `column` is among `values`, which may be more than a statement can take."""
    wanted = sorted(set(values))
    for start in range(0, len(wanted), 900):
        yield from db.execute(query.where(column.in_(wanted[start : start + 900]))).all()


def of_instrument(table: Table, instrument: str | None) -> sa.ColumnElement[bool]:
    """The condition that a row is this instrument's. None stands for any."""
    return sa.true() if instrument is None else table.c.instrument_id == instrument


def may_cover(instrument: str | None) -> sa.ColumnElement[bool]:
    """The condition that a calibration is this instrument's, or for a pattern."""
    return of_instrument(calibrations, instrument) | (calibrations.c.pattern == sa.true())


def to_micros(time: datetime) -> int:
    """A time with a zone as the tables hold it."""
    return (time - _EPOCH) // timedelta(microseconds=1)


def from_micros(micros: int) -> datetime:
    """A time from the tables, in UTC."""
    return _EPOCH + timedelta(microseconds=micros)
