"""Logging in: a browser exchanges the token for a cookie."""

import hashlib
import hmac
import re
import secrets
import time
from typing import Annotated

from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import RedirectResponse

from trueup.feeds.loop import Loop
from trueup.settings.file import Settings
from trueup.web.answers import page

LOGIN = "/ui/login"
#: Seconds that a login lasts.
LIFETIME = 12 * 3600
#: Past so many logins, the oldest ends.
MOST_LOGINS = 1000


class Logins:
    """The token, and the browsers that have shown it. Kept in memory, so a restart ends them."""

    def __init__(self, token: str) -> None:
        self._token = _digest(token)
        self._ends: dict[bytes, float] = {}

    def is_token(self, given: str) -> bool:
        return hmac.compare_digest(_digest(given.strip()), self._token)

    def begin(self) -> str:
        """A new cookie's value: random, so that it tells nothing of the token."""
        if len(self._ends) >= MOST_LOGINS:
            del self._ends[next(iter(self._ends))]
        value = secrets.token_urlsafe(32)
        self._ends[_digest(value)] = time.time() + LIFETIME
        return value

    def knows(self, request: Request) -> bool:
        return time.time() < self._ends.get(_carried(request), 0)

    def end(self, request: Request) -> None:
        self._ends.pop(_carried(request), None)


def routes(loop: Loop, settings: Settings) -> APIRouter:
    # These run on the event loop, as the guard does, so `Logins` needs no lock.
    router = APIRouter(include_in_schema=False)

    @router.get(LOGIN)
    async def login_form(request: Request, next: str = "/") -> Response:
        logins = request.state.logins
        if logins is None:
            return RedirectResponse("/", 303)
        return page(request, "login.html", next=_own_page(next), known=logins.knows(request))

    @router.post(LOGIN)
    async def log_in(
        request: Request, token: Annotated[str, Form()] = "", next: Annotated[str, Form()] = "/"
    ) -> Response:
        logins, next = request.state.logins, _own_page(next)
        if logins is not None and not logins.is_token(token):
            error = "That is not this service's token. Check it, and paste it again."
            return page(request, "login.html", 403, next=next, known=False, error=error)
        response = RedirectResponse(next, 303)
        if logins is not None:
            response.set_cookie(
                _cookie_name(request),
                logins.begin(),
                max_age=LIFETIME,
                httponly=True,
                samesite="strict",
                # Behind a TLS proxy, only the browser's Origin tells of https.
                secure=request.headers.get("origin", "").startswith("https:"),
            )
        return response

    @router.post("/ui/logout")
    async def log_out(request: Request) -> Response:
        if request.state.logins is not None:
            request.state.logins.end(request)
        response = RedirectResponse(LOGIN, 303)
        response.delete_cookie(_cookie_name(request), httponly=True, samesite="strict")
        return response

    return router


def _own_page(address: str) -> str:
    """`address` if it is a page of this service, so that a link cannot lead elsewhere."""
    return address if re.fullmatch(r"/(\?|ui/)[!-~]*", address) else "/"


def _cookie_name(request: Request) -> str:
    """Browsers share cookies among a host's ports, so two services need two names."""
    return f"trueup-{request.scope['server'][1]}"


def _carried(request: Request) -> bytes:
    return _digest(request.cookies.get(_cookie_name(request), ""))


def _digest(secret: str) -> bytes:
    """Digests are compared, so that the time taken does not even tell the secret's length."""
    return hashlib.sha256(secret.encode(errors="replace")).digest()
