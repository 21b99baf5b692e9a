"""A real process is killed at each step of each job. Nothing acknowledged is lost or doubled."""

import itertools
import os
import shutil
import signal
from collections import Counter
from contextlib import suppress
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.commands import campaign, save
from tests.store import writers
from tests.store.feeds import assert_sound, batch, files, folder
from tests.store.test_migration import assert_as_released, format_of, released
from tests.store.test_processes import processes, start
from tests.store.witness import Witness, assert_copy, by_key, small_sizes
from tests.store.writers import take_in
from trueup import Store
from trueup.errors import StoreError
from trueup.store.location import open_disk, places
from trueup.store.verification import verify
from trueup.tasks.calibrate import calibrate

#: The back end, and every how many steps a job is killed.
thoroughly = pytest.mark.parametrize(
    ("backend", "stride"),
    [
        ("sqlite", 13),
        pytest.param("sqlite", 3, marks=pytest.mark.slow),
        pytest.param("postgres+s3", 11, marks=pytest.mark.slow),
    ],
)


@pytest.fixture(autouse=True)
def _small_sizes():
    with small_sizes():
        yield


def environment():
    """A child is forked from a process that may be older than the S3 server."""
    return {name: value for name, value in os.environ.items() if name.startswith("AWS_")}


@pytest.fixture
def kills(place, tmp_path, stride, request):
    """A function that kills a job at one step after another, each time in a twin of a store."""

    def twin(original, path):
        shutil.copytree(original.parent, path.parent)
        if ledger := places(original).ledger:
            new = request.getfixturevalue("postgres").database(f"TEMPLATE {ledger.split('/')[-1]}")
            settings = place(path) / "trueup.toml"
            settings.write_text(settings.read_text().replace(places(path).ledger, new))
        if url := places(path).files:
            bucket = open_disk(path, url)
            for name, content in files(original).items():
                bucket.stage(name.split("/")[1], pa.py_buffer(content), name.split("/")[0])
        return path

    def each(job, original):
        for step in itertools.count(stride // 4, stride):
            path = twin(original, tmp_path / str(step) / "store")
            process = start(writers.die_at_step, job, path, step, environment())
            process.join()
            assert process.exitcode in (0, -signal.SIGKILL)
            print(f"After step {step}")
            yield path
            if process.exitcode == 0:
                assert step >= stride, "it was never killed"
                return

    return each


@pytest.fixture
def aged(place, tmp_path):
    """A store with files to join, pack and drop, a gap in its tail, and a backup that is behind."""
    (tmp_path / "original").mkdir()
    witness = Witness()
    with Store(path := place(tmp_path / "original" / "store")) as store:
        early = campaign().assign(timestamp="2024-12-31T00:00Z")
        calibrate([save(tmp_path / "campaign.csv", early)], path)
        for second in range(2):
            take_in(store, batch([second], [None]), f"gap{second}", bad=[2])
            if second:
                writers.back_up(path)
            take_in(store, batch([second]), f"late{second}")
            witness.note(store)
        take_in(store, writers.message(2), "m2", bad=[13])
        witness.note(store)
        take_in(store, writers.message(3), "m3", defer=True)
        take_in(store, batch([9], [None]), "gap", defer=True)
        return path, witness, by_key(store.batches())


def assert_whole(path, witness, rows):
    """As it lies, and once it has been opened, to trueup and to pandas."""
    assert verify(path, note=False).faults == []
    with Store(path) as store:
        assert by_key(store.batches()) == rows
        witness.confirm(store)
        sealed = sum(map(len, store.batches(as_of=store.head()[0])))
    assert len(folder(path, "corrected")) == sealed


def assert_finished(path, witness):
    """It replays, and no file is left over or out of place."""
    with Store(path) as store:
        store.storage.seal()
        witness.prove(store)
    assert not [name for name in files(path) if name.startswith(("staging/", "incoming/"))]


def messages(store):
    """By second, how many readings the live messages have left, and how many bad rows."""
    stored, bad = store.read().query("reading >= 20"), store.quarantined()["input"]
    rows, rejected = (
        Counter(stored["reading"].astype(int)),
        Counter(int(n[1:]) for n in bad if n[0] == "m"),
    )
    return {second: (rows[second], rejected[second]) for second in rows | rejected if second >= 20}


@thoroughly
def test_live_commits_are_kept_once_acknowledged_and_never_in_part(aged, kills):
    original, witness, before = aged
    for path in kills(writers.send_live, original):
        acknowledged = {int(each.name[-2:]) for each in path.glob("acknowledged-*")}
        assert verify(path, note=False).faults == []
        with Store(path) as store:
            found = messages(store)
            assert acknowledged <= found.keys()
            assert {*found.values()} <= {(12, 1)}
            writers.send_live(path)
            assert messages(store) == dict.fromkeys((20, 21, 22), (12, 1))
            assert before.items() <= by_key(store.batches()).items()
        assert_finished(path, witness)


@thoroughly
def test_a_seal_and_the_change_that_caused_it_happen_together(aged, kills):
    original, _, before = aged
    outcomes = set()
    for path in kills(writers.fill_in, original):
        assert verify(path, note=False).faults == []
        with Store(path) as store:
            assert by_key(store.batches()).keys() == before.keys()
            outcomes.add((store.head()[0], store.read("a")["reading"].count()))
        assert_sound(path)
    assert outcomes == {(6, 2), (8, 3)}


@thoroughly
def test_a_compaction_changes_nothing_that_can_be_read(aged, kills):
    original, witness, rows = aged
    for path in kills(writers.compact, original):
        assert_whole(path, witness, rows)
        writers.compact(path)
        with Store(path) as store:
            assert (by_key(store.batches()), len(store.quarantined())) == (rows, 3)
        assert_finished(path, witness)
        kept = Counter(name.split("/")[0] for name in files(path))
        assert (kept["history"], kept["packs"], kept["corrected"] > 8) == (0, 2, True)


@thoroughly
def test_retention_drops_no_current_reading(aged, kills):
    original, witness, rows = aged
    writers.compact(original)
    for path in kills(writers.expire, original):
        assert_whole(path, Witness(), rows)
        writers.expire(path)
        assert {name.split("/")[0] for name in files(path)} == {"campaigns", "corrected"}
        assert_finished(path, witness)


@thoroughly
@pytest.mark.parametrize("first", [False, True])
def test_a_backup_is_the_old_one_or_the_new_and_the_next_completes_it(aged, kills, first):
    original, witness, rows = aged
    if first:
        shutil.rmtree(original.with_name("copy"))
    else:
        writers.compact(original)
    for path in kills(writers.back_up, original):
        copy = path.with_name("copy")
        with Store(path) as store:
            if not first:
                with suppress(StoreError):  # it may say that the backup was interrupted
                    assert verify(copy, note=False).faults == []
                with Store(shutil.copytree(copy, path.with_name("used"))) as used:
                    assert (event := used.head()[0]) in (4, store.head()[0])
                    assert by_key(used.batches()) == by_key(store.batches(as_of=event))
                shutil.rmtree(used.path / "incoming", ignore_errors=True)
                assert_sound(used.path)
            writers.back_up(path)
            assert by_key(store.batches()) == rows
            assert_copy(store, copy)
    assert_finished(copy, witness)


@thoroughly
def test_a_repair_is_finished_by_the_next_and_takes_in_what_waited_once(aged, kills):
    original, witness, rows = aged
    writers.back_up(original)
    writers.compact(original)  # so the damaged files have to be made again
    with Store(original) as store:
        disk, names = store.storage.disk, files(original)
        for name in disk.names("packs"):
            disk.delete("packs", name)
        (own,) = (n for n in disk.names("corrected") if "a" in instruments_in(names, n))
        disk.stage(own, pa.py_buffer(b"not Parquet"), "corrected")
        assert len(take_in(store, batch([1, 5]), "waits", defer=True).blocked) == 2
        with store.storage.ledger.writing() as db:
            db.exec_driver_sql("DELETE FROM spans")
    for path in kills(writers.restore, original):
        writers.restore(path)
        with Store(path) as store:
            assert list(store.read("a")["reading"].dropna()) == [0, 1, 5]
            assert len(now := by_key(store.batches())) == len(rows) + 1
            assert rows.items() <= now.items()
            witness.confirm(store)
        assert_finished(path, witness)


def instruments_in(contents, name):
    return pq.read_table(pa.BufferReader(contents[f"corrected/{name}"]))[
        "instrument_id"
    ].to_pylist()


@thoroughly
def test_a_migration_is_whole_or_absent(place, tmp_path, kills):
    outcomes = set()
    for path in kills(writers.migrate, released(place, tmp_path / "original" / "store")):
        outcomes.add(format_of(path))
        assert_as_released(path)
        assert format_of(path) == (2, True)
    assert outcomes == {(1, False), (2, True)}


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "stride"), [("sqlite", 7)])
def test_slimming_a_store_of_format_1_changes_nothing_that_it_showed(place, tmp_path, kills):
    original = released(place, tmp_path / "original" / "store")
    for path in kills(writers.compact, original):
        assert_as_released(path)
        writers.compact(path)
        assert_sound(path)
        assert len(files(path)) < len(files(original)) - 10


@pytest.mark.slow
def test_backups_and_readers_beside_a_live_writer_and_a_compactor(place, tmp_path):
    path, stop, seconds = (
        place(tmp_path / "store"),
        processes.Event(),
        range(20, 36),
    )
    writers.send_live(path, seconds[:1])
    compactor = start(writers.keep_doing, writers.compact, path, environment(), stop)
    writer = start(
        writers.die_at_step, partial(writers.send_live, seconds=seconds), path, None, environment()
    )
    try:
        with Store(path) as store:
            witness, running = Witness(), True
            while running:
                running = writer.is_alive()
                acknowledged = {int(each.name[13:]) for each in path.glob("acknowledged-*")}
                writers.back_up(path)
                with Store(tmp_path / "copy", create=False) as copy:
                    assert acknowledged <= (found := messages(copy)).keys()
                    assert {*found.values()} == {(12, 1)}
                    assert copy.verify().faults == []
                    assert by_key(copy.batches()) == by_key(store.batches(as_of=copy.head()[0]))
                witness.note(store)
                witness.confirm(store, list(witness.seen)[-2:])
                assert store.verify(incremental=True).faults == []
                witness.prove(store)
    finally:
        stop.set()
        for process in (writer, compactor):
            process.join()
    assert (writer.exitcode, compactor.exitcode) == (0, 0)
    writers.back_up(path)
    with Store(path) as store:
        assert messages(store) == dict.fromkeys(seconds, (12, 1))
        assert_copy(store, tmp_path / "copy")
    assert_sound(path)
