"""Which of a record's keys is which, however the sender spells them."""

from collections.abc import Sequence
from functools import lru_cache

from trueup.errors import InputError
from trueup.feeds.parcels import Record
from trueup.readers.names import folded
from trueup.schemas.feed import FEED

#: Other names for the feed's columns, which count only where the column's own is absent.
ALIASES = {
    "time": "timestamp",
    "ts": "timestamp",
    "value": "reading",
    "instrument": "instrument_id",
}
_SPELLINGS = {
    name: (name, *(alias for alias in ALIASES if ALIASES[alias] == name)) for name in FEED.columns
}


def respelt(record: Record) -> Record:
    """The record with keys such as `Time` and `Instrument ID` as trueup spells them."""
    changes = respellings(tuple(record))
    return {changes.get(key, key): value for key, value in record.items()} if changes else record


@lru_cache(maxsize=256)
def respellings(keys: tuple[str, ...]) -> dict[str, str]:
    """The keys to rename. One that is spelt exactly wins; two that are not raise `InputError`."""
    changes, bare = {}, {key: folded(key) for key in keys}
    for name, spellings in _SPELLINGS.items():
        if any(spelling in bare for spelling in spellings):
            continue
        for spelling in spellings:
            found = [key for key in keys if bare[key] == spelling.replace("_", "")]
            if len(found) > 1:
                raise InputError(f"the {name} could be key {shown(found)}: rename one")
            if found:
                changes[found[0]] = spelling
                break
    return changes


def column_of(key: str) -> str | None:
    """The feed's column that a key would be taken for, if it had no rival."""
    bare = folded(key)
    return next((n for n, own in _SPELLINGS.items() if bare in map(folded, own)), None)


def shown(keys: Sequence[str]) -> str:
    """Some keys, for a message."""
    return ", ".join(repr(key[:40]) for key in keys[:20]) + (" ..." if len(keys) > 20 else "")
