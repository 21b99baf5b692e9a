"""An auditor's copy of a store: it can be read as it lies, and reading changes nothing."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from tests.commands import campaign, feed, save, trueup
from tests.store.feeds import assert_sound, batch, readings, send
from trueup import Store

# Run in a process that is bound by permissions
AUDIT = """
import os, sys
from tests.commands import trueup
from trueup import Store

out, *copies = sys.argv[1:]
for copy in copies:
    commands = [["status"], ["log"], ["explain", "a", "2026-02-01T00:00:01Z"]]
    commands += [["export", "--out", f"{out}/all.csv"], ["report", "--out", f"{out}/all.html"]]
    for command in commands:
        trueup(*command, "--store", copy)
    if not os.access(copy, os.W_OK):
        assert "cannot be written to" in trueup("verify", "--store", copy).output
    with Store(copy, create=False) as store:
        found = store.verify(replay=True)
        print(found.ok, found.events, len(store.read()))
"""


def contents(root):
    return {path: path.is_file() and path.read_bytes() for path in root.rglob("*")}


def unzipped(root, copy):
    """A copy without its empty folders."""
    shutil.copytree(root, copy)
    for path in sorted(copy.rglob("*"), reverse=True):
        if path.is_dir() and not any(path.iterdir()):
            path.rmdir()
    return copy


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
def test_every_read_works_on_a_copy_and_changes_no_byte_of_it(tmp_path, request):
    # Root may write anywhere, unless it gives up that capability.
    plain = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if plain and not shutil.which("setpriv"):
        pytest.skip("root cannot be kept from writing without setpriv")
    root, copies = tmp_path / "store", tmp_path / "copies"
    trueup("calibrate", save(tmp_path / "c.csv", campaign()), "--store", root)
    with Store(root):  # while it is open, the last event stays in the log
        trueup("correct", save(tmp_path / "f.csv", feed()), "--store", root)
        # Read-only, and taken between a commit and its moves
        midway = shutil.copytree(root, copies / "midway", ignore=shutil.ignore_patterns("*-shm"))
    assert (midway / "ledger.db-wal").stat().st_size
    [file] = midway.glob("corrected/*")
    file.rename(midway / "staging" / file.name)
    writable, locked, files_locked = (unzipped(root, copies / name) for name in "abc")
    (writable / "ledger.db").unlink()
    with closing(sqlite3.connect(root / "ledger.db")) as db:  # this copy is not in WAL mode
        db.execute("VACUUM INTO ?", (str(writable / "ledger.db"),))
    for path in (locked, midway, *locked.rglob("*"), *midway.rglob("*")):
        path.chmod(0o555)
    (files_locked / "ledger.db").chmod(0o444)

    before = contents(copies)
    command = [*plain, sys.executable, "-c", AUDIT, tmp_path, *copies.iterdir()]
    done = subprocess.run(command, capture_output=True, text=True, cwd=request.config.rootpath)
    assert done.stdout.splitlines() == [f"True 2 {len(feed())}"] * 4, done.stderr
    assert contents(copies) == before


def test_a_copy_without_its_empty_folders_can_be_recovered_and_written_to(tmp_path):
    with Store(root := tmp_path / "store") as store:
        send(store, batch([0, 1], [0.0, None]))
    [file] = root.glob("corrected/*")
    file.rename(root / "staging" / file.name)
    for name, opening in (("recovered", root), ("whole", tmp_path / "recovered")):
        with Store(copy := unzipped(opening, tmp_path / name), create=False) as store:
            assert readings(copy) == [0, None]
    with Store(copy, create=False) as store:
        send(store, batch([1]), "late.csv")
    assert readings(copy) == [0, 1]
    assert_sound(copy)
