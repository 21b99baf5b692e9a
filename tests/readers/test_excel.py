import zipfile
from datetime import date, datetime, time

import pandas as pd
import pytest
import xlsxwriter

import trueup
from trueup.errors import InputError
from trueup.readers.formats import excel

TABLE = [
    ["timestamp", "instrument_id", "reading"],
    [datetime(2024, 3, 4), "007", 0.1234567890123456],
    [datetime(2024, 3, 4, 0, 10), 12, "2.5"],
]
NOTES = [["About"], ["Operator", "Ann"], ["Site", "Roof"], ["Height", 3]]


def save(tmp_path, **sheets):
    path = tmp_path / "book.xlsx"
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for at, row in enumerate(rows):
                sheet.write_row(at, 0, row)
    return path


def test_cells_keep_their_values_under_a_title_and_among_gaps(tmp_path):
    rows = [[None, row[0], None, *row[1:]] for row in TABLE]
    path = save(tmp_path, Notes=NOTES, Log=[[], ["Roof"], [], *rows[:2], [], rows[2]], Empty=[])
    table = trueup.read_table(path.rename(tmp_path / "misnamed.csv"), timezone="UTC")
    assert set(table) == set(TABLE[0])
    assert list(table["reading"]) == [0.1234567890123456, 2.5]
    assert list(table["instrument_id"]) == ["007", "12"]
    assert list(table["timestamp"]) == [pd.Timestamp(row[0], tz="UTC") for row in TABLE[1:]]


def test_two_tables_need_a_choice(tmp_path):
    path = save(tmp_path, March=TABLE, April=TABLE[:2])
    with pytest.raises(InputError, match=r"'March', 'April'.*--sheet"):
        trueup.read_table(path, timezone="UTC")
    with pytest.raises(InputError, match="no sheet 'May'"):
        trueup.read_table(path, sheet="May")
    assert len(trueup.read_table(path, sheet="april", timezone="UTC")) == 1


def test_date_and_time_cells_join_and_text_may_have_decimal_commas(tmp_path):
    path = save(tmp_path, A=[["Date", "Time", "reading"], [date(2024, 3, 4), time(13, 5), "1,5"]])
    table = trueup.read_table(path, timezone="UTC", decimal=",")
    assert (table["timestamp"][0], table["reading"][0]) == (pd.Timestamp("2024-03-04 13:05Z"), 1.5)


def test_hoboconnect_gives_its_data_sheet_and_serial_number(tmp_path):
    names, when = ["#", "Date-Time (EDT)"], datetime(2024, 7, 1, 8)
    path = save(
        tmp_path,
        Data=[[*names, "RH (%)"], [1, when, 40.5]],
        Events=[[*names, "Stopped"], [1, when, "Logged"]],
        Details=[["Details"], [None, None, "Serial Number", "321"]],
    )
    row = trueup.read_table(path, reading="RH (%)").iloc[0]
    assert (row["instrument_id"], row["unit"], row["reading"]) == ("321", "%", 40.5)
    assert row["timestamp"] == pd.Timestamp("2024-07-01 12:00Z")


def test_an_open_document_sheet_is_read(tmp_path):
    path, kind = tmp_path / "book.ods", "application/vnd.oasis.opendocument.spreadsheet"
    cells = (
        'office:value-type="string" office:string-value="reading"',
        'office:value-type="float" office:value="1.25"',
    )
    rows = "".join(
        f"<table:table-row><table:table-cell {cell}></table:table-cell></table:table-row>"
        for cell in cells
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", kind)
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="A">{rows}</table:table>')
    assert list(trueup.read_table(path)["reading"]) == [1.25]


def test_a_book_past_the_limits_is_refused(tmp_path, monkeypatch):
    path = save(tmp_path, A=[*TABLE, *[[]] * 5000, [*[None] * 16_000, 1]])
    with pytest.raises(InputError, match="5,004 rows and 16,001 columns"):
        trueup.read_table(path)
    monkeypatch.setattr(excel, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more"):
        trueup.read_table(path)


def test_a_book_cut_short_or_empty_is_refused(tmp_path):
    path = save(tmp_path, A=TABLE)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="cannot be read as a spreadsheet"):
        trueup.read_table(path)
    with pytest.raises(InputError, match="is empty"):
        trueup.read_table(save(tmp_path, A=[]))


def save_xls(path):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("Log"), xlwt.easyxf(num_format_str="dd/mm/yy hh:mm")
    for at, row in enumerate(TABLE):
        for column, cell in enumerate(row):
            sheet.write(at, column, cell, *[dated] * isinstance(cell, datetime))
    book.save(path)


def save_ods(path):
    pytest.importorskip("odf")
    pd.DataFrame(TABLE[1:], columns=TABLE[0]).to_excel(path, engine="odf", index=False)


@pytest.mark.parametrize(("name", "write"), [("a.xls", save_xls), ("a.ods", save_ods)])
def test_the_other_kinds_of_spreadsheet_keep_their_values(tmp_path, name, write):
    write(tmp_path / name)
    table = trueup.read_table(tmp_path / name, timezone="UTC")
    assert list(table["reading"]) == [0.1234567890123456, 2.5]
    assert list(table["instrument_id"]) == ["007", "12"]
    assert list(table["timestamp"]) == [pd.Timestamp(row[0], tz="UTC") for row in TABLE[1:]]
