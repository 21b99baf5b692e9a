"""The store's state, as `trueup status` and GET /status give it."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from trueup.correction.drift import recommended_interval
from trueup.errors import StoreError
from trueup.settings.file import Settings
from trueup.store import ChannelStatus, Store
from trueup.store.ledger.tables import from_micros
from trueup.store.overview import Overview
from trueup.tasks.tally import named_flags

#: How far back quarantined rows count as news, and how many inputs are told of.
RECENT_HOURS, _INPUTS = 24, 5
_LONGEST_CAUSE = 300
_PARTICULARS = re.compile(r" \(.*")


def describe_channel(
    channel: ChannelStatus,
    waiting: Mapping[tuple[str, str], int],
    settings: Settings | None = None,
) -> dict[str, Any]:
    """`waiting` is `store.pending().at_most`: the readings that may need reprocessing.

    With `settings`, a channel's `tolerance` may bring its due date forward.
    """
    calibration, due = channel.calibration, channel.due
    key = channel.instrument_id, channel.quantity
    tolerance = settings.of_channel(*key, "tolerance") if settings else None
    if calibration and tolerance is not None:
        interval = recommended_interval(calibration, tolerance)
        if interval is not None and calibration.date is not None:
            due = min(filter(None, (due, calibration.date + interval)))
    return {
        "instrument_id": channel.instrument_id,
        "quantity": channel.quantity,
        "calibration_id": calibration.id if calibration else None,
        "model": calibration.model if calibration else None,
        "valid_from": calibration.valid_from if calibration else None,
        "due": due,
        "overdue": due is not None and due <= datetime.now(UTC),
        "readings": channel.readings,
        "last_reading": channel.last_time,
        "flags": named_flags(channel.flags),
        "to_reprocess_at_most": waiting.get(key, 0),
        "drift_known": bool(calibration.drift or calibration.stated_drift) if calibration else None,
    }


def recent_quarantine(store: Store) -> dict[str, Any]:
    """The rows set aside of late, and the feeds or files that most of them came from."""
    overview, since = Overview(store), datetime.now(UTC) - timedelta(hours=RECENT_HOURS)
    found, inputs = overview.quarantined_since(since), []
    for name, rows, last in found[:_INPUTS]:
        try:
            causes, file = overview.latest_causes(name, since)
        except StoreError as error:  # the rest of a status matters most just then
            causes, file = [f"unknown, as {error}"], None
        entry = {"input": name, "rows": int(rows), "last": from_micros(last)}
        inputs.append(entry | {"cause": commonest(causes), "file": file})
    return {"hours": RECENT_HOURS, "rows": sum(int(row[1]) for row in found), "inputs": inputs}


def commonest(causes: Iterable[str]) -> str:
    """The cause that occurs most. What follows a bracket, such as a conflict's row, is ignored."""
    counts, examples = Counter[str](), dict[str, str]()
    for cause, count in Counter(cause[:_LONGEST_CAUSE] for cause in causes).items():
        counts[kind := _PARTICULARS.sub("", cause)] += count
        examples.setdefault(kind, cause)
    return examples[counts.most_common(1)[0][0]]
