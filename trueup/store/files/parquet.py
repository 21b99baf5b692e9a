"""How tables become the store's Parquet files, and come back."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from trueup.correction.calibration import DEFAULTS
from trueup.errors import StoreError
from trueup.schemas.columns import named
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.schemas.extras import ExtraColumns, nested_names
from trueup.store.events import FileEntry
from trueup.store.files.disk import Disk

_ROW_GROUP = 131_072
_DICTIONARIES = [f.name for f in CORRECTED_ARROW if pa.types.is_dictionary(f.type)]
_REPEATED = ["covariates.key_value.key", "labels.key_value.key", "labels.key_value.value"]
_DELTAS = dict.fromkeys(("timestamp", "input_row"), "DELTA_BINARY_PACKED")
# Results' digits are all different, so compressing them would only cost time.
_NOISE = ("corrected", "variance", "variance_systematic", "lower", "upper")
_COMPRESSION = {
    leaf: "none" if f.name in _NOISE else "snappy"
    for f in CORRECTED_ARROW
    for leaf in (f.name, f"{f.name}.key_value.key", f"{f.name}.key_value.value")
}


def encode(table: pa.Table) -> pa.Buffer:
    """The bytes of a Parquet file.

    Without Arrow's own schema in the file, other programs see dictionary columns as plain
    strings. Dictionary-encoding the floats would cost time and save nothing.
    """
    readings = table.schema.equals(CORRECTED_ARROW)
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        row_group_size=_ROW_GROUP,
        store_schema=False,
        use_dictionary=[f.name for f in table.schema if pa.types.is_dictionary(f.type)] + _REPEATED,
        column_encoding=_DELTAS if readings else None,
        compression=_COMPRESSION if readings else "snappy",
        write_batch_size=8192,
        max_rows_per_page=_ROW_GROUP,
        write_statistics=["timestamp"],
        write_page_checksum=True,
    )
    return sink.getvalue()


def with_statistics(entry: FileEntry, table: pa.Table) -> FileEntry:
    """The entry of a file of corrected rows, with what the ledger records about them."""
    channel = ["instrument_id", "quantity"]
    keys = [*channel, "calibration_id", "flag"]
    narrow = table.select(keys).append_column("t", table["timestamp"].cast(pa.int64()))
    groups = narrow.unify_dictionaries().group_by(keys, use_threads=False)
    cells = groups.aggregate([("t", "min"), ("t", "max"), ("t", "count")])
    for name in keys[:3]:
        text = cells[name].cast(pa.string()).fill_null("")
        cells = cells.set_column(cells.column_names.index(name), name, text)

    def by(key: str, *totals: tuple[str, str]) -> list[tuple[Any, ...]]:
        found = cells.group_by([*channel, key], use_threads=False).aggregate(list(totals))
        found = found.sort_by([(name, "ascending") for name in (*channel, key)])
        names = (*channel, key, *("_".join(total) for total in totals))
        return list(zip(*(found[n].to_numpy().tolist() for n in names), strict=True))

    first, last, count = ("t_min", "min"), ("t_max", "max"), ("t_count", "sum")
    return replace(
        entry,
        first_time=pc.min(cells["t_min"]).as_py(),
        last_time=pc.max(cells["t_max"]).as_py(),
        channels=by("flag", count, last),
        spans=by("calibration_id", first, last, count),
        whole=_whole(table),
        calibrations=sorted(filter(None, pc.unique(cells["calibration_id"]).to_pylist())),
        inputs=sorted(pc.unique(table["input_id"]).to_pylist()),
        columns=ExtraColumns.of(table)._asdict(),
    )


def _whole(table: pa.Table) -> Sequence[tuple[str, int, Sequence[str]]]:
    if not (whole := stored_whole(table)).any():
        return ()
    rows = table.select(["instrument_id", "covariates"]).filter(whole)
    counts = pc.value_counts(rows["instrument_id"].cast(pa.string())).to_pylist()
    inputs = inputs_of(rows)
    return sorted((each["values"], each["counts"], inputs) for each in counts)


def inputs_of(table: pa.Table) -> tuple[str, ...]:
    """The names of the `reading_<name>` values nested in these rows."""
    return tuple(named("reading", nested_names(table["covariates"])))


def stored_whole(table: pa.Table) -> np.ndarray:
    """Which rows hold several readings, and have not become a row for each quantity."""
    whole = np.isnan(table["reading"].to_numpy())
    if whole.any():
        whole &= pc.equal(table["quantity"].cast(pa.string()), DEFAULTS["quantity"]).to_numpy()
    if whole.any() and inputs_of(table.select(["covariates"]).filter(whole)):
        return whole
    return np.zeros(table.num_rows, bool)


@contextmanager
def opened(disk: Disk, folder: str, name: str) -> Iterator[pq.ParquetFile]:
    """A committed file, with damage reported by the file's name."""
    with disk.open(folder, name) as source:
        try:
            yield pq.ParquetFile(
                source,
                read_dictionary=_DICTIONARIES if folder == "corrected" else None,
                page_checksum_verification=True,
            )
        except (pa.ArrowInvalid, OSError) as error:
            raise StoreError(
                f"{disk.where(folder, name)} cannot be read ({error}). Restore it from a backup."
            ) from error


def read_readings(disk: Disk, name: str, columns: list[str] | None = None) -> pa.Table:
    """A corrected file, or some of its columns."""
    with opened(disk, "corrected", name) as file:
        table = file.read(columns, use_threads=False)
    return table if columns else table.cast(CORRECTED_ARROW)


def take_readings(disk: Disk, name: str, positions: np.ndarray) -> pa.Table:
    """The rows at ascending `positions` of a corrected file, reading only their row groups."""
    parts, start = [], 0
    with opened(disk, "corrected", name) as file:
        for group in range(file.num_row_groups):
            end = start + file.metadata.row_group(group).num_rows
            low, high = np.searchsorted(positions, [start, end])
            if high > low:
                rows = file.read_row_group(group, use_threads=False)
                if high - low < rows.num_rows:
                    rows = rows.take(positions[low:high] - start)
                parts.append(rows.cast(CORRECTED_ARROW))
            start = end
    return pa.concat_tables(parts)
