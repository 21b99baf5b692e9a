"""Finding what a damaged file held, in a backup or in the store's other folders.

Only bytes that have the hash in the store's own event are used, so a backup need not be trusted.
"""

from contextlib import suppress
from functools import lru_cache

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from trueup.errors import DamagedFileError
from trueup.store.events import Event, FileEntry
from trueup.store.files import parquet
from trueup.store.files.disk import KEPT, Disk, origin_of
from trueup.store.files.encoded import joined_files, packed
from trueup.store.files.layout import groups_of
from trueup.store.incoming import INCOMING
from trueup.store.ledger import chain
from trueup.store.shelf import InHand, verified


class Originals:
    """Looks on `disks` for the files that the events in `db` name."""

    def __init__(self, db: sa.Connection, disks: list[Disk]) -> None:
        self._db, self._disks = db, disks
        self._remade = lru_cache(64)(self._remake)

    def content(self, name: str) -> pa.Buffer | None:
        """A file's very bytes: as found, or made again from the files that it replaced."""
        event = self._event(name)
        if (found := self._found(entry := event.entry(name))) is None:
            with suppress(RecursionError):
                return self._remade(event.seq).get(entry.sha256)
        return found

    def rows(self, entry: FileEntry) -> list[pa.Table]:
        """Those of a joined file's rows that can be had from the files that it was made of."""
        parts, waiting, seen = [], [entry.name] if entry.since else [], set[str]()
        while waiting:
            event = self._event(name := waiting.pop())
            if (content := self._found(event.entry(name))) is not None:
                rows = parquet.read_stored(InHand(content), name)
                own = np.isin(groups_of(rows), range(entry.groups[0], entry.groups[1] + 1))
                parts += [rows.filter(own)] if own.any() else []
            else:
                waiting += {*event.facts.joined} - seen
                seen.update(event.facts.joined)
        return parts

    def _event(self, name: str) -> Event:
        return chain.one(self._db, origin_of(name)[0])

    def _found(self, entry: FileEntry) -> pa.Buffer | None:
        for disk in self._disks:
            for folder in dict.fromkeys((entry.folder, *KEPT, INCOMING, "lost")):
                with suppress(DamagedFileError):
                    return verified(disk, folder, entry.name, entry.sha256)
        return None

    def _remake(self, seq: int) -> dict[str, pa.Buffer]:
        facts, parts = chain.one(self._db, seq).facts, {}
        for name in facts.joined or facts.packed:
            if (content := self.content(name)) is None:
                return {}
            parts[name] = content
        made = [packed(facts.packed, list(parts.values()))] if facts.packed else []
        if facts.joined:
            rows = [parquet.read_stored(InHand(content), name) for name, content in parts.items()]
            made = joined_files(parquet.in_one_piece(rows))
        return {each.entry.sha256: each.content for each in made}
