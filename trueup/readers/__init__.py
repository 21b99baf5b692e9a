"""Files to tables."""

from trueup.readers.dataframe import read_table
from trueup.readers.options import ReadOptions
from trueup.readers.reader import BATCH_ROWS, read_batches
from trueup.readers.source import Source, describe

__all__ = ["BATCH_ROWS", "ReadOptions", "Source", "describe", "read_batches", "read_table"]
