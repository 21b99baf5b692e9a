"""Withdrawing readings: one input's, or an instrument's over a period."""

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.correction.feed import times
from trueup.correction.timeline import Channel
from trueup.errors import InputError, StoreError
from trueup.store.events import Counts, Facts, Provenance, Selection
from trueup.store.files import parquet
from trueup.store.impact import fitted_on
from trueup.store.inputs import find_input
from trueup.store.ledger import catalogue
from trueup.store.ledger.tables import from_micros
from trueup.store.quarantine import Quarantine
from trueup.store.rows import selected
from trueup.store.shelf import MovedOnError
from trueup.store.storage import Storage
from trueup.summary import Summary, optional

_COLUMNS = ["instrument_id", "quantity", "timestamp", "input_id"]


@dataclass(frozen=True)
class Retracted(Summary):
    """How many readings were withdrawn, from which input, and by which event."""

    input: str | None
    sha256: str | None
    retracted: int
    event: int | None
    dry_run: bool
    #: The ids of any calibrations whose reference channel had some of these readings.
    reference_of: list[str] | None = optional()


def retract(
    storage: Storage,
    input: str | os.PathLike[str] | None,
    only: Selection,
    reason: str,
    who: Provenance,
    dry_run: bool,
) -> Retracted:
    """Remove these current readings, all in one event; with none, record nothing."""
    provenance = who.because(reason, "retract readings")
    if input is None and None in (only.instrument, only.start, only.end):
        raise InputError("Name an input to retract, or give --instrument, --start and --end.")
    if only.start is not None and only.end is not None and only.end <= only.start:
        end = from_micros(only.end)
        raise InputError(f"The end, {end}, is not after the start. The end is not included.")
    storage.try_to_seal()
    source = None if input is None else find_input(storage, os.fspath(input))
    for _, sender, rows in Quarantine(storage).blocked():
        if len(selected(rows, only)) and (not source or source.id == sender.details["input_id"]):
            raise StoreError(
                "Some of these readings wait in the quarantine, and a repair would bring them "
                "back. Nothing was retracted. Run `trueup repair` first."
            )

    spans: dict[Channel, tuple[int, int]] = {}

    @cache
    def positions(name: str) -> np.ndarray:
        rows = parquet.read_readings(storage.shelf, name, _COLUMNS)
        rows = selected(rows.append_column("position", pa.array(np.arange(len(rows)))), only)
        if source:
            rows = rows.filter(pc.field("input_id") == source.id)
        timed = rows.append_column("time", pa.array(times(rows))).unify_dictionaries()
        ends = timed.group_by(_COLUMNS[:2]).aggregate([("time", "min"), ("time", "max")])
        for each in ends.to_pylist():
            channel = each["instrument_id"], each["quantity"]
            both = (*spans.get(channel, ()), each["time_min"], each["time_max"])
            spans[channel] = min(both), max(both)
        return np.asarray(rows["position"].to_numpy())

    def search(db: sa.Connection) -> dict[str, np.ndarray]:
        entries = catalogue.entries_within(db, catalogue.reach_of(db, only))
        names = [e.name for e in entries if not source or source.id in (e.inputs or [source.id])]
        return {name: positions(name) for name in names if len(positions(name))}

    with suppress(MovedOnError), storage.reading() as db:
        search(db)  # ahead of the lock, for which live feeds would wait
    with storage.change() as change:
        found = search(change.db)
        retracted, below = sum(map(len, found.values())), fitted_on(change.db, spans) or None
        for file in () if dry_run else found:
            change.drop(file, found[file])
        if retracted and not dry_run:
            limits = None if only == Selection() else only
            facts = Facts(Counts(retracted=retracted), selection=limits)
            change.record("retract", provenance, source, facts)
    name, sha256 = (source.name, source.sha256) if source else (None, None)
    event = change.event.seq if change.event else None
    return Retracted(name, sha256, retracted, event, dry_run, reference_of=below)
