"""How far each followed file has been stored, kept on disk and tied to the file's content."""

import hashlib
import json
import os
import time
import uuid
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import BinaryIO

from trueup.errors import StoreError
from trueup.store.files.disk import Disk

#: Seconds for which the bookmark of a file that has gone waits for it to come back.
_KEPT = 7 * 86_400
_SAMPLE = 4096


@dataclass(eq=False)
class Bookmark:
    """The bytes before `offset` are stored, and held `rows` rows.

    Those from there to `stop` were promised, at the time `received`, and may be stored or not.
    After a crash exactly they are sent again, so the store knows them for duplicates.
    """

    #: The name under which the file first came, which decides its options.
    origin: str
    name: str
    inode: int
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    offset: int = 0
    stop: int = 0
    rows: int = 0
    received: str = ""
    #: The size of the file's first lines, and the rows among them.
    lead: int = 0
    lead_rows: int = 0
    fingerprint: str = ""
    #: When the file was found gone, or with other content.
    lost: float | None = None

    def fits(self, file: BinaryIO) -> bool:
        return fingerprint(file, self.stop) == self.fingerprint


def fingerprint(file: BinaryIO, stop: int) -> str:
    """A hash of both ends of the first `stop` bytes, so its cost does not grow with the file."""
    digest, size = hashlib.sha256(), min(stop, _SAMPLE)
    for start in (0, stop - size):
        file.seek(start)
        digest.update(file.read(size))
    return digest.hexdigest()


class Bookmarks:
    """The bookmarks of one inbox, a small file each."""

    def __init__(self, inbox: Path) -> None:
        self.folder = inbox / ".followed"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.all: list[Bookmark] = []
        for path in self.folder.glob("*.json"):
            try:
                self.all.append(Bookmark(**json.loads(path.read_bytes())))
            except (ValueError, TypeError):
                raise StoreError(
                    f"{path} is damaged. Restore it, or delete it to read its file again from the "
                    "start; readings without times would then be stored twice."
                ) from None

    def save(self, mark: Bookmark, **changes: object) -> None:
        """Change a bookmark on disk, durably, and only then in memory."""
        aside = self.folder / "next"
        with aside.open("w", encoding="ascii") as file:
            json.dump(asdict(mark) | changes, file)
            file.flush()
            os.fsync(file.fileno())
        aside.replace(self.folder / f"{mark.id}.json")
        Disk(self.folder).sync(".")
        vars(mark).update(changes)
        if mark not in self.all:
            self.all.append(mark)

    def forget_old(self) -> None:
        for mark in [m for m in self.all if m.lost and time.time() - m.lost > _KEPT]:
            (self.folder / f"{mark.id}.json").unlink(missing_ok=True)
            self.all.remove(mark)

    def adopt(self, name: str, inode: int, file: BinaryIO) -> Bookmark | None:
        """The bookmark of a lost file of which this is a rotated copy, or a longer version."""
        # Content alone is not enough: two loggers may begin with the very same lines.
        related = [
            mark
            for mark in self.all
            if mark.lost and (name == mark.name or _is_rotation(name, mark.origin))
        ]
        for mark in sorted(related, key=lambda mark: -mark.stop):
            if mark.fits(file):
                self.save(mark, name=name, inode=inode, lost=None)
                return mark
        return None


def _is_rotation(name: str, origin: str) -> bool:
    """Whether the name is such as log.csv.1, log.1.csv or log-20260301.csv, for log.csv."""
    stems = (origin, Path(origin).stem)
    return name == origin or name.startswith(tuple(s + gap for s in stems for gap in ".-_"))
