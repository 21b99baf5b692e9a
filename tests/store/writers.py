"""What the tests' child processes do to a store."""

import itertools
import os
import resource
import signal

import sqlalchemy as sa

from tests.store.feeds import batch, send, source
from trueup.errors import StoreError
from trueup.store import Store
from trueup.store.ledger import chain


def send_everything(store):
    """One commit with a fill-in, a conflict, a duplicate, a new reading and a bad row."""
    return send(store, batch([0, 1, 2, 3], [0.0, 1.0, 99.0, 3.0]), "second.csv", bad=[5])


def die_at_step(path, step):
    """Be killed just before or just after the `step`th call that makes something last."""
    steps = itertools.count()

    def pass_or_die():
        if next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    def deadly(function):
        def call(*args, **keywords):
            pass_or_die()
            result = function(*args, **keywords)
            pass_or_die()
            return result

        return call

    store = Store(path)
    os.fsync, os.replace, chain.append = map(deadly, (os.fsync, os.replace, chain.append))
    sa.Connection.commit = deadly(sa.Connection.commit)
    send_everything(store)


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
