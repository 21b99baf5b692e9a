"""A backup is a sound store, damage stops only what needs the file, and repair puts it right."""

import os
import shutil
import tomllib
from datetime import timedelta

import pandas as pd
import pyarrow as pa
import pytest

from tests.store.feeds import START, assert_sound, batch, counts, files, readings, send
from tests.store.test_ageing import compact, faults, fleet, names, on_sqlite
from trueup import Store
from trueup.errors import DamagedFileError, InputError, MismatchError, StoreError
from trueup.jobs.recovery import Backup, repair
from trueup.store import backup, damage, incoming
from trueup.store.changes import compact as upkeep
from trueup.store.files import encoded
from trueup.store.ledger import tables
from trueup.store.verification import verify


def back_up(store, folder):
    return Backup(store.path, str(folder)).run()


def assert_copy(store, folder):
    assert_sound(folder)
    with Store(folder, create=False) as copy:
        assert copy.head() == store.head()
        pd.testing.assert_frame_equal(copy.read(), store.read())
        pd.testing.assert_frame_equal(copy.quarantined(), store.quarantined())


def spoil(store, path, content=b"not Parquet"):
    """Overwrite or delete a file, of which no process then remembers anything."""
    folder, name = path.split("/")
    store.storage.disk.delete(folder, name)
    if content:
        store.storage.disk.stage(name, pa.py_buffer(content), folder)
    store.storage.keys.clear()
    return name


def damaged(store):
    return [each.file for each in damage.known(store.storage.disk)]


def test_a_backup_copies_only_what_is_new_and_follows_compaction(store, tmp_path):
    send(store, batch([0, 1], [None, 1.0]), "first", bad=[3])
    send(store, batch([2]), "live", defer=True)
    first = back_up(store, copy := tmp_path / "copy")
    assert (first.events, first.files) == (2, 3)
    assert readings(copy) == [None, 1, 2]
    assert back_up(store, copy).files == 0

    send(store, batch([0]), "late")
    compact(store)
    assert back_up(store, copy).files == 1
    assert files(copy) == files(store.path)
    assert_copy(store, copy)


@on_sqlite
def test_files_that_are_joined_during_a_backup_are_followed(store, tmp_path, monkeypatch):
    for second in range(3):
        send(store, fleet([second]), f"m{second}")
    fetch = backup._Copy._fetch

    def beside_a_compaction(copy, file):
        fetch(copy, file)
        compact(store)

    monkeypatch.setattr(backup._Copy, "_fetch", beside_a_compaction)
    assert back_up(store, tmp_path / "copy").events == 4
    assert_copy(store, tmp_path / "copy")


@on_sqlite
@pytest.mark.parametrize(("step", "stored"), [("announce", [0, 1]), ("make_moves", [0, 1, 2])])
def test_a_stopped_backup_is_the_old_one_or_the_new(store, tmp_path, monkeypatch, step, stored):
    send(store, batch([0, 1]))
    back_up(store, copy := tmp_path / "copy")
    send(store, batch([2]), "more")
    compact(store)
    with monkeypatch.context() as patch:
        patch.setattr(incoming, step, lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            back_up(store, copy)
    with Store(copy, create=False) as opened:
        assert list(opened.read()["reading"]) == readings(copy) == stored
        assert opened.verify()
    assert back_up(store, copy).files == 0
    assert_copy(store, copy)


@on_sqlite
def test_a_backup_stopped_before_its_moves_is_not_taken_for_damaged(store, tmp_path, monkeypatch):
    send(store, batch([0, 1]))
    with monkeypatch.context() as patch:
        patch.setattr(incoming, "make_moves", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            back_up(store, copy := tmp_path / "copy")
    with pytest.raises(StoreError, match=r"interrupted.*`trueup status --store"):
        verify(copy)
    name = spoil(store, *names(store.path, "corrected"))
    assert repair(store.path, copy).restored == [name]
    assert (repair(copy).damaged, readings(copy)) == ([], [0, 1])


def test_a_backup_has_the_settings_but_not_the_places(store, tmp_path):
    with (store.path / "trueup.toml").open("a") as file:
        file.write("[service]\nbackup_to = '../copy'\n")
    send(store, batch([0]))
    Backup(store.path).run()
    copied = tomllib.loads((tmp_path / "copy" / "trueup.toml").read_text())
    assert (copied["service"], copied.get("store", {})) == ({"backup_to": "../copy"}, {})
    assert_copy(store, tmp_path / "copy")


@on_sqlite
def test_a_backup_overwrites_nothing_else(store, tmp_path):
    send(store, batch([0]))
    with Store(tmp_path / "other") as other:
        send(other, batch([5]))
    for place, message in [
        (tmp_path / "other", "another store's backup"),
        (tmp_path, "has other things in it"),
        (store.path / "copy", "the store's own folder"),
        ("s3://bucket/copy", "Give a folder"),
    ]:
        with pytest.raises(InputError, match=message):
            back_up(store, place)
    assert readings(tmp_path / "other") == [5]


@on_sqlite
def test_a_damaged_file_is_not_copied_and_costs_the_backup_no_good_one(store, tmp_path):
    send(store, batch([0]), "m0")
    send(store, batch([1]), "m1")
    back_up(store, copy := tmp_path / "copy")
    compact(store)
    name = spoil(store, *names(store.path, "corrected"))
    send(store, batch([9]), "m9")
    with pytest.raises(MismatchError, match=f"up to event 4, except damaged files: 1.*{name}"):
        back_up(store, copy)
    assert readings(copy) == [9]

    assert repair(store.path, copy).restored == [name]
    back_up(store, copy)
    assert readings(copy) == [0, 1, 9]
    assert_copy(store, copy)


@pytest.mark.parametrize("content", [b"not Parquet", None])
def test_only_the_rows_that_need_a_damaged_file_wait_for_it(store, tmp_path, content):
    send(store, batch([0, 2, 4], [0.0, None, 4.0]), "old")
    send(store, batch([0], instrument_id="c"), "other")
    back_up(store, copy := tmp_path / "copy")
    name = spoil(store, min(names(store.path, "corrected")), content)

    extras = {"covariates": [[("rh", 0.1 + 0.2)]] * 6, "labels": [[("site", 'a "b"')]] * 6}
    late = batch([0, 1, 2, 5, 1, 6], instrument_id=[*"aaaaba"], **extras)
    done = send(store, late, "late", defer=True)
    assert counts(done) == (3, 0, 3)
    assert list(done.kept) == list(~done.conflicting) == [False] * 3 + [True] * 3
    assert all(name in cause for cause in store.quarantined()["cause"])
    assert damaged(store) == [name]
    assert list(store.read("b")["reading"]) == [1]
    assert list(store.read("a", start=START + pd.Timedelta("5s"))["reading"]) == [5, 6]
    with pytest.raises(DamagedFileError, match=name):
        store.read("a")
    assert not repair(store.path).verification.ok

    done = repair(store.path, copy)
    assert (done.restored, done.readmitted, done.verification.ok) == ([name], 3, True)
    rows = store.read("a")
    assert list(rows["reading"]) == [0, 1, 2, 4, 5, 6]
    assert (rows["rh"][1], rows["site"][1]) == (0.1 + 0.2, 'a "b"')
    assert store.quarantined()["cause"].str.startswith("conflict").sum() == 1  # by its extras
    assert damaged(store) == []

    store.retract(None, "faulty", instrument="a", start=START, end=START + pd.Timedelta("3s"))
    assert repair(store.path).readmitted == 0


@on_sqlite
def test_retention_spares_the_readings_that_still_wait_for_repair(store, tmp_path):
    send(store, batch([0, 2]), "old", bad=[3])
    (path,) = names(store.path, "corrected")
    shutil.move(store.path / path, tmp_path / "kept")
    store.storage.keys.clear()
    assert counts(send(store, batch([1]), "late")) == (0, 0, 1)
    shutil.move(tmp_path / "kept", store.path / path)
    assert (faults(store), damaged(store)) == (set(), [])

    assert compact(store, timedelta(0)) == {"expired": 1}
    assert not upkeep.is_due(store.storage, timedelta(0))
    assert (repair(store.path).readmitted, readings(store.path)) == (1, [0, 1, 2])
    assert compact(store, timedelta(0))["expired"] == 1


@on_sqlite
def test_a_file_that_parquet_would_read_but_is_not_the_recorded_one_gives_no_rows(store):
    send(store, batch([0]), "m0")
    send(store, batch([1]), "m1")
    (path, content), (_, other) = sorted(files(store.path).items())
    for wrong in (other, content.replace(b"variance", b"varianse")):
        name = spoil(store, path, wrong)
        with pytest.raises(DamagedFileError, match=name):
            store.read()
        assert counts(send(store, batch([0]), "again")) == (0, 0, 1)
    spoil(store, path, content)


def test_a_loss_is_recorded_and_the_readings_can_be_sent_again(store):
    send(store, batch([0, 1]), "old")
    (path,) = names(store.path, "corrected")
    with pytest.raises(InputError, match="no damaged or missing file"):
        repair(store.path, lost=[path], reason="a slip")
    name = spoil(store, path)
    send(store, batch([1, 2]), "late")
    with pytest.raises(InputError, match="--reason"):
        repair(store.path, lost=[path])

    found = repair(store.path, lost=[path], reason="disk failure").verification
    assert (found.ok, found.lost) == (True, [name])
    assert "disk failure" in found.notices[0]
    with pytest.warns(UserWarning, match="Up to 2 readings"):
        assert list(store.read()["reading"]) == [1, 2]
    assert counts(send(store, batch([0, 1]), "old")) == (1, 1, 0)
    told = store.log()
    assert (repair(store.path).tables, store.log()) == ({}, told)


def test_what_a_backup_has_of_a_lost_file_is_saved(store, tmp_path, monkeypatch):
    monkeypatch.setattr(encoded, "JOINED_ROWS", 4)
    for second in range(5):
        send(store, fleet([second], 2), f"m{second}")
        if second == 2:
            back_up(store, copy := tmp_path / "copy")
        if second != 2:
            compact(store)
    before = store.read()
    name = spoil(store, min(names(store.path, "corrected")))
    assert repair(store.path, copy).damaged

    done = repair(store.path, copy, [name], "disk failure")
    assert (done.salvaged, done.verification.ok) == (3, True)
    with pytest.warns(UserWarning, match="Up to 1 readings"):  # the fourth of its channel
        after = store.read()
    assert len(after) == 9
    assert len(after.merge(before[["instrument_id", "timestamp", "reading", "input_id"]])) == 9
    assert store.explain("s0", START)["row"]["reading"] == 0
    assert store.explain("s1", START)["row"]["reading"] == 1


def test_a_damaged_commit_in_the_tail_is_lost_alone(store, tmp_path):
    for second in range(3):
        send(store, batch([second]), f"m{second}", defer=True)
    with store.storage.ledger.writing() as db:
        name = sorted(db.scalars(tables.tail.select()))[1]
        db.execute(tables.tail.update().where(tables.tail.c.name == name).values(content=b"x"))
    assert counts(send(store, batch([1, 3]), "again", defer=True)) == (1, 0, 1)
    assert damaged(store) == [name]
    store.storage.seal()
    assert readings(store.path) == [0, 2, 3]
    assert repair(store.path).verification.lost == [name]
    assert readings(store.path) == [0, 1, 2, 3]
    for _ in range(2):
        back_up(store, tmp_path / "copy")
    assert_sound(tmp_path / "copy")


@on_sqlite
def test_rows_that_wait_outlast_retention_and_hold_up_their_retraction(store):
    send(store, batch([0, 2]), "old")
    (path,) = names(store.path, "corrected")
    content = files(store.path)[path]
    spoil(store, path)
    send(store, batch([1, 3]), "late")
    spoil(store, path, content)  # put back by hand
    assert store.verify()
    compact(store, timedelta(0))
    assert store.quarantine.waiting() == 1
    with pytest.raises(StoreError, match="wait in the quarantine"):
        store.retract("late", "wrong")
    assert (repair(store.path).readmitted, store.quarantine.waiting()) == (1, 0)
    assert store.retract("late", "wrong")["retracted"] == 2


@on_sqlite
def test_a_joined_file_that_has_come_back_is_taken_away(store):
    send(store, batch([0]), "m0")
    send(store, batch([1]), "m1")
    path, content = min(files(store.path).items())
    compact(store)
    spoil(store, path, content)
    assert repair(store.path).verification.ok
    assert readings(store.path) == [0, 1]


@on_sqlite
def test_a_backup_keeps_the_times_promised_to_lists(store, tmp_path):
    send(store, batch([0]))
    with store.storage.ledger.writing() as db:
        db.execute(tables.receipts.insert(), {"sha256": "a" * 64, "received": 7})
    back_up(store, tmp_path / "copy")
    with Store(tmp_path / "copy") as copy, copy.storage.reading() as db:
        assert db.execute(tables.receipts.select()).all() == [("a" * 64, 7)]


@on_sqlite
@pytest.mark.parametrize("restore", [False, True])
def test_a_pack_is_made_again_or_lost_with_its_files(store, tmp_path, monkeypatch, restore):
    monkeypatch.setattr(upkeep, "FEWEST_PACKED", 2)
    for second in range(2):
        send(store, batch([second], [None]), f"gap{second}")
        send(store, batch([second]), f"late{second}")
    back_up(store, copy := tmp_path / "copy")
    compact(store)
    name = spoil(store, *names(store.path, "packs"))
    done = repair(store.path, copy if restore else None, [name], "disk failure")
    assert (len(done.restored), len(done.lost)) == ((1, 0) if restore else (0, 3))
    assert done.verification.ok


@pytest.mark.parametrize("how", ["DELETE FROM", "DROP TABLE"])
def test_the_derived_tables_are_rebuilt(store, how):
    send(store, batch([0, 1], [None, 1.0], covariates=[[("rh", 1.0)]] * 2), "first", bad=[3])
    send(store, fleet([0]), "fleet")
    send(store, batch([0]), "late")
    compact(store)
    store.retract(None, "faulty", instrument="s1", start=START, end=START + pd.Timedelta("1s"))
    send(store, batch([5]), "live", defer=True)
    before = store.status(), store.read(), store.read("s1", as_of=2)
    assert repair(store.path).tables == {}
    send(store, batch([6]), "unsealed", defer=True)
    with store.storage.ledger.writing() as db:
        for table in tables.DERIVED:
            db.exec_driver_sql(f"{how} {table.name}")

    done = repair(store.path)
    assert done.verification.ok
    assert done.tables.keys() == {"files", "channels", "spans", "inputs", "extra_columns"}
    assert store.status()[1:] == before[0][1:]
    pd.testing.assert_frame_equal(store.read()[:-1], before[1])
    pd.testing.assert_frame_equal(store.read("s1", as_of=2), before[2])


def test_neither_backup_nor_repair_vouches_for_an_edited_event(tmp_path):
    with Store(tmp_path / "store") as store:
        send(store, batch([0]))
        with store.storage.ledger.writing() as db:
            db.execute(tables.events.update().values(time=1))
        for job in (lambda: back_up(store, tmp_path / "copy"), lambda: repair(store.path)):
            with pytest.raises(MismatchError, match=r"Event 1 .* does not match its hash"):
                job()


@on_sqlite
def test_a_misplaced_file_is_put_back_and_one_restored_by_hand_is_noticed(store, tmp_path):
    send(store, batch([0]))
    (path,) = names(store.path, "corrected")
    os.rename(store.path / path, store.path / path.replace("corrected", "history"))
    assert len(repair(store.path).restored) == 1

    shutil.move(store.path / path, tmp_path / "kept")
    assert (faults(store), len(damaged(store))) == ({"file_missing"}, 1)
    shutil.move(tmp_path / "kept", store.path / path)
    assert (faults(store), damaged(store)) == (set(), [])
