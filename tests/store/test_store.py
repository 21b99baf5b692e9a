import sqlite3
from contextlib import ExitStack, closing

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

import trueup
from tests.store.feeds import START, batch, counts, folder, readings, rejects, send, source, state
from trueup.errors import InputError, StoreError
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.store import Input, Provenance, Store
from trueup.store.ledger import catalogue, migrations, tables


def test_pandas_reads_the_folder_with_one_schema_and_plain_strings(store):
    send(store, batch([0], instrument_id="../007"))
    send(store, batch([1], covariates=[{"t": 2.0}], labels=[{"site": "roof"}], unit="ppb"))
    frame = folder(store.path, "corrected")
    assert list(frame) == [*CORRECTED_ARROW.names, "receipt", "event", "written_in", "written_as"]
    assert frame["instrument_id"].tolist() == ["../007", "a"]
    assert not any(isinstance(dtype, pd.CategoricalDtype) for dtype in frame.dtypes)
    assert frame["timestamp"][0] == START
    assert dict(frame["covariates"][1]) == {"t": 2.0}
    assert store.view().extra_columns() == (["t"], ["site"], [])


def test_reads_select_by_channel_and_half_open_time_span(store):
    send(store, batch([3, 1, 2, 2], instrument_id=["a", "a", "a", "b"]))
    send(store, batch([0, 1], quantity="co"))
    assert store.read()["reading"].tolist() == [0, 1, 1, 2, 2, 3]
    chosen = store.read("a", "value", "2025-01-01T01:00:01+01:00", "2025-01-01T00:00:03Z")
    assert chosen["reading"].tolist() == [1, 2]
    assert store.read("nobody").empty
    assert all(part.schema == CORRECTED_ARROW for part in store.batches("b"))
    with pytest.raises(InputError, match="not a time with a zone"):
        store.read(start="2025-01-01")


def test_a_read_under_way_does_not_see_a_rewrite(store):
    send(store, batch([0, 1], [0.0, None]))
    snapshot = store.batches()
    send(store, batch([1]), "late.csv")
    assert pa.concat_tables(snapshot)["reading"].to_pylist() == [0, None]


def test_an_event_records_who_why_input_calibrations_software_and_run(store):
    table = batch([0], calibration_id="c1")
    store.commit(table, rejects(), source("f.csv"), Provenance("ann", "audit", "run-1"), 0.9)
    [body] = [event.body for event in store.events()]
    expected = {"who": "ann", "why": "audit", "flow_run": "run-1", "level": 0.9}
    assert body.items() >= {**expected, "software": trueup.__version__}.items()
    assert (body["input"]["name"], body["input"]["sha256"]) == ("f.csv", source("f.csv").sha256)
    with store.storage.reading() as db:
        assert catalogue.entry(db, body["added"][0]["name"]).calibrations == ["c1"]


def test_no_character_in_a_name_or_reason_keeps_readings_out_or_spoils_the_log(store):
    odd, shown = "é\0\udcff", "é\\x00\\udcff"  # the last is a byte of a name that is not UTF-8
    given = Input(odd + "x" * 9000, source("f").sha256, {odd: [odd]})
    store.commit(batch([0]), rejects(2), given, Provenance(odd, odd))
    [event] = store.log()
    assert (event["who"], event["why"]) == (shown, shown)
    assert event["input"]["details"] == {shown: [shown]}
    assert store.quarantined()["input"].tolist() == [shown + "x" * 9000]
    assert store.retract(odd + "x" * 9000, odd)["retracted"] == 1


def test_parquet_files_that_are_not_the_stores_are_never_discarded(tmp_path):
    (tmp_path / "staging").mkdir()
    (own := tmp_path / "staging/sales.parquet").touch()
    with Store(tmp_path) as store:
        send(store, batch([0]))
    assert own.exists()


def test_many_reads_can_be_under_way_at_once(tmp_path):
    with Store(tmp_path) as store, ExitStack() as stack:
        send(store, batch([0]))
        assert [next(stack.enter_context(closing(store.events()))).seq for _ in range(20)] == [
            1
        ] * 20


def test_a_rewrite_can_merge_files_and_drop_rows(store):
    send(store, batch([0, 1]))
    send(store, batch([2, 3], instrument_id=["a", "b"]))
    with store.storage.change() as change:
        rows = pa.concat_tables(store.batches()).filter(pc.field("reading") < 2)
        change.rewrite(catalogue.names(change.db), rows)
        change.record("retract", Provenance())
    [channel] = store.status()
    assert (channel.readings, channel.last_time) == (2, START + pd.Timedelta(seconds=1))
    assert [len(store.read(as_of=event)) for event in range(4)] == [0, 2, 4, 2]
    assert counts(send(store, batch([1, 2]))) == (1, 1, 0)


def test_a_change_that_fails_midway_leaves_nothing(store):
    send(store, batch([0]))
    before = state(store)

    def rewrite_twice():
        with store.storage.change() as change:
            for name in catalogue.names(change.db) * 2:
                change.rewrite([name], next(store.batches()))

    with pytest.raises(StoreError, match="not a current corrected file"):
        rewrite_twice()
    assert state(store) == before
    assert readings(store.path) == [0]


def test_an_empty_batch_leaves_no_event(store):
    done = send(store, batch([]))
    assert (done.event, done.stored().num_rows, store.status()) == (None, 0, [])
    assert store.read().empty
    assert store.quarantined().empty


def test_the_path_comes_from_the_environment_and_is_made_only_on_request(tmp_path, monkeypatch):
    monkeypatch.setenv("TRUEUP_STORE", str(tmp_path / "a ?b%20"))
    with pytest.raises(StoreError, match="There is no store at"):
        Store(create=False)
    assert not list(tmp_path.iterdir())
    Store().close()
    assert (tmp_path / "a ?b%20" / "ledger.db").exists()


def test_a_newer_format_is_refused_by_name(tmp_path):
    Store(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / "ledger.db")) as db, db:
        db.execute("UPDATE store_format SET version = 99, software = '7.1'")
    with pytest.raises(StoreError, match=r"format 99, written by trueup 7\.1.*Upgrade"):
        Store(tmp_path)


def test_an_older_format_is_migrated_to_the_tables_of_a_new_store(tmp_path):
    engine = sa.create_engine(f"sqlite:///{tmp_path}/migrated.db")
    with engine.begin() as db:
        migrations.upgrade(db)
        context = MigrationContext.configure(db)
        assert compare_metadata(context, tables.metadata) == []
        assert context.get_current_revision() == f"{tables.FORMAT:04d}"
        db.execute(tables.store_format.insert().values(version=0, software="0.0"))
    engine.dispose()
    (tmp_path / "migrated.db").rename(tmp_path / "ledger.db")
    Store(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / "ledger.db")) as db:
        assert db.execute("SELECT version FROM store_format").fetchall() == [(tables.FORMAT,)]


@pytest.mark.parametrize(
    ("victim", "content", "message"),
    [
        ("corrected/*", None, "is missing"),
        ("corrected/*", b"rubbish", "cannot be read"),
        ("ledger.db", None, "no ledger.db"),
        ("ledger.db", b"", "no ledger.db"),
        ("ledger.db", b"rubbish" * 999, "Cannot use the ledger"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_lost_or_damaged_file_is_named(tmp_path, victim, content, message):
    with Store(tmp_path) as store:
        send(store, batch([0]))
    [file] = tmp_path.glob(victim)
    file.unlink()
    if content is not None:
        file.write_bytes(content)
    with pytest.raises(StoreError, match=message) as caught, Store(tmp_path) as store:
        store.read()
    assert file.name in str(caught.value)


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StoreError, match="is a file, and a store is a folder"):
        Store(tmp_path / "file")
