"""Rows of several readings that were stored whole, before their quantities were known."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.store.changes.change import Change
from trueup.store.changes.matching import Matches
from trueup.store.changes.versions import COMPARED, Comparison
from trueup.store.files import keys, parquet
from trueup.store.ledger import catalogue


def waiting(
    change: Change,
    cache: keys.KeyCache,
    unspread: pa.Table,
    batch: pa.Table,
    matches: Matches,
    amend: bool,
) -> dict[str, np.ndarray]:
    """By file, the positions of the stored rows that `batch` supersedes.

    `unspread` is the batch as it was before each row became one for each quantity. A stored row
    gives way only to rows that are committed with every one of its values. Unless they
    `amend` it, rows that contradict it are marked as conflicts in `matches`.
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
        old, again = old.take(met), sent.take(first[met])
        comparison = Comparison(again.append_column("flag", old["flag"]), old.select(COMPARED))
        if (superseded := comparison.same | comparison.fills).any():
            found[name] = positions[met[superseded]]
        if not amend and not superseded.all():
            source = pd.Index(again["input_row"].to_numpy()[~superseded]).get_indexer(rows)
            differences = comparison.first_difference.filter(~superseded)
            _contradict(matches, source, old.filter(~superseded), differences)
    return found


def _contradict(matches: Matches, source: np.ndarray, old: pa.Table, where: pa.Array) -> None:
    """Make row i a conflict with the stored row `old[source[i]]`, where that is not −1."""
    source = np.where(matches.holder < len(source), source.take(matches.holder, mode="clip"), -1)
    rows = np.flatnonzero(source >= 0)
    differences = np.full(len(source), None, object)
    if matches.differences is not None:
        differences[matches.conflict] = matches.differences.to_pylist()
    differences[rows] = where.take(source[rows]).to_pylist()
    matches.holder[rows] = matches.versions.num_rows + source[rows]
    matches.conflict[rows] = True
    matches.versions = pa.concat_tables([matches.versions, old])
    matches.differences = pa.array(differences[matches.conflict], pa.string())
