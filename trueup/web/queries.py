"""The routes that read the store."""

import json
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from trueup.errors import InputError
from trueup.feeds.loop import Loop
from trueup.feeds.parcels import json_rows
from trueup.schemas.corrected import flatten
from trueup.settings.file import Settings
from trueup.store import Published
from trueup.tasks.calibrate import describe
from trueup.tasks.recalibrate import review
from trueup.tasks.status import describe_channel, recent_quarantine
from trueup.times import parse_span, parse_time
from trueup.web.answers import JSON, TABLES, document, table_file, wanted_format
from trueup.web.paging import CURSOR, Cursor, page


class ChannelQuery(BaseModel):
    """Which channels. A mistyped parameter is refused, or it would select all of them."""

    model_config = ConfigDict(extra="forbid")

    instrument: str | None = None
    quantity: str | None = None


class ReadingsQuery(ChannelQuery):
    """Which readings."""

    start: str | None = Field(None, description="The first time, in ISO 8601.")
    end: str | None = Field(None, description="The time to stop before.")
    limit: int = Field(1000, ge=1, le=50_000, description="The most rows on a page.")
    cursor: str | None = Field(None, pattern=CURSOR, description="Set by a page's `next`.")


def routes(loop: Loop, settings: Settings) -> APIRouter:
    router, store = APIRouter(), loop.store

    @router.get("/readings", responses=TABLES)
    def get_readings(request: Request, query: Annotated[ReadingsQuery, Query()]) -> Response:
        """Corrected readings in time order. `next` and the Link header give the next page."""
        start, end = parse_span(query.start, query.end, settings.timezone)
        cursor = Cursor.parse(query.cursor) if query.cursor else Cursor(store.head()[0], start)
        rows, rest = page(store, query.instrument, query.quantity, cursor, end, query.limit)
        link = rest and f"/readings?{request.url.include_query_params(cursor=rest).query}"
        headers = {"Link": f'<{link}>; rel="next"'} if link else {}
        if (kind := wanted_format(request)) != JSON:
            return table_file(flatten(rows, store.extra_columns_at(cursor.event)), kind, headers)
        return document({"readings": json_rows(flatten(rows)), "next": link}, headers=headers)

    @router.get("/calibrations")
    def get_calibrations(query: Annotated[ChannelQuery, Query()]) -> Response:
        """The published calibrations, oldest first, and then those that a gate holds."""
        every = [*(Published(each, new=False) for each in store.calibrations()), *store.held()]
        chosen = [
            each.calibration.summary() | {"status": each.state}
            for each in every
            if query.instrument in (None, each.calibration.instrument_id)
            and query.quantity in (None, each.calibration.quantity)
        ]
        return document({"calibrations": chosen})

    @router.get("/calibrations/{id}")
    def get_calibration(id: str) -> Response:
        """One calibration in any state, with its gates' results and its whole `document`."""
        try:
            found = store.standing(id)
        except InputError as error:
            raise HTTPException(404, str(error)) from None
        whole = json.loads(found.calibration.to_json())
        return document(describe(found) | {"status": found.state, "document": whole})

    @router.get("/explain")
    def get_explanation(
        instrument: str, timestamp: str, quantity: str | None = None, reading_id: str | None = None
    ) -> Response:
        """Where one corrected value came from."""
        time = parse_time(timestamp, "timestamp", settings.timezone)
        return document(store.explain(instrument, time, quantity, reading_id))

    @router.get("/status")
    def get_status() -> Response:
        """Each channel's calibration and flags, and the calibrations held, overdue and due."""
        waiting = store.pending().at_most
        channels = [describe_channel(each, waiting, settings) for each in store.status()]
        found = {"channels": channels, **review(store.path, settings)}
        return document(found | {"quarantine": recent_quarantine(store)})

    return router
