"""``trueup status``."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from trueup.cli.console import print_json, print_table, show_flags, show_time, tell
from trueup.cli.options import AsJson, StoreFolder

if TYPE_CHECKING:
    from trueup.store import ChannelStatus


def status(store: StoreFolder = None, as_json: AsJson = False) -> None:
    """Show each channel's calibration, due date and flags.

    \b
    Examples:
      trueup status
      trueup status --store trueup-demo --json
    """
    from trueup.store import Store

    with Store(store, create=False) as opened:
        channels = [_describe(channel) for channel in opened.status()]
    if as_json:
        print_json({"store": str(opened.path), "channels": channels})
    elif channels:
        header = ["channel", "calibration", "due", "readings", "last", "flags"]
        print_table(header, map(_cells, channels))
    else:
        tell(f"The store at {opened.path} is empty. Start with `trueup calibrate FILE`.")


def _describe(channel: "ChannelStatus") -> dict[str, Any]:
    from trueup.tasks.tally import named_flags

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
    }


def _cells(channel: dict[str, Any]) -> list[str]:
    return [
        f"{channel['instrument_id']}/{channel['quantity']}",
        channel["calibration_id"] or "none",
        show_time(channel["due"]) + (" overdue" if channel["overdue"] else ""),
        f"{channel['readings']:,}",
        show_time(channel["last_reading"]),
        show_flags(channel["flags"]),
    ]
