"""Prefect events, for users' automations to act on."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from prefect import get_client, get_run_logger
from prefect.client.orchestration import SyncPrefectClient
from prefect.events import Event

from trueup.flows.reminders import due_reminders
from trueup.jobs.status import Review
from trueup.settings.file import store_folder
from trueup.summary import as_json


def announce(
    client: SyncPrefectClient, event: str, folder: Path, subject: str, facts: Mapping[str, Any]
) -> None:
    """Send ``trueup.KIND.WHAT`` about a subject. Unlike `emit_event`, this raises if it is lost."""
    resource = {
        "prefect.resource.id": f"trueup.{event.partition('.')[0]}.{subject}",
        "trueup.store": str(folder),
    }
    resource |= {f"trueup.{n}": facts[n] for n in ("instrument_id", "quantity") if n in facts}
    body = Event.model_validate(
        {"event": f"trueup.{event}", "resource": resource, "payload": dict(facts)}
    )
    client.request("POST", "/events", json=[body.model_dump(mode="json")])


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
