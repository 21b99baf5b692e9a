"""For each channel and calibration, the first and last current reading corrected with it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import sqlalchemy as sa

from trueup.store.events import FileEntry
from trueup.store.ledger import catalogue
from trueup.store.ledger.tables import FLAGS, channels, files, rows_with, spans

Key = tuple[str, str, str]  # instrument, quantity, calibration id or ""
#: In the place of a calibration id: rows that are stored whole, over their files' times.
WHOLE = "whole"
_IS_KEY = sa.and_(*(c == sa.bindparam(n) for c, n in zip(spans.primary_key, "iqc", strict=True)))


def note(db: sa.Connection, added: Sequence[FileEntry], removed: Sequence[FileEntry]) -> None:
    """Follow an event, given its files' entries. The table of files is already up to date."""
    if removed:
        _take_away(db, added, removed)
    if rows := list(_spans(added)):
        # The driver's own SQL: with thousands of channels in a batch, binding by name costs most.
        marks = ", ".join(["?" if db.dialect.paramstyle == "qmark" else "%s"] * 6)
        db.exec_driver_sql(
            f"INSERT INTO spans ({', '.join(spans.c.keys())}) VALUES ({marks})"
            " ON CONFLICT (instrument_id, quantity, calibration_id) DO UPDATE SET"
            " readings = spans.readings + excluded.readings,"
            " first_time = CASE WHEN spans.first_time < excluded.first_time"
            " THEN spans.first_time ELSE excluded.first_time END,"
            " last_time = CASE WHEN spans.last_time > excluded.last_time"
            " THEN spans.last_time ELSE excluded.last_time END",
            rows,
        )


def complete(db: sa.Connection) -> bool:
    """Whether the table accounts for as many readings as the store has."""
    own = sa.select(sa.func.sum(spans.c.readings)).where(spans.c.calibration_id != WHOLE)
    stored = db.execute(sa.select(*(sa.func.sum(channels.c[f"flag_{f}"]) for f in FLAGS))).one()
    return bool((db.scalar(own) or 0) == sum(filter(None, stored)))


def _spans(entries: Iterable[FileEntry]) -> Iterator[tuple[Any, ...]]:
    for entry in entries:
        yield from map(tuple, entry.spans)
        for instrument, count, _ in entry.whole:
            yield instrument, "", WHOLE, entry.first_time, entry.last_time, count


def merged(entries: Iterable[FileEntry]) -> dict[Key, tuple[int, int, int]]:
    """Each span's first time, last time and number of rows, over all these files."""
    found: dict[Key, tuple[int, int, int]] = {}
    for i, q, c, first, last, count in _spans(entries):
        low, high, before = found.get((i, q, c), (first, last, 0))
        found[i, q, c] = min(low, first), max(high, last), before + count
    return found


def _take_away(db: sa.Connection, added: Sequence[FileEntry], removed: Sequence[FileEntry]) -> None:
    """Subtract the removed files, and search for each end that no added file restores."""
    gone, back = merged(removed), merged(added)
    left: dict[Key, list[int]] = {}
    stored = rows_with(db, spans.select(), spans.c.instrument_id, (key[0] for key in gone))
    for i, q, c, first, last, count in stored:
        if (i, q, c) in gone and count > gone[i, q, c][2]:
            left[i, q, c] = [first, last, count - gone[i, q, c][2]]
    for end, sign in ((0, 1), (1, -1)):
        lost = {
            key: row
            for key, row in left.items()
            if gone[key][end] == row[end]
            and (key not in back or sign * back[key][end] > sign * row[end])
        }
        for key, time in _search(db, lost, end, sign).items():
            left[key][end] = time
    if gone:
        db.execute(spans.delete().where(_IS_KEY), [dict(zip("iqc", k, strict=True)) for k in gone])
    if left:
        rows = [dict(zip(spans.c.keys(), (*k, *v), strict=True)) for k, v in left.items()]
        db.execute(spans.insert(), rows)


def _search(db: sa.Connection, lost: dict[Key, list[int]], end: int, sign: int) -> dict[Key, int]:
    """These spans' first times (end 0, sign 1) or last, from the files at that end inwards."""
    if not lost:
        return {}
    edge = (files.c.first_time, files.c.last_time)[end]
    first, last = min(row[0] for row in lost.values()), max(row[1] for row in lost.values())
    query = sa.select(files.c.name, edge).where(catalogue.current_within(first, last))
    found: dict[Key, int] = {}
    with db.execute(query.order_by(edge * sign)) as inwards:
        for name, time in inwards:
            if len(found) == len(lost) and max(found.values()) <= sign * time:
                break
            for key, span in merged([catalogue.entry(db, name)]).items():
                if key in lost:
                    found[key] = min(sign * span[end], found.get(key, sign * span[end]))
    return {key: sign * time for key, time in found.items()}
