import csv
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json
from trueup.errors import InputError
from trueup.readers import read_table
from trueup.writers.table_writer import TableWriter


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_batches_read_back_to_the_last_bit(tmp_path, name):
    rng = np.random.default_rng(0)
    numbers = [*(rng.normal(size=200) * 10.0 ** rng.integers(-300, 300, 200)), -np.inf]
    time = datetime(2024, 3, 1, 1, 2, 3, 456789, tzinfo=UTC)
    table = pa.table({"reading": numbers, "timestamp": [time] * 201, "unit": ['a,"b"'] * 201})
    with TableWriter(tmp_path / name) as writer:
        for part in table[:0], table[:50], table[50:]:
            writer.write(part)
        assert not (tmp_path / name).exists()
    assert read_table(tmp_path / name).to_dict("list") == table.to_pydict()


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_failure_leaves_the_earlier_file_and_nothing_else(tmp_path, name):
    def write_unlike_batches():
        with TableWriter(tmp_path / name) as writer:
            writer.write(pa.table({"a": [1]}))
            writer.write(pa.table({"b": [1]}))

    (tmp_path / name).write_text("earlier")
    with pytest.raises(ValueError, match="columns of the first"):
        write_unlike_batches()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_text_stays_text_and_numbers_stay_numbers_in_a_spreadsheet(capsys):
    with TableWriter("-") as writer:
        writer.write(pa.table({"=a": ["=1+1", "@x", "-b", "+c", "a-b"], "n": [-1.5] * 5}))
    text, numbers = zip(*csv.reader(capsys.readouterr().out.splitlines()), strict=True)
    assert text == ("'=a", "'=1+1", "'@x", "'-b", "'+c", "a-b")
    assert set(numbers[1:]) == {"-1.5"}


@pytest.mark.parametrize(
    ("name", "message"), [("out.doc", "End the name in"), ("absent/out.csv", "cannot be written")]
)
def test_a_bad_destination_is_refused_before_any_work(tmp_path, name, message):
    with pytest.raises(InputError, match=message), TableWriter(tmp_path / name):
        pass


def test_only_a_workbook_that_is_all_trueups_own_is_replaced(tmp_path):
    def write(value):
        with TableWriter(path) as writer:
            writer.write(pa.table({"reading": [value]}))

    path = tmp_path / "out.xlsx"
    write(1)
    write(2)
    assert list(read_table(path)["reading"]) == [2]
    extended = openpyxl.load_workbook(path)
    extended.create_sheet("Standards")
    titled = openpyxl.Workbook()
    titled.properties.title = "trueup"
    for book in extended, openpyxl.Workbook(), titled:
        book.save(path)
        before = path.read_bytes()
        with pytest.raises(InputError, match="would be lost"):
            write(3)
        assert path.read_bytes() == before


@pytest.mark.parametrize("changed", ["creator", "lastModifiedBy"])
def test_a_workbook_of_trueups_that_someone_saved_again_is_still_replaced(tmp_path, changed):
    path = tmp_path / "out.xlsx"
    for value in 1, 2:
        with TableWriter(path) as writer:
            writer.write(pa.table({"reading": [value]}))
        book = openpyxl.load_workbook(path)
        setattr(book.properties, changed, "A. Technician")
        book.save(path)
    assert list(read_table(path)["reading"]) == [2]


def test_a_workbook_is_laid_out_for_reading_and_keeps_every_bit(tmp_path):
    table = pa.table(
        {
            "site": ["a", "a name much longer than its header", "c"],
            "timestamp": [datetime(2024, 3, 1, 1, 2, 3, 500000, tzinfo=UTC)] * 3,
            "corrected": [0.1 + 0.2, 101325.0123456789, 1 / 3e20],
            "variance": [0.02**2, 150.0**2, 1e-44],
        }
    )
    with TableWriter(tmp_path / "out.xlsx") as writer:
        writer.write(table[:1])
        writer.write(table[1:])
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert (sheet.freeze_panes, sheet.auto_filter.ref, sheet["A1"].font.b) == ("A2", "A1:D4", True)
    assert sheet.column_dimensions["A"].width > len(sheet["A3"].value)
    assert [cell.value for cell in sheet["C"][1:]] == table["corrected"].to_pylist()
    assert [cell.number_format for cell in sheet["C"][1:]] == ["0.000", "0", "General"]
    assert sheet["D2"].number_format == "0.00E+00"
    assert sheet["B2"].value == datetime(2024, 3, 1, 1, 2, 3, 500000)
    assert "ss.000" in sheet["B2"].number_format


@pytest.mark.parametrize("saved_again", [False, True])
def test_a_workbook_of_trueups_is_read_back_in_utc_whatever_the_stores_zone(workdir, saved_again):
    (store := workdir / "trueup-store").mkdir()
    (store / "trueup.toml").write_text('timezone = "Europe/Berlin"\n')
    trueup("calibrate", save("campaign.csv", campaign()))
    trueup("correct", save("feed.csv", feed()), "--out", "out.xlsx")
    if saved_again:
        openpyxl.load_workbook("out.xlsx").save("out.xlsx")
    found = trueup_json("inspect", "out.xlsx")
    times = pd.to_datetime([row["timestamp"] for row in found["first_rows"]])
    assert list(times) == list(feed()["timestamp"])
    assert any("UTC" in notice for notice in found["notices"])
