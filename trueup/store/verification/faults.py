"""The outcome of verifying a store."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Self

from trueup.store.ledger.chain import GENESIS
from trueup.summary import JsonOf, Summary


@dataclass(frozen=True)
class Fault:
    """One thing found wrong. `subject` is a file's path in the store, an event or a table."""

    kind: str
    subject: str
    message: str

    def __str__(self) -> str:
        return f"{self.subject}: {self.message}"


@dataclass
class Verification(Summary):
    """What was checked and what was found. It is true only if there is no fault."""

    store: str
    replay: bool
    anchor: str | None
    flow_run: str | None = None
    time: str = field(default_factory=lambda: datetime.now(UTC).isoformat())
    #: The hash of the last event checked, and that event's number.
    head: str = GENESIS
    events: int = 0
    #: The event whose hash the anchor is.
    anchor_event: int | None = None
    files: int = 0
    #: Rows recomputed, superseded versions included.
    replayed: int = 0
    #: Of the current ones, those that a mend of the rules has put out of date.
    outdated: int = 0
    faults: list[Fault] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not self.faults

    @property
    def empty(self) -> bool:
        """Whether there was nothing to check, so that `ok` vouches for nothing."""
        return self.ok and not self.events

    def __bool__(self) -> bool:
        return self.ok

    def fault(self, kind: str, subject: str, message: str) -> None:
        """Add a fault."""
        self.faults.append(Fault(kind, subject, message))

    def json(self) -> JsonOf[Self]:
        found = super().json()
        found.update(ok=self.ok, empty=self.empty)
        return found

    #: Its released name.
    summary = json
