"""``trueup status``."""

from collections.abc import Iterator
from typing import Any

from trueup.cli.console import count, print_json, print_table, say, show_flags, show_time, tell
from trueup.cli.options import AsJson, StoreFolder

_SHOWN = 5


def status(store: StoreFolder = None, as_json: AsJson = False) -> None:
    """Show each channel's calibration and flags, and what needs attention.

    \b
    Examples:
      trueup status
      trueup status --store trueup-demo --json
    """
    from trueup.settings.file import load_settings
    from trueup.store import Store
    from trueup.tasks.status import describe_channel, recent_quarantine

    with Store(store, create=False) as opened:
        waiting, settings = opened.pending(), load_settings(store)
        channels = [describe_channel(each, waiting.at_most, settings) for each in opened.status()]
        quarantine = recent_quarantine(opened)
        held = [
            {name: getattr(each.calibration, name) for name in ("id", "instrument_id", "quantity")}
            for each in opened.held()
        ]
    if as_json:
        print_json(
            {
                "store": str(opened.path),
                "channels": channels,
                "held": held,
                "files_to_reprocess": len(waiting.files),
                "quarantine": quarantine,
            }
        )
        return
    if channels:
        header = ["channel", "calibration", "recalibrate by", "readings", "last reading", "flags"]
        print_table(header, map(_cells, channels))
    elif not held and not quarantine["rows"]:
        tell(f"The store at {opened.path} is empty. Start with `trueup calibrate FILE`.")
    for line in (*_quarantined(quarantine), *_attention(channels, held)):
        say(line)


def _quarantined(recent: dict[str, Any]) -> Iterator[str]:
    if recent["rows"]:
        yield f"Quarantined in the last {recent['hours']} h: {count(recent['rows'], 'row')}."
    for each in recent["inputs"]:
        yield (
            f"  {each['rows']:,} from {each['input']}, the last at {show_time(each['last'])}. "
            f"Commonest cause: {each['cause']}"
        )
        if each["file"]:
            yield f"    The latest are in {each['file']}"


def _attention(channels: list[dict[str, Any]], held: list[dict[str, Any]]) -> Iterator[str]:
    if waiting := [each for each in channels if each["to_reprocess_at_most"]]:
        most = count(sum(each["to_reprocess_at_most"] for each in waiting), "reading")
        yield (
            f"Waiting for `trueup reprocess`: at most {most}, of {_names(waiting)}. "
            "Its --dry-run gives the exact number."
        )
    for each in held:
        yield (
            f"Held by a gate: {each['id']} of {_names([each])}. "
            f"Release it with `trueup approve {each['id']} --reason TEXT`, or revoke it."
        )
    if overdue := [each for each in channels if each["overdue"]]:
        yield f"Overdue for calibration: {_names(overdue)}."
    if unknown := [each for each in channels if each["drift_known"] is False]:
        yield (
            f"Drift unknown, and so left out of the variance: {_names(unknown)}. "
            "It is learnt from a channel's third calibration on."
        )


def _names(channels: list[dict[str, Any]]) -> str:
    names = ", ".join(f"{each['instrument_id']}/{each['quantity']}" for each in channels[:_SHOWN])
    return names + (f" and {more:,} more" if (more := len(channels) - _SHOWN) > 0 else "")


def _cells(channel: dict[str, Any]) -> list[str]:
    return [
        f"{channel['instrument_id']}/{channel['quantity']}",
        channel["calibration_id"] or "none",
        show_time(channel["due"], "no date set") + (" (overdue)" if channel["overdue"] else ""),
        f"{channel['readings']:,}",
        show_time(channel["last_reading"]),
        show_flags(channel["flags"]),
    ]
