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
from trueup.service.local_server import local_server
from trueup.service.logs import without_credentials
from trueup.service.schedule import JOBS
from trueup.service.tether import GRACE

log = logging.getLogger("trueup.service")


def service_name(folder: Path) -> str:
    """What a store's deployments are called, so that several stores can share a server."""
    digest = hashlib.sha256(os.fsencode(f"{socket.gethostname()}:{folder}")).hexdigest()
    return f"{re.sub(r'[^A-Za-z0-9_-]+', '-', folder.name)[:40]}-{digest[:8]}"


class Orchestration:
    """The server if it is ours, the supervising run, and the scheduled jobs."""

    def __init__(self, folder: Path, service: Service) -> None:
        self._folder, self._service, self._name = folder, service, service_name(folder)
        self._server: Child | None = None
        if (url := configured_server()) is None:
            home = folder / "service" / "prefect"
            url, self._server = local_server(home, service.settings.service)
            # Before Prefect is imported here, and for the scheduled runs to inherit.
            os.environ.update(PREFECT_API_URL=url, PREFECT_HOME=str(home))
        self._url = url
        self._scheduling: threading.Thread | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._supervise, name="supervisor", daemon=True)

    def describe(self) -> dict[str, str]:
        url = without_credentials(self._url)
        places = {"prefect": url.removesuffix("/api") if self._server else url}
        places["deployments"] = f"trueup-JOB/{self._name}"
        return places | {job.name: job.describe(self._service.settings) for job in JOBS}

    def __enter__(self) -> Self:
        if self._server:
            self._server.start()
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stopping.set()
        # A server that hangs must not keep the service from stopping.
        self._thread.join(10)
        if self._scheduling:
            self._scheduling.join(GRACE + 5)
        if self._server:
            self._server.stop()

    def _supervise(self) -> None:
        try:
            # Prefect takes seconds to import.
            from trueup.service.scheduler import Scheduler
            from trueup.service.supervisor import Supervisor

            scheduler = Scheduler(self._folder, self._name, self._service.settings)

            def schedule() -> None:
                if self._scheduling is None:
                    thread = threading.Thread(
                        target=scheduler.run, args=[self._stopping], name="scheduler", daemon=True
                    )
                    thread.start()
                    self._scheduling = thread

            Supervisor(self._folder, self._name, self._service).run(self._stopping, schedule)
        except Exception:
            log.exception("Prefect cannot be used, so nothing is scheduled. The feeds go on.")
