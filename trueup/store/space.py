"""How much room is left on the store's disk, and for how long at the rate that the store grows.

Upkeep deletes files, so the ledger cannot tell how large the store once was. The intake notes it.
"""

import json
import shutil
import time
from contextlib import suppress
from dataclasses import dataclass

import sqlalchemy as sa

from trueup.errors import StoreError
from trueup.store.change import LOOSE
from trueup.store.files.bucket import Bucket
from trueup.store.ledger.database import SqliteLedger, is_full
from trueup.store.ledger.tables import files
from trueup.store.storage import Storage

#: Pairs of seconds since 1970 and bytes. It is outside the ledger, and can be lost.
SIZES = "sizes.json"
_HOUR, _DAY, _WEEK, _YEAR = 3600, 86_400, 7 * 86_400, 365 * 86_400
#: With fewer bytes free, space is low however slowly the store grows.
_LITTLE = 100_000_000


@dataclass(frozen=True)
class Space:
    """The disk of the store's folder. `days_left` is None if the store is not growing."""

    free_bytes: int
    store_bytes: int
    bytes_a_day: int
    days_left: float | None
    #: Why space is low, and what to do; None if it is not.
    warning: str | None


class Growth:
    """Notes the store's size as readings come in, and works out its `Space` from that."""

    def __init__(self, storage: Storage) -> None:
        self._storage, self._next_look = storage, 0.0

    def note(self) -> None:
        """Before a commit: note the size, if the last note is an hour old."""
        if time.monotonic() < self._next_look:
            return
        self._next_look, now = time.monotonic() + _HOUR / 10, time.time()
        sizes = self._sizes(now)
        if not sizes or sizes[-1][0] <= now - _HOUR:
            with suppress(StoreError):  # the commit will tell of it
                self._storage.disk.note(SIZES, json.dumps([*sizes, (int(now), self._size())]))

    def space(self, warn_days: float) -> Space:
        """The space now, at the growth of the last week. Nothing is written."""
        path, now, size = self._storage.path, time.time(), self._size()
        free, full = shutil.disk_usage(path).free, is_full(path)
        then, before = next(iter(self._sizes(now)), (now, size))
        # Over a day at least, or one file would pass for the rate of every minute.
        rate = round(max(size - before, 0) * _DAY / max(now - then, _DAY))
        days = 0.0 if full else round(free / rate, 1) if rate else None
        warning = None
        if full:
            warning = f"The disk of {path} is full, so no reading can be stored. Free some space."
        elif free < _LITTLE or (days is not None and days < warn_days):
            lasts = f", enough for {days:,.1f} days at {_shown(rate)} a day" if rate else ""
            warning = f"Low space: the disk of {path} has {_shown(free)} free{lasts}."
        return Space(free, size, rate, days, warning)

    def _size(self) -> int:
        """The bytes of the ledger and of its files, as far as they are in the store's folder."""
        storage, size = self._storage, 0
        with storage.reading() as db:
            if isinstance(storage.ledger, SqliteLedger):  # its file may lag behind its log
                pages = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
                size += db.exec_driver_sql(pages).scalar_one()
            if not isinstance(storage.disk, Bucket):
                size += int(db.scalar(sa.select(sa.func.sum(files.c.size)).where(LOOSE)) or 0)
        return size

    def _sizes(self, now: float) -> list[tuple[int, int]]:
        """The last week's notes and the one before, less any that a wrong clock seems to date."""
        try:
            noted = json.loads(self._storage.disk.noted(SIZES) or "[]")
            sizes = sorted(
                (int(when), int(size)) for when, size in noted if 0 <= now - when < _YEAR
            )
        except (StoreError, ValueError, TypeError):
            return []
        return sizes[max(sum(when < now - _WEEK for when, _ in sizes) - 1, 0) :]


def _shown(size: int) -> str:
    unit, name = (1e9, "GB") if size >= 1e9 else (1e6, "MB") if size >= 1e5 else (1e3, "kB")
    return f"{size / unit:,.1f} {name}"
