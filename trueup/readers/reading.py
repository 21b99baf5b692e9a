"""Any supported file as a stream of raw batches."""

import os
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from trueup.readers.formats import find_format, reporting_faults
from trueup.readers.options import ReadOptions
from trueup.schemas.campaign import CAMPAIGN
from trueup.schemas.columns import BROKEN
from trueup.schemas.extras import ROLE, decide_roles
from trueup.schemas.feed import FEED

BATCH_ROWS = 262_144
_BATCH_BYTES = 64 << 20


def read_batches(
    path: str | os.PathLike[str], options: ReadOptions | None = None, batch_rows: int = BATCH_ROWS
) -> Iterator[pa.Table]:
    """The input's rows in order, as one or more tables of one schema, ready to be checked.

    Columns are renamed by the options, and each extra column carries the role that it has in
    the whole input. Every data row is there, broken lines too, so a row's number is its
    position. A batch has `batch_rows` rows, or fewer if it is the last or its rows are wide.
    """
    if batch_rows < 1:
        raise ValueError(f"batch_rows must be at least 1, not {batch_rows}")
    path, options = Path(path), options or ReadOptions()
    schema = _schema(path, options)
    waiting, sent = schema.empty_table(), False
    for block in _blocks(path, options):
        block = pa.table(block.columns, schema=schema)
        waiting = pa.concat_tables([waiting, block]) if len(waiting) else block
        while len(waiting) >= batch_rows or (len(waiting) and waiting.nbytes >= _BATCH_BYTES):
            yield waiting.slice(0, batch_rows)
            waiting, sent = waiting.slice(min(batch_rows, len(waiting))), True
    if len(waiting) or not sent:
        yield waiting


def _blocks(path: Path, options: ReadOptions) -> Iterator[pa.Table]:
    with reporting_faults(path):
        for block in find_format(path).open(path, options).blocks():
            yield options.apply(block, str(path))


def _schema(path: Path, options: ReadOptions) -> pa.Schema:
    """The batches' schema, with roles decided by a look ahead that ignores batch boundaries."""
    schema = next(_blocks(path, options)).schema
    # The input may be a feed or a campaign, so only columns known to both need no role.
    known = (FEED.columns.keys() & CAMPAIGN.columns.keys()) | set(BROKEN)
    roles = decide_roles(_blocks(path, options), [n for n in schema.names if n not in known])
    return pa.schema(
        pa.field(f.name, f.type, metadata={ROLE: roles[f.name]} if f.name in roles else None)
        for f in schema
    )
