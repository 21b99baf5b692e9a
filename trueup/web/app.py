"""The web application, put together from its routes."""

import threading
from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from trueup.errors import StoreError, TrueupError
from trueup.feeds.loop import Loop
from trueup.settings import Settings
from trueup.store.lineage import NoSuchReadingError
from trueup.web import campaigns, monitoring, queries, readings
from trueup.web.answers import refusal
from trueup.web.guard import Guard


def create_app(
    loop: Loop, settings: Settings, token: str | None, stopping: threading.Event
) -> FastAPI:
    """Every route, behind the guard. Nothing more can be posted once `stopping` is set."""
    # FastAPI's own documentation pages load scripts from another site, so they are off.
    app = FastAPI(title="trueup", version=version("trueup"), docs_url=None, redoc_url=None)
    for module in (readings, campaigns, queries, monitoring):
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
    if isinstance(error, HTTPException):
        return refusal(error.status_code, error.detail, error.headers)
    if isinstance(error, RequestValidationError):
        faults = (f"Parameter {fault['loc'][-1]!r}: {fault['msg']}." for fault in error.errors())
        return refusal(422, " ".join(faults))
    if isinstance(error, StoreError):
        return refusal(503, str(error))
    if isinstance(error, NoSuchReadingError):
        return refusal(404, str(error), candidates=error.candidates)
    return refusal(422, str(error))
