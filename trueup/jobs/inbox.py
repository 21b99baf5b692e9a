"""An inbox folder, of campaigns or readings: which files are ready, and where they go after."""

import os
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from trueup.store.conditions import CAUSE_SUFFIX

_UNFINISHED = (".part", ".partial", ".filepart", ".tmp", ".temp", ".crdownload", ".swp", "~")


def listing(inbox: Path) -> dict[Path, os.stat_result]:
    """An inbox's files, oldest first, without links and hidden or temporary names."""
    found = []
    with os.scandir(inbox) as entries:
        for entry in entries:
            name = entry.name.lower()
            if name.startswith((".", "~$")) or name.endswith(_UNFINISHED):
                continue
            with suppress(FileNotFoundError):  # another run has just dealt with it
                if entry.is_file(follow_symlinks=False):
                    found.append((Path(entry.path), os.lstat(entry.path)))
    return dict(sorted(found, key=lambda pair: (pair[1].st_mtime, pair[0])))


def arrivals(folder: Path) -> list[Path]:
    """The campaigns in a store's inbox, oldest first."""
    return list(listing(folder / "inbox/campaigns"))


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
    note = target.with_name(f"{target.name}{CAUSE_SUFFIX}")
    if cause is not None:
        note.write_text(f"{cause}\n", encoding="utf-8", errors="backslashreplace")
    try:
        path.rename(target)
    except FileNotFoundError:  # another run has just dealt with it
        note.unlink(missing_ok=True)
    return target
