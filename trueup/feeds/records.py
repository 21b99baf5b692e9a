"""Loose records from many senders, as checked batches of a feed.

No record can spoil another: each is judged as it would be alone. Keys are recognised however
the sender spells them.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from trueup.errors import InputError
from trueup.feeds.parcels import Parcel, Record, Unreadable
from trueup.jobs.intake import Defaults, validate
from trueup.readers.names import folded
from trueup.schemas.columns import BROKEN, check_names, has_several, misnamed_notices
from trueup.schemas.feed import FEED, FEED_ARROW
from trueup.schemas.loose import Cells, LooseCells
from trueup.schemas.screen import REJECTED_ARROW, Checked
from trueup.schemas.times import TIME, looks_like_times, may_be_times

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


MAX_FIELDS = 200
#: The most sets of reading_<name> keys from one instrument in a batch. Each costs a commit.
MAX_SETS = 100
_TOO_MANY_SETS = f"is past the limit of {MAX_SETS} sets of reading_<name> keys from one instrument"
_KEPT_CHARACTERS = 10_000
_OWN = frozenset((*FEED.columns, *ALIASES, *BROKEN))
_OF_SEVERAL = ("reading_", "u_reading_", "u_reference")


def check_records(
    parcels: Sequence[Parcel], received: np.ndarray, timezone: str | None
) -> list[Checked]:
    """Batches whose `input_row` is each record's position among these parcels', from 1.

    The first batch has all the rejections and notices. `received` holds microseconds since 1970:
    the time for a record that has none.
    """
    records = [_respelt(record) for parcel in parcels for record in parcel.records]
    senders = [parcel for parcel in parcels for _ in parcel.records]
    return _check_all(records, senders, received, timezone)


def _check_all(
    records: list[Any], senders: list[Parcel], received: np.ndarray, timezone: str | None
) -> list[Checked]:
    shapes: dict[tuple[frozenset[str], bool], list[int]] = defaultdict(list)
    bad: list[tuple[int, str, str]] = []
    for position, record in enumerate(records):
        if isinstance(record, Unreadable):
            bad.append((position + 1, record.cause, _shown({"line": record.text})))
        elif len(record) > MAX_FIELDS:
            bad.append((position + 1, f"has more than {MAX_FIELDS} fields", _shown(record)))
        else:
            shapes[frozenset(record), senders[position].quantity is None].append(position)

    def refuse(positions: list[int], error: InputError) -> None:
        cause = str(error).removeprefix(f"{feed}: ")
        for position in positions:
            sender = senders[position]
            named = {"instrument_id": sender.instrument, "quantity": sender.quantity}
            whose = {name: value for name, value in named.items() if value is not None}
            bad.append((position + 1, cause, _shown(whose | records[position])))

    # Records with the same keys of trueup's own are checked together, as the rows of one table.
    # Their other keys go apart, so that a new one costs no table.
    tables: dict[tuple[frozenset[str], bool], list[int]] = defaultdict(list)
    feed, sets = senders[0].feed if senders else "", Counter[str | None]()
    plain, several, rejected, notices = [FEED_ARROW.empty_table()], [], [], []
    try:
        cells = _other_cells(records, shapes)
        timely = set(cells.names.filter(may_be_times(cells.names, cells.values)).to_pylist())
        for (keys, unnamed), positions in shapes.items():
            try:
                check_names(feed, sorted(keys))
                _refuse_other_times(keys, timely, [records[position] for position in positions])
                tables[_own_keys(keys), unnamed] += positions
            except InputError as error:
                refuse(positions, error)
        for (keys, unnamed), positions in tables.items():
            if has_several(keys, "reading"):
                whose = {p: _instrument(records[p], senders[p]) for p in positions}
                sets.update({*whose.values()})
                past = [p for p in positions if sets[whose[p]] > MAX_SETS]
                refuse(past, InputError(_TOO_MANY_SETS))
                if not (positions := list({*positions} - {*past})):
                    continue
            positions.sort()
            own = [records[position] for position in positions]
            instruments = [senders[position].instrument for position in positions]
            quantities = None if unnamed else [senders[position].quantity for position in positions]
            numbers, defaults = np.array(positions) + 1, Defaults(instruments, quantities, timezone)
            try:
                raw = _as_table(own, keys, received[positions])
                checked = validate(raw, feed, numbers, defaults, datetime.now(UTC))
            except InputError as error:
                refuse(positions, error)
                continue
            rejected.append(_with_other_keys(checked.rejected, records, keys))
            notices += checked.notices
            if others := sorted(set().union(*own) - keys):
                known = [name for name in FEED.columns if name != "reading"]
                notices += misnamed_notices(feed, [*raw.column_names, *others], known)
            if checked.inputs:
                several.append(Checked(checked.rows, inputs=checked.inputs))
            else:
                plain.append(checked.rows)
    except UnicodeEncodeError:  # JSON can spell half a character, which no text can hold
        cleaned = [r if _is_text(r) else Unreadable("is not valid text", ascii(r)) for r in records]
        return _check_all(cleaned, senders, received, timezone)
    rejected.append(pa.table(list(zip(*bad, strict=True)) or [(), (), ()], schema=REJECTED_ARROW))
    rows = pa.concat_tables(plain).sort_by("input_row").unify_dictionaries().combine_chunks()
    if len(cells.rows):
        loose = LooseCells(cells.where(~np.isin(cells.rows, [number for number, *_ in bad])))
        rows, notices = loose.added_to(rows), notices + loose.notices(feed)
        several = [replace(each, rows=loose.added_to(each.rows)) for each in several]
    return [Checked(rows, pa.concat_tables(rejected), list(dict.fromkeys(notices))), *several]


def _instrument(record: Record, sender: Parcel) -> str | None:
    return _text(record.get("instrument_id", record.get("instrument"))) or sender.instrument


def _own_keys(keys: frozenset[str]) -> frozenset[str]:
    """The keys that the schema must see. The others are extra columns."""
    if "reading" in keys or "value" in keys:
        return keys & _OWN
    if not has_several(keys, "reading"):
        return keys  # so that the refusal lists them
    return frozenset(key for key in keys if key in _OWN or key.startswith(_OF_SEVERAL))


def _other_cells(records: list[Any], shapes: dict[tuple[frozenset[str], bool], list[int]]) -> Cells:
    rows, names, text = [], [], []
    for (keys, _), positions in shapes.items():
        for key in sorted(keys - _own_keys(keys)):
            rows += positions
            names += [key] * len(positions)
            text += [_text(records[position][key]) for position in positions]
    return Cells(np.array(rows, int) + 1, pa.array(names, pa.string()), pa.array(text, pa.string()))


def _refuse_other_times(keys: frozenset[str], timely: set[str], records: list[Record]) -> None:
    """Records with no time must not have one under another key. `timely` are those that may."""
    if keys.isdisjoint(_SPELLINGS["timestamp"]):
        for key in sorted(keys & timely):
            column = pa.chunked_array([[_text(record[key]) for record in records]], pa.string())
            if looks_like_times(key, column):
                raise InputError(f"there is no 'timestamp', but {key!r} looks like one: rename it")


def _with_other_keys(rejected: pa.Table, records: list[Any], own: frozenset[str]) -> pa.Table:
    """Rejected rows, with the cells that the schema did not see among their values."""
    values = []
    for row in rejected.to_pylist():
        others = {k: _text(v) for k, v in records[row["input_row"] - 1].items() if k not in own}
        values.append(json.dumps(json.loads(row["values"]) | others, ensure_ascii=False))
    return rejected.set_column(2, "values", pa.array(values, pa.string()))


def _respelt(record: Record | Unreadable) -> Record | Unreadable:
    if isinstance(record, Unreadable) or len(record) > MAX_FIELDS:
        return record
    try:
        return respelt(record)
    except InputError as error:
        return Unreadable(str(error), json.dumps(record, default=str))


def _as_table(records: list[Record], keys: frozenset[str], received: np.ndarray) -> pa.Table:
    """Some keys of records as a table of text, like one that is read from a file."""
    columns, given = {}, set(keys)
    for key in sorted(keys):
        name = key if ALIASES.get(key, key) in given else ALIASES[key]
        given.add(name)
        cell = _time if name == "timestamp" else _text
        columns[name] = pa.array([cell(record[key]) for record in records], pa.string())
    if "timestamp" not in given:
        columns["timestamp"] = pa.array(received, TIME)
    return pa.table(columns)


def _is_text(record: Record | Unreadable) -> bool:
    try:
        json.dumps(record, ensure_ascii=False, default=ascii).encode()
    except UnicodeEncodeError:
        return False
    return True


def _text(value: Any) -> str | None:
    if value is None or type(value) is str:
        return value
    return repr(value) if type(value) in (int, float) else json.dumps(value, default=str)


def _time(value: Any) -> str | None:
    """A number is seconds, or a thousandth, millionth or billionth of one, since 1970."""
    if type(value) in (int, float):
        for unit in (1, 10**3, 10**6, 10**9):
            if 10**8 * unit <= value < 10**10 * unit:
                micros = (
                    value * 10**6 // unit if type(value) is int else round(value * (1e6 / unit))
                )
                return f"{np.datetime64(micros, 'us')}Z"
    return _text(value)


def _shown(record: Record) -> str:
    shown = json.dumps(record, default=str)
    return (
        shown if len(shown) <= _KEPT_CHARACTERS else json.dumps({"line": shown[:_KEPT_CHARACTERS]})
    )
