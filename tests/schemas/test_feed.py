import json
import math
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest
from pandera.config import config_context
from pandera.pyarrow import DataFrameSchema

from trueup.errors import InputError
from trueup.schemas.corrected import flatten
from trueup.schemas.feed import FEED_ARROW, check_feed

RECEIVED = datetime(2025, 1, 2, 3, 4, tzinfo=UTC)
NOON = "2024-03-01T12:00:00Z"
GOOD = {
    "timestamp": NOON,
    "instrument_id": "007",
    "reading": "1.5",
    "n_readings": "2",
    "u_reading": "0.1",
    "weight": "1",
}


def check(columns, **options):
    table = pa.table(columns) if isinstance(columns, dict) else columns
    return check_feed(table, source="feed.csv", received=RECEIVED, **options)


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("reading", "1,5", "is not a number"),
        ("reading", "0x10", "is not a number"),
        ("timestamp", "01/03/2024", "is not an ISO 8601 time"),
        ("timestamp", "2024-02-30T00:00:00Z", "is not an ISO 8601 time"),
        ("timestamp", "2024-03-01 12:00", "has no UTC offset"),
        ("timestamp", "0001-01-01T00:00:00Z", "is outside the years"),
        ("timestamp", None, "is empty"),
        ("instrument_id", " ", "is empty"),
        ("u_reading", "0", "must be above zero"),
        ("u_reading", "-1", "must be above zero"),
        ("weight", "inf", "must be above zero and finite"),
        ("n_readings", "0", "must be a whole number"),
        ("n_readings", "1.5", "must be a whole number"),
        ("n_readings", "1e12", "must be a whole number"),
    ],
)
def test_a_bad_row_is_set_aside_with_its_number_cause_and_values(column, cell, cause):
    bad = GOOD | {column: cell}
    checked = check(pa.Table.from_pylist([GOOD, bad, GOOD]), first_row=11)
    assert checked.rows.schema == FEED_ARROW
    assert checked.rows["input_row"].to_pylist() == [11, 13]
    assert checked.rows["instrument_id"].to_pylist() == ["007", "007"]
    [row] = checked.rejected.to_pylist()
    assert row["input_row"] == 12
    assert row["cause"].startswith(f"{column} {cause}")
    assert ";" not in row["cause"]
    assert json.loads(row["values"]) == bad


@pytest.mark.parametrize(
    "setting", [{"validation_enabled": False}, {"validation_depth": "SCHEMA_ONLY"}]
)
def test_rules_hold_in_every_thread_when_pandera_is_switched_off_for_other_pipelines(
    setting, monkeypatch
):
    validate, inside = DataFrameSchema.validate, []

    def alone(schema, table):
        """Overlapping calls crash pandera only now and then, so the overlap itself is the fault."""
        inside.append(table)
        try:
            time.sleep(0.01)
            assert len(inside) == 1
            return validate(schema, table)
        finally:
            inside.pop()

    monkeypatch.setattr(DataFrameSchema, "validate", alone)

    def rejected(bad):
        with config_context(**setting):
            u = [-1.0 if row == bad else 1.0 for row in range(8)]
            return check({"reading": [1.0] * 8, "u_reading": u}).rejected["input_row"].to_pylist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(rejected, range(4))) == [[row] for row in range(1, 5)]


@pytest.mark.parametrize("name", ["instrument_id", "quantity", "reading_id", "unit"])
def test_a_name_that_no_ledger_could_keep_is_quarantined(name):
    checked = check({"reading": [1, 2, 3, 4], name: ["a\0b", "é" * 256, "x" * 257, "a"]})
    assert checked.rejected["cause"].to_pylist() == [
        f"{name} has a NUL character",
        f"{name} is longer than 256 characters",
    ]
    assert checked.rows[name].to_pylist() == ["é" * 256, "a"]
    assert "xxx" not in repr(checked.rows[name])  # not even among a dictionary's unused values
    assert len(check({"reading": [1, 2], name: ["\0", "\0"]}).rejected) == 2


@pytest.mark.parametrize(("name", "fault"), [("a\0", "has a NUL"), ("x" * 257, "is longer than")])
def test_such_a_name_is_refused_for_a_column_or_an_option(name, fault):
    with pytest.raises(InputError, match=f"feed.csv: the name of column 2, .*{fault}"):
        check({"reading": [1], name: [1]})
    with pytest.raises(InputError, match=f"--instrument {fault}"):
        check({"reading": [1]}, instrument=name)


@pytest.mark.parametrize(
    ("ids", "text"),
    [
        (pa.array([12345678901.0, 1.5]), ["12345678901", "1.5"]),
        (pa.array([2**64 - 1], pa.uint64()), ["18446744073709551615"]),
        (pa.array([bytes(16)], pa.uuid()), ["00000000-0000-0000-0000-000000000000"]),
        (pa.array([b"ab", b"\xff"]), ["ab", "ff"]),
    ],
)
def test_ids_of_any_type_are_spelt_as_a_csv_file_would_have_them(ids, text):
    rows = check({"reading": [1] * len(ids), "instrument_id": ids, "reading_id": ids}).rows
    assert rows["instrument_id"].to_pylist() == rows["reading_id"].to_pylist() == text


def test_a_duration_does_not_pass_for_a_number_of_unknown_units():
    rows = flatten(check({"reading": [1], "age": pa.array([5], pa.duration("ms"))}).rows)
    assert rows["age"].to_pylist() == ["5 ms"]


@pytest.mark.parametrize(
    "cells", [[None, "NaN", " n/a ", "-inf", " +2 "], [None, math.nan, None, -math.inf, 2.0]]
)
def test_missing_and_infinite_readings_go_through(cells):
    assert check({"reading": cells}).rows["reading"].to_pylist() == [None] * 3 + [-math.inf, 2]


def test_decimals_become_the_nearest_float():
    cells = [Decimal(n) / 1000 for n in range(1, 500)]
    assert check({"reading": cells}).rows["reading"].to_pylist() == [float(c) for c in cells]


@pytest.mark.parametrize(
    "ids", [[7, None], [7.0, math.nan], pa.array(["7 ", ""]).dictionary_encode()]
)
def test_instrument_ids_are_text_whatever_their_type(ids):
    checked = check({"reading": [1, 2], "instrument_id": ids})
    assert checked.rows["instrument_id"].to_pylist() == ["7"]
    assert checked.rejected["cause"].to_pylist() == ["instrument_id is empty"]


def test_the_channel_comes_from_columns_then_options_then_defaults():
    def channel(columns, **options):
        checked = check({"timestamp": [NOON], "reading": [1]} | columns, **options)
        return [checked.rows[0][0].as_py(), checked.rows[1][0].as_py(), len(checked.notices)]

    assert channel({}) == ["default", "value", 0]
    assert channel({}, instrument="007", quantity="co") == ["007", "co", 0]
    assert channel({"instrument_id": ["a"]}, instrument="b") == ["a", "value", 1]
    assert channel({"Sensor ID": ["a"]}) == ["default", "value", 1]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"Readings": [1]}, "no column 'reading'.*Did you mean 'Readings'.*--reading"),
        ({"time;reading": ["1;2"]}, "commas"),
        ({"reading": ["1,5", "2,5"]}, "column 'reading'.*'1,5' in row 1"),
        ({"reading": [1], "timestamp": ["2024-03-01 12:00"]}, "'timestamp'.*--timezone"),
        ({"reading": [1], "timestamp": [datetime(2024, 3, 1)]}, "'timestamp'.*--timezone"),
        ({"reading": [1], "timestamp": [1709294400]}, "'timestamp'.*ISO 8601"),
        ({"reading": [1], "when": ["10/03/2004"]}, "'when' looks like times.*--time"),
        ({"reading": [1], "at": ["3:15 PM"]}, "'at' looks like times"),
        ({"reading": [1], "at": [RECEIVED]}, "'at' looks like times"),
        ({"reading": [1], "Time": [45352.5]}, "'Time' looks like times"),
        ({"reading": [1, 2], "t": [1709294400000, 1709294401000]}, "'t' looks like times"),
        ({"reading": [1, 2], "t": [1709294400.5, 1709294401.5]}, "'t' looks like times"),
    ],
)
def test_a_bad_table_is_refused_with_file_column_and_fix(columns, message):
    with pytest.raises(InputError, match=f"feed.csv: .*{message}"):
        check(columns)


def test_an_unknown_zone_is_refused_with_a_near_match():
    with pytest.raises(InputError, match="Did you mean 'Europe/Rome'"):
        check({"reading": [1], "timestamp": [NOON]}, timezone="Europe/Roma")


@pytest.mark.parametrize("typed", [False, True])
def test_clock_changes_are_never_guessed(typed):
    clock = ["2024-01-15 13:00", "2024-03-31 02:30", "2024-10-27 02:30", "2050-07-15 14:00"]
    cells = [datetime.fromisoformat(c) for c in clock] if typed else clock
    checked = check({"timestamp": cells, "reading": [1] * 4}, timezone="Europe/Rome")
    assert [t.hour for t in checked.rows["timestamp"].to_pylist()] == [12, 12]
    gap, repeat = checked.rejected["cause"].to_pylist()
    assert "does not exist" in gap
    assert "occurs twice" in repeat


def test_a_time_reads_the_same_alone_and_among_other_spellings():
    cells = [
        NOON,
        "2024-03-01 13:00+01",
        "2024-03-01T06:30:00-0530",
        "2024-03-01 12:00:00.000000999 UTC",
        "2024-03-01T13:00:00 +01:00",
        " 2024-03-01T14:00 ",
    ]
    for batch in [cells, [*cells, "2024-13-01"], *([cell] for cell in cells)]:
        rows = check({"timestamp": batch, "reading": [1] * len(batch)}, timezone="+02:00").rows
        assert rows["timestamp"].to_pylist() == [datetime.fromisoformat(NOON)] * len(batch[:6])


def test_a_dataframe_may_have_its_times_in_the_index_or_in_mixed_objects():
    east = datetime(2024, 3, 1, 13, tzinfo=timezone(timedelta(hours=1)))
    indexed = check(pd.DataFrame({"reading": [1]}, index=pd.DatetimeIndex([east])))
    assert indexed.rows["timestamp"].to_pylist() == [east]
    mixed = check(pd.DataFrame({"reading": [1, 2], "timestamp": [east, datetime(2024, 3, 1)]}))
    assert mixed.rows["timestamp"].to_pylist() == [east]
    assert "no UTC offset" in mixed.rejected["cause"][0].as_py()


def test_a_list_of_samples_gets_its_time_of_receipt_and_row_numbers():
    columns = {"reading": [1, 2], "retention_time": [3.2, 3.3], "dilution": ["1:100", "1:5"]}
    first, later = check(columns), check(columns, first_row=3)
    assert first.rows["timestamp"].to_pylist() == [RECEIVED] * 2
    assert "2025-01-02T03:04:00Z" in first.notices[0]
    assert later.rows["reading_id"].to_pylist() == ["3", "4"]
    own = check({"reading": [1, 2], "reading_id": ["2", None]})
    assert own.rows["reading_id"].to_pylist() == ["2", "row 2"]


def test_one_bad_cell_leaves_a_covariate_numeric_and_is_kept_as_text():
    checked = check({"reading": [1, 2, 3], "temp": ["20", "ERR", "21.5"]})
    assert checked.rows["labels"].to_pylist() == [None, [("temp", "ERR")], None]
    flat = flatten(checked.rows).to_pydict()
    assert (flat["temp"], flat["temp_text"]) == ([20, None, 21.5], [None, "ERR", None])
    assert "'ERR' in row 2" in checked.notices[-1]


def test_codes_and_other_types_are_kept_as_labels():
    extra = {"lot": ["007"], "serial": [2**60 + 1], "ok": [True], "tags": [["a"]]}
    labels = dict(check({"reading": [1]} | extra).rows["labels"][0].as_py())
    assert labels == {"lot": "007", "serial": str(2**60 + 1), "ok": "true", "tags": '["a"]'}


def test_the_order_of_columns_makes_no_difference():
    columns = {"reading": [1], "b": [2], "a": [3], "z": ["x"], "y": ["w"]}
    assert check(columns).rows == check(dict(reversed(columns.items()))).rows
