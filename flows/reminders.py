"""Which held and overdue calibrations are still to be announced today. It needs no Prefect."""

import hashlib
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from trueup.flows.launch import configured_server
from trueup.jobs.status import Review
from trueup.store.events import Named

_REMIND_AFTER = 24 * 3600


@dataclass(frozen=True)
class Reminder:
    """An event to send, and the file whose presence says that it has been sent."""

    event: str
    about: Named
    mark: Path


def due_reminders(folder: Path, review: Review) -> list[Reminder]:
    """What the configured server has not been told in the last day. Older marks are cleared."""
    marks, server = folder / "service" / "announced", configured_server()
    for mark in marks.glob("*"):
        with suppress(FileNotFoundError):
            if time.time() - mark.stat().st_mtime > _REMIND_AFTER:
                mark.unlink()
    due = []
    for state, entries in (("held", review.held), ("overdue", review.overdue)):
        for entry in entries:
            mark = marks / hashlib.sha256(f"{server} {state} {entry.id}".encode()).hexdigest()[:32]
            if not mark.exists():
                due.append(Reminder(f"calibration.{state}", entry, mark))
    return due
