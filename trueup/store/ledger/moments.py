"""A moment in the ledger's past, as ``--as-of`` names it: a time, or an event's number or hash."""

import re
from datetime import UTC, datetime, timedelta

import sqlalchemy as sa

from trueup.errors import InputError
from trueup.store.ledger import chain
from trueup.store.ledger.tables import events
from trueup.times import parse_period

_FORMS = "a time such as 2026-03-01T12:00Z, an event's number, or 8 or more digits of its hash"


def event_at(db: sa.Connection, moment: datetime | str | int, timezone: str | None) -> int:
    """See `Store.event_at`."""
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
