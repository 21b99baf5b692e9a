"""`reading` and `missing` in live feeds, against the same options for files."""

import json
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from tests.commands import stored, trueup, trueup_json
from trueup.cli import app
from trueup.feeds.parcels import Unreadable
from trueup.feeds.payloads import Payloads
from trueup.feeds.wide import Wide

pytestmark = pytest.mark.usefixtures("workdir")
OPTIONS = ("--reading", "pm=pm25", "--reading", "no2", "--missing", "-999", "--missing", "off")
ROWS = pd.DataFrame(
    {
        "Time": ["2026-02-01T00:00:00Z", "2026-02-01T00:01:00Z"],
        "Instrument ID": "-999",
        "PM25": [12.5, -999.0],
        "NO2 (ppb)": [31, "off"],
        "RH": [-999, 55],
    }
)


def stream(text, *options, status=0):
    result = CliRunner().invoke(app, ["stream", *options], text, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.mark.parametrize(
    "text",
    [ROWS.to_json(orient="records", lines=True), ROWS.to_csv(index=False)],
    ids=["json", "csv"],
)
def test_a_wide_stream_is_stored_as_the_same_file_is(text):
    assert "4 rows: 4 stored" in stream(text, *OPTIONS).stderr
    rows = stored().set_index("quantity")
    assert rows.loc["pm", "reading"].fillna(0).tolist() == [12.5, 0]
    assert rows.loc["NO2", "unit"].tolist() == ["ppb", "ppb"]
    assert set(rows["instrument_id"]) == {"-999"}
    Path("same").write_text(text)
    assert trueup_json("correct", "same", *OPTIONS)["duplicates"] == 4


def test_pm1_is_never_taken_for_pm10():
    line = '{"ts": 1769904000, "PM1.0": 3, "PM2_5": 8}\n'
    options = ("--reading", "PM10", "--reading", "pm25=PM2.5")
    good, bad = map(json.loads, stream(line, *options).stdout.splitlines())
    assert (good["quantity"], good["reading"]) == ("pm25", 8)
    assert "no key 'PM10'" in bad["error"]
    Path("f.jsonl").write_text(line)
    assert "no column 'PM10'" in trueup("correct", "f.jsonl", *options, status=2).stderr


def test_a_quantity_called_weight_is_not_the_others_weight():
    line, options = (
        '{"ts": 1769904000, "weight": 70, "T": 20}\n',
        ("--reading=weight", "--reading=T"),
    )
    stream(line, *options)
    assert stored()["weight"].isna().tolist() == [True, True]
    Path("f.jsonl").write_text(line)
    assert trueup_json("correct", "f.jsonl", *options)["duplicates"] == 2


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("time,PM25\n", [], "with --reading"),
        ("time,PM25\n", ["--reading=NO2"], "no key 'NO2'"),
        ("1\n", ["--reading=a=A", "--reading=a=B"], "name of its own"),
        ("1\n", ["--reading=a=A", "--quantity=b"], "--quantity cannot apply"),
    ],
)
def test_options_that_cannot_work_stop_the_stream(text, options, words):
    assert words in stream(text, *options, status=2).stderr


def test_what_is_ambiguous_is_quarantined_once_for_each_quantity():
    payloads = Payloads("air/{instrument}", 1000, Wide(["A", "B"]))
    for extra in ('"Time": 1, "TIME": 2', '"Unit": "ppb"', '"Instrument": "other"'):
        records = payloads.read("air/x", f'{{"A": 1, "B": 2, {extra}}}'.encode())
        assert [type(each) for each in records] == [Unreadable] * 2
