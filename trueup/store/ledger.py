"""The ledger's database: its transactions and its format version."""

import os
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from trueup import __version__
from trueup.errors import StoreError
from trueup.store import tables


class LedgerBusyError(StoreError):
    """Another process held the write lock for longer than this one would wait."""


class NewerFormatError(StoreError):
    """The store was written by a later release."""


class Ledger:
    """A SQLite ledger. All that is particular to SQLite is in this class.

    It refuses to write if `read_only`, or if it is on a disk that this user may only read.
    """

    def __init__(self, path: Path, timeout: float, *, read_only: bool = False) -> None:
        self.path = path
        self.timeout = timeout
        self._copies: dict[object, tempfile.TemporaryDirectory[str]] = {}
        self._protected = os.path.exists(path) and not all(
            os.access(each, os.W_OK) for each in (path, path.parent)
        )
        if read_only or self._protected:
            self._engine = sa.create_engine("sqlite://", creator=self._look, poolclass=sa.NullPool)
        else:
            self._engine = sa.create_engine(sa.URL.create("sqlite", database=str(path)))
            sa.event.listen(self._engine, "connect", self._configure)

    def _look(self) -> sqlite3.Connection:
        """A connection that only reads."""
        address = f"{self.path.absolute().as_uri()}?mode={'ro' if self._protected else 'rw'}"
        connection = sqlite3.connect(address, self.timeout, uri=True, isolation_level=None)
        try:
            connection.execute("PRAGMA schema_version")
        except sqlite3.DatabaseError as error:
            connection.close()
            if not self._protected or _is_busy(error):
                raise
            # Even to read in WAL mode, SQLite must be able to make files beside the database.
            connection = sqlite3.connect(self._copy(), isolation_level=None)
        connection.execute("PRAGMA query_only=ON")
        connection.text_factory = lambda text: text.decode(errors="replace")
        return connection

    def _copy(self) -> Path:
        """A private copy of the database and its log, taken while neither changed."""
        deadline = time.monotonic() + self.timeout
        while (state := self._state()) not in self._copies:
            folder = tempfile.TemporaryDirectory(prefix="trueup-ledger-")
            with suppress(FileNotFoundError):  # a writer has just closed, and the state shows it
                for name, *_ in state:
                    shutil.copyfile(self.path.with_name(name), Path(folder.name, name))
            if self._state() == state:
                self._copies[state] = folder
                break
            folder.cleanup()
            if time.monotonic() > deadline:
                raise LedgerBusyError(f"{self.path} is read-only, yet keeps changing. Try again.")
        return Path(self._copies[state].name, self.path.name)

    def _state(self) -> tuple[tuple[str, int, int], ...]:
        found = []
        for name in (self.path.name, f"{self.path.name}-wal"):
            with suppress(FileNotFoundError):
                status = self.path.with_name(name).stat()
                found.append((name, status.st_size, status.st_mtime_ns))
        return tuple(found)

    def damage(self, db: sa.Connection) -> list[str]:
        """What is wrong with the database's own pages and indexes. A newer format is refused."""
        self._format(db)
        found = db.exec_driver_sql("PRAGMA integrity_check").scalars()
        return [line for line in found if line != "ok"]

    def _configure(self, connection: sqlite3.Connection, _: Any) -> None:
        connection.isolation_level = None  # transactions are begun by hand, below
        deadline = time.monotonic() + self.timeout
        while True:
            # The switch to WAL does not wait for locks, and two processes may create one store.
            try:
                connection.execute("PRAGMA journal_mode=WAL")
                break
            except sqlite3.OperationalError as error:
                if not _is_busy(error) or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        connection.execute("PRAGMA synchronous=FULL")

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """One consistent view of the tables, which neither waits for writers nor delays them."""
        with self._transaction("BEGIN", self.timeout) as db:
            yield db

    @contextmanager
    def writing(self, *, wait: bool = True) -> Iterator[sa.Connection]:
        """The store's one write lock. Leaving the block without an exception commits."""
        with self._transaction("BEGIN IMMEDIATE", self.timeout if wait else 0) as db:
            yield db

    @contextmanager
    def _transaction(self, begin: str, timeout: float) -> Iterator[sa.Connection]:
        try:
            with self._engine.connect() as db:
                db.exec_driver_sql(f"PRAGMA busy_timeout={int(timeout * 1000)}")
                db.exec_driver_sql(begin)
                yield db
                db.commit()
        except sa.exc.DatabaseError as error:
            if _is_busy(error.orig):
                raise LedgerBusyError(
                    f"{self.path} is locked: another process has been writing to it for over "
                    f"{timeout:g} s. This change was not stored. Let that process finish, or "
                    "stop it, and try again."
                ) from error
            raise StoreError(
                f"Cannot use the ledger {self.path}: {error.orig}. Check the disk's free space "
                "and the file's permissions, and try again; restore a damaged file from a backup."
            ) from error

    def prepare(self) -> None:
        """Create the tables or migrate them to this release's format; refuse a newer format."""
        with self.reading() as db:
            if self._format(db) == tables.FORMAT:
                return
        with self.writing() as db:
            found = self._format(db)  # again: another process may have got here first
            if found == tables.FORMAT:
                return
            if found is None:
                _create(db)
            else:
                from trueup.store.migrations import upgrade  # Alembic is slow to import

                upgrade(db)
            db.execute(tables.store_format.delete())
            db.execute(
                tables.store_format.insert().values(version=tables.FORMAT, software=__version__)
            )

    def _format(self, db: sa.Connection) -> int | None:
        names = sa.inspect(db).get_table_names()
        if not names:
            return None
        row = db.execute(tables.store_format.select()).first() if "store_format" in names else None
        if row is None:
            raise StoreError(f"{self.path} is not a trueup ledger. Choose another store folder.")
        if row.version > tables.FORMAT:
            raise NewerFormatError(
                f"The store {self.path.parent} has format {row.version}, written by trueup "
                f"{row.software}; this is trueup {__version__}, which reads formats up to "
                f"{tables.FORMAT}. Upgrade trueup to {row.software} or later."
            )
        return int(row.version)

    def close(self) -> None:
        """Close the connections."""
        self._engine.dispose()
        while self._copies:
            self._copies.popitem()[1].cleanup()


@contextmanager
def scratch() -> Iterator[sa.Connection]:
    """An empty ledger that spills to a temporary file, and is gone afterwards."""
    engine = sa.create_engine(
        "sqlite://", creator=lambda: sqlite3.connect(""), poolclass=sa.NullPool
    )
    with engine.connect() as db:
        tables.metadata.create_all(db)
        yield db


def _create(db: sa.Connection) -> None:
    """Make the newest tables directly, and stamp them as Alembic would have."""
    tables.metadata.create_all(db)
    stamp = sa.Table(
        "alembic_version", sa.MetaData(), sa.Column("version_num", sa.String(32), primary_key=True)
    )
    stamp.create(db)
    db.execute(stamp.insert().values(version_num=f"{tables.FORMAT:04d}"))


def _is_busy(error: BaseException | None) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY
