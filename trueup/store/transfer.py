"""Moving a SQLite ledger to PostgreSQL.

There are four steps, each all or nothing: copy, marked as under way; retire ledger.db; name the
copy in trueup.toml; drop the mark. Before the second only ledger.db can be written to, and after
it only the copy, once its mark is gone. A second run goes on from wherever the first stopped.
"""

import os
import re
import shutil
import tomllib
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import sqlalchemy as sa

from trueup.errors import InputError, StoreError
from trueup.store.files.disk import Disk
from trueup.store.ledger import chain, tables
from trueup.store.ledger.database import SqliteLedger
from trueup.store.ledger.postgres import ARRIVING, PostgresLedger, parse_url, without_password
from trueup.store.location import places
from trueup.summary import Summary

_ROWS_AT_ONCE = 200  # an event can be megabytes long


@dataclass(frozen=True)
class Transferred(Summary):
    """Where the ledger is now. `copied` is false if an earlier run had done that."""

    ledger: str
    events: int
    head: str
    copied: bool


def migrate(root: Path, url: str, timeout: float = 120.0) -> Transferred:
    """Move the ledger of the store in `root` to the empty database at `url`."""
    name = without_password(parse_url(url))
    if secret := os.environ.get("TRUEUP_LEDGER"):
        if without_password(parse_url(secret)) != name:
            raise InputError(f"$TRUEUP_LEDGER names another ledger than {name}. Unset it.")
        url = secret
    places(root)  # a mistake in trueup.toml stops the move before it starts
    with (
        closing(SqliteLedger(root / "ledger.db", timeout)) as source,
        closing(PostgresLedger(url, timeout)) as target,
    ):
        if not source.exists():
            raise StoreError(f"There is no ledger.db in {root} to move. Name a store with --store.")
        if (moved := source.moved_to()) is None:
            _settings_naming(root, name)
            source.prepare()
            with source.writing() as old:
                with target.writing() as new:
                    _copy(old, new, target)
                source.retire(old, name)
        elif moved != name:
            raise StoreError(
                f"This store's ledger has moved to {moved} already. If that database has a new "
                "address, change ledger under [store] in trueup.toml."
            )
        with source.remains() as old, target.writing() as new:
            events, head = chain.head(old)
            names = sa.inspect(new).get_table_names()
            if "events" not in names or not chain.has(new, events, head):
                raise StoreError(
                    f"{name} no longer holds this store's ledger. Restore it from a backup."
                )
            _point(root, name)
            ARRIVING.drop(new, checkfirst=True)
    return Transferred(name, events, head, copied=moved is None)


def _copy(old: sa.Connection, new: sa.Connection, target: PostgresLedger) -> None:
    if not (names := sa.inspect(new).get_table_names()):
        target.create(new)
        ARRIVING.create(new)
    elif ARRIVING.name not in names or not chain.has(old, *chain.head(new)):
        raise StoreError(
            f"{target.name} has tables already; nothing was moved. Name an empty database."
        )
    for table in tables.metadata.sorted_tables:
        new.execute(table.delete())  # what a run that was stopped had copied
        for rows in old.execute(table.select()).mappings().partitions(_ROWS_AT_ONCE):
            new.execute(table.insert(), [dict(row) for row in rows])
        query = table.select().order_by(*table.primary_key)
        with new.execute(query.execution_options(yield_per=_ROWS_AT_ONCE)) as copied:
            if any(a != b for a, b in zip_longest(old.execute(query), copied)):
                raise StoreError(
                    f"The copy of the table {table.name} differs from the original; nothing was "
                    "moved. Run `trueup verify`."
                )


def _point(root: Path, url: str) -> None:
    """Replace trueup.toml, whole and durably, by one that names the ledger."""
    path = (root / "trueup.toml").resolve()
    aside = path.with_name(".trueup.toml.new")
    try:
        with aside.open("w", encoding="utf-8", newline="") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(path, aside)
            file.write(_settings_naming(root, url))
            file.flush()
            os.fsync(file.fileno())
        os.replace(aside, path)
    except OSError as error:
        raise StoreError(
            f"Cannot write {path}: {error.strerror}. Put that right, and run this command again."
        ) from error
    Disk(path.parent).sync(".")


def _settings_naming(root: Path, url: str) -> str:
    """The text of trueup.toml with one line added, proved by parsing to change nothing else."""
    path = root / "trueup.toml"
    text = path.read_bytes().decode("utf-8-sig") if path.is_file() else ""
    wanted = tomllib.loads(text)
    if wanted.setdefault("store", {}).setdefault("ledger", url) != url:
        raise InputError(f"{path} names another ledger under [store]. Remove that line.")
    end = "\r\n" if "\r\n" in text else "\n"
    line = f'ledger = "{url}"{end}'
    headers = re.finditer(r"(?m)^[ \t]*\[[ \t]*store[ \t]*\].*\n", text)
    for edited in (
        text,
        *(text[: header.end()] + line + text[header.end() :] for header in headers),
        f"{text}{end}[store]{end}{line}",
        f"{text}{end}{line}",
        f"store.{line}{text}",
    ):
        with suppress(tomllib.TOMLDecodeError):
            if tomllib.loads(edited) == wanted:
                return edited
    raise InputError(f"{path}: write store as a [store] section, so that ledger can be added.")
