"""Finding every version that a reading has had, through whatever files have held it."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.correction.canonical import dumps
from trueup.errors import InputError
from trueup.store.files import keys, parquet
from trueup.store.files.disk import Disk
from trueup.store.ledger import chain, journal
from trueup.store.ledger.tables import channels, files, from_micros, to_micros

_SHOWN = 10
#: The most files that are opened on each side of a time, in search of the nearest readings.
_MOST_SEARCHED = 50


class NoSuchReadingError(InputError):
    """No reading, or more than one, answers to a description. `candidates` come closest."""

    def __init__(self, message: str, candidates: list[dict[str, Any]] | None = None) -> None:
        super().__init__(message)
        self.candidates = candidates or []
        self.summary = {"candidates": self.candidates}


@dataclass(frozen=True)
class Wanted:
    """The reading asked for. None stands for any."""

    instrument: str
    time: datetime
    quantity: str | None
    reading_id: str | None


@dataclass
class Version:
    """One stored row, current from event `first` up to event `until`; `file` last held it."""

    row: pa.Table
    first: int
    until: int | None
    file: sa.Row[Any]


def versions(db: sa.Connection, disk: Disk, wanted: Wanted) -> list[Version]:
    """The reading's versions, oldest first. A row that was only copied to a new file is not one."""
    _check_channel(db, wanted)
    time = to_micros(wanted.time)
    found: dict[tuple[str, str | None], list[Version]] = {}
    query = _corrected().where(files.c.last_time >= time, files.c.first_time <= time)
    for file in sorted(db.execute(query), key=lambda file: file.added_in):
        if not _has_channel(db, file, wanted):
            continue
        own = _keys(disk, file.name, wanted)
        positions = own.filter(pc.field("time") == time)["position"].to_numpy()
        if not len(positions):
            continue
        rows = parquet.take_readings(disk, file.name, positions)
        for i, values in enumerate(rows.to_pylist()):
            past = found.setdefault((values["quantity"], values["reading_id"]), [])
            if past and past[-1].until == file.added_in and _same(past[-1].row, values):
                past[-1].until, past[-1].file = file.removed_in, file
            else:
                past.append(Version(rows.slice(i, 1), file.added_in, file.removed_in, file))
    if not found:
        raise _nothing_then(db, disk, wanted)
    # An empty id asks for the reading that has none.
    chosen = [key for key in found if wanted.reading_id in (None, key[1] or "")]
    chosen = [key for key in chosen if found[key][-1].until is None] or chosen
    if len(chosen) == 1:
        return found[chosen[0]]
    candidates = [_candidate(wanted, q, time, i) for q, i in (chosen or list(found))[:_SHOWN]]
    problem = f"{len(chosen)} readings" if chosen else f"no reading with id {wanted.reading_id!r}"
    raise NoSuchReadingError(
        f"{wanted.instrument} has {problem} at {wanted.time.isoformat()}. Choose with --quantity "
        f"and --reading-id, such as: {_listed(candidates)}.",
        candidates,
    )


def _corrected() -> sa.Select[Any]:
    return files.select().where(files.c.folder == "corrected")


def _same(row: pa.Table, values: dict[str, Any]) -> bool:
    return dumps(row.to_pylist()[0]) == dumps(values)  # as text, in which NaN equals NaN


def _check_channel(db: sa.Connection, wanted: Wanted) -> None:
    c = channels.c
    known = list(db.scalars(sa.select(c.quantity).where(c.instrument_id == wanted.instrument)))
    if not known:
        raise NoSuchReadingError(
            f"The store has no readings of the instrument {wanted.instrument!r}. "
            "`trueup status` lists the channels."
        )
    if wanted.quantity not in (None, *known):
        raise NoSuchReadingError(
            f"{wanted.instrument} has no readings of {wanted.quantity!r}. "
            f"Give --quantity one of: {', '.join(sorted(known))}."
        )


def _has_channel(db: sa.Connection, file: sa.Row[Any], wanted: Wanted) -> bool:
    tallies = journal.entry(chain.one(db, file.added_in), file.name)["channels"]
    return any(i == wanted.instrument and wanted.quantity in (None, q) for i, q, *_ in tallies)


def _keys(disk: Disk, name: str, wanted: Wanted) -> pa.Table:
    """The identities of a file's rows of the wanted channels, with their `time` and `position`."""
    table = parquet.read_readings(disk, name, keys.KEY)
    table = table.append_column("position", pa.array(np.arange(table.num_rows)))
    table = table.append_column("time", table["timestamp"].cast(pa.int64()))
    own = pc.field("instrument_id") == wanted.instrument
    return table.filter(own & (pc.field("quantity") == wanted.quantity) if wanted.quantity else own)


def _nothing_then(db: sa.Connection, disk: Disk, wanted: Wanted) -> NoSuchReadingError:
    candidates = [each for sign in (-1, 1) for each in _nearest(db, disk, wanted, sign)]
    advice = f"The nearest: {_listed(candidates)}." if candidates else "Nor is there one near it."
    return NoSuchReadingError(
        f"{wanted.instrument} has no reading at {wanted.time.isoformat()}. {advice}", candidates
    )


def _nearest(db: sa.Connection, disk: Disk, wanted: Wanted, sign: int) -> list[dict[str, Any]]:
    """The current readings next after the wanted time, or with `sign` −1, next before it."""
    time, c = to_micros(wanted.time), files.c
    near, far = (c.first_time, c.last_time) if sign > 0 else (c.last_time, c.first_time)
    query = _corrected().where(c.removed_in.is_(None), far * sign > time * sign)
    least, opened, found = np.inf, 0, []
    with db.execute(query.order_by(near * sign)) as nearest_first:
        for file in nearest_first:
            if sign * (file._mapping[near] - time) >= least or opened == _MOST_SEARCHED:
                break
            if not _has_channel(db, file, wanted):
                continue
            opened += 1
            own = _keys(disk, file.name, wanted)
            gaps = sign * (own["time"].to_numpy() - time)
            if (gaps > 0).any() and (gap := gaps[gaps > 0].min()) < least:
                least, found = gap, own.filter(gaps == gap).slice(0, _SHOWN // 2).to_pylist()
    return [_candidate(wanted, row["quantity"], row["time"], row["reading_id"]) for row in found]


def _candidate(wanted: Wanted, quantity: str, time: int, reading_id: str | None) -> dict[str, Any]:
    return {
        "instrument_id": wanted.instrument,
        "quantity": quantity,
        "timestamp": from_micros(time).isoformat(),
        "reading_id": reading_id,
    }


def _listed(candidates: list[dict[str, Any]]) -> str:
    some_id = any(each["reading_id"] for each in candidates)
    return "; ".join(
        f"{each['timestamp']} --quantity {each['quantity']}"
        + (f" --reading-id {each['reading_id'] or ''!r}" if some_id else "")
        for each in candidates
    )
