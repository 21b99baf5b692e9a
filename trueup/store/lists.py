"""The times of lists: feeds that have no time column."""

import hashlib
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.store.base import Base
from trueup.store.ledger import chain
from trueup.store.ledger.tables import events, from_micros, inputs, receipts, to_micros
from trueup.store.records import Input, storable

#: In an input's details: the time that its readings were given, and the hash of a sheet's cells.
DATED, CELLS = "dated", "cells_sha256"
#: How many lists of one name are looked at: a laboratory may reuse a name every day.
_MOST = 20


def date_of(source: Input) -> datetime:
    """The time of the readings of a list that `Lists.dated` has seen."""
    return datetime.fromisoformat(source.details[DATED])


def same_list(a: Input, b: Input) -> bool:
    """Whether two inputs are one list. A sheet stays itself when its workbook is saved again."""
    return _key(a) == _key(b)


def _key(source: Input) -> str:
    content = source.details.get(CELLS, source.sha256)
    return hashlib.sha256(f"list {source.details.get('sheet', '')} {content}".encode()).hexdigest()


class Lists(Base):
    """The times of lists. A list keeps its time, so that sending it again changes nothing."""

    def dated(self, source: Input, time: datetime | None = None) -> Input:
        """`source` with its time: `time` from now on, else the one it has, else that of receipt."""
        own = receipts.c.sha256 == _key(source)
        with self._ledger.writing() as db:
            micros = db.scalar(sa.select(receipts.c.received).where(own))
            if time is not None or (micros is None and "sheet" in source.details):
                micros = to_micros(time or datetime.now(UTC))
                db.execute(receipts.delete().where(own))
                db.execute(receipts.insert(), {"sha256": _key(source), "received": micros})
        time = self.received_at(source.sha256) if micros is None else from_micros(micros)
        return replace(source, details={**source.details, DATED: time.isoformat()})

    def namesakes(self, source: Input) -> list[Input]:
        """The lists with current readings that are this one, or have its name and sheet."""
        named = (inputs.c.name == storable(source.name)) | (inputs.c.sha256 == source.sha256)
        found: dict[tuple[str, str], Input] = {}
        with self._ledger.reading() as db:
            first = db.scalar(sa.select(sa.func.min(inputs.c.event)).where(named))
            name = chain.canonical({"name": storable(source.name)})[1:-1]
            body = events.c.body
            query = events.select().where(
                events.c.seq >= (first or 0),
                body.contains(f'"{DATED}":'),
                body.contains(name, autoescape=True) | body.contains(source.sha256),
            )
            for row in db.execute(query.order_by(events.c.seq)).all() if first else ():
                told = chain.parsed(row).body.get("input") or {}
                other = Input(told.get("name", ""), told.get("sha256", ""), told.get("details", {}))
                alike = other.name == storable(source.name) or other.sha256 == source.sha256
                sheets = {each.details.get("sheet") for each in (other, source)}
                if alike and len(sheets) == 1 and DATED in other.details:
                    found[other.sha256, other.details[DATED]] = other
        return [each for each in list(found.values())[-_MOST:] if self._has_readings(each)]

    def _has_readings(self, source: Input) -> bool:
        start = date_of(source)
        batches = self.batches(start=start, end=start + timedelta(microseconds=1))
        return any(source.id in pc.unique(rows["input_id"]).to_pylist() for rows in batches)
