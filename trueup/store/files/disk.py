"""The store's file operations. Another kind of storage replaces this class."""

import os
import re
import secrets
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa

from trueup.errors import MissingFileError, StoreError

#: Where committed files rest, in the order in which they move.
KEPT = ("campaigns", "attachments", "quarantine", "corrected", "findings", "history", "packs")
#: The folders whose files move to history/ when they are superseded.
VERSIONED = ("corrected", "findings")
FOLDERS = (*KEPT, "staging", "inbox/campaigns", "inbox/readings")
#: What ends the name of a commit in the ledger's tail, where a file's has ".parquet".
UNSEALED = ".tail"
_NAME = re.compile(r"\d{10,}-\d{3,}-[0-9a-f]{16}-[0-9a-f]{8}\.(parquet|pdf|bin)")


def new_name(seq: int, position: int, sha256: str, suffix: str = ".parquet") -> str:
    """A name for a file of event `seq`, which no other attempt at that event will have.

    A writer can lose the lock without knowing it yet. Were names repeated, it could then discard
    or overwrite the file of its successor.
    """
    return f"{seq:010d}-{position:03d}-{sha256[:16]}-{secrets.token_hex(4)}{suffix}"


def origin_of(name: str) -> tuple[int, int]:
    """The event that wrote a file, and the file's position among that event's."""
    seq, position, _ = name.split("-", 2)
    return int(seq), int(position)


def hash_in(name: str) -> str:
    """The start of a file's SHA-256."""
    return name.split("-")[2][:16]


def is_own(name: str) -> bool:
    """Whether this is a name that a store gives its files."""
    return bool(_NAME.fullmatch(name))


class Disk:
    """Files under one local folder.

    A file has one name, never reused, and only ever moves forward: from staging/ to its own
    folder to history/, or out of the store. So any process may make a move that the ledger calls
    for, at any time.
    """

    def __init__(self, root: Path) -> None:
        self.root = root
        #: Whether a file that the ledger names has been seen here.
        self.confirmed = False
        #: The last event whose moves this process has seen to be complete.
        self.settled = -1

    @property
    def read_only(self) -> bool:
        """Whether the store's folder is one that this user may only read."""
        return os.path.isdir(self.root) and not os.access(self.root, os.W_OK)

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(
                f"Cannot {action} in the store {self.root}: {error.strerror or error}. "
                "Check the disk's free space and the folder's permissions, and try again."
            ) from error

    def make_folders(self) -> None:
        """Create whichever of the store's folders are missing."""
        with self._explained("create folders"):
            missing = [name for name in FOLDERS if not (self.root / name).is_dir()]
            for name in missing:
                (self.root / name).mkdir(parents=True, exist_ok=True)
        if missing:
            self.sync(".")

    def names(self, folder: str) -> list[str]:
        """The names in a folder; none if there is no such folder."""
        with self._explained(f"list {folder}/"), suppress(FileNotFoundError):
            return os.listdir(self.root / folder)
        return []

    def holds(self, folder: str, name: str) -> bool:
        """Whether a folder has something of this name now."""
        return os.path.lexists(self.root / folder / name)

    def _exists(self, folder: str, name: str) -> bool:
        return self.holds(folder, name)

    def has(self, folder: str, name: str) -> bool:
        """Whether `open` would find this file."""
        return any(self._exists(place, name) for place in ("staging", folder, "history"))

    def staged(self) -> list[str]:
        """Everything in staging/."""
        return self.names("staging")

    def left_behind(self) -> list[str]:
        """The names that are in both history/ and the folder before it. A rename leaves none."""
        return []

    def where(self, folder: str, name: str) -> str:
        """A file's place, to tell a user."""
        return str(self.root / folder / name)

    def note(self, name: str, text: str) -> None:
        """Replace a small file that is outside the ledger; a reader never sees half of it."""
        aside = self.root / f".{uuid.uuid4().hex}"
        with self._explained(f"write {name}"):
            try:
                (self.root / name).parent.mkdir(exist_ok=True)
                aside.write_text(text, encoding="utf-8")
                os.replace(aside, self.root / name)
            finally:
                aside.unlink(missing_ok=True)

    def noted(self, name: str) -> bytes | None:
        """What `note` wrote, if anything."""
        with self._explained(f"read {name}"), suppress(FileNotFoundError):
            return (self.root / name).read_bytes()
        return None

    def stage(self, name: str, content: pa.Buffer, folder: str = "staging") -> None:
        """Write a file aside. It is durable once its folder has been synced."""
        with self._explained("write a file"), open(self.root / folder / name, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    def delete(self, folder: str, name: str) -> None:
        """Delete a file, if it is there."""
        with self._explained(f"delete {folder}/{name}"):
            (self.root / folder / name).unlink(missing_ok=True)

    def move(self, name: str, source: str, target: str) -> bool:
        """Move a file between folders; false if it has left `source` already."""
        with self._explained(f"move {name} to {target}/"):
            if not (self.root / source / name).exists():
                return False
            (self.root / target).mkdir(exist_ok=True)  # archives drop empty folders
            try:
                os.replace(self.root / source / name, self.root / target / name)
            except FileNotFoundError:
                if (self.root / source / name).exists():
                    raise
                return False
        return True

    def sync(self, folder: str) -> None:
        """Make a folder's list of names survive a power cut."""
        if os.name == "nt":  # Windows cannot open a folder
            return
        with self._explained(f"sync {folder}/"):
            descriptor = os.open(self.root / folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def open(self, folder: str, name: str) -> pa.NativeFile:
        """Open a committed file wherever it is now, looking in the order in which files move."""
        with self._explained(f"read {folder}/{name}"):
            for place in ("staging", folder, "history"):
                with suppress(FileNotFoundError):
                    return pa.OSFile(str(self.root / place / name))
        raise MissingFileError(name, self.where(folder, name))
