"""What a job's summary says about the rows that it set aside."""

import json
from typing import Any

import pyarrow as pa

SHOWN = 5
"""How many of a file's bad rows a summary names. The store's quarantine has them all."""


def first_rejections(name: str, rejected: pa.Table) -> list[dict[str, Any]]:
    """File, row and cause of the first few rejected rows, and the `cell` at fault if any."""
    return [
        {"file": name, "row": row["input_row"], "cause": row["cause"]} | _cell(row)
        for row in rejected.slice(0, SHOWN).to_pylist()
    ]


def _cell(row: dict[str, Any]) -> dict[str, str]:
    """A cause starts with its column's name."""
    cell = json.loads(row["values"]).get(row["cause"].partition(" ")[0])
    return {"cell": str(cell)[:80]} if cell else {}
