"""People's flags: statements that an instrument's readings over a period are, or are not, sound."""

from collections.abc import Sequence
from datetime import datetime

import sqlalchemy as sa

from trueup.correction.flags import FAIL, GOOD, SUSPECT
from trueup.errors import InputError
from trueup.store import statements
from trueup.store.events import Provenance, Selection, Statement, storable
from trueup.store.ledger.tables import to_micros
from trueup.store.storage import Storage

KIND = "flag"
ACCEPTED = "accepted"
#: What a person can flag readings as, which is also their reason; and the flag that each gives.
FLAGS = {"maintenance": FAIL, "failed": FAIL, "suspect": SUSPECT, ACCEPTED: GOOD}
_SPELLINGS = {"fail": "failed", "accept": ACCEPTED}


def statement(
    instrument: str,
    quantity: str | None,
    start: datetime,
    end: datetime | None,
    kind: str,
    reason: str | None,
) -> Statement:
    """A flag that is not yet on the ledger. With no `end`, it lasts until it is given one."""
    statements.check_name(instrument, "an instrument")
    kind = _SPELLINGS.get(word := kind.strip().lower(), word)
    if kind not in FLAGS:
        raise InputError(f"Readings are flagged as one of {', '.join(FLAGS)}, not as {word!r}.")
    if end is not None and end <= start:
        raise InputError(f"The end ({end}) must be after the start ({start}). It is not included.")
    why = Provenance().because(reason, "flag readings").why
    content = {"as": kind, "quantity": quantity, "reason": storable(why or "")}
    return Statement(KIND, instrument, to_micros(start), to_micros(end) if end else None, content)


def add(
    storage: Storage,
    new: Sequence[Statement],
    who: Provenance,
    log: tuple[str, bytes] | None = None,
) -> list[Statement]:
    """Record those of these flags that are not there yet, and return them.

    One with an end takes the place of the same flag without. What a `log` repeats stays withdrawn,
    if it has been.
    """
    with storage.change() as change:
        past = statements.starting_at(change.db, KIND, (each.start for each in new))
        known = {(*_key(each), each.end) for each, withdrawn in past if log or not withdrawn}
        with_end = {_key(each) for each in new if each.end is not None}
        wanted = {
            (*_key(each), each.end): each
            for each in new
            if each.end is not None or _key(each) not in with_end
        }
        if not (fresh := [each for key, each in wanted.items() if key not in known]):
            return []
        ended = {_key(each) for each in fresh if each.end is not None}
        still_open = (each for each, withdrawn in past if not withdrawn and each.end is None)
        closed = [each for each in still_open if _key(each) in ended]
        return statements.make(change, fresh, who, log, closed)


def covering(db: sa.Connection, only: Selection, as_of: int | None) -> list[Statement]:
    """The flags that stand, and touch a selection."""
    found = statements.standing(db, KIND, only, as_of)
    if only.quantity is None:
        return found
    return [each for each in found if each.content["quantity"] in (None, only.quantity)]


def _key(flag: Statement) -> tuple[object, ...]:
    return flag.subject, flag.content["quantity"], flag.content["as"], flag.start
