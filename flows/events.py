"""Prefect events, for users' automations to act on."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from prefect import get_client, get_run_logger
from prefect.client.orchestration import SyncPrefectClient
from prefect.events import Event

from trueup.flows.reminders import due_reminders
from trueup.flows.turns import Told, Turn, remember, turns
from trueup.jobs.status import Review
from trueup.settings.file import store_folder
from trueup.store.state import Snapshot
from trueup.summary import Json, as_json

_LABELS = ("instrument_id", "quantity", "site")
#: Events in one request.
_AT_ONCE = 200


def announce(
    client: SyncPrefectClient, event: str, folder: Path, subject: str, facts: Mapping[str, Any]
) -> None:
    """Send ``trueup.KIND.WHAT`` about a subject. Unlike `emit_event`, this raises if it is lost."""
    client.request("POST", "/events", json=[_event(event, folder, subject, facts)])


def _event(event: str, folder: Path, subject: str, facts: Mapping[str, Any]) -> Json:
    resource = {
        "prefect.resource.id": f"trueup.{event.partition('.')[0]}.{subject}",
        "trueup.store": str(folder),
    }
    resource |= {f"trueup.{n}": facts[n] for n in _LABELS if facts.get(n)}
    body = Event.model_validate(
        {"event": f"trueup.{event}", "resource": resource, "payload": dict(facts)}
    )
    return body.model_dump(mode="json")


def announce_conditions(
    client: SyncPrefectClient, folder: Path, told: Told, state: Snapshot
) -> list[Turn]:
    """Announce the conditions that have begun or ended, and bring `told` up to date."""
    if found := turns(told, state):
        try:
            for start in range(0, len(found), _AT_ONCE):
                some = found[start : start + _AT_ONCE]
                events = [_event(e.event, folder, e.subject(folder), e.facts) for e in some]
                client.request("POST", "/events", json=events)
                for each in some:
                    each.note(told)
        finally:
            remember(folder, told)
    return found


def announce_calibrations(store: Path, review: Review) -> None:
    """Announce each held or overdue calibration of a recalibration, at most once a day."""
    folder = store.resolve()
    with get_client(sync_client=True) as client:
        for each in due_reminders(folder, review):
            announce(client, each.event, folder, each.about.id, as_json(each.about))
            each.mark.parent.mkdir(parents=True, exist_ok=True)
            each.mark.touch()


@contextmanager
def failure_announced(job: str, store: str | None) -> Iterator[None]:
    """Send ``trueup.JOB.failed`` if the block raises."""
    try:
        yield
    except Exception as error:
        folder = store_folder(store).resolve()
        try:
            with get_client(sync_client=True) as client:
                announce(client, f"{job}.failed", folder, folder.name, {"error": str(error)[:2000]})
        except Exception as fault:  # which must not hide the job's own
            get_run_logger().error("The event could not be sent (%s).", type(fault).__name__)
        raise
