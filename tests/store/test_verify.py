import json
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json
from trueup import Store
from trueup.store import Provenance
from trueup.store.files import parquet
from trueup.store.files.disk import Disk
from trueup.store.ledger import chain
from trueup.store.verification import files as file_check


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Five events: a calibration, a feed with a gap, its fill-in at another level, two feeds."""
    folder = tmp_path_factory.mktemp("verify")
    at = ("--store", folder / "store")
    gap = feed()
    gap.loc[1, "reading"] = None
    trueup("calibrate", save(folder / "c.csv", campaign()), *at)
    trueup("correct", save(folder / "gap.csv", gap), "--level", 0.9, *at)
    for i, rows in enumerate([feed(), feed(instrument="b"), feed(start="2026-03-01")]):
        trueup("correct", save(folder / f"{i}.csv", rows), *at)
    return folder / "store"


@pytest.fixture
def root(original, workdir):
    return Path(shutil.copytree(original, workdir / "trueup-store"))


def sql(root, script):
    with closing(sqlite3.connect(root / "ledger.db")) as db:
        db.executescript(script)


def faults(*options):
    return {(f["kind"], f["subject"]) for f in trueup_json("verify", *options, status=1)["faults"]}


def first(root, folder):
    return min((root / folder).iterdir())


def contents(root):
    return {p: p.read_bytes() for p in root.rglob("*") if p.is_file() and p.suffix != ".json"}


def rewrite(store, alter=lambda rows: rows):
    """Replace every current file by their union, in one well-formed event."""
    with store.storage.change() as change:
        names = sorted(os.listdir(store.path / "corrected"))
        rows = pa.concat_tables(parquet.read_readings(change.disk, name) for name in names)
        change.rewrite(names, alter(rows))
        change.record("reprocess", Provenance())


def test_a_sound_store_passes_and_the_result_is_left_outside_the_chain(root):
    with Store() as store:
        head = store.head()
        assert store.last_verification() is None
        result = trueup_json("verify", "--replay")
        assert (result["ok"], result["replayed"], result["notices"]) == (True, 20, [])
        assert (result["events"], result["head"]) == head == store.head()
        assert store.last_verification() == result
        assert head[1] in trueup("verify").stdout
        rewrite(store)
        result = store.verify(replay=True, anchor=head[1])
        assert (result.faults, result.anchor_event, result.replayed) == ([], 5, 35)


@pytest.mark.parametrize("folder", ["corrected", "history", "campaigns"])
@pytest.mark.parametrize("kind", ["changed", "missing", "extra", "misplaced"])
def test_a_file_that_was_tampered_with_is_named_and_left_alone(root, folder, kind):
    path = first(root, folder)
    if kind == "changed":
        content = bytearray(path.read_bytes())
        content[40] ^= 1
        path.write_bytes(content)
    elif kind == "missing":
        path.unlink()
    elif kind == "extra":
        path = shutil.copy(path, path.with_name("more.parquet"))
    else:
        path = path.rename(root / "staging" / path.name)
    before = contents(root)
    assert faults("--replay") == {(f"file_{kind}", path.relative_to(root).as_posix())}
    assert contents(root) == before
    assert json.loads((root / "verified.json").read_text())["ok"] is False


def test_swapped_files_are_both_named(root):
    a, b = sorted((root / "corrected").iterdir())[:2]
    one, other = a.read_bytes(), b.read_bytes()
    a.write_bytes(other)
    b.write_bytes(one)
    assert faults() == {("file_swapped", f"corrected/{path.name}") for path in (a, b)}
    assert f"it has the content of {b.name}" in trueup("verify", status=1).stdout


def test_a_superseded_file_copied_back_is_found_even_after_the_last_event(root):
    with Store() as store:
        rewrite(store)
    old = max((root / "history").iterdir())
    shutil.copy(old, root / "corrected")
    assert faults() == {("file_extra", f"corrected/{old.name}")}


@pytest.mark.parametrize(
    ("script", "kind", "subject"),
    [
        ("UPDATE events SET body = replace(body, '\"why\":null', '\"why\":1') WHERE seq = 2",
         "event_edited", "event 2"),
        ("UPDATE events SET time = time + 1 WHERE seq = 5", "event_edited", "event 5"),
        ("UPDATE events SET body = 'x', time = 'y' WHERE seq = 2", "event_unusable", "event 2"),
        ("DELETE FROM events WHERE seq = 1", "event_removed", "event 1"),
        ("DELETE FROM events WHERE seq IN (2, 3)", "event_removed", "events 2-3"),
        ("DELETE FROM events WHERE seq = 5", "table_changed", "table files"),
        ("UPDATE events SET seq = -seq WHERE seq > 3; UPDATE events SET seq=9+seq WHERE seq<0",
         "event_reordered", "event 4"),
        ("UPDATE calibrations SET valid_from = 0", "table_changed", "table calibrations"),
        ("UPDATE files SET row_count = 99", "table_changed", "table files"),
        ("UPDATE channels SET flag_1 = 99", "table_changed", "table channels"),
        ("DELETE FROM inputs", "table_changed", "table inputs"),
        ("INSERT INTO extra_columns VALUES ('a', 'x')", "table_changed", "table extra_columns"),
        ("DROP TABLE channels", "table_changed", "table channels"),
        ("DROP TABLE events", "ledger_damaged", "ledger.db"),
    ],
)  # fmt: skip
def test_a_ledger_that_was_tampered_with_fails(root, script, kind, subject):
    sql(root, script)
    assert (kind, subject) in faults("--replay")


def test_an_edit_with_its_hash_made_good_breaks_the_next_link(root):
    with closing(sqlite3.connect(root / "ledger.db")) as db:
        query = "SELECT previous, seq, time, 'other', body FROM events WHERE seq = 2"
        forged = chain.digest(*db.execute(query).fetchone())
    sql(root, f"UPDATE events SET kind = 'other', hash = '{forged}' WHERE seq = 2")
    assert faults() == {("chain_broken", "event 3")}


@pytest.mark.parametrize("content", [b"", b"not a database" * 100])
def test_a_destroyed_ledger_is_a_fault(root, content):
    (root / "ledger.db").write_bytes(content)
    assert faults() == {("ledger_damaged", "ledger.db")}


def test_only_an_anchor_catches_a_store_cut_short_or_rebuilt(root, original):
    trueup("correct", save("new.csv", feed(start="2026-04-01")))
    head = trueup_json("verify")["head"]
    shutil.rmtree(root)
    shutil.copytree(original, root)
    for _ in ("cut short", "rebuilt"):
        trueup("verify", "--replay")
        assert faults("--anchor", head) == {("anchor", f"anchor {head}")}
        trueup("correct", "new.csv")


def test_a_mistyped_anchor_or_folder_is_bad_usage(root):
    assert "not a head hash" in trueup("verify", "--anchor", "abc", status=2).stderr
    assert "no store" in trueup("verify", "--store", "nowhere", status=2).stderr


@pytest.mark.parametrize("column", ["reading", "corrected", "variance", "dof", "upper"])
def test_only_replay_catches_a_wrong_value_that_was_properly_committed(root, column):
    def nudge(rows):
        i = rows.column_names.index(column)
        return rows.set_column(i, column, pc.multiply(rows[column], 1 + 1e-7))

    with Store() as store:
        rewrite(store, nudge)
    trueup("verify")
    assert faults("--replay") == {("replay", f"corrected/{first(root, 'corrected').name}")}


def test_what_a_crash_left_is_noted_and_not_tidied(root):
    last = max((root / "corrected").iterdir())
    last.rename(root / "staging" / last.name)
    (root / "staging" / "uncommitted.parquet").write_bytes(b"half")
    before = contents(root)
    assert len(trueup_json("verify", "--replay")["notices"]) == 2
    assert contents(root) == before


@pytest.mark.parametrize("moment", ["staging", *file_check.KEPT, "hashing"])
def test_a_writer_that_moves_every_file_meanwhile_raises_no_alarm(root, monkeypatch, moment):
    waiting, names, open_ = [moment], Disk.names, Disk.open

    def interrupt(now):
        if now in waiting:
            waiting.clear()
            rewrite(store)

    with Store() as store:
        monkeypatch.setattr(Disk, "names", lambda d, f: interrupt(f) or names(d, f))
        monkeypatch.setattr(Disk, "open", lambda *a: interrupt("hashing") or open_(*a))
        result = store.verify(replay=True)
        assert (result.faults, result.events, store.head()[0]) == ([], 5, 6)
