"""Publishing calibrations, with the campaign that they came from, as one event."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
import pyarrow as pa
import sqlalchemy as sa

from trueup.correction.calibration import Calibration
from trueup.errors import InputError
from trueup.store import quarantine, tables
from trueup.store.change import Change
from trueup.store.records import Input, Provenance, Published


def publish(
    change: Change,
    calibrations: Iterable[Calibration],
    campaign: pd.DataFrame,
    rejected: pa.Table,
    source: Input,
    provenance: Provenance,
) -> list[Published]:
    """Record the calibrations that are new. See `Store.publish`."""
    known: dict[tuple[str, str], list[dict[str, Any]]] = {}
    outcome, entries = [], []
    for calibration in (member for each in calibrations for member in each.members):
        channel = (calibration.instrument_id, calibration.quantity)
        if channel not in known:
            known[channel] = _published(change.db, *channel)
        undated = calibration.valid_from is None
        key = "fingerprint" if undated else "id"
        if same := [e for e in known[channel] if e[key] == getattr(calibration, key)]:
            outcome.append(Published(Calibration.from_json(same[-1]["document"]), new=False))
            continue
        if undated and known[channel]:
            calibration = _from_now(calibration, pd.Timestamp(change.time))
        entries.append(_entry(calibration))
        known[channel].append(entries[-1])
        outcome.append(Published(calibration, new=True))

    if entries:
        change.add_file("campaigns", pa.Table.from_pandas(campaign, preserve_index=False))
    quarantine.set_aside(change, rejected, source)
    if change.added:
        counts = {"rows": len(campaign) + rejected.num_rows, "quarantined": rejected.num_rows}
        change.record("publish", provenance, source, published=entries, counts=counts)
    return outcome


def _published(db: sa.Connection, instrument_id: str, quantity: str) -> list[dict[str, Any]]:
    c = tables.calibrations.c
    query = sa.select(c.id, c.fingerprint, c.document).where(
        c.instrument_id == instrument_id, c.quantity == quantity
    )
    return [dict(row) for row in db.execute(query.order_by(c.event, c.position)).mappings()]


def _from_now(calibration: Calibration, now: pd.Timestamp) -> Calibration:
    if calibration.valid_to is not None and calibration.valid_to <= now:
        raise InputError(
            f"The new calibration of {calibration.instrument_id}/{calibration.quantity} has no "
            f"timestamps, so it would hold from now, but it expired at {calibration.valid_to}. "
            "Say when it starts with --valid-from."
        )
    return calibration.with_validity(now, calibration.valid_to)


def _entry(calibration: Calibration) -> dict[str, Any]:
    document = calibration.to_json()
    try:
        Calibration.from_json(document)
    except InputError as error:
        # Events are for ever: one that cannot be read back would stop every later correction.
        raise RuntimeError(f"Bug in trueup: {calibration!r} does not survive saving.") from error
    start, end = calibration.valid_from, calibration.valid_to
    return {
        "id": calibration.id,
        "instrument_id": calibration.instrument_id,
        "quantity": calibration.quantity,
        "fingerprint": calibration.fingerprint,
        "valid_from": None if start is None else tables.to_micros(start),
        "valid_to": None if end is None else tables.to_micros(end),
        "document": document,
    }
