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
from trueup.jobs.tally import named_flags
from trueup.schemas.corrected import CORRECTED_ARROW, flatten
from trueup.settings.file import Settings
from trueup.store import ChannelStatus
from trueup.store.conditions import OF_CHANNELS
from trueup.store.journal import LogLine
from trueup.store.view import select
from trueup.times import parse_span, parse_time
from trueup.web.answers import CSV, page
from trueup.web.chart import COLUMNS, Chart
from trueup.writers.table_writer import for_csv

#: Rows on a page.
ROWS = 100
#: The fleet's states, in the order in which it lists them.
STATES = (*OF_CHANNELS, "ok", "retired")
PERIODS = {"Day": 1, "Week": 7, "Month": 31, "Year": 366}
Number = Annotated[int, Query(alias="page", ge=1, le=10**9)]


def routes(loop: Loop, settings: Settings) -> APIRouter:
    router, store = APIRouter(include_in_schema=False), loop.store

    @router.get("/")
    def show_fleet(request: Request, q: str = "", state: str = "", number: Number = 1) -> Response:
        now, words = store.state.now(settings), q.casefold().split()
        found = [
            each
            for each in sorted(now.channels, key=lambda each: each.rank)
            if all(word in _searched(each) for word in words)
        ]
        counts = Counter(name for each in found for name in _states(each))
        searched, found = len(found), [each for each in found if state in ("", *_states(each))]
        return page(
            request,
            "fleet.html",
            rows=[
                (each, _states(each), named_flags(each.flags))
                for each in found[(number - 1) * ROWS : number * ROWS]
            ],
            counts={name: counts[name] for name in STATES if counts[name]},
            searched=searched,
            channels=len(now.channels),
            has_sites=any(each.site for each in now.channels),
            conditions=now.conditions,
            q=q,
            state=state,
            paging=_paging(number, len(found)),
        )

    @router.get("/ui/channel")
    def show_channel(
        request: Request, instrument: str, quantity: str, start: str = "", end: str = ""
    ) -> Response:
        since, until = parse_span(start or None, end or None, settings.timezone or "UTC")
        states = [s for s in store.state.outline(settings, instrument) if s.quantity == quantity]
        calibrations = [c for c in store.registry.listings(instrument) if c.quantity == quantity]
        if not states and not calibrations:
            raise HTTPException(404, f"There is no channel {instrument}/{quantity}.")
        view, only = store.view(), select(instrument, quantity, since, until)
        rows = view.table(only, COLUMNS)
        rows = rows.unify_dictionaries().combine_chunks()
        periods = {
            name: f"{each.last_time - timedelta(days):%Y-%m-%dT%H:%M:%SZ}"
            for each in states
            for name, days in PERIODS.items()
            if each.last_time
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
            notices=view.losses(only) + view.untested(only),
            times=rows["timestamp"],
            flags=named_flags(flags),
            chart=Chart(rows) if rows.num_rows else None,
            calibrations=calibrations[::-1],
            state=next(iter(states), None),
            doubts={doubt.id for each in states for doubt in each.doubts},
        )

    @router.get("/ui/channel.csv")
    def download(instrument: str, quantity: str, start: str = "", end: str = "") -> Response:
        since, until = parse_span(start or None, end or None, settings.timezone or "UTC")
        view, only = store.view(), select(instrument, quantity, since, until)
        batches, columns = view.batches(only), view.columns(only)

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
            events=[LogLine.of(each) for each in store.journal.events(last - ROWS + 1, last)][::-1],
            head=head,
            verified=store.last_verification(),
            paging=_paging(number, count),
        )

    @router.get("/ui/quarantine")
    def show_quarantine(request: Request, number: Number = 1) -> Response:
        rows, count = store.quarantine.page((number - 1) * ROWS, ROWS)
        return page(request, "quarantine.html", rows=rows, paging=_paging(number, count))

    return router


def _states(channel: ChannelStatus) -> list[str]:
    """The names of its conditions, and whether it is retired; else that it is ok."""
    names = [each.name for each in channel.conditions]
    return [*names, "retired"] if channel.retired else names or ["ok"]


def _searched(channel: ChannelStatus) -> str:
    return f"{channel.instrument_id}/{channel.quantity} {channel.site or ''}".casefold()


def _paging(number: int, total: int) -> dict[str, int]:
    pages = max(-(-total // ROWS), 1)
    if number > pages:
        raise HTTPException(404, f"There is no page {number:,}: the last is {pages:,}.")
    return {"number": number, "pages": pages, "total": total}
