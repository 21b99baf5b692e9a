"""What checking a table gives back: the good rows, the bad ones, and things worth saying."""

from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

REJECTED_ARROW = pa.schema(
    [("input_row", pa.int64()), ("cause", pa.string()), ("values", pa.string())]
)


@dataclass(frozen=True)
class Checked:
    """A table split in two; every row that came in is in `rows` or in `rejected`.

    `rows` is an Arrow table for a feed and a DataFrame for a campaign. `rejected` has the
    schema `REJECTED_ARROW`, whose `values` is the raw row as a JSON object.
    """

    rows: Any
    rejected: pa.Table = field(default_factory=REJECTED_ARROW.empty_table)
    notices: list[str] = field(default_factory=list)
    #: For a feed with several readings in a row, their columns, which are among the covariates.
    inputs: tuple[str, ...] = ()
