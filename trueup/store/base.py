"""What every part of `Store` builds on."""

import os
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from datetime import UTC, datetime
from typing import Any, Self

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.correction.calibration import Calibration
from trueup.correction.timeline import Timeline
from trueup.errors import StoreError
from trueup.schemas.corrected import CORRECTED_ARROW, ExtraColumns, flatten
from trueup.settings.file import load_settings, store_folder
from trueup.store.changes import committing, publishing, quarantine, states
from trueup.store.changes.change import (
    Change,
    changing,
    confirm_place,
    finish,
    first_received,
    recover,
)
from trueup.store.changes.prepared import Prepared
from trueup.store.checks.copies import refuse_if_behind
from trueup.store.files import parquet
from trueup.store.files.disk import KEPT, is_own, new_name, open_disk
from trueup.store.files.keys import KeyCache
from trueup.store.ledger import catalogue, chain, listing, tables
from trueup.store.location import no_store, open_ledger, places
from trueup.store.records import ChannelStatus, Committed, Event, Input, Provenance, Published
from trueup.store.selection import Selection, When


class Base:
    """Opening a store, adding to it, and reading it."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        create: bool = True,
        timeout: float = 120.0,
    ) -> None:
        self.path = store_folder(os.fspath(path or "")).absolute()
        self._create = create
        files = places(self.path).files
        self._disk = open_disk(self.path, files)
        self._ledger = open_ledger(self.path, timeout)
        self._keys = KeyCache(self._disk)
        self._parsed: dict[str, Calibration] = {}
        try:
            if not self._ledger.exists():
                self._begin()
            elif not files:
                refuse_if_behind(self._ledger, self._disk)
            self._ledger.prepare()
            if files or self._ledger.label != "ledger.db":
                with self._ledger.reading() as db:
                    confirm_place(db, self._disk)
            self._tidy()
        except BaseException:
            self.close()
            raise

    def _tidy(self) -> None:
        if self._create and not self._disk.read_only:
            self._disk.make_folders()
            recover(self._ledger, self._disk)
        else:
            # Reads find a file wherever a crash left it, and a write first tries this again.
            # Nothing is discarded: a copy's lock would not keep out the original's writers.
            with suppress(StoreError):
                finish(self._ledger, self._disk)

    def _begin(self) -> None:
        for folder in KEPT:
            # The ledger is looked for again, since another process may just have made the store.
            if any(map(is_own, self._disk.names(folder))) and not self._ledger.exists():
                raise StoreError(
                    f"There are files in {self._disk.where(folder, '')} but no "
                    f"{self._ledger.label}, or an empty one. Restore it from a backup, or give a "
                    "new store its own folder (--store) and prefix (`files` under [store])."
                )
        if not self._create:
            raise no_store(self.path, ", or start one with `trueup calibrate FILE`")
        self._disk.make_folders()

    def close(self) -> None:
        """Release the database and the duplicate check's memory."""
        self._keys.clear()
        self._ledger.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Store({str(self.path)!r})"

    def change(self) -> AbstractContextManager[Change]:
        """Take the write lock to add or rewrite files under one event, all or nothing."""
        return changing(self._ledger, self._disk)

    def check_writable(self) -> None:
        """Raise `StoreError` unless the lock can be had and a file written. Changes nothing."""
        with self.change():
            self._disk.stage(probe := new_name(0, 0, "0" * 16), pa.py_buffer(bytes(1 << 16)))
            self._disk.discard(probe)

    def publish(
        self,
        calibrations: Iterable[Calibration],
        campaign: pd.DataFrame,
        rejected: pa.Table,
        input: Input,
        provenance: Provenance,
        judge: publishing.Judge | None = None,
        replaces: Iterable[Calibration] = (),
    ) -> list[Published]:
        """Publish calibrations, keeping their campaign and its rejected rows.

        One that is there already changes nothing. One with no `valid_from` holds always if it
        is its channel's first, and otherwise from now. One that fails a gate is held: those
        of trueup.toml, unless `judge` is given. One whose channel is among `replaces` takes
        that one's start.
        """
        judge = judge or load_settings(self.path).judge
        with self.change() as change:
            admitted = publishing.admit(change, calibrations, self._parse, judge, replaces)
            publishing.record_campaign(change, admitted, campaign, rejected, input, provenance)
        return admitted

    def publish_interpolations(
        self, calibrations: Iterable[Calibration], provenance: Provenance
    ) -> list[Published]:
        """Publish interpolations, which have no campaign. Those already there change nothing."""
        with self.change() as change:
            return publishing.interpolate(change, list(calibrations), provenance)

    def commit(
        self,
        corrected: pa.Table | Prepared,
        rejected: pa.Table,
        input: Input,
        provenance: Provenance,
        level: float = 0.95,
        unspread: pa.Table | None = None,
    ) -> Committed:
        """Store one batch from `correct_feed`, with the rows that validation rejected.

        Duplicates are dropped, missing readings filled in and conflicts quarantined. A batch
        with nothing new leaves no event. `level` is that of the batch's intervals. For a feed with
        several readings in a row, `unspread` holds its rows as they came: any that were stored
        whole, for want of a calibration, give way to their quantities' rows.
        """
        parts = self._ledger, self._disk, self._keys
        return committing.commit(*parts, corrected, rejected, input, provenance, level, unspread)

    def received_at(self, sha256: str) -> datetime:
        """When an input was first received. Every caller, ever, gets the same answer."""
        with self._ledger.reading() as db:
            received = first_received(db, sha256)
        if received is None:
            with self._ledger.writing() as db:
                received = first_received(db, sha256)
                if received is None:
                    received = tables.to_micros(datetime.now(UTC))
                    db.execute(tables.receipts.insert(), {"sha256": sha256, "received": received})
        return tables.from_micros(received)

    def head(self) -> tuple[int, str]:
        """The number and hash of the last event."""
        with self._ledger.reading() as db:
            return chain.head(db)

    def events(self) -> Iterator[Event]:
        """The ledger, oldest event first."""
        with self._ledger.reading() as db:
            yield from chain.read(db)

    def calibrations(self, as_of: int | None = None) -> list[Calibration]:
        """Those in force, now or after event `as_of`, in order of publication."""
        c = tables.calibrations.c
        query = sa.select(c.id, c.document).order_by(c.published_in, c.position)
        if as_of is None:
            query = query.where(c.state == "published")
        else:
            standing = sa.or_(c.revoked_in.is_(None), c.revoked_in > as_of)
            query = query.where(c.published_in <= as_of, standing)
        with self._ledger.reading() as db:
            rows = db.execute(query).all()
        return [self._parse(row) for row in rows]

    def calibrations_version(self) -> tuple[int | None, ...]:
        """A value that changes whenever the calibrations in force do, and is quick to get."""
        c = tables.calibrations.c
        latest = (
            sa.select(sa.func.max(n)).scalar_subquery() for n in (c.published_in, c.revoked_in)
        )
        with self._ledger.reading() as db:
            return tuple(db.execute(sa.select(*latest)).one())

    def calibration(self, id: str) -> Calibration:
        """The calibration, in any state, with this id or the only id that starts so."""
        with self._ledger.reading() as db:
            return self._parse(states.find(db, id))

    def _parse(self, row: Any) -> Calibration:
        if row.id not in self._parsed:
            self._parsed[row.id] = Calibration.from_json(row.document)
        return self._parsed[row.id]

    def timeline(self, as_of: int | None = None) -> Timeline:
        """Which calibration applies to each channel, when: as known now, or after event `as_of`."""
        return Timeline(self.calibrations(as_of))

    def quick_timeline(self) -> Timeline:
        """`timeline`, for correcting: a plain line is parsed only if a row needs more of it."""
        with self._ledger.reading() as db:
            return Timeline(listing.listed(db, self._parse, self._load))

    def _outline(self, db: sa.Connection) -> Timeline:
        """`timeline`, for seeing which calibration holds when: only interpolations are parsed."""
        return Timeline(listing.listed(db, self._parse, self._load, outline=True))

    def _load(self, id: str) -> Calibration:
        return self._parsed.get(id) or self.calibration(id)

    def batches(
        self,
        instrument: str | None = None,
        quantity: str | None = None,
        start: When = None,
        end: When = None,
        *,
        as_of: int | None = None,
    ) -> Iterator[pa.Table]:
        """The readings in [start, end), a file at a time, with the schema CORRECTED_ARROW.

        They are those stored at the time of this call, or just after event `as_of`, whatever is
        written while they are being read.
        """
        only = Selection.of(instrument, quantity, start, end)
        with self._ledger.reading() as db:
            names = catalogue.corrected_files(db, only.start, only.last, as_of)
        return self._filtered(names, only.conditions())

    def _filtered(self, names: list[str], conditions: list[pc.Expression]) -> Iterator[pa.Table]:
        for name in names:
            table = parquet.read_readings(self._disk, name)
            for condition in conditions:
                table = table.filter(condition)
            if table.num_rows:
                yield table

    def extra_columns(self) -> ExtraColumns:
        """The names of all the covariates and labels ever stored, for `flatten`."""
        with self._ledger.reading() as db:
            rows = db.execute(tables.extra_columns.select()).all()
        return ExtraColumns(
            *(sorted(row.name for row in rows if row.kind == kind) for kind in ExtraColumns._fields)
        )

    def read(
        self,
        instrument: str | None = None,
        quantity: str | None = None,
        start: When = None,
        end: When = None,
        *,
        as_of: int | None = None,
    ) -> pd.DataFrame:
        """The readings in [start, end) as one flat table, in time order."""
        parts = self.batches(instrument, quantity, start, end, as_of=as_of)
        table = pa.concat_tables([CORRECTED_ARROW.empty_table(), *parts])
        return flatten(table.sort_by("timestamp")).to_pandas()

    def quarantined(self) -> pd.DataFrame:
        """The rows set aside: `input`, `input_id`, `input_row`, `cause`, and `values` as JSON."""
        with self._ledger.reading() as db:
            return quarantine.read_all(db, self._disk)

    def status(self) -> list[ChannelStatus]:
        """Each channel that has a calibration or readings, from the ledger alone."""
        c, now = tables.calibrations.c, pd.Timestamp.now("UTC")
        with self._ledger.reading() as db:
            query = tables.channels.select().where(tables.channels.c.last_time.is_not(None))
            stored = {(r["instrument_id"], r["quantity"]): r for r in db.execute(query).mappings()}
            timeline = self._outline(db)
            holding = (timeline.in_force(*channel, now) for channel in timeline.channels)
            ids = [each.id for each in holding if each]
            documents = tables.rows_with(db, sa.select(c.id, c.document), c.id, ids)
            in_force = {(e.instrument_id, e.quantity): e for e in map(self._parse, documents)}
        report = []
        for channel in sorted({*stored, *timeline.channels}):
            calibration = in_force.get(channel)
            flags, last = {}, None
            if row := stored.get(channel):
                flags = {flag: row[f"flag_{flag}"] for flag in tables.FLAGS if row[f"flag_{flag}"]}
                last = pd.Timestamp(row["last_time"], unit="us", tz="UTC")
            due = calibration.valid_to if calibration else None
            report.append(
                ChannelStatus(*channel, calibration, due, sum(flags.values()), last, flags)
            )
        return report
