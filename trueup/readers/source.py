"""What identifies an input: its name and the hash of its bytes."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from trueup.errors import InputError
from trueup.readers.formats import find_format, parquet, reporting_faults
from trueup.readers.options import ReadOptions
from trueup.readers.reader import Reader

#: The size and the times of change of each of an input's files.
FileState = tuple[tuple[int, int, int], ...]


@dataclass(frozen=True)
class Source:
    """An input as the ledger records it. `size` is in bytes.

    `details` is JSON: the reader's `Details`, and whatever a job adds to them.
    """

    name: str
    sha256: str
    size: int
    details: dict[str, Any] = field(default_factory=dict)
    #: What the user should be told of how it was read.
    notices: tuple[str, ...] = ()


def describe(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Source:
    """Identify a file, or a folder by the hash of a list of its files' hashes and names.

    Given the options with which it is read, `details` has all that was detected.
    """
    path = Path(path)
    details: dict[str, Any] = {"format": find_format(path).name}
    notices: tuple[str, ...] = ()
    if options is not None:
        reader = Reader(path, options).settle()
        details, notices = dict(reader.details), tuple(reader.notices)
    with reporting_faults(path):
        if not path.is_dir():
            return Source(path.name, _sha256(path), path.stat().st_size, details, notices)
        parts = parquet.files(path)
        listing = "".join(f"{_sha256(p)}  {p.relative_to(path).as_posix()}\n" for p in parts)
        return Source(
            path.resolve().name,
            hashlib.sha256(os.fsencode(listing)).hexdigest(),
            sum(part.stat().st_size for part in parts),
            details | {"files": len(parts)},
            notices,
        )


def state_of(path: str | os.PathLike[str]) -> FileState:
    """The input's present state. If it is the same later, the input has not been written to."""
    with reporting_faults(Path(path)):
        found = [part.stat() for part in parquet.files(Path(path))]
    return tuple((each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in found)


def check_unchanged(path: str | os.PathLike[str], state: FileState) -> None:
    """Refuse an input that has left this state, as its hash may not be that of its rows."""
    if state_of(path) != state:
        raise changed(path)


def changed(path: str | os.PathLike[str]) -> InputError:
    """The fault of an input that was written to while it was read."""
    return InputError(
        f"{path} changed while it was being read, and nothing read since is stored. Run the "
        "command again once the file is complete, or on a copy of it."
    )


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
