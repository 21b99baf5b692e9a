"""Files to tables, and tables to files."""

from trueup.readers.frames import read_table
from trueup.readers.options import ReadOptions
from trueup.readers.reading import BATCH_ROWS, extra_columns, read_batches
from trueup.readers.source import Source, describe
from trueup.readers.writing import TableWriter

__all__ = [
    "BATCH_ROWS",
    "ReadOptions",
    "Source",
    "TableWriter",
    "describe",
    "extra_columns",
    "read_batches",
    "read_table",
]
