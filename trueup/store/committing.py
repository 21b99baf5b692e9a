"""Committing one batch of corrected readings as one event."""

import numpy as np
import pyarrow as pa

from trueup.schemas.checked import REJECTED_ARROW
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.store import keys, parquet, quarantine
from trueup.store.change import changing
from trueup.store.disk import Disk
from trueup.store.ledger import Ledger
from trueup.store.matching import match
from trueup.store.records import Committed, Input, Provenance
from trueup.store.waiting import waiting


def commit(
    ledger: Ledger,
    disk: Disk,
    cache: keys.KeyCache,
    corrected: pa.Table,
    rejected: pa.Table,
    source: Input,
    provenance: Provenance,
    level: float,
    unspread: pa.Table | None = None,
) -> Committed:
    """Store what is new in a batch. See `Store.commit`."""
    n = corrected.num_rows
    input_id = pa.DictionaryArray.from_arrays(np.zeros(n, np.int32), [source.id])
    batch = corrected.append_column("input_id", input_id)
    batch = batch.select(CORRECTED_ARROW.names).cast(CORRECTED_ARROW)
    hashes = keys.key_hashes(batch)
    probe = keys.HashSet(hashes)

    with changing(ledger, disk) as change:
        matches = match(change, cache, batch, hashes, probe)
        filled, replaced = sum(map(len, matches.replaced.values())), dict(matches.replaced)
        if unspread is not None:
            for name, positions in waiting(change, cache, unspread, batch, matches).items():
                replaced[name] = np.union1d(replaced.get(name, positions), positions)
        for name, positions in replaced.items():
            old = parquet.read_readings(disk, name)
            change.rewrite([name], old.take(np.delete(np.arange(old.num_rows), positions)))
        kept = matches.kept
        new = batch if kept.all() else batch.filter(kept)
        if new.num_rows:
            ascending = probe.sorted if new is batch else np.sort(hashes[kept])
            cache.remember(change.add_readings(new), ascending)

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
            "filled": filled,
        }
        if change.added:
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
    )
