"""What a job's summary says about the rows that it set aside."""

from typing import Any

import pyarrow as pa

SHOWN = 5
"""How many of a file's bad rows a summary names. The store's quarantine has them all."""


def first_rejections(name: str, rejected: pa.Table) -> list[dict[str, Any]]:
    """File, row and cause of the first few rejected rows."""
    return [
        {"file": name, "row": row["input_row"], "cause": row["cause"]}
        for row in rejected.slice(0, SHOWN).to_pylist()
    ]
