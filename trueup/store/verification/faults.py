"""The outcome of verifying a store."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Self

import sqlalchemy as sa

from trueup.store.ledger.chain import GENESIS
from trueup.summary import JsonOf, Summary

#: What an event that was edited into nonsense can raise.
NONSENSE = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    OverflowError,
    StopIteration,
    sa.exc.SQLAlchemyError,
)


@dataclass(frozen=True)
class Scope:
    """The events to check: all after `new`, which must have the hash `head`, and those in `old`."""

    new: int = 0
    head: str = GENESIS
    old: range = range(0)

    @property
    def is_whole(self) -> bool:
        return not self.new

    def __contains__(self, event: int) -> bool:
        return event > self.new or event in self.old

    def has(self, event: sa.ColumnElement[int]) -> sa.ColumnElement[bool]:
        """The condition that a column names one of its events."""
        return (event > self.new) | event.between(self.old.start, self.old.stop - 1)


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
    #: False if it checked only what was new, and a share of the old that ends at event `rotated`.
    complete: bool = True
    rotated: int = 0
    #: The files whose loss the ledger records.
    lost: list[str] = field(default_factory=list)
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
