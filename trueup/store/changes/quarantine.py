"""Rows that were set aside, each recorded once with its cause."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.schemas.checked import REJECTED_ARROW
from trueup.schemas.extras import nested_names
from trueup.schemas.feed import FEED_ARROW
from trueup.store.changes.change import Change
from trueup.store.files import parquet
from trueup.store.files.disk import Disk
from trueup.store.ledger.tables import files
from trueup.store.records import Input, storable

_COLUMNS = ["input", "input_id", *REJECTED_ARROW.names]


def set_aside(change: Change, rows: pa.Table, source: Input) -> str | None:
    """Stage those rows that this input has not had quarantined before; name a file with some."""
    if not rows.num_rows:
        return None
    rows = rows.cast(REJECTED_ARROW)
    span = pc.min_max(rows["input_row"]).as_py()
    earlier = sa.select(files.c.name).where(
        files.c.input == source.sha256,
        files.c.folder == "quarantine",
        files.c.first_row <= span["max"],
        files.c.last_row >= span["min"],
    )
    # The values count as well: other options can make other readings of the same row.
    identity, name = ["input_row", "values"], None
    for name in change.db.scalars(earlier.order_by(files.c.name)).all():
        with parquet.opened(change.disk, "quarantine", name) as file:
            rows = rows.join(file.read(identity), identity, join_type="left anti")
        if not rows.num_rows:
            break
    if rows.num_rows:
        rows = rows.sort_by("input_row")
        rows = rows.append_column("input", pa.repeat(storable(source.name), rows.num_rows))
        rows = rows.append_column("input_id", pa.repeat(source.id, rows.num_rows))
        first, last = rows["input_row"][0].as_py(), rows["input_row"][-1].as_py()
        name = change.add_file("quarantine", rows.select(_COLUMNS), first_row=first, last_row=last)
    return change.disk.where("quarantine", str(name))


def describe_conflicts(sent: pa.Table, standing: pa.Table, differences: pa.Array) -> pa.Table:
    """Conflicting rows as rejected ones, each naming the version that it contradicts."""
    cause = pc.binary_join_element_wise(
        "conflict: differs in '",
        differences,
        "' from the reading stored for this channel and time (",
        standing["reading"].cast(pa.string()).fill_null("missing"),
        ", row ",
        standing["input_row"].cast(pa.string()),
        " of input ",
        standing["input_id"].cast(pa.string()),
        "), which is kept; if both are real, give each a reading_id",
        "",
    )
    columns = {
        name: sent[name] for name in FEED_ARROW.names if name not in (*parquet.NESTED, "input_row")
    }
    for nested in parquet.NESTED:
        for name in nested_names(sent[nested]):
            columns[f"{nested}.{name}"] = pc.map_lookup(sent[nested], name, "first")
    # One field at a time, absent ones left out, so that a row's text is the same in any batch.
    fields = [
        _json_field(name, column)
        for name, column in columns.items()
        if column.null_count < len(column)
    ]
    joined = pc.binary_join_element_wise(*fields, ",", null_handling="skip")
    values = pc.binary_join_element_wise("{", joined, "}", "")
    return pa.table([sent["input_row"], cause, values], names=REJECTED_ARROW.names).cast(
        REJECTED_ARROW
    )


def _json_field(name: str, column: pa.ChunkedArray) -> pa.Array:
    """`"name":"value"` for each row. Numbers go as text, which keeps every digit and infinity."""
    text = pc.dictionary_encode(column.cast(pa.string()).combine_chunks())
    lines = pd.DataFrame({name: text.dictionary.to_pandas()}).to_json(orient="records", lines=True)
    objects = pc.split_pattern(pa.array([lines], pa.large_string()), "\n").flatten()
    return pc.utf8_slice_codeunits(objects, 1, -1).cast(pa.string()).take(text.indices)


def read_all(db: sa.Connection, disk: Disk) -> pd.DataFrame:
    """Every quarantined row, oldest first."""
    query = sa.select(files.c.name).where(files.c.folder == "quarantine").order_by(files.c.name)
    parts = []
    for name in db.scalars(query).all():
        with parquet.opened(disk, "quarantine", name) as file:
            parts.append(file.read())
    return pa.concat_tables(parts).to_pandas() if parts else pd.DataFrame(columns=_COLUMNS)
