"""POST /readings: into the loop, and answered after the commit."""

import asyncio
import json
import re
from concurrent.futures import Future
from dataclasses import replace
from datetime import UTC, datetime
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Request, Response
from starlette.concurrency import run_in_threadpool

from trueup.errors import InputError
from trueup.feeds.loop import BATCH_RECORDS, Loop
from trueup.feeds.parcels import Outcome, Parcel, Record, Unreadable
from trueup.feeds.records import check_records
from trueup.feeds.stdin import MAX_LINE, json_record
from trueup.feeds.wide import Wide
from trueup.jobs.input_files import as_input, read_options
from trueup.jobs.intake import validate
from trueup.jobs.sample_lists import unapplied_factors
from trueup.schemas.corrected import flatten
from trueup.schemas.extras import ExtraColumns
from trueup.schemas.screen import check_default
from trueup.settings.file import Settings
from trueup.store.inputs import date_of
from trueup.web.answers import JSON, TABLES, document, table_file, wanted_format
from trueup.web.uploads import FILE_BODIES, FILE_OPTIONS, FileQuery, Upload

#: Files that may be unpacked at once; the others wait as bytes, which the guard bounds.
_FILES_AT_ONCE = 3
#: A JSON body this small is dealt with at once, since a thread would cost more than the work.
_SMALL = 4096
_LINES = "application/x-ndjson"
_LOOKS_LIKE_JSON = re.compile(rb"(\xef\xbb\xbf)?\s*(\{|\[\s*[{\]])")
_READING = {"type": "object", "examples": [{"timestamp": "2026-03-14T09:00Z", "reading": 4.2}]}
_BODIES = {
    JSON: {"schema": {"oneOf": [_READING, {"type": "array", "items": _READING}]}},
    _LINES: {"schema": {"type": "string"}},
    **FILE_BODIES,
}


def routes(loop: Loop, settings: Settings) -> APIRouter:
    router = APIRouter()
    turns = asyncio.Semaphore(_FILES_AT_ONCE)

    @router.post("/readings", responses=TABLES, openapi_extra={"requestBody": {"content": _BODIES}})
    async def post_readings(request: Request, query: Annotated[FileQuery, Query()]) -> Response:
        """Correct and commit readings. `Prefer: return=minimal` leaves out the corrected rows."""
        upload = await Upload.of(request, query.name)
        is_json = bool(_LOOKS_LIKE_JSON.match(upload.content))
        is_json |= "json" in request.headers.get("content-type", "").lower()
        if is_json and len(upload.content) <= _SMALL:
            parcel = _records(upload, query)
            return _answer(request, parcel, await _commit(loop, parcel), settings)
        async with turns:
            if is_json:
                parcel = await run_in_threadpool(_records, upload, query)
            else:
                parcel = await run_in_threadpool(_table, upload, query, loop, settings)
            outcome = await _commit(loop, parcel)
            return await run_in_threadpool(_answer, request, parcel, outcome, settings)

    return router


def _table(upload: Upload, query: FileQuery, loop: Loop, settings: Settings) -> Parcel:
    options = read_options(query.chosen(FILE_OPTIONS), settings, "feed")
    source, raw = upload.read(options, settings)
    # Only a table without times needs its first receipt remembered, and that costs a write.
    origin, received = as_input(source), datetime.now(UTC)
    if "timestamp" not in raw.column_names:
        received = date_of(origin := loop.store.inputs.dated(origin))
    checked = validate(raw, upload.name, 1, options, received)
    checked.notices[:0] = source.notices
    if "timestamp" not in raw.column_names:
        checked.notices.extend(unapplied_factors(upload.name, ExtraColumns.of(checked.rows)))
    return Parcel("http", _unanswered, table=(checked, origin), patient=False)


def _records(upload: Upload, query: FileQuery) -> Parcel:
    """One object, a list of them, or one on each line."""
    given = query.model_dump(exclude_defaults=True)
    if unfit := sorted(given.keys() - {"instrument", "quantity", "missing"}):
        raise InputError(f"Parameter {unfit[0]!r} is for files, not JSON. Leave it out.")
    wide = Wide(missing=given.pop("missing", None))
    for name, value in given.items():
        check_default(upload.name, f"--{name}", value)
    records = [
        wide.without_missing(each) if isinstance(each, dict) else each
        for each in _parse(upload.content)
    ]
    return Parcel("http", _unanswered, records, patient=False, details=wide.details, **given)


def _unanswered(_: Outcome) -> None:
    """Stands for a parcel's `done` until `_commit` waits for it."""


def _parse(content: bytes) -> list[Record | Unreadable]:
    try:
        whole = json.loads(content.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        lines = _few([line for line in content.splitlines() if line.strip()])
        records = list(map(_line, lines))
        # Lines of a broken list, or of one broken object, must not pass for readings.
        opening = lines[0].removeprefix(b"\xef\xbb\xbf").strip()
        if opening[:1] == b"[" or opening == b"{" or not any(type(r) is dict for r in records):
            raise InputError(
                f"The body is not JSON: {error}. Send an object, a list, or an object on each line."
            ) from None
        return records
    items = _few(whole if isinstance(whole, list) else [whole])
    return [item if isinstance(item, dict) else json_record(json.dumps(item)) for item in items]


def _few(items: list[Any]) -> list[Any]:
    if len(items) > BATCH_RECORDS:
        cause = f"The body has more than {BATCH_RECORDS:,} JSON records. Send it in parts."
        raise HTTPException(413, cause)
    return items


def _line(line: bytes) -> Record | Unreadable:
    if len(line) > MAX_LINE:
        return Unreadable(f"is longer than {MAX_LINE:,} bytes", ascii(line[:200]))
    try:
        return json_record(line.decode("utf-8-sig"))
    except UnicodeDecodeError:
        return Unreadable("is not UTF-8 text", ascii(line))


async def _commit(loop: Loop, parcel: Parcel) -> Outcome:
    answer: Future[Outcome] = Future()
    answer.set_running_or_notify_cancel()  # a request that is given up cannot take it back
    if not loop.submit(replace(parcel, done=answer.set_result), timeout=0):
        if loop.ended:
            raise HTTPException(503, "The service has stopped. Send this again once it is back.")
        raise HTTPException(429, "The queue is full, and nothing was stored. Send this again.")
    outcome = await asyncio.wrap_future(answer)
    if outcome.error is not None:
        raise outcome.error
    return outcome


def _answer(request: Request, parcel: Parcel, outcome: Outcome, settings: Settings) -> Response:
    assert outcome.stored is not None
    counts, notices = outcome.counts, outcome.stored.notices
    if notices and not parcel.table:  # the commit may have been shared with other senders
        received = np.full(len(parcel), int(parcel.arrived * 1e6))
        notices = check_records([parcel], received, settings.timezone)[0].notices
    if outcome.stored.conversions and outcome.rows["unit"].null_count < len(outcome.rows):
        notices = notices + outcome.stored.conversions
    headers = {f"Trueup-{name.title()}": str(number) for name, number in counts.items()}
    summary = {**counts, "rejections": outcome.rejections, "notices": notices}
    if "return=minimal" in request.headers.get("prefer", ""):
        return document(summary, headers=headers)
    if (kind := wanted_format(request)) != JSON:
        return table_file(flatten(outcome.rows), kind, headers)
    return document(summary | {"readings": outcome.records}, headers=headers)
