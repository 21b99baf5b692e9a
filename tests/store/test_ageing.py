"""The tail, joining, packing and retention change nothing that a reader sees or can prove."""

import hashlib
import struct
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from tests.commands import campaign, feed, save, trueup
from tests.store.feeds import START, batch, counts, files, folder, readings, send, source
from trueup import Store
from trueup.errors import InputError
from trueup.store import Provenance, tail
from trueup.store.change import Change
from trueup.store.changes import compact as upkeep
from trueup.store.changes import reprocess
from trueup.store.events import Facts
from trueup.store.files import digests, encoded, layout, parquet
from trueup.store.ledger import catalogue, chain, derived

on_sqlite = pytest.mark.parametrize("backend", ["sqlite"])
YEAR = 365 * 86_400


def compact(store, retention=None):
    return upkeep.compact(store.storage, Provenance(), retention).counts


def fleet(seconds, instruments=20):
    """Each instrument's reading at each second is its number, plus a thousandth of the second."""
    second, number = (each.ravel() for each in np.meshgrid(seconds, range(instruments)))
    names = [f"s{k}" for k in number]
    return batch(second, (number + second / 1000).tolist(), instrument_id=names)


def names(path, where):
    return [name for name in files(path) if name.startswith(where)]


def faults(store, **options):
    return {fault.kind for fault in store.verify(**options).faults}


def test_the_tail_is_seen_at_once_and_sealed_as_one_event(store):
    for second in range(3):
        done = send(store, batch([second]), f"m{second}", bad=[2], defer=True)
        assert (counts(done), done.event) == ((1, 0, 1), None)
    assert (store.head()[0], files(store.path)) == (0, {})
    assert list(store.read()["reading"]) == [0, 1, 2]
    assert (store.status()[0].readings, len(store.quarantined())) == (3, 3)
    assert store.quarantine.recent().rows == 3
    assert store.verify()
    again = batch([1, 2], [1.0, 7.0])
    with Store(store.path) as other:
        assert counts(send(other, again, defer=True)) == (0, 1, 1)

    assert store.storage.seal()
    (event,) = store.log()
    assert (event["counts"]["corrected"], event["counts"]["quarantined"]) == (3, 4)
    assert (readings(store.path), len(files(store.path))) == ([0, 1, 2], 2)
    story = store.explain("a", START + pd.Timedelta(seconds=1))
    assert (story["input"]["name"], story["input"]["sha256"]) == ("m1", source("m1").sha256)
    assert counts(send(store, batch([1]), "m1", bad=[2], defer=True)) == (0, 1, 1)
    assert not store.storage.seal()


def test_any_other_event_seals_first(store):
    send(store, batch([0, 1], [None, 1.0]), "gap", defer=True)
    assert send(store, batch([0]), "late", defer=True).event == 2
    send(store, batch([2]), "m2", defer=True)
    send(store, batch([3]), "m3", defer=True)
    assert store.retract("m2", "wrong")["event"] == 4
    seen = [list(store.read(as_of=n)["reading"].fillna(-1)) for n in (1, 2, 3, 4)]
    assert seen == [[-1, 1], [0, 1], [0, 1, 2, 3], [0, 1, 3]]


@on_sqlite
def test_a_full_tail_is_sealed(store, monkeypatch):
    monkeypatch.setattr(tail, "MOST_COMMITS", 2)
    events = [send(store, batch([n]), f"m{n}", defer=True).event for n in range(4)]
    assert (events, readings(store.path)) == ([None, None, 2, None], [0, 1, 2])


def test_joined_files_are_deleted_and_every_past_table_stays(store, monkeypatch):
    monkeypatch.setattr(encoded, "JOINED_ROWS", 60)
    past = {}
    for second in range(6):
        send(store, fleet([second], 8 + 2 * second), f"m{second}")
        if second == 3:
            store.retract(None, "faulty", instrument="s1", start=START, end="2026-01-01T00:00Z")
        past[store.head()] = store.read()
        if second % 2:
            assert compact(store)["joined"]
    for (event, head), table in past.items():
        pd.testing.assert_frame_equal(store.read(as_of=event), table)
        assert not faults(store, anchor=head)
    assert len(folder(store.path, "corrected")) == len(store.read()) == 78 - 4
    story = store.explain("s2", START)
    assert (story["stored"]["event"], story["earlier"]) == (1, [])
    assert [each["event"] for each in store.log("s17")] == [list(past)[-1][0]]
    assert len(store.log(kind="correct")[0]["channels"]) == 8
    assert not compact(store)


@on_sqlite
def test_a_reader_is_not_disturbed_by_files_that_are_joined_under_it(store):
    for second in range(4):
        send(store, fleet([second]), f"m{second}")
    send(store, fleet([4]), "m4", defer=True)
    before, batches = store.read(), store.batches()
    first = next(batches)
    send(store, fleet([5]), "m5")
    assert compact(store) == {"joined": 6, "written": 1}
    rows = pa.concat_tables([first, *batches])
    assert sorted(rows["reading"].to_pylist()) == sorted(before["reading"])


def nudged(rows):
    values = rows["corrected"].to_numpy() + (np.arange(len(rows)) == 3) * 1e-9
    return parquet.with_column(rows, "corrected", pa.array(values))


def backdated(rows):
    return parquet.with_column(rows, "written_in", pa.array(np.ones(len(rows), int)))


@on_sqlite
@pytest.mark.parametrize(
    "alter",
    [
        nudged,
        backdated,
        lambda rows: rows.slice(1),
        lambda rows: rows.filter(pc.field("instrument_id") != "s0"),
        lambda rows: rows.take([1, *range(1, len(rows))]),
    ],
)
@pytest.mark.parametrize("incremental", [False, True])
def test_what_is_altered_under_cover_of_joining_is_caught(
    tmp_path, backend, alter, incremental, monkeypatch
):
    monkeypatch.setattr(encoded, "JOINED_ROWS", 30)
    monkeypatch.setattr("trueup.store.verification._FEWEST", 1)
    with Store(tmp_path) as store:
        for second in range(3):
            send(store, fleet([second]), f"m{second}")
        anchor = store.verify().head
        monkeypatch.setattr(upkeep, "joined_files", lambda rows: encoded.joined_files(alter(rows)))
        monkeypatch.setattr(upkeep, "_PASSES", 1)
        compact(store)
        how = {"incremental": True} if incremental else {"anchor": anchor}
        assert "rows_changed" in faults(store, **how)


def joins_what_was_retracted(change, old, current):
    change.add_readings(encoded.joined_files(change.read(old)), [0.95])
    return Facts(joined=[old])


def removes_it_again(change, old, current):
    change.removed.append(old)
    return Facts()


def dates_rows_back(change, old, current):
    change.add_readings(change.read(old), [0.95])
    change.added[0] = replace(change.added[0], since=0, digests=None)
    return Facts()


def takes_a_joined_name(change, old, current):
    change.add_readings(change.read(old), [0.95])
    change.added[0] = replace(change.added[0], name=current)
    return Facts()


@pytest.mark.parametrize("incremental", [False, True])
@pytest.mark.parametrize(
    "forge", [joins_what_was_retracted, removes_it_again, dates_rows_back, takes_a_joined_name]
)
def test_no_later_event_can_change_what_an_anchor_covers(tmp_path, forge, incremental, monkeypatch):
    monkeypatch.setattr("trueup.store.verification._FEWEST", 1)
    with Store(tmp_path) as store:
        for second in range(3):
            send(store, batch([second]), f"m{second}")
        old, joined, _ = sorted(store.storage.disk.names("corrected"))
        store.retract("m0", "wrong")
        compact(store)
        assert store.verify()
        with store.storage.ledger.writing() as db:
            change = Change(db, store.storage.disk, store.storage.shelf, store.storage.keys)
            facts = forge(change, old, joined)
            facts = replace(facts, added=change.added, removed=change.removed)
            derived.apply(db, chain.append(db, change.time, "amend", facts.body()), change.added)
        runs = (faults(store, incremental=incremental) for _ in range(6))
        assert any("event_unusable" in each for each in runs)


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE calibrations SET state = 'published'",
        "UPDATE calibrations SET state = 'published', revoked_in = NULL",
        "UPDATE calibrations SET revoked_in = 2",
        "UPDATE calibrations SET valid_to = 1",
        "UPDATE files SET removed_in = 6 WHERE removed_in = 4",
        "UPDATE files SET dropped_in = 5 WHERE removed_in = 4",
    ],
)
def test_a_rotation_of_incremental_runs_finds_an_edited_table(workdir, monkeypatch, edit):
    monkeypatch.setattr("trueup.store.verification._FEWEST", 1)
    trueup("calibrate", save("c.csv", campaign()))
    with Store() as store:
        send(store, batch([0]), "wrong")
        store.revoke(store.calibrations()[0].id, "bad gas")
        store.retract("wrong", "wrong")
        for second in range(3):
            send(store, batch([second]), f"m{second}")
        compact(store)
        assert all(store.verify(incremental=True) for _ in range(9))
        with store.storage.ledger.writing() as db:
            db.exec_driver_sql(edit)
        assert not all(store.verify(incremental=True) for _ in range(8))


def test_reprocessing_beside_a_compaction_undoes_no_newer_calibration(workdir):
    trueup("correct", save("a.csv", feed(2)))
    trueup("correct", save("b.csv", feed(2, start="2026-03-01")))
    trueup("calibrate", save("c.csv", campaign()))
    with Store() as store:
        plan = reprocess.plan(store.storage, store.registry, None, False, Provenance(), False)
        trueup("calibrate", save("d.csv", campaign(gain=4)), "--valid-from", "2026-04-01")
        trueup("correct", save("e.csv", feed(2, start="2026-05-01")))
        compact(store)
        for name in plan.files:
            reprocess.reprocess_file(store.storage, plan, plan.timeline(store.registry), name)
        assert not store.pending().files


def test_a_digest_is_of_the_documented_form():
    def sized(content):
        return struct.pack("<q", len(content)) + content

    rows = pa.table(
        {
            "instrument_id": ["é", "é"],
            "quantity": pa.array(["q", "q"]).dictionary_encode(),
            "reading": [2.5, None],
            "flag": pa.array([1, 9], pa.int8()),
            "labels": pa.array(
                [[("k", "v"), ("n", None)], None], pa.map_(pa.string(), pa.string())
            ),
        }
    )
    channel = b"instrument_id=" + sized("é".encode()), b"quantity=" + sized(b"q")
    labels = b"labels=" + sized(sized(b"k") + b"=" + sized(b"v") + sized(b"n") + b"-")
    first = b"flag=" + struct.pack("<q", 1) + channel[0] + labels + channel[1]
    first += b"reading=" + struct.pack("<d", 2.5)
    second = b"flag=" + struct.pack("<q", 9) + b"".join(channel)
    expected = hashlib.sha256(b"".join(sorted([sized(first), sized(second)]))).digest()
    group = hashlib.sha256("é\0q".encode()).digest()[0] % 64
    assert digests.of_groups(rows) == digests.of_groups(rows.take([1, 0])) == {group: expected}


@on_sqlite
def test_work_on_one_channel_follows_its_size(store):
    send(store, fleet(range(160), 200))
    assert len(str(store.event(1).body)) < 25_000
    before = files(store.path)
    store.retract(None, "faulty", instrument="s7", start=START, end=START + pd.Timedelta("1s"))
    (new,) = (name for name in names(store.path, "corrected") if name not in before)
    assert len(pd.read_parquet(store.path / new)) <= 10 * 160
    assert list(store.read("s7")["reading"]) == pytest.approx(7 + np.arange(1, 160) / 1000)


@on_sqlite
def test_wrong_clocks_spoil_neither_the_index_nor_the_last_reading(store):
    send(store, batch([-55 * YEAR, 0, 1, 74 * YEAR]))
    send(store, batch([2]), "next")
    for _ in range(2):
        assert store.status()[0].last_time == START + pd.Timedelta("2s")
        with store.storage.reading() as db:
            later = batch([YEAR]).append_column("input_id", pa.array(["x"]))
            assert not catalogue.names(db, layout.Reach.of(later))
        assert counts(send(store, batch([-55 * YEAR, 74 * YEAR]), "again")) == (0, 2, 0)
        compact(store)
    store.retract("feed.csv", "wrong clock")


def test_small_history_and_quarantine_are_packed_and_then_expire(store, monkeypatch):
    monkeypatch.setattr(upkeep, "FEWEST_PACKED", 3)
    monkeypatch.setattr(upkeep, "_LEFT_OUT", 1)
    for second in range(4):
        send(store, batch([second], [None]), f"gap{second}", bad=[2])
        send(store, batch([second]), f"late{second}")
    rejected, story = store.quarantined(), store.explain("a", START)
    assert compact(store, timedelta(days=1))["packed"] == 7
    assert [len(names(store.path, each)) for each in ("history", "quarantine", "packs")] == [
        0,
        1,
        2,
    ]
    pd.testing.assert_frame_equal(store.quarantined(), rejected)
    assert store.explain("a", START)["earlier"][0]["row"] == story["earlier"][0]["row"]
    assert store.read(as_of=1)["reading"].isna().all()
    assert not faults(store)

    assert compact(store, timedelta(0))["expired"] == 10
    assert store.log(limit=1)[0]["kind"] == "expire"
    assert (len(files(store.path)), len(store.quarantined())) == (1, 0)
    assert list(store.read(as_of=8)["reading"]) == [0, 1, 2, 3]
    with pytest.raises(InputError, match=r"`retention` has dropped.* event 2 or later"):
        store.read(as_of=1)


def test_the_changes_since_any_event_turn_its_table_into_the_present_one(store):
    send(store, batch([0, 1, 2], [0.0, None, 2.0]), "first")
    send(store, batch([3]), "second")
    compact(store)
    send(store, batch([1, 4]), "third")
    store.retract("first", "wrong")
    send(store, batch([2], [22.0]), "fourth")
    compact(store)

    def values(rows):
        return dict(zip(rows["timestamp"], rows["reading"].fillna(-1), strict=True))

    for since in range(store.head()[0] + 1):
        then = values(store.read(as_of=since))
        for rows in map(pa.Table.to_pandas, store.changes(since)):
            assert not values(rows[~rows["removed"]]).items() & then.items()  # no mere copies
            then |= values(rows)
            for time in rows["timestamp"][rows["removed"]]:
                del then[time]
        assert then == values(store.read())


def test_incremental_runs_come_round_to_every_old_file(tmp_path, monkeypatch):
    monkeypatch.setattr("trueup.store.verification._FEWEST", 3)
    with Store(tmp_path) as store:
        for second in range(10):
            send(store, batch([second]), f"m{second}")
        assert store.verify(incremental=True).complete
        old = sorted((tmp_path / "corrected").iterdir())[7]
        old.write_bytes(old.read_bytes()[::-1])
        send(store, batch([10]), "m10")
        runs = [store.verify(incremental=True) for _ in range(4)]
    assert [(run.files, run.ok, run.complete) for run in runs] == [
        (4, True, False),
        (3, True, False),
        (3, False, False),
        (11, False, True),
    ]
