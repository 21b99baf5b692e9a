"""The store's calibrations: finding them, their states, and which are in force."""

import json
from base64 import b64decode, b64encode
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np
import sqlalchemy as sa

from trueup.correction.calibration import Calibration, unchecked
from trueup.correction.timeline import Channel, Timeline
from trueup.correction.traceability import Link, chain_of
from trueup.errors import InputError
from trueup.store.decision import Published
from trueup.store.doubt import Doubts
from trueup.store.ledger import chain
from trueup.store.ledger.tables import (
    calibrations,
    channels,
    from_micros,
    may_cover,
    of_instrument,
    rows_with,
    spans,
)
from trueup.store.marks import detection_limit
from trueup.store.storage import Storage

_c = calibrations.c
#: `gates` is null for an interpolation, and at least an empty list for any other calibration.
_IS_FITTED = _c.gates.is_not(None)
_BY_PUBLICATION = sa.func.coalesce(_c.published_in, _c.event), _c.position


class Listing(NamedTuple):
    """A calibration's row in the ledger, without its document."""

    id: str
    instrument_id: str
    quantity: str
    state: str
    valid_from: datetime | None
    valid_to: datetime | None
    #: The events that added it, put it in force and revoked it.
    event: int
    published_in: int | None
    revoked_in: int | None
    pattern: bool | None


class Registry:
    """Reads the ledger's calibrations. Parsing one takes a millisecond, so each is kept."""

    def __init__(self, storage: Storage) -> None:
        self._reading = storage.reading
        self._parsed: dict[str, Calibration] = {}
        self._limits: dict[str, float] = {}
        self._quick: tuple[object, Timeline] = None, Timeline(())

    def calibration(self, id: str) -> Calibration:
        """The calibration, in any state, with this id or the only id that starts so."""
        if id in self._parsed:
            return self._parsed[id]
        with self._reading() as db:
            return self._parse(find(db, id))

    def chain(self, calibration: Calibration) -> list[Link]:
        """All that a calibration rests on, as far as this store has it."""
        with self._reading() as db:
            return traced(db, calibration)

    def standing(self, id: str) -> Published:
        """A calibration with its state, its gates' results and its "as found"."""
        with self._reading() as db:
            return with_doubts(db, self._recall(db, [find(db, id)]))[0]

    def held(self) -> list[Published]:
        """The calibrations that failed a gate and await a decision, oldest first."""
        query = calibrations.select().where(_c.state == "held").order_by(*_BY_PUBLICATION)
        with self._reading() as db:
            return with_doubts(db, self._recall(db, db.execute(query).all()))

    def pasts(
        self, db: sa.Connection, instruments: Iterable[str]
    ) -> dict[Channel, list[Published]]:
        """What `decide` needs to know of each channel of these instruments."""
        query = calibrations.select().where(_IS_FITTED).order_by(*_BY_PUBLICATION)
        found = defaultdict(list)
        for each in self._recall(db, rows_with(db, query, _c.instrument_id, instruments)):
            found[each.calibration.instrument_id, each.calibration.quantity].append(each)
        return found

    def in_force(self, as_of: int | None = None) -> list[Calibration]:
        """Those in force, now or after event `as_of`, in order of publication."""
        condition = _c.state == "published"
        if as_of is not None:
            standing = sa.or_(_c.revoked_in.is_(None), _c.revoked_in > as_of)
            condition = (_c.published_in <= as_of) & standing
        query = sa.select(_c.id, _c.document).where(condition).order_by(*_BY_PUBLICATION)
        with self._reading() as db:
            rows = db.execute(query).all()
        return [self._parse(row) for row in rows]

    def timeline(self, as_of: int | None = None) -> Timeline:
        """Which calibration applies to each channel, when: as known now, or after event `as_of`."""
        return Timeline(self.in_force(as_of))

    def quick_timeline(self) -> Timeline:
        """`timeline`, for correcting: a plain line is parsed only if a row needs more of it."""
        if (version := self._version()) != self._quick[0]:
            with self._reading() as db:
                self._quick = version, self._lazy_timeline(db, _c.line.is_(None))
        return self._quick[1]

    def outline(self, db: sa.Connection, instrument: str | None = None) -> Timeline:
        """`timeline`, for seeing which calibration holds when: few documents are parsed."""
        return self._lazy_timeline(db, ~_IS_FITTED, instrument)

    def parsed(self, ids: Iterable[str], check: bool = True) -> dict[str, Calibration]:
        """Many calibrations at once, by id. Without `check`, see `unchecked`."""
        with self._reading() as db:
            rows = rows_with(db, sa.select(_c.id, _c.document), _c.id, ids)
            return {row.id: self._parse(row, check) for row in rows}

    def detection_limits(self, ids: Sequence[str]) -> list[float]:
        """For each calibration, the value below which its results are marked; NaN for none."""
        if unknown := [id for id in ids if id not in self._limits]:
            with self._reading() as db:
                rows = rows_with(db, sa.select(_c.id, _c.document), _c.id, unknown)
                for row in rows:
                    # `verify` reports a damaged document, which must not hold back the readings.
                    with suppress(ValueError, LookupError, TypeError, AttributeError):
                        self._limits[row.id] = detection_limit(json.loads(row.document))
        return [self._limits.get(id, np.nan) for id in ids]

    def most_used(self, limit: int) -> list[str]:
        """The ids of the published calibrations that corrected the most stored readings."""
        used = sa.select(spans.c.calibration_id).join(calibrations, _c.id == spans.c.calibration_id)
        used = used.where(_c.state == "published").group_by(spans.c.calibration_id)
        used = used.order_by(sa.func.sum(spans.c.readings).desc(), spans.c.calibration_id)
        with self._reading() as db:
            return list(db.scalars(used.limit(limit)))

    def joints(self) -> Timeline:
        """See `joint_calibrations`."""
        with self._reading() as db:
            return joint_calibrations(db)

    def listings(self, instrument: str | None = None, *, fitted: bool = False) -> list[Listing]:
        """The calibrations in any state, oldest first. `fitted` leaves out interpolations.

        Among an instrument's are those whose pattern matches a channel of it that has readings.
        """
        query = sa.select(*(_c[name] for name in Listing._fields)).order_by(_c.event, _c.position)
        query = query.where(may_cover(instrument), _IS_FITTED if fitted else sa.true())
        own = sa.select(channels.c.instrument_id, channels.c.quantity)
        with self._reading() as db:
            rows = list(map(_listing, db.execute(query)))
            if instrument is None:
                return rows
            read = db.execute(own.where(of_instrument(channels, instrument))).all()
        return [
            row
            for row in rows
            if row.instrument_id == instrument
            or any(self.calibration(row.id).covers(*channel) for channel in read)
        ]

    def held_for(
        self, db: sa.Connection, known: Iterable[Channel], instrument: str | None = None
    ) -> dict[Channel, list[str]]:
        """By channel, the ids of its held calibrations. A pattern's are for `known` ones."""
        query = calibrations.select().where(_c.state == "held", may_cover(instrument))
        found, known = defaultdict(list), list(known)
        for row in db.execute(query.order_by(_c.event, _c.position)).all():
            meant = [(row.instrument_id, row.quantity)]
            if row.pattern:
                meant = [channel for channel in known if self._parse(row).covers(*channel)]
            for channel in meant:
                found[channel].append(row.id)
        return dict(found)

    def listing(self, id: str) -> Listing:
        """The listing of the calibration with this id, or the only id that starts so."""
        with self._reading() as db:
            return _listing(find(db, id))

    def revoked_ids(self, as_of: int) -> set[str]:
        """Those revoked by event `as_of`, with the interpolations that rest on one of them."""
        revoked = _c.revoked_in <= as_of
        touched = _c.instrument_id.in_(sa.select(_c.instrument_id).where(revoked))
        with self._reading() as db:
            ids = set(db.scalars(sa.select(_c.id).where(revoked)))
            joins = db.execute(sa.select(_c.id, _c.document).where(~_IS_FITTED, touched)).all()
        return ids | {r.id for r in joins if any(p.id in ids for p in self._parse(r).parents)}

    def _version(self) -> tuple[int | None, ...]:
        """A value that changes whenever the calibrations in force do, and is quick to get."""
        events = _c.published_in, _c.revoked_in
        latest = (sa.select(sa.func.max(each)).scalar_subquery() for each in events)
        with self._reading() as db:
            return tuple(db.execute(sa.select(*latest)).one())

    def _parse(self, row: Any, check: bool = True) -> Calibration:
        if row.id not in self._parsed:
            if not check:  # not kept, so that nothing is ever corrected with it
                return unchecked(row.document)
            self._parsed[row.id] = Calibration.from_json(row.document)
        return self._parsed[row.id]

    def _recall(self, db: sa.Connection, rows: Iterable[Any]) -> list[Published]:
        facts = cache(lambda seq: chain.one(db, seq).facts)
        return [
            Published(
                self._parse(row),
                False,
                row.state,
                json.loads(row.gates or "[]"),
                json.loads(row.as_found or "{}"),
                # What a calibration replaces is revoked at once, unless a gate held it.
                None
                if row.published_in == row.event
                else (facts(row.event).replaces or {}).get(row.id),
                row.published_in is not None,
            )
            for row in rows
        ]

    def _lazy_timeline(
        self, db: sa.Connection, eager: sa.ColumnElement[bool], instrument: str | None = None
    ) -> Timeline:
        in_force = (_c.state == "published") & may_cover(instrument)
        eager |= _c.pattern.is_not(None)
        documents = db.execute(sa.select(_c.id, _c.document).where(in_force, eager))
        parsed = {row.id: self._parse(row) for row in documents}
        query = sa.select(*(_c[name] for name in _Unparsed.COLUMNS)).where(in_force)
        return Timeline(
            parsed.get(row[0]) or cast(Calibration, _Unparsed(row, self.calibration))
            for row in db.execute(query.order_by(_c.published_in, _c.position)).all()
        )


def find(db: sa.Connection, id: str) -> sa.Row[Any]:
    """The row of the one calibration whose id starts with `id`."""
    prefix = id.strip().lower()
    query = calibrations.select().where(_c.id.startswith(prefix, autoescape=True))
    rows = db.execute(query.limit(5)).all() if prefix else []
    if not rows:
        raise InputError(f"No calibration's id starts with {id!r}. `trueup log` shows the ids.")
    if len(rows) > 1:
        some = ", ".join(f"{row.id} ({row.instrument_id}/{row.quantity})" for row in rows)
        raise InputError(f"Several calibrations' ids start with {id!r}: {some}. Give more of it.")
    return rows[0]


def with_doubts(db: sa.Connection, results: list[Published]) -> list[Published]:
    """These results, each with its `doubt`."""
    resting = [each.calibration for each in results if each.calibration.rests_on]
    if not resting or not (doubts := Doubts(db, resting)):
        return results
    return [replace(each, doubt=doubts.of(each.calibration)) for each in results]


def traced(db: sa.Connection, calibration: Calibration) -> list[Link]:
    """See `Registry.chain`."""

    def lookup(id: str) -> tuple[Calibration, str] | None:
        row = db.execute(calibrations.select().where(_c.id == id)).first()
        return (Calibration.from_json(row.document), row.state) if row else None

    return chain_of(calibration, lookup)


def joint_calibrations(db: sa.Connection) -> Timeline:
    """Every multivariate calibration, whatever its state, for naming a row's quantities.

    Were a revoked one left out, a row sent again would be stored whole beside its quantities.
    """
    query = sa.select(_c.document).where(_c.line.is_(None))
    documents = db.scalars(query.order_by(_c.event, _c.position))
    return Timeline(e for e in map(Calibration.from_json, documents) if e.transform.inputs)


def packed_line(calibration: Calibration) -> str | None:
    """`Calibration.line` as the ledger keeps it: little-endian doubles in base 64."""
    line = calibration.line
    return None if line is None else b64encode(np.array(line, "<f8").tobytes()).decode()


def _listing(row: Any) -> Listing:
    own = Listing(*(getattr(row, name) for name in Listing._fields))
    return own._replace(valid_from=_time(row.valid_from), valid_to=_time(row.valid_to))


def _time(micros: int | None) -> datetime | None:
    return None if micros is None else from_micros(micros)


class _Unparsed:
    """Stands for a calibration, from its row. For anything more it turns to the document."""

    COLUMNS = (
        *("id", "instrument_id", "quantity", "unit", "reference_unit"),
        *("valid_from", "valid_to", "line"),
    )
    parents, pattern = (), None

    def __init__(self, row: Any, load: Callable[[str], Calibration]) -> None:
        self.id, self.instrument_id, self.quantity, self.unit, self.reference_unit = row[:5]
        self.start, self._end, self._line = row[5:]
        self._load = load

    @property
    def line(self) -> Any:
        return self._line and np.frombuffer(b64decode(self._line), "<f8")

    @property
    def valid_to(self) -> datetime | None:
        return _time(self._end)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._load(self.id), name)

    def __eq__(self, other: object) -> bool:
        return getattr(other, "id", None) == self.id

    def __hash__(self) -> int:
        return hash(self.id)
