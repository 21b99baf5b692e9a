"""Sites: statements of where an instrument stood. A site's record runs across its instruments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from math import inf, isfinite

import sqlalchemy as sa

from trueup.errors import InputError
from trueup.store import statements
from trueup.store.events import Provenance, Selection, Statement
from trueup.store.journal import some
from trueup.store.ledger.tables import calibrations, channels, from_micros, to_micros
from trueup.store.storage import Storage

KIND = "place"
#: Each coordinate, and the largest size that it can have.
COORDINATES = {"latitude": 90.0, "longitude": 180.0, "elevation": inf}


@dataclass(frozen=True)
class Stay:
    """An instrument at a site over [start, end), in microseconds."""

    site: str
    instrument_id: str
    start: int
    end: int | None

    @classmethod
    def of(cls, placed: Statement) -> "Stay":
        assert placed.start is not None
        return cls(placed.content["site"], placed.subject, placed.start, placed.end)

    def __str__(self) -> str:
        start, end = (
            at is not None and f"{from_micros(at):%Y-%m-%dT%H:%M:%SZ}"
            for at in (self.start, self.end)
        )
        return (
            f"{self.instrument_id} at {self.site} from {start}{f' until {end}' if end else ' on'}"
        )


def stays(db: sa.Connection, site: str | None = None, as_of: int | None = None) -> list[Stay]:
    """The stays at a site, which must have one, or at all sites; in order of time."""
    every = sorted(map(Stay.of, statements.standing(db, KIND, as_of=as_of)), key=lambda s: s.start)
    own = [each for each in every if site in (None, each.site)]
    if site is not None and not own:
        raise InputError(
            f"No instrument has been placed at {site!r}. The sites: "
            f"{some({each.site for each in every}, site)}. `trueup place` adds one."
        )
    return own


def by_instrument(db: sa.Connection, only: Selection, as_of: int | None) -> list[Selection]:
    """A selection of a site as those of its instruments. Any other is returned as it is."""
    if only.site is None:
        return [only]
    found = []
    for stay in stays(db, only.site, as_of):
        start = stay.start if only.start is None else max(stay.start, only.start)
        end = min((at for at in (stay.end, only.end) if at is not None), default=None)
        if only.instrument in (None, stay.instrument_id) and (end is None or start < end):
            found.append(Selection(stay.instrument_id, only.quantity, start, end))
    return found


def statement(
    instrument: str,
    site: str,
    start: datetime,
    end: datetime | None,
    coordinates: Mapping[str, float | None],
) -> Statement:
    """A stay that is not yet on the ledger."""
    statements.check_name(instrument, "an instrument")
    statements.check_name(site, "a site")
    if end is not None and end <= start:
        raise InputError(f"--until ({end}) must be after --from ({start}). It is not included.")
    given = {name: float(value) for name, value in coordinates.items() if value is not None}
    for name, value in given.items():
        if not (isfinite(value) and abs(value) <= COORDINATES[name]):
            raise InputError(f"--{name} is {value:g}, which is no {name}. Check it.")
    if ("latitude" in given) != ("longitude" in given):
        raise InputError("--latitude and --longitude go together.")
    return Statement(
        KIND, instrument, to_micros(start), to_micros(end) if end else None, {"site": site, **given}
    )


def place(
    storage: Storage,
    new: Statement,
    who: Provenance,
    *,
    replaces: str | None = None,
    moved: bool = False,
    alongside: bool = False,
) -> list[Statement]:
    """Record a stay, and any that it cuts short. Returns what was recorded: nothing for a repeat.

    replaces: that instrument's stay at the site ends as this one begins.
    moved: so does this instrument's own stay elsewhere.
    alongside: it may stand beside others that measure the same quantity.

    The same instrument, site and start again amends the stay, as to give it an end.
    """
    own = Stay.of(new)
    with storage.change() as change:
        every, old, cut = statements.standing(change.db, KIND), [], []
        for each in every:
            stay = Stay.of(each)
            here, same = stay.site == own.site, stay.instrument_id == own.instrument_id
            gives_way = (here and stay.instrument_id == replaces) or (same and moved and not here)
            if replace(stay, end=own.end) == own:
                new = replace(new, content=each.content | new.content)
                if replace(each, id="") == new:
                    return []
                old.append(each)
            elif not _overlap(stay, own):
                continue
            elif gives_way and not (same and here) and stay.start < own.start:
                old.append(each)
                cut.append(replace(each, end=own.start))
            elif same or (here and not alongside and _compete(change.db, stay, own)):
                raise _refusal(stay, own, each.id)
        before = (s for s in map(Stay.of, every) if s.site == own.site and s.start < own.start)
        if replaces is not None and replaces not in {stay.instrument_id for stay in before}:
            raise InputError(
                f"--replaces {replaces}: it has not stood at {own.site} before that time. Place it "
                "there first. `trueup place --list` shows the stays."
            )
        return statements.make(change, [new, *cut], who, instead_of=old)


def _overlap(a: Stay, b: Stay) -> bool:
    return (a.end is None or b.start < a.end) and (b.end is None or a.start < b.end)


def _compete(db: sa.Connection, a: Stay, b: Stay) -> bool:
    """Whether two instruments measure one quantity, as far as the store can tell yet."""

    def quantities(stay: Stay) -> set[str]:
        tables = (channels, calibrations)
        own = (
            sa.select(t.c.quantity).where(t.c.instrument_id == stay.instrument_id) for t in tables
        )
        return set(db.scalars(sa.union(*own)))

    ours, theirs = quantities(a), quantities(b)
    return not (ours and theirs and ours.isdisjoint(theirs))


def _refusal(other: Stay, own: Stay, id: str) -> InputError:
    advice = f"Change the times, or take that back with `trueup place --withdraw {id}`."
    if other.instrument_id != own.instrument_id:
        advice = "If both stand there, add --alongside."
        if other.start < own.start:
            advice = f"For a swap, add --replaces {other.instrument_id}. {advice}"
    elif other.site != own.site and other.start < own.start:
        advice = "If it was taken from there to here, add --moved."
    return InputError(f"That overlaps the stay of {other}. {advice}")
