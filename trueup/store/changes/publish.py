"""Carrying out decisions: publishing, importing, approving and revoking calibrations."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd
import pyarrow as pa
import sqlalchemy as sa

from trueup.correction.calibration import Calibration
from trueup.correction.canonical import dumps
from trueup.errors import InputError
from trueup.store import quarantine
from trueup.store.decision import Judge, Published, channel_of, decide, decide_each
from trueup.store.doubt import links_of
from trueup.store.events import CalibrationEntry, Counts, Facts, Input, Named, Provenance
from trueup.store.ledger import tables
from trueup.store.registry import Registry, find, packed_line, with_doubts
from trueup.store.storage import Storage

#: So many calibrations of each kind in an event are read back before it is written.
_READ_BACK = 50


class Publisher:
    """Changes which calibrations a store has, and their states."""

    def __init__(self, storage: Storage, registry: Registry) -> None:
        self._change, self._registry = storage.change, registry

    def publish(
        self,
        calibrations: Iterable[Calibration],
        judge: Judge | None,
        provenance: Provenance,
        source: Input | None = None,
        campaign: tuple[pd.DataFrame, pa.Table] | None = None,
        replaces: Iterable[Calibration] = (),
    ) -> list[Published]:
        """Decide on each calibration, and record those that are new as one event.

        `campaign` has the rows that they were fitted on and those that were rejected, which are
        kept. Without it they are imported.
        """
        members = [member for each in calibrations for member in each.members]
        with self._change() as change:
            pasts = self._registry.pasts(change.db, (each.instrument_id for each in members))
            results = decide_each(members, pasts, judge, change.time, replaces)
            results = with_doubts(change.db, results)
            new = [each for each in results if each.new]
            links = {each.calibration.id: each.replaces for each in new if each.replaces}
            rests_on = links_of(change.db, [each.calibration for each in new])
            facts = Facts(
                published=_entries(new), replaces=links or None, rests_on=rests_on or None
            )
            if campaign is not None and source is not None:
                rows, rejected = campaign
                if new:
                    change.add_file("campaigns", pa.Table.from_pandas(rows, preserve_index=False))
                quarantine.set_aside(change, rejected, source)
                counts = Counts(rows=len(rows) + len(rejected), quarantined=len(rejected))
                if change.added:
                    change.record("publish", provenance, source, replace(facts, counts=counts))
            elif new:
                change.record("import", provenance, source, facts)
        return self._with_revocations(results, provenance)

    def interpolate(self, calibrations: list[Calibration], provenance: Provenance) -> None:
        """Publish interpolations, which meet no gate. Those already there change nothing."""
        with self._change() as change:
            column, by_id = tables.calibrations.c.id, {each.id: each for each in calibrations}
            known = {
                row.id for row in tables.rows_with(change.db, sa.select(column), column, by_id)
            }
            if new := [Published(each, True) for id, each in by_id.items() if id not in known]:
                change.record("interpolate", provenance, facts=Facts(published=_entries(new)))

    def approve(self, id: str, reason: str, provenance: Provenance) -> Published:
        """Put a held calibration in force, and revoke the one that it was to replace."""
        why = provenance.because(reason, "approve a calibration")
        with self._change() as change:
            row = find(change.db, id)
            if row.state == "revoked":
                raise InputError(
                    f"Calibration {row.id} was revoked in event {row.revoked_in}, which is final. "
                    "Calibrate again; to use the same campaign, give another --valid-from."
                )
            result = self._registry.standing(row.id)
            if not (own := result.calibration).parents:
                past = self._registry.pasts(change.db, [own.instrument_id])[channel_of(own)]
                result = decide(own, past, None, change.time, approved=True)
                (result,) = with_doubts(change.db, [result])
            if result.new:
                change.record("approve", why, facts=Facts(approved=[_named(own)]))
        return self._with_revocations([result], provenance)[0]

    def revoke(self, id: str, reason: str, provenance: Provenance) -> Published:
        """Withdraw a published or held calibration for good."""
        why = provenance.because(reason, "revoke a calibration")
        with self._change() as change:
            found = self._registry.standing(id)
            if new := found.state != "revoked":
                change.record("revoke", why, facts=Facts(revoked=[_named(found.calibration)]))
        return replace(found, new=new, state="revoked", doubt=None)

    def _with_revocations(self, results: list[Published], who: Provenance) -> list[Published]:
        """Each is an event of its own. After a crash, the same command again completes them."""
        for each in results:
            if each.revokes:
                self.revoke(each.revokes, f"replaced by {each.calibration.id}", who)
        return results


def _named(calibration: Calibration) -> Named:
    return Named(calibration.id, *channel_of(calibration))


def _entries(new: list[Published]) -> list[CalibrationEntry]:
    entries = list(map(_entry, new))
    kinds: Counter[object] = Counter()
    for each, entry in zip(new, entries, strict=True):
        c = each.calibration
        kinds[kind := (c.method, c.model, c.direction, c.drift is None)] += 1
        if kinds[kind] <= _READ_BACK:
            _read_back(c, entry.document)
    return entries


def _read_back(calibration: Calibration, document: str) -> None:
    try:
        Calibration.from_json(document)
    except InputError as error:
        # Events are for ever: one that cannot be read back would stop every later correction.
        raise RuntimeError(f"Bug in trueup: {calibration!r} does not survive saving.") from error


def _entry(published: Published) -> CalibrationEntry:
    calibration = published.calibration
    start, end = calibration.valid_from, calibration.valid_to
    return CalibrationEntry(
        id=calibration.id,
        instrument_id=calibration.instrument_id,
        quantity=calibration.quantity,
        fingerprint=calibration.fingerprint,
        valid_from=None if start is None else tables.to_micros(start),
        valid_to=None if end is None else tables.to_micros(end),
        unit=calibration.unit,
        line=packed_line(calibration),
        document=calibration.to_json(),
        state=published.state,
        gates=None if calibration.parents else dumps(published.gates),
        as_found=dumps(published.as_found) if published.as_found else None,
    )
