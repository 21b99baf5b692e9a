"""Refusing a name that the store does not know, with a list of those that it does."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

import sqlalchemy as sa

from trueup.errors import InputError
from trueup.store.ledger.tables import calibrations, channels, events

#: What an event can be.
KINDS = (
    *("publish", "import", "interpolate", "approve", "revoke"),
    *("correct", "amend", "retract", "reprocess", "compact"),
)
_SHOWN = 20


def check_channel(db: sa.Connection, instrument: str | None, quantity: str | None) -> None:
    """See `Store.check_channel`."""
    if instrument is not None and not _names(db, "instrument_id", instrument):
        known = _names(db, "instrument_id", None)
        raise InputError(
            f"The store has no instrument {instrument!r}. It has: {some(known, instrument)}."
        )
    if quantity is not None and quantity not in (known := _names(db, "quantity", instrument)):
        owner = "The store" if instrument is None else instrument
        raise InputError(f"{owner} has no quantity {quantity!r}. It has: {some(known, quantity)}.")


def check_kinds(db: sa.Connection, kinds: Sequence[str]) -> None:
    """Refuse a kind that no event could be. A later release's kinds are known from its events."""
    for kind in kinds:
        if kind in KINDS:
            continue
        if kind not in (known := {*KINDS, *db.scalars(sa.select(events.c.kind).distinct())}):
            raise InputError(f"No event is of the kind {kind!r}. The kinds: {some(known, kind)}.")


def some(names: Iterable[str], like: str) -> str:
    """The names in a sentence; of a long list, those most like `like`."""
    names = sorted(names)
    if len(names) <= _SHOWN:
        return ", ".join(names) or "none"
    closest = get_close_matches(like, names, _SHOWN, 0)
    return f"{', '.join(closest)} and {len(names) - _SHOWN:,} more"


def _names(db: sa.Connection, column: str, instrument: str | None) -> set[str]:
    found: set[str] = set()
    for table in (channels, calibrations):
        query = sa.select(table.c[column]).distinct()
        if instrument is not None:
            query = query.where(table.c.instrument_id == instrument)
        found.update(db.scalars(query))
    return found
