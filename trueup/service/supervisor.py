"""The loop as one flow run, for as long as the Prefect server answers."""

import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import UUID

from prefect import flow, get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import FlowFilter, FlowRunFilter
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings
from prefect.states import Completed, Crashed, Running, State

from trueup.errors import TrueupError
from trueup.flows.events import announce, announce_conditions
from trueup.flows.launch import describe_fault
from trueup.flows.turns import recall
from trueup.service.feeds import Service
from trueup.times import parse_duration

log = logging.getLogger("trueup.service")

#: Seconds between checks that the server is there, fewer than it takes to restart; and how many
#: of those pass between readings of the run's state, which cost it four times as much.
_CHECK_EVERY, _CHECKS_A_READING = 3.0, 10
#: The state is looked at again after so many times the CPU time that it took, within these seconds.
_REST, _LEAST_REST, _MOST_REST = 300, 10.0, 600.0


@flow(name="trueup-serve")
def _serve(store: str) -> None:
    """The correcting loop. Only its name is used: the loop must not depend on Prefect's engine."""


@contextmanager
def connected() -> Iterator[SyncPrefectClient]:
    """A client that does not retry, so that a server which is away cannot delay a stop."""
    with (
        temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}),
        get_client(sync_client=True, httpx_settings={"timeout": 30}) as client,
    ):
        yield client


def close_abandoned(client: SyncPrefectClient, runs: FlowRunFilter, flows: FlowFilter) -> None:
    """Mark as crashed those of the runs that say they are under way. No process is behind them."""
    unfinished = {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}
    runs = FlowRunFilter.model_validate(runs.model_dump(exclude_none=True) | {"state": unfinished})
    for run in client.read_flow_runs(flow_run_filter=runs, flow_filter=flows):
        state: State[None] = Crashed(
            message="Its process was killed, or lost contact with this server."
        )
        client.set_flow_run_state(run.id, state, force=True)


class Supervisor:
    """Keeps a run open for the loop, and reports silent feeds and the state's conditions."""

    def __init__(self, folder: Path, name: str, service: Service) -> None:
        self._folder, self._name, self._loop = folder, name, service.loop
        self._began = time.time()
        self._silent: dict[str, float] = {}
        self._settings, self._next_look = service.settings, 0.0
        self._told = recall(folder)
        self._silence = service.settings.service.silence

    def run(self, stopping: threading.Event, on_contact: Callable[[], None]) -> None:
        """Supervise until `stopping`, with a new run each time that the server comes back."""
        reported = False
        while not stopping.is_set():
            try:
                with connected() as client:
                    run = self._open(client)
                    reported = False
                    on_contact()
                    self._attend(client, run, stopping)
            except Exception as error:  # of the network or the server, of many types
                if not reported:
                    cause = describe_fault(error)
                    log.warning("Waiting for Prefect, which %s. Readings are corrected.", cause)
                reported = True
            self._loop.flow_run = None
            stopping.wait(1)

    def _open(self, client: SyncPrefectClient) -> UUID:
        close_abandoned(
            client,
            FlowRunFilter.model_validate({"name": {"any_": [self._name]}}),
            FlowFilter.model_validate({"name": {"any_": [_serve.name]}}),
        )
        run = client.create_flow_run(_serve, self._name, {"store": str(self._folder)})
        client.set_flow_run_state(run.id, Running())
        self._loop.flow_run = str(run.id)
        log.info("Prefect supervises the loop.", extra={"flow_run": str(run.id)})
        return run.id

    def _attend(self, client: SyncPrefectClient, run: UUID, stopping: threading.Event) -> None:
        for check in itertools.count(1):
            if stopping.wait(_CHECK_EVERY):
                break
            if check % _CHECKS_A_READING:
                client.request("GET", "/health")
            elif (state := client.read_flow_run(run).state) is None or not state.is_running():
                return
            self._report_silence(client)
            self._report_conditions(client)
        client.set_flow_run_state(run, Completed(message="trueup serve was stopped."))

    def _report_conditions(self, client: SyncPrefectClient) -> None:
        if time.monotonic() < self._next_look:
            return
        began = time.thread_time()
        try:
            state = self._loop.store.state.now(self._settings)
        except (TrueupError, OSError) as error:  # which must not pass for a fault of Prefect's
            log.warning("Conditions are not announced, since the state is unknown: %s", error)
            self._next_look = time.monotonic() + _MOST_REST
            return
        rest = min(max(_LEAST_REST, _REST * (time.thread_time() - began)), _MOST_REST)
        for each in announce_conditions(client, self._folder, self._told, state):
            if each.began and each.event.startswith("store."):
                log.warning("%(name)s: %(cause)s %(remedy)s", each.facts)
        self._next_look = time.monotonic() + rest

    def _report_silence(self, client: SyncPrefectClient) -> None:
        if self._silence == "off":
            return
        limit = parse_duration(self._silence, "silence").total_seconds()
        # The inbox and HTTP are there whether used or not; a broker is named to be heard from.
        expected = {"mqtt": self._began} if "mqtt" in self._loop.feeds else {}
        for feed, heard in (expected | dict(self._loop.last_heard)).items():
            if (seconds := time.time() - heard) > limit and self._silent.get(feed) != heard:
                facts = {"feed": feed, "silent_seconds": round(seconds)}
                announce(client, "feed.silent", self._folder, feed, facts)
                log.warning("A feed is silent.", extra=facts)
                self._silent[feed] = heard
