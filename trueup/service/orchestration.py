"""Prefect around the running feeds. None of it can hold them up."""

import hashlib
import logging
import os
import re
import socket
import threading
from pathlib import Path
from typing import Self

from trueup.feeds.service import Service
from trueup.flows.server import configured_server
from trueup.service.child import Child
from trueup.service.local_server import local_server
from trueup.service.logs import without_credentials
from trueup.settings.file import Settings
from trueup.settings.service import parse_schedule

log = logging.getLogger("trueup.service")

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
