"""Narrow reads for looking at a large store: few columns, few rows, and no documents."""

from datetime import datetime
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.store.base import Base
from trueup.store.files import parquet
from trueup.store.ledger import catalogue, chain, journal, tables

_SAMPLE_FILES, _SAMPLE_ROWS = 20, 10_000


class Overview:
    """A store, seen a page at a time. Times in the ledger's rows are microseconds."""

    def __init__(self, store: Base) -> None:
        self._ledger, self._disk = store._ledger, store._disk

    def _rows(self, query: sa.Select[Any]) -> list[Any]:
        with self._ledger.reading() as db:
            return list(db.execute(query).all())

    def channels(self, instrument: str | None = None) -> list[Any]:
        """The channels with readings, each with its `last_time` and its counts by flag."""
        c = tables.channels.c
        query = tables.channels.select().where(c.last_time.is_not(None))
        return self._rows(query.where(c.instrument_id == instrument) if instrument else query)

    def calibrations(self, instrument: str | None = None) -> list[Any]:
        """The channel, state and validity of every calibration, oldest first."""
        c = tables.calibrations.c
        query = sa.select(c.id, c.instrument_id, c.quantity, c.state, c.valid_from, c.valid_to)
        query = query.order_by(c.event, c.position)
        return self._rows(query.where(c.instrument_id == instrument) if instrument else query)

    def columns(
        self,
        channel: tuple[str, str],
        start: datetime | None,
        end: datetime | None,
        names: list[str],
    ) -> pa.Table:
        """Some columns, `timestamp` among them, of a channel's readings in [start, end)."""
        wanted = (pc.field("instrument_id") == channel[0]) & (pc.field("quantity") == channel[1])
        time, first, last = pc.field("timestamp").cast(pa.int64()), None, None
        if start:
            wanted &= time >= (first := tables.to_micros(start))
        if end:
            wanted &= time <= (last := tables.to_micros(end) - 1)
        with self._ledger.reading() as db:
            files = catalogue.corrected_files(db, first, last)
        parts = [CORRECTED_ARROW.empty_table().select(names)]
        for file in files:
            table = parquet.read_readings(self._disk, file, ["instrument_id", "quantity", *names])
            parts.append(table.filter(wanted).select(names).cast(parts[0].schema))
        return pa.concat_tables(parts).unify_dictionaries().combine_chunks().sort_by("timestamp")

    def events(self, first: int, last: int) -> list[dict[str, Any]]:
        """The events with these numbers and those between, newest first."""
        with self._ledger.reading() as db:
            return [
                journal.stamp(event)
                | {"input": journal.source(event), "counts": event.body.get("counts", {})}
                | {"calibrations": journal.named_calibrations(event)}
                for event in chain.read(db, first, last)
            ][::-1]

    def quarantined_since(self, since: datetime) -> list[Any]:
        """Each input's `name`, its `rows` set aside since then and the `last` time; most first."""
        rows = sa.func.sum(tables.files.c.row_count).label("rows")
        name, last = tables.inputs.c.name, sa.func.max(tables.events.c.time).label("last")
        query = _quarantine_since(since, name, rows, last).group_by(name)
        return self._rows(query.order_by(rows.desc(), name))

    def latest_causes(self, name: str, since: datetime) -> tuple[list[str], str]:
        """A sample of the causes in an input's latest quarantine files, and the newest's place."""
        c = tables.files.c
        query = _quarantine_since(since, c.name).where(tables.inputs.c.name == name)
        files = self._rows(query.order_by(c.added_in.desc(), c.name).limit(_SAMPLE_FILES))
        causes: list[str] = []
        for (each,) in files:
            if len(causes) < _SAMPLE_ROWS:
                with parquet.opened(self._disk, "quarantine", each) as file:
                    first = next(file.iter_batches(_SAMPLE_ROWS, columns=["cause"]))
                causes += first["cause"].to_pylist()
        return causes, self._disk.where("quarantine", files[0].name)

    def quarantined(self, skip: int, limit: int) -> tuple[list[dict[str, Any]], int]:
        """Some rows set aside, from the newest file back, and the number of them all."""
        c = tables.files.c
        query = sa.select(c.name, c.row_count).where(c.folder == "quarantine")
        files = self._rows(query.order_by(c.added_in.desc(), c.name))
        rows: list[dict[str, Any]] = []
        for name, count in files:
            if skip < count and len(rows) < limit:
                with parquet.opened(self._disk, "quarantine", name) as file:
                    rows += file.read().slice(skip, limit - len(rows)).to_pylist()
            skip = max(skip - count, 0)
        return rows, sum(count for _, count in files)


def _quarantine_since(since: datetime, *columns: Any) -> sa.Select[Any]:
    files, events, inputs = tables.files, tables.events, tables.inputs
    joined = files.join(events, events.c.seq == files.c.added_in)
    joined = joined.join(inputs, inputs.c.sha256 == files.c.input)
    recent = files.c.folder == "quarantine", events.c.time >= tables.to_micros(since)
    return sa.select(*columns).select_from(joined).where(*recent)
