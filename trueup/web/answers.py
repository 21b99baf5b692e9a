"""Responses: pages, strict JSON, refusals, and tables in the format that the client asks for.

Pages are autoescaped, and are allowed to load nothing.
"""

import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any
from urllib.parse import urlencode

import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq
from fastapi import Request, Response
from fastapi.responses import HTMLResponse
from jinja2 import ChoiceLoader, Environment, PackageLoader
from pydantic_core import to_json

from trueup.summary import Json
from trueup.writers.table_writer import for_csv

JSON, CSV, PARQUET = "application/json", "text/csv", "application/vnd.apache.parquet"
_FORMATS = {JSON: JSON, CSV: CSV, PARQUET: PARQUET, "application/x-parquet": PARQUET}
#: For OpenAPI: a route that answers in any of the three.
TABLES: dict[int | str, Json] = {200: {"content": {CSV: {}, PARQUET: {}}}}


def document(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    """Strict JSON, in which a number that is not finite is null."""
    return Response(to_json(content, inf_nan_mode="null"), status, headers, JSON)


def refusal(
    status: int, cause: str, headers: Mapping[str, str] | None = None, **more: Any
) -> Response:
    """An error. One that will pass says when to try again."""
    retry = {"Retry-After": "1" if status == 429 else "5"} if status in (429, 503) else {}
    cause = cause.encode(errors="backslashreplace").decode()
    return document({"error": cause, **more}, status, {**(headers or {}), **retry})


def wanted_format(request: Request) -> str:
    """The format that the Accept header rates highest; JSON if it names none."""
    best, highest = JSON, 0.0
    for entry in request.headers.get("accept", "").lower().split(","):
        name = entry.partition(";")[0].strip()
        stated = re.search(r";\s*q=(\d(?:\.\d*)?)", entry)
        if name in _FORMATS and (rating := float(stated[1]) if stated else 1.0) > highest:
            best, highest = _FORMATS[name], rating
    return best


def table_file(flat: pa.Table, kind: str, headers: Mapping[str, str]) -> Response:
    """A flat table as CSV or Parquet."""
    sink = pa.BufferOutputStream()
    if kind == CSV:
        arrow_csv.write_csv(for_csv(flat), sink)
    else:
        coded = [field.name for field in flat.schema if pa.types.is_string(field.type)]
        pq.write_table(flat, sink, use_dictionary=coded)
    return Response(sink.getvalue().to_pybytes(), 200, headers, kind)


POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; "
    "base-uri 'none'; frame-ancestors 'none'"
)


def link(path: str, **parameters: Any) -> str:
    """An address on this site. Parameters that are None or empty are left out."""
    query = urlencode({k: v for k, v in parameters.items() if v not in (None, "")})
    return f"{path}?{query}" if query else path


def when(time: datetime | str | None) -> str:
    """A time in UTC, to the second."""
    if time is None:
        return "–"
    moment = datetime.fromisoformat(time) if isinstance(time, str) else time
    return f"{moment:%Y-%m-%d %H:%M:%S}"


_TEMPLATES = Environment(
    loader=ChoiceLoader([PackageLoader("trueup.web"), PackageLoader("trueup.reports")]),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals["link"] = link
_TEMPLATES.filters |= {"when": when, "thousands": "{:,}".format}


def page(request: Request, name: str, /, status: int = 200, **context: Any) -> HTMLResponse:
    """The template `name` (such as "fleet.html"), filled with `context`."""
    template = _TEMPLATES.get_template(name if name.endswith(".html") else f"{name}.html")
    text = template.render({"request": request} | context)
    return HTMLResponse(text, status, {"Content-Security-Policy": POLICY})
