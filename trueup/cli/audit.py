"""The commands that an auditor uses."""

from typing import TYPE_CHECKING, Annotated

import typer

from trueup.cli.console import count, print_json, print_table, say, show_time, tell
from trueup.cli.options import (
    AsJson,
    Direct,
    End,
    Guard,
    Limits,
    OnlyInstrument,
    OnlyQuantity,
    StoreFolder,
    Timezone,
    option,
)
from trueup.errors import InputError
from trueup.summary import Json, first_few

if TYPE_CHECKING:
    from trueup.store.journal import LogLine
    from trueup.store.verification.faults import Verification

#: An event's counts, in the order and the words in which they are shown.
_COUNTS = {
    "corrected": "stored",
    "amended": "replacing an earlier value",
    "filled": "filling a gap",
    "duplicates": "already there",
    "quarantined": "set aside",
    "conflicts": "contradicting a stored reading",
    "reprocessed": "corrected again",
    "retracted": "withdrawn",
    "tested": "tested",
}


def explain(
    instrument: Annotated[str, typer.Argument(metavar="INSTRUMENT", help="The instrument's id.")],
    timestamp: Annotated[
        str | None,
        typer.Argument(
            metavar="[TIMESTAMP]",
            help="The reading's time. Its minute or day will do, if that holds no other.",
            show_default=False,
        ),
    ] = None,
    quantity: Annotated[
        str | None, option("--quantity", "NAME", "The quantity, if there are several.")
    ] = None,
    reading_id: Annotated[
        str | None,
        option("--reading-id", "ID", "The reading's id; in a list with no times, its row number."),
    ] = None,
    label: Annotated[
        list[str] | None,
        option("--label", "COLUMN=VALUE", "Find it by another column's value. Repeatable."),
    ] = None,
    as_of: Annotated[
        str | None,
        option("--as-of", "TIME|EVENT", "The value as it stood then. An event's number or hash."),
    ] = None,
    timezone: Timezone = None,
    limits: Limits = None,
    guard: Guard = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Tell where one corrected value came from, and how to work it out by hand.

    Each file that is read is checked against the ledger. If one has been altered, the exit
    status is 1.

    \b
    Examples:
      trueup explain co-1 2026-03-14T09:00Z
      trueup explain site-4 2026-03-14T10:00 --timezone Europe/Rome --quantity no2 --json
      trueup explain icp-1 --label sample=S-104 --as-of 2026-04-02T09:00Z
    """
    from trueup.correction import conformity
    from trueup.store import Store

    asked = conformity.Limits.if_given(limits, guard)
    labels = dict(map(_label, label or ()))
    timezone = _zone_for(store, timezone, timestamp, as_of)
    with Store(store, create=False) as opened:
        event = None if as_of is None else opened.event_at(as_of, timezone)
        story = opened.explain(
            instrument,
            timestamp,
            quantity,
            reading_id,
            labels=labels,
            as_of=event,
            timezone=timezone,
        )
    if asked:
        story["conformity"] = asked.of_row(story["row"])
    if as_json:
        print_json(story)
    else:
        _show(story)
    if story["others"]:
        tell(
            f"Note: this is the reading at exactly that time. {timestamp} also covers "
            f"{count(story['others'], 'later reading')}; for one of those, give its time in full."
        )
    for notice in story["notices"]:
        tell(f"Note: {notice}")


def _label(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise InputError(f"--label {text!r}: write it as COLUMN=VALUE, such as sample=S-104.")
    return name, value


def _show(story: Json) -> None:
    row, source = story["row"], story["input"]
    own = f", id {story['reading_id']}" if story["reading_id"] else ""
    then = "" if story["as_of"] is None else f", as it stood after event {story['as_of']}"
    say(f"{story['instrument_id']}/{story['quantity']} at {story['timestamp']}{own}{then}\n")
    if story["ended"]:
        _line(
            "REPLACED" if story["status"] == "superseded" else "WITHDRAWN", _stamp(story["ended"])
        )
    for each in story["revoked"]:
        _line("REVOKED", f"calibration {each['id']}, which gave this value, in {_stamp(each)}")
    if story["doubt"]:
        _line("IN DOUBT", story["doubt"]["cause"])
    _line("corrected", _value(row))
    _line("flagged", *map(_flagged, story["flags"]), *map(_found, story["findings"]))
    _line("site", *filter(None, [story["site"]]))
    if row["corrected"] is not None:
        _line(
            "uncertainty", f"{_number(float(row['variance']) ** 0.5, 4)} (one standard deviation)"
        )
        level = f" ({100 * story['level']:.4g}% coverage)" if story["level"] else ""
        _line("interval", f"{_number(row['lower'])} to {_number(row['upper'])}{level}")
    _line("extrapolated", *story["extrapolated"])
    if found := story.get("conformity"):
        from trueup.reports.notation import percent

        chance = f"probability of conforming: {percent(found['probability_conforming'])}"
        _line("verdict", found["verdict"] or "none", chance, found["decision_rule"])
    sent = {name: row[name] for name in ("unit", "n_readings", "u_reading", "weight")}
    sent |= row["covariates"] | row["labels"]
    others = [f"{name} = {value}" for name, value in sent.items() if value is not None]
    _line("raw reading", ", ".join([_number(row["reading"], 15), *others]))
    _line("came from", f"{source['name']}, row {row['input_row']}", f"SHA-256 {source['sha256']}")
    _line("stored", _stamp(story["stored"]), story["file"]["path"])
    _line("checked", f"SHA-256 as in the ledger: {count(len(story['checked']), 'file')} read")
    say()
    if calibration := story["calibration"]:
        for each in (calibration, *calibration["parents"]):
            _show_calibration(each, "calibration" if each is calibration else "blended from")
    _line("traces to", *(f"{'  ' * (each['depth'] - 1)}{each['words']}" for each in story["chain"]))
    _line("why", story["why"])
    _line("formula", *story["formula"])
    if story["budget"]:
        say()
        show_sources(story["budget"])
        U, k, level = (story["expanded"][name] for name in ("U", "k", "level"))
        _line("expanded", f"U = {_number(U, 4)}, with k = {_number(k, 4)} for {100 * level:.4g}%")
    if story["by_hand"]:
        say()
        _line("by hand", *story["by_hand"]["steps"])
    for when in ("later", "earlier"):
        for version in story[when]:
            say()
            _show_version(version, when)


def _flagged(flag: Json) -> str:
    made, period = flag["made"], _period(flag)
    return f"as {flag['as']} {period}, by {made['who']} in event {made['event']}: {flag['reason']}"


def _found(finding: Json) -> str:
    return f"{finding['flag']} by the test {finding['test']}, {_period(finding)}"


def _period(stretch: Json) -> str:
    return f"from {show_time(stretch['start'])} until {show_time(stretch['end'], 'further notice')}"


def _show_version(version: Json, label: str) -> None:
    row, ended = version["row"], version["ended"]
    _line(
        label,
        _value(row),
        f"raw reading {_number(row['reading'], 15)} of {version['input']['name']}, calibration "
        f"{row['calibration_id'] or 'none'}{' (since revoked)' * bool(version['revoked'])}",
        f"stored: {_stamp(version['stored'])}",
        f"ended: {_stamp(ended)}" if ended else "this is the value now",
        f"--as-of {version['stored']['event']} explains this version",
    )


def _show_calibration(calibration: Json, label: str) -> None:
    _line(
        label,
        f"{calibration['id']} ({calibration['state']}): {calibration['method']}, "
        f"{calibration['model']}, valid from {show_time(calibration['valid_from'], 'any time')} "
        f"until {show_time(calibration['valid_to'], 'further notice')}",
        *map(_stamp, calibration["events"]),
    )
    if source := calibration["input"]:
        kept = calibration["campaign"]
        points = [f"{calibration['n_points']} points, kept in {kept['path']}"] if kept else []
        label = "fitted on" if kept else "taken from"
        _line(label, source["name"], f"SHA-256 {source['sha256']}", *points)
    if calibration["trusted"]:
        _line("trusted", f"as declared: {calibration['trusted']}")
    if not calibration["parents"]:
        params = calibration["params"]
        _line("parameters", ", ".join(f"{name} = {_number(v, 12)}" for name, v in params.items()))
        rows = (" ".join(f"{_number(v, 12):<19}" for v in row) for row in calibration["covariance"])
        _line("covariance", *(row.rstrip() for row in rows))


def _line(label: str, *lines: str) -> None:
    for i, line in enumerate(lines):
        say(f"{'' if i else label:<13}{line}")


def _stamp(event: Json) -> str:
    run = f", Prefect run {event['flow_run']}" if event["flow_run"] else ""
    why = f": {event['why']}" if event["why"] else ""
    when = show_time(event["time"])
    return f"event {event['event']} ({event['kind']}) at {when} by {event['who']}{run}{why}"


def _value(row: Json) -> str:
    from trueup.jobs.tally import named_flags

    name = next(name for name, n in named_flags({row["flag"]: 1}).items() if n).replace("_", " ")
    reasons = f": {row['reasons']}" if row["reasons"] not in ("", None, "missing") else ""
    flag = f"flag {row['flag']} ({name}{reasons})"
    if row["corrected"] is None:
        return f"no value, {flag}"
    unit = f" {row['corrected_unit']}" if row["corrected_unit"] else ""
    return f"{_number(row['corrected'])}{unit}, variance {_number(row['variance'], 4)}, {flag}"


def show_sources(lines: list[Json]) -> None:
    """Print the lines of a budget."""
    header = ["term", "kind", "variance", "uncertainty", "degrees of freedom", "share"]
    print_table(header, map(_term, lines))


def _term(term: Json) -> list[str]:
    sizes = (_number(term[name], 4) for name in ("variance", "uncertainty", "dof"))
    share = "-" if term["share"] is None else f"{float(term['share']):.1%}"
    kind = "random" if term["random"] else "systematic"
    shape = "" if term["distribution"] == "normal" else f", {term['distribution']}"
    return [term["name"], kind + shape, *sizes, share]


def _number(value: float | str | None, digits: int = 8) -> str:
    return "none" if value is None else f"{float(value):.{digits}g}"


def log(
    instrument: OnlyInstrument = None,
    quantity: OnlyQuantity = None,
    start: Annotated[str | None, option("--start", "TIME", "Events from this time.")] = None,
    end: End = None,
    kind: Annotated[
        list[str] | None, option("--kind", "KIND", "Such as publish or revoke. Repeatable.")
    ] = None,
    limit: Annotated[int, option("--limit", "N", "The last N; 0 for all. Default: 50.")] = 50,
    timezone: Timezone = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """List the ledger's events: who did what, when and why.

    \b
    Examples:
      trueup log --instrument co-1
      trueup log --kind publish --kind revoke --start 2026-03-01
    """
    from trueup.store import Store
    from trueup.summary import as_json as to_json
    from trueup.times import parse_span

    timezone = _zone_for(store, timezone, start, end)
    since, until = parse_span(start, end, timezone)
    with Store(store, create=False) as opened:
        # One more than is shown tells whether any were left out.
        asked = limit + 1 if limit > 0 else limit or None
        events = opened.journal.log(instrument, quantity, since, until, kind or [], asked)
    more, events = 0 < limit < len(events), events[-limit:]
    if as_json:
        print_json({"store": str(opened.path), "events": to_json(events), "more": more})
    elif events:
        print_table(
            ["event", "time (UTC)", "kind", "who", "channels", "what", "why"], map(_cells, events)
        )
    if more:
        tell(f"Note: these are the last {limit}. --limit 0 lists all.")
    if not events:
        tell("Note: no event matches.")


def _cells(event: "LogLine") -> list[str]:
    channels = [f"{each['instrument_id']}/{each['quantity']}" for each in event.channels]
    ids = event.calibrations
    named = f"calibration{'s' * (len(ids) > 1)} {_some(ids)}" if ids else None
    stated = _some([f"{each['kind']} {each['subject']}" for each in event.statements])
    what = [stated, (event.input or {}).get("name"), named, _counts(event.counts)]
    return [
        str(event.stamp.event),
        show_time(event.stamp.time),
        event.stamp.kind,
        event.stamp.who,
        _some(channels),
        "; ".join(filter(None, what)),
        event.stamp.why or "",
    ]


def _counts(counts: dict[str, int]) -> str:
    told = [(n, words) for name, words in _COUNTS.items() if (n := counts.get(name))]
    if "rows" in counts:
        return ", ".join([f"{count(counts['rows'], 'row')} read", *(f"{n:,} {w}" for n, w in told)])
    return ", ".join(f"{count(n, 'reading')} {words}" for n, words in told)


def _some(names: list[str]) -> str:
    return first_few(names, 2)


def verify(
    replay: Annotated[bool, option("--replay", None, "Also recompute every stored value.")] = False,
    anchor: Annotated[
        str | None, option("--anchor", "HASH", "A head noted earlier, which an event must have.")
    ] = None,
    no_record: Annotated[
        bool, option("--no-record", None, "Do not write the result to verified.json in the store.")
    ] = False,
    incremental: Annotated[
        bool, option("--incremental", None, "Check only what is new, and a share of the old.")
    ] = False,
    store: StoreFolder = None,
    as_json: AsJson = False,
    direct: Direct = False,
) -> None:
    """Check the ledger and every file, and name each fault.

    Nothing is repaired. The head is the last event's hash. Keep it somewhere else: given later to
    --anchor, it shows that the ledger has not been cut short or rebuilt.

    \b
    Examples:
      trueup verify
      trueup verify --incremental
      trueup verify --replay --anchor 947fc98e32e2ebb5
      trueup verify --store copy --no-record
    """
    from trueup.flows.launch import run_job
    from trueup.jobs.upkeep import VerificationError, Verify

    try:
        summary = run_job(Verify(store, replay, anchor, not no_record, incremental), direct)
    except VerificationError as error:
        summary = error.summary.record
    if as_json:
        print_json(summary)
    elif summary.empty:
        say(f"Nothing to verify: the store {summary.store} has no calibrations or readings yet.")
    else:
        show_verified(summary)
    for notice in summary.notices:
        tell(f"Note: {notice}")
    if not summary.ok:
        raise typer.Exit(1)


def show_verified(summary: "Verification") -> None:
    for fault in summary.faults:
        say(f"Fault: {fault.subject}: {fault.message}")
    verdict = "Verified" if summary.ok else f"FAILED, {count(len(summary.faults), 'fault')}"
    replayed = f", {count(summary.replayed, 'row')} recomputed" if summary.replay else ""
    checked = f"{count(summary.events, 'event')}, {count(summary.files, 'file')}"
    if not summary.complete:
        checked = f"what is new and a share of the old, up to event {summary.events:,}"
    say(f"{verdict}: {checked}{replayed}.")
    if (anchored := summary.anchor_event) is not None:
        after = count(summary.events - anchored, "later event")
        rest = f" It says nothing of the {after}." if summary.events > anchored else ""
        say(f"The anchor is event {anchored}.{rest}")
    if summary.events:
        say(f"Head: {summary.head}")
    if summary.ok and summary.anchor is None:
        tell(
            "Note: the store agrees with its own ledger. To show that the ledger is the original, "
            "give --anchor a head (a last event's hash) that was noted elsewhere."
        )


def _zone_for(store: str | None, timezone: str | None, *typed: str | None) -> str | None:
    """The zone for times with no offset: --timezone, else trueup.toml's, with a note if used."""
    from trueup.settings.file import load_settings
    from trueup.times import lacks_offset

    if timezone:
        return timezone
    if zone := load_settings(store).timezone:
        for text in filter(lacks_offset, filter(None, typed)):
            tell(f"Note: {text} has no offset, so it is read in {zone}, the zone of trueup.toml.")
    return zone
