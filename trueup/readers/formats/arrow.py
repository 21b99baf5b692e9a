"""Arrow IPC files and streams, and so Feather."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import pyarrow as pa

from trueup.readers.formats.columnar import BLOCK_ROWS, Columns, plain_schema
from trueup.readers.layout import Opened
from trueup.readers.options import ReadOptions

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
