"""Committing one batch of corrected readings as one event."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.correction.units import in_words
from trueup.errors import DamagedFileError
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.schemas.extras import ExtraColumns
from trueup.schemas.screen import REJECTED_ARROW
from trueup.store import damage, quarantine, tail
from trueup.store.change import Change
from trueup.store.changes import whole_rows
from trueup.store.changes.duplicates import Matches, match
from trueup.store.events import Arrival, Counts, Facts, Input, Provenance
from trueup.store.files import keys
from trueup.store.files.encoded import BULK_ROWS, Encoded, new_files
from trueup.store.ledger import catalogue, tables
from trueup.store.storage import Storage

#: Stored rows: by file, their positions in it.
Places = dict[str, np.ndarray]
_NO_ROWS = REJECTED_ARROW.empty_table()


@dataclass(frozen=True)
class Prepared:
    """A corrected batch with its key hashes, and its files in case every row turns out new."""

    batch: pa.Table
    hashes: np.ndarray
    probe: keys.HashSet
    files: list[Encoded] | None


@dataclass(frozen=True)
class Committed:
    """What became of one batch: rows = corrected + duplicates + quarantined.

    `conflicts` are among `quarantined`, and `filled` among `corrected`. `amended` counts the
    stored readings that were replaced, and `flags` the corrected rows. `event` is None when the
    batch changed nothing, or waits in the tail. `stored()` gives the stored version of the
    batch's corrected rows and duplicates, in input order.
    """

    rows: int
    corrected: int
    duplicates: int
    quarantined: int
    conflicts: int
    filled: int
    amended: int
    flags: dict[int, int]
    quarantine_file: str | None
    event: int | None
    stored: Callable[[], pa.Table] = field(repr=False, compare=False)
    #: The conversions of units that were made, in words.
    conversions: list[str]
    #: For each corrected row of the batch: whether it was stored, and whether it conflicts.
    kept: np.ndarray = field(repr=False, compare=False)
    conflicting: np.ndarray = field(repr=False, compare=False)
    #: The columns in which conflicts differ from the readings that stand.
    differing: tuple[str, ...] = ()
    #: The rows that a damaged file kept out, as rejected ones. `conflicting` marks them too.
    blocked: pa.Table = field(default_factory=lambda: _NO_ROWS, repr=False, compare=False)


def prepare(corrected: pa.Table, source: Input, live: bool = False) -> Prepared:
    """Do the part of a commit that needs no lock, and so can be done beside other work.

    A `live` batch is left for `compact` to split by group, unless it is a bulk load.
    """
    input_id = pa.DictionaryArray.from_arrays(np.zeros(len(corrected), np.int32), [source.id])
    batch = corrected.append_column("input_id", input_id)
    batch = batch.select(CORRECTED_ARROW.names).cast(CORRECTED_ARROW)
    hashes = keys.key_hashes(batch)
    split = not live or len(batch) >= BULK_ROWS
    files = new_files(batch, split) if len(batch) > tail.MOST_ROWS else None
    return Prepared(batch, hashes, keys.HashSet(hashes), files)


def commit(
    storage: Storage,
    corrected: pa.Table | Prepared,
    rejected: pa.Table,
    source: Input,
    provenance: Provenance,
    level: float = 0.95,
    unspread: pa.Table | None = None,
    amend: bool = False,
    defer: bool = False,
) -> Committed:
    """Store one corrected batch, with the rows that validation rejected.

    Duplicates are dropped, missing readings filled in and conflicts quarantined. With `amend`, a
    reading that differs from the stored one replaces it instead. A batch with nothing new leaves
    no event. `level` is that of the batch's intervals. For a feed with several readings in a row,
    `unspread` holds its rows as they came: any that were stored whole, for want of a calibration,
    give way to their quantities' rows. With `defer`, a batch that replaces nothing waits in the
    tail, if there is room. Rows that need a damaged file are set aside until it is repaired.
    """
    ready = corrected if isinstance(corrected, Prepared) else prepare(corrected, source)
    batch, free = ready.batch, np.ones(len(ready.batch), bool)
    blocked, damaged = _NO_ROWS, set[str]()
    how = source, provenance, level, unspread, amend, defer
    while True:
        bad = pa.concat_tables([rejected.cast(REJECTED_ARROW), blocked]) if damaged else rejected
        try:
            done = _commit(storage, ready, bad, damaged, *how)
            break
        except DamagedFileError as error:
            damage.note(storage.disk, error.name, error.fault)
            needy = free & _needing(storage, error.name, batch, unspread is not None)
            if amend and needy.any():  # taken in later, they would no longer amend
                raise
            if needy.any():
                waiting = quarantine.describe_blocked(batch.filter(needy), error)
                blocked, free = pa.concat_tables([blocked, waiting]), free & ~needy
                ready = prepare(batch.filter(free).drop_columns("input_id"), source)
            elif error.name in damaged:
                raise
            damaged.add(error.name)
    if not len(blocked):
        return done
    kept, conflicting = np.zeros(len(batch), bool), ~free
    kept[free], conflicting[free] = done.kept, done.conflicting
    return replace(done, kept=kept, conflicting=conflicting, blocked=blocked)


def _needing(storage: Storage, name: str, batch: pa.Table, spread: bool) -> np.ndarray:
    """Which rows need this file. Rows made of one row of several readings go together."""
    with storage.reading() as db:
        entries = list(catalogue.entries(db, [name]))
    numbers = batch["input_row"].to_numpy()
    needy = [numbers[damage.may_be_in(entry, batch, spread)] for entry in entries]
    return np.isin(numbers, needy)


def _commit(
    storage: Storage,
    ready: Prepared,
    rejected: pa.Table,
    passed_over: set[str],
    source: Input,
    provenance: Provenance,
    level: float,
    unspread: pa.Table | None,
    amend: bool,
    defer: bool,
) -> Committed:
    batch, n = ready.batch, len(ready.batch)
    with storage.change(seal=not defer) as change:
        change.keys.passed_over = passed_over
        matches, amended, dropped = _sort_out(change, ready, unspread, amend)
        waits = defer and not dropped and tail.has_room(change, n + len(rejected))
        if defer and not waits:
            tail.seal(change)
            if dropped:  # they may have been in the tail
                matches, amended, dropped = _sort_out(change, ready, unspread, amend)
        kept = matches.kept
        new = batch if kept.all() else batch.filter(kept)
        bad = rejected.cast(REJECTED_ARROW) if len(rejected) else _NO_ROWS
        if conflicts := int(matches.conflict.sum()):
            standing = matches.versions.take(matches.holder[matches.conflict])
            sent = batch.filter(matches.conflict)
            told = quarantine.describe_conflicts(sent, standing, matches.differences)
            bad = pa.concat_tables([bad, told])

        quarantined, duplicates = len(rejected) + conflicts, n - len(new) - conflicts
        filled, replaced = (sum(map(len, each.values())) for each in (matches.replaced, amended))
        totals = n + len(rejected), len(new), duplicates, quarantined, conflicts, filled
        counts, file = Counts(*totals, amended=replaced or None), None
        if conversions := _conversions(change.db, new):
            source = replace(source, details={**source.details, "conversions": conversions})

        if waits:
            source = replace(source, received=tables.to_micros(change.time))
            arrival = Arrival(source, provenance.who, provenance.flow_run)
            tail.append(
                change, new, quarantine.unseen(change, bad, source)[0], arrival, counts, level
            )
        else:
            for name, positions in dropped.items():
                change.drop(name, positions)
            if new.num_rows:
                change.add_readings(ready.files if new is batch and ready.files else new, [level])
            file = quarantine.set_aside(change, bad, source)
        if dropped and not amended and not provenance.why:
            why = "filled in missing readings" if matches.replaced else "named the quantities"
            provenance = replace(provenance, why=why)
        if amended or change.added:
            change.record(
                "amend" if amended else "correct", provenance, source, Facts(counts, level)
            )

    def stored() -> pa.Table:
        return batch if new is batch else matches.versions.take(matches.holder[~matches.conflict])

    by_flag = np.bincount(new["flag"].to_numpy())
    return Committed(
        *totals,
        amended=replaced,
        flags={flag: int(count) for flag, count in enumerate(by_flag) if count},
        quarantine_file=file,
        event=change.event.seq if change.event else None,
        stored=stored,
        conversions=conversions,
        kept=kept,
        conflicting=matches.conflict,
        differing=tuple(pc.unique(matches.differences).to_pylist()) if conflicts else (),
    )


def _sort_out(
    change: Change, ready: Prepared, unspread: pa.Table | None, amend: bool
) -> tuple[Matches, Places, Places]:
    """The batch's matches, the stored rows that it amends, and all that it takes the place of."""
    batch, hashed = ready.batch, (ready.hashes, ready.probe)
    # An amendment may respell a label, which is otherwise no reason to call a reading a conflict.
    shown = ExtraColumns.of(batch).with_roles([batch]) if amend else ExtraColumns()
    as_text = {*shown.labels} - {*shown.covariates}
    matches = match(change.db, change.keys, batch, hashed, as_text=as_text)
    amended = matches.contradicted() if amend else {}
    if amended:
        matches = match(change.db, change.keys, batch, hashed, without=amended)
    whole = {}
    if unspread is not None:
        whole = whole_rows.superseded(change, unspread, batch, matches, amend)
        if amend:
            still = whole_rows.amended(change, batch.filter(~matches.conflict), whole)
            amended = _union(amended, still)
    return matches, amended, _union(matches.replaced, whole, amended)


def _conversions(db: sa.Connection, rows: pa.Table) -> list[str]:
    """The conversions of units that were made for these rows, in words."""
    if rows["unit"].null_count == len(rows):
        return []
    columns, c = ["unit", "calibration_id"], tables.calibrations.c
    valued = rows.select(columns).filter(rows["corrected"].is_valid()).drop_null()
    used = valued.unify_dictionaries().group_by(columns).aggregate([])
    stated, ids = (used[name].to_pylist() for name in columns)
    wanted = {row.id: row.unit for row in tables.rows_with(db, sa.select(c.id, c.unit), c.id, ids)}
    pairs = {(unit, wanted.get(name)) for unit, name in zip(stated, ids, strict=True)}
    return sorted(filter(None, (in_words(a, b) for a, b in pairs if b)))


def _union(*parts: Places) -> Places:
    found: Places = {}
    for part in parts:
        for name, positions in part.items():
            found[name] = np.union1d(found.get(name, positions), positions)
    return found
