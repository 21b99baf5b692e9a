"""Deciding which calibrations are in force."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from trueup.correction.calibration import Calibration
from trueup.settings.file import load_settings
from trueup.store.base import Base
from trueup.store.changes import publishing, states
from trueup.store.ledger import tables
from trueup.store.records import Input, Provenance, Published


class Approvals(Base):
    """Deciding which calibrations are in force."""

    def revoke(self, id: str, reason: str, provenance: Provenance | None = None) -> Published:
        """Withdraw a published or held calibration for good. Stored readings await `reprocess`."""
        return self._decide("revoke", id, reason, provenance)

    def approve(self, id: str, reason: str, provenance: Provenance | None = None) -> Published:
        """Put a held calibration in force, from its own `valid_from`."""
        return self._decide("approve", id, reason, provenance)

    def held(self) -> list[Published]:
        """The calibrations that failed a gate and await a decision, oldest first."""
        c = tables.calibrations.c
        query = tables.calibrations.select().where(c.state == "held").order_by(c.event, c.position)
        with self._ledger.reading() as db:
            return [publishing.recall(row, self._parse) for row in db.execute(query)]

    def standing(self, id: str) -> Published:
        """A calibration with its state, its gates' results and its "as found"."""
        with self._ledger.reading() as db:
            return publishing.recall(states.find(db, id), self._parse)

    def calibration_row(self, id: str) -> sa.Row[Any]:
        """The ledger's row of the calibration with this id, or the only id that starts so."""
        with self._ledger.reading() as db:
            return states.find(db, id)

    def revoked_ids(self, as_of: int) -> set[str]:
        """Those revoked by event `as_of`, with the interpolations that rest on one of them."""
        c = tables.calibrations.c
        revoked = c.revoked_in <= as_of
        touched = c.instrument_id.in_(sa.select(c.instrument_id).where(revoked))
        with self._ledger.reading() as db:
            ids = set(db.scalars(sa.select(c.id).where(revoked)))
            joins = db.execute(sa.select(c.id, c.document).where(c.gates.is_(None), touched)).all()
        return ids | {r.id for r in joins if any(p.id in ids for p in self._parse(r).parents)}

    def fitted_rows(self, instrument: str | None = None) -> list[sa.Row[Any]]:
        """The ledger's rows of the published and held calibrations, by `valid_from`.

        Documents and interpolations are left out.
        """
        c = tables.calibrations.c
        query = sa.select(
            *(c.id, c.instrument_id, c.quantity, c.state, c.valid_from, c.valid_to),
            *(c.event, c.published_in, c.revoked_in),
        ).where(c.gates.is_not(None), c.state != "revoked")
        if instrument is not None:
            query = query.where(c.instrument_id == instrument)
        since = sa.func.coalesce(c.published_in, c.event)
        with self._ledger.reading() as db:
            return list(
                db.execute(query.order_by(c.valid_from.asc().nulls_first(), since, c.position))
            )

    def latest_starts(self) -> dict[tuple[str, str], datetime]:
        """By channel, the latest `valid_from` of a calibration that is published or held."""
        c = tables.calibrations.c
        query = (
            sa.select(c.instrument_id, c.quantity, sa.func.max(c.valid_from))
            .where(c.state != "revoked", c.valid_from.is_not(None))
            .group_by(c.instrument_id, c.quantity)
        )
        with self._ledger.reading() as db:
            return {(i, q): tables.from_micros(start) for i, q, start in db.execute(query)}

    def import_calibrations(
        self,
        calibrations: Iterable[Calibration],
        source: Input | None = None,
        provenance: Provenance | None = None,
        judge: publishing.Judge | None = None,
    ) -> list[Published]:
        """Publish calibrations made elsewhere, which have no campaign in this store.

        One that fails a gate is held: those of trueup.toml, unless `judge` is given.
        """
        judge = judge or load_settings(self.path).judge
        with self.change() as change:
            admitted = publishing.admit(change, calibrations, self._parse, judge)
            if any(each.new for each in admitted):
                listed = publishing.entries(admitted)
                change.record("import", provenance or Provenance(), source, published=listed)
        return admitted

    def _decide(self, verb: str, id: str, reason: str, provenance: Provenance | None) -> Published:
        with self.change() as change:
            changed = states.decide(change, verb, id, reason, provenance)
            row = states.find(change.db, id)
        return replace(publishing.recall(row, self._parse), new=changed)
