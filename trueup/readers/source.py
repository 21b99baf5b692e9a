"""What identifies an input: its name and the hash of its bytes."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from trueup.readers import parquet
from trueup.readers.formats import find_format, reporting_faults


@dataclass(frozen=True)
class Source:
    """An input as the ledger records it. `size` is in bytes; `details` is JSON-safe."""

    name: str
    sha256: str
    size: int
    details: dict[str, Any] = field(default_factory=dict)


def describe(path: str | os.PathLike[str]) -> Source:
    """Identify a file, or a folder by the hash of a list of its files' hashes and names."""
    path = Path(path)
    details: dict[str, Any] = {"format": find_format(path).name}
    with reporting_faults(path):
        if not path.is_dir():
            return Source(path.name, _sha256(path), path.stat().st_size, details)
        parts = parquet.files(path)
        listing = "".join(f"{_sha256(p)}  {p.relative_to(path).as_posix()}\n" for p in parts)
        return Source(
            path.resolve().name,
            hashlib.sha256(os.fsencode(listing)).hexdigest(),
            sum(part.stat().st_size for part in parts),
            details | {"files": len(parts)},
        )


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
