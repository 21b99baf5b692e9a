"""Checking that compaction changed no row, against the events that first wrote the rows."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.feed import times
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.store.events import Event, FileEntry
from trueup.store.files import digests, parquet
from trueup.store.files.disk import origin_of
from trueup.store.files.encoded import describe
from trueup.store.files.layout import GROUPS
from trueup.store.ledger import chain
from trueup.store.ledger.database import Ledger

#: A settled file has rows of up to about so many events, and its neighbours have the same.
_REMEMBERED = 40_000


class _Origin(NamedTuple):
    """Of a file's entry: its digests, or else the files that were joined to make it."""

    groups: range
    rows: int
    terms: tuple[float, ...]
    digests: bytes
    joined: tuple[str, ...]


class Proofs:
    """Each check gives what is wrong, or None."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._known: dict[str, _Origin] = {}
        self.event = lru_cache(8)(self._event)

    def _event(self, seq: int) -> Event:
        with self._ledger.reading() as db:
            return chain.one(db, seq)

    def _origins(self, names: tuple[str, ...]) -> list[_Origin]:
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        if unknown := {origin_of(name)[0] for name in names if name not in self._known}:
            with self._ledger.reading() as db:
                for event in chain.some(db, unknown):
                    joined = tuple(n for n in event.facts.joined if origin_of(n)[0] < event.seq)
                    self._known |= {e.name: _origin(e, joined) for e in event.facts.added}
        return [self._known[name] for name in names]

    def of_file(self, entry: FileEntry, rows: pa.Table) -> str | None:
        """Whether a file that has digests, or was made by joining, has the right rows."""
        found, wanted = digests.of_lots(rows), self._lots(entry.name)
        if found != wanted:
            wrong = {lot for lot in (*found, *wanted) if found.get(lot) != wanted.get(lot)}
            first = digests.event_of(min(wrong))
            return f"its rows are not those that were stored, first in event {first}"
        own, time = describe("corrected", rows), times(rows)
        periods = entry.periods or [(time.min(), time.max())]
        if (
            not np.any([(first <= time) & (time <= last) for first, last in periods], axis=0).all()
            or entry.since not in (None, pc.min(rows["written_in"]).as_py())
            or _place(own) != _place(entry)
        ):
            return "its event misdescribes its rows"
        return None

    def _lots(self, name: str) -> dict[int, bytes]:
        """The digests of the lots that the events put in a file."""
        lots: dict[int, bytes] = {}
        waiting: list[tuple[tuple[str, ...], range]] = [((name,), range(GROUPS))]
        while waiting:
            names, wanted = waiting.pop()
            for each, origin in zip(names, self._origins(names), strict=True):
                start, stop = origin.groups.start, origin.groups.stop
                if not (groups := range(max(start, wanted.start), min(stop, wanted.stop))):
                    continue
                if origin.joined:
                    waiting.append((origin.joined, groups))
                base = digests.lot(*origin_of(each), 0)
                lots |= {base + g: d for g, d in digests.within(origin.digests, groups).items()}
        return lots

    def of_compaction(self, seq: int, source: parquet.Source, intact: set[str]) -> str | None:
        """Whether an event's new files have just the rows of those that they replace."""
        facts, added = self.event(seq).facts, self.event(seq).added_to("corrected")
        if facts.joined:
            old, new = self._origins(tuple(facts.joined)), [_origin(e, ()) for e in added]
            groups = [group for each in new for group in each.groups]
            whole = (
                all(each.since for each in added)
                and all(origin_of(name)[0] < seq for name in facts.joined)
                and not facts.removed
                and len(groups) == len({*groups})
                and len({each.terms for each in (*old, *new)}) == 1
                and sum(each.rows for each in old) == sum(each.rows for each in new)
            )
            return None if whole else "its files cannot hold just the rows of those that it joins"
        proved = added[0].digests if len(added) == 1 else None
        needed = [*facts.removed, *(() if proved else (each.name for each in added))]
        if not {*needed} <= intact:  # that is a fault of its own, or recorded in the ledger
            return None
        if proved:
            after = digests.within(digests.from_text(proved))
            before = _by_group(source, facts.removed, [*CORRECTED_ARROW.names, "receipt", "event"])
        else:
            after = _by_group(source, [each.name for each in added], CORRECTED_ARROW.names)
            before = _by_group(source, facts.removed, CORRECTED_ARROW.names)
        return None if before == after else "its rows are not those of the files that it replaces"


def _origin(entry: FileEntry, joined: tuple[str, ...]) -> _Origin:
    first, last = entry.groups or (0, -1)
    packed = digests.from_text(entry.digests) if entry.digests and not entry.since else b""
    earlier = joined if entry.since else ()
    return _Origin(
        range(first, last + 1), entry.row_count, (*entry.levels, entry.rules), packed, earlier
    )


def _place(entry: FileEntry) -> list[object]:
    tallies = sorted(map(tuple, entry.channels)), sorted(map(tuple, entry.spans))
    return [entry.row_count, entry.first_time, entry.last_time, *entry.groups, *tallies]


def _by_group(source: parquet.Source, names: Sequence[str], columns: list[str]) -> dict[int, bytes]:
    tables = [parquet.read_readings(source, name, columns) for name in names]
    return digests.of_groups(parquet.in_one_piece(tables)) if tables else {}
