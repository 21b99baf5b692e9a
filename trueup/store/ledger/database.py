"""The ledger's database: its transactions and its format version."""

import os
import shutil
import sqlite3
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

import sqlalchemy as sa

from trueup import __version__
from trueup.errors import StoreError
from trueup.store.ledger import chain, tables

_RETIRED = 1  # SQLite's user_version, once the ledger has moved
#: `shrink` frees so many pages under the lock at a time, so many times.
_PAGES, _SHRINKS = 500, 1_000

_LAST_EVENTS_FILES = "SELECT 1 FROM files WHERE added_in = (SELECT max(seq) FROM events) LIMIT 1"


class LedgerBusyError(StoreError):
    """Another process held the write lock for longer than this one would wait."""

    @classmethod
    def after(cls, name: str, timeout: float) -> Self:
        """The error for a wait of `timeout` seconds."""
        return cls(
            f"{name} is locked: another process has been writing to it for over {timeout:g} s. "
            "This change was not stored. Let that process finish, or stop it, and try again."
        )


class NewerFormatError(StoreError):
    """The store was written by a later release."""


class LedgerUnreachableError(StoreError):
    """The ledger is elsewhere, or its server does not answer, which says nothing of its state."""


class DiskFullError(LedgerUnreachableError):
    """There is no room for what SQLite must write, which says nothing of the ledger's state."""


def is_full(folder: Path | str) -> bool:
    """Whether this folder's disk has no room to speak of, in bytes or in files."""
    with suppress(OSError):
        if hasattr(os, "statvfs") and (disk := os.statvfs(folder)).f_files and disk.f_favail < 4:
            return True
        return shutil.disk_usage(folder).free < 1 << 20
    return False


class Ledger(ABC):
    """A database with one write lock, and the tables of `trueup.store.ledger.tables`."""

    #: Where it is, for messages, and the same as `verify` names it. Neither has a password.
    name: str
    label: str
    timeout: float
    _engine: sa.Engine

    @abstractmethod
    def exists(self) -> bool:
        """Whether anything is there yet."""

    @abstractmethod
    def reading(self) -> AbstractContextManager[sa.Connection]:
        """One consistent view of the tables."""

    @abstractmethod
    def writing(self, *, wait: bool = True) -> AbstractContextManager[sa.Connection]:
        """The write lock. Leaving the block without an exception commits."""

    def damage(self, db: sa.Connection) -> list[str]:
        """What is wrong beneath the tables, as far as can be seen. A newer format is refused."""
        self._format(db)
        return []

    def shrink(self) -> None:  # noqa: B027
        """Give free space back to the disk, where the database does not see to that itself."""

    def last_event(self) -> int:
        """The last event's number, or 0 if there are no tables yet. A newer format is refused."""
        with self.reading() as db:
            return chain.head(db)[0] if self._format(db) else 0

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
                self.create(db)
            else:
                from trueup.store.ledger.migrations import upgrade  # Alembic is slow to import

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
            raise StoreError(f"{self.name} is not a trueup ledger. Choose another place.")
        if row.version > tables.FORMAT:
            raise NewerFormatError(
                f"The ledger {self.name} has format {row.version}, written by trueup "
                f"{row.software}; this is trueup {__version__}, which reads formats up to "
                f"{tables.FORMAT}. Upgrade trueup to {row.software} or later."
            )
        return int(row.version)

    def create(self, db: sa.Connection) -> None:
        """Make the newest tables directly, and stamp them as Alembic would have."""
        self.create_tables(db, tables.metadata.sorted_tables)
        stamp = sa.Table(
            "alembic_version",
            sa.MetaData(),
            sa.Column("version_num", sa.String(32), primary_key=True),
        )
        stamp.create(db)
        db.execute(stamp.insert().values(version_num=f"{tables.FORMAT:04d}"))

    def create_tables(self, db: sa.Connection, wanted: Sequence[sa.Table]) -> None:
        """Make these tables, empty."""
        tables.metadata.create_all(db, wanted)

    def close(self) -> None:
        """Close the connections."""
        self._engine.dispose()


class SqliteLedger(Ledger):
    """A SQLite ledger. All that is particular to SQLite is in this class.

    It refuses to write if `read_only`, or if it is on a disk that this user may only read.
    """

    def __init__(self, path: Path, timeout: float, *, read_only: bool = False) -> None:
        self.path, self.name, self.label = path, str(path), path.name
        self.timeout = timeout
        self._copies: dict[object, tempfile.TemporaryDirectory[str]] = {}
        self._protected = os.path.exists(path) and not all(
            os.access(each, os.W_OK) for each in (path, path.parent)
        )
        self._only_reads = read_only or self._protected
        if self._only_reads:
            self._engine = sa.create_engine("sqlite://", creator=self._look, poolclass=sa.NullPool)
        else:
            # No limit on the pool, whose own wait would end sooner than the wait for the lock.
            url = sa.URL.create("sqlite", database=str(path))
            self._engine = sa.create_engine(url, max_overflow=-1, connect_args={"timeout": timeout})
            sa.event.listen(self._engine, "connect", self._configure)
        look = partial(self._look, cramped=True)
        self._cramped = sa.create_engine("sqlite://", creator=look, poolclass=sa.NullPool)
        self._was_cramped = False

    def exists(self) -> bool:
        """Whether the file is there, and not empty."""
        return os.path.isfile(self.path) and os.path.getsize(self.path) > 0

    def moved_to(self) -> str | None:
        """Where the ledger went, if it has been retired."""
        with self.remains() as db:
            return _moved_to(db)

    def remains(self) -> AbstractContextManager[sa.Connection]:
        """`reading`, even if the ledger has been retired."""
        return self._transaction(self.timeout)

    def retire(self, db: sa.Connection, successor: str) -> None:
        """Refuse every transaction after the caller's, also in processes that have it open."""
        db.exec_driver_sql("CREATE TABLE moved (url TEXT NOT NULL)")
        db.exec_driver_sql("INSERT INTO moved VALUES (?)", (successor,))
        db.exec_driver_sql(f"PRAGMA user_version={_RETIRED}")

    def _refuse_if_retired(self, db: sa.Connection) -> None:
        if url := _moved_to(db):
            raise LedgerUnreachableError(
                f"{self.path} is retired: the ledger has moved to {url}. Nothing was stored. Start "
                f"this process again; if that does not help, run `trueup migrate --to {url}`."
            )

    def _look(self, cramped: bool = False) -> sqlite3.Connection:
        """A connection that only reads. If `cramped`, it needs no room on the ledger's disk."""
        # Even to read in WAL mode, SQLite makes files beside the database. Here it could not, or
        # could not remove them, so a protected ledger is read in place only while it is in use.
        connection, frozen = None, self._protected or cramped
        if not frozen or os.path.exists(f"{self.path}-shm"):
            # With readonly_shm, SQLite keeps the log's index in memory and still takes its locks.
            mode = "ro&readonly_shm=1" if cramped else "ro" if frozen else "rw"
            address = f"{self.path.absolute().as_uri()}?mode={mode}"
            connection = sqlite3.connect(address, self.timeout, uri=True, isolation_level=None)
            try:
                connection.execute("PRAGMA schema_version")
            except sqlite3.DatabaseError as error:
                connection.close()
                if not frozen or _is_busy(error):
                    raise
                connection = None
        if connection is None:
            try:
                connection = sqlite3.connect(self._copy(), isolation_level=None)
            except OSError as error:
                raise LedgerUnreachableError(
                    f"Cannot copy the ledger {self.path}, "
                    f"{'whose disk is full' if cramped else 'which is read-only'}, "
                    "to a temporary folder: "
                    f"{error.strerror}. Check its permissions, and the free space in $TMPDIR."
                ) from error
        connection.execute("PRAGMA query_only=ON")
        connection.execute(_temp_store())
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

    def prepare(self) -> None:
        """A ledger that cannot be written is migrated in a private copy, and read from there."""
        if not self._only_reads:
            try:
                return super().prepare()
            except DiskFullError:
                if not self.last_event():
                    raise
        with self.reading() as db:
            if self._format(db) in (None, tables.FORMAT):
                return None
            folder = self._copies["migrated"] = tempfile.TemporaryDirectory(prefix="trueup-ledger-")
            with closing(sqlite3.connect(path := Path(folder.name, self.path.name))) as copy:
                db.connection.dbapi_connection.backup(copy)  # type: ignore[union-attr]
        with closing(SqliteLedger(path, self.timeout)) as private:
            private.prepare()
        self._engine = SqliteLedger(path, self.timeout, read_only=True)._engine
        return None

    def shrink(self) -> None:
        """Free the empty pages a few at a time, and empty the log unless a reader is in the way."""
        for _ in range(_SHRINKS):
            with self.writing() as db:
                if not (free := db.exec_driver_sql("PRAGMA freelist_count").scalar()):
                    break
                if not db.exec_driver_sql("PRAGMA auto_vacuum").scalar():
                    break  # a file from format 1 cannot shrink, but fills its empty pages again
                for _ in range(min(free, _PAGES)):  # the driver takes only a statement's first step
                    db.exec_driver_sql("PRAGMA incremental_vacuum(1)")
        with self._transaction(0.05) as db:
            db.commit()
            db.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").all()

    def _configure(self, connection: sqlite3.Connection, _: Any) -> None:
        connection.isolation_level = None  # transactions are begun by hand, below
        try:
            connection.execute("PRAGMA synchronous=FULL")
        except sqlite3.DatabaseError:
            connection.close()  # or the next connection would share its broken index of the log
            raise
        connection.execute(_temp_store())

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """One consistent view of the tables, which neither waits for writers nor delays them."""
        with self._transaction(self.timeout) as db:
            self._refuse_if_retired(db)
            yield db

    @contextmanager
    def writing(self, *, wait: bool = True) -> Iterator[sa.Connection]:
        """The store's one write lock. Leaving the block without an exception commits."""
        with self._transaction(self.timeout if wait else 0, write=True) as db:
            self._refuse_if_retired(db)
            yield db
            db.commit()
            # A copy that lacks the log is told by the files of the events that it has lost. An
            # event with no file, such as a revocation, must not stay in the log alone.
            with suppress(sa.exc.DatabaseError):  # it is committed, whatever happens here
                if not db.exec_driver_sql(_LAST_EVENTS_FILES).all():
                    db.exec_driver_sql("PRAGMA wal_checkpoint(PASSIVE)").all()

    @contextmanager
    def _transaction(self, timeout: float, *, write: bool = False) -> Iterator[sa.Connection]:
        try:
            with self._connect(write) as db:
                db.exec_driver_sql(f"PRAGMA busy_timeout={int(timeout * 1000)}")
                if write:  # not before, since the switch changes the file
                    _use_wal(db, timeout)
                db.exec_driver_sql("BEGIN IMMEDIATE" if write else "BEGIN")
                if write:
                    self._was_cramped = False
                yield db
                db.commit()
        except sa.exc.DatabaseError as error:
            if _is_busy(error.orig):
                raise LedgerBusyError.after(self.name, timeout) from error
            if _lacks_room(error.orig, self.path.parent):
                raise DiskFullError(
                    f"Cannot use the ledger {self.path}: the disk is full ({error.orig}). Nothing "
                    "stored is harmed. Make free space there and in $TMPDIR, and try again."
                ) from error
            raise StoreError(
                f"Cannot use the ledger {self.path}: {error.orig}. Check the disk's free space "
                "and the file's permissions, and try again; restore a damaged file from a backup."
            ) from error

    def _connect(self, write: bool) -> sa.Connection:
        if write and self._was_cramped:  # any opened beside a cramped one can never write
            self._engine.dispose()
        try:
            return self._engine.connect()
        except sa.exc.DatabaseError as error:
            if write or not _lacks_room(error.orig, self.path.parent):
                raise
        self._was_cramped = True
        return self._cramped.connect()

    def close(self) -> None:
        """Close the connections."""
        super().close()
        while self._copies:
            self._copies.popitem()[1].cleanup()


@contextmanager
def scratch() -> Iterator[sa.Connection]:
    """An empty ledger that spills to a temporary file, if there is room, and is gone afterwards."""
    name = ":memory:" if is_full(_temp_folder()) else ""
    engine = sa.create_engine(
        "sqlite://", creator=lambda: sqlite3.connect(name), poolclass=sa.NullPool
    )

    @sa.event.listens_for(engine, "handle_error")
    def tell_if_full(context: sa.engine.ExceptionContext) -> None:
        """Else the caller would blame whatever it was putting in."""
        if _lacks_room(context.original_exception, folder := _temp_folder()):
            raise DiskFullError(
                f"The disk of the temporary folder {folder} is full, so the store could not be "
                "checked. Free some space, or name a folder on another disk in $TMPDIR."
            )

    with engine.connect() as db:
        tables.metadata.create_all(db)
        yield db


def _temp_folder() -> str:
    """Where SQLite puts its temporary files."""
    named = filter(None, map(os.environ.get, ("SQLITE_TMPDIR", "TMPDIR")))
    usable = (f for f in (*named, "/var/tmp", "/usr/tmp", "/tmp") if os.access(f, os.W_OK))
    return next(usable, ".")


def _temp_store() -> str:
    return f"PRAGMA temp_store={'MEMORY' if is_full(_temp_folder()) else 'DEFAULT'}"


def _lacks_room(error: BaseException | None, folder: Path | str) -> bool:
    """Whether SQLite failed for want of space in `folder`. It often says only "disk I/O error"."""
    code = getattr(error, "sqlite_errorcode", 0)
    vague = code & 0xFF in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)
    return code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE) or (
        vague and is_full(folder)
    )


def _use_wal(db: sa.Connection, timeout: float) -> None:
    deadline = time.monotonic() + timeout
    while True:
        # The switch does not always wait for locks, and two processes may create one store.
        try:
            if not db.exec_driver_sql("PRAGMA page_count").scalar():
                db.exec_driver_sql("PRAGMA auto_vacuum=INCREMENTAL")
            db.exec_driver_sql("PRAGMA journal_mode=WAL").all()
            return
        except sa.exc.OperationalError as error:
            if not _is_busy(error.orig) or time.monotonic() > deadline:
                raise
            time.sleep(0.01)


def _moved_to(db: sa.Connection) -> str | None:
    if db.exec_driver_sql("PRAGMA user_version").scalar() != _RETIRED:
        return None
    return str(db.exec_driver_sql("SELECT url FROM moved").scalar_one())


def _is_busy(error: BaseException | None) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY
