"""Putting stored readings right."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyarrow as pa

from trueup.correction.timeline import Channel, Timeline, interpolations
from trueup.errors import InputError
from trueup.progress import tracked
from trueup.settings.file import load_settings
from trueup.store.base import Base
from trueup.store.changes import committing, reprocessing, retracting
from trueup.store.changes.prepared import Prepared
from trueup.store.files import parquet
from trueup.store.ledger import catalogue, chain
from trueup.store.ledger.pending import Pending, joint_calibrations, pending
from trueup.store.records import Committed, Event, Input, Provenance
from trueup.store.selection import Selection, When

_WHY = "the calibration in force has changed"


def with_reason(reason: str | None, provenance: Provenance | None, action: str) -> Provenance:
    """`provenance` with `reason`, which may not be blank."""
    if not reason or not reason.strip():
        raise InputError(f'To {action} readings, say why: --reason "logger was on summer time".')
    return replace(provenance or Provenance(), why=reason.strip())


class Revisions(Base):
    """Putting stored readings right. The old versions stay in history/."""

    def pending(self, instrument: str | None = None) -> Pending:
        """What waits for `reprocess`. No Parquet file is opened."""
        with self._ledger.reading() as db:
            return pending(db, self._outline(db), instrument)

    def joint_calibrations(self) -> Timeline:
        """The multivariate calibrations, revoked ones too, that name a row's quantities."""
        with self._ledger.reading() as db:
            return joint_calibrations(db)

    def reprocess(
        self,
        *,
        instrument: str | None = None,
        interpolate: bool | Callable[[Channel], bool] = False,
        dry_run: bool = False,
        provenance: Provenance | None = None,
        step: Callable[..., Any] = lambda function, *arguments: function(*arguments),
        fan_out: Callable[[reprocessing.Plan, list[str]], list[reprocessing.Totals]] | None = None,
    ) -> dict[str, Any]:
        """Correct again the readings whose calibration in force has changed, and sum that up.

        Interpolations between neighbouring calibrations are published first: for the channels
        with that setting in trueup.toml, or as `interpolate` says, for all or for those that it
        accepts. Each file is one event, and one call of `step`, so a run that was interrupted is
        finished by the next. `fan_out` takes the files instead, to have other processes call
        `reprocess_files`.
        """
        provenance = provenance or Provenance()
        if instrument is not None and all(c.instrument_id != instrument for c in self.status()):
            raise InputError(f"The store has no instrument {instrument!r}; see `trueup status`.")
        timeline, settings = self.timeline(), load_settings(self.path)

        def wanted(channel: Channel) -> bool:
            if callable(interpolate):
                return interpolate(channel)
            return interpolate or bool(settings.of_channel(*channel, "interpolate"))

        new = [
            calibration
            for channel in timeline.channels
            if instrument in (None, channel[0]) and wanted(channel)
            for calibration in interpolations(timeline, channel)
        ]
        if new and dry_run:
            timeline = Timeline([*timeline.calibrations, *new])
        elif new:
            reason = provenance.why or "interpolation between neighbouring calibrations"
            step(self.publish_interpolations, new, replace(provenance, why=reason))
            timeline = self.timeline()

        with self._ledger.reading() as db:
            names = pending(db, timeline, instrument).files
        totals, why = reprocessing.Totals(), replace(provenance, why=provenance.why or _WHY)
        if fan_out:
            unpublished = sorted({(c.instrument_id, c.quantity) for c in new if dry_run})
            plan = reprocessing.Plan(self.head()[0], unpublished, instrument, why, dry_run)
            for part in fan_out(plan, list(names)):
                totals.absorb(part)
        else:
            for name in tracked("Reprocessing", names, len(names)):
                totals.add(step(self.reprocess_file, name, timeline, instrument, why, dry_run))
        return {**totals.summary(), "interpolations": len(new), "dry_run": dry_run}

    def reprocess_files(self, plan: reprocessing.Plan, names: list[str]) -> reprocessing.Totals:
        """Do a share of the files of another process's `reprocess`."""
        timeline = self.timeline(plan.as_of)
        if new := [c for channel in plan.unpublished for c in interpolations(timeline, channel)]:
            timeline = Timeline([*timeline.calibrations, *new])
        totals, rest = reprocessing.Totals(), (plan.instrument, plan.provenance, plan.dry_run)
        for name in names:
            totals.add(self.reprocess_file(name, timeline, *rest))
        return totals

    def reprocess_file(
        self,
        name: str,
        timeline: Timeline,
        instrument: str | None,
        provenance: Provenance,
        dry_run: bool = False,
    ) -> reprocessing.Revision | None:
        """Reprocess one of `pending().files`. None if it is no longer current."""
        rest = self._disk, self._keys, name, timeline, instrument
        with self._ledger.reading() as db:  # outside the lock, so that workers compute side by side
            revision = reprocessing.revise(db, *rest)
        if dry_run or revision is None:
            return revision
        with self.change() as change:
            # A file never changes, but rows stored whole are matched against the rest of the store.
            if parquet.stored_whole(revision.old).any() or not catalogue.is_current(
                change.db, name
            ):
                revision = reprocessing.revise(change.db, *rest)
            if revision:
                reprocessing.commit(change, revision, provenance)
        return revision

    def retract(
        self,
        input: str | os.PathLike[str] | None,
        reason: str,
        provenance: Provenance | None = None,
        *,
        instrument: str | None = None,
        quantity: str | None = None,
        start: When = None,
        end: When = None,
        dry_run: bool = False,
    ) -> dict[str, Any]:
        """Withdraw the readings of an input, given by its path, its name or its hash's start.

        The keywords narrow that to a channel and to [start, end). With no input, the readings
        may have come from anywhere, and `instrument`, `start` and `end` are all required.
        """
        provenance = with_reason(reason, provenance, "retract")
        only = Selection.of(instrument, quantity, start, end)
        if input is None and None in (instrument, start, end):
            raise InputError("Name an input to retract, or give --instrument, --start and --end.")
        if only.start is not None and only.end is not None and only.end <= only.start:
            raise InputError(f"The end, {end}, is not after the start. The end is not included.")
        with self.change() as change:
            source = None if input is None else retracting.find_input(change.db, os.fspath(input))
            return retracting.retract(change, source, only, provenance, dry_run)

    def amend(
        self,
        corrected: pa.Table | Prepared,
        rejected: pa.Table,
        input: Input,
        provenance: Provenance,
        level: float = 0.95,
        unspread: pa.Table | None = None,
    ) -> Committed:
        """As `commit`, but a reading that differs from the stored one replaces it.

        `provenance.why` is required.
        """
        provenance = with_reason(provenance.why, provenance, "amend")
        parts = self._ledger, self._disk, self._keys
        return committing.commit(
            *parts, corrected, rejected, input, provenance, level, unspread, amend=True
        )

    def events_of(self, flow_run: str, after: int) -> list[Event]:
        """The events after number `after` that a flow run wrote."""
        with self._ledger.reading() as db:
            return [e for e in chain.read(db, after + 1) if e.body.get("flow_run") == flow_run]

    def flags_stored_by(self, event: Event) -> pa.Table:
        """The flags and reasons of the new readings of a "correct" event that has some."""
        # Files that the event only rewrote come before the one with its own readings.
        *_, file = (each for each in event.body["added"] if each["folder"] == "corrected")
        return parquet.read_readings(self._disk, file["name"], ["flag", "reasons"])

    def amended_by(self, committed: Committed) -> int:
        """How many stored readings an amendment replaced."""
        if committed.event is None:
            return 0
        with self._ledger.reading() as db:
            return int(chain.one(db, committed.event).body["counts"].get("amended", 0))
