"""Which channels have gone silent, by their own usual step. The ledger's tables alone tell."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import sqlalchemy as sa

from trueup.correction.timeline import Channel
from trueup.store.events import FileEntry
from trueup.store.files.layout import Reach, group_of
from trueup.store.ledger import catalogue
from trueup.store.ledger.tables import events, inputs, receipts

_HOUR = 3_600_000_000
#: A channel is silent after so many of its steps, and so many of the store's waits between loads.
STEPS, LOADS = 5, 2
#: The fewest readings that show a usual step; and how many of the latest are enough to tell it.
FEWEST, _ENOUGH = 10, 20
#: So many of the latest hours in which readings were stored show how often that is done.
_LOADING_HOURS = 48


@dataclass(frozen=True)
class Heard:
    """What is known of a channel that should be reporting. Times are in microseconds."""

    readings: int
    last: int
    #: Silence counts from its last reading, or from the end of later maintenance.
    since: int
    #: The setting `silence`, which takes the place of all that is worked out here.
    allowed: int | None


@dataclass(frozen=True)
class _Piece:
    """Some of a channel's readings in one file, and the time that they cover, less long gaps."""

    first: int
    last: int
    readings: int
    covered: int


def silent(
    db: sa.Connection, channels: Mapping[Channel, Heard], now: int
) -> dict[Channel, float | None]:
    """The silent channels, each with its usual step; None where the setting decided."""
    found: dict[Channel, float | None] = {}
    least, quiet = max(_HOUR, LOADS * _wait_between_loads(db)), {}
    for channel, heard in channels.items():
        if heard.allowed is not None:
            if now - heard.since > heard.allowed:
                found[channel] = None
        elif heard.readings >= FEWEST and now - heard.since > least:
            quiet[channel] = heard.last
    if quiet:
        lists = _dates_of_lists(db, min(quiet.values()), max(quiet.values()))
        timed = {channel: last for channel, last in quiet.items() if last not in lists}
        for channel, pieces in _latest_pieces(db, timed).items():
            if 0 < STEPS * (step := _usual_step(pieces)) < now - channels[channel].since:
                found[channel] = step
    return found


def _wait_between_loads(db: sa.Connection) -> int:
    """How long the store usually goes with no readings: a week, if it is loaded once a week.

    That is the second longest of the recent waits, since the longest may have been an outage.
    """
    c = events.c
    # As an expression, so that the planner goes by the index on time and not by that on kind.
    latest = sa.select(c.time).where(c.kind + "" == "correct", c.time < sa.bindparam("before"))
    latest = latest.order_by(c.time.desc()).limit(1)
    times: list[int] = []
    while len(times) < _LOADING_HOURS:
        if (time := db.scalar(latest, {"before": times[-1] - _HOUR if times else 2**62})) is None:
            break
        times.append(time)
    waits = sorted(later - _HOUR - earlier for later, earlier in pairwise(times))
    return min(waits[-2:], default=0)


def _dates_of_lists(db: sa.Connection, first: int, last: int) -> set[int]:
    """The times that feeds with no time column may have been given. See `Inputs.dated`."""
    received = receipts.c.received, inputs.c.received
    return set(
        db.scalars(sa.union(*(sa.select(c).where(c.between(first, last)) for c in received)))
    )


def _latest_pieces(db: sa.Connection, lasts: Mapping[Channel, int]) -> dict[Channel, list[_Piece]]:
    """Each channel's latest readings by their own time, so that a backfill changes nothing."""
    found: dict[Channel, list[_Piece]] = defaultdict(list)
    if not lasts:
        return found
    # By group, the channels that have too few pieces yet, and the last time of any of them.
    wanted: dict[int, dict[Channel, int]] = defaultdict(dict)
    for channel, last in lasts.items():
        wanted[group_of(*channel)][channel] = last
    until = {group: max(own.values()) for group, own in wanted.items()}
    listed = catalogue.listed(db, Reach.between(None, max(until.values()), set(wanted)))
    for file in sorted(listed, key=lambda file: file.last_time, reverse=True):
        groups = [
            g for g in until if file.first_time <= until[g] and catalogue.has_group(file, [g])
        ]
        if not groups:
            continue
        entry = catalogue.entry(db, file.name)
        own = {channel: last for group in groups for channel, last in wanted[group].items()}
        for i, q, _, first, last, count in entry.spans:
            if (i, q) in own and first <= own[i, q]:  # else it is dated in the future
                found[i, q].append(_piece(entry, first, min(last, own[i, q]), count))
                if sum(piece.readings for piece in found[i, q]) >= _ENOUGH:
                    wanted[group_of(i, q)].pop((i, q), None)
        until = {group: max(wanted[group].values()) for group in until if wanted[group]}
    return found


def _piece(entry: FileEntry, first: int, last: int, readings: int) -> _Piece:
    periods = entry.periods or [(first, last)]
    covered = sum(max(min(last, end) - max(first, start), 0) for start, end in periods)
    return _Piece(first, last, readings, covered)


def _usual_step(pieces: Sequence[_Piece]) -> float:
    """The median of the latest steps, each piece's readings taken as evenly spaced."""
    steps: list[float] = []
    later = None
    for piece in sorted(pieces, key=lambda piece: piece.last, reverse=True):
        if later is not None and piece.last <= later.first:
            steps.append(later.first - piece.last)
        if inner := piece.readings - 1:
            steps += [piece.covered / inner] * min(inner, _ENOUGH)
        later = piece
    latest = sorted(steps[:_ENOUGH])
    return latest[len(latest) // 2] if latest else 0.0
