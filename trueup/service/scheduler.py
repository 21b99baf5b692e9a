"""A store's deployments: a run is made when there is work, and each run gets a process.

Prefect's own schedules would make a run whether or not there is work, and its runner would be one
more process for as long as the service lives.
"""

import logging
import os
import threading
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import import_module
from pathlib import Path
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import FlowFilter, FlowRunFilter
from prefect.client.schemas.objects import ConcurrencyLimitStrategy, ConcurrencyOptions
from prefect.client.schemas.responses import SetStateStatus
from prefect.exceptions import ObjectNotFound
from prefect.states import Cancelled, Pending

from trueup.flows.launch import describe_fault
from trueup.service.child import Child
from trueup.service.schedule import JOBS, ScheduledJob
from trueup.service.supervisor import close_abandoned, connected
from trueup.settings.file import Settings, load_settings

log = logging.getLogger("trueup.service.scheduler")

#: Seconds between questions to the server, with no run under way and with one.
_IDLE, _BUSY = 10.0, 2.0
# A run that finds the last one still going is dropped: the next does the same work.
_DROP_NEW = ConcurrencyOptions(collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW)


@dataclass(frozen=True)
class _Run:
    """A run under way, and what its job's `work` gave; None if it was started by hand."""

    job: ScheduledJob
    work: object
    process: Child


class Scheduler:
    """Serves the deployments of `JOBS`."""

    def __init__(self, folder: Path, name: str, settings: Settings) -> None:
        self._folder, self._name, self._settings = folder, name, settings
        self._deployments: dict[UUID, ScheduledJob] = {}
        self._periods = {job.name: job.period(settings, datetime.now(UTC)) for job in JOBS}
        self._done: dict[str, object] = {}
        self._runs: dict[UUID, _Run] = {}

    def run(self, stopping: threading.Event) -> None:
        """Serve until `stopping`, and then end the runs. They go on while the server is away."""
        reported = False
        while not stopping.is_set():
            try:
                with connected() as client:
                    self.deploy(client)
                    while not stopping.is_set():
                        self.attend(client, datetime.now(UTC))
                        reported = False
                        stopping.wait(_BUSY if self._runs else _IDLE)
                    self.end_runs()
                    self._close_abandoned(client)
            except Exception as error:  # of the network or the server, of many types
                if not reported:
                    log.warning("Jobs wait for Prefect, which %s.", describe_fault(error))
                reported = True
                stopping.wait(_IDLE)
        self.end_runs()

    def deploy(self, client: SyncPrefectClient) -> None:
        """Create or renew the deployments. A pause lasts until the service is restarted."""
        deployments = {}
        for job in JOBS:
            flow = getattr(import_module(f"trueup.flows.{job.name}"), job.name)
            id = client.create_deployment(
                client.create_flow(flow),
                self._name,
                entrypoint=f"trueup.flows.{job.name}.{job.name}",
                description=f"trueup serve: {job.describe(self._settings)}.\n\n{flow.description}",
                parameters={"store": str(self._folder), **job.parameters(self._settings)},
                parameter_openapi_schema=flow.parameters.model_dump_for_openapi(),
                concurrency_limit=1,
                concurrency_options=_DROP_NEW,
                paused=None if self._deployments else False,
            )
            deployments[id] = job
        self._deployments = deployments
        self._close_abandoned(client)
        log.info("The deployments are served.")

    def attend(self, client: SyncPrefectClient, now: datetime) -> None:
        """Follow the runs, look for work where it is time to, and start what was asked for."""
        for id in list(self._runs):
            self._follow(client, id)
        for deployment, job in self._deployments.items():
            busy = any(run.job is job for run in self._runs.values())
            if not busy and (period := job.period(self._settings, now)) != self._periods[job.name]:
                if (work := self._look(job)) and not client.read_deployment(deployment).paused:
                    made = client.create_flow_run_from_deployment(
                        deployment, parameters=job.when_scheduled, tags=["auto-scheduled"]
                    )
                    self._start(client, made.id, job, work)
                self._periods[job.name] = period
        for asked in client.get_scheduled_flow_runs_for_deployments(list(self._deployments), now):
            if asked.deployment_id in self._deployments and asked.id not in self._runs:
                self._start(client, asked.id, self._deployments[asked.deployment_id], None)

    def end_runs(self) -> None:
        for run in self._runs.values():
            run.process.stop(wait=False)
        while self._runs:
            self._runs.popitem()[1].process.stop()

    def _look(self, job: ScheduledJob) -> object:
        try:
            work = job.work(self._folder, load_settings(self._folder))  # as the run will
        except Exception as error:  # so that it shows in Prefect, as a run that fails
            log.warning(
                "A run of %s is started, since looking for work failed: %s", job.name, error
            )
            return True
        return work != self._done.get(job.name) and work

    def _start(self, client: SyncPrefectClient, id: UUID, job: ScheduledJob, work: object) -> None:
        # This takes the deployment's one slot. The server cancels the run if there is none.
        if client.set_flow_run_state(id, Pending()).status == SetStateStatus.ACCEPT:
            env = os.environ | {"PREFECT__FLOW_RUN_ID": str(id)}  # as Prefect's workers do
            process = Child("scheduler", ["prefect.engine"], env, restart=False)
            self._runs[id] = _Run(job, work, process)
            process.start()

    def _follow(self, client: SyncPrefectClient, id: UUID) -> None:
        """End the process of a run that is cancelled, and close a run whose process has ended."""
        run = self._runs[id]
        ended = not run.process.running  # before the state is read, which is then its last
        try:
            state = client.read_flow_run(id).state
        except ObjectNotFound:
            state = None
        if state is None or state.is_cancelling():
            run.process.kill()  # if it were asked to stop, it would report a crash
            if state:
                client.set_flow_run_state(id, Cancelled(), force=True)
        elif not ended:
            return
        elif state.is_completed() and run.work and run.work is not True:
            self._done[run.job.name] = run.work
        del self._runs[id]
        self._close_abandoned(client)

    def _close_abandoned(self, client: SyncPrefectClient) -> None:
        """A run with no process would keep its deployment's one slot."""
        own = {"deployment_id": {"any_": list(self._deployments)}}
        own["id"] = {"not_any_": list(self._runs)}
        close_abandoned(client, FlowRunFilter.model_validate(own), FlowFilter())
