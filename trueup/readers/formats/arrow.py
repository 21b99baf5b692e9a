"""Arrow IPC files and streams, and so Feather.

`Columns` gives the same table however its writer stored it. The Parquet reader uses it too.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa

from trueup.readers.layout import Opened
from trueup.readers.options import ReadOptions
from trueup.schemas.columns import BROKEN, refuse_repeats
from trueup.schemas.screen import NAMES

BLOCK_ROWS = 65_536
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_FILE = b"ARROW1\0\0"
_STREAM = b"\xff\xff\xff\xff"


def recognises(path: Path, head: bytes) -> bool:
    """By the first bytes of either form."""
    return head.startswith((_FILE, _STREAM))


def open_arrow(path: Path, options: ReadOptions) -> Opened:
    """The rows, with the types that the same table would have from Parquet."""
    with pa.OSFile(str(path)) as file:
        stored, batches = _read(file)
        # Only an index that pandas saved as a range needs the length.
        rows = sum(map(len, batches)) if b"pandas" in (stored.metadata or {}) else 0
    columns = Columns(stored, rows, str(path), {})
    schema = plain_schema(columns.types)

    def blocks() -> Iterator[pa.Table]:
        yield schema.empty_table()
        with pa.OSFile(str(path)) as file:
            yield from columns.blocks(_sliced(_read(file)[1]), schema)

    return Opened(blocks)


def _read(file: pa.OSFile) -> tuple[pa.Schema, Iterable[pa.RecordBatch]]:
    whole = file.read(len(_FILE)) == _FILE
    file.seek(0)
    reader = pa.ipc.open_file(file) if whole else pa.ipc.open_stream(file)
    batches = map(reader.get_batch, range(reader.num_record_batches)) if whole else reader
    return reader.schema, batches


def _sliced(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        # Arrow trusts the offsets in a file, and damaged ones would crash the process.
        batch.validate(full=True)
        for start in range(0, len(batch), BLOCK_ROWS):
            yield batch.slice(start, BLOCK_ROWS)


class Columns:
    """One file's columns, with its pandas index as `check_feed` takes a DataFrame's.

    `rows` is the file's length; `constants` are columns that its place in a folder stands for.
    """

    def __init__(
        self, stored: pa.Schema, rows: int, source: str, constants: Mapping[str, str | None]
    ) -> None:
        refuse_repeats(source, [*stored.names, *BROKEN])
        self._constants = constants
        self._ranges = {name: span for name, span in _ranges(stored) if len(span) == rows}
        self._stored: dict[str, str] = {}
        for field in stored:
            unnamed = _UNNAMED_INDEX.fullmatch(field.name)
            if unnamed and pa.types.is_timestamp(field.type) and "timestamp" not in stored.names:
                name = field.name if "timestamp" in self._stored else "timestamp"
                self._stored[name] = field.name
            elif not (unnamed and pa.types.is_integer(field.type)):  # Old row numbers are no data.
                self._stored[field.name] = field.name
        self.types: dict[str, pa.DataType] = {
            **dict.fromkeys(constants, pa.string()),
            **dict.fromkeys(self._ranges, pa.int64()),
            **{name: _simplest(stored.field(own).type) for name, own in self._stored.items()},
        }

    def blocks(self, batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> Iterator[pa.Table]:
        """All the file's batches as tables of a `plain_schema`."""
        before = 0
        for batch in batches:
            columns = [self._column(batch, before, field) for field in schema]
            yield pa.table(columns, schema=schema)
            before += len(batch)

    def _column(self, batch: pa.RecordBatch, before: int, field: pa.Field) -> pa.Array:
        if field.name in self._stored:
            column = batch[self._stored[field.name]]
        elif field.name in self._ranges:
            span = self._ranges[field.name][before : before + len(batch)]
            column = pa.array(np.arange(span.start, span.stop, span.step))
        else:
            column = pa.repeat(pa.scalar(self._constants.get(field.name)), len(batch))
        if column.type == field.type:
            return column
        return column.cast(_simplest(column.type)).cast(field.type)


def plain_schema(types: Mapping[str, pa.DataType]) -> pa.Schema:
    """The schema that rows are read into."""
    coded = pa.dictionary(pa.int32(), pa.string())
    return pa.schema(
        (name, coded if name in NAMES and kind == pa.string() else kind)
        for name, kind in types.items()
    )


def _ranges(stored: pa.Schema) -> list[tuple[str, range]]:
    """pandas saves an index of evenly spaced whole numbers as a note, and not as a column."""
    try:
        return [
            (str(index["name"]), range(index["start"], index["stop"], index["step"]))
            for index in (stored.pandas_metadata or {}).get("index_columns", [])
            if isinstance(index, dict) and index["name"] is not None
        ]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise pa.ArrowInvalid("its description of the pandas index is not valid") from error


def _simplest(kind: pa.DataType) -> pa.DataType:
    """One type for all the ways in which writers store the same values."""
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    if pa.types.is_timestamp(kind) and kind.tz is not None:
        return pa.timestamp(kind.unit, "UTC")
    return pa.string() if kind in (pa.large_string(), pa.string_view()) else kind
