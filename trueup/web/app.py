"""The web application, put together from its routes."""

import asyncio
import threading
from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from trueup.errors import StoreError, TrueupError
from trueup.feeds.loop import Loop
from trueup.settings.file import Settings
from trueup.store.explanation.search import NoSuchReadingError
from trueup.web import campaigns, forms, login, metrics, pages, queries, readings
from trueup.web.answers import page, refusal
from trueup.web.guard import Guard


def create_app(
    loop: Loop, settings: Settings, token: str | None, stopping: threading.Event
) -> FastAPI:
    """Every route, behind the guard. Nothing more can be posted once `stopping` is set."""
    # FastAPI's own documentation pages load scripts from another site, so they are off.
    app = FastAPI(title="trueup", version=version("trueup"), docs_url=None, redoc_url=None)
    # One fit at a time leaves the processor to the readings, and puts one hand on the drafts.
    app.state.fitting = asyncio.Lock()
    for module in (readings, campaigns, queries, metrics, pages, forms, login):
        app.include_router(module.routes(loop, settings))
    for kind in (TrueupError, HTTPException, RequestValidationError, ClientDisconnect):
        app.add_exception_handler(kind, _refuse)
    app.add_middleware(Guard, token=token, max_body=settings.http.max_body_bytes, stopping=stopping)
    if token is not None:
        document = app.openapi()  # FastAPI keeps this very object, and serves it
        schemes = {"token": {"type": "http", "scheme": "bearer"}}
        document.setdefault("components", {})["securitySchemes"] = schemes
        document["security"] = [{"token": []}]
    return app


async def _refuse(request: Request, error: Exception) -> Response:
    status, cause, headers, more = 422, str(error), None, {}
    if isinstance(error, HTTPException):
        status, cause, headers = error.status_code, error.detail, error.headers
    elif isinstance(error, RequestValidationError):
        faults = (f"Parameter {fault['loc'][-1]!r}: {fault['msg']}." for fault in error.errors())
        cause = " ".join(faults)
    elif isinstance(error, StoreError):
        status = 503
    elif isinstance(error, NoSuchReadingError):
        status, more = 404, {"candidates": error.candidates}
    if request.url.path != "/" and not request.url.path.startswith("/ui/"):
        return refusal(status, cause, headers, **more)
    heading = "Not found" if status == 404 else "That did not work"
    cause = cause.encode(errors="backslashreplace").decode()
    answer = page(request, "problem.html", status, heading=heading, cause=cause, **more)
    answer.headers.update(headers or {})
    return answer
