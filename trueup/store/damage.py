"""The files that have been found damaged, noted in the store's folder until they are put right.

The notes are outside the ledger, so that `verify`, which only reads it, can leave them too.
"""

import json
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa

from trueup.correction.feed import times
from trueup.errors import StoreError
from trueup.store.events import FileEntry
from trueup.store.files.disk import Disk

_FOLDER = "damaged"


@dataclass(frozen=True)
class Damage:
    """A file's name, what is wrong with it, and when that was first seen, in ISO 8601."""

    file: str
    cause: str
    since: str


def note(disk: Disk, name: str, cause: str) -> None:
    """Remember that a file is damaged, if the folder can be written to."""
    with suppress(StoreError):
        if not disk.holds(_FOLDER, f"{name}.json"):
            found = Damage(name, cause, datetime.now(UTC).isoformat(timespec="seconds"))
            disk.note(f"{_FOLDER}/{name}.json", json.dumps(vars(found)))


def known(disk: Disk) -> list[Damage]:
    """The damage that has been noted."""
    found = []
    for name in sorted(disk.names(_FOLDER)):
        with suppress(ValueError, TypeError):
            found.append(Damage(**json.loads(disk.noted(f"{_FOLDER}/{name}") or "")))
    return found


def count(disk: Disk) -> int:
    """How many files have been noted, as far as can be seen."""
    with suppress(StoreError):
        return len(disk.names(_FOLDER))
    return 0


def forget(disk: Disk, but: Collection[str]) -> None:
    """Drop the notes, after a check of every file has found only these to be damaged."""
    for each in known(disk):
        if each.file not in but:
            with suppress(StoreError):
                Disk(disk.root).delete(_FOLDER, f"{each.file}.json")


def may_be_in(entry: FileEntry, rows: pa.Table, any_quantity: bool) -> np.ndarray:
    """Which of these readings a file may have a version of, going by its entry."""
    if not entry.spans:
        return np.ones(len(rows), bool)
    channel = ["instrument_id"] if any_quantity else ["instrument_id", "quantity"]
    columns = ["instrument_id", "quantity", "calibration", "first", "last", "count"]
    spans = pd.DataFrame(entry.spans, columns=columns).groupby(channel)
    own = pd.DataFrame({name: rows[name].cast(pa.string()).to_pandas() for name in channel})
    own = own.join(spans.agg({"first": "min", "last": "max"}), on=channel)
    return np.asarray((own["first"] <= times(rows)) & (times(rows) <= own["last"]))
