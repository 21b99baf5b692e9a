import itertools
import multiprocessing
import random
import shutil
import signal
import sqlite3
import time
from contextlib import closing, suppress

import pytest

from tests.store import writers
from tests.store.feeds import assert_sound, batch, readings, send, source, state
from trueup.errors import StoreError
from trueup.store import Provenance, Store

# Real processes, forked from one that has already paid for the imports.
processes = multiprocessing.get_context("forkserver")
DRIVERS = ["alembic", "psycopg", "sqlalchemy.dialects.postgresql", "sqlalchemy.dialects.sqlite"]
processes.set_forkserver_preload(["pytest", "tests.store.writers", "pyarrow.acero", *DRIVERS])


def start(target, *args):
    process = processes.Process(target=target, args=args, daemon=True)
    process.start()
    return process


def start_reporting(target, *args):
    ours, theirs = processes.Pipe(duplex=False)
    with theirs:
        return start(target, *args, theirs), ours


def reports(pipe):
    received = []
    with pipe, suppress(EOFError):
        while True:
            received.append(pipe.recv())
    return received


def test_a_kill_at_each_step_of_a_commit_leaves_all_of_it_or_none(tmp_path):
    with Store(tmp_path / "before") as store:
        send(store, batch([0, 1, 2], [0.0, None, 2.0]))
    outcomes = set()
    for step in itertools.count():
        path = shutil.copytree(tmp_path / "before", tmp_path / str(step))
        process = start(writers.die_at_step, writers.send_once, path, step, {})
        process.join()
        if process.exitcode == 0:
            break
        assert process.exitcode == -signal.SIGKILL
        with Store(path) as store:
            outcomes.add((tuple(readings(path)), len(store.quarantined())))
            writers.send_everything(store)
            assert (readings(path), len(store.quarantined())) == ([0, 1, 2, 3], 2)
            assert store.head()[0] == 2
        assert_sound(path)
    assert outcomes == {((0, None, 2), 0), ((0, 1, 2, 3), 2)}


@pytest.mark.parametrize("backend", ["sqlite", "postgres"])
def test_kills_at_random_moments_lose_nothing_that_was_acknowledged(tmp_path, place):
    place(tmp_path)
    chance, waiting, received = random.Random(1), list(range(0, 1000, 10)), set()
    with Store(tmp_path) as survivor:  # open all along, so its writes meet what the dead left
        for _ in range(8):
            process, pipe = start_reporting(writers.send_batches, tmp_path, waiting)
            received.add(pipe.recv())
            time.sleep(chance.uniform(0, 0.15))
            process.kill()
            process.join()
            del waiting[: len(reports(pipe))]
            send(survivor, batch(range(waiting[0], waiting[0] + 10)))
            del waiting[0]
        assert readings(tmp_path)[: waiting[0]] == list(range(waiting[0]))
    assert len(received) == 1
    assert_sound(tmp_path)


@pytest.mark.parametrize("backend", ["sqlite", "postgres"])
def test_writers_that_create_and_fill_one_store_at_once_store_each_reading_once(tmp_path, place):
    path, starts = place(tmp_path / "new"), list(range(0, 60, 5))
    orders = [starts, starts, starts[::-1]]
    running = [start_reporting(writers.send_batches, path, order) for order in orders]
    while any(process.is_alive() for process, _ in running):
        with Store(path) as reader:  # each opening runs recovery beside the live writers
            assert not reader.read()["timestamp"].duplicated().any()
        time.sleep(0.02)  # or the reader takes a core from the writers
    assert [process.exitcode for process, _ in running] == [0, 0, 0]
    told = [reports(pipe) for _, pipe in running]
    assert len({messages[0] for messages in told}) == 1
    assert sum(new for messages in told for _, new in messages[1:]) == 65
    assert readings(path) == list(range(65))
    assert_sound(path)


def test_opening_neither_waits_for_a_live_writer_nor_discards_its_files(store):
    send(store, batch([0]))
    with store.storage.change() as change:
        change.rewrite(
            [entry["name"] for entry in next(store.events()).body["added"]], next(store.batches())
        )
        with Store(store.path) as other:
            assert len(other.read()) == 1
        change.record("reprocess", Provenance())
    assert readings(store.path) == [0]


@pytest.mark.parametrize(
    ("limit", "rows", "message"), [(1000, 500, "Cannot write a file"), (12_000, 3, "the ledger")]
)
def test_a_disk_with_no_room_stores_nothing_and_the_store_recovers(tmp_path, limit, rows, message):
    with Store(tmp_path) as store:
        send(store, batch([0]))
    process, pipe = start_reporting(writers.send_without_room, tmp_path, limit, rows)
    [(error, events, files)] = reports(pipe)
    process.join()
    assert message in error
    assert "free space" in error
    assert (events, files) == (1, 1)
    assert readings(tmp_path) == list(range(rows))
    assert_sound(tmp_path)


@pytest.mark.parametrize("backend", ["sqlite"])
def test_a_locked_ledger_is_reported_and_nothing_is_stored(store):
    before = state(store)
    with Store(store.path, timeout=0.05) as impatient:
        with closing(sqlite3.connect(store.path / "ledger.db")) as other:
            other.execute("BEGIN IMMEDIATE")
            with pytest.raises(StoreError, match="is locked"):
                send(impatient, batch([0]))
        assert state(store) == before
        assert send(impatient, batch([0])).corrected == 1


def test_the_time_of_receipt_is_kept_in_the_first_event(store):
    sha256 = source("feed.csv").sha256
    promised = store.inputs.received_at(sha256)
    assert store.head()[0] == 0
    send(store, batch([0]))
    assert store.inputs.received_at(sha256) == promised < next(store.events()).time
