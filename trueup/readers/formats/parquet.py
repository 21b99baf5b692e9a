"""Parquet files, and folders of them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from trueup.errors import InputError
from trueup.readers.formats.arrow import BLOCK_ROWS, Columns, plain_schema
from trueup.readers.layout import Opened
from trueup.readers.options import ReadOptions
from trueup.schemas.screen import NAMES

_SUFFIXES = (".parquet", ".parq", ".pq")
#: Delta Lake and Hudi keep replaced rows in the folder, and say here which files are current.
_LOGS = ("_delta_log", ".hoodie")


def recognises(path: Path, head: bytes) -> bool:
    """Folders, and files that are, or are named as, Parquet."""
    return path.is_dir() or head.startswith(b"PAR1\x15") or path.suffix.lower() in _SUFFIXES


def files(path: Path) -> list[Path]:
    """The file itself, or a folder's files by name, less those that start with `.` or `_`."""
    if not path.is_dir():
        return [path]
    entries = sorted(path.rglob("*"))
    if log := next((entry for entry in entries if entry.name in _LOGS), None):
        raise InputError(
            f"{path} has a {log.name}, so its files may hold rows that were since changed or "
            "deleted. Export the table's current version as plain Parquet."
        )
    found = [
        file
        for file in entries
        if file.is_file() and not any(part[0] in "._" for part in file.relative_to(path).parts)
    ]
    parts = [file for file in found if file.suffix.lower() in ("", *_SUFFIXES)]
    if not parts:
        raise InputError(f"{path}: the folder holds no Parquet files. Name the files to read.")
    if unread := [file for file in found if file.suffix.lower() not in ("", ".md", *_SUFFIXES)]:
        raise InputError(
            f"{path}: a folder is read as one Parquet table, which would leave out "
            f"{unread[0].name}. Name the files to read, or move that one out."
        )
    return parts


def open_parquet(path: Path, options: ReadOptions) -> Opened:
    """The rows of every file, with the columns of all of them."""
    parts: dict[Path, Columns] = {}
    legacy = False
    for part in files(path):
        with _open(part) as file:
            rows, constants = file.metadata.num_rows, _partition(path, part)
            parts[part] = Columns(file.schema_arrow, rows, str(part), constants)
            legacy |= any(column.physical_type == "INT96" for column in file.schema)
    schema = _common_schema(parts)

    def blocks() -> Iterator[pa.Table]:
        yield schema.empty_table()
        for part, columns in parts.items():
            coded = [name for name in pq.read_schema(part).names if name in NAMES]
            with _open(part, coded) as file:
                yield from columns.blocks(file.iter_batches(BLOCK_ROWS), schema)

    notices = [
        f"{part} has no column {name!r}, unlike other files in the folder: it is empty there."
        for name in schema.names
        if (part := next((p for p in parts if name not in parts[p].types), path)) != path
    ]
    if legacy and options.timezone not in (None, "UTC"):
        notices.append(
            f"{path}: its INT96 times state no zone, and are read in {options.timezone}. "
            "If they were written in UTC, as is usual, give --timezone UTC."
        )
    return Opened(blocks, notices=tuple(notices))


def _open(part: Path, coded: Sequence[str] = ()) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(
            part,
            read_dictionary=coded,
            # Without these two Arrow holds whole row groups, however large, in memory.
            pre_buffer=False,
            buffer_size=1 << 20,
            # In nanoseconds, the placeholder 9999-12-31 overflows to a day in 1816.
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )
    except pa.ArrowInvalid as error:
        raise InputError(
            f"{part} is not a whole Parquet file. If it was copied only in part, or is still "
            "being written, get it again from its source."
        ) from error


def _partition(folder: Path, part: Path) -> dict[str, str | None]:
    """The columns that folders named `key=value` stand for, as text."""
    pairs = (name.split("=", 1) for name in part.relative_to(folder).parts[:-1] if "=" in name)
    return {
        unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }


def _common_schema(parts: dict[Path, Columns]) -> pa.Schema:
    common: dict[str, pa.DataType] = {}
    for part, columns in parts.items():
        for name, kind in columns.types.items():
            if common.setdefault(name, kind) == kind:
                continue
            both = [pa.schema({name: each}) for each in (common[name], kind)]
            try:
                wider = pa.unify_schemas(both, promote_options="permissive").field(0).type
            except pa.ArrowException as error:
                raise InputError(
                    f"{part}: a column's type differs from that in the folder's other files "
                    f"({name!r} is {kind}, not {common[name]}). Name the files one by one."
                ) from error
            # Arrow would round decimals to single precision to match a float32.
            common[name] = pa.float64() if pa.types.is_floating(wider) else wider
    return plain_schema(common)
