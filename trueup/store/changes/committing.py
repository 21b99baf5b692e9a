"""Committing one batch of corrected readings as one event."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.correction.calibration import DEFAULTS
from trueup.correction.units import in_words
from trueup.schemas.checked import REJECTED_ARROW
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.store.changes import quarantine
from trueup.store.changes.change import Change, changing
from trueup.store.changes.matching import match
from trueup.store.changes.prepared import Prepared, prepare
from trueup.store.changes.waiting import waiting
from trueup.store.files import keys, parquet
from trueup.store.files.disk import Disk
from trueup.store.ledger import tables
from trueup.store.ledger.database import Ledger
from trueup.store.records import Committed, Input, Provenance


def commit(
    ledger: Ledger,
    disk: Disk,
    cache: keys.KeyCache,
    corrected: pa.Table | Prepared,
    rejected: pa.Table,
    source: Input,
    provenance: Provenance,
    level: float,
    unspread: pa.Table | None = None,
    amend: bool = False,
) -> Committed:
    """Store what is new in a batch. See `Store.commit` and `Store.amend`."""
    ready = corrected if isinstance(corrected, Prepared) else prepare(corrected, source)
    batch, hashes, probe, n = ready.batch, ready.hashes, ready.probe, len(ready.batch)

    with changing(ledger, disk) as change:
        matches = match(change.db, disk, cache, batch, (hashes, probe))
        amended = matches.contradicted() if amend else {}
        if amended:
            matches = match(change.db, disk, cache, batch, (hashes, probe), without=amended)
        whole = {}
        if unspread is not None:
            whole = waiting(change, cache, unspread, batch, matches, amend)
            if amend:
                still = _amended_whole(change, cache, batch.filter(~matches.conflict), whole)
                amended = _union(amended, still)
        for name, positions in _union(matches.replaced, whole, amended).items():
            change.drop(name, positions)
        kept = matches.kept
        new = batch if kept.all() else batch.filter(kept)
        if new.num_rows:
            ascending = probe.sorted if new is batch else np.sort(hashes[kept])
            cache.remember(
                change.add_readings(ready.file if new is batch else new, [level]), ascending
            )

        bad = [rejected.cast(REJECTED_ARROW)] if rejected.num_rows else []
        if conflicts := int(matches.conflict.sum()):
            standing = matches.versions.take(matches.holder[matches.conflict])
            sent = batch.filter(matches.conflict)
            bad.append(quarantine.describe_conflicts(sent, standing, matches.differences))
        file = quarantine.set_aside(change, pa.concat_tables(bad), source) if bad else None

        counts = {
            "rows": n + rejected.num_rows,
            "corrected": new.num_rows,
            "duplicates": n - new.num_rows - conflicts,
            "quarantined": rejected.num_rows + conflicts,
            "conflicts": conflicts,
            "filled": sum(map(len, matches.replaced.values())),
        }
        if conversions := _conversions(change.db, new):
            source = replace(source, details={**source.details, "conversions": conversions})
        if amended:
            told = {**counts, "amended": sum(map(len, amended.values()))}
            change.record("amend", provenance, source, counts=told, level=level)
        elif change.added:
            if change.removed and not provenance.why:
                why = "filled in missing readings" if matches.replaced else "named the quantities"
                provenance = replace(provenance, why=why)
            change.record("correct", provenance, source, counts=counts, level=level)

    def stored() -> pa.Table:
        return batch if new is batch else matches.versions.take(matches.holder[~matches.conflict])

    by_flag = np.bincount(new["flag"].to_numpy())
    return Committed(
        **counts,
        flags={flag: int(count) for flag, count in enumerate(by_flag) if count},
        quarantine_file=file,
        event=change.event.seq if change.event else None,
        stored=stored,
        conversions=conversions,
        kept=kept,
        conflicting=matches.conflict,
        differing=tuple(pc.unique(matches.differences).to_pylist()) if conflicts else (),
    )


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


def _union(*parts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for part in parts:
        for name, positions in part.items():
            found[name] = np.union1d(found.get(name, positions), positions)
    return found


def _amended_whole(
    change: Change, cache: keys.KeyCache, rows: pa.Table, without: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The rows stored whole that these rows of quantities replace, whatever their values."""
    numbers = rows["input_row"].to_numpy()
    rows = rows.filter(~np.isin(numbers, numbers[parquet.stored_whole(rows)]))
    name = pa.DictionaryArray.from_arrays(np.zeros(len(rows), np.int32), [DEFAULTS["quantity"]])
    rows = rows.set_column(rows.column_names.index("quantity"), "quantity", name)
    matches = match(change.db, change.disk, cache, rows.cast(CORRECTED_ARROW), without=without)
    whole = np.flatnonzero(parquet.stored_whole(matches.versions))
    # Only the identity decides; a stored row may have been met through its hash alone.
    first = keys.first_with_same_key(matches.versions) if len(whole) else whole
    return matches.locate(whole[first[whole] < len(rows)])
