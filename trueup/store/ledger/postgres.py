"""The ledger on PostgreSQL."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import sqlalchemy as sa

from trueup.errors import InputError, StoreError, TrueupError
from trueup.store.ledger.database import Ledger, LedgerBusyError, LedgerUnreachableError

#: The advisory lock that every writer takes: "trueup" in ASCII.
LOCK = int.from_bytes(b"trueup")
#: A table that is there from the copy that `trueup migrate` makes until its last step.
ARRIVING = sa.Table("migration_under_way", sa.MetaData(), sa.Column("head", sa.Text))

_LOCK_TIMEOUT, _TOO_LONG = "55P03", "54000"
#: The user lacks a right, or the server only reads.
_MAY_NOT = ("42501", "25006")
_CONNECTING = {"connect_timeout": "10", "keepalives_idle": "30", "application_name": "trueup"}


def parse_url(text: str) -> sa.URL:
    """A ledger's URL. The error does not quote it, since it may hold a password."""
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        url = None
    known = url and url.drivername in ("postgresql", "postgres", "postgresql+psycopg")
    if not url or not known or not url.database or text.count("@") > 1 or "\0" in text:
        raise InputError(
            "The ledger's URL cannot be used. Write it as postgresql://user@host:5432/database, "
            "with any @ in a name or password as %40."
        )
    return url.set(drivername="postgresql")


def without_password(url: sa.URL) -> str:
    """The URL as it may be shown and kept."""
    query = {key: value for key, value in url.query.items() if "password" not in key.lower()}
    bare = sa.URL.create(
        url.drivername, url.username, None, url.host, url.port, url.database, query
    )
    return bare.render_as_string()


class PostgresLedger(Ledger):
    """A ledger that is a PostgreSQL database. Writers on any machine take turns at one lock."""

    def __init__(self, address: str, timeout: float) -> None:
        url = parse_url(address)
        self.name = self.label = without_password(url)
        self.timeout = timeout
        try:
            self._engine = sa.create_engine(
                url.set(drivername="postgresql+psycopg"),
                connect_args={k: v for k, v in _CONNECTING.items() if k not in url.query},
                client_encoding="utf8",
                pool_pre_ping=True,
                pool_size=2,
                max_overflow=-1,
            )
        except ImportError:
            raise StoreError(
                f"The ledger {self.name} needs the postgres extra: pip install 'trueup[postgres]'."
            ) from None

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """One snapshot of the tables, which neither waits for writers nor delays them."""
        with self._transaction("REPEATABLE READ", self.timeout, read_only=True) as db:
            yield db

    @contextmanager
    def writing(self, *, wait: bool = True) -> Iterator[sa.Connection]:
        """The store's one write lock, which the server frees when the transaction ends."""
        timeout = self.timeout if wait else 0
        # A snapshot would date from before the wait, and miss the last writer's event.
        with self._transaction("READ COMMITTED", timeout) as db:
            db.exec_driver_sql(
                f"SET LOCAL lock_timeout = {max(1, int(timeout * 1000))};"  # 0 is for ever
                # Files move once the commit returns, so it must be on disk by then.
                "SELECT set_config('synchronous_commit', 'on', true)"
                " WHERE current_setting('synchronous_commit') = 'off';"
                # A writer whose machine has vanished loses the lock in about a minute.
                "SET LOCAL tcp_keepalives_idle = 30; SET LOCAL tcp_keepalives_interval = 10;"
                "SET LOCAL tcp_keepalives_count = 3;"
                f"SELECT pg_advisory_xact_lock({LOCK})"
            )
            yield db

    @contextmanager
    def _transaction(
        self, isolation: str, timeout: float, *, read_only: bool = False
    ) -> Iterator[sa.Connection]:
        try:
            connection = self._engine.connect()
        except sa.exc.DBAPIError as error:
            raise LedgerUnreachableError(
                f"Cannot connect to the ledger {self.name}: {_cause(error)}. Check that the server "
                "is running and has this database, and the password in $PGPASSWORD, ~/.pgpass or "
                "$TRUEUP_LEDGER."
            ) from ConnectionError()
        try:
            with connection as db:
                db.execution_options(isolation_level=isolation, postgresql_readonly=read_only)
                yield db
                db.commit()
        except sa.exc.DBAPIError as error:
            busy = getattr(error.orig, "sqlstate", None) == _LOCK_TIMEOUT
            # The cause is what tells a flow that another try may succeed.
            raise self._explained(error, timeout) from (TimeoutError() if busy else error)

    def _explained(self, error: sa.exc.DBAPIError, timeout: float) -> TrueupError:
        state, cause = getattr(error.orig, "sqlstate", None), _cause(error)
        if state == _LOCK_TIMEOUT:
            return LedgerBusyError.after(self.name, timeout)
        if error.connection_invalidated:
            return LedgerUnreachableError(
                f"The connection to the ledger {self.name} was lost: {cause}. A change under way "
                "was stored wholly or not at all. Try again: no reading is stored twice."
            )
        if state == _TOO_LONG or (isinstance(error, sa.exc.DataError) and "NUL" in cause):
            what = "is too long (over about 2,700 bytes)" if state else "has a NUL character"
            return InputError(
                f"The name of an instrument, quantity, unit or column {what}, which the "
                f"ledger {self.name} cannot hold. This change was not stored. Correct the name."
            )
        return StoreError(
            f"Cannot use the ledger {self.name}: {cause}. Check the server's free space and this "
            "user's rights, and try again; restore a damaged database from a backup."
        )

    def exists(self) -> bool:
        """Whether the database has any tables."""
        with self.reading() as db:
            names = sa.inspect(db).get_table_names()
        if ARRIVING.name in names:
            raise StoreError(
                f"The move to {self.name} is not finished. If it was stopped, run "
                "`trueup migrate` again with the same --to."
            )
        return bool(names)

    def prepare(self) -> None:
        """A ledger of an older format that this user may not migrate is not a damaged one."""
        try:
            super().prepare()
        except StoreError as error:
            state = getattr(getattr(error.__cause__, "orig", None), "sqlstate", None)
            if state not in _MAY_NOT or not self.last_event():
                raise
            raise LedgerUnreachableError(
                f"The ledger {self.name} has an older format, and this user may not change its "
                "tables. Run `trueup status` once as their owner, which migrates it."
            ) from error

    def create(self, db: sa.Connection) -> None:
        """Make the tables, in a database that can hold any text."""
        if (encoding := db.exec_driver_sql("SHOW server_encoding").scalar()) != "UTF8":
            raise StoreError(
                f"The database {self.name} has the encoding {encoding}, which cannot hold every "
                "name. Make one with `createdb --encoding UTF8 --template template0`."
            )
        super().create(db)

    def create_tables(self, db: sa.Connection, wanted: Sequence[sa.Table]) -> None:
        """Make these tables, with text ordered by its bytes as in SQLite, whatever the locale."""
        super().create_tables(db, wanted)
        for table in wanted:
            changes = [
                f'ALTER "{column.name}" TYPE {column.type.compile(db.dialect)} COLLATE "C"'
                for column in table.c
                if isinstance(column.type, sa.String)
            ]
            if changes:
                db.exec_driver_sql(f'ALTER TABLE "{table.name}" {", ".join(changes)}')


def _cause(error: sa.exc.DBAPIError) -> str:
    return str(error.orig).strip().partition("\n")[0].rstrip(".")
