"""The part of a commit that needs no lock, and so can be done beside other work."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.store.files import keys, parquet
from trueup.store.records import Input


@dataclass(frozen=True)
class Encoded:
    """A table as a file's bytes, with what its event will say of it."""

    content: pa.Buffer
    facts: dict[str, Any]

    @classmethod
    def of(cls, table: pa.Table, **facts: Any) -> "Encoded":
        content = parquet.encode(table)
        own = {"sha256": hashlib.sha256(content).hexdigest(), "size": content.size}
        return cls(content, {**own, "row_count": table.num_rows, **facts})

    @classmethod
    def of_readings(cls, table: pa.Table) -> "Encoded":
        table = table.select(CORRECTED_ARROW.names).cast(CORRECTED_ARROW)
        return cls.of(table, **parquet.describe_readings(table))


@dataclass(frozen=True)
class Prepared:
    """A corrected batch with its key hashes, and its file in case every row turns out new."""

    batch: pa.Table
    hashes: np.ndarray
    probe: keys.HashSet
    file: Encoded | None


def prepare(corrected: pa.Table, source: Input) -> Prepared:
    input_id = pa.DictionaryArray.from_arrays(np.zeros(len(corrected), np.int32), [source.id])
    batch = corrected.append_column("input_id", input_id)
    batch = batch.select(CORRECTED_ARROW.names).cast(CORRECTED_ARROW)
    hashes = keys.key_hashes(batch)
    file = Encoded.of_readings(batch) if len(batch) else None
    return Prepared(batch, hashes, keys.HashSet(hashes), file)
