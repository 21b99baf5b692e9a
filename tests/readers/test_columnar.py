from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import trueup
from trueup.errors import InputError
from trueup.readers import dataframe
from trueup.readers.formats import arrow, parquet

TABLE = pa.table(
    {
        "timestamp": pa.array(["2024-03-04T13:00Z", "2024-03-04T14:00Z"]).dictionary_encode(),
        "instrument_id": pa.array(["007", "008"], pa.large_string()).dictionary_encode(),
        "quantity": pa.array(["co", "co"], pa.string_view()),
        "reading": pa.array([Decimal("0.3"), Decimal("1234.567")], pa.decimal128(20, 9)),
    }
)


def write(path, kind):
    if kind == "parquet":
        return pq.write_table(TABLE, path)
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    with getattr(pa.ipc, kind)(path, TABLE.schema, options=options) as writer:
        writer.write_table(TABLE, max_chunksize=1)


@pytest.mark.parametrize("kind", ["parquet", "new_file", "new_stream"])
def test_decimals_and_dictionaries_read_as_their_values(tmp_path, kind):
    write(tmp_path / "data", kind)
    table = trueup.read_table(tmp_path / "data")
    assert list(table["reading"]) == [0.3, 1234.567]
    assert list(table["instrument_id"]) == ["007", "008"]
    assert list(table["timestamp"].dt.hour) == [13, 14]


def test_an_arrow_file_cut_short_is_refused(tmp_path):
    write(path := tmp_path / "data", "new_file")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cannot be read"):
        trueup.read_table(path)


def test_partition_values_stay_text(tmp_path):
    pq.write_to_dataset(TABLE.drop_columns("quantity"), tmp_path, ["instrument_id"])
    table = trueup.read_table(tmp_path)
    assert list(table["instrument_id"]) == ["007", "008"]
    assert list(table["reading"]) == [0.3, 1234.567]


def saved(path, options=None, **columns):
    pq.write_table(pa.table(columns), path, **options or {})
    return path


def test_a_placeholder_date_in_int96_does_not_wrap_round_to_a_real_one(tmp_path):
    times = [datetime(9999, 12, 31), datetime(2024, 1, 1)]
    legacy = {"use_deprecated_int96_timestamps": True}
    path = saved(tmp_path / "a", legacy, timestamp=times, reading=[1, 2])
    with pytest.warns(UserWarning, match="row 1: timestamp|INT96") as said:
        table = trueup.read_table(path, timezone="+01:00")
    assert len(said) == 2
    assert list(table["timestamp"]) == [pd.NaT, pd.Timestamp("2023-12-31 23:00Z")]


@pytest.mark.parametrize("zone", ["UTC", "Europe/Rome"])
def test_a_time_too_large_for_microseconds_does_not_wrap_round(tmp_path, zone):
    times = pa.array([2**62 + 1_704_067_200_000, 1_704_067_200_000], pa.timestamp("ms"))
    with pytest.warns(UserWarning, match="row 1: timestamp"):
        table = trueup.read_table(
            saved(tmp_path / "a", timestamp=times, reading=[1, 2]), timezone=zone
        )
    assert list(table["timestamp"]) == [pd.NaT, pd.Timestamp("2024-01-01", tz=zone)]


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_a_pandas_index_is_a_column_unless_it_only_numbers_the_rows(tmp_path, monkeypatch, kind):
    for module in (arrow, parquet):
        monkeypatch.setattr(module, "BLOCK_ROWS", 2)

    def back(index):
        frame = pd.DataFrame({"reading": [1.0, 2.0, 3.0]}, index)
        getattr(frame, f"to_{kind}")(tmp_path / "a")
        return trueup.read_table(tmp_path / "a").drop(columns="reading").to_dict("list")

    times = pd.date_range("2024-03-01", periods=3, tz="Asia/Tokyo")
    assert back(times) == {"timestamp": list(times)}
    assert back(pd.RangeIndex(0, 30, 10, name="reference")) == {"reference": [0, 10, 20]}
    assert back(pd.MultiIndex.from_arrays([[1, 1, 2], [5, 3, 9]])) == {}


@pytest.mark.parametrize("kinds", [["f2"], ["f4", "f8"], ["f4", "f8", "U30"]])
def test_a_missing_value_is_found_at_whatever_precision_it_was_once_kept(tmp_path, kinds):
    values = np.array([-999.9, 1.0])
    for kind in kinds:
        values = values.astype(kind)
    table = trueup.read_table(saved(tmp_path / "a", reading=values), missing=-999.9)
    assert list(table["reading"].isna()) == [True, False]


def test_one_files_single_precision_does_not_round_anothers_decimals(tmp_path):
    saved(tmp_path / "a", reading=[Decimal("1234567.891")])
    saved(tmp_path / "b", reading=np.float32([1e6]))
    assert list(trueup.read_table(tmp_path)["reading"]) == [1234567.891, 1e6]


def test_a_file_that_lacks_a_column_of_its_folder_is_named(tmp_path):
    now = [datetime.now(UTC)]
    saved(tmp_path / "a", timestamp=now, reading=[1])
    saved(tmp_path / "b", timestamp=now)
    with pytest.warns(UserWarning, match="b has no column 'reading'"):
        trueup.read_table(tmp_path)


@pytest.mark.parametrize("other", ["_delta_log", "more.jsonl"])
def test_a_folder_that_is_more_than_its_parquet_files_is_refused(tmp_path, other):
    saved(tmp_path / "a.parquet", reading=[1])
    (tmp_path / other).touch()
    with pytest.raises(InputError, match=other):
        trueup.read_table(tmp_path)


def test_a_changed_number_is_refused_where_the_file_has_checksums(tmp_path):
    options = {"write_page_checksum": True, "compression": None, "write_statistics": False}
    path = saved(tmp_path / "a", options, reading=[1.5])
    path.write_bytes(path.read_bytes().replace(*(np.float64(x).tobytes() for x in (1.5, 1.75))))
    with pytest.raises(InputError, match="checksum"):
        trueup.read_table(path)


def test_more_text_than_a_frame_can_take_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(dataframe, "MAX_TEXT_BYTES", 100)
    with pytest.raises(InputError, match="'note' has over"):
        trueup.read_table(saved(tmp_path / "a", reading=[1], note=["x" * 100]))
