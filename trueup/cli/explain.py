"""``trueup explain``."""

from typing import Annotated, Any

import typer

from trueup.cli.console import print_json, print_table, say, show_time, tell
from trueup.cli.options import AsJson, StoreFolder, Timezone, option


def explain(
    instrument: Annotated[str, typer.Argument(metavar="INSTRUMENT", help="The instrument's id.")],
    timestamp: Annotated[str, typer.Argument(metavar="TIMESTAMP", help="The reading's time.")],
    quantity: Annotated[
        str | None, option("--quantity", "NAME", "The quantity, if there are several.")
    ] = None,
    reading_id: Annotated[
        str | None, option("--reading-id", "ID", "The reading, if several share that time.")
    ] = None,
    timezone: Timezone = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Tell where one corrected value came from.

    \b
    Examples:
      trueup explain co-1 2026-03-14T09:00Z
      trueup explain site-4 2026-03-14T10:00 --timezone Europe/Rome --quantity no2 --json
    """
    from trueup.settings.file import load_settings
    from trueup.store import Store
    from trueup.times import parse_time

    time = parse_time(timestamp, "TIMESTAMP", timezone or load_settings(store).timezone)
    with Store(store, create=False) as opened:
        story = opened.explain(instrument, time, quantity, reading_id)
    if as_json:
        print_json(story)
    else:
        _show(story)
    for notice in story["notices"]:
        tell(f"Note: {notice}")


def _show(story: dict[str, Any]) -> None:
    row, source = story["row"], story["input"]
    own = f", id {story['reading_id']}" if story["reading_id"] else ""
    say(f"{story['instrument_id']}/{story['quantity']} at {story['timestamp']}{own}\n")
    if story["ended"]:
        _line("WITHDRAWN", _stamp(story["ended"]))
    _line("corrected", _value(row))
    if row["corrected"] is not None:
        level = f" at {story['level']:.4g}" if story["level"] else ""
        _line("interval", f"{_number(row['lower'])} to {_number(row['upper'])}{level}")
    sent = {name: row[name] for name in ("unit", "n_readings", "u_reading", "weight")}
    sent |= row["covariates"] | row["labels"]
    others = [f"{name} = {value}" for name, value in sent.items() if value is not None]
    _line("reading", ", ".join([_number(row["reading"], 15), *others]))
    _line("input", f"{source['name']}, row {row['input_row']}", f"SHA-256 {source['sha256']}")
    _line("stored", _stamp(story["stored"]), story["file"]["path"])
    say()
    if calibration := story["calibration"]:
        for each in (calibration, *calibration["parents"]):
            _show_calibration(each, "calibration" if each is calibration else "parent")
    _line("why", story["why"])
    _line("formula", *story["formula"])
    if story["budget"]:
        say()
        header = ["term", "kind", "variance", "uncertainty", "dof", "share"]
        print_table(header, map(_term, story["budget"]))
    for version in story["earlier"]:
        say()
        old = version["row"]
        origin = (
            f"reading {_number(old['reading'], 15)} of {version['input']['name']}, "
            f"calibration {old['calibration_id'] or 'none'}"
        )
        stamps = f"stored: {_stamp(version['stored'])}", f"ended: {_stamp(version['ended'])}"
        _line("earlier", _value(old), origin, *stamps)


def _show_calibration(calibration: dict[str, Any], label: str) -> None:
    _line(
        label,
        f"{calibration['id']} ({calibration['state']}): {calibration['method']}, "
        f"{calibration['model']}, from {show_time(calibration['valid_from'], 'always')} "
        f"to {show_time(calibration['valid_to'], 'further notice')}",
        *map(_stamp, calibration["events"]),
    )
    if source := calibration["input"]:
        kept = calibration["campaign"]
        points = [f"{calibration['n_points']} points, kept in {kept['path']}"] if kept else []
        _line(
            "campaign" if kept else "source", source["name"], f"SHA-256 {source['sha256']}", *points
        )


def _line(label: str, *lines: str) -> None:
    for i, line in enumerate(lines):
        say(f"{'' if i else label:<13}{line}")


def _stamp(event: dict[str, Any]) -> str:
    run = f", Prefect run {event['flow_run']}" if event["flow_run"] else ""
    why = f": {event['why']}" if event["why"] else ""
    when = show_time(event["time"])
    return f"event {event['event']} ({event['kind']}) at {when} by {event['who']}{run}{why}"


def _value(row: dict[str, Any]) -> str:
    flag = f"flag {row['flag']}" + (f" ({row['reasons']})" if row["reasons"] else "")
    if row["corrected"] is None:
        return f"no value, {flag}"
    return f"{_number(row['corrected'])}, variance {_number(row['variance'], 4)}, {flag}"


def _term(term: dict[str, Any]) -> list[str]:
    sizes = (_number(term[name], 4) for name in ("variance", "uncertainty", "dof"))
    share = "-" if term["share"] is None else f"{float(term['share']):.1%}"
    return [term["name"], "random" if term["random"] else "systematic", *sizes, share]


def _number(value: float | str | None, digits: int = 8) -> str:
    return "none" if value is None else f"{float(value):.{digits}g}"
