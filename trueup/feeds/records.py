"""Loose records from many senders, as checked batches of a feed.

No record can spoil another: each is judged as it would be alone.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from trueup.errors import InputError
from trueup.feeds.keys import ALIASES, respelt
from trueup.feeds.parcels import Record, Unreadable
from trueup.schemas.checked import REJECTED_ARROW, Checked
from trueup.schemas.extras import COVARIATE, LABEL, ROLE
from trueup.schemas.feed import FEED, FEED_ARROW, check_feed
from trueup.schemas.times import looks_like_times

MAX_FIELDS = 200
_KEPT_CHARACTERS = 10_000


def check_records(
    records: Sequence[Record | Unreadable], received: np.ndarray, timezone: str | None
) -> list[Checked]:
    """Batches whose `input_row` is each record's position, from 1. The first has all rejections.

    `received` holds microseconds since 1970: the time for a record that has none.
    """
    records = [_respelt(record) for record in records]
    shapes: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    bad: list[tuple[int, str, str]] = []
    for position, record in enumerate(records):
        if isinstance(record, Unreadable):
            bad.append((position + 1, record.cause, _shown({"line": record.text})))
        elif len(record) > MAX_FIELDS:
            bad.append((position + 1, f"has more than {MAX_FIELDS} fields", _shown(record)))
        else:
            shapes[(*record, *map(type, record.values()))].append(position)

    # Shapes that differ only in ways that do not matter are checked together.
    kinds: dict[tuple[tuple[str, bytes | None], ...], list[int]] = defaultdict(list)
    for positions in shapes.values():
        kinds[_roles(records[positions[0]])] += positions  # type: ignore[arg-type]

    plain, several, rejected = [FEED_ARROW.empty_table()], [], []
    for roles, positions in kinds.items():
        own: list[Any] = [records[position] for position in positions]
        numbers = np.array(positions) + 1
        try:
            checked = _check(own, roles, received[positions], timezone)
        except UnicodeEncodeError:  # JSON can spell half a character, which no text can hold
            cleaned = [
                r if _is_text(r) else Unreadable("is not valid text", ascii(r)) for r in records
            ]
            return check_records(cleaned, received, timezone)
        except InputError as error:
            cause = str(error).removeprefix("record: ")
            bad += [(n, cause, _shown(record)) for n, record in zip(numbers, own, strict=True)]
            continue
        rejected.append(_renumbered(checked.rejected, numbers))
        rows = _renumbered(checked.rows, numbers)
        if checked.inputs:
            several.append(replace(checked, rows=rows, rejected=REJECTED_ARROW.empty_table()))
        else:
            plain.append(rows)
    rejected.append(pa.table(list(zip(*bad, strict=True)) or [(), (), ()], schema=REJECTED_ARROW))
    rows = pa.concat_tables(plain).sort_by("input_row").unify_dictionaries().combine_chunks()
    return [Checked(rows, pa.concat_tables(rejected), []), *several]


def _respelt(record: Record | Unreadable) -> Record | Unreadable:
    if isinstance(record, Unreadable) or len(record) > MAX_FIELDS:
        return record
    try:
        return respelt(record)
    except InputError as error:
        return Unreadable(str(error), json.dumps(record, default=str))


def _roles(record: Record) -> tuple[tuple[str, bytes | None], ...]:
    """A record's fields, each with its role if trueup has no name for it. JSON's types decide."""

    def role(name: str, value: Any) -> bytes | None:
        if ALIASES.get(name, name) in FEED.columns:
            return None
        return COVARIATE if value is None or type(value) in (int, float) else LABEL

    return tuple((name, role(name, record[name])) for name in sorted(record))


def _check(
    records: list[Record],
    roles: tuple[tuple[str, bytes | None], ...],
    received: np.ndarray,
    timezone: str | None,
) -> Checked:
    fields, columns = [], []
    given = {name for name, _ in roles}
    for key, role in roles:
        name = key if ALIASES.get(key, key) in given else ALIASES[key]
        given.add(name)
        fields.append(pa.field(name, pa.string(), metadata=role and {ROLE: role}))
        cell = _time if name == "timestamp" else _text
        columns.append(pa.array([cell(record[key]) for record in records], pa.string()))
    raw = pa.table(columns, schema=pa.schema(fields))
    if "timestamp" not in given:
        for name in given - FEED.columns.keys() - ALIASES.keys():
            if looks_like_times(name, raw[name]):
                raise InputError(f"there is no 'timestamp', but {name!r} looks like one: rename it")
        raw = raw.append_column("timestamp", pa.array(received, FEED_ARROW.field("timestamp").type))
    # Only an input's first batch can be refused whole, so these count from row 2.
    now = datetime.now(UTC)
    return check_feed(raw, source="record", first_row=2, timezone=timezone, received=now)


def _is_text(record: Record | Unreadable) -> bool:
    try:
        json.dumps(record, ensure_ascii=False, default=ascii).encode()
    except UnicodeEncodeError:
        return False
    return True


def _renumbered(table: pa.Table, numbers: np.ndarray) -> pa.Table:
    position = table.column_names.index("input_row")
    own = numbers[table["input_row"].to_numpy() - 2]
    return table.set_column(position, "input_row", pa.array(own, pa.int64()))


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
