"""Publishing calibrations, with the campaign that they came from, as one event."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import chain
from typing import Any

import pandas as pd
import pyarrow as pa
import sqlalchemy as sa

from trueup.correction.calibration import Calibration
from trueup.correction.canonical import dumps
from trueup.correction.drift import AsFound, as_found, with_drift
from trueup.correction.timeline import Channel, Timeline
from trueup.errors import InputError
from trueup.store.changes import quarantine
from trueup.store.changes.change import Change
from trueup.store.ledger import tables
from trueup.store.ledger.listing import packed_line
from trueup.store.records import Input, Provenance, Published

#: Given a calibration and how far its predecessor was off, each gate's result, with "passed".
Judge = Callable[[Calibration, AsFound], list[dict[str, Any]]]
Parse = Callable[[sa.Row[Any]], Calibration]
#: So many calibrations of each kind in an event are read back before it is written.
_READ_BACK = 50


def admit(
    change: Change,
    calibrations: Iterable[Calibration],
    parse: Parse,
    judge: Judge | None,
    replaces: Iterable[Calibration] = (),
) -> list[Published]:
    """Settle each calibration's start, drift and state against what its channel already has.

    One that `replaces` another takes its start, and is judged as if the other had never been.
    """
    replaced = {_channel(each): each for each in replaces}
    members = [member for each in calibrations for member in each.members]
    stored = _stored(change.db, members)
    fresh: dict[Channel, list[Published]] = defaultdict(list)
    outcome = []
    for calibration in members:
        channel = _channel(calibration)
        rows, before = stored[channel], fresh[channel]
        same = rows
        if old := replaced.get(channel):
            calibration = in_place_of(old, calibration)
            same = [row for row in rows if row.valid_from == old.start]
            rows = [row for row in rows if row.id != old.id]
        # Latest first, and parsed only as far as needed: what is sent again is mostly the latest.
        past = chain(reversed(before), (recall(row, parse) for row in reversed(same)))
        if again := next((p for p in past if _repeats(calibration, p.calibration)), None):
            outcome.append(replace(again, new=False))
            continue
        earlier = [parse(row) for row in rows if row.state == "published" and not _joins(row)]
        earlier += [p.calibration for p in before if p.state == "published"]
        later = not old and (earlier or any(row.published_in for row in rows))
        if calibration.valid_from is None and later:
            calibration = _from_now(calibration, pd.Timestamp(change.time))
        # What replaces a calibration that held always has nothing before it.
        before.append(assess(calibration, [] if old and old.start is None else earlier, judge))
        outcome.append(before[-1])
    return outcome


def in_place_of(old: Calibration, new: Calibration) -> Calibration:
    """`new` from the start of `old`, and to its end unless it has one of its own."""
    return new.with_validity(old.valid_from, new.valid_to or old.valid_to)


def assess(calibration: Calibration, earlier: list[Calibration], judge: Judge | None) -> Published:
    """What publishing would make of `calibration`, given its channel's calibrations in force."""
    calibration = with_drift(calibration, earlier)
    found, previous = AsFound(), None
    if earlier:
        start = calibration.valid_from or pd.Timestamp.now("UTC")
        fitted = Timeline(c for c in earlier if not c.parents)
        if previous := fitted.in_force(*_channel(calibration), start):
            found = as_found(previous, calibration) or {"previous": previous.id}
    gates = judge(calibration, found) if judge else []
    state = "published" if all(gate["passed"] for gate in gates) else "held"
    return Published(calibration, True, state, gates, found, previous)


def recall(row: sa.Row[Any], parse: Parse) -> Published:
    """A row of the calibrations table."""
    gates, found = json.loads(row.gates or "[]"), json.loads(row.as_found or "{}")
    return Published(parse(row), False, row.state, gates, found)


def record_campaign(
    change: Change,
    admitted: list[Published],
    campaign: pd.DataFrame,
    rejected: pa.Table,
    source: Input,
    provenance: Provenance,
) -> None:
    """Record the calibrations that are new, with their campaign and its rejected rows."""
    if any(each.new for each in admitted):
        change.add_file("campaigns", pa.Table.from_pandas(campaign, preserve_index=False))
    quarantine.set_aside(change, rejected, source)
    if change.added:
        counts = {"rows": len(campaign) + rejected.num_rows, "quarantined": rejected.num_rows}
        change.record("publish", provenance, source, counts=counts, published=entries(admitted))


def interpolate(
    change: Change, calibrations: list[Calibration], provenance: Provenance
) -> list[Published]:
    """Record the interpolations that are new."""
    known = {r.id: r.state for rows in _stored(change.db, calibrations).values() for r in rows}
    outcome = []
    for each in calibrations:
        outcome.append(Published(each, each.id not in known, known.get(each.id, "published")))
        known.setdefault(each.id, "published")
    if any(each.new for each in outcome):
        change.record("interpolate", provenance, published=entries(outcome))
    return outcome


def entries(admitted: list[Published]) -> list[dict[str, Any]]:
    """The new calibrations as an event lists them, held ones included."""
    listed = []
    kinds: Counter[object] = Counter()
    for each in admitted:
        if each.new:
            c, entry = each.calibration, _entry(each)
            kind = (c.method, c.model, c.direction, c.drift is None)
            kinds[kind] += 1
            if kinds[kind] <= _READ_BACK:
                _read_back(c, entry["document"])
            listed.append(entry)
    return listed


def _channel(calibration: Calibration) -> Channel:
    return calibration.instrument_id, calibration.quantity


def _joins(row: sa.Row[Any]) -> bool:
    """Whether the row is an interpolation, which alone has no gate results, not even none."""
    return row.gates is None


def _repeats(new: Calibration, old: Calibration) -> bool:
    """Whether `new` is the same fit as `old`, and asks for no other validity."""
    return new.repeats(old) and (
        new.valid_from is None or (new.valid_from, new.valid_to) == (old.valid_from, old.valid_to)
    )


def _stored(db: sa.Connection, wanted: list[Calibration]) -> dict[Channel, list[sa.Row[Any]]]:
    """The rows of these calibrations' instruments, by channel, in order of publication."""
    c = tables.calibrations.c
    query = tables.calibrations.select().order_by(
        sa.func.coalesce(c.published_in, c.event), c.position
    )
    found = defaultdict(list)
    for row in tables.rows_with(db, query, c.instrument_id, (e.instrument_id for e in wanted)):
        found[row.instrument_id, row.quantity].append(row)
    return found


def _from_now(calibration: Calibration, now: pd.Timestamp) -> Calibration:
    if calibration.valid_to is not None and calibration.valid_to <= now:
        raise InputError(
            f"The new calibration of {calibration.instrument_id}/{calibration.quantity} has no "
            f"timestamps, so it would hold from now, but it expired at {calibration.valid_to}. "
            "Say when it starts with --valid-from."
        )
    return calibration.with_validity(now, calibration.valid_to)


def _read_back(calibration: Calibration, document: str) -> None:
    try:
        Calibration.from_json(document)
    except InputError as error:
        # Events are for ever: one that cannot be read back would stop every later correction.
        raise RuntimeError(f"Bug in trueup: {calibration!r} does not survive saving.") from error


def _entry(published: Published) -> dict[str, Any]:
    calibration = published.calibration
    start, end = calibration.valid_from, calibration.valid_to
    return {
        "id": calibration.id,
        "instrument_id": calibration.instrument_id,
        "quantity": calibration.quantity,
        "fingerprint": calibration.fingerprint,
        "valid_from": None if start is None else tables.to_micros(start),
        "valid_to": None if end is None else tables.to_micros(end),
        "unit": calibration.unit,
        "line": packed_line(calibration),
        "document": calibration.to_json(),
        "state": published.state,
        "gates": None if calibration.parents else dumps(published.gates),
        "as_found": dumps(published.as_found) if published.as_found else None,
    }
