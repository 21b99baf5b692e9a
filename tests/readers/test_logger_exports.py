"""Real exports against the answers in their manifest."""

import json
import math

import pandas as pd
import pytest

import trueup

# The zone that each file states, and its instrument, read from the headers by eye.
FILES = {
    "toa5_cr3000_met.dat": (None, "1234"),
    "toa5_cr800_nan.dat": (None, "2656"),
    "hoboware_tidbit_ampm.csv": ("-07:00", "20392468"),
    "hoboware_fixed_offset_across_dst.csv": ("-07:00", "10770051"),
    "solinst_levelogger_cp1252.csv": (None, "2010143"),
    "solinst_levelogger_semicolon.csv": (None, "2048469"),
    "insitu_aquatroll100.csv": (None, "192791"),
    "labview_decimal_comma.lvm": (None, None),
    "labview_comments_cp1252.lvm": (None, None),
    "usgs_daily_discharge.rdb": (None, "02177000"),
    "ori_mlog_decimal_comma.csv": (None, "2060302"),
    "nivus_pcm4_decimal_comma.txt": (None, "ALT"),
    "hoboconnect_mx2203.xlsx": ("-07:00", "21729340"),
    "ysi_exo2_kor.xlsx": ("UTC", "15H104217"),
}
# The header's start, and that plus 9 steps of 39.0625 µs or plus the last X_Value.
LABVIEW = {
    "labview_decimal_comma.lvm": ("2013-02-19T09:51:40.727189", "2013-02-19T09:51:40.727541"),
    "labview_comments_cp1252.lvm": ("2020-08-07T09:47:02.101084", "2020-08-07T09:47:11.824359"),
}


@pytest.fixture
def manifest(shared):
    entries = json.loads((shared / "loggers/manifest.json").read_text(encoding="utf-8"))["files"]
    return {entry["file"]: entry for entry in entries}


def test_every_export_is_checked(manifest):
    assert manifest.keys() == FILES.keys()


@pytest.mark.parametrize("name", FILES)
def test_an_export_matches_its_manifest(shared, manifest, name):
    entry, (zone, instrument) = manifest[name], FILES[name]
    given = {} if zone else {"timezone": "Europe/Berlin"}
    table = trueup.read_table(shared / "loggers" / name, reading=entry["value_column"], **given)
    ends = LABVIEW.get(name) or (entry["first_timestamp_iso"], entry["last_timestamp_iso"])
    assert len(table) == entry["data_rows"]
    assert table["timestamp"].notna().all()
    assert list(table["timestamp"].iloc[[0, -1]]) == [
        pd.Timestamp(end, tz=zone or "Europe/Berlin") for end in ends
    ]
    assert table["reading"].iloc[0] == entry["first_value"]
    assert table["reading"].isna().sum() == entry["missing_count"]
    assert "reading_text" not in table
    # The manifest rounds its sums to 9 places.
    assert math.fsum(table["reading"].dropna()) == pytest.approx(entry["sum"], abs=1e-9, rel=0)
    assert set(table["unit"]) == {entry["unit"]}
    assert set(table.get("instrument_id", [None])) == {instrument}


def test_a_zone_named_in_words_is_asked_for(shared):
    with pytest.raises(trueup.errors.InputError, match="timezone"):
        trueup.read_table(shared / "loggers/insitu_aquatroll100.csv", reading="Temperature (C)")
