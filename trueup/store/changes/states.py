"""A calibration's state: held, published or revoked."""

from dataclasses import replace
from typing import Any

import sqlalchemy as sa

from trueup.errors import InputError
from trueup.store.changes.change import Change
from trueup.store.ledger.tables import calibrations
from trueup.store.records import Provenance

_NEW_STATE = {"approve": ("approved", "published"), "revoke": ("revoked", "revoked")}


def find(db: sa.Connection, id: str) -> sa.Row[Any]:
    """The row of the one calibration whose id starts with `id`."""
    prefix = id.strip().lower()
    query = calibrations.select().where(calibrations.c.id.startswith(prefix, autoescape=True))
    rows = db.execute(query.limit(5)).all() if prefix else []
    if not rows:
        raise InputError(f"No calibration's id starts with {id!r}. `trueup log` shows the ids.")
    if len(rows) > 1:
        some = ", ".join(f"{row.id} ({row.instrument_id}/{row.quantity})" for row in rows)
        raise InputError(f"Several calibrations' ids start with {id!r}: {some}. Give more of it.")
    return rows[0]


def decide(change: Change, verb: str, id: str, reason: str, provenance: Provenance | None) -> bool:
    """Approve or revoke a calibration; false if it was in that state already."""
    if not reason or not reason.strip():
        raise InputError(f"To {verb} a calibration, say why with --reason. The ledger keeps it.")
    row = find(change.db, id)
    key, state = _NEW_STATE[verb]
    if row.state == state:
        return False
    if row.state == "revoked":
        raise InputError(
            f"Calibration {row.id} was revoked in event {row.revoked_in}, which is final. "
            "Calibrate again; to use the same campaign, give another --valid-from."
        )
    entry = {"id": row.id, "instrument_id": row.instrument_id, "quantity": row.quantity}
    facts: dict[str, Any] = {key: [entry]}
    change.record(verb, replace(provenance or Provenance(), why=reason.strip()), **facts)
    return True
