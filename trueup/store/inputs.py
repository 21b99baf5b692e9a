"""The files and payloads that readings came from: finding one, and the time that it was given."""

import hashlib
import json
import os
import re
from collections.abc import Collection
from dataclasses import replace
from datetime import UTC, datetime

import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.errors import InputError
from trueup.store import damage
from trueup.store.change import first_received
from trueup.store.events import Arrival, Input, Selection, storable
from trueup.store.ledger import chain
from trueup.store.ledger.tables import events, files, from_micros, inputs, receipts, to_micros
from trueup.store.rows import stored_rows
from trueup.store.storage import Storage

#: In an input's details: the time that its readings were given, and the hash of a sheet's cells.
DATED, CELLS = "dated", "cells_sha256"
#: How many lists of one name are looked at: a laboratory may reuse a name every day.
_MOST = 20
_SHOWN = 5


class Inputs:
    """The times of inputs. A list, which is a feed with no time column, keeps the time it got."""

    def __init__(self, storage: Storage) -> None:
        self._ledger, self._storage = storage.ledger, storage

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
        rows = stored_rows(self._storage, Selection(start=time, end=time + 1), ["input_id"])
        return any(source.id in pc.unique(each["input_id"]).to_pylist() for each in rows)


def date_of(source: Input) -> datetime:
    """The time of the readings of a list that `Inputs.dated` has seen."""
    return datetime.fromisoformat(source.details[DATED])


def same_list(a: Input, b: Input) -> bool:
    """Whether two inputs are one list. A sheet stays itself when its workbook is saved again."""
    return _key(a) == _key(b)


def _key(source: Input) -> str:
    content = source.details.get(CELLS, source.sha256)
    return hashlib.sha256(f"list {source.details.get('sheet', '')} {content}".encode()).hexdigest()


def find_input(storage: Storage, given: str) -> Input:
    """The one input that is this file, or has this name, or whose hash starts so."""
    names, start = {storable(given), storable(os.path.basename(given.rstrip("/")))}, None
    if is_file := os.path.isfile(given):
        try:
            with open(given, "rb") as file:
                start = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(f"Cannot read {given}: {error.strerror}. Give its hash.") from error
    elif re.fullmatch("[0-9a-fA-F]{6,64}", given):
        start = given.lower()
    found = _matching(storage, () if is_file else names, start)
    if len(found) == 1:
        return found[0]
    if others := found or _matching(storage, names if is_file else (), None):
        cause = "names several inputs" if found else "has changed since it was loaded"
        listed = ", ".join(f"{each.id} ({each.name})" for each in others)
        raise InputError(
            f"{given} {cause}. Give the hash of the one meant; newest first: {listed}."
        )
    raise InputError(
        f"The store has no input {given}. Give the file's path, its name, or at least six "
        "characters of its hash; `trueup log` lists them, and `trueup explain` gives a live "
        "reading's. A seal of several inputs is not one."
    )


def _matching(storage: Storage, names: Collection[str], start: str | None) -> list[Input]:
    """A few inputs with one of these names, or whose hash starts so; the newest first."""
    c, found = inputs.c, {}
    wanted = c.name.in_(names) | (c.sha256.startswith(start) if start else sa.false())
    with storage.reading() as db:
        query = sa.select(c.event, c.name, c.sha256).where(wanted).order_by(c.event.desc())
        for event, name, sha256 in db.execute(query.limit(_SHOWN)):
            found[sha256] = event, Input(name, sha256)
    # An input that came through the tail is known to its rows alone. A long hash has no rival.
    marks = [f'{{"input":{{"name":{json.dumps(name)},' for name in names]
    marks += [f'"sha256":"{start}'] if start else []
    settled = not marks or (found and len(start or "") >= 16)
    usable = files.c.name.not_in([each.file for each in damage.known(storage.disk)])
    parts = stored_rows(storage, Selection(), ["receipt", "event"], when=usable)
    for rows in () if settled else parts:
        for mark in marks:
            texts = rows["receipt"].combine_chunks()
            own = rows.filter(pc.match_substring(texts.dictionary, mark).take(texts.indices))
            for row in own.group_by("receipt").aggregate([("event", "min")])[:_SHOWN].to_pylist():
                source = Arrival.of(row["receipt"]).input
                if source.name in names or (start and source.sha256.startswith(start)):
                    found[source.sha256] = row["event_min"], Input(source.name, source.sha256)
    return [each for _, each in sorted(found.values(), key=lambda pair: -pair[0])[:_SHOWN]]
