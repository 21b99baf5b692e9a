"""Uploaded campaigns that await the word to publish."""

import hashlib
import json
import re
import time
from dataclasses import dataclass
from pathlib import Path

from trueup.errors import InputError, StoreError
from trueup.web.uploads import Upload

#: The most drafts kept, and the seconds that each is kept for.
MOST_DRAFTS = 16
LIFETIME = 24 * 3600


@dataclass(frozen=True)
class Draft:
    """A file with the choices it was previewed under, and a hash of the settings at the time."""

    upload: Upload
    choices: dict[str, str]
    settings: str


class Drafts:
    """One file for each draft, named by its hash: what is published is what was seen."""

    def __init__(self, store: Path) -> None:
        self._folder = store / "drafts"

    def keep(self, draft: Draft) -> str:
        """Save a draft, drop those too old or too many, and give its key."""
        head = json.dumps([draft.upload.name, draft.choices, draft.settings])
        content = head.encode() + b"\n" + draft.upload.content
        key = hashlib.sha256(content).hexdigest()
        try:
            self._folder.mkdir(exist_ok=True)
            (self._folder / f"{key}.draft").write_bytes(content)
            others = (path for path in self._folder.glob("*.draft") if path.stem != key)
            newest_first = sorted(others, key=lambda path: path.stat().st_mtime_ns, reverse=True)
            for rank, path in enumerate(newest_first, 2):
                if rank > MOST_DRAFTS or _expired(path):
                    path.unlink()
        except OSError as error:
            raise StoreError(
                f"The upload cannot be kept in {self._folder}: {error.strerror}. "
                "Check that folder's space and permissions, and upload the file again."
            ) from None
        return key

    def find(self, key: str) -> Draft:
        """The draft, if it is still there and whole."""
        path = self._folder / f"{key}.draft"
        try:
            usable = re.fullmatch(r"[0-9a-f]{64}", key) and not _expired(path)
            content = path.read_bytes() if usable else b""
        except OSError:
            content = b""
        if not content or hashlib.sha256(content).hexdigest() != key:
            raise InputError("That upload is no longer kept. Upload the file again.")
        head, _, body = content.partition(b"\n")
        name, choices, settings = json.loads(head)
        return Draft(Upload(name, body), choices, settings)


def _expired(path: Path) -> bool:
    return time.time() - path.stat().st_mtime > LIFETIME
