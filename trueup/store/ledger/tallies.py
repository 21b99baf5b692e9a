"""The tables `channels`, `spans` and `extra_columns`: the current files' contents, summed up."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import sqlalchemy as sa

from trueup.store.events import FileEntry
from trueup.store.files.layout import Reach, group_of
from trueup.store.ledger import catalogue
from trueup.store.ledger.tables import FLAGS, channels, extra_columns, rows_with, spans

Key = tuple[str, str, str]  # instrument, quantity, calibration id or ""
Span = tuple[int, int, int]  # first time, last time, number of rows
#: In the place of a calibration id: rows that are stored whole, over their files' times.
WHOLE = "whole"
_IS_KEY = sa.and_(*(c == sa.bindparam(n) for c, n in zip(spans.primary_key, "iqc", strict=True)))
_COUNTS = [f"flag_{flag}" for flag in FLAGS]
#: So many rows have fewer than the 999 values that any SQLite takes in a statement.
_TOGETHER = 120


def note(db: sa.Connection, added: Sequence[FileEntry], removed: Sequence[FileEntry] = ()) -> None:
    """Follow a change, given its files' entries. The table of files is already up to date."""
    _note_columns(db, added)
    if not removed:
        _add_spans(db, list(_spans(added)))
        _count(db, (each for entry in added for each in entry.channels))
        return
    # Most rows of a file that is replaced come back as they were, and cost nothing here.
    gone, back = merged(removed), merged(added)
    changed = {key for key in (*gone, *back) if gone.get(key) != back.get(key)}
    _take_away(db, {key: gone[key] for key in changed & gone.keys()}, back)
    _add_spans(db, [(*key, *back[key]) for key in changed & back.keys()])
    counts = _counts(added)
    counts.subtract(_counts(removed))
    _count(db, ((*key, count, None) for key, count in counts.items() if count))
    _find_last_times(db, {key[:2] for key in changed} | {k[:2] for k, n in counts.items() if n})


def recount(db: sa.Connection, listing: sa.Connection) -> None:
    """Work the tables out afresh from the files in the ledger `listing`.

    A channel or a column stays listed when its last reading has gone.
    """
    db.execute(spans.delete())
    db.execute(channels.update().values(last_time=None, **dict.fromkeys(_COUNTS, 0)))
    old = list(catalogue.entries(listing, catalogue.names(listing, when=catalogue.SUPERSEDED)))
    _note_columns(db, old)
    _count(db, ((*channel, 0, None) for channel in _counts(old)))
    current = list(catalogue.entries_within(listing))
    _note_columns(db, current)
    _add_spans(db, [(*key, *span) for key, span in merged(current).items()])
    _count(db, ((*key, count, None) for key, count in _counts(current).items()))
    _find_last_times(db, {key[:2] for key in _counts(current)})


def complete(db: sa.Connection) -> bool:
    """Whether the spans account for as many readings as the store has."""
    own = sa.select(sa.func.sum(spans.c.readings)).where(spans.c.calibration_id != WHOLE)
    stored = db.execute(sa.select(*(sa.func.sum(channels.c[name]) for name in _COUNTS))).one()
    return bool((db.scalar(own) or 0) == sum(filter(None, stored)))


def merged(entries: Iterable[FileEntry]) -> dict[Key, Span]:
    """Each span over all these files."""
    found: dict[Key, Span] = {}
    for i, q, c, first, last, count in _spans(entries):
        low, high, before = found.get((i, q, c), (first, last, 0))
        found[i, q, c] = min(low, first), max(high, last), before + count
    return found


def _spans(entries: Iterable[FileEntry]) -> Iterator[tuple[Any, ...]]:
    for entry in entries:
        yield from map(tuple, entry.spans)
        for instrument, count, _ in entry.whole:
            yield instrument, "", WHOLE, entry.first_time, entry.last_time, count


def _counts(entries: Iterable[FileEntry]) -> Counter[tuple[str, str, int]]:
    found: Counter[tuple[str, str, int]] = Counter()
    for entry in entries:
        for i, q, flag, count, _ in entry.channels:
            found[i, q, flag] += count
    return found


def _insert(db: sa.Connection, into: str, rows: Sequence[Sequence[Any]], conflict: str) -> None:
    """In the driver's own SQL: with thousands of channels, binding by name would cost most.

    SQLite gets many rows in a statement, because after each statement it must wait for the
    interpreter's lock. PostgreSQL would refuse one that has a key twice.
    """
    mark, most = ("?", _TOGETHER) if db.dialect.name == "sqlite" else ("%s", 1)
    rest = len(rows) - len(rows) % most
    for size, starts in ((most, range(0, rest, most)), (1, range(rest, len(rows)))):
        if groups := [tuple(chain.from_iterable(rows[at : at + size])) for at in starts]:
            marks = ", ".join([f"({', '.join([mark] * len(rows[0]))})"] * size)
            db.exec_driver_sql(f"INSERT INTO {into} VALUES {marks} ON CONFLICT {conflict}", groups)


def _add_spans(db: sa.Connection, rows: list[tuple[Any, ...]]) -> None:
    _insert(
        db,
        f"spans ({', '.join(spans.c.keys())})",
        rows,
        "(instrument_id, quantity, calibration_id) DO UPDATE SET"
        " readings = spans.readings + excluded.readings,"
        " first_time = CASE WHEN spans.first_time < excluded.first_time"
        " THEN spans.first_time ELSE excluded.first_time END,"
        " last_time = CASE WHEN spans.last_time > excluded.last_time"
        " THEN spans.last_time ELSE excluded.last_time END",
    )


def _count(db: sa.Connection, tallies: Iterable[Sequence[Any]]) -> None:
    """Add to channels' counts, given instrument, quantity, flag, number of rows and last time."""
    rows: list[list[Any]] = []
    for i, q, flag, count, last in tallies:
        if not rows or rows[-1][0] != i or rows[-1][1] != q:  # a channel's flags come together
            rows.append([i, q, last, 0, 0, 0, 0, 0])
        row = rows[-1]
        row[3 + FLAGS.index(flag)] += count
        if last is not None and last > row[2]:
            row[2] = last
    _insert(
        db,
        f"channels (instrument_id, quantity, last_time, {', '.join(_COUNTS)})",
        rows,
        "(instrument_id, quantity) DO UPDATE SET"
        + "".join(f" {name} = channels.{name} + excluded.{name}," for name in _COUNTS)
        + " last_time = CASE WHEN channels.last_time > excluded.last_time"
        " THEN channels.last_time ELSE excluded.last_time END",
    )


def _note_columns(db: sa.Connection, added: Sequence[FileEntry]) -> None:
    kinds = (each for entry in added for each in (entry.columns or {}).items())
    named = {(kind, name) for kind, names in kinds for name in names}
    _insert(db, extra_columns.name, sorted(named), "DO NOTHING")


def _find_last_times(db: sa.Connection, touched: set[tuple[str, str]]) -> None:
    """A channel that has lost rows may have lost its last. The spans know which is the last now."""
    s, c = spans.c, channels.c
    own = (s.instrument_id == c.instrument_id) & (s.quantity == c.quantity)
    last = sa.select(sa.func.max(s.last_time)).where(own).scalar_subquery()
    named = (c.instrument_id == sa.bindparam("i")) & (c.quantity == sa.bindparam("q"))
    if touched:
        rows = [{"i": i, "q": q} for i, q in touched]
        db.execute(channels.update().where(named).values(last_time=last), rows)


def _take_away(db: sa.Connection, gone: dict[Key, Span], back: dict[Key, Span]) -> None:
    """Subtract what is `gone`, and search for each end that does not come `back`."""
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
    _add_spans(db, [(*key, *span) for key, span in left.items()])


def _search(db: sa.Connection, lost: dict[Key, list[int]], end: int, sign: int) -> dict[Key, int]:
    """These spans' first times (end 0, sign 1) or last, from the files at that end inwards."""
    if not lost:
        return {}
    first, last = min(row[0] for row in lost.values()), max(row[1] for row in lost.values())
    reach = Reach.between(first, last)
    if all(key[2] != WHOLE for key in lost):
        reach = Reach(reach.periods, {group_of(*key[:2]) for key in lost})
    edges = ((sign * (f.first_time, f.last_time)[end], f.name) for f in catalogue.listed(db, reach))
    found: dict[Key, int] = {}
    for edge, name in sorted(edges):
        if len(found) == len(lost) and max(found.values()) <= edge:
            break
        for key, span in merged([catalogue.entry(db, name)]).items():
            if key in lost:
                found[key] = min(sign * span[end], found.get(key, sign * span[end]))
    return {key: sign * time for key, time in found.items()}
