"""Parquet files, and folders of them."""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from trueup.errors import InputError
from trueup.schemas.columns import refuse_repeats
from trueup.schemas.screening import NAMES

_BLOCK_ROWS = 65_536
_SUFFIXES = (".parquet", ".parq", ".pq")


def recognises(path: Path, head: bytes) -> bool:
    """Folders, and files that are, or are named as, Parquet."""
    return path.is_dir() or head.startswith(b"PAR1\x15") or path.suffix.lower() in _SUFFIXES


def files(path: Path) -> list[Path]:
    """The file itself, or a folder's files by name, less those that start with `.` or `_`."""
    if not path.is_dir():
        return [path]
    found = [
        file
        for file in sorted(path.rglob("*"))
        if file.is_file() and not any(part[0] in "._" for part in file.relative_to(path).parts)
    ]
    parts = [file for file in found if file.suffix.lower() in ("", *_SUFFIXES)]
    if not parts:
        raise InputError(f"{path}: the folder holds no Parquet files. Name the files to read.")
    if unread := [file for file in found if file.suffix.lower() == ".csv"]:
        raise InputError(
            f"{path}: a folder is read as one Parquet table, which would leave out "
            f"{unread[0].name}. Name the files to read."
        )
    return parts


def blocks(path: Path) -> Iterator[pa.Table]:
    """The rows of every file, with the columns of all of them."""
    parts = files(path)
    schema = _common_schema(path, parts)
    yield schema.empty_table()
    for part in parts:
        partition = _partition(path, part)
        coded = [name for name in pq.read_schema(part).names if name in NAMES]
        # Without these two settings Arrow holds whole row groups, however large, in memory.
        with pq.ParquetFile(
            part, read_dictionary=coded, pre_buffer=False, buffer_size=1 << 20
        ) as file:
            for batch in file.iter_batches(_BLOCK_ROWS):
                columns = [
                    batch[field.name]
                    if field.name in batch.schema.names
                    else pa.repeat(pa.scalar(partition.get(field.name)), len(batch))
                    for field in schema
                ]
                yield conform(columns, schema)


def conform(columns: list[pa.Array], schema: pa.Schema) -> pa.Table:
    """The columns as a table of the schema, by way of types that Arrow can cast from."""
    simple = [
        column if column.type == field.type else column.cast(_simplest(column.type))
        for column, field in zip(columns, schema, strict=True)
    ]
    return pa.table(simple, names=schema.names).cast(schema)


def _partition(folder: Path, part: Path) -> dict[str, str | None]:
    """The columns that folders named `key=value` stand for, as text."""
    pairs = (name.split("=", 1) for name in part.relative_to(folder).parts[:-1] if "=" in name)
    return {
        unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }


def _common_schema(path: Path, parts: list[Path]) -> pa.Schema:
    common = pa.schema([])
    for part in parts:
        try:
            own = pq.read_schema(part)
        except pa.ArrowInvalid as error:
            raise InputError(
                f"{part} is not a whole Parquet file. If it was copied only in part, or is still "
                "being written, get it again from its source."
            ) from error
        refuse_repeats(str(part), own.names)
        kinds = dict.fromkeys(_partition(path, part), pa.string())
        kinds |= {field.name: _simplest(field.type) for field in own}
        try:
            common = pa.unify_schemas([common, pa.schema(kinds)], promote_options="permissive")
        except pa.ArrowException as error:
            raise InputError(
                f"{part}: a column's type differs from that in the folder's other files "
                f"({error}). Name the files one by one."
            ) from error
    return plain_schema(common)


def plain_schema(stored: pa.Schema) -> pa.Schema:
    """The schema that rows are read into, however their writer chose to store them."""
    common = pa.schema((field.name, _simplest(field.type)) for field in stored)
    coded = pa.dictionary(pa.int32(), pa.string())
    return pa.schema(
        (field.name, coded if field.name in NAMES and field.type == pa.string() else field.type)
        for field in common
        # pandas saves a filtered frame's old row numbers under this name: they are not data.
        if not (field.name == "__index_level_0__" and pa.types.is_integer(field.type))
    )


def _simplest(kind: pa.DataType) -> pa.DataType:
    """One type for all the ways in which writers store the same values."""
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    if pa.types.is_timestamp(kind) and kind.tz is not None:
        return pa.timestamp(kind.unit, "UTC")
    return pa.string() if kind in (pa.large_string(), pa.string_view()) else kind
