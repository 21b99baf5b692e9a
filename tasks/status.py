"""Each channel's state, as `trueup status` and GET /status give it."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from trueup.store import ChannelStatus
from trueup.tasks.tally import named_flags


def describe_channel(
    channel: ChannelStatus, waiting: Mapping[tuple[str, str], int]
) -> dict[str, Any]:
    """`waiting` is `store.pending().at_most`: the readings that may need reprocessing."""
    calibration = channel.calibration
    return {
        "instrument_id": channel.instrument_id,
        "quantity": channel.quantity,
        "calibration_id": calibration.id if calibration else None,
        "model": calibration.model if calibration else None,
        "valid_from": calibration.valid_from if calibration else None,
        "due": channel.due,
        "overdue": channel.due is not None and channel.due <= datetime.now(UTC),
        "readings": channel.readings,
        "last_reading": channel.last_time,
        "flags": named_flags(channel.flags),
        "to_reprocess_at_most": waiting.get((channel.instrument_id, channel.quantity), 0),
        "drift_known": calibration.drift is not None if calibration else None,
    }
