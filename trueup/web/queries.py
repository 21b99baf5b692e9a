"""The routes that read the store."""

import json
from dataclasses import replace
from typing import Annotated

import numpy as np
import pyarrow as pa
from fastapi import APIRouter, HTTPException, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from trueup.correction.feed import times
from trueup.errors import InputError
from trueup.feeds.loop import Loop
from trueup.feeds.parcels import json_rows
from trueup.jobs.decisions import describe
from trueup.jobs.status import review, status
from trueup.settings.file import Settings
from trueup.store import Published
from trueup.store.events import Selection
from trueup.store.registry import with_doubts
from trueup.store.view import View, select
from trueup.summary import as_json
from trueup.times import parse_span, parse_time
from trueup.web.answers import JSON, TABLES, document, table_file, wanted_format

_CURSOR = r"^[0-9]{1,18}_-?[0-9]{1,16}_[0-9]{1,7}$"


class ChannelQuery(BaseModel):
    """Which channels. A mistyped parameter is refused, or it would select all of them."""

    model_config = ConfigDict(extra="forbid")

    instrument: str | None = None
    quantity: str | None = None


class ReadingsQuery(ChannelQuery):
    """Which readings."""

    site: str | None = Field(None, description="Only the instruments at this site.")
    start: str | None = Field(None, description="The first time, in ISO 8601.")
    end: str | None = Field(None, description="The time to stop before.")
    limit: int = Field(1000, ge=1, le=50_000, description="The most rows on a page.")
    cursor: str | None = Field(None, pattern=_CURSOR, description="Set by a page's `next`.")


def routes(loop: Loop, settings: Settings) -> APIRouter:
    router, store = APIRouter(), loop.store

    @router.get("/readings", responses=TABLES)
    def get_readings(request: Request, query: Annotated[ReadingsQuery, Query()]) -> Response:
        """Corrected readings in time order. `next` and the Link header give the next page."""
        span = parse_span(query.start, query.end, settings.timezone)
        only = rest_of = select(query.instrument, query.quantity, *span, query.site)
        # A cursor is a place in the store as it stood after an event: so many rows on from a time.
        event, skip = None, 0
        if query.cursor:
            event, start, skip = map(int, query.cursor.split("_"))
            rest_of = replace(only, start=start)
        rows, rest = _page(view := store.view(event), rest_of, skip, query.limit)
        if rest and view.unsealed:  # the next pages must find the same rows
            rows, rest = _page(view := store.sealed_view(), rest_of, skip, query.limit)
        link = rest and f"/readings?{request.url.include_query_params(cursor=rest).query}"
        headers = {"Link": f'<{link}>; rel="next"'} if link else {}
        if losses := view.losses(only):
            headers["Trueup-Lost-Files"] = str(len(losses))
        if (kind := wanted_format(request)) != JSON:
            return table_file(view.flat(rows), kind, headers)
        page = {"readings": json_rows(view.flat(rows)), "next": link}
        notices = losses + view.untested(only)
        return document(page | {"notices": notices} if notices else page, headers=headers)

    @router.get("/calibrations")
    def get_calibrations(query: Annotated[ChannelQuery, Query()]) -> Response:
        """The published calibrations, oldest first, and then those that a gate holds."""
        every = [*(Published(each, new=False) for each in store.calibrations()), *store.held()]
        with store.storage.reading() as db:
            every = with_doubts(db, every)
        chosen = [
            each.calibration.summary() | {"status": each.state, "doubt": as_json(each.doubt)}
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
        return document(as_json(describe(found)) | {"status": found.state, "document": whole})

    @router.get("/explain")
    def get_explanation(
        instrument: str, timestamp: str, quantity: str | None = None, reading_id: str | None = None
    ) -> Response:
        """Where one corrected value came from."""
        time = parse_time(timestamp, "timestamp", settings.timezone)
        return document(store.explain(instrument, time, quantity, reading_id))

    @router.get("/status")
    def get_status(site: str | None = None) -> Response:
        """Each channel and its conditions, the store's own, and what is held, overdue and due."""
        state = store.state.now(settings, site)
        found = as_json(status(store, state))
        names = "channels", "conditions", "quarantine", "space", "damaged", "rows_awaiting_repair"
        kept = {name: found[name] for name in (*names, "worth_refitting")}
        return document(kept | as_json(review(store, state.channels, site)))

    return router


def _page(view: View, only: Selection, skip: int, limit: int) -> tuple[pa.Table, str | None]:
    """Up to `limit` rows, and the cursor of the next page if there is one."""
    rows = view.earliest(only, skip + limit + 1)
    if len(rows) <= skip + limit:
        return rows.slice(min(skip, len(rows))), None
    time = times(rows)
    return rows.slice(skip, limit), f"{view.event}_{time[-1]}_{np.sum(time == time[-1]) - 1}"
