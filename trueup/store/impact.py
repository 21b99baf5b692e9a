"""What rests on a standard or a calibration, through any depth. No Parquet file is opened."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from trueup.correction.calibration import unchecked
from trueup.correction.readings import microseconds
from trueup.correction.timeline import Channel
from trueup.errors import InputError
from trueup.store import doubt, standards
from trueup.store.journal import some
from trueup.store.ledger.tables import calibrations, from_micros, rows_with, spans, supports
from trueup.store.registry import find
from trueup.summary import INLINE, Summary

_c = calibrations.c


@dataclass(frozen=True)
class Extent:
    """How many stored readings, and the times of the first and the last, in ISO 8601."""

    readings: int
    first_reading: str | None
    last_reading: str | None

    @classmethod
    def of(cls, own: Sequence[Any]) -> "Extent":
        """From rows of the table `spans`."""
        first = min((each.first_time for each in own), default=None)
        last = max((each.last_time for each in own), default=None)
        return cls(sum(each.readings for each in own), _time(first), _time(last))


@dataclass(frozen=True)
class Reached:
    """A calibration, with the stored readings that it corrected."""

    id: str
    instrument_id: str
    quantity: str
    state: str
    in_doubt: bool
    #: 0 for the subject itself, 1 for what rests on it directly, and so on.
    depth: int
    #: Those of the subject and its dependants that it rests on directly.
    through: list[str]
    valid_from: str | None
    valid_to: str | None
    extent: Extent = field(metadata=INLINE)


@dataclass(frozen=True)
class ReachedChannel:
    """A channel, with the stored readings that those calibrations corrected."""

    instrument_id: str
    quantity: str
    extent: Extent = field(metadata=INLINE)


@dataclass(frozen=True)
class Impact(Summary):
    """All that rests on the `subject`, whose `kind` is "standard" or "calibration".

    It is "external" for one that the store lacks, but that an imported calibration rests on.
    """

    kind: str
    subject: str
    #: The calibration's id, or those of the standard's certificates.
    ids: list[str]
    calibrations: list[Reached]
    channels: list[ReachedChannel]
    extent: Extent = field(metadata=INLINE)


def impact(db: sa.Connection, subject: str) -> Impact:
    """See `Store.impact`."""
    kind, subject, ids = _find(db, subject)
    links = doubt.links_below(db, ids)
    depths, through = doubt.depths(doubt.dependants(links), ids), defaultdict(list)
    for id, support in sorted(links):
        through[id].append(support)
    names = "id", "instrument_id", "quantity", "state", "valid_from", "valid_to", "event", "pattern"
    rows = list(rows_with(db, sa.select(*(_c[name] for name in names)), _c.id, depths))
    rows.sort(key=lambda r: (depths[r.id], r.instrument_id, r.quantity, r.event, r.id))
    by_id = defaultdict(list)
    by_channel = {(r.instrument_id, r.quantity): list[Any]() for r in rows if not r.pattern}
    in_order = spans.select().order_by(spans.c.instrument_id)
    for span in rows_with(db, in_order, spans.c.calibration_id, depths):
        by_id[span.calibration_id].append(span)
        by_channel.setdefault((span.instrument_id, span.quantity), []).append(span)
    doubts = doubt.Doubts(db)
    reached = [
        Reached(
            row.id,
            row.instrument_id,
            row.quantity,
            "lapsed" if row.id in doubts.lapsed else row.state,
            row.id in doubts,
            *(depths[row.id], through[row.id], _time(row.valid_from), _time(row.valid_to)),
            Extent.of(by_id[row.id]),
        )
        for row in rows
    ]
    channels = [ReachedChannel(*channel, Extent.of(own)) for channel, own in by_channel.items()]
    every = [span for own in by_id.values() for span in own]
    return Impact(kind, subject, ids, reached, channels, Extent.of(every))


def fitted_on(db: sa.Connection, times: Mapping[Channel, tuple[int, int]]) -> list[str]:
    """The calibrations, unless revoked, whose reference was one of these channels in such a time.

    Each channel has its first and last time, in microseconds.
    """
    above = sa.select(_c.id, _c.pattern, _c.instrument_id, _c.quantity).where(
        sa.exists().where(supports.c.support_id == _c.id)
    )
    ids = [id for id, pattern, *channel in db.execute(above) if pattern or tuple(channel) in times]
    below = sa.select(_c.document).join(supports, supports.c.calibration_id == _c.id)
    below = below.where(_c.state != "revoked")
    found, documents = [], {text for (text,) in rows_with(db, below, supports.c.support_id, ids)}
    for own in map(unchecked, documents):
        channel = own.reference_channel
        if channel and own.period and (at := times.get((channel.instrument_id, channel.quantity))):
            first, last = at
            start, end = map(microseconds, own.period)
            end += (end - start) // max(own.n_points - 1, 1)  # the length of its last mean, or more
            if start <= last and first < end:
                found.append(own.id)
    return sorted(found)


def _find(db: sa.Connection, subject: str) -> tuple[str, str, list[str]]:
    """The subject's kind, its full name, and its ids. A standard's name comes before any id."""
    every = standards.certificates(db)
    if own := standards.matching(every, subject):
        return "standard", own[0].standard.name, [each.standard.id for each in own]
    prefix = subject.strip().lower()
    if prefix and db.scalar(sa.select(_c.id).where(_c.id.startswith(prefix, autoescape=True))):
        return "calibration", (id := find(db, subject).id), [id]
    if db.scalar(sa.select(supports.c.event).where(supports.c.support_id == prefix)):
        return "external", prefix, [prefix]
    known = some({each.standard.name for each in every}, subject)
    raise InputError(
        f"{subject!r} is neither a standard's name nor the start of a calibration's id. The "
        f"standards: {known}. `trueup log` shows the ids."
    )


def _time(micros: int | None) -> str | None:
    return None if micros is None else from_micros(micros).isoformat()
