"""The files and payloads that readings came from: finding one, and the time that it was given."""

import hashlib
import os
import re
from dataclasses import replace
from datetime import UTC, datetime

import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.errors import InputError
from trueup.store.change import first_received
from trueup.store.events import Input, storable
from trueup.store.files import parquet
from trueup.store.ledger import catalogue, chain
from trueup.store.ledger.tables import events, from_micros, inputs, receipts, to_micros
from trueup.store.storage import Storage

#: In an input's details: the time that its readings were given, and the hash of a sheet's cells.
DATED, CELLS = "dated", "cells_sha256"
#: How many lists of one name are looked at: a laboratory may reuse a name every day.
_MOST = 20
_SHOWN = 5


class Inputs:
    """The times of inputs. A list, which is a feed with no time column, keeps the time it got."""

    def __init__(self, storage: Storage) -> None:
        self._ledger, self._disk = storage.ledger, storage.disk

    def received_at(self, sha256: str) -> datetime:
        """When an input was first received. Every caller, ever, gets the same answer."""
        with self._ledger.reading() as db:
            received = first_received(db, sha256)
        if received is None:
            with self._ledger.writing() as db:
                received = first_received(db, sha256)
                if received is None:
                    received = to_micros(datetime.now(UTC))
                    db.execute(receipts.insert(), {"sha256": sha256, "received": received})
        return from_micros(received)

    def dated(self, source: Input, time: datetime | None = None) -> Input:
        """`source` with the time of its readings, which it keeps when it is sent again.

        That is `time` if given, or else the time at which it was first received.
        """
        own = receipts.c.sha256 == _key(source)
        with self._ledger.writing() as db:
            micros = db.scalar(sa.select(receipts.c.received).where(own))
            if time is not None or (micros is None and "sheet" in source.details):
                micros = to_micros(time or datetime.now(UTC))
                db.execute(receipts.delete().where(own))
                db.execute(receipts.insert(), {"sha256": _key(source), "received": micros})
        time = self.received_at(source.sha256) if micros is None else from_micros(micros)
        return replace(source, details={**source.details, DATED: time.isoformat()})

    def namesakes(self, source: Input) -> list[Input]:
        """The lists with current readings that are this one, or have its name and sheet."""
        named = (inputs.c.name == storable(source.name)) | (inputs.c.sha256 == source.sha256)
        found: dict[tuple[str, str], Input] = {}
        with self._ledger.reading() as db:
            first = db.scalar(sa.select(sa.func.min(inputs.c.event)).where(named))
            name = chain.canonical({"name": storable(source.name)})[1:-1]
            body = events.c.body
            query = events.select().where(
                events.c.seq >= (first or 0),
                body.contains(f'"{DATED}":'),
                body.contains(name, autoescape=True) | body.contains(source.sha256),
            )
            for row in db.execute(query.order_by(events.c.seq)).all() if first else ():
                if (told := chain.parsed(row).facts.input) is None:
                    continue
                other = replace(told, received=None)
                alike = other.name == storable(source.name) or other.sha256 == source.sha256
                sheets = {each.details.get("sheet") for each in (other, source)}
                if alike and len(sheets) == 1 and DATED in other.details:
                    found[other.sha256, other.details[DATED]] = other
        return [each for each in list(found.values())[-_MOST:] if self._has_readings(each)]

    def _has_readings(self, source: Input) -> bool:
        time = to_micros(date_of(source))
        with self._ledger.reading() as db:
            names = catalogue.corrected_files(db, time, time)
        own = (pc.field("input_id") == source.id) & (pc.field("timestamp").cast("int64") == time)
        columns = ["input_id", "timestamp"]
        return any(len(parquet.read_readings(self._disk, n, columns).filter(own)) for n in names)


def date_of(source: Input) -> datetime:
    """The time of the readings of a list that `Inputs.dated` has seen."""
    return datetime.fromisoformat(source.details[DATED])


def same_list(a: Input, b: Input) -> bool:
    """Whether two inputs are one list. A sheet stays itself when its workbook is saved again."""
    return _key(a) == _key(b)


def _key(source: Input) -> str:
    content = source.details.get(CELLS, source.sha256)
    return hashlib.sha256(f"list {source.details.get('sheet', '')} {content}".encode()).hexdigest()


def find_input(db: sa.Connection, given: str) -> Input:
    """The one input that is this file, or has this name, or whose hash starts so."""
    c = inputs.c
    named = c.name.in_([storable(given), storable(os.path.basename(given.rstrip("/")))])
    is_file = os.path.isfile(given)
    if is_file:
        try:
            with open(given, "rb") as file:
                wanted = c.sha256 == hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(f"Cannot read {given}: {error.strerror}. Give its hash.") from error
    elif re.fullmatch("[0-9a-fA-F]{6,64}", given):
        wanted = named | c.sha256.startswith(given.lower())
    else:
        wanted = named

    def matching(condition: sa.ColumnElement[bool]) -> list[Input]:
        query = sa.select(c.name, c.sha256).where(condition).order_by(c.event.desc())
        return [Input(*row) for row in db.execute(query.limit(_SHOWN))]

    found = matching(wanted)
    if len(found) == 1:
        return found[0]
    if others := found or matching(named):
        cause = "names several inputs" if found else "has changed since it was loaded"
        listed = ", ".join(f"{each.id} ({each.name})" for each in others)
        raise InputError(
            f"{given} {cause}. Give the hash of the one meant; newest first: {listed}."
        )
    raise InputError(
        f"The store has no input {given}. Give the file's path, its name, or at least six "
        "characters of its hash; `trueup log` lists them."
    )
