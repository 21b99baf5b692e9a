"""The ledger's events, as people look them up and read them."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Self

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import sqlalchemy as sa

from trueup.correction.timeline import Channel
from trueup.errors import InputError, StoreError
from trueup.store.events import KINDS, Event, Input, Selection, Statement
from trueup.store.ledger import catalogue, chain
from trueup.store.ledger.tables import calibrations, channels, events, from_micros, to_micros
from trueup.store.shelf import afresh
from trueup.store.storage import Storage
from trueup.store.touches import Touches
from trueup.summary import INLINE, Json, as_json, optional
from trueup.times import parse_period

_SHOWN = 20
_FORMS = "a time such as 2026-03-01T12:00Z, an event's number, or 8 or more digits of its hash"


@dataclass(frozen=True)
class Stamp:
    """Who did what, when and why."""

    event: int
    time: str
    kind: str
    who: str
    why: str | None
    flow_run: str | None
    software: str
    hash: str

    @classmethod
    def of(cls, event: Event) -> Self:
        facts = event.facts
        told = facts.who, facts.why, facts.flow_run, facts.software
        return cls(event.seq, event.time.isoformat(), event.kind, *told, event.hash)


@dataclass(frozen=True)
class LogLine:
    """One event as `trueup log` tells it."""

    stamp: Stamp = field(metadata=INLINE)
    channels: list[dict[str, str]]
    input: Json | None
    #: The ids of the calibrations that it published, or whose state it changed.
    calibrations: list[str]
    #: The statements that it made or withdrew.
    statements: list[Json]
    counts: dict[str, int]
    added: list[str]
    removed: Sequence[str]
    #: Of a run of the quality tests, its `Quality`.
    quality: Json | None = optional()

    @classmethod
    def of(cls, event: Event, touched: Iterable[Channel] = ()) -> Self:
        return cls(
            Stamp.of(event),
            [{"instrument_id": i, "quantity": q} for i, q in sorted(touched)],
            input_of(event),
            _named_calibrations(event),
            list(map(_told, (*event.facts.stated, *event.facts.withdrawn))),
            event.body.get("counts", {}),
            [f"{each.folder}/{each.name}" for each in event.facts.added],
            [*event.facts.removed, *event.facts.joined, *event.facts.expired, *event.facts.lost],
            quality=event.body.get("quality"),
        )


class Journal:
    """Reads the ledger's events."""

    def __init__(self, storage: Storage) -> None:
        self._reading, self._shelf = storage.reading, storage.shelf

    def events(self, first: int = 1, last: int | None = None) -> Iterator[Event]:
        """The events numbered `first` to `last`, in order."""
        with self._reading() as db:
            yield from chain.read(db, first, last)

    def event(self, seq: int) -> Event:
        """The event with this number."""
        with self._reading() as db:
            return chain.one(db, seq)

    def event_at(self, moment: datetime | str | int, timezone: str | None = None) -> int:
        """See `Store.event_at`."""
        with self._reading() as db:
            return _event_at(db, moment, timezone)

    def campaign(self, seq: int) -> pd.DataFrame | None:
        """The campaign that an event stored, checked against its hash; None if it stored none."""
        for entry in self.event(seq).added_to("campaigns"):
            with self._shelf.as_it_lies("campaigns", entry.name) as file:
                content = file.read()
            if hashlib.sha256(content).hexdigest() != entry.sha256:
                raise StoreError(
                    f"campaigns/{entry.name} is not the file that the ledger recorded. "
                    "Run `trueup verify`."
                )
            frame: pd.DataFrame = pq.read_table(pa.BufferReader(content)).to_pandas()
            return frame
        return None

    @afresh
    def log(
        self,
        instrument: str | None,
        quantity: str | None,
        start: datetime | None,
        end: datetime | None,
        kinds: Sequence[str],
        limit: int | None,
    ) -> list[LogLine]:
        """The last `limit` matching events in [start, end), oldest first."""
        with self._reading() as db:
            check_channel(db, instrument, quantity)
            _check_kinds(db, kinds)
            if limit is not None and limit < 1:
                raise InputError(f"The limit is {limit}. Give a number of events, 1 or more.")
            if start and end and end <= start:
                raise InputError(
                    f"The end, {end}, is not after the start. The end is not included."
                )
            query = events.select().order_by(events.c.seq.desc())
            if start:
                query = query.where(events.c.time >= to_micros(start))
            if end:
                query = query.where(events.c.time < to_micros(end))
            if kinds:
                query = query.where(events.c.kind.in_(kinds))
            found: list[LogLine] = []
            touches = Touches(db, self._shelf)
            asked = catalogue.reach_of(db, Selection(instrument, quantity))
            fleets = _fleets(db, instrument)
            with db.execute(query.execution_options(yield_per=50)) as rows:
                for row in rows:
                    event = chain.parsed(row)
                    if (instrument is None and quantity is None) or any(
                        (instrument in (None, i) or (i, q) in fleets) and quantity in (None, q)
                        for i, q in touches.of(event, asked.groups)
                    ):
                        found.append(LogLine.of(event, touches.of(event)))
                        if len(found) == limit:
                            break
            return found[::-1]


def input_of(event: Event) -> Json | None:
    """An event's input: its name, hash, how it was read, and when it was first received."""
    return described(event.facts.input) if event.facts.input else None


def described(source: Input) -> Json:
    """An input as it is shown."""
    return dict(as_json(source), received=from_micros(source.received or 0).isoformat())


def some(names: Iterable[str], like: str) -> str:
    """The names in a sentence; of a long list, those most like `like`."""
    names = sorted(names)
    if len(names) <= _SHOWN:
        return ", ".join(names) or "none"
    closest = get_close_matches(like, names, _SHOWN, 0)
    return f"{', '.join(closest)} and {len(names) - _SHOWN:,} more"


def _told(statement: Statement) -> Json:
    ends = {"start": statement.start, "end": statement.end}
    times = {name: from_micros(end).isoformat() for name, end in ends.items() if end is not None}
    return vars(statement) | times


def _named_calibrations(event: Event) -> list[str]:
    facts = event.facts
    return [each.id for own in (facts.published, facts.revoked, facts.approved) for each in own]


def check_channel(db: sa.Connection, instrument: str | None, quantity: str | None) -> None:
    """Refuse a name that the store has never heard of, with a list of those that it has."""
    if instrument is not None and not _names(db, "instrument_id", instrument):
        known = _names(db, "instrument_id", None)
        raise InputError(
            f"The store has no instrument {instrument!r}. It has: {some(known, instrument)}."
        )
    if quantity is not None and quantity not in (known := _names(db, "quantity", instrument)):
        owner = "The store" if instrument is None else instrument
        raise InputError(f"{owner} has no quantity {quantity!r}. It has: {some(known, quantity)}.")


def _check_kinds(db: sa.Connection, kinds: Sequence[str]) -> None:
    """Refuse a kind that no event could be. A later release's kinds are known from its events."""
    for kind in kinds:
        if kind in KINDS:
            continue
        if kind not in (known := {*KINDS, *db.scalars(sa.select(events.c.kind).distinct())}):
            raise InputError(f"No event is of the kind {kind!r}. The kinds: {some(known, kind)}.")


def _fleets(db: sa.Connection, instrument: str | None) -> set[tuple[str, str]]:
    """The patterns that an instrument matches, each with its quantity."""
    c = calibrations.c
    found = db.execute(sa.select(c.instrument_id, c.quantity).where(c.pattern == sa.true()))
    return {(i, q) for i, q in found if instrument is not None and fnmatchcase(instrument, i)}


def _names(db: sa.Connection, column: str, instrument: str | None) -> set[str]:
    found: set[str] = set()
    for table in (channels, calibrations):
        query = sa.select(table.c[column]).distinct()
        if instrument is not None:
            query = query.where(table.c.instrument_id == instrument)
        if table is calibrations and column == "instrument_id":
            query = query.where(table.c.pattern.is_(None))
        found.update(db.scalars(query))
    return found


def _event_at(db: sa.Connection, moment: datetime | str | int, timezone: str | None) -> int:
    if isinstance(moment, datetime):
        return _by_time(db, moment.isoformat(timespec="microseconds"), timezone)
    text, last = str(moment).strip(), chain.head(db)[0]
    hexadecimal = isinstance(moment, str) and re.fullmatch("[0-9a-fA-F]{8,64}", text)
    if hexadecimal and (seq := _by_hash(db, text.lower())):
        return seq
    if re.fullmatch("[0-9]{1,18}", text) and int(text) <= last:
        return int(text)
    if not isinstance(moment, str) or re.fullmatch("-?[0-9]{1,7}", text):
        raise InputError(
            f"As of event {text}: the ledger has {last:,} events. `trueup log` lists them. "
            "Write a time as 2026-03-01 or 2026-03-01T12:00Z."
        )
    if hexadecimal and not re.fullmatch("(19|20)[0-9]{6}", text):  # else a date without hyphens
        raise InputError(
            f"As of {text}: no event has this hash. It may be another store's, or later than "
            "this copy. `trueup log --json` gives each event's hash."
        )
    if not re.match("[0-9]{4}", text):
        raise InputError(f"As of {text!r}: give {_FORMS}.")
    return _by_time(db, text, timezone)


def _by_hash(db: sa.Connection, prefix: str) -> int | None:
    query = sa.select(events.c.seq).where(events.c.hash.startswith(prefix)).limit(2)
    found = list(db.scalars(query))
    if len(found) > 1:
        raise InputError(f"As of {prefix}: several events' hashes start so. Give more digits.")
    return found[0] if found else None


def _by_time(db: sa.Connection, text: str, timezone: str | None) -> int:
    start, end = parse_period(text, "--as-of", timezone)
    if start > datetime.now(UTC):
        raise InputError(f"As of {start.isoformat()}: that is in the future.")
    # Events are shown to the second, and a time copied from there must include its event.
    if end - start <= timedelta(seconds=1):
        start = end - timedelta(microseconds=1)
    return chain.last_at(db, start)
