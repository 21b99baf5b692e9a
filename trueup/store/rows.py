"""Reading stored rows as they stood at one event, while files are joined and deleted."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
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
#: A column to sort by, for the order in which rows came. In format 1 that is their files' order.
PLACE = "place"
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
    ordering = ("event", "input_row") if PLACE in wanted else ()
    needed = [name for name in dict.fromkeys([*_SELECTING, *wanted, *ordering]) if name != PLACE]

    def parts() -> Iterator[pa.Table]:
        count = 0
        unsealed = [(False, selected(at.unsealed, only))] if at.unsealed else []
        for old, rows in itertools.chain(_sealed(storage, only, needed, at.event, when), unsealed):
            if ordering:
                event, number = (rows[name].fill_null(at.event + 1).to_numpy() for name in ordering)
                place = count + np.arange(len(rows)) if old else event * 2**32 + number
                rows, count = rows.append_column(PLACE, pa.array(place)), count + len(rows)
            yield rows.select(wanted)

    return filter(len, parts())


def _sealed(
    storage: Storage,
    only: Selection,
    columns: list[str],
    event: int,
    when: catalogue.Condition | None,
) -> Iterator[tuple[bool, pa.Table]]:
    """For each file, whether it is of format 1, and its selected rows as of `event`.

    If a file has been joined before its turn, the files are listed again. A new one among them may
    then repeat lots that have been given already, and those are left out.
    """
    files, relisted = files_at(storage, only, event, when), False
    given_files, given_lots = set[str](), [np.empty(0, np.int64)]
    while files:
        file = files.pop(0)
        if file.name in given_files or file.dropped_in:
            continue
        is_later = file.added_in > event
        needed = list(dict.fromkeys([*columns, *(_LOT if is_later or file.joinable else ())]))
        try:
            rows = parquet.read_readings(storage.shelf, file.name, needed)
        except MovedOnError:
            files, relisted = files_at(storage, only, event, when), True
            continue
        except DamagedFileError as error:
            if storage.create:
                damage.note(storage.disk, error.name, error.fault)
            if _may_hold(storage, file.name, only):
                raise
            continue
        given_files.add(file.name)
        if is_later:
            rows = rows.filter(pc.field("written_in") <= event)
        if is_later and relisted and len(rows):
            rows = rows.filter(~np.isin(digests.lots_of(rows), np.concatenate(given_lots)))
        rows = selected(rows, only)
        if file.joinable and len(rows):
            given_lots.append(np.unique(digests.lots_of(rows)))
        yield file.first_group is None, rows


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
                    "made before that. A follower of the changes must read everything again."
                )
    return files


def in_large_parts(batches: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    """The batches, joined until each has so many rows. Small ones cost most for each row."""
    held, count = [], 0
    for each in batches:
        held.append(each)
        if (count := count + len(each)) >= rows:
            yield parquet.in_one_piece(held)
            held, count = [], 0
    if count:
        yield parquet.in_one_piece(held)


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
