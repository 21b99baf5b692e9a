"""Finding the one reading that a description fits, and every version that it has had."""

import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.correction.canonical import dumps, plain
from trueup.errors import InputError
from trueup.schemas.cells import mask
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.schemas.extras import NESTED, ExtraColumns, StoredCells
from trueup.store import tail
from trueup.store.events import Selection
from trueup.store.explanation.evidence import Evidence
from trueup.store.files import keys, parquet
from trueup.store.files.parquet import STORED_ARROW
from trueup.store.journal import some
from trueup.store.ledger import catalogue, chain
from trueup.store.ledger.tables import channels, extra_columns, files, from_micros, to_micros
from trueup.summary import Json

_SHOWN = 10
#: The most files that are opened on each side of a time, in search of the nearest readings.
_MOST_SEARCHED = 50
_IDENTITY = ["time", "quantity", "reading_id"]


class NoSuchReadingError(InputError):
    """No reading, or more than one, answers to a description. `candidates` come closest."""

    def __init__(self, message: str, candidates: list[Json] | None = None) -> None:
        super().__init__(message)
        self.candidates = candidates or []
        self.summary = {"candidates": self.candidates}


@dataclass(frozen=True)
class Wanted:
    """The reading asked for. None stands for any, and an empty id for the reading with none.

    Unless there is a reading at `time` exactly, any from then up to `end` will do.
    """

    instrument: str
    time: datetime | None
    quantity: str | None
    reading_id: str | None
    end: datetime | None = None
    labels: dict[str, str] = field(default_factory=dict)
    as_of: int | None = None


class Found(NamedTuple):
    """A reading's identity, and how many others the description would have fitted less exactly."""

    instrument: str
    time: int
    quantity: str
    reading_id: str
    others: int


def find(evidence: Evidence, wanted: Wanted) -> Found:
    """The wanted reading. An exact time comes first, and then one that is not withdrawn."""
    _check(evidence.db, wanted)
    query = _files(evidence, wanted).order_by(catalogue.SINCE)
    first = None if wanted.time is None else to_micros(wanted.time)
    end = None if first is None else to_micros(wanted.end) if wanted.end else first + 1
    if first is not None:
        query = query.where(files.c.last_time >= first, files.c.first_time < end)
    parts = []
    for file in evidence.db.execute(query).all():
        if holds(evidence, file, wanted.instrument, wanted.quantity):
            rows = _rows(evidence, file, wanted)
            then = rows["fits"] if first is None else (rows["time"] >= first) & (rows["time"] < end)
            parts.append(rows[then])
    if not any(map(len, parts)):
        raise _nothing(evidence, wanted)
    rows = pd.concat(parts).sort_values(["current", "fits"], kind="stable")
    fitting = chosen = rows[rows["fits"]].drop_duplicates(_IDENTITY, keep="last")
    if (exact := chosen["time"] == first).any():
        chosen = chosen[exact]
    if chosen["current"].any():
        chosen = chosen[chosen["current"]]
    if len(chosen) == 1:
        (row,) = chosen.itertuples()
        others = int(fitting["current"].sum()) - row.current
        return Found(wanted.instrument, int(row.time), row.quantity, row.reading_id, others)
    if len(chosen):
        asked = replace(wanted, end=None) if exact.any() else wanted
        problem = f"{len(chosen):,} readings{_described(asked)}. Choose one"
    else:
        chosen = rows.drop_duplicates(_IDENTITY, keep="last")
        problem = f"no reading{_described(wanted)}. At that time it has"
    raise _refusal(evidence, wanted, problem, chosen)


def holds(evidence: Evidence, file: sa.Row[Any], instrument: str, quantity: str | None) -> bool:
    """Whether a corrected file has rows of this channel, by the ledger."""
    tallies = catalogue.entry(evidence.db, file.name).channels
    return any(i == instrument and quantity in (None, q) for i, q, *_ in tallies)


def _check(db: sa.Connection, wanted: Wanted) -> None:
    if wanted.time is None and wanted.reading_id is None and not wanted.labels:
        raise InputError(
            "Say which reading: give its time, or --reading-id ID, or --label COLUMN=VALUE. In a "
            "list with no times and no ids, a reading's id is its row number."
        )
    c = channels.c
    own = list(db.scalars(sa.select(c.quantity).where(c.instrument_id == wanted.instrument)))
    if not own:
        others = some(db.scalars(sa.select(c.instrument_id).distinct()), wanted.instrument)
        raise NoSuchReadingError(
            f"The store has no readings of the instrument {wanted.instrument!r}. "
            f"Instruments with readings: {others}."
        )
    if wanted.quantity not in (None, *own):
        raise NoSuchReadingError(
            f"{wanted.instrument} has no readings of {wanted.quantity!r}. "
            f"Give --quantity one of: {', '.join(sorted(own))}."
        )
    for name in wanted.labels:
        if name not in (columns := set(db.scalars(sa.select(extra_columns.c.name)))):
            raise NoSuchReadingError(
                f"No reading has a column {name!r}. --label takes: {some(columns, name)}."
            )


def _files(evidence: Evidence, wanted: Wanted) -> sa.Select[Any]:
    """The sealed files that the store still has, and that may have held the wanted channels."""
    c, db = files.c, evidence.db
    groups = catalogue.reach_of(db, Selection(wanted.instrument, wanted.quantity)).groups
    own = (sa.literal(group).between(c.first_group, c.last_group) for group in groups)
    until = chain.head(db)[0] if wanted.as_of is None else wanted.as_of
    return files.select().where(
        c.folder == "corrected",
        c.dropped_in.is_(None),
        until >= catalogue.SINCE,
        sa.or_(c.first_group.is_(None), *own),
    )


def _is_current(file: sa.Row[Any], wanted: Wanted) -> bool:
    return file.removed_in is None or (wanted.as_of is not None and wanted.as_of < file.removed_in)


def _rows(evidence: Evidence, file: sa.Row[Any], wanted: Wanted) -> pd.DataFrame:
    """A file's rows of the wanted channels: who and where each is, and if its id and labels fit."""
    nested = NESTED if wanted.labels else ()
    table = parquet.read_readings(evidence, file.name, [*keys.KEY, *nested, "written_in"])
    table = table.append_column("position", pa.array(np.arange(table.num_rows)))
    own = pc.field("instrument_id") == wanted.instrument
    if wanted.as_of is not None:
        own &= pc.field("written_in") <= wanted.as_of
    table = table.filter(
        own & (pc.field("quantity") == wanted.quantity) if wanted.quantity else own
    )
    rows = pa.table(
        {
            "time": table["timestamp"].cast(pa.int64()),
            "quantity": table["quantity"].cast(pa.string()),
            "reading_id": table["reading_id"].cast(pa.string()).fill_null(""),
            "position": table["position"],
        }
    ).to_pandas()
    fits = np.ones(len(rows), bool)
    if wanted.reading_id is not None:
        fits &= (rows["reading_id"] == wanted.reading_id).to_numpy(bool)
    for name, value in wanted.labels.items():
        cells = StoredCells(table, name)
        same = mask(pc.equal(cells.text(), value))
        with suppress(ValueError):  # 12.0 finds 12, but 7 does not find the code 007
            same = same | mask(pc.equal(cells.numbers(), float(value))) & ~mask(
                cells.words().is_valid()
            )
        fits &= same
    return rows.assign(fits=fits, file=file.name, current=_is_current(file, wanted))


def _described(wanted: Wanted) -> str:
    marks = [f"{name} {value!r}" for name, value in wanted.labels.items()]
    marks += [] if wanted.reading_id is None else [f"id {wanted.reading_id!r}"]
    words = f" with {' and '.join(marks)}" if marks else ""
    if wanted.time:
        seconds = ((wanted.end or wanted.time) - wanted.time).total_seconds()
        unit = "day" if seconds > 3600 else {1.0: "second", 60: "minute", 3600: "hour"}.get(seconds)
        words += f" {f'in the {unit} from' if unit else 'at'} {wanted.time.isoformat()}"
    return words + ("" if wanted.as_of is None else f" as of event {wanted.as_of}")


def _nothing(evidence: Evidence, wanted: Wanted) -> NoSuchReadingError:
    problem = f"no reading{_described(wanted)}"
    if wanted.as_of is None and not tail.is_empty(evidence.db):
        problem += ", unless it is among the newest, which have not been sealed yet"
    if wanted.time is None:
        near, which = list(_nearest(evidence, wanted, 2**62, -1)), "Among its latest"
    else:
        time, which = to_micros(wanted.time), "The nearest"
        near = [each for sign in (-1, 1) for each in _nearest(evidence, wanted, time, sign)]
    if not near:
        return NoSuchReadingError(f"{wanted.instrument} has {problem}. Nor is there one near it.")
    return _refusal(evidence, wanted, f"{problem}. {which}", pd.concat(near))


def _nearest(evidence: Evidence, wanted: Wanted, time: int, sign: int) -> Iterator[pd.DataFrame]:
    """The current readings next after `time`, or with `sign` −1, next before it; if any."""
    c = files.c
    near, far = (c.first_time, c.last_time) if sign > 0 else (c.last_time, c.first_time)
    standing = c.removed_in.is_(None)
    if wanted.as_of is not None:
        standing = sa.or_(standing, c.removed_in > wanted.as_of)  # type: ignore[assignment]
    query = _files(evidence, wanted).where(standing, far * sign > time * sign)
    least, opened, found = np.inf, 0, None
    with evidence.db.execute(query.order_by(near * sign)) as nearest_first:
        for file in nearest_first:
            if sign * (file._mapping[near] - time) >= least or opened == _MOST_SEARCHED:
                break
            if not holds(evidence, file, wanted.instrument, wanted.quantity):
                continue
            opened += 1
            rows = _rows(evidence, file, wanted)
            gaps = sign * (rows["time"].to_numpy() - time)
            if (gaps > 0).any() and (gap := int(gaps[gaps > 0].min())) < least:
                least, found = gap, rows[gaps == gap].head(_SHOWN // 2)
    if found is not None:
        yield found


def _refusal(
    evidence: Evidence, wanted: Wanted, problem: str, rows: pd.DataFrame
) -> NoSuchReadingError:
    """The error that lists these rows, each with its values and the arguments that choose it."""
    shown = rows.sort_values(["time", "quantity", "position"]).head(_SHOWN)
    candidates = [_candidate(evidence, wanted, row) for row in shown.itertuples()]
    some_id = any(each["reading_id"] for each in candidates)
    lines = [f"{wanted.instrument} has {problem}:"]
    for each in candidates:
        line = f"  {each['timestamp']} --quantity {shlex.quote(each['quantity'])}"
        line += f" --reading-id {each['reading_id'] or ''!r}" if some_id else ""
        values = [
            f"{name} {'none' if each[name] is None else format(float(each[name]), '.8g')}"
            for name in ("reading", "corrected")
        ]
        values += [f"{name} {value}" for name, value in each["labels"].items()]
        values += ["withdrawn"] * (each["status"] == "withdrawn")
        lines.append(f"{line}   ({', '.join(values)})")
    if len(rows) > _SHOWN:
        lines.append(f"  and {len(rows) - _SHOWN:,} more")
    return NoSuchReadingError("\n".join(lines), candidates)


def _candidate(evidence: Evidence, wanted: Wanted, row: Any) -> Json:
    stored = parquet.take_readings(evidence, row.file, np.array([row.position]))
    (values,), labels = stored.to_pylist(), ExtraColumns.of(stored).labels
    return {
        "instrument_id": wanted.instrument,
        "quantity": row.quantity,
        "timestamp": from_micros(int(row.time)).isoformat(),
        **{name: plain(values[name]) for name in ("reading_id", "reading", "corrected", "flag")},
        "labels": {name: text for name, text in values["labels"] or () if name in labels},
        "status": "current" if row.current else "withdrawn",
    }


@dataclass
class Version:
    """One stored row, current from event `first` up to event `until`; `file` last held it."""

    row: pa.Table
    first: int
    until: int | None
    file: sa.Row[Any]
    #: How it arrived, if it came through the tail.
    receipt: str | None


def versions(evidence: Evidence, reading: Found) -> list[Version]:
    """The reading's versions, oldest first. A row that was only copied to a new file is not one."""
    c, past = files.c, list[Version]()
    query = _files(evidence, Wanted(reading.instrument, None, reading.quantity, None))
    query = query.where(c.last_time >= reading.time, c.first_time <= reading.time)
    same = (
        (pc.field("timestamp").cast(pa.int64()) == reading.time)
        & (pc.field("instrument_id") == reading.instrument)
        & (pc.field("quantity") == reading.quantity)
        & (pc.coalesce(pc.field("reading_id").cast(pa.string()), "") == reading.reading_id)
    )
    copies = []
    for file in evidence.db.execute(query).all():
        if not holds(evidence, file, reading.instrument, reading.quantity):
            continue
        table = parquet.read_readings(evidence, file.name, keys.KEY)
        table = table.append_column("position", pa.array(np.arange(table.num_rows)))
        if len(positions := table.filter(same)["position"].to_numpy()):
            row = parquet.take_readings(evidence, file.name, positions[:1], STORED_ARROW.names)
            copies.append((row.to_pylist()[0], row.select(CORRECTED_ARROW.names), file))
    for told, row, file in sorted(copies, key=lambda copy: copy[0]["written_in"]):
        if past and past[-1].until == told["written_in"] and _same(past[-1].row, row):
            past[-1].until, past[-1].file = file.removed_in, file
        else:
            past.append(Version(row, told["event"], file.removed_in, file, told["receipt"]))
    return past


def _same(a: pa.Table, b: pa.Table) -> bool:
    return dumps(a.to_pylist()) == dumps(b.to_pylist())  # as text, in which NaN equals NaN
