"""A store of format 1 shows and proves what it did: migrated, slimmed, or only read."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import closing
from operator import itemgetter
from pathlib import Path

import pyarrow as pa
import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config

from tests.released.writing import plain
from tests.store import writers
from tests.store.feeds import assert_sound, batch, files
from tests.store.test_copies import contents
from tests.store.witness import Witness, assert_copy, small_sizes
from trueup import Store
from trueup.errors import StoreError
from trueup.store.ledger import migrations
from trueup.store.location import open_disk, open_ledger, places
from trueup.store.verification import verify

RELEASED = Path(__file__).parents[1] / "released" / "format-1"
AUDIT = """
import sys
from pathlib import Path
from tests.store.test_migration import assert_as_released, writers

assert_as_released(path := Path(sys.argv[1]), create=False)
writers.back_up(path)
"""


def released(place, path):
    """Put the store of format 1 on a back end, without opening it."""
    place(shutil.copytree(RELEASED / "store", path))
    if url := places(path).files:
        bucket = open_disk(path, url)
        for file in path.glob("*/*.parquet"):
            bucket.stage(file.name, pa.py_buffer(file.read_bytes()), file.parent.name)
            file.unlink()
    if places(path).ledger:
        file = (path / "ledger.db").rename(path.with_name("old.db"))
        old, tables = sa.create_engine(f"sqlite:///{file}", poolclass=sa.NullPool), sa.MetaData()
        with old.connect() as source, closing(open_ledger(path, 10)) as new, new.writing() as db:
            config = Config(attributes={"connection": db})
            config.set_main_option("script_location", str(Path(migrations.__file__).parent))
            command.upgrade(config, "0001")
            tables.reflect(source, only=lambda name, _: name != "alembic_version")
            for table in tables.sorted_tables:
                if rows := source.execute(table.select()).mappings().all():
                    db.execute(table.insert(), list(map(dict, rows)))
    return path


def format_of(path):
    """The ledger's version, and whether it has the table that format 2 adds."""
    with closing(open_ledger(path, 10, read_only=True)) as ledger, ledger.reading() as db:
        version = db.exec_driver_sql("SELECT version FROM store_format").scalar_one()
        return version, sa.inspect(db).has_table("tail")


def assert_as_released(path, **opening):
    recorded = json.loads((RELEASED / "contents.json").read_text())
    hashes, rows = [hash for _, hash in recorded["events"]], recorded["readings"]
    key = itemgetter("timestamp", "input_id", "input_row", "quantity")
    with Store(path, **opening) as store:
        assert [each.hash for each in store.events()][: len(hashes)] == hashes
        found = [{name: row[name] for name in rows[0]} for row in plain(store.read())]
        assert sorted(found, key=key) == sorted(rows, key=key)
        assert len(store.explain("a", "2026-02-01T00:00:00Z")["earlier"]) == 3
        assert store.verify(anchor=hashes[-1]).faults == []


@pytest.mark.parametrize("backend", ["sqlite", pytest.param("postgres+s3", marks=pytest.mark.slow)])
def test_it_is_slimmed_and_added_to_and_its_past_stands(place, tmp_path):
    path, witness = released(place, tmp_path / "store"), Witness()
    before = len(files(path))
    with small_sizes(), Store(path) as store:
        for event in (17, 30, store.head()[0]):
            witness.note(store, event, pick=event)
        writers.back_up(path)
        writers.compact(path)
        assert len(files(path)) < before - 10
        assert not list(store.changes(max(witness.seen)))
        assert_as_released(path)

        for second in range(2):
            writers.take_in(store, batch([second]), f"m{second}", defer=True)
        writers.compact(path)
        witness.confirm(store)
        witness.prove(store)
        writers.back_up(path)
        assert_copy(store, tmp_path / "copy")
    assert_sound(path)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
@pytest.mark.parametrize("backend", ["sqlite"])
def test_a_read_only_copy_is_read_and_backed_up_and_stays_as_it_is(place, tmp_path, request):
    # Root may write anywhere, unless it gives up that capability.
    bound = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if bound and not shutil.which("setpriv"):
        pytest.skip("root cannot be kept from writing without setpriv")
    path = released(place, tmp_path / "store")
    for each in (path, *path.rglob("*")):
        each.chmod(0o555)
    before = contents(path)
    audit = [*bound, sys.executable, "-c", AUDIT, path]
    done = subprocess.run(audit, capture_output=True, text=True, cwd=request.config.rootpath)
    assert done.returncode == 0, done.stderr
    assert contents(path) == before
    assert_as_released(tmp_path / "copy")


@pytest.mark.parametrize("backend", ["postgres"])
def test_a_ledger_that_this_user_may_not_migrate_is_not_called_damaged(
    place, tmp_path, postgres, monkeypatch
):
    path = released(place, tmp_path / "store")
    postgres.sql("CREATE ROLE onlooker LOGIN PASSWORD 'pw' IN ROLE pg_read_all_data")
    onlooker = places(path).ledger.replace("trueup@", "onlooker:pw@")
    with monkeypatch.context() as patch:
        patch.setenv("TRUEUP_LEDGER", onlooker)
        for read in (verify, Store):
            with pytest.raises(StoreError, match=r"older format.* once as their owner"):
                read(path)
    Store(path).close()
    monkeypatch.setenv("TRUEUP_LEDGER", onlooker)
    assert_as_released(path, create=False)
