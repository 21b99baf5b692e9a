"""Prefect events, for users' automations to act on."""

import hashlib
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from prefect import get_client, get_run_logger
from prefect.client.orchestration import SyncPrefectClient
from prefect.events import Event

from trueup.jobs.status import Review
from trueup.settings.file import store_folder
from trueup.summary import as_json

_REMIND_AFTER = 24 * 3600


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
    marks = folder / "service" / "announced"
    for mark in marks.glob("*"):
        with suppress(FileNotFoundError):
            if time.time() - mark.stat().st_mtime > _REMIND_AFTER:
                mark.unlink()
    with get_client(sync_client=True) as client:
        for state, entries in (("held", review.held), ("overdue", review.overdue)):
            for entry in entries:
                key = f"{client.api_url} {state} {entry.id}"
                mark = marks / hashlib.sha256(key.encode()).hexdigest()[:32]
                if not mark.exists():
                    announce(client, f"calibration.{state}", folder, entry.id, as_json(entry))
                    marks.mkdir(parents=True, exist_ok=True)
                    mark.touch()


def announce_failed_verify(store: str | None, error: Exception) -> None:
    """Announce that a store has faults, or could not be checked at all."""
    folder = store_folder(store).resolve()
    try:
        with get_client(sync_client=True) as client:
            announce(client, "verify.failed", folder, folder.name, {"error": str(error)[:2000]})
    except Exception as fault:  # which must not hide what verify found
        get_run_logger().error("The event could not be sent (%s).", type(fault).__name__)
