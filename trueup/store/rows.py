"""Reading stored rows as they stood at one event, while files are joined and deleted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.errors import DamagedFileError, InputError
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.store import damage, tail
from trueup.store.events import Selection
from trueup.store.files import digests, parquet
from trueup.store.files.layout import Reach
from trueup.store.ledger import catalogue, chain
from trueup.store.shelf import MovedOnError
from trueup.store.storage import Storage

_SELECTING = ("instrument_id", "quantity", "timestamp")
#: A column that orders one event's rows: as they came or, in format 1, as they lie in their file.
_PLACE = "place"
_LOT = ("written_in", "written_as")


@dataclass(frozen=True)
class Moment:
    """An event of the ledger and, if it is meant as now, the rows that waited in the tail."""

    event: int
    unsealed: pa.Table | None = None

    @classmethod
    def now(cls, storage: Storage) -> Self:
        with storage.reading() as db:
            event, parts = chain.head(db)[0], tail.waiting(db)
        tables = [part.rows() for part in parts if part.entry.folder == "corrected"]
        return cls(event, parquet.in_one_piece(tables) if tables else None)


def stored_rows(
    storage: Storage,
    only: Selection,
    columns: Sequence[str] | None = None,
    moment: Moment | None = None,
    when: catalogue.Condition | None = None,
) -> Iterator[pa.Table]:
    """The selected rows, a file at a time; of those files that meet `when`, if it is given."""
    at, wanted = moment or Moment.now(storage), list(columns or CORRECTED_ARROW.names)
    needed = list(
        dict.fromkeys([*_SELECTING, *("input_row" if n == _PLACE else n for n in wanted)])
    )

    def parts() -> Iterator[pa.Table]:
        done: set[str] = set()
        # The lots read so far that may turn up again, in a file that is joined meanwhile.
        lots, files, again = [np.empty(0, np.int64)], files_at(storage, only, at.event, when), False
        while files:
            file = files.pop(0)
            if file.name in done or file.dropped_in:
                continue
            later = file.added_in > at.event
            with_lots = list(dict.fromkeys([*needed, *(_LOT if later or file.joinable else ())]))
            try:
                rows = parquet.read_readings(storage.shelf, file.name, with_lots)
            except MovedOnError:
                files, again = files_at(storage, only, at.event, when), True
                continue
            except DamagedFileError as error:
                if storage.create:
                    damage.note(storage.disk, error.name, error.fault)
                if _may_hold(storage, file.name, only):
                    raise
                continue
            done.add(file.name)
            if file.first_group is None and _PLACE in wanted:
                rows = rows.append_column(_PLACE, pa.array(np.arange(len(rows))))
            if later:
                rows = rows.filter(pc.field("written_in") <= at.event)
            if later and again and len(rows):
                rows = rows.filter(~np.isin(digests.lots_of(rows), np.concatenate(lots)))
            rows = selected(rows, only)
            if file.joinable and len(rows):
                lots.append(np.unique(digests.lots_of(rows)))
            yield rows
        if at.unsealed:
            yield selected(at.unsealed, only)

    def chosen(rows: pa.Table) -> pa.Table:
        own = [name if name in rows.column_names else "input_row" for name in wanted]
        return rows.select(own).rename_columns(wanted)

    return map(chosen, filter(len, parts()))


def _may_hold(storage: Storage, name: str, only: Selection) -> bool:
    """Whether a file's entry allows that it has rows of the selection."""
    with storage.reading() as db:
        spans = [span for entry in catalogue.entries(db, [name]) for span in entry.spans]
    return not spans or any(
        only.instrument in (None, i)
        and only.quantity in (None, q)
        and Reach.between(only.start, only.last).meets([(first, last)])
        for i, q, _, first, last, _ in spans
    )


def files_at(
    storage: Storage, only: Selection, event: int, when: catalogue.Condition | None = None
) -> list[Any]:
    """The files that may hold a selection as it stood just after `event`, lost ones included."""
    condition = catalogue.as_of(event) if when is None else catalogue.as_of(event) & when
    with storage.reading() as db:
        files = catalogue.listed(db, catalogue.reach_of(db, only), condition)
        for seq in {file.dropped_in for file in files} - {None}:
            if expired := {*chain.one(db, seq).facts.expired} & {file.name for file in files}:
                until = max(file.removed_in for file in files if file.name in expired)
                raise InputError(
                    f"As of event {event}: `retention` has dropped some of those readings' old "
                    f"versions, in event {seq}. Ask for event {until} or later, or use a copy "
                    "made before that."
                )
    return files


def selected(rows: pa.Table, only: Selection) -> pa.Table:
    """The rows that a selection takes."""
    time = pc.field("timestamp").cast(pa.int64())
    for compare, column, value in (
        (pc.equal, pc.field("instrument_id"), only.instrument),
        (pc.equal, pc.field("quantity"), only.quantity),
        (pc.greater_equal, time, only.start),
        (pc.less, time, only.end),
    ):
        if value is not None:
            rows = rows.filter(compare(column, value))
    return rows
