"""Prefect around the running feeds. None of it can hold them up."""

import hashlib
import logging
import os
import re
import socket
import threading
from pathlib import Path
from typing import Self

from trueup.flows.launch import configured_server
from trueup.service.child import Child
from trueup.service.feeds import Service
from trueup.service.logs import without_credentials
from trueup.settings.file import Settings
from trueup.settings.sections import parse_schedule

log = logging.getLogger("trueup.service")

_HOST = "127.0.0.1"
JOBS = ("recalibrate", "reprocess", "compact", "verify")


def schedules(settings: Settings) -> dict[str, str]:
    """When each job runs. Stored readings are rewritten unasked only if `reprocess` is set."""
    when = {job: getattr(settings.service, job) for job in JOBS}
    return when if settings.reprocess else when | {"reprocess": "off"}


def service_name(folder: Path) -> str:
    """What a store's deployments are called, so that several stores can share a server."""
    digest = hashlib.sha256(os.fsencode(f"{socket.gethostname()}:{folder}")).hexdigest()
    return f"{re.sub(r'[^A-Za-z0-9_-]+', '-', folder.name)[:40]}-{digest[:8]}"


class Orchestration:
    """The server if it is ours, the supervising run, and the process that runs the schedules."""

    def __init__(self, folder: Path, service: Service) -> None:
        self._folder, self._service, self._name = folder, service, service_name(folder)
        self._server: Child | None = None
        if (url := configured_server()) is None:
            home = folder / "service" / "prefect"
            url, self._server = local_server(home, service.settings.service.prefect_port)
            # Before Prefect is imported here, and for the scheduled runs to inherit.
            os.environ.update(PREFECT_API_URL=url, PREFECT_HOME=str(home))
        self._url = url
        arguments = ["trueup.service.scheduler", str(folder), self._name]
        arguments += [service.settings.timezone or "UTC"]
        arguments += [f"{job}={when}" for job, when in schedules(service.settings).items()]
        self._scheduler = Child("scheduler", arguments, dict(os.environ))
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._supervise, name="supervisor", daemon=True)

    def describe(self) -> dict[str, str]:
        url = without_credentials(self._url)
        places = {"prefect": url.removesuffix("/api") if self._server else url}
        places["deployments"] = f"trueup-JOB/{self._name}"
        zone = self._service.settings.timezone or "UTC"
        for job, when in schedules(self._service.settings).items():
            daily = f"daily at {when} {zone}" if ":" in when else f"every {when}"
            places[job] = daily if parse_schedule(when) else "not scheduled"
        return places

    def __enter__(self) -> Self:
        if self._server:
            self._server.start()
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stopping.set()
        self._scheduler.stop()
        self._thread.join(10)  # a server that hangs must not keep the service from stopping
        if self._server:
            self._server.stop()

    def _supervise(self) -> None:
        try:
            from trueup.service.supervisor import Supervisor  # Prefect takes seconds to import

            supervisor = Supervisor(self._folder, self._name, self._service)
            supervisor.run(self._stopping, on_contact=self._scheduler.start)
        except Exception:
            log.exception("Prefect cannot be used, so nothing is scheduled. The feeds go on.")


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
