"""``trueup status``, which shows the state, and ``trueup retire``, which quiets an instrument."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from trueup.cli.console import count, print_json, print_table, say, show_flags, show_time, tell
from trueup.cli.options import AsJson, Reason, StoreFolder, option
from trueup.summary import first_few

if TYPE_CHECKING:
    from trueup.jobs.status import ChannelLine, Refit, Status
    from trueup.store.conditions import Condition
    from trueup.store.events import Named

#: How many channels, files or calibrations are named under one heading.
_NAMED = 5


def status(
    site: Annotated[
        str | None, option("--site", "NAME", "Only the instruments that stand or stood there.")
    ] = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Show each channel's calibration and conditions, and what to do.

    \b
    Examples:
      trueup status
      trueup status --store trueup-demo --json
    """
    from trueup.jobs.status import status as job
    from trueup.settings.file import load_settings
    from trueup.store import Store

    with Store(store, create=False) as opened:
        found = job(opened, opened.state.now(load_settings(store), site))
    if as_json:
        print_json(found)
        return
    if channels := found.channels:
        sited = any(each.site for each in channels)
        header = ["channel", *["site"] * sited, "state", "calibration", "recalibrate by"]
        header += ["readings", "last reading", "calibration's flags"]
        print_table(header, (_cells(each, sited) for each in channels))
    elif site is not None:
        tell(f"No instrument of {site} has readings or a calibration yet.")
    elif not (found.conditions or found.patterns or found.held):
        tell(f"The store at {opened.path} is empty. Start with `trueup calibrate FILE`.")
    for line in (*_conditions(found), *_advice(found)):
        say(line)


def retire(
    instrument: Annotated[str, typer.Argument(metavar="INSTRUMENT")],
    *,
    reason: Reason,
    withdraw: Annotated[
        bool, option("--withdraw", None, "Take that back: it is in use again.")
    ] = False,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Record that an instrument is out of use, so that it is not silent or overdue.

    Its readings and calibrations stay as they are.

    \b
    Examples:
      trueup retire co-1 --reason "Returned to its maker"
      trueup retire co-1 --withdraw --reason "Repaired"
    """
    from trueup.settings.file import load_settings
    from trueup.store import Store

    settings = load_settings(store)
    with Store(store, create=False) as opened:
        changed = opened.retire(instrument, reason, withdraw=withdraw)
        channels = opened.state.outline(settings, instrument)
    why = next((each.retired for each in channels if each.retired), None)
    if as_json:
        print_json({"instrument_id": instrument, "retired": why, "changed": changed})
    elif why:
        say(
            f"{instrument} {'is still' if withdraw else 'is' if changed else 'was'} retired: {why}."
        )
    else:
        say(f"{instrument} {'is in use again' if changed else 'was not retired'}.")


def _cells(channel: "ChannelLine", sited: bool) -> list[str]:
    states = [each.name for each in channel.conditions] + ["retired"] * bool(channel.retired)
    return [
        _names([channel]),
        *[channel.site or "-"] * sited,
        ", ".join(states) or "ok",
        channel.calibration_id or "none",
        show_time(channel.due, "no date set"),
        f"{channel.readings:,}",
        show_time(channel.last_reading),
        show_flags(channel.flags),
    ]


def _conditions(found: "Status") -> Iterator[str]:
    """The store's conditions and then the channels', the gravest first."""
    from trueup.store.conditions import OF_CHANNELS, OF_THE_STORE

    for name in OF_THE_STORE:
        if own := [each for each in found.conditions if each.name == name]:
            files = f" {count(len(own), 'file')}." if own[0].file else ""
            yield f"{name.capitalize()}:{files}"
            yield from _told([("", each) for each in own])
    for name in OF_CHANNELS:
        if had := [(line, c) for line in found.channels for c in line.conditions if c.name == name]:
            yield f"{name.capitalize()}: {_names([line for line, _ in had])}."
            yield from _told([(f"{_names([line])}: " * (len(had) > 1), c) for line, c in had])


def _told(conditions: Sequence[tuple[str, "Condition"]]) -> Iterator[str]:
    """The first few, each after its label. What they all share is said once."""
    first = conditions[:_NAMED]
    causes, remedies = {each.cause for _, each in conditions}, {each.remedy for _, each in first}
    if len(causes) == len(remedies) == 1:
        yield f"  {causes.pop()} {remedies.pop()}"
        return
    for label, each in first:
        yield f"  {label}{each.cause}{f' {each.remedy}' * (len(remedies) > 1)}"
    yield from _more(conditions)
    if len(remedies) == 1:
        yield f"  {remedies.pop()}"


def _advice(found: "Status") -> Iterator[str]:
    if waiting := found.rows_awaiting_repair:
        yield f"Waiting in the quarantine for `trueup repair`: {count(waiting, 'row')}."
    if unknown := [c for c in found.channels if c.drift_known is False and not c.retired]:
        yield (
            f"Drift unknown, and so left out of the variance: {_names(unknown)}. "
            "It is learnt from a channel's third calibration on."
        )
    for each in found.patterns:
        yield f"For any channel of {_names([each])} with no calibration of its own: {each.id}."
    yield from _refits(found.worth_refitting)


def _refits(refits: list["Refit"]) -> Iterator[str]:
    if refits:
        yield (
            "Worth fitting again, for a better variance than an earlier trueup gave. Run "
            "`trueup calibrate` as before with --replaces ID, then `trueup reprocess`:"
        )
    for each in refits[:_NAMED]:
        yield f"  {each.id} of {_names([each])}: {'; '.join(each.shortcomings)}."
    yield from _more(refits)


def _more(listed: Sequence[object]) -> Iterator[str]:
    if len(listed) > _NAMED:
        yield f"  and {len(listed) - _NAMED:,} more, which --json lists."


def _names(channels: Sequence["ChannelLine | Named"]) -> str:
    return first_few([f"{each.instrument_id}/{each.quantity}" for each in channels], _NAMED)
