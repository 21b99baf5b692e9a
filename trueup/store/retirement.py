"""Retirement: an instrument is out of use, so nobody expects its readings or its recalibration."""

from collections.abc import Sequence

import sqlalchemy as sa

from trueup.store import statements
from trueup.store.events import Provenance, Selection, Statement
from trueup.store.journal import check_channel
from trueup.store.ledger.tables import from_micros, to_micros
from trueup.store.sites import Stay
from trueup.store.storage import Storage

KIND = "retire"


def retire(storage: Storage, instrument: str, who: Provenance, withdraw: bool = False) -> bool:
    """State that an instrument is retired, or withdraw that. False if there is nothing to do."""
    with storage.change() as change:
        check_channel(change.db, instrument, None)
        own = statements.standing(change.db, KIND, Selection(instrument))
        if withdraw and own:
            statements.withdraw(change, own, who)
        elif not withdraw and not own:
            new = Statement(KIND, instrument, to_micros(change.time), None, {})
            statements.make(change, [new], who)
    return withdraw == bool(own)


def retired(db: sa.Connection, stays: Sequence[Stay], now: int) -> dict[str, str]:
    """By instrument, why it is retired: by a statement, or as its last stay has ended.

    `stays` are those at all sites, in order of time.
    """
    found = {
        instrument: f"it left {stay.site} at {from_micros(stay.end):%Y-%m-%dT%H:%M:%SZ}"
        for instrument, stay in {stay.instrument_id: stay for stay in stays}.items()
        if stay.end is not None and stay.end <= now
    }
    for each in statements.read(db, KIND):
        if not each.withdrawn:
            found[each.statement.subject] = f"{each.made.why} (event {each.made.event})"
    return found
