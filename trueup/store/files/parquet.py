"""How tables become the store's Parquet files, and come back."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from trueup.correction.calibration import DEFAULTS
from trueup.errors import DamagedFileError
from trueup.schemas.cells import NAME, nulls
from trueup.schemas.columns import named
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.schemas.extras import nested_names
from trueup.store.files.disk import origin_of
from trueup.summary import Json

#: A corrected file's columns. The last four are described in docs/reference/store.md.
STORED_ARROW = pa.schema(
    [
        *CORRECTED_ARROW,
        ("receipt", NAME),
        ("event", pa.int64()),
        ("written_in", pa.int64()),
        ("written_as", pa.int64()),
    ]
)
#: A pack holds small files, byte for byte.
PACK_ARROW = pa.schema([("name", pa.string()), ("content", pa.binary())])
_CONTENTS = b"trueup.contents"
_ROW_GROUP = 131_072
_DICTIONARIES = [f.name for f in STORED_ARROW if pa.types.is_dictionary(f.type)]
_REPEATED = ["covariates.key_value.key", "labels.key_value.key", "labels.key_value.value"]
_DELTAS = dict.fromkeys(
    ("timestamp", "input_row", "event", "written_in", "written_as"), "DELTA_BINARY_PACKED"
)
# Results' digits are all different, so compressing them would only cost time.
_CODECS = {
    **dict.fromkeys(("corrected", "variance", "variance_systematic", "lower", "upper"), "none"),
    **dict.fromkeys(("input_id", "receipt"), "zstd"),
}
_COMPRESSION = {
    leaf: _CODECS.get(f.name, "snappy")
    for f in STORED_ARROW
    for leaf in (f.name, f"{f.name}.key_value.key", f"{f.name}.key_value.value")
}


class Source(Protocol):
    """Whatever can open a committed file."""

    def open(self, folder: str, name: str) -> pa.NativeFile: ...

    def where(self, folder: str, name: str) -> str: ...


def encode(table: pa.Table, contents: Json | None = None) -> pa.Buffer:
    """The bytes of a Parquet file, with its entry's `contents` in the footer.

    Without Arrow's own schema in the file, other programs see dictionary columns as plain
    strings. Dictionary-encoding the floats would cost time and save nothing.
    """
    readings, is_pack = table.schema.equals(STORED_ARROW), table.schema.equals(PACK_ARROW)
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(
        sink,
        table.schema,
        store_schema=False,
        use_dictionary=[f.name for f in table.schema if pa.types.is_dictionary(f.type)] + _REPEATED,
        column_encoding=_DELTAS if readings else None,
        compression=_COMPRESSION if readings else "zstd" if is_pack else "snappy",
        write_batch_size=8192,
        max_rows_per_page=_ROW_GROUP,
        write_statistics=["timestamp"],
        write_page_checksum=True,
    ) as writer:
        writer.write_table(table, _ROW_GROUP)
        if contents:
            writer.add_key_value_metadata({_CONTENTS: json.dumps(contents, separators=(",", ":"))})
    return sink.getvalue()


def as_stored(rows: pa.Table) -> pa.Table:
    """Corrected rows with the columns of a file, null where they lack one."""
    has = set(rows.column_names)
    columns = [rows[f.name] if f.name in has else nulls(len(rows), f.type) for f in STORED_ARROW]
    return pa.table(columns, schema=STORED_ARROW)


def with_column(rows: pa.Table, name: str, values: pa.Array | pa.ChunkedArray) -> pa.Table:
    """The table with other values in one column."""
    return rows.set_column(rows.column_names.index(name), name, values)


def in_one_piece(tables: list[pa.Table]) -> pa.Table:
    """The tables' rows, ready to be sorted or taken from."""
    return pa.concat_tables(tables).unify_dictionaries().combine_chunks()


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
def opened(source: Source, folder: str, name: str) -> Iterator[pq.ParquetFile]:
    """A committed file, with damage reported by the file's name."""
    with source.open(folder, name) as content:
        try:
            metadata = pq.read_metadata(content)
            has = metadata.schema.names if folder == "corrected" else ()
            yield pq.ParquetFile(
                content,
                metadata=metadata,
                read_dictionary=[each for each in _DICTIONARIES if each in has],
                page_checksum_verification=True,
            )
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            cause = f"cannot be read ({str(error).strip()})"
            raise DamagedFileError(name, source.where(folder, name), cause) from error


def read_contents(source: Source, folder: str, name: str) -> Json:
    """The `contents` that a file was written with."""
    with opened(source, folder, name) as file:
        return dict(json.loads((file.metadata.metadata or {}).get(_CONTENTS, "{}")))


def read_readings(source: Source, name: str, columns: list[str] | None = None) -> pa.Table:
    """Columns of a corrected file; by default those of CORRECTED_ARROW."""
    with opened(source, "corrected", name) as file:
        table = file.read(columns or CORRECTED_ARROW.names, use_threads=False)
    return _completed(table, name, columns or CORRECTED_ARROW.names)


def read_stored(source: Source, name: str) -> pa.Table:
    """All of a corrected file."""
    return read_readings(source, name, STORED_ARROW.names)


def take_readings(
    source: Source, name: str, positions: np.ndarray, columns: list[str] = CORRECTED_ARROW.names
) -> pa.Table:
    """The rows at ascending `positions` of a corrected file, reading only their row groups."""
    parts, start = [], 0
    with opened(source, "corrected", name) as file:
        for group in range(file.num_row_groups):
            end = start + file.metadata.row_group(group).num_rows
            low, high = np.searchsorted(positions, [start, end])
            if high > low:
                rows = file.read_row_group(group, columns, use_threads=False)
                if high - low < rows.num_rows:
                    rows = rows.take(positions[low:high] - start)
                parts.append(_completed(rows, name, columns))
            start = end
    return pa.concat_tables(parts)


def _completed(rows: pa.Table, name: str, columns: list[str]) -> pa.Table:
    """Rows as they were read, with what their file's name implies where they say nothing."""
    event, position = origin_of(name)
    implied = {"event": event, "written_in": event, "written_as": position}
    schema, has = pa.schema(map(STORED_ARROW.field, columns)), set(rows.column_names)
    own = {f.name: rows[f.name] if f.name in has else pa.nulls(len(rows), f.type) for f in schema}
    filled = [own[n].fill_null(implied[n]) if n in implied else own[n] for n in columns]
    return pa.table(filled, schema=schema)
