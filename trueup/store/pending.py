"""Which stored readings are out of date. The ledger alone tells which files hold some."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from trueup.correction.calibration import DEFAULTS
from trueup.correction.feed import codes, in_force
from trueup.correction.rules import MENDS, RULES, is_affected
from trueup.correction.timeline import Channel, Timeline
from trueup.store.events import FileEntry
from trueup.store.files.layout import Reach, group_of
from trueup.store.ledger import catalogue, tables
from trueup.store.ledger.tallies import WHOLE, complete
from trueup.store.registry import joint_calibrations


@dataclass
class Pending:
    """The files that hold readings to correct again, and by channel at most how many.

    A channel is listed exactly when it has such a reading. Its count is an upper bound, since
    the ledger knows a file's readings only by channel, calibration, and first and last time.
    """

    files: list[str] = field(default_factory=list)
    at_most: Counter[Channel] = field(default_factory=Counter)


def pending(db: sa.Connection, timeline: Timeline, instrument: str | None = None) -> Pending:
    """Compare what the current files were corrected with against `timeline`."""
    # An empty answer is never taken on trust from a table that lacks readings.
    if not complete(db):
        return compare(db, catalogue.entries_within(db), timeline, instrument)
    if not (periods := _outdated_periods(db, timeline, instrument)):
        return Pending()
    firsts, lasts, groups = zip(*periods, strict=True)
    reach = Reach.between(min(firsts), max(lasts), {*groups})
    return compare(db, catalogue.entries_within(db, reach), timeline, instrument)


def are_outdated(rows: pa.Table, timeline: Timeline) -> np.ndarray:
    """Which stored rows name another calibration than the one that `timeline` gives them."""
    used, ids = codes(rows["calibration_id"])
    place = {id: position for position, id in enumerate(timeline.ids)}
    own = np.array([*(place.get(id, -2) for id in ids), -1])[used]
    return np.asarray(own != in_force(rows, timeline))


def under_old_rules(db: sa.Connection, timeline: Timeline, instrument: str | None) -> list[str]:
    """The current files that may hold rows which a mend of the rules has put out of date."""
    c, flags = tables.channels.c, {flag for mend in MENDS for flag in mend.flags}
    flagged = sa.select(c.instrument_id).where(sa.or_(*(c[f"flag_{f}"] > 0 for f in flags)))
    curves = {each.id: each for each in timeline.calibrations if not each.line}
    if not curves and db.execute(flagged.limit(1)).first() is None:
        return []
    old = [entry for entry in catalogue.entries_within(db) if entry.rules < RULES]
    used = {id for entry in old for id in entry.calibrations if id in curves}
    affected = {id for id in used if is_affected(curves[id])}
    return [
        entry.name
        for entry in old
        if any(
            instrument in (None, owner) and (flag in flags or affected & {*entry.calibrations})
            for owner, _, flag, *_ in entry.channels
        )
    ]


def _outdated_periods(
    db: sa.Connection, timeline: Timeline, instrument: str | None
) -> list[tuple[int, int, int]]:
    """Periods that cover every outdated reading, each with its channel's group.

    They go by the calibration that each reading got, not by the order of events, so it does not
    matter what was published between a job's reading the calibrations and its commit.
    """
    query = tables.spans.select().where(tables.of_instrument(tables.spans, instrument))
    spans = db.execute(query).all()
    taken = timeline.of_each({(owner, quantity) for owner, quantity, *_ in spans})
    holds: dict[tuple[str, str, str], tuple[Any, Any]] = {}
    for channel, members in taken.items():
        starts = [-np.inf if c.start is None else c.start for c in members]
        ids = ["", *(c.id for c in members)]
        for id, start, end in zip(ids, [-np.inf, *starts], [*starts, np.inf], strict=True):
            holds[*channel, id] = start, end
    periods, whole = [], []
    for owner, quantity, used, first, last, _ in spans:
        if used == WHOLE:
            whole.append((owner, (first, last, group_of(owner, DEFAULTS["quantity"]))))
        elif used or (owner, quantity) in taken:
            start, end = holds.get((owner, quantity, used), (np.inf, np.inf))
            if first < start:
                periods.append((first, min(last, start), group_of(owner, quantity)))
            if last >= end:
                periods.append((max(first, end), last, group_of(owner, quantity)))
    if whole:
        joint = {owner for owner, _ in joint_calibrations(db).channels}
        periods += [period for owner, period in whole if owner in joint]
    return periods


def compare(
    db: sa.Connection,
    entries: Iterable[FileEntry],
    timeline: Timeline,
    instrument: str | None = None,
) -> Pending:
    """What is outdated in the files with these entries."""
    spans, whole = [], []
    for entry in entries:
        name = entry.name
        spans += [(name, *s) for s in entry.spans if instrument in (None, s[0])]
        whole += [(name, *w) for w in entry.whole if instrument in (None, w[0])]

    stale: Counter[tuple[str, Channel]] = Counter()
    if spans:
        names, instruments, quantities, used, first, last, counts = zip(*spans, strict=True)
        numbers: dict[Channel, int] = {}
        channels = list(zip(instruments, quantities, strict=True))
        channel = np.array([numbers.setdefault(c, len(numbers)) for c in channels], np.intp)
        ids = np.array([*(c.id for c in timeline.calibrations), ""])
        # A calibration holds over one unbroken period: if at both ends, then in between.
        at_first, at_last = (
            ids[timeline.select(list(numbers), channel, np.array(time))] != np.array(used)
            for time in (first, last)
        )
        for i in np.flatnonzero(at_first | at_last):
            stale[names[i], channels[i]] += counts[i]
    if whole:
        joints = joint_calibrations(db).calibrations
        known = {(c.instrument_id, name) for c in joints for name in c.covariates}
        # Where a quantity has the default name itself, its rows only look whole.
        own = {c.instrument_id for c in joints if c.quantity == DEFAULTS["quantity"]}
        for name, owner, count, inputs in whole:
            if owner not in own and any((owner, each) in known for each in inputs):
                stale[name, (owner, DEFAULTS["quantity"])] += count

    found = Pending(sorted({name for name, _ in stale}))
    for (_, key), count in stale.items():
        found.at_most[key] += count
    return found
