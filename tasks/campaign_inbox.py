"""The folder inbox/campaigns/: which files are ready, and where they go afterwards."""

import time
from datetime import UTC, datetime
from pathlib import Path

_UNFINISHED = (".part", ".partial", ".filepart", ".tmp", ".crdownload")


def arrivals(folder: Path) -> list[Path]:
    """The files of a store's inbox, oldest first, without hidden and temporary ones."""
    found = [
        (state[1], path)
        for path in (folder / "inbox/campaigns").iterdir()
        if path.is_file()
        and not path.name.startswith((".", "~$"))
        and path.suffix.lower() not in _UNFINISHED
        and (state := at_rest(path, 0) or (0, 0.0, 0.0))
    ]
    return [path for _, path in sorted(found)]


def at_rest(path: Path, seconds: float) -> tuple[int, float, float] | None:
    """A file's size and times, if it is there and has not changed for so long."""
    try:
        status = path.stat()
    except FileNotFoundError:  # another run has just dealt with it
        return None
    # A copy may keep its original's modification time, but not its change time.
    if seconds and abs(time.time() - status.st_ctime) < seconds:
        return None
    return status.st_size, status.st_mtime, status.st_ctime


def put_away(path: Path, cause: str | None = None) -> Path:
    """Move a file to done/, or with its cause to failed/, under a name that no other has."""
    folder = path.parent / ("done" if cause is None else "failed")
    folder.mkdir(exist_ok=True)
    target = folder / f"{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}-{path.name[-100:]}"
    note = target.with_name(f"{target.name}.cause.txt")
    if cause is not None:
        note.write_text(f"{cause}\n", encoding="utf-8", errors="backslashreplace")
    try:
        path.rename(target)
    except FileNotFoundError:  # another run has just dealt with it
        note.unlink(missing_ok=True)
    return target
