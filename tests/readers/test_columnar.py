from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import trueup
from trueup.errors import InputError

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
