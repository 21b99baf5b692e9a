"""Withdrawing readings: one input's, or an instrument's over a period."""

import hashlib
import os
import re
from dataclasses import asdict
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.errors import InputError
from trueup.store.changes.change import Change
from trueup.store.files import parquet
from trueup.store.ledger import catalogue
from trueup.store.ledger.tables import inputs
from trueup.store.records import Input, Provenance, storable
from trueup.store.selection import Selection

_SHOWN = 5


def find_input(db: sa.Connection, given: str) -> Input:
    """The one input that is this file, or has this name, or whose hash starts so."""
    c = inputs.c
    named = c.name.in_([storable(given), storable(os.path.basename(given.rstrip("/")))])
    is_file = os.path.isfile(given)
    if is_file:
        try:
            with open(given, "rb") as file:
                wanted = c.sha256 == hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(f"Cannot read {given}: {error.strerror}. Give its hash.") from error
    elif re.fullmatch("[0-9a-fA-F]{6,64}", given):
        wanted = named | c.sha256.startswith(given.lower())
    else:
        wanted = named

    def matching(condition: sa.ColumnElement[bool]) -> list[Input]:
        query = sa.select(c.name, c.sha256).where(condition).order_by(c.event.desc())
        return [Input(*row) for row in db.execute(query.limit(_SHOWN))]

    found = matching(wanted)
    if len(found) == 1:
        return found[0]
    if others := found or matching(named):
        cause = "names several inputs" if found else "has changed since it was loaded"
        listed = ", ".join(f"{each.id} ({each.name})" for each in others)
        raise InputError(
            f"{given} {cause}. Give the hash of the one meant; newest first: {listed}."
        )
    raise InputError(
        f"The store has no input {given}. Give the file's path, its name, or at least six "
        "characters of its hash; `trueup log` lists them."
    )


def retract(
    change: Change, source: Input | None, only: Selection, provenance: Provenance, dry_run: bool
) -> dict[str, Any]:
    """Remove these current readings, all in one event; with none, record nothing."""
    conditions = only.conditions() + ([pc.field("input_id") == source.id] if source else [])
    within = set(catalogue.corrected_files(change.db, only.start, only.last))
    columns, retracted = ["instrument_id", "quantity", "timestamp", "input_id"], 0
    for entry in list(catalogue.current_entries(change.db)):
        if entry["name"] not in within or (source and source.id not in entry["inputs"]):
            continue
        rows = parquet.read_readings(change.disk, entry["name"], columns)
        rows = rows.append_column("position", pa.array(np.arange(len(rows))))
        positions = reduce(pa.Table.filter, conditions, rows)["position"].to_numpy()
        if len(positions) and not dry_run:
            change.drop(entry["name"], positions)
        retracted += len(positions)
    if retracted and not dry_run:
        chosen = {key: value for key, value in asdict(only).items() if value is not None}
        facts = {"counts": {"retracted": retracted}} | ({"selection": chosen} if chosen else {})
        change.record("retract", provenance, source, **facts)
    return {
        "input": source and source.name,
        "sha256": source and source.sha256,
        "retracted": retracted,
        "event": change.event.seq if change.event else None,
        "dry_run": dry_run,
    }
