"""Rows of several readings that were stored whole, before their quantities were known."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.store import catalogue, keys, parquet
from trueup.store.change import Change
from trueup.store.matching import Matches
from trueup.store.versions import COMPARED, Comparison


def waiting(
    change: Change, cache: keys.KeyCache, unspread: pa.Table, batch: pa.Table, matches: Matches
) -> dict[str, np.ndarray]:
    """By file, the positions of the stored rows that `batch` supersedes.

    `unspread` is the batch as it was before each row became one for each quantity. A stored row
    gives way only to rows that are committed with every one of its values.
    """
    whole = pc.equal(batch["quantity"].cast(pa.string()), "value").to_numpy()
    rows = batch["input_row"].to_numpy()
    done = np.setdiff1d(rows[matches.kept], rows[whole | matches.conflict])
    sent = unspread.filter(np.isin(unspread["input_row"].to_numpy(), done))
    if not sent.num_rows:
        return {}
    probe = keys.HashSet(keys.key_hashes(sent))
    span = pc.min_max(sent["timestamp"].cast(pa.int64())).as_py()
    found = {}
    for name in catalogue.corrected_files(change.db, span["min"], span["max"]):
        positions, _ = cache.find(name, probe)
        if not len(positions):
            continue
        old = parquet.take_readings(change.disk, name, positions)
        both = pa.concat_tables([table.select(keys.KEY) for table in (sent, old)])
        first = keys.first_with_same_key(both)[sent.num_rows :]
        met = np.flatnonzero(first < sent.num_rows)
        old = old.select(COMPARED).take(met)
        comparison = Comparison(sent.take(first[met]).append_column("flag", old["flag"]), old)
        if (superseded := comparison.same | comparison.fills).any():
            found[name] = positions[met[superseded]]
    return found
