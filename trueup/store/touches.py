"""Which channels an event touched. It does not list them, so that its size does not grow."""

from collections.abc import Collection
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sqlalchemy as sa

from trueup.correction.timeline import Channel
from trueup.errors import DamagedFileError
from trueup.store.events import Event, FileEntry, Statement
from trueup.store.files import parquet
from trueup.store.files.layout import GROUPS
from trueup.store.ledger import catalogue
from trueup.store.ledger.tables import channels, files, rows_with
from trueup.store.ledger.tallies import WHOLE, merged
from trueup.store.shelf import Shelf

_CHANNEL = ["instrument_id", "quantity"]


class Touches:
    """Answers from the files' entries or, where those files have been joined, from the rows."""

    def __init__(self, db: sa.Connection, shelf: Shelf) -> None:
        self._db, self._shelf = db, shelf
        self._rows = lru_cache(4 * GROUPS)(self._read)

    def of(self, event: Event, groups: Collection[int] = range(GROUPS)) -> set[Channel]:
        """The channels of its calibrations, and those whose readings it changed.

        Channels of other than these `groups` may be left out. Copying a row does not change it,
        and so a `compact` touches none.
        """
        facts, written = event.facts, event.added_to("corrected")
        named = facts.published, facts.revoked, facts.approved
        found = {(each.instrument_id, each.quantity) for own in named for each in own}
        if about := [e for e in (*facts.stated, *facts.withdrawn) if e.kind != "standard"]:
            return self._of_instruments(about)
        if event.kind == "compact":
            return found
        added = list(catalogue.entries(self._db, [each.name for each in written]))
        removed = list(catalogue.entries(self._db, [*facts.removed, *facts.lost]))
        if len(added) < len(written):
            found |= self._from_rows(event.seq, groups)
            if event.kind == "retract":
                asked = facts.selection.instrument if facts.selection else None
                found |= {(i, q) for e in removed for i, q, *_ in e.channels if asked in (None, i)}
        elif removed:
            found |= {(i, q) for i, q, *_ in _spans(added) ^ _spans(removed)}
        # An amended value may leave every tally as it was. Format 1 has the rows sent in last.
        sent = [each for each in added if each.groups and not each.rewritten]
        if event.kind in ("correct", "amend") and added and not added[-1].groups:
            sent = added[-1:]
        return found | {(i, q) for each in sent for i, q, *_ in each.channels}

    def _of_instruments(self, about: list[Statement]) -> set[Channel]:
        """The channels that statements about instruments apply to."""
        c, stated = channels.c, {(each.subject, each.content.get("quantity")) for each in about}
        query = sa.select(c.instrument_id, c.quantity)
        own = rows_with(self._db, query, c.instrument_id, (subject for subject, _ in stated))
        return {(i, q) for i, q in own if {(i, q), (i, None)} & stated}

    @cached_property
    def _joined(self) -> tuple[list[Any], np.ndarray]:
        kept = files.c.since.is_not(None) & files.c.dropped_in.is_(None)
        found = catalogue.listed(self._db, when=kept)
        return found, np.array([(each.since, each.added_in) for each in found]).reshape(-1, 2)

    def _from_rows(self, seq: int, groups: Collection[int]) -> set[Channel]:
        (joined, spans), found = self._joined, set()
        for at in np.flatnonzero((spans[:, 0] <= seq) & (seq < spans[:, 1])):
            if catalogue.has_group(joined[at], groups):
                for channel, events in self._rows(joined[at].name).items():
                    if events.take(events.searchsorted(seq), mode="clip") == seq:
                        found.add(channel)
        return found

    def _read(self, name: str) -> dict[Channel, np.ndarray]:
        """By channel, the events that added a file's rows, in order. Damage hides only these."""
        with suppress(DamagedFileError):
            rows = parquet.read_readings(self._shelf, name, [*_CHANNEL, "event"])
            found = rows.unify_dictionaries().group_by(_CHANNEL).aggregate([("event", "distinct")])
            names = zip(*(found[each].to_pylist() for each in _CHANNEL), strict=True)
            events = (np.sort(each.values.to_numpy()) for each in found["event_distinct"])
            return dict(zip(names, events, strict=True))
        return {}


def _spans(entries: list[FileEntry]) -> set[tuple[Any, ...]]:
    """By channel and calibration, these files' first and last time and their number of rows."""
    return {(*key, *total) for key, total in merged(entries).items() if key[2] != WHOLE}
