"""The pages that only read."""

from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from itertools import chain
from typing import Annotated

import pyarrow as pa
import pyarrow.csv as arrow_csv
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse

from trueup.feeds.loop import Loop
from trueup.schemas.corrected import CORRECTED_ARROW, flatten
from trueup.settings.file import Settings
from trueup.store.ledger.tables import from_micros
from trueup.store.overview import Overview
from trueup.tasks.status import recent_quarantine
from trueup.tasks.tally import named_flags
from trueup.times import parse_span, parse_time
from trueup.web.answers import CSV
from trueup.web.chart import COLUMNS, Chart
from trueup.web.fleet import STATES, Fleet
from trueup.web.rendering import page
from trueup.writers.table_writer import for_csv

#: Rows on a page.
ROWS = 100
PERIODS = {"Day": 1, "Week": 7, "Month": 31, "Year": 366}
Number = Annotated[int, Query(alias="page", ge=1, le=10**9)]


def routes(loop: Loop, settings: Settings) -> APIRouter:
    router, store = APIRouter(include_in_schema=False), loop.store
    overview, fleet = Overview(store), Fleet(store, settings)

    @router.get("/")
    def show_fleet(request: Request, q: str = "", state: str = "", number: Number = 1) -> Response:
        every, words = fleet.standings(), q.casefold().split()
        found = [
            each
            for each in every
            if all(word in f"{each.instrument}/{each.quantity}".casefold() for word in words)
        ]
        counts = Counter(each.state for each in found)
        found = [each for each in found if state in ("", each.state)]
        return page(
            request,
            "fleet.html",
            rows=found[(number - 1) * ROWS : number * ROWS],
            counts={name: counts[name] for name in STATES if counts[name]},
            channels=len(every),
            quarantine=recent_quarantine(store),
            q=q,
            state=state,
            paging=_paging(number, len(found)),
        )

    @router.get("/ui/channel")
    def show_channel(
        request: Request, instrument: str, quantity: str, start: str = "", end: str = ""
    ) -> Response:
        since, until = parse_span(start or None, end or None, settings.timezone or "UTC")
        stored = [row for row in overview.channels(instrument) if row.quantity == quantity]
        calibrations = [
            row._asdict()
            | {"valid_from": None if row.valid_from is None else from_micros(row.valid_from)}
            | {"valid_to": None if row.valid_to is None else from_micros(row.valid_to)}
            for row in overview.calibrations(instrument)
            if row.quantity == quantity
        ]
        if not stored and not calibrations:
            raise HTTPException(404, f"There is no channel {instrument}/{quantity}.")
        rows = overview.columns((instrument, quantity), since, until, COLUMNS)
        periods = {
            name: f"{from_micros(row.last_time) - timedelta(days):%Y-%m-%dT%H:%M:%SZ}"
            for row in stored
            for name, days in PERIODS.items()
        }
        flags = {each["values"]: each["counts"] for each in rows["flag"].value_counts().to_pylist()}
        used = filter(None, rows["calibration_id"].unique().to_pylist())
        units = {store.calibration(id).reference_unit for id in used}
        return page(
            request,
            "channel.html",
            corrected_units=sorted(unit or "unit not stated" for unit in units),
            channel={"instrument": instrument, "quantity": quantity},
            start=start,
            end=end,
            zone=settings.timezone or "UTC",
            periods=periods,
            times=rows["timestamp"],
            flags=named_flags(flags),
            chart=Chart(rows) if rows.num_rows else None,
            calibrations=calibrations[::-1],
        )

    @router.get("/ui/channel.csv")
    def download(instrument: str, quantity: str, start: str = "", end: str = "") -> Response:
        since, until = parse_span(start or None, end or None, settings.timezone or "UTC")
        batches = store.batches(instrument, quantity, since, until)
        columns = store.extra_columns()

        def parts() -> Iterator[bytes]:
            for n, batch in enumerate(chain([CORRECTED_ARROW.empty_table()], batches)):
                sink, options = (
                    pa.BufferOutputStream(),
                    arrow_csv.WriteOptions(include_header=n == 0),
                )
                arrow_csv.write_csv(for_csv(flatten(batch, columns)), sink, options)
                yield sink.getvalue().to_pybytes()

        headers = {"Content-Disposition": 'attachment; filename="readings.csv"'}
        return StreamingResponse(parts(), headers=headers, media_type=CSV)

    @router.get("/ui/explain")
    def show_explanation(
        request: Request, instrument: str, timestamp: str, quantity: str = "", reading_id: str = ""
    ) -> Response:
        time = parse_time(timestamp, "timestamp", settings.timezone)
        story = store.explain(instrument, time, quantity or None, reading_id or None)
        flag = next(name for name, n in named_flags({story["row"]["flag"]: 1}).items() if n)
        return page(request, "explain.html", story=story, flag=flag)

    @router.get("/ui/ledger")
    def show_ledger(request: Request, number: Number = 1) -> Response:
        count, head = store.head()
        last = count - (number - 1) * ROWS
        return page(
            request,
            "ledger.html",
            events=overview.events(last - ROWS + 1, last) if last > 0 else [],
            head=head,
            verified=store.last_verification(),
            paging=_paging(number, count),
        )

    @router.get("/ui/quarantine")
    def show_quarantine(request: Request, number: Number = 1) -> Response:
        rows, count = overview.quarantined((number - 1) * ROWS, ROWS)
        return page(request, "quarantine.html", rows=rows, paging=_paging(number, count))

    return router


def _paging(number: int, total: int) -> dict[str, int]:
    pages = max(-(-total // ROWS), 1)
    if number > pages:
        raise HTTPException(404, f"There is no page {number:,}: the last is {pages:,}.")
    return {"number": number, "pages": pages, "total": total}
