"""What a store has shown, which it must go on showing and proving however it ages."""

import json
from contextlib import ExitStack
from unittest.mock import patch

import pandas as pd

from tests.store.feeds import files
from trueup import Store
from trueup.schemas.corrected import CORRECTED_ARROW

#: Sizes at which a few dozen readings go through all that millions do.
SMALL = {
    "events.JOINED_ROWS": 24,
    "files.encoded.JOINED_ROWS": 24,
    "files.encoded.SPLIT_ROWS": 20,
    "files.encoded._SETTLED_ROWS": 8,
    "files.layout._SHARE": 1 / 3,
    "changes.compact.JOINED_ROWS": 24,
    "changes.compact.MOST_JOINED": 5,
    "changes.compact.FEWEST_PACKED": 2,
    "changes.compact._LEFT_OUT": 1,
    "tail.MOST_COMMITS": 5,
    "tail.MOST_ROWS": 30,
    "verification._FEWEST": 4,
}
KEY = ("instrument_id", "quantity", "timestamp", "reading_id")


def small_sizes():
    stack = ExitStack()
    for name, value in SMALL.items():
        stack.enter_context(patch(f"trueup.store.{name}", value))
    return stack


def key_of(row):
    return tuple(row[name] for name in KEY)


def by_key(tables):
    """Rows by their identity, which none may share. As text, in which NaN equals NaN."""
    rows = [row for table in tables for row in table.select(CORRECTED_ARROW.names).to_pylist()]
    found = {key_of(row): json.dumps(row, default=str) for row in rows}
    assert len(found) == len(rows), "a reading is there twice"
    return found


def story(store, key, as_of):
    """What `explain` tells of a reading at an event, less what may have happened to it since."""
    instrument, quantity, time, id = key
    told = store.explain(instrument, time, quantity, id or "", as_of=as_of)
    assert not [notice for notice in told["notices"] if "Recomputing" in notice]
    return [told[name] for name in ("row", "input", "stored", "level", "why", "formula")]


class Witness:
    """Keeps, for some events, the hash, the table and one reading's story."""

    def __init__(self):
        self.seen = {}

    def note(self, store, event=None, pick=0):
        event = store.head()[0] if event is None else event
        if event and event not in self.seen:
            rows = by_key(store.batches(as_of=event))
            key = sorted(rows, key=str)[pick % len(rows)] if rows else None
            self.seen[event] = store.event(event).hash, rows, key, key and story(store, key, event)

    def confirm(self, store, events=None):
        """Those events' tables and stories stand, and the changes lead from each to the last."""
        last = store.head()[0]
        now = by_key(store.batches(as_of=last))
        for event in self.seen if events is None else events:
            hash, rows, key, told = self.seen[event]
            assert store.event(event).hash == hash
            assert by_key(store.batches(as_of=event)) == rows
            if key:
                own = {each: row for each, row in rows.items() if each[0] == key[0]}
                assert by_key(store.batches(key[0], as_of=event)) == own
                assert story(store, key, event) == told
            changes = list(store.changes(event, as_of=last))
            gone, new = (
                by_key(each for each in changes if each["removed"][0].as_py() == removed)
                for removed in (True, False)
            )
            assert gone == {key: row for key, row in rows.items() if key not in now}
            assert {key: row for key, row in rows.items() if key not in gone} | new == now

    def prove(self, store, event=None):
        """The store replays, and its chain has the hash of this event, by default the last seen."""
        event = event or max(self.seen)
        found = store.verify(replay=True, anchor=self.seen[event][0])
        assert (found.faults, found.anchor_event) == ([], event)


def assert_copy(store, folder):
    """The backup is the store, byte for byte, and sound."""
    with Store(folder, create=False) as copy:
        assert copy.head() == store.head()
        assert copy.verify().faults == []
        assert copy.status() == store.status()
        pd.testing.assert_frame_equal(copy.read(), store.read())
        pd.testing.assert_frame_equal(copy.quarantined(), store.quarantined())
    kept, own = (
        {name: content for name, content in files(path).items() if not name.startswith("lost/")}
        for path in (folder, store.path)
    )
    assert kept.keys() == own.keys()
    assert kept == own
