import json
import random

import numpy as np
import pyarrow as pa
import pytest

from tests.store.feeds import batch, counts, files, readings, send, source, state
from trueup.store import Store
from trueup.store.changes import duplicates
from trueup.store.files import keys, parquet


def test_sending_again_changes_nothing_even_with_bad_rows_and_conflicts(store):
    feed = batch([0, 1, 1, 1], [0.0, 1.0, 1.0, 7.0])
    first = send(store, feed, bad=[5])
    before = state(store)
    with Store(store.path) as later:
        again = send(later, feed, bad=[5])
        send(later, feed.slice(3))  # and cut into other batches
        send(later, feed.slice(0, 0), bad=[5])
    assert (counts(first), counts(again)) == ((2, 1, 2), (0, 3, 2))
    assert (again.event, again.conflicts, again.quarantine_file) == (None, 1, first.quarantine_file)
    assert state(store) == before
    assert store.quarantined()["input_row"].tolist() == [4, 5]


def test_each_conflicting_reading_from_one_row_of_an_input_is_quarantined(store):
    """A file with a column for each quantity is read once for each."""
    send(store, batch([0, 0], [1.0, 2.0], quantity=["co", "no2"]))
    for _ in range(2):
        for quantity, reading in ("co", 8.0), ("no2", 9.0):
            done = send(store, batch([0], [reading], quantity=quantity), "wide.csv")
            assert counts(done) == (0, 0, 1)
    kept = [json.loads(values) for values in store.quarantined()["values"]]
    assert [(row["quantity"], float(row["reading"])) for row in kept] == [("co", 8), ("no2", 9)]


def test_identity_is_instrument_quantity_time_and_reading_id(store):
    send(store, batch([0]))
    others = batch(
        [0, 0, 0, 0, 0],
        instrument_id=["b", "a", "a", "a", "a"],
        quantity=["value", "co", "value", "value", "value"],
        reading_id=[None, None, "1", "", None],
    )
    assert counts(send(store, others)) == (4, 1, 0)


@pytest.mark.parametrize(
    ("column", "change"),
    [
        ("reading", {"readings": [np.nextafter(1, 2)]}),
        ("reading", {"readings": [None]}),
        ("n_readings", {"n_readings": [2]}),
        ("u_reading", {"u_reading": [0.1]}),
        ("weight", {"weight": [2.0]}),
        ("unit", {"unit": "ppb"}),
        ("t", {"covariates": [{"t": 21.0}]}),
        ("t", {"covariates": None}),
        ("site", {"labels": [{"site": "roof"}]}),
    ],
)
@pytest.mark.parametrize("backend", ["sqlite"])
def test_any_other_difference_is_a_conflict_and_the_first_version_stands(store, column, change):
    first = {"readings": [1.0], "covariates": [{"t": 20.0}]}
    send(store, batch([0], **first), "first.csv")
    done = send(store, batch([0], **{**first, **change}))
    assert (counts(done), done.conflicts, done.stored().num_rows) == ((0, 0, 1), 1, 0)
    [cause] = store.quarantined()["cause"]
    assert f"conflict: differs in '{column}'" in cause
    assert f"row 1 of input {source('first.csv').id}" in cause
    assert readings(store.path) == [1]


def test_a_conflicting_row_is_kept_to_the_last_digit(store):
    note = 'a "b"\n\\ é'
    send(store, batch([0, 0], [1.0, 0.1 + 0.2], labels=[None, {"note": note}]))
    values = json.loads(store.quarantined()["values"].item())
    assert (float(values["reading"]), values["labels.note"]) == (0.1 + 0.2, note)


def test_column_order_absent_values_and_results_are_not_differences(store):
    send(store, batch([0], [np.inf], covariates=[{"t": 1.0, "rh": 2.0}]))
    same = [{"rh": 2.0, "p": None, "q": np.nan, "t": 1.0}]
    assert counts(send(store, batch([0], [np.inf], covariates=same, corrected=[5.0]))) == (0, 1, 0)


def test_a_value_fills_in_a_missing_reading_and_the_old_file_goes_to_history(store):
    gappy = batch([0, 1, 2], [0.0, None, None])
    send(store, gappy, "gappy.csv")
    [(old, content)] = files(store.path).items()
    done = send(store, batch([1]), "late.csv")
    assert (counts(done), done.filled, done.flags) == ((1, 0, 0), 1, {1: 1})
    assert readings(store.path) == [0, 1, None]
    assert files(store.path)[old.replace("corrected/", "history/")] == content
    assert store.read(as_of=1)["flag"].tolist() == [1, 9, 9]

    before = state(store)
    assert counts(send(store, gappy, "gappy.csv")) == (0, 3, 0)
    assert state(store) == before


def test_a_missing_covariate_is_filled_in_only_if_the_reading_agrees(store):
    send(store, batch([0, 1], flag=[9, 9]))
    done = send(store, batch([0, 1], [0.0, 5.0], covariates=[{"t": 20.0}] * 2), "late.csv")
    assert (counts(done), done.filled) == ((1, 0, 1), 1)
    assert store.read()["flag"].tolist() == [1, 9]


def test_a_gap_filled_later_in_the_same_batch_is_a_duplicate_both_times(store):
    feed = batch([0, 0, 0], [None, 1.0, 1.0], flag=[9, 9, 1], covariates=[None, None, {"t": 2.0}])
    assert [counts(send(store, feed)) for _ in range(2)] == [(1, 2, 0), (0, 3, 0)]
    assert store.read()["t"].tolist() == [2]


def test_stored_gives_the_standing_versions_in_input_order(store):
    send(store, batch([1, 2], corrected=[10.0, 20.0]))
    done = send(store, batch([3, 2, 1, 3], [3.0, 99.0, 1.0, 3.0]), "next.csv")
    assert done.stored()["corrected"].to_pylist() == [3, 10, 3]


def test_only_files_whose_span_overlaps_are_read_and_only_their_keys(store, monkeypatch):
    for start in (0, 10, 20):
        send(store, batch([start, start + 9]))
    asked, read = [], parquet.read_readings
    monkeypatch.setattr(parquet, "read_readings", lambda *a: asked.append(a[2]) or read(*a))
    with Store(store.path) as later:
        assert [send(later, batch([second])).corrected for second in (15, 16, 30)] == [1, 1, 1]
    assert asked == [keys.KEY]


@pytest.mark.parametrize("strain", ["none", "hashes collide", "cache on disk"])
@pytest.mark.parametrize("backend", ["sqlite"])
def test_random_batches_agree_with_a_dictionary_fed_one_row_at_a_time(store, monkeypatch, strain):
    monkeypatch.setattr(parquet, "_ROW_GROUP", 4)
    monkeypatch.setattr(duplicates, "_SHARE_ROWS", 16)
    if strain == "hashes collide":
        real = keys.key_hashes
        monkeypatch.setattr(keys, "key_hashes", lambda table: real(table) % np.uint64(3))
    if strain == "cache on disk":
        monkeypatch.setattr(keys, "MEMORY_BYTES", 0)
        monkeypatch.setattr(keys, "SPILL_BYTES", 800)
    chance, model = random.Random(2), {}
    for number in range(12):
        rows = [
            (chance.choice("ab"), chance.randrange(20), chance.choice([None, "x"]))
            for _ in range(chance.randrange(2, 30))
        ]
        values = [chance.choice([None, 1.0, 1.0, 2.0]) for _ in rows]
        for key, value in zip(rows, values, strict=True):
            if model.get(key) is None:
                model[key] = value
        names, seconds, ids = zip(*rows, strict=True)
        table = batch(seconds, values, instrument_id=names, reading_id=ids)
        send(store, pa.concat_tables([table.slice(0, 1), table.slice(1)]), str(number))
        stored = [row for part in store.batches() for row in part.to_pylist()]
        assert len(stored) == len(model)
        assert model == {
            (r["instrument_id"], r["timestamp"].second, r["reading_id"]): r["reading"]
            for r in stored
        }
