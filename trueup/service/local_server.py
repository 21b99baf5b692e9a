"""The Prefect server that the service starts for itself, when none is configured."""

import logging
import os
import socket
from pathlib import Path

from trueup.service.child import Child
from trueup.settings.sections import ServiceSettings
from trueup.times import parse_duration

log = logging.getLogger("trueup.service")

_HOST = "127.0.0.1"
#: The server's periodic chores that run every 5 to 20 s by default. Here none is that urgent.
_CHORES = (
    "CANCELLATION_CLEANUP",
    "CLEANUP_RECONCILER",
    "FOREMAN",
    "LATE_RUNS",
    "PAUSE_EXPIRATIONS",
    "REPOSSESSOR",
    "SCHEDULER_RECENT_DEPLOYMENTS",
)


def local_server(home: Path, settings: ServiceSettings) -> tuple[str, Child]:
    """Its API's URL, and the server, not yet started. Its database is kept in `home`."""
    port = _free(settings.prefect_port)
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
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        "PREFECT_SERVER_EVENTS_PROACTIVE_GRANULARITY": "PT30S",
        "PREFECT__SERVER_FINAL": "1",  # as `prefect server start` has it: spare routers are freed
        **{f"PREFECT_SERVER_SERVICES_{chore}_LOOP_SECONDS": "60" for chore in _CHORES},
    }
    database = f"sqlite+aiosqlite:///{home / 'prefect.db'}"
    own = {
        "PREFECT_HOME": str(home),
        "PREFECT_API_URL": f"{origin}/api",
        # Under both its names, so that old runs are never cleared from someone else's database.
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": database,
        "PREFECT_API_DATABASE_CONNECTION_URL": database,
        **_clearing(settings.prefect_history),
    }
    arguments = ["uvicorn", "--factory", "prefect.server.api.server:create_app"]
    arguments += ["--host", _HOST, "--port", str(port), "--log-level", "warning"]
    arguments += ["--timeout-graceful-shutdown", "3"]
    return f"{origin}/api", Child("prefect", arguments, {**defaults, **os.environ, **own})


def _clearing(history: str) -> dict[str, str]:
    """The settings of Prefect's hourly vacuum, which takes a run's logs and artifacts with it."""
    age = f"PT{parse_duration(history, 'prefect_history').total_seconds():.0f}S"
    return {
        "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs",
        "PREFECT_SERVER_SERVICES_DB_VACUUM_RETENTION_PERIOD": age,
        "PREFECT_SERVER_EVENTS_RETENTION_PERIOD": age,
    }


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
