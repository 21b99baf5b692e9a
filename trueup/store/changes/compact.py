"""Upkeep: joining small files into settled ones, packing those that must stay, and retention.

Each step is worked out from the ledger, made ready without the lock, and committed as one small
event. So live feeds wait only briefly, and a run that is killed loses nothing.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from trueup.errors import DamagedFileError
from trueup.store import damage
from trueup.store.change import LOOSE
from trueup.store.events import JOINED_ROWS, Facts, FileEntry, Provenance
from trueup.store.files import parquet
from trueup.store.files.disk import VERSIONED, origin_of
from trueup.store.files.encoded import joined_files, new_files, packed
from trueup.store.files.layout import FILE_ROWS
from trueup.store.ledger import catalogue
from trueup.store.ledger.tables import events, files, rows_with, to_micros
from trueup.store.shelf import MovedOnError, verified
from trueup.store.storage import Storage

#: The most files and rows that one event joins, which bounds how long live feeds wait for it.
MOST_JOINED, _MOST_ROWS = 200, 120_000
#: A pack has between so many files, each under so many bytes.
FEWEST_PACKED, _MOST_PACKED, _SMALL_BYTES = 100, 1_000, 32_768
#: So many of the newest quarantine files are left where a person can open them.
_LEFT_OUT = 20
#: Enough for millions of files, and few enough to come to an end beside a live feed.
_PASSES = 5
_c = files.c


@dataclass
class Done:
    """Numbers of files, by what was done with them, and why any had to be left alone."""

    #: The last event before the run.
    start: int
    counts: Counter[str] = field(default_factory=Counter)
    damaged: dict[str, str] = field(default_factory=dict)


#: One event's work: the function that does it, and the files that it is done to.
Step = tuple[Callable[[Storage, list[FileEntry], Provenance], dict[str, int]], list[str]]


def compact(storage: Storage, who: Provenance, retention: timedelta | None = None) -> Done:
    """Do all the upkeep that there is to do. A damaged file is left as it is."""
    storage.seal()
    done = Done(storage.head()[0])
    for _ in range(_PASSES):
        with storage.reading() as db:
            steps = list(_steps(db, retention, done.damaged))
        for step in steps:
            _take(storage, step, who, done)
        if not steps:
            break
    storage.ledger.shrink()
    return done


def is_due(storage: Storage, retention: timedelta | None = None) -> bool:
    """Whether `compact` would join, pack or drop anything."""
    damaged = [each.file for each in damage.known(storage.disk)]
    with storage.reading() as db:
        return any(_steps(db, retention, damaged))


def _take(storage: Storage, step: Step, who: Provenance, done: Done) -> None:
    work, names = step
    while own := [name for name in names if name not in done.damaged]:
        with storage.reading() as db:
            entries = list(catalogue.entries(db, own))
        try:
            if len(entries) == len(own):
                done.counts.update(work(storage, entries, who))
                # A file that this run made only to join it again is of no interest.
                made = (e for e in entries if work is _join and (e.since or e.rewritten))
                if passing := sum(origin_of(each.name)[0] > done.start for each in made):
                    done.counts.subtract({"joined": passing, "written": passing})
        except DamagedFileError as error:
            if error.name not in own:
                raise
            damage.note(storage.disk, error.name, error.fault)
            done.damaged[error.name] = str(error)
            continue
        except MovedOnError:  # another process got there first
            pass
        return


def _steps(db: sa.Connection, retention: timedelta | None, left: Iterable[str]) -> Iterator[Step]:
    usable = LOOSE & _c.name.not_in(list(left))
    if retention is not None:
        for names in _chunks(_expired(db, datetime.now(UTC) - retention), _MOST_PACKED):
            yield _expire, names
    current = usable & (_c.folder == "corrected") & _c.removed_in.is_(None)
    old = current & _c.first_group.is_(None) & (_c.row_count < JOINED_ROWS)
    for alike in _alike(db, old, lambda file: None):
        yield from ((_convert, _names(run)) for run in _runs(alike, FILE_ROWS) if len(run) > 1)
    for alike in _alike(db, current & _c.joinable, _group):
        if _group(alike[0]) is None:
            runs = [r for r in _runs(alike, _MOST_ROWS) if len(r) > 1 or _rows(r) >= JOINED_ROWS]
        else:
            runs = [r for r in map(_worth_joining, _runs(alike, FILE_ROWS)) if len(r) > 1]
        yield from ((_join, _names(run)) for run in runs)
    small = sa.select(_c.name).where(usable, _c.size < _SMALL_BYTES).order_by(_c.name)
    superseded = db.scalars(small.where(_c.folder.in_(VERSIONED), _c.removed_in > 0)).all()
    set_aside = db.scalars(small.where(_c.folder == "quarantine")).all()[:-_LEFT_OUT]
    for names in (*_chunks(superseded, _MOST_PACKED), *_chunks(set_aside, _MOST_PACKED)):
        if len(names) >= FEWEST_PACKED:
            yield _pack, names


def _group(file: Any) -> int | None:
    """A file's group, unless it has several."""
    return int(file.first_group) if file.first_group == file.last_group else None


def _alike(
    db: sa.Connection, which: catalogue.Condition, kind: Callable[[Any], object]
) -> Iterable[list[Any]]:
    """These files by `kind`, in time order.

    A file has intervals of one level, which is how reprocessing and replay know a row's, and it
    states one version of the rules.
    """
    found = catalogue.listed(db, when=which)
    terms = {e.name: (*e.levels, e.rules) for e in catalogue.entries(db, _names(found))}
    kinds = defaultdict(list)
    for file in found:
        kinds[kind(file), terms[file.name]].append(file)
    return kinds.values()


def _runs(alike: list[Any], most_rows: int) -> Iterator[list[Any]]:
    run: list[Any] = []
    for file in alike:
        if len(run) == MOST_JOINED or (run and _rows(run) + file.row_count > most_rows):
            yield run
            run = []
        run.append(file)
    yield run


def _worth_joining(run: list[Any]) -> list[Any]:
    """A file of some size is copied again only to double, or to be settled for good."""
    run = sorted(run, key=lambda file: file.row_count)
    while JOINED_ROWS // 8 < _rows(run) < min(JOINED_ROWS, 2 * run[-1].row_count if run else 0):
        run.pop()
    return run


def _rows(run: list[Any]) -> int:
    return sum(file.row_count for file in run)


def _names(run: list[Any]) -> list[str]:
    return [file.name for file in run]


def _chunks(names: Iterable[str], size: int) -> list[list[str]]:
    every = list(names)
    return [every[start : start + size] for start in range(0, len(every), size)]


def _read(storage: Storage, entries: list[FileEntry]) -> pa.Table:
    return parquet.in_one_piece([parquet.read_stored(storage.shelf, e.name) for e in entries])


def _join(storage: Storage, entries: list[FileEntry], who: Provenance) -> dict[str, int]:
    """Move the rows of files that have digests into fewer files, and delete the former."""
    written, names = joined_files(_read(storage, entries)), _names(entries)
    with storage.change() as change:
        _confirm(change.db, names, _c.removed_in.is_(None))
        change.add_readings(written, entries[0].levels, entries[0].rules)
        change.record("compact", replace(who, why="joined small files"), facts=Facts(joined=names))
    return {"joined": len(names), "written": len(written)}


def _convert(storage: Storage, entries: list[FileEntry], who: Provenance) -> dict[str, int]:
    """Copy the rows of small files of format 1, which only their own bytes prove, into one file."""
    written, names = new_files(_read(storage, entries), split=False, joinable=True), _names(entries)
    with storage.change() as change:
        _confirm(change.db, names, _c.removed_in.is_(None))
        change.rewrite(names, written)
        change.record("compact", replace(who, why="joined small files of format 1"))
    return {"joined": len(names), "written": len(written)}


def _pack(storage: Storage, entries: list[FileEntry], who: Provenance) -> dict[str, int]:
    """Put small files that must be kept into one, byte for byte."""
    names = _names(entries)
    pack = packed(names, [verified(storage.shelf, e.folder, e.name, e.sha256) for e in entries])
    with storage.change() as change:
        _confirm(change.db, names, LOOSE)
        change.add(pack)
        change.record("compact", replace(who, why="packed small files"), facts=Facts(packed=names))
    return {"packed": len(names)}


def _expired(db: sa.Connection, before: datetime) -> list[str]:
    """The files that were superseded or set aside before then, and the packs of only such."""
    old: dict[str, str | None] = {}
    for folder, since in (
        *((each, _c.removed_in) for each in VERSIONED),
        ("quarantine", _c.added_in),
    ):
        query = sa.select(_c.name, _c.pack).join(events, events.c.seq == since)
        query = query.where(_c.folder == folder, _c.dropped_in.is_(None), _c.waiting.is_(None))
        old.update(
            (n, pack) for n, pack in db.execute(query.where(events.c.time < to_micros(before)))
        )
    members = rows_with(db, sa.select(_c.name, _c.pack), _c.pack, filter(None, old.values()))
    young = {pack for name, pack in members if name not in old}
    return sorted({pack or name for name, pack in old.items() if pack not in young})


def _expire(storage: Storage, entries: list[FileEntry], who: Provenance) -> dict[str, int]:
    with storage.change() as change:
        _confirm(change.db, names := _names(entries), LOOSE)
        names += [each.name for each in rows_with(change.db, sa.select(_c.name), _c.pack, names)]
        why = replace(who, why="older than the store's retention")
        change.record("expire", why, facts=Facts(expired=names))
    return {"expired": len(names)}


def _confirm(db: sa.Connection, names: list[str], still: catalogue.Condition) -> None:
    """Under the lock: no other writer has dealt with one of these files meanwhile."""
    if len(list(rows_with(db, sa.select(_c.name).where(still), _c.name, names))) < len(names):
        raise MovedOnError
