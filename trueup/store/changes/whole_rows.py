"""Rows of several readings that were stored whole, before their quantities were known."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.calibration import DEFAULTS
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.store.change import Change
from trueup.store.changes.duplicates import (
    COMPARED,
    Matches,
    RowDifferences,
    match,
    stored_versions,
)
from trueup.store.files import keys, parquet
from trueup.store.files.layout import Reach
from trueup.store.ledger import catalogue


def superseded(
    change: Change,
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
    found, names = {}, catalogue.names(change.db, Reach.of(sent))
    for name, positions, old, met in stored_versions(change.keys, names, sent):
        again = sent.take(met)
        comparison = RowDifferences(again.append_column("flag", old["flag"]), old.select(COMPARED))
        if (gone := comparison.same | comparison.fills).any():
            found[name] = np.unique(positions[gone])
        if not amend and not gone.all():
            source = pd.Index(again["input_row"].to_numpy()[~gone]).get_indexer(rows)
            differences = comparison.first_difference.filter(~gone)
            _contradict(matches, source, old.filter(~gone), differences)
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


def amended(
    change: Change, rows: pa.Table, without: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The rows stored whole that these rows of quantities replace, whatever their values."""
    numbers = rows["input_row"].to_numpy()
    rows = rows.filter(~np.isin(numbers, numbers[parquet.stored_whole(rows)]))
    name = pa.DictionaryArray.from_arrays(np.zeros(len(rows), np.int32), [DEFAULTS["quantity"]])
    rows = rows.set_column(rows.column_names.index("quantity"), "quantity", name)
    matches = match(change.db, change.keys, rows.cast(CORRECTED_ARROW), without=without)
    whole = np.flatnonzero(parquet.stored_whole(matches.versions))
    # Only the identity decides; a stored row may have been met through its hash alone.
    first = keys.first_with_same_key(matches.versions) if len(whole) else whole
    return matches.locate(whole[first[whole] < len(rows)])
