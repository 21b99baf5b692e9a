"""The HTTP feed: the web application, served on a thread of its own."""

import ipaddress
import os
import re
import socket
import threading
from pathlib import Path

import uvicorn

from trueup.errors import InputError
from trueup.feeds.loop import Loop
from trueup.settings.feeds import HttpSettings
from trueup.settings.file import Settings
from trueup.web.app import create_app

#: Seconds that requests under way are given to finish when the service stops.
_GRACE = 10


class HttpFeed:
    """Listens from `start` to `close`; `url` says where."""

    def __init__(self, loop: Loop, settings: Settings) -> None:
        self._loop, self._settings = loop, settings
        self._address = settings.http.host, settings.http.port
        self._stopping = threading.Event()
        self._running: tuple[uvicorn.Server, threading.Thread] | None = None
        self._needs_token = False

    @property
    def url(self) -> str:
        host, port = self._address
        return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    @property
    def healthy(self) -> bool:
        return self._running is not None and self._running[1].is_alive()

    def describe(self) -> str:
        return self.url + (" (token required)" if self._needs_token else "")

    def start(self) -> None:
        token = read_token(self._settings.http, self._loop.store.path)
        self._needs_token = token is not None
        listener = self._listen()
        self._address = listener.getsockname()[:2]
        config = uvicorn.Config(
            create_app(self._loop, self._settings, token, self._stopping),
            log_config=None,
            log_level="warning",
            access_log=False,  # a client may put anything in a query, its token included
            server_header=False,
            proxy_headers=False,
            lifespan="off",
            ws="none",
            limit_concurrency=1000,
            timeout_graceful_shutdown=_GRACE,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(
            target=server.run, args=([listener],), name="trueup-http", daemon=True
        )
        self._running = server, thread
        thread.start()

    def stop_receiving(self) -> None:
        self._stopping.set()

    def close(self) -> None:
        if self._running is not None:
            server, thread = self._running
            server.should_exit = True
            thread.join(_GRACE + 5)

    def _listen(self) -> socket.socket:
        """Bound here, not by uvicorn, so that a busy port is the caller's error."""
        section, listener = self._settings.http, None
        try:
            family, kind, protocol, _, address = socket.getaddrinfo(
                section.host, section.port, type=socket.SOCK_STREAM, proto=socket.IPPROTO_TCP
            )[0]
            if not self._needs_token and not ipaddress.ip_address(address[0]).is_loopback:
                raise InputError(
                    f"[http] host = {section.host!r} can be reached from other machines, so it "
                    f"needs a token. Put one in ${section.token_env}, or set token_file."
                )
            listener = socket.socket(family, kind, protocol)
            if os.name == "posix":  # so that a restart need not wait for old connections
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(address)
            listener.listen(1024)
        except (OSError, UnicodeError) as error:
            if listener is not None:
                listener.close()
            raise InputError(
                f"Cannot listen on {self.url}: {getattr(error, 'strerror', error)}. Stop whatever "
                "uses that port, or change host or port under [http] in trueup.toml."
            ) from None
        return listener


def read_token(section: HttpSettings, store: Path) -> str | None:
    """The token from its file, else from the environment. No message shows it."""
    if section.token_file is not None:
        place = str(store / Path(section.token_file).expanduser())
        try:
            token = Path(place).read_text(encoding="utf-8-sig", errors="replace")
        except OSError as error:
            raise InputError(
                f"[http] token_file: {place} cannot be read: {error.strerror}. Check the path."
            ) from None
    elif not (token := os.environ.get(section.token_env, "")):
        return None
    else:
        place = f"${section.token_env}"
    if not re.fullmatch(r"[!-~]{16,}", token := token.strip()):
        raise InputError(
            f"The token in {place} must be 16 or more ASCII characters with no space. "
            "`openssl rand -hex 24` makes one."
        )
    return token
