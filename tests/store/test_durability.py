"""What a power cut would leave. Killing a process cannot show it, so the syncs are watched."""

import os
import sqlite3
from contextlib import closing

import pytest

from tests.store.feeds import batch, send
from trueup.store import Store


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot sync a folder")
def test_files_are_synced_whole_before_the_commit_and_their_moves_after(tmp_path, monkeypatch):
    sizes, staged, moved, real = {}, set(), set(), os.fsync
    folders = ("staging", "corrected", "quarantine", "history")

    def fsync(descriptor):
        real(descriptor)
        status = os.fstat(descriptor)
        with closing(sqlite3.connect(tmp_path / "ledger.db")) as ledger:
            committed = ledger.execute("SELECT max(seq) FROM events").fetchone() == (2,)
        if not committed:
            sizes[status.st_ino] = status.st_size
        for folder in (tmp_path / name for name in folders):
            if os.path.samestat(status, folder.stat()):
                (moved if committed else staged).update(folder.iterdir())

    with Store(tmp_path) as store:
        send(store, batch([0, 1], [0.0, None]))
        monkeypatch.setattr(os, "fsync", fsync)
        assert send(store, batch([1]), "second.csv", bad=[2]).filled == 1
    files = list(tmp_path.glob("*/*.parquet"))
    assert {file.parent.name for file in files} == {"corrected", "quarantine", "history"}
    for file in files:
        assert file in moved
        if file.parent.name != "history":
            assert sizes.get(file.stat().st_ino) == file.stat().st_size
            assert tmp_path / "staging" / file.name in staged


def test_sqlite_syncs_the_ledger_at_every_commit(tmp_path):
    with Store(tmp_path) as store, store.storage.change() as change:
        assert change.db.exec_driver_sql("PRAGMA synchronous").scalar() >= 2  # FULL or EXTRA
