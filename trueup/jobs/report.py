"""The report job: gather what the store knows of some calibrations, and write one file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path

import pandas as pd
import pyarrow as pa
from markupsafe import Markup

from trueup.correction.conformity import Limits
from trueup.correction.units import relabelling
from trueup.errors import InputError
from trueup.jobs.exports import check_output
from trueup.reports import curves
from trueup.reports.calibration import Context, assemble, section, when
from trueup.reports.conformity import Overall, assess
from trueup.store import Store
from trueup.store.registry import Listing
from trueup.summary import Summary, optional
from trueup.writers.table_writer import TableWriter

#: A document has so many calibrations in full, channels in its overview, and earlier calibrations.
MOST_IN_FULL, MOST_LISTED, MOST_EARLIER = 20, 2000, 10
#: The first columns of a table of points. They also tell such a file from a user's own.
_OF_POINTS = ("calibration_id", "state", "instrument_id", "quantity", "unit", "reference_unit")


@dataclass(frozen=True)
class Reported(Summary):
    """The ids of the calibrations that a file shows in full, and how many more it could not."""

    out: str
    calibrations: list[str]
    left_out: int
    #: For a table of points, their number; for a certificate, what the user should hear.
    points: int | None = optional()
    notices: list[str] | None = optional()
    #: With limits, the verdict of each calibration that has points.
    conformity: list[Overall] | None = optional()


def report(
    out: str | Path,
    subject: str | None = None,
    store: str | Path | None = None,
    *,
    format: str = "html",
    certificate: Mapping[str, str] | None = None,
    limits: Limits | None = None,
) -> Reported:
    """Write the report of a calibration's id, of an instrument, or of the whole store.

    `format` is html, csv (the points) or dcc. `certificate` has `reports.dcc.write`'s options.
    `limits` are for the instrument's error at the points of its campaign.
    """
    if certificate and format != "dcc":
        raise InputError(f"A report has no {', '.join(certificate)}. Add --format dcc.")
    if format not in ("html", "csv", "dcc"):
        raise InputError(f"--format is html, csv or dcc, not {format!r}.")
    if limits and format == "dcc":
        raise InputError("A certificate has no verdict. For --limits, write .html or .csv.")
    notices, verdicts = None, list[Overall]()
    with Store(store, create=False) as opened:
        if format == "csv":
            return _write_points(opened, _chosen(opened, subject), out, limits)
        check_destination(out, opened.path)
        rows = _chosen(opened, subject)
        if format == "dcc":
            content, notices = _certificate(opened, rows, certificate or {})
        else:
            title = f"Calibrations of {subject or opened.path.name}"
            page, verdicts = _html(opened, rows, title, limits)
            content = page.encode()
    Path(out).write_bytes(content)
    shown = [row.id for row in rows[:MOST_IN_FULL]]
    return Reported(
        str(out), shown, len(rows) - len(shown), notices=notices, conformity=verdicts or None
    )


def report_html(store: Store, calibration_id: str) -> str:
    """The report of one calibration, in any state."""
    return _html(store, [store.registry.listing(calibration_id)], "")[0]


def check_destination(out: str | Path, store: Path, inputs: Sequence[str | Path] = ()) -> None:
    """Refuse a place where a report cannot go, or where it would replace data."""
    check_output(out, store, inputs)
    path = Path(out)
    if path.suffix.lower() not in (".html", ".htm", ".xml"):
        raise InputError(
            f"{out}: a report's name ends in .html, and a certificate's in .xml. For a table of "
            "a calibration's points, give trueup report a name in .csv."
        )
    if not path.parent.is_dir():
        raise InputError(f"{out}: there is no folder {path.parent}. Make it, or choose another.")


def _chosen(store: Store, subject: str | None) -> list[Listing]:
    """By id, or each channel's latest published calibration and its held ones, those first."""
    rows = _fitted(store, subject)
    if not rows and subject and re.fullmatch("[0-9a-fA-F]{4,16}", subject):
        return [store.registry.listing(subject)]
    if not rows:
        whose = "The store has" if subject is None else f"{subject!r} is not an id, and has"
        raise InputError(
            f"{whose} no published or held calibration. `trueup status` lists the instruments, "
            "and `trueup calibrate` makes a calibration."
        )
    published = [r for r in rows if r.state == "published"]
    if subject is not None and any(r.pattern and r.instrument_id != subject for r in published):
        with store.storage.reading() as db:
            timeline = store.registry.outline(db, subject)
        # Of the patterns that match the instrument, only one that it ends up with is its latest.
        last = {c.id for r in published for c in timeline.of((subject, r.quantity))[-1:]}
        published = [r for r in published if r.id in last or not r.pattern]
    latest = {(r.instrument_id, r.quantity, bool(r.pattern)): r for r in published}
    return [r for r in rows if r.state == "held"] + [latest[key] for key in sorted(latest)]


def _fitted(store: Store, instrument: str | None) -> list[Listing]:
    """The published and held calibrations, without interpolations, in the order of their starts."""
    rows = [r for r in store.registry.listings(instrument, fitted=True) if r.state != "revoked"]
    return sorted(rows, key=lambda row: (_age(row)[0], row.published_in or row.event))


def _write_points(
    store: Store, rows: list[Listing], out: str | Path, limits: Limits | None
) -> Reported:
    """Every point of these calibrations, with its residual and its back-calculated value."""
    check_output(out, store.path)
    if Path(out).suffix.lower() != ".csv":
        raise InputError(f"{out}: the name of a table of points ends in .csv.")
    if Path(out).is_file():
        with Path(out).open("rb") as file:
            start = file.read(200).decode("utf-8-sig", "replace").replace('"', "")
        if start and not start.startswith(",".join(_OF_POINTS)):
            raise InputError(f"{out} holds other data, which would be lost. Choose another name.")
    campaign, written, verdicts = lru_cache(1)(store.campaign), [], []
    with TableWriter(out) as writer:
        for row in sorted(rows, key=lambda row: row.event):
            cal = store.calibration(row.id)
            if cal.parents or (points := campaign(row.event)) is None:
                continue
            if limits:
                listed, overall = assess(cal, points, limits)
                verdicts.append(overall)
            else:
                listed = curves.table(cal, points)
            table = pa.Table.from_pandas(listed, preserve_index=False)
            own = (cal.id, row.state, cal.instrument_id, cal.quantity, cal.unit, cal.reference_unit)
            for place, (name, value) in enumerate(zip(_OF_POINTS, own, strict=True)):
                column = pa.repeat(pa.scalar(value, pa.string()), len(table))
                table = table.add_column(place, name, column)
            writer.write(table)
            written.append(cal.id)
        if not written:
            raise InputError(
                f"Calibration {rows[0].id} has no points in this store, as it was imported or "
                "interpolated. Write the HTML report instead."
            )
    return Reported(
        str(out), written, len(rows) - len(written), points=writer.rows, conformity=verdicts or None
    )


def _html(
    store: Store, rows: list[Listing], title: str, limits: Limits | None = None
) -> tuple[str, list[Overall]]:
    # A fleet's calibrations often share one large campaign.
    campaign = lru_cache(1)(store.campaign)
    sections, verdicts = [], []
    for row in rows[:MOST_IN_FULL]:
        cal, points, more = store.calibration(row.id), campaign(row.event), Context()
        if limits and points is not None and not cal.parents:
            more["conformity"] = assess(cal, points, limits)
            verdicts.append(more["conformity"][1])
        sections.append(_section(store, row, points, more))
    if len(rows) == 1:
        return assemble(f"Calibration of {rows[0].instrument_id}", sections), verdicts
    overview = [
        [r.instrument_id, r.quantity, r.id, r.state, _time(r.valid_from), _time(r.valid_to)]
        for r in rows[:MOST_LISTED]
    ]
    note = ""
    if len(rows) > MOST_IN_FULL:
        note = (
            f"Of {len(rows):,} calibrations, {len(overview):,} are listed and the first "
            f"{MOST_IN_FULL} follow in full. For another, give trueup report its id or instrument."
        )
    return assemble(title, sections, overview, note), verdicts


def _time(time: datetime | None) -> str:
    return when(time, "no limit")


def _section(store: Store, row: Listing, campaign: pd.DataFrame | None, more: Context) -> Markup:
    standing = store.standing(row.id)
    earlier = [
        each
        for each in _fitted(store, row.instrument_id)
        if (each.quantity, each.state, each.pattern) == (row.quantity, "published", row.pattern)
        and _age(each) < _age(row)
    ]
    earlier.sort(key=_age, reverse=True)
    ids = [] if standing.calibration.parents else [each.id for each in earlier[:MOST_EARLIER]]
    numbers = {seq for seq in (row.event, row.published_in, row.revoked_in) if seq}
    events = [store.event(seq) for seq in sorted(numbers)]
    provenance = {}
    if source := events[0].facts.input:
        provenance = {"Input": source.name, "Input's SHA-256": source.sha256}
    for event in events:
        facts = event.facts
        why = f": {facts.why}" if facts.why else ""
        provenance[f"Event {event.seq}"] = (
            f"{event.kind}, {when(event.time)}, by {facts.who} with trueup {facts.software}{why}"
        )
        provenance[f"Event {event.seq}'s hash"] = event.hash
    if standing.doubt:
        provenance["In doubt"] = standing.doubt.cause
    context: Context = {
        "state": standing.state,
        "gates": standing.gates,
        "earlier": [store.calibration(id) for id in ids],
        "provenance": provenance,
        "chain": store.registry.chain(standing.calibration),
    }
    return section(standing.calibration, campaign, context | more)


def _age(row: Listing) -> tuple[float, int]:
    return float("-inf") if row.valid_from is None else row.valid_from.timestamp(), row.event


def _certificate(
    store: Store, rows: list[Listing], options: Mapping[str, str]
) -> tuple[bytes, list[str]]:
    from trueup.reports import dcc

    if len(rows) > 1:
        some = ", ".join(f"{r.id} ({r.instrument_id}/{r.quantity})" for r in rows[:5])
        raise InputError(f"A certificate is of one calibration. Give its id, such as: {some}.")
    row = rows[0]
    if row.state != "published":
        raise InputError(f"Calibration {row.id} is {row.state}, so it cannot be certified.")
    calibration, campaign = store.calibration(row.id), store.campaign(row.event)
    if campaign is None:
        raise InputError(f"Calibration {row.id} has no campaign in this store to certify.")
    notices = [
        *relabelling("The reading", calibration.unit, options.get("unit")),
        *relabelling("The reference", calibration.reference_unit, options.get("reference_unit")),
    ]
    points, chain = curves.own_rows(calibration, campaign), store.registry.chain(calibration)
    return dcc.write(calibration, points, chain=chain, **options), notices
