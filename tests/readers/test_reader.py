import csv
import hashlib
import json
import random
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from trueup.errors import InputError
from trueup.readers import ReadOptions, describe, read_batches, read_table
from trueup.readers.formats import delimited
from trueup.schemas.corrected import flatten
from trueup.schemas.feed import check_feed

NOW = datetime(2024, 3, 1, tzinfo=UTC)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="feed.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            pq.write_table(pa.table(content), path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def checked(path, batch_rows=1000, **options):
    parts, first = [], 1
    for raw in read_batches(path, ReadOptions(**options), batch_rows):
        parts.append(check_feed(raw, source=path.name, first_row=first, received=NOW))
        first += len(raw)
    rows = flatten(pa.concat_tables(part.rows for part in parts)).to_pydict()
    return rows, pa.concat_tables(part.rejected for part in parts).to_pylist()


@pytest.mark.parametrize("block", [7, 1 << 20])
def test_broken_lines_keep_their_place_and_swallow_no_others(saved, monkeypatch, block):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    lines = b'reading,note\n1,a\n2\n3,b,c\n\n4,"open\n5,5" pipe x\n6,\xb0C\n7,"x\ny"\n8,z'
    path = saved(b"\xef\xbb\xbf" + lines)  # Marked as UTF-8, so line 6 is damaged.
    rows, rejected = checked(path, batch_rows=3)
    assert rows["reading"] == rows["input_row"] == [1, 5, 7, 8]
    assert rows["note"] == ["a", '5" pipe x', "x\ny", "z"]
    assert [row["input_row"] for row in rejected] == [2, 3, 4, 6]
    for row, cause in zip(rejected, ["1 field", "3 field", "quote", "UTF-8"], strict=True):
        assert cause in row["cause"]
    assert json.loads(rejected[1]["values"]) == {"line": "3,b,c"}


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("block", [13, 200])
def test_whatever_the_csv_module_writes_reads_back(tmp_path, monkeypatch, ending, block):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    rng = random.Random(0)
    rows = [
        ["".join(rng.choices('abé ,"\n', k=rng.randint(1, 4))) for _ in "ab"] for _ in range(99)
    ]
    with (tmp_path / "a.csv").open("w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file, lineterminator=ending).writerows([["a", "b"], *rows])
    batches = list(read_batches(tmp_path / "a.csv", batch_rows=40))
    assert [len(batch) for batch in batches] == [40, 40, 19]
    assert [[r["a"], r["b"]] for r in pa.concat_tables(batches).to_pylist()] == rows


def test_a_blank_line_in_a_list_of_one_column_is_a_missing_reading(saved):
    assert checked(saved("reading\n1\n\n3\n\n"))[0]["reading"] == [1, None, 3]


def test_a_header_alone_is_an_empty_feed(saved):
    rows, rejected = checked(saved("timestamp,instrument_id,reading,temp\n"))
    assert (rows["reading"], rejected) == ([], [])


def test_roles_do_not_depend_on_the_batch(saved):
    path = saved("reading,temp,site\n1,ERR,12\n2,,north\n3,20,south\n4,21,\n")
    whole = checked(path)
    assert whole[0]["temp"] == [None, None, 20, 21]
    assert whole[0]["site"] == ["12", "north", "south", None]
    assert checked(path, batch_rows=1) == whole


def test_a_column_first_filled_late_in_the_file_gets_the_role_of_its_cells(saved, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 100)
    rows, _ = checked(saved("reading,note\n" + "1,\n" * 2000 + "2,door open\n"))
    assert rows["note"][-1] == "door open"


def test_options_rename_columns_and_blank_missing_values(saved):
    path = saved(
        "at,instrument_id,co,reading,temp\n"
        "2024-03-01T00:00Z,-200,-200.0,5,bad\n2024-03-01T01:00Z,007,2,6,20\n"
    )
    rows, _ = checked(path, time="at", reading=["co"], missing=[-200, "bad"])
    assert rows["instrument_id"] == ["-200", "007"]
    assert rows["timestamp"][0] == NOW
    assert (rows["reading"], rows["original_reading"]) == ([None, 2], [5, 6])
    assert rows["temp"] == [None, 20]
    assert "temp_text" not in rows


def test_a_missing_value_is_found_in_single_precision(saved):
    path = saved({"reading": pa.array([-999.9, 1], pa.float32())}, "a.parquet")
    assert checked(path, missing="-999.9")[0]["reading"] == [None, 1]


def test_a_folder_has_the_rows_and_columns_of_all_its_files(saved, tmp_path):
    saved({"reading": [1], "timestamp": [NOW]}, "set/instrument_id=007/a.parquet")
    saved({"timestamp": [NOW], "temp": [9], "reading": [2.5]}, "set/instrument_id=b%2F1/a.parquet")
    saved("", "set/_SUCCESS")
    rows, _ = checked(tmp_path / "set")
    assert rows["instrument_id"] == ["007", "b/1"]
    assert (rows["reading"], rows["temp"]) == ([1, 2.5], [None, 9])
    before = describe(tmp_path / "set")
    saved({"reading": [3]}, "set/c.parquet")
    assert describe(tmp_path / "set").sha256 != before.sha256


def test_a_folder_is_refused_if_reading_it_would_guess_or_leave_rows_out(saved, tmp_path):
    saved({"reading": [1], "timestamp": [NOW]}, "set/a.parquet")
    saved({"reading": [1], "timestamp": [datetime(2024, 3, 1)]}, "set/b.parquet")
    with pytest.raises(InputError, match=r"b\.parquet: a column's type differs"):
        checked(tmp_path / "set")
    saved("reading\n1\n", "set/c.csv")
    with pytest.raises(InputError, match=r"leave out c\.csv"):
        checked(tmp_path / "set")


def test_a_file_is_described_by_its_hash_and_content(saved):
    path = saved({"reading": [1]}, "export.dat")
    source = describe(path)
    assert source.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
    assert (source.name, source.details) == ("export.dat", {"format": "parquet"})


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.csv", "", {}, "is empty"),
        ("a.csv", "reading,reading\n1,2\n", {}, "2 columns are named 'reading'"),
        ("a.csv", "CO(GT)\n1\n", {"reading": "co(g)"}, r"Did you mean 'CO\(GT\)'"),
        ("a.csv", "a\n1\n", {"reading": "a", "reference": "a"}, "cannot be both"),
        ("a.parquet", b"PAR1\x15cut short", {}, "not a whole Parquet file"),
        pytest.param("a.csv", "x" * 2**20, {}, "longer than the limit", id="long-line"),
    ],
)
def test_a_bad_file_is_refused_by_name(saved, name, content, options, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        checked(saved(content, name), **options)


def test_a_wrong_path_is_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        describe(tmp_path / "absent.csv")


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_damaged_bytes_give_rows_or_an_input_error(saved, name):
    table = {"timestamp": [NOW] * 5, "instrument_id": ["a"] * 5, "reading": [1.0] * 5}
    text = "timestamp,reading,note\n" + '2024-03-01T00:00:00Z,1.5,"a"\n' * 5
    whole = saved(text if name == "a.csv" else table, name).read_bytes()
    rng, noticed = random.Random(1), 0
    for _ in range(25):
        damaged = bytearray(whole)
        damaged[rng.randrange(len(whole))] = rng.randrange(256)
        try:
            noticed += bool(checked(saved(bytes(damaged), name))[1])
        except InputError:
            noticed += 1
    assert noticed


def test_read_table_types_the_columns_and_keeps_what_it_cannot_read(saved):
    path = saved("timestamp,instrument_id,reading\n2024-03-01 01:00,007,1.5\n2024-03-02,8,x\ncut\n")
    with pytest.warns(UserWarning, match="row [23]"):
        frame = read_table(path, timezone="Europe/Rome", quantity="co")
    assert frame.iloc[0, :4].tolist() == [NOW, "007", 1.5, "co"]
    assert (frame["reading_text"][1], frame["line_text"][2]) == ("x", "cut")
    with pytest.raises(InputError, match="--timezone"):
        read_table(path)
