"""Withdrawing readings: one input's, or an instrument's over a period."""

import os
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.errors import InputError
from trueup.store.events import Counts, Facts, Provenance, Selection
from trueup.store.files import parquet
from trueup.store.inputs import find_input
from trueup.store.ledger import catalogue
from trueup.store.ledger.tables import from_micros
from trueup.store.storage import Storage
from trueup.store.view import selected
from trueup.summary import Summary


@dataclass(frozen=True)
class Retracted(Summary):
    """How many readings were withdrawn, from which input, and by which event."""

    input: str | None
    sha256: str | None
    retracted: int
    event: int | None
    dry_run: bool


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
    columns, retracted = ["instrument_id", "quantity", "timestamp", "input_id"], 0
    with storage.change() as change:
        source = None if input is None else find_input(change.db, os.fspath(input))
        within = set(catalogue.corrected_files(change.db, only.start, only.last))
        for entry in list(catalogue.current_entries(change.db)):
            if entry.name not in within or (source and source.id not in entry.inputs):
                continue
            rows = parquet.read_readings(change.disk, entry.name, columns)
            rows = selected(rows.append_column("position", pa.array(np.arange(len(rows)))), only)
            if source:
                rows = rows.filter(pc.field("input_id") == source.id)
            if len(rows) and not dry_run:
                change.drop(entry.name, rows["position"].to_numpy())
            retracted += len(rows)
        if retracted and not dry_run:
            limits = None if only == Selection() else only
            facts = Facts(Counts(retracted=retracted), selection=limits)
            change.record("retract", provenance, source, facts)
    name, sha256 = (source.name, source.sha256) if source else (None, None)
    return Retracted(name, sha256, retracted, change.event.seq if change.event else None, dry_run)
