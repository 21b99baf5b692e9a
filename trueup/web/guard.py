"""What every request must pass before a route sees it."""

import asyncio
import ipaddress
import threading
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from trueup.web.answers import link, page, refusal
from trueup.web.login import LOGIN, Logins

#: The bodies under way may add up to this many of the largest.
BODIES_AT_ONCE = 4
#: Seconds that a sender may fall silent in the middle of a body.
SILENCE = 30.0
#: The largest login form, which is the one body read from a stranger.
_LOGIN_BYTES = 16_384
_HEADERS = [
    (b"x-content-type-options", b"nosniff"),
    (b"content-security-policy", b"default-src 'self'; frame-ancestors 'none'"),
    (b"cache-control", b"no-store"),
]


class Guard:
    """ASGI middleware that checks a request's token, host, origin and size."""

    def __init__(
        self, app: ASGIApp, token: str | None, max_body: int, stopping: threading.Event
    ) -> None:
        self._app, self._max_body, self._stopping = app, max_body, stopping
        self._logins = None if token is None else Logins(token)
        self._bytes_held = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        size, arriving = 0, True
        scope.setdefault("state", {})["logins"] = self._logins

        async def limited() -> Message:
            nonlocal size, arriving
            try:
                # During a download Starlette waits here for a disconnect, which is no silence.
                async with asyncio.timeout(SILENCE if arriving else None):
                    message = await receive()
            except TimeoutError:
                raise HTTPException(408, "The body stopped arriving. Send it again.") from None
            arriving = message.get("more_body", False)
            size += (more := len(message.get("body", b"")))
            self._bytes_held += more
            self._check_size(scope, size)
            if self._bytes_held > BODIES_AT_ONCE * self._max_body:
                raise HTTPException(429, "Too much is being sent at once. Send this again.")
            return message

        async def marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                own = dict(message["headers"])  # a page brings a policy of its own
                missing = [header for header in _HEADERS if header[0] not in own]
                message["headers"] = [*message["headers"], *missing]
            await send(message)

        try:
            self._check(scope)
        except HTTPException as error:
            await _refusal(Request(scope), error)(scope, receive, marked)
            return
        try:
            await self._app(scope, limited, marked)
        finally:
            self._bytes_held -= size

    def _check(self, scope: Scope) -> None:
        headers = Headers(scope=scope)
        if self._logins is None:
            # A page can point its own name at this machine, but it cannot change the Host header.
            if not _is_local(headers.get("host", "")):
                raise HTTPException(
                    403, "Without a token, only localhost is answered. Use that name, or set one."
                )
        elif scope["path"] not in ("/health", LOGIN) and not _logged_in(scope, self._logins):
            scheme, _, given = headers.get("authorization", "").partition(" ")
            if not self._logins.is_token(given) or scheme.lower() != "bearer":
                cause = "The token is missing or wrong. Send 'Authorization: Bearer TOKEN'."
                raise HTTPException(401, cause, {"WWW-Authenticate": "Bearer"})
        if scope["method"] in ("GET", "HEAD"):
            return
        if _is_foreign(headers):
            raise HTTPException(403, "A web page from another origin cannot post here.")
        if self._stopping.is_set():
            raise HTTPException(503, "The service is stopping. Send this again once it is back.")
        if headers.get("content-encoding", "identity").lower() != "identity":
            raise HTTPException(415, "Send the body with no Content-Encoding, or as Parquet.")
        self._check_size(scope, int(headers.get("content-length", 0)))

    def _check_size(self, scope: Scope, size: int) -> None:
        if scope["path"] == LOGIN and size > _LOGIN_BYTES:
            raise HTTPException(413, "That is too long for a token. Paste the token alone.")
        if size > self._max_body:
            raise HTTPException(
                413,
                f"The body is larger than {self._max_body:,} bytes. Send it in parts, or raise "
                "max_body_bytes under [http].",
            )


def _logged_in(scope: Scope, logins: Logins) -> bool:
    """A cookie may read anything, but changes only through a form whose origin is stated."""
    request = Request(scope)
    from_form = scope["path"].startswith("/ui/") and "origin" in request.headers
    return (request.method in ("GET", "HEAD") or from_form) and logins.knows(request)


def _refusal(request: Request, error: HTTPException) -> Response:
    """A page for a person's browser, and JSON for any other client."""
    path, query = request.scope["path"], request.scope["query_string"].decode("latin-1")
    is_page = path == "/" or path.startswith("/ui/")
    if not is_page or "text/html" not in request.headers.get("accept", ""):
        return refusal(error.status_code, error.detail, error.headers)
    if error.status_code != 401:
        return page(request, "refused.html", error.status_code, error=error.detail)
    if request.method == "GET":
        return RedirectResponse(link(LOGIN, next=f"{path}?{query}" if query else path), 303)
    cause = "Your login has ended, so nothing was changed. Log in, and do it again."
    return page(request, "login.html", 403, next="/", known=False, error=cause)


def _is_local(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False


def _is_foreign(headers: Headers) -> bool:
    """Whether a browser says that another origin's page sent this. Other clients say nothing."""
    if headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
        return True
    host = headers.get("host", "")
    return headers.get("origin") not in (None, f"http://{host}", f"https://{host}")
