"""What the tests' child processes do to a store."""

import itertools
import os
import resource
import signal
from datetime import timedelta

import sqlalchemy as sa

from tests.store.feeds import batch, send, source
from tests.store.witness import small_sizes
from trueup.correction.feed import correct_feed
from trueup.errors import StoreError
from trueup.jobs.recovery import Backup, repair
from trueup.schemas.feed import FEED_ARROW
from trueup.store import Provenance, Store
from trueup.store.changes import compact as upkeep
from trueup.store.files.bucket import Bucket
from trueup.store.files.disk import Disk


def send_everything(store):
    """One commit with a fill-in, a conflict, a duplicate, a new reading and a bad row."""
    return send(store, batch([0, 1, 2, 3], [0.0, 1.0, 99.0, 3.0]), "second.csv", bad=[5])


def die_at_step(job, path, step, environment):
    """Do a job, and be killed at its `step`th chance to leave something else behind.

    Those are: half-way through writing a file, after each file is written, moved or deleted,
    after each change to a table's shape, and on both sides of each commit that wrote.
    """
    os.environ.update(environment)
    steps = itertools.count()

    def pass_or_die(last_act=lambda: None):
        if next(steps) == step:
            last_act()
            os.kill(os.getpid(), signal.SIGKILL)

    def deadly(function):
        def call(*args, **keywords):
            if (result := function(*args, **keywords)) is not False:
                pass_or_die()
            return result

        return call

    def torn(disk, name, content, *folder, stage=Disk.stage):
        pass_or_die(lambda: stage(disk, name, content[: content.size // 2], *folder))
        stage(disk, name, content, *folder)

    @sa.event.listens_for(sa.Engine, "after_cursor_execute")
    def executed(db, cursor, statement, *_):
        verb = statement.split()[0]
        if db.engine.url.database and verb in ("INSERT", "UPDATE", "DELETE", "ALTER", "CREATE"):
            db.info["wrote"] = True
            if verb == "ALTER":
                pass_or_die()

    def commit(db, real=sa.Connection.commit):
        if not db.info.pop("wrote", False):
            return real(db)
        pass_or_die()
        return deadly(real)(db)

    Disk.stage, sa.Connection.commit = torn, commit
    for kind, move in ((Disk, "move"), (Bucket, "_copy")):
        for name in ("stage", "delete", move):
            setattr(kind, name, deadly(getattr(kind, name)))
    with small_sizes():
        job(path)


def send_once(path):
    with Store(path) as store:
        send_everything(store)


def take_in(store, table, name, **options):
    """`send`, with the values that the calibrations give, so that the rows replay."""
    rows = correct_feed(table.select(FEED_ARROW.names), store.registry.timeline(), 0.95)
    return send(store, rows, name, **options)


def message(second):
    """What a dozen instruments read at one second, which is that second."""
    return batch([second] * 12, instrument_id=[f"s{k}" for k in range(12)])


def send_live(path, seconds=(20, 21, 22)):
    """Send messages, each with a bad row, as the service does. The third finds the tail full."""
    with Store(path) as store:
        for second in seconds:
            take_in(store, message(second), f"m{second}", bad=[13], defer=True)
            (path / f"acknowledged-{second}").touch()


def fill_in(path):
    """Seal and, in the same commit, rewrite the file just sealed."""
    with Store(path) as store:
        take_in(store, batch([9]), "late", defer=True)


def compact(path, retention=None):
    with Store(path) as store:
        assert not upkeep.compact(store.storage, Provenance(), retention).damaged


def expire(path):
    compact(path, timedelta(0))


def back_up(path):
    Backup(path, str(path.with_name("copy"))).run()


def restore(path):
    assert repair(path, path.with_name("copy")).verification.faults == []


def migrate(path):
    Store(path).close()


def keep_doing(job, path, environment, stop):
    """Do a job again and again, at least once after `stop` is set."""
    os.environ.update(environment)
    with small_sizes():
        while not stop.is_set():
            job(path)
        job(path)


def send_batches(path, starts, pipe):
    """Send each batch with gaps and then whole, reporting what was acknowledged."""
    with Store(path) as store:
        pipe.send(store.inputs.received_at(source("timeless.csv").sha256))
        for start in starts:
            seconds = range(start, start + 10)
            gappy = [None if second % 3 else float(second) for second in seconds]
            first = send(store, batch(seconds, gappy), f"gappy-{start}")
            second = send(store, batch(seconds), f"whole-{start}")
            pipe.send((start, sum(done.corrected - done.filled for done in (first, second))))


def send_without_room(path, limit, rows, pipe):
    """Fail to send because no file may grow past `limit` bytes; then get room and succeed."""
    with Store(path) as store:
        table = batch(range(1, rows))
        soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, hard))
        try:
            send(store, table)
        except StoreError as error:
            resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
            pipe.send((str(error), store.head()[0], len(list(path.rglob("*.parquet")))))
            send(store, table)
