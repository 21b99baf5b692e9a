"""The Prefect server that the service runs when none is configured."""

import logging
import os
import socket
from pathlib import Path

from trueup.service.child import Child

log = logging.getLogger("trueup.service")
_HOST = "127.0.0.1"


def local_server(home: Path, port: int) -> tuple[str, Child]:
    """Its API's URL, and the server, not yet started. Its database is kept in `home`."""
    port = _free(port)
    origin = f"http://{_HOST}:{port}"
    home.mkdir(parents=True, exist_ok=True, mode=0o700)
    defaults = {
        # Whoever can post to Prefect can run code, and by default any web page may.
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": origin,
        "PREFECT_SERVER_API_CSRF_PROTECTION_ENABLED": "true",
        # Leases held in memory would go with the server, and leave a deployment's one slot taken.
        "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": (
            "prefect.server.concurrency.lease_storage.filesystem"
        ),
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "10",
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    }
    own = {"PREFECT_HOME": str(home), "PREFECT_API_URL": f"{origin}/api"}
    arguments = ["uvicorn", "--factory", "prefect.server.api.server:create_app"]
    arguments += ["--host", _HOST, "--port", str(port), "--log-level", "warning"]
    arguments += ["--timeout-graceful-shutdown", "3"]
    return f"{origin}/api", Child("prefect", arguments, {**defaults, **os.environ, **own})


def _free(port: int) -> int:
    """That port, or another if it is taken: what listens there is not ours to deploy to."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((_HOST, port))
        except OSError as error:
            probe.bind((_HOST, 0))
            log.warning("Prefect cannot have port %d (%s), so it takes another.", port, error)
        return int(probe.getsockname()[1])
