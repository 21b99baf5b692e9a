"""What every request must pass before a route sees it."""

import asyncio
import hashlib
import hmac
import ipaddress
import threading
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from trueup.web.answers import refusal

#: The bodies under way may add up to this many of the largest.
BODIES_AT_ONCE = 4
#: Seconds that a sender may fall silent in the middle of a body.
SILENCE = 30.0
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
        self._digest = None if token is None else _digest(token)
        self._bytes_held = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        size = 0

        async def limited() -> Message:
            nonlocal size
            try:
                async with asyncio.timeout(SILENCE):
                    message = await receive()
            except TimeoutError:
                raise HTTPException(408, "The body stopped arriving. Send it again.") from None
            size += (more := len(message.get("body", b"")))
            self._bytes_held += more
            self._check_size(size)
            if self._bytes_held > BODIES_AT_ONCE * self._max_body:
                raise HTTPException(429, "Too much is being sent at once. Send this again.")
            return message

        async def marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        try:
            self._check(scope)
        except HTTPException as error:
            await refusal(error.status_code, error.detail, error.headers)(scope, receive, marked)
            return
        try:
            await self._app(scope, limited, marked)
        finally:
            self._bytes_held -= size

    def _check(self, scope: Scope) -> None:
        headers = Headers(scope=scope)
        if self._digest is None:
            # A page can point its own name at this machine, but it cannot change the Host header.
            if not _is_local(headers.get("host", "")):
                raise HTTPException(
                    403, "Without a token, only localhost is answered. Use that name, or set one."
                )
        elif scope["path"] != "/health":
            scheme, _, given = headers.get("authorization", "").partition(" ")
            right = hmac.compare_digest(_digest(given.strip()), self._digest)
            if not right or scheme.lower() != "bearer":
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
        self._check_size(int(headers.get("content-length", 0)))

    def _check_size(self, size: int) -> None:
        if size > self._max_body:
            raise HTTPException(
                413,
                f"The body is larger than {self._max_body:,} bytes. Send it in parts, or raise "
                "max_body_bytes under [http].",
            )


def _digest(token: str) -> bytes:
    """Digests are compared, so that the time taken does not even tell the token's length."""
    return hashlib.sha256(token.encode()).digest()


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
