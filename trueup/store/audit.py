"""Explaining and verifying what the store holds."""

import hashlib
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from trueup.errors import StoreError
from trueup.schemas.corrected import ExtraColumns
from trueup.store.base import Base, When
from trueup.store.checks import verifying
from trueup.store.checks.verification import Verification
from trueup.store.explaining import search, story
from trueup.store.ledger import chain, journal, known, moments
from trueup.store.records import Event
from trueup.times import parse_period, parse_time


class Audit(Base):
    """Explaining and verifying what the store holds."""

    def explain(
        self,
        instrument: str,
        timestamp: datetime | str | None = None,
        quantity: str | None = None,
        reading_id: str | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        as_of: int | None = None,
        timezone: str | None = None,
    ) -> dict[str, Any]:
        """One reading's whole story, as JSON values, even if it has been withdrawn.

        A `timestamp` in text stands for its whole second, minute, hour or day, unless a reading
        is at that very instant. With a `reading_id`, or `labels` (other columns' values), it may
        be left out. `as_of` gives the version that stood just after that event.

        If no reading or several match, the `InputError` has the nearest as its `candidates`. A
        file or event that does not match its hash raises `MismatchError`.
        """
        time = end = None
        if timestamp is not None:
            text = timestamp if isinstance(timestamp, str) else timestamp.isoformat()
            time, end = parse_period(text, "timestamp", timezone)
            end = end if isinstance(timestamp, str) else None
        marks = {name: str(value) for name, value in (labels or {}).items()}
        as_of = None if as_of is None else self.event_at(as_of)
        wanted = search.Wanted(instrument, time, quantity, reading_id, end, marks, as_of)
        with self._ledger.reading() as db:
            return story.explain(db, self._disk, wanted)

    def log(
        self,
        instrument: str | None = None,
        quantity: str | None = None,
        start: When = None,
        end: When = None,
        *,
        kind: str | Sequence[str] | None = None,
        limit: int | None = None,
    ) -> list[dict[str, Any]]:
        """The events made in [start, end), or the last `limit` of them, oldest first, as JSON."""
        since = None if start is None else _time(start, "start")
        until = None if end is None else _time(end, "end")
        kinds = [kind] if isinstance(kind, str) else kind or []
        with self._ledger.reading() as db:
            known.check_channel(db, instrument, quantity)
            known.check_kinds(db, kinds)
            return journal.log(db, instrument, quantity, since, until, kinds, limit)

    def event(self, seq: int) -> Event:
        """The event with this number."""
        with self._ledger.reading() as db:
            return chain.one(db, seq)

    def campaign(self, seq: int) -> pd.DataFrame | None:
        """The campaign that an event stored, checked against its hash; None if it stored none."""
        for entry in self.event(seq).body["added"]:
            if entry["folder"] == "campaigns":
                with self._disk.open("campaigns", entry["name"]) as file:
                    content = file.read()
                if hashlib.sha256(content).hexdigest() != entry["sha256"]:
                    raise StoreError(
                        f"campaigns/{entry['name']} is not the file that the ledger recorded. "
                        "Run `trueup verify`."
                    )
                frame: pd.DataFrame = pq.read_table(pa.BufferReader(content)).to_pandas()
                return frame
        return None

    def event_at(self, moment: datetime | str | int, timezone: str | None = None) -> int:
        """The event that `as_of` takes, from a past time, an event's number or its hash.

        Any may be text, as typed. A time gives the last event by then, and one written to the
        second includes that whole second. `timezone` is for a time with no offset.
        """
        with self._ledger.reading() as db:
            return moments.event_at(db, moment, timezone)

    def check_channel(self, instrument: str | None = None, quantity: str | None = None) -> None:
        """Raise `InputError`, listing what there is, unless the store has heard of these names.

        A calibration in any state will do, or readings, even withdrawn ones. None stands for any.
        """
        with self._ledger.reading() as db:
            known.check_channel(db, instrument, quantity)

    def extra_columns_at(self, event: int) -> ExtraColumns:
        """What `extra_columns` gave just after an event."""
        columns = ExtraColumns()
        with self._ledger.reading() as db:
            for each in chain.read(db, 1, event):
                for entry in each.body["added"]:
                    columns = columns.union(ExtraColumns(**entry.get("columns", {})))
        return columns

    def verify(self, replay: bool = False, anchor: str | None = None) -> Verification:
        """Check the chain, the derived tables and every file; see the result's `ok` and `faults`.

        `replay` also recomputes every stored value. `anchor` is a head hash kept elsewhere, which
        must be in the chain. Nothing is repaired, and no event is added. The result is left in
        verified.json, unless the store was opened with `create=False`.
        """
        return verifying.verify(
            self.path, replay=replay, anchor=anchor, timeout=self._ledger.timeout, note=self._create
        )

    def last_verification(self) -> dict[str, Any] | None:
        """The summary of the last verification, if there has been one."""
        return verifying.last_run(self._disk)


def _time(when: datetime | str, name: str) -> datetime:
    return parse_time(when if isinstance(when, str) else when.isoformat(), name)
