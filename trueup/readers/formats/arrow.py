"""Arrow IPC files and streams, and so Feather."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from trueup.readers.formats.parquet import conform, plain_schema
from trueup.readers.layout import Opened
from trueup.readers.options import ReadOptions
from trueup.schemas.columns import refuse_repeats

_FILE = b"ARROW1\0\0"
_STREAM = b"\xff\xff\xff\xff"
_BLOCK_ROWS = 65_536


def recognises(path: Path, head: bytes) -> bool:
    """By the first bytes of either form."""
    return head.startswith((_FILE, _STREAM))


def open_arrow(path: Path, options: ReadOptions) -> Opened:
    """The rows, with the types that the same table would have from Parquet."""
    return Opened(lambda: _blocks(path), details={"format": "arrow"})


def _blocks(path: Path) -> Iterator[pa.Table]:
    with pa.OSFile(str(path)) as file:
        whole = file.read(len(_FILE)) == _FILE
        file.seek(0)
        reader = pa.ipc.open_file(file) if whole else pa.ipc.open_stream(file)
        refuse_repeats(str(path), reader.schema.names)
        schema = plain_schema(reader.schema)
        yield schema.empty_table()
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if whole else reader:
            # Arrow trusts the offsets in a file, and damaged ones would crash the process.
            batch.validate(full=True)
            for start in range(0, len(batch), _BLOCK_ROWS):
                block = batch.slice(start, _BLOCK_ROWS)
                yield conform([block[name] for name in schema.names], schema)
