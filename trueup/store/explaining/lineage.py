"""Finding every version that a reading has had, through whatever files have held it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.correction.canonical import dumps
from trueup.store.explaining.evidence import Evidence
from trueup.store.explaining.search import Found, NoSuchReadingError, Wanted, holds
from trueup.store.files import keys, parquet
from trueup.store.ledger.tables import files

__all__ = ["NoSuchReadingError", "Version", "Wanted", "versions"]


@dataclass
class Version:
    """One stored row, current from event `first` up to event `until`; `file` last held it."""

    row: pa.Table
    first: int
    until: int | None
    file: sa.Row[Any]


def versions(evidence: Evidence, reading: Found) -> list[Version]:
    """The reading's versions, oldest first. A row that was only copied to a new file is not one."""
    c, past = files.c, list[Version]()
    query = files.select().where(
        c.folder == "corrected", c.last_time >= reading.time, c.first_time <= reading.time
    )
    same = (
        (pc.field("timestamp").cast(pa.int64()) == reading.time)
        & (pc.field("instrument_id") == reading.instrument)
        & (pc.field("quantity") == reading.quantity)
        & (pc.coalesce(pc.field("reading_id").cast(pa.string()), "") == reading.reading_id)
    )
    for file in evidence.db.execute(query.order_by(c.added_in)).all():
        if not holds(evidence, file, reading.instrument, reading.quantity):
            continue
        table = parquet.read_readings(evidence, file.name, keys.KEY)
        table = table.append_column("position", pa.array(np.arange(table.num_rows)))
        if not len(positions := table.filter(same)["position"].to_numpy()):
            continue
        row = parquet.take_readings(evidence, file.name, positions[:1])
        if past and past[-1].until == file.added_in and _same(past[-1].row, row):
            past[-1].until, past[-1].file = file.removed_in, file
        else:
            past.append(Version(row, file.added_in, file.removed_in, file))
    return past


def _same(a: pa.Table, b: pa.Table) -> bool:
    return dumps(a.to_pylist()) == dumps(b.to_pylist())  # as text, in which NaN equals NaN
