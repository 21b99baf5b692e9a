import itertools
import os
import sys
import tomllib
from unittest.mock import Mock

import pytest
import sqlalchemy as sa

from tests.bucket import NAME
from tests.commands import campaign, feed, save, trueup, trueup_json
from tests.programs import free_port
from tests.store.feeds import assert_sound, batch, readings, send, source
from trueup.errors import InputError, StoreError
from trueup.store import Provenance, Store, transfer
from trueup.store.changes.commit import prepare
from trueup.store.ledger import chain, tables
from trueup.store.location import ledger_url
from trueup.tasks.steps import is_passing


@pytest.fixture
def backend():
    return "postgres"


def test_a_held_lock_is_reported_and_does_not_delay_a_reader(store):
    with Store(store.path, timeout=0.05) as impatient:
        with store.storage.change():
            assert impatient.head()[0] == 0
            with pytest.raises(StoreError, match="is locked") as caught:
                send(impatient, batch([0]))
        assert is_passing(caught.value)
        assert send(impatient, batch([0])).corrected == 1


def test_a_reading_is_one_snapshot(store):
    with store.storage.ledger.reading() as db:
        before = chain.head(db)
        send(store, batch([0]))
        assert chain.head(db) == before != store.head()


def test_a_lost_connection_stores_nothing_and_the_next_try_works(store, postgres):
    def cut_off():
        with store.storage.change() as change:
            change.add_file("campaigns", batch([0]))
            change.record("calibrate", Provenance())
            pid = change.db.scalar(sa.func.pg_backend_pid())
            postgres.sql(f"SELECT pg_terminate_backend({pid}, 5000)")

    with pytest.raises(StoreError, match="was lost") as caught:
        cut_off()
    assert is_passing(caught.value)
    assert (store.head()[0], list(store.path.rglob("*.parquet"))) == (0, [])
    assert send(store, batch([0])).corrected == 1


def test_a_writer_that_has_lost_the_lock_cannot_discard_the_next_writers_file(store, postgres):
    def killed():
        with store.storage.change() as change:
            change.add_readings(prepare(batch([0]), source("feed.csv")).batch, [0.95])
            raise KeyboardInterrupt

    with Store(store.path) as slow, pytest.MonkeyPatch.context() as patch:
        with pytest.raises(KeyboardInterrupt):
            killed()

        def overtaken(*place, delete=slow.storage.disk.delete, stage=store.storage.disk.stage):
            holder = "SELECT pid FROM pg_locks WHERE locktype = 'advisory'"
            postgres.sql(f"SELECT pg_terminate_backend(({holder}), 5000)")
            patch.setattr(store.storage.disk, "stage", lambda *file: (stage(*file), delete(*place)))
            assert send(store, batch([0])).corrected == 1

        patch.setattr(slow.storage.disk, "delete", overtaken)
        with pytest.raises(StoreError, match="was lost"):
            send(slow, batch([1]))
    assert readings(store.path) == [0]


@pytest.mark.parametrize("backend", ["postgres", "postgres+s3"])
def test_a_second_place_for_one_ledgers_files_is_refused(store, tmp_path):
    (other := tmp_path / "other").mkdir()
    text = (store.path / "trueup.toml").read_text()
    (other / "trueup.toml").write_text(text.replace(f"s3://{NAME}/", f"s3://{NAME}/other"))
    with Store(other) as early:  # nothing tells them apart while the ledger names no file
        send(store, batch([0]))
        for use in (lambda: send(early, batch([1])), lambda: Store(other)):
            with pytest.raises(StoreError, match="whose files are not in"):
                use()
    assert store.head()[0] == 1


@pytest.mark.parametrize(
    ("name", "cause"),
    [("a\0b", "NUL"), ("".join(source(str(i)).sha256 for i in range(200)), "too long")],
    ids=["nul", "long"],
)
def test_a_name_that_the_database_cannot_hold_is_refused(store, name, cause):
    with pytest.raises(InputError, match=cause):
        send(store, batch([0], instrument_id=name))
    assert store.head()[0] == 0


def test_text_is_ordered_by_bytes_whatever_the_locale(postgres, tmp_path, monkeypatch):
    url = postgres.database("TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'en'")
    monkeypatch.setenv("TRUEUP_LEDGER", url)
    assert postgres.sql("SELECT 'a' < 'B'", url) == [(True,)]
    with Store(tmp_path) as store:
        send(store, batch(range(4), instrument_id=["é", "a", "_", "B"]))
    found = postgres.sql("SELECT instrument_id FROM channels ORDER BY 1", url)
    assert [name for (name,) in found] == ["B", "_", "a", "é"]


def test_verify_names_an_edited_event_and_table(place, postgres, tmp_path):
    with Store(place(tmp_path)) as store:
        send(store, batch([0]))
        postgres.sql("UPDATE events SET time = 5", ledger_url(tmp_path))
        postgres.sql("UPDATE channels SET flag_1 = 7", ledger_url(tmp_path))
        assert {fault.kind for fault in store.verify().faults} == {"event_edited", "table_changed"}


def test_the_password_is_used_and_never_shown_or_kept(postgres, workdir, monkeypatch):
    postgres.sql("CREATE USER ann PASSWORD 'hunter2'")
    url = postgres.database("OWNER ann").replace("trueup@", "ann@")
    full = url.replace("ann@", "ann:hunter2@")
    trueup("calibrate", save("c.csv", campaign()))
    said = [
        trueup("migrate", "--to", bad, status=2).output
        for bad in (
            full.replace("hunter2", "hunter2x"),
            full.replace("hunter2", "x@hunter2"),
            full.replace("postgresql", "mysql"),
            full.replace(str(postgres.port), str(free_port())),
            f"{url}?password=hunter2x",
        )
    ]
    said.append(trueup("migrate", "--to", full).output)
    assert "Cannot connect" in trueup("verify", status=2).output
    for name, value in (("PGPASSWORD", "hunter2"), ("TRUEUP_LEDGER", full)):
        with monkeypatch.context() as patch:
            patch.setenv(name, value)
            trueup("correct", save("f.csv", feed()))
            said.append(trueup("log", "--json").output)
    assert not any(b"hunter2" in f.read_bytes() for f in workdir.rglob("*") if f.is_file())
    (workdir / "trueup-store/trueup.toml").write_text(f'[store]\nledger = "{full}"')
    said.append(trueup("status", status=2).output)
    assert "take the password out" in said[-1]
    assert "hunter2" not in "".join(said)


def test_a_missing_driver_names_the_extra(place, tmp_path, monkeypatch):
    place(tmp_path)
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(StoreError, match=r"trueup\[postgres\]"):
        Store(tmp_path)


def test_a_moved_store_answers_as_before_and_the_old_ledger_refuses(postgres, workdir):
    trueup("init")
    trueup("calibrate", save("c.csv", campaign()))
    trueup("correct", save("f.csv", feed()))
    settings, url = workdir / "trueup-store/trueup.toml", postgres.database()
    comments = settings.read_text()
    questions = [["status"], ["log"], ["explain", "a", "2026-02-01T00:00:01Z"]]

    def ask():
        status, *others = (trueup_json(*each) for each in questions)
        return [status | {"space": None}, *others]  # the disk no longer holds the ledger

    answers = ask()
    with Store() as running:
        head = running.head()
        moved = trueup_json("migrate", "--to", url)
        for use in (running.head, lambda: send(running, batch([0]))):
            with pytest.raises(StoreError, match="is retired"):
                use()
    assert (moved["events"], moved["head"]) == head
    assert set(comments.splitlines()) <= set(settings.read_text().splitlines())
    assert ask() == answers
    trueup("correct", save("g.csv", feed(start="2026-03-01")))
    assert not trueup_json("migrate", "--to", url)["copied"]
    assert "has moved to" in trueup("migrate", "--to", postgres.database(), status=2).output
    assert trueup_json("verify", "--replay", "--anchor", head[1])["events"] == 3
    assert postgres.sql("SELECT count(*) FROM events", url) == [(3,)]


def test_a_move_stopped_at_any_step_loses_nothing_and_can_be_finished(postgres, tmp_path):
    outcomes = set()
    for step in itertools.count():
        root, url, steps = tmp_path / str(step), postgres.database(), itertools.count()
        with Store(root) as store:
            send(store, batch([0]))

        def stopping(function, steps=steps, step=step):
            def call(*args):
                if next(steps) == step:
                    raise KeyboardInterrupt
                return function(*args)

            return call

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sa.Connection, "commit", stopping(sa.Connection.commit))
            patch.setattr(os, "replace", stopping(os.replace))
            try:
                transfer.migrate(root, url)
                break
            except KeyboardInterrupt:
                pass
        try:
            with Store(root) as store:
                send(store, batch([1]), "meanwhile.csv")
            expected = [0, 1]
        except StoreError as error:
            outcomes.add("retired" if "is retired" in str(error) else str(error)[:11])
            expected = [0]
        transfer.migrate(root, url)
        assert (ledger_url(root), readings(root)) == (url, expected)
        assert_sound(root)
    assert outcomes == {"retired", "The move to"}


def test_a_database_in_use_or_a_bad_copy_stops_the_move(store, postgres, tmp_path, monkeypatch):
    with Store(tmp_path / "local") as local:
        send(local, batch([0]))
        with pytest.raises(StoreError, match="has tables already"):
            transfer.migrate(local.path, ledger_url(store.path))
        with monkeypatch.context() as patch:
            altering = tables.inputs.insert().values(name=sa.func.upper(sa.bindparam("name")))
            patch.setattr(tables.inputs, "insert", Mock(return_value=altering))
            with pytest.raises(StoreError, match="inputs differs"):
                transfer.migrate(local.path, postgres.database())
        assert send(local, batch([1])).corrected == 1
    with monkeypatch.context() as patch:
        patch.setenv("TRUEUP_LEDGER", ledger_url(store.path))
        with pytest.raises(InputError, match="trueup migrate"):
            Store(local.path)


@pytest.mark.parametrize(
    "text", ["level = 0.9 # why", "[store] # why\r\n\r\n[http]\r\n", "# why\n[store]"]
)
def test_the_settings_keep_their_comments(postgres, tmp_path, text):
    (tmp_path / "trueup.toml").write_bytes(text.encode())
    Store(tmp_path).close()
    transfer.migrate(tmp_path, url := postgres.database())
    after = (tmp_path / "trueup.toml").read_text()
    assert "# why" in after
    assert tomllib.loads(after) == {**tomllib.loads(text), "store": {"ledger": url}}
